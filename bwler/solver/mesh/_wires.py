"""The edges of a mesh's cells in a slice through it, for pictures."""

from collections.abc import Mapping

import numpy as np

from bwler.geometry._paths import SAMPLES, as_pairs
from bwler.solver.mesh._mesh import Mesh


def wires(mesh: Mesh, at: Mapping[int, float]) -> np.ndarray:
    """Gives each cell's outline in the two axes that `at` leaves free, as `(cells, points, 2)`.

    A slice across a block's own axes has none.
    """
    free = [k for k in range(len(mesh.bases)) if k not in at]
    chosen = np.ones(len(mesh), bool)
    for k, x in at.items():
        is_below = (x < mesh.upper[:, k]) | (x == mesh.upper[:, k]) & (x == mesh.domain.ends[k][1])
        chosen &= (mesh.lower[:, k] <= x) & is_below & (k in mesh.straight_axes)
    s = SAMPLES[:-1]
    shares = as_pairs(
        np.concatenate([s, 1 + 1j * s, 1 + 1j - s, 1j - 1j * s, [0]])
    )  # anticlockwise
    cells = np.flatnonzero(chosen).repeat(len(shares))
    chart = mesh.lower[cells]
    chart[:, free] += mesh.widths[cells][:, free] * np.tile(shares, (chosen.sum(), 1))
    x = mesh.domain.stretches.to_axes(mesh.physical(cells, chart)).clip(
        *np.array(mesh.domain.window).T
    )
    return x[:, free].reshape(-1, len(shares), 2)
