"""Damped Gauss-Newton on one grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver._cgls import least_squares
from bwler.solver._collocation import Collocation, Rows
from bwler.solver._jacobian import Jacobian
from bwler.solver._monitor import Monitor, check_size
from bwler.solver._normal import NormalFactor
from bwler.solver._scaling import choose_scaling
from bwler.solver._spectra import EPSILON
from bwler.solver._splitting import Splitting, separable

# It has stalled if this many steps in a row gain almost nothing.
_PATIENCE = 8
# A linear problem takes one step, and the others only refine it.
_LINEAR_STEPS = 4
# A factor is kept until the Jacobian has changed by this fraction.
_STALE = 1e-2
# A scaled residual below this is rounding error.
ROUNDING = 20 * EPSILON


class Fit(NamedTuple):
    values: Tensor
    jacobian: Jacobian
    factor: NormalFactor
    converged: bool


def _factorise(jacobian: Jacobian, damping: float, monitor: Monitor) -> NormalFactor:
    grid = jacobian.grid
    parts = Splitting(grid.shape[0], grid.axes, separable(jacobian.rows, grid.axes))
    check_size(parts, grid.device)
    monitor.show(grid.axes, "factorising", parts.flops)
    return NormalFactor(jacobian, parts, damping)


def _change(before: Jacobian, after: Jacobian) -> float:
    """The largest relative change in any coefficient of any term."""
    changes = [0.0]
    for old, new in zip(before.rows, after.rows, strict=True):
        for term in old.slopes.keys() | new.slopes.keys():
            a, b = (r.slopes.get(term, torch.zeros_like(r.values)) for r in (old, new))
            changes.append(
                ((a - b).abs().max() / torch.maximum(a.abs().max(), b.abs().max())).item()
            )
    return max(changes)


def first_fault(rows: list[Rows]) -> Rows | None:
    """The first rows with a value or a slope that is not finite."""
    return next((one for one in rows if not one.finite().all()), None)


def _line_search(
    jacobian: Jacobian, values: Tensor, step: Tensor, last: bool
) -> tuple[float, list[Rows] | None]:
    """The first of the lengths 1, 1/2, ... that is an improvement, and the linearisation there.

    The `last` steps work at the level of rounding, where the residual may rise a little.
    """
    bound = jacobian.residual.norm() * (4 if last else 1)
    for length in (0.5**k for k in range(1 if last else 8)):
        rows = jacobian.grid.linearise(values + length * step * jacobian.units)
        residual = torch.cat([one.values.flatten() for one in rows]) * jacobian.weights
        if first_fault(rows) is None and residual.norm() < bound:
            return length, rows
    return 0.0, None


def gauss_newton(
    grid: Collocation, values: Tensor, monitor: Monitor, tolerance: float = 0.0, steps: int = 60
) -> Fit:
    """Minimises the scaled residual from `values`, at which it must be finite.

    Each step solves the linearised problem, and is shortened until it is an improvement. Where no
    length will do, Levenberg-Marquardt damping turns the step towards the gradient. A `tolerance`
    on the relative step ends the iteration before rounding does.
    """
    rows = grid.linearise(values)
    jacobian = factored = Jacobian(grid, rows, choose_scaling(values, rows, grid.axes, None))
    factor = _factorise(jacobian, 0.0, monitor)
    damping, last_step, linear_steps, gains = 0.0, math.inf, 0, []

    for _ in range(steps):
        residual = jacobian.residual
        step, left = least_squares(
            jacobian, residual, factor, damping=damping, tolerance=1e-4, iterations=40
        )
        size = max((values / jacobian.units).norm().item(), step.norm().item()) or 1.0
        relative_step, at_rounding = step.norm().item() / size, residual.norm() <= ROUNDING * size
        done = damping == 0 and bool(
            relative_step <= max(tolerance, ROUNDING)
            or (at_rounding and relative_step >= last_step / 10)
            # No change of the values can lower the residual.
            or (left - residual).norm() <= 1e-3 * residual.norm()
            or linear_steps >= _LINEAR_STEPS
        )

        length, trial = _line_search(jacobian, values, step, done or bool(at_rounding))
        if trial is not None:
            values, rows, last_step = values + length * step * jacobian.units, trial, relative_step
            jacobian = Jacobian(grid, rows, jacobian.scaling)
            monitor.record(
                grid.axes, jacobian.residual.norm().item() / size, length * relative_step
            )
        if done or (trial is None and (linear_steps or at_rounding)):
            return Fit(values, jacobian, factor, True)
        gains.append((jacobian.residual.norm() / residual.norm()).item())
        if len(gains) >= _PATIENCE and math.prod(gains[-_PATIENCE:]) > 0.95 and length < 1:
            break

        was_damping, change = damping, _change(factored, jacobian)
        if trial is None:
            damping = max(30 * damping, 1e-4)
        elif length == 1:
            damping = damping / 30 if damping > 1e-6 else 0.0
            linear_steps += change == 0

        scaling = choose_scaling(values, rows, grid.axes, jacobian.scaling.fields)
        drift = scaling.fields / jacobian.scaling.fields
        if damping != was_damping or change > _STALE or drift.max() > 100 * drift.min():
            del factor  # so that two are never held at once
            jacobian = factored = Jacobian(grid, rows, scaling)
            factor = _factorise(jacobian, damping, monitor)
    return Fit(values, jacobian, factor, False)
