"""The points of a plane mesh at which a solution is often singular, and the cells around them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._paths import as_pairs
from bwler.solver.mesh._maps import UNITS
from bwler.solver.mesh._mesh import Mesh


class Corners(NamedTuple):
    """One entry for each corner of a cell that is at such a point.

    Attributes:
        ends: `(entries, 2)`: 0 or 1 along each space axis.
        points: A number that the entries at one point share.
        angles: The domain's whole angle at the point.
    """

    cells: np.ndarray
    ends: np.ndarray
    points: np.ndarray
    angles: np.ndarray


def corners(mesh: Mesh) -> Corners:
    """The outline's corners and the points where its conditions change. In a box, the corners of
    the first cells, which end where the data jump."""
    space, domain = list(mesh.domain._space), mesh.domain
    lineage = mesh.lineage[:, space, None] + [0, 1]
    is_outer = lineage & (lineage - 1) == 0
    cells, *both = np.nonzero(is_outer[:, 0, :, None] & is_outer[:, 1, None, :])
    ends, chart = np.stack(both, 1), mesh.lower[cells]
    chart[:, space] = np.where(ends, mesh.upper[cells][:, space], chart[:, space])
    if mesh.maps is None or mesh.seams is None:
        z, angles = chart[:, space] @ [1, 1j], np.full(len(cells), np.pi / 2)
        kept = np.ones(len(cells), bool)
        for k in set(space) & set(domain._periodic):
            kept &= ~np.isin(chart[:, k], domain._ends[k])
    else:
        z = mesh.maps.corners[mesh.blocks[cells], both[0], both[1]]
        a, b = map(mesh.metric(cells, chart).forward, UNITS)
        angles = np.abs(np.angle(b * a.conj() * (1 - 2 * ends).prod(1)))
        kept = np.isin(z, mesh.seams.kinks)
    points = np.unique(z[kept], return_inverse=True)[1]
    is_first = (np.delete(chart - mesh.lower.min(0), space, 1) == 0).all(1)  # in time
    totals = np.bincount(points, (angles * is_first)[kept])
    return Corners(cells[kept], ends[kept], points, totals[points])


def clearances(mesh: Mesh) -> np.ndarray:
    """About each cell's distance from the nearest wall or corner, as a share of the domain."""
    space = list(mesh.domain._space)
    x, (lower, upper) = mesh.centres[:, space], np.array(mesh.domain._ends)[space].T
    found = np.minimum(x - lower, upper - x).min(1)
    if mesh.seams is not None and len(mesh.seams.kinks):
        found = np.minimum(found, KDTree(as_pairs(mesh.seams.kinks)).query(x)[0])
    return found / np.take(mesh.lengths, space).max()
