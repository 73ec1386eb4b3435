"""Scales for the fields and weights for the rows, which take the units out of a problem."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.pde._parts import shared
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, NEGLIGIBLE, TINY
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._space import Space
from bwler.solver.mesh._mesh import Mesh


class Scaling(NamedTuple):
    """The solver's unknowns are `values / fields`, and its residuals are `rows * weights`.

    If a scheme then sums those up, it weighs its `sums` too.
    """

    fields: Tensor
    weights: list[Tensor]
    sums: Tensor | None = None


def reach(rows: Rows, mesh: Mesh) -> dict[int, float]:
    """How much the rows respond to each field, for a change of size 1 as wide as the mesh."""
    sizes: dict[int, float] = {}
    for (field, orders), a in rows.coefficients.items():
        rate = math.prod((2 / length) ** k for length, k in zip(mesh.lengths, orders, strict=True))
        sizes[field] = sizes.get(field, 0.0) + a.abs().max().item() * rate
    return {field: size for field, size in sizes.items() if size > 0}


def _by_size(rows: Rows) -> Rows:
    """Weights rows by their cells' sizes, since a lenient field may be singular in small cells."""
    points = rows.block.points
    factors = points.tensor(points.mesh.weights[points.owners])
    coefficients = {term: a * factors for term, a in rows.coefficients.items()}
    return rows._replace(
        values=rows.values * (1 if rows.mortar else factors), coefficients=coefficients
    )


class _Response(NamedTuple):
    """The size of some rows, and their `reach`."""

    is_equation: bool
    misfit: float
    reach: dict[int, float]


def _scale_of(field: int, size: float, scales: list[float], table: list[_Response]) -> float:
    """Gives a field's scale, from its size and the scales of the other fields."""
    by_equations: list[float] = []
    by_conditions = [0.0]
    for is_equation, misfit, sizes in table:
        if field in sizes:
            others = sum(a * scales[f] for f, a in sizes.items() if f != field)
            needed = (others + misfit * (size == 0)) / sizes[field]
            (by_equations if is_equation else by_conditions).append(needed)
    if size > 0:
        return max(size, min(by_equations, default=0.0))
    return max(by_conditions) or min(filter(None, by_equations), default=0.0)


def field_scales(values: Tensor, rows: list[Rows], space: Space, before: Tensor | None) -> Tensor:
    """Each field's size: what it is, or else what the data and the other fields will make it.

    A field is also given at least the size at which it matters in one of its equations. Otherwise
    a field that should be zero would shrink out of sight of the linear solver.
    """
    system = space.system
    sizes = shared(space.visible(values).abs().amax(1).cpu().numpy(), system.fields).tolist()
    if len(sizes) == 1 and TINY < sizes[0] < math.inf and before is None:
        return values.new_tensor(sizes)
    rows = space.as_typed(rows)
    table = [
        _Response(r.block.residual.is_equation, r.values.abs().max().item(), reach(r, space.mesh))
        for r in (map(_by_size, rows) if system.strictness.min() < 1 else rows)
    ]
    guesses = list(sizes)
    for _ in sizes:  # each round reaches one field further
        for field, size in enumerate(sizes):
            guesses[field] = _scale_of(field, size, guesses, table)
    scales = values.new_tensor(shared(np.array(guesses), system.fields))
    if before is not None:  # a field that has fallen so far in one step is noise around zero
        has_vanished = (scales < MARGIN * NEGLIGIBLE * before) & (before != 1)
        scales = torch.where(has_vanished, before, scales)
    return torch.where((scales > TINY) & scales.isfinite(), scales, 1.0).reshape(-1)


def _floor(lengths: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The least length of each row, so that it still counts where an equation degenerates.

    It is a share of the geometric mean of the lengths in its cell that are not zero.
    """
    logs = np.log(np.where(lengths > 0, lengths, 1))
    counts = np.bincount(cells, lengths > 0)
    typical = np.where(counts > 0, np.exp(np.bincount(cells, logs) / counts.clip(1)), lengths.max())
    return HALF_DIGITS * typical[cells]


def row_weights(rows: Rows, scales: Tensor, space: Space) -> Tensor:
    """Gives one over the length of each row of the Jacobian, for fields with these scales."""
    block = rows.block
    points = rows.block.points
    units = scales.tolist()
    if block.weights is not None:
        return block.weights
    in_chart = points.in_chart(rows.coefficients)
    terms = [(orders, (a * units[f]).numpy(force=True)) for (f, orders), a in in_chart.items()]
    length = space.row_lengths(points, terms)
    length = rows.mortar.lengths(length) if rows.mortar else length
    least, most = length.min(), length.max()
    if most == 0:
        # No field has any effect here yet, so the residual itself is the only unit there is.
        return torch.full_like(rows.values, 1 / (rows.values.abs().max().item() or 1.0))
    if least < HALF_DIGITS * most and not rows.mortar:
        length = np.maximum(length, _floor(length, points.owners))
    with np.errstate(all="ignore"):
        inverse = math.sqrt(block.residual.weight or 1) / np.where(length > 0, length, most)
    weights = points.tensor(inverse) * space.importance(block, rows.mortar)
    return weights if block.mask is None else weights * block.mask


def scaling_for(scales: Tensor, rows: list[Rows], space: Space) -> Scaling:
    return Scaling(scales, [row_weights(one, scales, space) for one in rows])


def choose_scaling(
    values: Tensor, rows: list[Rows], space: Space, before: Tensor | None
) -> Scaling:
    return scaling_for(field_scales(values, rows, space, before), rows, space)
