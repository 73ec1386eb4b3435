"""The edges of a mesh's cells in a slice through it, for pictures."""

from collections.abc import Mapping

import numpy as np
import torch

from bwler.geometry._paths import SAMPLES, as_pairs
from bwler.geometry._shapes import lattice
from bwler.solver.mesh._mesh import Mesh


def _between_pixels(mesh: Mesh, at: Mapping[int, float], free: list[int]) -> np.ndarray:
    """In a solid: the short lines `(lines, 2, 2)` between pixels that lie in different cells."""
    domain = mesh.domain
    count = len(SAMPLES) ** 2
    x = lattice(
        [
            np.array([at[k]]) if k in at else np.linspace(*ends, count)
            for k, ends in enumerate(domain.ends)
        ]
    )
    is_inside = domain.clear_of_shapes(torch.from_numpy(x)).numpy()
    cells: np.ndarray = np.full(len(x), -1)
    cells[is_inside] = mesh.locate(*mesh.mapping.to_chart(x[is_inside]))
    cells, x = cells.reshape(count, count), x[:, free].reshape(count, count, 2)
    halves = np.diag(x[1, 1] - x[0, 0]) / 2
    middles = [x[np.nonzero(np.diff(cells, axis=k))] + halves[k] for k in (0, 1)]
    return np.vstack(
        [np.stack([y - half, y + half], 1) for y, half in zip(middles, halves[::-1], strict=True)]
    )


def wires(mesh: Mesh, at: Mapping[int, float]) -> np.ndarray:
    """Gives each cell's outline in the two axes that `at` leaves free, as `(cells, points, 2)`.

    A slice across a plane's blocks has none.
    """
    free = [k for k in range(len(mesh.bases)) if k not in at]
    if len(mesh.mapping.axes) > 2:
        is_now = all(
            mesh.lower[0, k] <= at[k] <= mesh.upper[0, k] for k in at.keys() & mesh.straight_axes
        )
        return (
            _between_pixels(mesh, at, free)
            if is_now and not {*free} & {*mesh.straight_axes}
            else np.zeros((0, 2, 2))
        )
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
