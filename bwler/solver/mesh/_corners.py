"""The points of a plane mesh at which a solution is often singular, and the cells around them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split


class Corners(NamedTuple):
    """One entry for each corner of a cell that is at such a point.

    Attributes:
        points: A number that the entries at one point share. Splitting cells keeps it.
        ends: `(entries, 2)`: the cell's end along each space axis, at which the point is.
        angles: The domain's whole angle at the point.
        is_on_wall: Whether the outline goes straight on there, as where its condition changes.
    """

    cells: np.ndarray
    points: np.ndarray
    ends: np.ndarray
    angles: np.ndarray
    is_reentrant: np.ndarray
    is_on_wall: np.ndarray


def corners(mesh: Mesh) -> Corners:
    """The outline's corners and the points where its conditions change. In a box, the corners of
    the first cells, which end where the data jump."""
    space = list(mesh.domain.space)
    lineage = mesh.lineage[:, space, None] + [0, 1]
    is_outer = lineage & (lineage - 1) == 0
    cells, *both = np.nonzero(is_outer[:, 0, :, None] & is_outer[:, 1, None, :])
    ends = np.stack(both, 1)
    chart = mesh.lower[cells]
    chart[:, space] = np.where(ends, mesh.upper[cells][:, space], chart[:, space])
    z, angles, kept, is_on_outline = mesh.vertices(cells, ends, chart)
    points = np.unique(z[kept], return_inverse=True)[1]
    is_first = (np.delete(chart - mesh.lower.min(0), space, 1) == 0).all(1)  # in time
    totals = np.bincount(points, (angles * is_first)[kept])[points]
    is_straight = np.isclose(totals, np.pi)
    is_reentrant = is_on_outline & (totals > np.pi) & ~is_straight
    return Corners(cells[kept], points, ends[kept], totals, is_reentrant, is_straight)


def graded_to_corners(
    mesh: Mesh, depths: np.ndarray, counts: Callable[[np.ndarray], np.ndarray]
) -> Mesh:
    """Halves the cells at each point until they are `depths` levels below the largest of them.

    `counts` gives the nodes `(cells, axes)` for the cells that some levels `(cells, 1)` have made.
    """
    in_space = np.isin(np.arange(len(mesh.bases)), mesh.domain.space)
    first = np.zeros(len(depths))
    for count in itertools.count():
        cells, points, *_ = corners(mesh)
        extents = mesh.extents[cells] * in_space
        longest = extents.max(1, keepdims=True)
        if count == 0:
            np.maximum.at(first, points, longest[:, 0])
        levels = np.log2(first[points, None] / longest)
        # A long cell is cut across first, so that those at the corner are about square.
        is_due = (levels + 0.5 < depths[points, None]) & (extents > longest / 2)
        halved = np.zeros(mesh.counts.shape, bool)
        wanted = np.zeros_like(mesh.counts)
        np.logical_or.at(halved, cells, is_due & can_split(mesh)[cells])
        if not halved.any():
            break
        np.maximum.at(wanted, cells, counts(levels))
        wanted = np.where(halved.any(1, keepdims=True) & in_space, wanted, mesh.counts)
        mesh = split(mesh.with_counts(wanted), halved)[0]
    return mesh


def clearances(mesh: Mesh) -> np.ndarray:
    """About each cell's distance from the nearest wall or corner, as a share of the domain."""
    return mesh.distances_to_walls() / np.take(mesh.lengths, mesh.domain.space).max()
