"""What a fit's residual shows: at other points than its own, and on the faces of its conditions."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import fixed
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import ROUNDING
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import reach, scaling_for
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import Fit

# The points, in all and along one axis, at which the data are screened.
_SCREEN_POINTS, _SCREEN_NODES = 40_000, 4096
# The most along an axis of one cell from which coefficients are taken.
MOST_SAMPLES = 200
# A screen is worth its cost if its points are this much closer than the finer grid's.
CLOSER = 1.5
# A field that nears its limit slowly may miss it by this share, until cells are graded there.
_SLOW_LIMIT = 0.05
# An equation that misses by the first share of its terms has no solution. The error is at least
# such a share over the second number.
FALSE_SOURCE, WEAKER = 0.03, 30


class Misfits(NamedTuple):
    """A scaled residual, relative to the solution."""

    by_cell: np.ndarray
    overall: float

    @classmethod
    def of(cls, fit: Fit, jacobian: Jacobian, residual: Tensor, counts: np.ndarray) -> "Misfits":
        """`counts` are the node counts that set the numbers of the Jacobian's points."""
        grid = fit.jacobian.grid
        density = (counts / grid.mesh.counts).prod(1)
        typical = (
            grid.visible(fit.values / fit.jacobian.units).norm().item() / len(grid.mesh) ** 0.5
        )
        found = np.sqrt(jacobian.by_cell(residual) / density)
        found = found / typical if typical else (found > 0).astype(float)
        return cls(found, float(np.hypot.reduce(np.sqrt(grid.mesh.shares) * found)))


def finite_rows(rows: list[Rows]) -> list[Rows]:
    """A singular point of the data, or a field that leaves a function's domain, has no say."""

    def cleaned(one: Rows) -> Rows:
        good = one.finite()
        coefficients = {term: a.where(good, 0) for term, a in one.coefficients.items()}
        return Rows(one.block, one.values.where(good, 0), coefficients)

    return [one if one.mortar or one.is_finite() else cleaned(one) for one in rows]


def scaled_like(fit: Fit, grid: Collocation, rows: list[Rows]) -> Jacobian:
    """Rows at other points than the fit's, scaled as its own are."""
    own, scales = fit.jacobian.grid, fit.jacobian.scaling.fields
    return Jacobian(grid, rows, scaling_for(scales, rows, own))


def screen_count(d: int) -> int:
    """The points along each of d axes."""
    return min(round(_SCREEN_POINTS ** (1 / d)), _SCREEN_NODES)


def screen_counts(mesh: Mesh) -> np.ndarray:
    """The node counts whose points are everywhere about as close as a fixed grid's, or closer."""
    count, lengths = screen_count(len(mesh.bases)), np.diff(mesh.domain.ends)[:, 0]
    for k in mesh.mapping.axes:
        lengths[k] = mesh.lengths[k]
    wanted = np.ceil(count * mesh.extents / lengths).clip(max=count)
    return np.maximum(wanted.astype(int), mesh.counts)


def screen(fit: Fit, fine: Mesh, monitor: Monitor) -> Misfits | None:
    """The residuals with data, at the points of `screen_counts`."""
    grid, mesh = fit.jacobian.grid, fit.jacobian.grid.mesh
    counts = screen_counts(mesh)
    wanted = tuple(r for r in (*grid.system.equations, *grid.system.conditions) if r.has_data)
    if not wanted or (counts <= CLOSER * fine.counts).all():
        return None
    blocks = grid.placed(
        grid.layout.kept("screen", lambda: layout_of(mesh, grid.device, counts)), wanted
    )
    if not (rows := finite_rows([one for block in blocks for one in block.linearise(fit.values)])):
        return None
    jacobian = scaled_like(fit, grid, rows)
    monitor.work.spend(0.01 + 2e-7 * len(jacobian.residual))
    return Misfits.of(fit, jacobian, jacobian.residual, counts)


def violation(fit: Fit) -> float:
    """How far the worst condition is from holding on most of its face.

    A thin cell can absorb a contradiction, which then hardly shows in any norm over the domain.
    """
    grid, units = fit.jacobian.grid, fit.jacobian.units
    # The fields' scales were a guess, which they may have outgrown.
    growth = max(grid.visible(fit.values / units).abs().max().item(), 1.0)
    worst, mesh, scales = 0.0, grid.mesh, (growth * units[:, 0]).tolist()
    for rows, weights in zip(fit.jacobian.rows, fit.jacobian.scaling.weights, strict=True):
        block, points = rows.block, rows.block.points
        if not block.face or not rows.coefficients or points.exact:
            continue
        excess = rows.values.abs() - 10 * ROUNDING * growth * block.row_weights(None) / weights
        if not (excess > 0).any():
            continue
        known = points.sample(fit.values, rows.coefficients)
        usual = sum(size * scales[field] for field, size in reach(rows, mesh).items())
        terms = sum((a * known[term]).abs() for term, a in rows.coefficients.items())
        ratios = (excess.clamp(0) / (usual + terms)).cpu().numpy()
        areas = np.where(points.counts > 1, mesh.extents[points.cells] / mesh.lengths, 1).prod(1)
        order, areas = np.argsort(ratios), points.shares * points.of_elements(areas)
        middle = np.searchsorted(areas[order].cumsum(), areas.sum() / 2)
        is_limit = any(
            k in mesh.domain.stretches and mesh.domain.ends[k][end] for k, end in fixed(block.face)
        )
        worst = max(worst, ratios[order[middle]] * (ratios[order[middle]] > _SLOW_LIMIT * is_limit))
    return float(worst)


def imbalance(jacobian: Jacobian, values: Tensor, residual: Tensor) -> float:
    """How far the worst equation is from holding at Gauss's points, beside its terms, in the mean.

    A condition too many is otherwise met by a false source, whose rows grow ever weaker as the
    cells shrink. `values` and `residual` are scaled.
    """
    grid, worst = jacobian.grid, 0.0
    growth, scales = max(values.abs().max().item(), 1.0), jacobian.scaling.fields.tolist()
    groups = (
        jacobian.rows,
        jacobian.scaling.weights,
        jacobian.split(residual),
        jacobian.terms(values),
    )
    for rows, weights, left, terms in zip(*groups, strict=True):
        block, points = rows.block, rows.block.points
        if block.residual.is_equation and terms:
            usual = sum(
                a.abs() * (scales[field] * np.prod((2 / np.array(grid.mesh.lengths)) ** orders))
                for (field, orders), a in rows.coefficients.items()
            )
            shares = points.tensor(points.shares * grid.mesh.shares[points.owners])
            shares = (shares / (weights * usual)).nan_to_num(0, 0, 0)
            excess = (left.abs() - 10 * ROUNDING * growth * block.row_weights(None)).clamp(0)
            size = (torch.stack(terms).abs().sum(0) @ shares).item() + 1
            worst = max(worst, (excess @ shares).item() / size)
    return worst
