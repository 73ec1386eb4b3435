"""The cells around the corners and the edges at which a solution is often singular."""

import itertools
from collections.abc import Callable

import numpy as np

from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split


def graded_to_corners(
    mesh: Mesh, depths: np.ndarray, counts: Callable[[np.ndarray], np.ndarray]
) -> Mesh:
    """Halves the cells at each point until they are `depths` levels below the largest of them.

    `counts` gives the nodes `(cells, axes)` for the cells that some levels `(cells, 1)` have made.
    """
    first = np.zeros(len(depths))
    for count in itertools.count():
        corners = mesh.corners()
        assert corners is not None
        cells, points, axes, *_ = corners
        is_across = (axes[:, :, None] == np.arange(len(mesh.bases))).any(1)
        extents = mesh.extents[cells] * is_across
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
        np.maximum.at(wanted, cells, counts(levels) * is_across * is_due.any(1, keepdims=True))
        wanted = np.where(halved.any(1, keepdims=True) & (wanted > 0), wanted, mesh.counts)
        mesh = split(mesh.with_counts(wanted), halved)[0]
    return mesh


def clearances(mesh: Mesh) -> np.ndarray:
    """About each cell's distance from the nearest wall or corner, as a share of the domain."""
    return mesh.distances_to_walls() / np.take(mesh.lengths, mesh.domain.space).max()
