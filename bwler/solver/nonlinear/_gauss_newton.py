"""Damped Gauss-Newton on one grid."""

import itertools
import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MOST_STEPS, ROUNDING
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import choose_scaling, field_scales, scaling_for
from bwler.solver.linear._cgls import UNMOVED, Preconditioner, least_squares
from bwler.solver.linear._choice import factorise
from bwler.solver.linear._chords import Factored
from bwler.solver.linear._protocol import Factor
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._poles import longest_step

# It has stalled if this many steps in a row leave more than this share of the residual.
_PATIENCE, _NO_GAIN = 8, 0.95
# A linear problem takes one step, and the others only refine it.
_LINEAR_STEPS = 4
# The relative accuracy of a step, and the most iterations for it.
_STEP_ACCURACY, _STEP_ITERATIONS = 1e-4, 40
# On a graded mesh even a slightly stale factor may be poor. It is renewed after this many.
_STALE_ITERATIONS = 8
_MOST_HALVINGS = 8
# Steps that shrink by less than the first factor are rounding. By the second, they are Newton's.
_SLOWLY, _QUADRATICALLY = 10, 100
# Light data may raise the residual for a step of this relative size.
_TRUSTED = 0.1
# Damping starts at this, changes by this factor, and ends below this.
_FIRST_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING = 1e-4, 30, 1e-6
# The fields are scaled anew once their sizes have drifted apart by this factor.
_MOST_DRIFT = 100
# A step on a laptop, without its linear solve: its seconds, and those for each node.
_SECONDS, _NODE_SECONDS = 0.004, 3e-7


class Fit(NamedTuple):
    values: Tensor
    jacobian: Jacobian
    factor: Preconditioner
    converged: bool
    factored: Jacobian | None = None  # the one that the factor was made for, if it converged


def largest_change(before: list[Rows], after: list[Rows]) -> float:
    """The largest relative change in any coefficient of any term."""
    changes = [0.0]
    for old, new in zip(before, after, strict=True):
        if old.coefficients.keys() != new.coefficients.keys():
            return 1.0
        for term, a in old.coefficients.items():
            if (b := new.coefficients[term]) is not a and not torch.equal(a, b):
                changes.append(
                    ((a - b).abs().max() / torch.maximum(a.abs().max(), b.abs().max())).item()
                )
    return max(changes)


def can_reuse(known: Fit, rows: list[Rows]) -> bool:
    """Whether the factor of another problem on the same mesh is close enough."""
    if not isinstance(known.factor, Factor) or known.factored is None:
        return False
    old = known.factored.rows
    shapes = ([(one.block.points, len(one.values)) for one in own] for own in (old, rows))
    return operator.eq(*shapes) and largest_change(old, rows) <= known.factor.staleness


def first_fault(rows: list[Rows]) -> Rows | None:
    """The first rows with a value or a slope that is not finite."""
    return next((one for one in rows if not one.is_finite()), None)


def _line_search(
    jacobian: Jacobian, values: Tensor, step: Tensor, rise: float
) -> tuple[float, list[Rows] | None]:
    """The first of the lengths 1, 1/2, ... that is an improvement, and the linearisation there.

    They start from less if a pole is in the way. A whole step may make the residual `rise` by a
    factor, as at the level of rounding.
    """
    bound = jacobian.residual.norm() * rise
    longest = longest_step(jacobian.grid, values, step * jacobian.units)
    for length in (longest * 0.5**k for k in range(1 if rise > 1 else _MOST_HALVINGS)):
        if jacobian.grid.is_affine:
            rows = jacobian.rows_after(length * step)
        else:
            rows = jacobian.grid.linearise(values + length * step * jacobian.units)
        residual = torch.cat([one.values for one in rows]) * jacobian.weights
        if residual.norm() < bound and (jacobian.grid.is_affine or first_fault(rows) is None):
            return length, rows
    return 0.0, None


def _step(
    jacobian: Jacobian,
    factor: Preconditioner,
    monitor: Monitor,
    damping: float,
    accuracy: float,
    is_stale: bool,
) -> tuple[Tensor, Tensor, bool]:
    """Also the residual that it should leave, and whether the iterations sufficed."""
    most, calls = _STALE_ITERATIONS if is_stale else _STEP_ITERATIONS, itertools.count()

    def counted(x: Tensor) -> Tensor:
        next(calls)
        return factor(x)

    step, left = least_squares(
        jacobian,
        jacobian.residual,
        counted if is_stale else factor,
        monitor,
        damping=damping,
        tolerance=accuracy,
        iterations=most,
    )
    return step, left, next(calls) < most


def _chord_step(
    jacobian: Jacobian, old: Factored, monitor: Monitor, accuracy: float, enough: float
) -> tuple[Tensor, Tensor, bool] | None:
    """As `_step`. None if only the least residual would be an improvement."""
    if not old.has_chords or (found := old.solve(jacobian, monitor, accuracy, enough)) is None:
        return None
    step, left = found
    is_short = jacobian.grid.visible(step).norm() <= enough
    return (step, left, True) if is_short or left.norm() < jacobian.residual.norm() / 2 else None


