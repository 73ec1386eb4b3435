"""How far conditions and equations are from holding, in ways that no norm of the rows shows."""

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import MARGIN, NO_DIGIT, ROUNDING
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._scaling import reach


def violation(jacobian: Jacobian, values: Tensor) -> float:
    """How far the worst condition is from holding on most of its face.

    A thin cell can absorb a contradiction, which then hardly shows in any norm over the domain.
    """
    space = jacobian.space
    units = jacobian.units
    # The fields' scales were a guess, which they may have outgrown.
    growth = max(space.visible(values / units).abs().max().item(), 1.0)
    worst = 0.0
    mesh = space.mesh
    scales = (growth * units[:, 0]).tolist()
    for rows, weights in zip(jacobian.rows, jacobian.scaling.weights, strict=True):
        block = rows.block
        points = rows.block.points
        if not block.face or not rows.coefficients or points.exact:
            continue
        excess = rows.values.abs() - MARGIN * ROUNDING * growth * space.importance(block) / weights
        if not (excess > 0).any():
            continue
        samples = points.sample(values, rows.coefficients)
        usual = sum(size * scales[field] for field, size in reach(rows, mesh).items())
        terms = sum((a * samples[term]).abs() for term, a in rows.coefficients.items())
        ratios = (excess.clamp(0) / (usual + terms)).cpu().numpy()
        areas = np.where(points.counts > 1, mesh.extents[points.cells] / mesh.lengths, 1).prod(1)
        order = np.argsort(ratios)
        areas = points.shares * points.of_elements(areas)
        middle = np.searchsorted(areas[order].cumsum(), areas.sum() / 2)
        # A field that nears its limit slowly misses it somewhat, until cells are graded there.
        excused = NO_DIGIT / 2 * mesh.domain.is_at_infinity(block.face)
        median = ratios[order[middle]]
        worst = max(worst, median * (median > excused))
    return float(worst)


def imbalance(jacobian: Jacobian, values: Tensor, residual: Tensor) -> float:
    """How far the worst equation is from holding at Gauss's points, beside its terms, in the mean.

    A condition too many is otherwise met by a false source, whose rows grow ever weaker as the
    cells shrink. `values` and `residual` are scaled.
    """
    space = jacobian.space
    worst = 0.0
    growth = max(values.abs().max().item(), 1.0)
    scales = jacobian.scaling.fields.tolist()
    groups = (
        jacobian.rows,
        jacobian.scaling.weights,
        jacobian.split(residual),
        jacobian.terms(values),
    )
    for rows, weights, left, terms in zip(*groups, strict=True):
        block = rows.block
        points = rows.block.points
        if block.residual.is_equation and terms:
            usual = sum(
                a.abs() * (scales[field] * np.prod((2 / np.array(space.mesh.lengths)) ** orders))
                for (field, orders), a in rows.coefficients.items()
            )
            shares = points.tensor(points.shares * space.mesh.shares[points.owners])
            shares = (shares / (weights * usual)).nan_to_num(0, 0, 0)
            excess = (left.abs() - MARGIN * ROUNDING * growth * space.importance(block)).clamp(0)
            size = (torch.stack(terms).abs().sum(0) @ shares).item() + 1
            worst = max(worst, (excess @ shares).item() / size)
    return worst
