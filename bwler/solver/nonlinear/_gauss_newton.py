"""Damped Gauss-Newton on one discretisation. It knows nothing of adaptivity.

Each step solves the linearised problem, and is shortened until it is an improvement. Where no
length will do, Levenberg-Marquardt damping turns the step towards the gradient.
"""

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import (
    CLEARLY,
    MARGIN,
    MOST_STEPS,
    NEGLIGIBLE,
    NO_DIGIT,
    PATIENCE,
    ROUGH,
    ROUNDING,
    UNRESOLVED,
)
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import choose_scaling, field_scales, scaling_for
from bwler.solver.linear._factor import ExactFactor, Factor, LinearSolution, Preconditioned
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.nonlinear._poles import longest_step

# It has stalled if its last steps together leave more than this share of the residual.
_NO_GAIN = 0.95


class NewtonResult(NamedTuple):
    """Where Gauss-Newton has ended.

    `factor` is None once it has been freed. It may have been made for an earlier Jacobian.
    """

    discretisation: Discretisation
    values: Tensor
    jacobian: Jacobian
    factor: Factor | None
    is_converged: bool

    @property
    def scaled(self) -> Tensor:
        return self.values / self.jacobian.units

    def has_factor_for(self, rows: list[Rows]) -> bool:
        """Whether its factor can serve another problem, with these rows on the same mesh."""
        if self.factor is None or not self.is_converged:
            return False
        old = _rows_of(self.factor)
        shapes = ([(one.block.points, len(one.values)) for one in x] for x in (old, rows))
        return operator.eq(*shapes) and self.factor.serves(largest_change(old, rows))


def _rows_of(factor: Factor) -> list[Rows]:
    assert isinstance(factor.operator, Jacobian)
    return factor.operator.rows


def largest_change(before: list[Rows], after: list[Rows]) -> float:
    """The largest relative change in any coefficient of any term."""
    changes = [0.0]
    for old, new in zip(before, after, strict=True):
        if old.coefficients.keys() != new.coefficients.keys():
            return 1.0
        for term, a in old.coefficients.items():
            if (b := new.coefficients[term]) is not a and not torch.equal(a, b):
                size = torch.maximum(a.abs().max(), b.abs().max())
                changes.append(((a - b).abs().max() / size).item())
    return max(changes)


def first_fault(rows: list[Rows]) -> Rows | None:
    """The first rows with a value or a Jacobian coefficient that is not finite."""
    return next((one for one in rows if not one.is_finite()), None)


class _Move(NamedTuple):
    """What one step did."""

    length: float  # the share of it that was taken, or 0 if none was an improvement
    is_last: bool  # whether a further step would gain nothing
    is_exact: bool  # whether it has solved an affine problem to the tolerance