def gauss_newton(
    grid: Collocation,
    values: Tensor,
    monitor: Monitor,
    tolerance: float = 0.0,
    steps: int = MOST_STEPS,
    known: Fit | None = None,
) -> Fit:
    """Minimises the scaled residual from `values`, at which it must be finite.

    Each step solves the linearised problem, and is shortened until it is an improvement. Where no
    length will do, Levenberg-Marquardt damping turns the step towards the gradient. A `tolerance`
    on the relative step ends the iteration before rounding does. It starts with the scales and
    the factor of a `known` fit, for which `can_reuse` must hold.
    """
    rows, monitor.rescue.latest = grid.linearise(values), GridFunction(grid.mesh, values)
    if known is None:
        jacobian = factored = Jacobian(grid, rows, choose_scaling(values, rows, grid, None))
        factor = factorise(jacobian, 0.0, monitor)
    else:
        assert isinstance(known.factor, Factor)
        assert known.factored is not None
        jacobian = Jacobian(grid, rows, scaling_for(known.jacobian.scaling.fields, rows, grid))
        factor, factored = known.factor, known.factored
    damping, last_step, linear_steps, gains = 0.0, math.inf, 0, []

    is_steady = False  # whether the last step was a whole one

    for _ in range(steps):
        residual = jacobian.residual
        scaled = values / jacobian.units
        size = grid.visible(scaled).norm().item()
        is_stale = factor.is_exact and largest_change(factored.rows, rows) > 0
        # One step solves an affine problem, if it is taken accurately enough.
        is_last = grid.is_affine and factor.is_exact and tolerance > 0 and not damping
        accuracy = min(tolerance, _STEP_ACCURACY) if is_last else _STEP_ACCURACY
        found = None
        if is_stale and not damping:
            found = _chord_step(
                jacobian, Factored(factored, factor), monitor, accuracy, tolerance * size
            )
        step, left, is_solved = found or _step(
            jacobian, factor, monitor, damping, accuracy, is_stale
        )
        if is_stale and not is_solved:
            del factor  # so that two are never held at once
            factor, factored = factorise(jacobian, damping, monitor), jacobian
            step, left, is_solved = _step(jacobian, factor, monitor, damping, accuracy, False)
        change = grid.visible(step).norm().item()
        size = max(size, change) or 1.0
        relative_step = change / size
        at_rounding = residual.norm() <= ROUNDING * max(size, scaled.norm() * grid.mesh.cut.any())
        done = damping == 0 and bool(
            relative_step <= max(tolerance, ROUNDING)
            or (at_rounding and relative_step >= last_step / _SLOWLY)
            # No change of the values can lower the residual.
            or (left - residual).norm() <= UNMOVED * residual.norm()
            or linear_steps >= _LINEAR_STEPS
            # The steps shrink so fast that the next would be too small to matter.
            or (
                is_steady
                and relative_step**2 <= tolerance * last_step
                and relative_step < last_step / _QUADRATICALLY
            )
        )

        # Along a tight constraint, a short step towards light data raises the residual at first.
        is_trusted = (
            grid.system.is_all_at_once and damping == 0 and relative_step < min(_TRUSTED, last_step)
        )
        rise = math.inf if is_trusted else 4 if done or at_rounding else 1
        length, trial = _line_search(jacobian, values, step, rise)
        if trial is not None:
            values, rows, last_step = values + length * step * jacobian.units, trial, relative_step
            jacobian = (
                jacobian.moved(rows)
                if largest_change(jacobian.rows, rows) == 0
                else Jacobian(grid, rows, jacobian.scaling)
            )
            monitor.rescue.latest = GridFunction(grid.mesh, values)
            monitor.work.spend(_SECONDS + _NODE_SECONDS * grid.mesh.size)
            monitor.progress.record(
                grid.mesh, jacobian.residual.norm().item() / size, length * relative_step
            )
        is_steady = length == 1 and damping == 0
        if done or (trial is None and (linear_steps or at_rounding)):
            return Fit(values, jacobian, factor, True, factored)
        gains.append((jacobian.residual.norm() / residual.norm()).item())
        if len(gains) >= _PATIENCE and math.prod(gains[-_PATIENCE:]) > _NO_GAIN and length < 1:
            break

        was_damping, change = damping, largest_change(factored.rows, rows)
        if trial is None:
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
        elif length == 1:
            damping = damping / _DAMPING_FACTOR if damping > _LEAST_DAMPING else 0.0
            linear_steps += change == 0

        drift = field_scales(values, rows, grid, jacobian.scaling.fields) / jacobian.scaling.fields
        if (
            damping != was_damping
            or change > factor.staleness
            or drift.max() > _MOST_DRIFT * drift.min()
        ):
            del factor  # so that two are never held at once
            scaling = choose_scaling(values, rows, grid, jacobian.scaling.fields)
            jacobian = factored = Jacobian(grid, rows, scaling)
            factor = factorise(jacobian, damping, monitor)
        elif is_last and is_solved and is_steady:
            return Fit(values, jacobian, factor, True, factored)
    return Fit(values, jacobian, factor, False)
