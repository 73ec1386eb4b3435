"""The edges of a mesh's cells in a slice through it, for pictures."""

from collections.abc import Mapping

import numpy as np

from bwler.solver.mesh._mesh import Mesh

_AROUND = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
_POINTS_A_SIDE = 12


def wires(mesh: Mesh, at: Mapping[int, float]) -> np.ndarray:
    """`(cells, points, 2)`: the outline of each cell, in the two axes that `at` leaves free.

    A slice across a block's own axes has none.
    """
    free, chosen = [k for k in range(len(mesh.bases)) if k not in at], np.ones(len(mesh), bool)
    for k, x in at.items():
        is_below = (x < mesh.upper[:, k]) | (x == mesh.upper[:, k]) & (x == mesh.domain.ends[k][1])
        chosen &= (mesh.lower[:, k] <= x) & is_below & (k in mesh.straight_axes)
    steps = np.linspace(0, 4, 4 * _POINTS_A_SIDE + 1)
    shares = np.stack([np.interp(steps, range(5), column) for column in _AROUND.T], 1)
    cells = np.flatnonzero(chosen).repeat(len(steps))
    chart = mesh.lower[cells]
    chart[:, free] += mesh.widths[cells][:, free] * np.tile(shares, (chosen.sum(), 1))
    x = mesh.domain.stretches.to_axes(mesh.physical(cells, chart)).clip(
        *np.array(mesh.domain.window).T
    )
    return x[:, free].reshape(-1, len(steps), 2)
