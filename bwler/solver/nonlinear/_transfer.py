"""Brings a function onto a mesh."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh


def interpolated(mesh: Mesh, device: torch.device, function: Callable[[Points], Tensor]) -> Tensor:
    """The coefficients of a function that gives `(fields, points)` inside the cells."""
    points = on_every_cell(mesh, device, "inner")
    return analysed(points, function(points))


def on_every_cell(mesh: Mesh, device: torch.device, kind: Kind) -> Points:
    layout = layout_of(mesh, device)
    kinds: list[Kind] = ["nodes" if basis.periodic else kind for basis in mesh.bases]
    return layout.gridded(np.arange(len(mesh)), kinds, layout.spans(len(mesh)))


def analysed(points: Points, values: Tensor) -> Tensor:
    """The coefficients of values at every cell's inner points, on which the basis is orthogonal."""
    return points.adjoint(values) * points.tensor(analysis_factors(points.mesh))


def analysis_factors(mesh: Mesh) -> np.ndarray:
    """One over each basis function's squared norm on those points."""
    factors = np.ones(1)
    for k, basis in enumerate(mesh.bases):
        index = mesh.indices(k)
        n = mesh.per_cell(mesh.counts[:, k])
        is_real = (index == 0) | (basis.periodic & (index == n - 1) & (n % 2 == 0))
        factors = factors * (2 - is_real) / n
    return factors[mesh.within(mesh.counts)]


def transferred(function: GridFunction, mesh: Mesh) -> Tensor:
    """Gives a function's coefficients on another mesh of the same blocks.

    The function is held constant beyond its ends.
    """
    if mesh.has_cells_of(function.mesh):
        return mesh.packed(function.mesh.padded(function.coeffs))
    zero = (0,) * len(mesh.bases)
    return interpolated(
        mesh,
        function.coeffs.device,
        lambda x: function.in_chart(mesh.blocks[x.owners], x.chart, zero).T,
    )
