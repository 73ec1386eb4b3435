"""Scales for the fields and weights for the rows, which take the units out of a problem."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.pde._parts import shared
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._rows import Rows
from bwler.solver.mesh._mesh import Mesh

# A field that falls by more than this in one step is rounding noise around zero.
_VANISHED = 1e-11
# Where an equation degenerates, its rows count as this fraction of a typical row, not as nothing.
_WEAKEST_ROW = 1e-8
# The square of a smaller scale would underflow.
_LEAST_SCALE = 1e-140


class Scaling(NamedTuple):
    """The solver's unknowns are `values / fields`, and its residuals are `rows * weights`."""

    fields: Tensor
    weights: list[Tensor]


def reach(rows: Rows, mesh: Mesh) -> dict[int, float]:
    """How much the rows respond to each field, for a change of size 1 as wide as the mesh."""
    sizes: dict[int, float] = {}
    for (field, orders), a in rows.coefficients.items():
        rate = math.prod((2 / length) ** k for length, k in zip(mesh.lengths, orders, strict=True))
        sizes[field] = sizes.get(field, 0.0) + a.abs().max().item() * rate
    return {field: size for field, size in sizes.items() if size > 0}


def _by_size(rows: Rows) -> Rows:
    """With small cells counting for little, since a lenient field may be singular in them."""
    points = rows.block.points
    factors = points.tensor(points.mesh.weights[points.owners])
    own = {term: a * factors for term, a in rows.coefficients.items()}
    return rows._replace(values=rows.values * (1 if rows.mortar else factors), coefficients=own)


def field_scales(
    values: Tensor, rows: list[Rows], grid: Collocation, before: Tensor | None
) -> Tensor:
    """Each field's size: what it is, or else what the data and the other fields will make it.

    A field is also given at least the size at which it matters in one of its equations. Otherwise
    a field that should be zero would shrink out of sight of the linear solver.
    """
    own = shared(grid.visible(values).abs().amax(1).cpu().numpy(), grid.system.fields).tolist()
    if len(own) == 1 and _LEAST_SCALE < own[0] < math.inf and before is None:
        return values.new_tensor(own)
    scales = list(own)
    table = [
        (r.block.residual.is_equation, r.values.abs().max().item(), reach(r, grid.mesh))
        for r in (map(_by_size, rows) if grid.system.strictness.min() < 1 else rows)
    ]
    for _ in own:
        for f, size in enumerate(own):
            by_equations: list[float] = []
            by_conditions = [0.0]
            for is_equation, misfit, sizes in table:
                if f in sizes:
                    others = sum(a * scales[g] for g, a in sizes.items() if g != f)
                    needed = (others + misfit * (size == 0)) / sizes[f]
                    (by_equations if is_equation else by_conditions).append(needed)
            if size > 0:
                scales[f] = max(size, min(by_equations, default=0.0))
            else:
                scales[f] = max(by_conditions) or min(filter(None, by_equations), default=0.0)
    found = values.new_tensor(shared(np.array(scales), grid.system.fields))
    if before is not None:
        found = torch.where((found < _VANISHED * before) & (before != 1), before, found)
    return torch.where((found > _LEAST_SCALE) & found.isfinite(), found, 1.0).reshape(-1)


def _floor(lengths: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each row, the geometric mean of the lengths in its cell that are not zero."""
    logs, counts = np.log(np.where(lengths > 0, lengths, 1)), np.bincount(cells, lengths > 0)
    typical = np.where(counts > 0, np.exp(np.bincount(cells, logs) / counts.clip(1)), lengths.max())
    return _WEAKEST_ROW * typical[cells]


def row_weights(rows: Rows, scales: Tensor, grid: Collocation) -> Tensor:
    """One over the length of each row of the Jacobian, for unknowns as on `grid`."""
    block, points, units = rows.block, rows.block.points, scales.tolist()
    if block.weights is not None:
        return block.weights
    own = points.in_chart(rows.coefficients)
    terms = [(orders, (a * units[f]).numpy(force=True)) for (f, orders), a in own.items()]
    length = points.lengths(terms, grid.mesh, grid.iterative and grid.is_one_grid)
    length = rows.mortar.lengths(length) if rows.mortar else length
    least, most = length.min(), length.max()
    if most == 0:
        # No field has any effect here yet, so the residual itself is the only unit there is.
        return torch.full_like(rows.values, 1 / (rows.values.abs().max().item() or 1.0))
    if least < _WEAKEST_ROW * most and not rows.mortar:
        length = np.maximum(length, _floor(length, points.owners))
    with np.errstate(all="ignore"):
        inverse = math.sqrt(block.residual.weight or 1) / np.where(length > 0, length, most)
    weights = points.tensor(inverse) * block.row_weights(rows.mortar)
    return weights if block.mask is None else weights * block.mask


def scaling_for(scales: Tensor, rows: list[Rows], grid: Collocation) -> Scaling:
    return Scaling(scales, [row_weights(one, scales, grid) for one in rows])


def choose_scaling(
    values: Tensor, rows: list[Rows], grid: Collocation, before: Tensor | None
) -> Scaling:
    return scaling_for(field_scales(values, rows, grid, before), rows, grid)