class _GaussNewton:
    """An `Iteration`. It keeps its factor for as long as the Jacobian stays close."""

    def __init__(
        self,
        discretisation: Discretisation,
        values: Tensor,
        monitor: Monitor,
        tolerance: float,
        warm_start: NewtonResult | None,
    ) -> None:
        self.discretisation = discretisation
        self.values = values
        self.monitor = monitor
        self.tolerance = tolerance
        self.damping = 0.0
        self.last_size = math.inf  # the size of the last step, relative to the solution
        self.was_whole = False  # whether the last step was neither shortened nor damped
        self.linear_steps = 0  # the steps that left the Jacobian as it was
        self.gains: list[float] = []
        monitor.rescue.latest = GridFunction(discretisation.mesh, values)
        if warm_start is None or warm_start.factor is None:
            self.jacobian = discretisation.jacobian_at(values)
            self.factor = discretisation.factorise(self.jacobian, 0.0, monitor)
        else:
            rows = discretisation.linearise(values)
            scaling = scaling_for(warm_start.jacobian.scaling.fields, rows, discretisation)
            self.jacobian = discretisation.jacobian(rows, scaling)
            self.factor = warm_start.factor

    def _factorise(self) -> None:
        del self.factor  # so that two are never held at once
        self.factor = self.discretisation.factorise(self.jacobian, self.damping, self.monitor)

    def _with_stale_factor(self, accuracy: float, enough: float) -> LinearSolution | None:
        """Finds a step with the factor of an earlier Jacobian, or None if a new factor is due.

        On a graded mesh even a slightly stale factor may be poor.
        """
        jacobian = self.jacobian
        residual = self.jacobian.residual
        monitor = self.monitor
        if not self.damping:
            step = self.factor.chords(jacobian, residual, monitor, accuracy, enough)
            # Where only the least residual would be an improvement, chords do not find it.
            if step and (jacobian.norm(step.x) <= enough or step.left.norm() < residual.norm() / 2):
                return step
        inexact = Preconditioned(jacobian, self.factor.solve_normal)
        step = inexact.least_squares(
            jacobian, residual, monitor, accuracy, self.damping, 2 * PATIENCE
        )
        return step if step.is_converged else None

    def _direction(self, accuracy: float, enough: float) -> LinearSolution:
        jacobian = self.jacobian
        is_exact = isinstance(self.factor, ExactFactor)
        if is_exact and largest_change(_rows_of(self.factor), jacobian.rows) > 0:
            if step := self._with_stale_factor(accuracy, enough):
                return step
            self._factorise()
        return self.factor.least_squares(
            jacobian, jacobian.residual, self.monitor, accuracy, self.damping
        )

    def _is_done(self, step: LinearSolution, size: float, is_rounded: bool) -> bool:
        """Whether a step of this relative size is the last that can matter."""
        residual = self.jacobian.residual
        is_unmoved = bool((step.left - residual).norm() <= ROUGH * residual.norm())
        is_noise = is_rounded and size >= self.last_size / MARGIN
        # Newton's steps shrink so fast that the next can be foretold.
        is_quadratic = self.was_whole and size < self.last_size / MARGIN**2
        is_next_small = is_quadratic and size**2 <= self.tolerance * self.last_size
        # At rounding, an accurate step this small leaves only noise for the next to iterate on.
        least = NEGLIGIBLE if is_rounded and step.is_converged else ROUNDING
        is_small = size <= max(self.tolerance, least)
        is_refined = self.linear_steps >= PATIENCE
        return not self.damping and any([is_small, is_noise, is_unmoved, is_refined, is_next_small])

    def _rise(self, size: float, is_at_the_end: bool) -> float:
        """The factor by which a whole step of this relative size may raise the residual."""
        # Along a tight constraint, a short step towards light data raises it at first.
        has_data = bool(self.discretisation.system.observations)
        if has_data and not self.damping and size < min(NO_DIGIT, self.last_size):
            return math.inf
        return 4 if is_at_the_end else 1

    def _line_search(self, step: Tensor, rise: float) -> tuple[float, list[Rows]]:
        """The first of the lengths 1, 1/2, ... that is an improvement, and the rows there.

        They start from less if a pole is in the way. The length is 0 if none will do.
        """
        discretisation = self.discretisation
        jacobian = self.jacobian
        bound = jacobian.residual.norm() * rise
        longest = longest_step(discretisation, self.values, step * jacobian.units)
        for length in (longest * 0.5**k for k in range(1 if rise > 1 else 2 * PATIENCE)):
            if discretisation.is_affine:
                rows = jacobian.rows_after(length * step)
            else:
                rows = discretisation.linearise(self.values + length * step * jacobian.units)
            residual = jacobian.residual_of(rows)
            if residual.norm() < bound and (discretisation.is_affine or not first_fault(rows)):
                return length, rows
        return 0.0, jacobian.rows

    def _move(self, change: Tensor, rows: list[Rows]) -> None:
        mesh = self.discretisation.mesh
        jacobian = self.jacobian
        self.values = self.values + change * jacobian.units
        if largest_change(jacobian.rows, rows) == 0:
            self.jacobian = jacobian.moved(rows)
        else:
            self.jacobian = self.discretisation.jacobian(rows, jacobian.scaling)
        self.monitor.rescue.latest = GridFunction(mesh, self.values)
        self.monitor.work.spend(_cost.newton_step(mesh.size))

    def _direct_accuracy(self, norm: float) -> float:
        """An iteration from a good guess, of this norm, needs fewer digits of its step."""
        gain = 1.0
        if norm and not isinstance(self.factor, ExactFactor):
            gain = norm / (self.jacobian.norm(self.factor.solve(self.jacobian.residual)) or norm)
        return min(self.tolerance * max(gain, 1), UNRESOLVED)

    def step(self) -> _Move:
        discretisation = self.discretisation
        before = self.jacobian.residual.norm().item()
        scaled = self.values / self.jacobian.units
        norm = self.jacobian.norm(scaled)
        # One step solves an affine problem, if it is taken accurately enough.
        is_direct = discretisation.is_affine and not self.damping
        is_direct = is_direct and self.tolerance > self.factor.direct_accuracy
        accuracy = self._direct_accuracy(norm) if is_direct else UNRESOLVED
        step = self._direction(accuracy, self.tolerance * norm)

        change = self.jacobian.norm(step.x)
        norm = max(norm, change) or 1.0
        size = change / norm
        is_rounded = before <= ROUNDING * max(norm, discretisation.rounding_size(scaled))
        is_done = self._is_done(step, size, is_rounded)
        length, rows = self._line_search(step.x, self._rise(size, is_done or is_rounded))
        if length:
            self._move(length * step.x, rows)
            self.last_size = size
        after = self.jacobian.residual.norm().item()
        if length:
            self.monitor.progress.record(discretisation.mesh, after / norm, length * size)
        self.was_whole = length == 1 and not self.damping
        self.gains.append(after / before if before else 1.0)
        is_stuck = not length and (self.linear_steps > 0 or is_rounded)
        return _Move(length, is_done or is_stuck, is_direct and self.was_whole)

    def _next_damping(self, length: float) -> float:
        if not length:
            return max(CLEARLY * self.damping, UNRESOLVED)
        if length < 1:
            return self.damping
        return self.damping / CLEARLY if self.damping > UNRESOLVED / MARGIN**2 else 0.0

    def judge(self, step: _Move) -> Outcome:
        if step.is_last:
            return Outcome.CONVERGED
        recent = self.gains[-2 * PATIENCE :]
        if len(recent) == 2 * PATIENCE and math.prod(recent) > _NO_GAIN and step.length < 1:
            return Outcome.FAILED

        discretisation = self.discretisation
        rows = self.jacobian.rows
        damping = self._next_damping(step.length)
        change = largest_change(_rows_of(self.factor), rows)
        self.linear_steps += step.length == 1 and change == 0
        scales = self.jacobian.scaling.fields
        drift = field_scales(self.values, rows, discretisation, scales) / scales
        has_drifted = drift.max() > MARGIN**2 * drift.min()
        if damping != self.damping or change > self.factor.staleness or has_drifted:
            self.damping = damping
            scaling = choose_scaling(self.values, rows, discretisation, scales)
            self.jacobian = discretisation.jacobian(rows, scaling)
            self._factorise()
            return Outcome.UNFINISHED
        return Outcome.CONVERGED if step.is_exact else Outcome.UNFINISHED


def gauss_newton(
    discretisation: Discretisation,
    values: Tensor,
    monitor: Monitor,
    tolerance: float = 0.0,
    steps: int = MOST_STEPS,
    warm_start: NewtonResult | None = None,
) -> NewtonResult:
    """Minimises the scaled residual, from `values` at which it is finite.

    Args:
        tolerance: A relative size of the step that ends the iteration before rounding does.
        warm_start: A result whose scales and factor it starts with. See `has_factor_for`.
    """
    iteration = _GaussNewton(discretisation, values, monitor, tolerance, warm_start)
    is_converged = newton(iteration, steps) is Outcome.CONVERGED
    return NewtonResult(
        discretisation, iteration.values, iteration.jacobian, iteration.factor, is_converged
    )
