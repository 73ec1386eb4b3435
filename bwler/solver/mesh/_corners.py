"""The points of a plane mesh at which a solution is often singular, and the cells around them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._paths import as_pairs
from bwler.solver.mesh._maps import UNITS
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split


class Corners(NamedTuple):
    """One entry for each corner of a cell that is at such a point.

    Attributes:
        points: A number that the entries at one point share. Splitting cells keeps it.
        angles: The domain's whole angle at the point.
    """

    cells: np.ndarray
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
    return Corners(cells[kept], points, totals[points])


def graded_to_corners(
    mesh: Mesh, depths: np.ndarray, counts: Callable[[np.ndarray], np.ndarray]
) -> Mesh:
    """Halves the cells at each point until they are `depths` levels below the largest of them.

    `counts` gives the nodes `(cells, axes)` for the cells that some levels `(cells, 1)` have made.
    """
    in_space, first = np.isin(np.arange(len(mesh.bases)), mesh.domain._space), np.zeros(len(depths))
    for count in itertools.count():
        cells, points, _ = corners(mesh)
        extents = mesh.extents[cells] * in_space
        longest = extents.max(1, keepdims=True)
        if count == 0:
            np.maximum.at(first, points, longest[:, 0])
        levels = np.log2(first[points, None] / longest)
        # A long cell is cut across first, so that those at the corner are about square.
        is_due = (levels + 0.5 < depths[points, None]) & (extents > longest / 2)
        halved, wanted = np.zeros(mesh.counts.shape, bool), np.zeros_like(mesh.counts)
        np.logical_or.at(halved, cells, is_due & can_split(mesh)[cells])
        if not halved.any():
            break
        np.maximum.at(wanted, cells, counts(levels))
        wanted = np.where(halved.any(1, keepdims=True) & in_space, wanted, mesh.counts)
        mesh = split(mesh.with_counts(wanted), halved)[0]
    return mesh


def clearances(mesh: Mesh) -> np.ndarray:
    """About each cell's distance from the nearest wall or corner, as a share of the domain."""
    space = list(mesh.domain._space)
    x, (lower, upper) = mesh.centres[:, space], np.array(mesh.domain._ends)[space].T
    found = np.minimum(x - lower, upper - x).min(1)
    if mesh.seams is not None and len(mesh.seams.kinks):
        found = np.minimum(found, KDTree(as_pairs(mesh.seams.kinks)).query(x)[0])
    return found / np.take(mesh.lengths, space).max()
