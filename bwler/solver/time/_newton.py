"""Newton's method for the stages of one time step."""

import math
from typing import NamedTuple

from torch import Tensor

from bwler.solver._thresholds import HALF_DIGITS, ROUGH
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import DRIFT, SUMMED_ROUNDING, Stepper, units_of

# Beyond this many Newton steps, a shorter time step is cheaper. RADAU5 allows 7.
MOST_NEWTON_STEPS = 10
# The error of a Newton step is handed on in full, from thousands of time steps. So it may be only
# this share of the tolerance, of a correction, or of the error of a mesh that is far too coarse.
NEWTON_SHARE = 1e-4
# The forcing term of inexact Newton: an update needs this relative accuracy, or that of its own
# relative size if that is smaller, which keeps the convergence quadratic.
_FORCING = 0.03


class Solved(NamedTuple):
    """A time step whose equations hold.

    Attributes:
        linear: Its linearisation before the last update.
        units: The column scaling, which has one size for each field.
        noise: The relative size of its rounding errors, as far as the updates show it.
    """

    step: TimeStep
    linear: Linearisation
    units: Tensor
    newton_steps: int
    noise: float


class _Update(NamedTuple):
    """A change of the stages. Its size and that of the one before it are in the same units."""

    linear: Linearisation
    size: float
    size_before: float
    wakes_a_field: bool  # whether it is far larger than some field was

    @property
    def is_stuck(self) -> bool:
        """Whether it is rounding: it is small, and yet has not halved."""
        return self.size_before / 2 < self.size < HALF_DIGITS

    @property
    def error_left(self) -> float:
        """About the size of the next one, if they go on shrinking faster than linearly."""
        size = self.size
        if not 2 * size < self.size_before < math.inf:
            return size
        return size * max(2 * (size / self.size_before) ** 1.5, min(size, _FORCING))


class _StageIteration:
    """Inexact Newton without damping, since a shorter time step is the better remedy.

    A field that starts from nothing may be driven only by another such field, as in a chain of
    reactions. Each update then wakes one more, and the count of Newton steps starts again.
    """

    def __init__(self, stepper: Stepper, guess: TimeStep, least_units: Tensor, tol: float) -> None:
        self._stepper = stepper
        self._iterate = guess
        self._least_units = self._units = least_units
        self._tol = tol
        self._norm_of_ones = math.sqrt(guess.radau.m * len(guess.lines.mesh))
        self._change: Tensor | None = None
        self._needs_units = True
        self._count = 0
        self.dormant = int((guess.start[0].abs().amax(1) <= ROUGH * least_units).sum())
        self.solved: Solved | None = None

    def _size(self, change: Tensor | None) -> float:
        if change is None:
            return math.inf
        return (change / self._units[:, None]).norm().item() / self._norm_of_ones

    def _linear_error(self, norm: float) -> float:
        """Returns the error that an update with this norm may have."""
        forcing = 0.0 if self._iterate.lines.is_affine else min(norm / self._norm_of_ones, _FORCING)
        return max(max(forcing, HALF_DIGITS) * norm, self._tol * self._norm_of_ones / 2)

    def step(self) -> _Update | None:
        stepper, iterate = self._stepper, self._iterate
        if not (linear := stepper.linearise(iterate)).is_finite():
            return None
        if self._needs_units:
            rate = iterate.radau.m / iterate.length
            self._units = units_of(linear, iterate, rate).maximum(self._least_units)
        if self._change is None:
            stepper.prepare(linear, iterate, self._units)
        change = stepper.solve(linear, iterate, self._units, linear.residual, self._linear_error)
        if change is None:
            return None
        wakes_a_field = self.dormant > 0 and _wakes_a_field(iterate, change)
        update = _Update(linear, self._size(change), self._size(self._change), wakes_a_field)
        self._change = change
        self._iterate = iterate.with_values(iterate.start, iterate.increments + change)
        mesh = iterate.lines.with_time(iterate.radau.m + 1)
        stepper.monitor.progress.record(mesh, stepper.misfit / self._norm_of_ones, update.size)
        return update

    def judge(self, update: _Update) -> Outcome:
        self._needs_units = update.wakes_a_field or update.size > DRIFT
        if update.wakes_a_field:
            self.dormant -= 1
            self._count = 0
            return Outcome.UNFINISHED
        self._count += 1
        # Near rounding, a second update also shows the noise.
        is_direct = self._iterate.lines.is_affine and self._tol > SUMMED_ROUNDING
        left = self._stepper.error / self._norm_of_ones if is_direct else math.inf
        if update.is_stuck or min(update.error_left, left) <= self._tol:
            noise = update.size if update.is_stuck or update.size < SUMMED_ROUNDING else 0.0
            self.solved = Solved(self._iterate, update.linear, self._units, self._count, noise)
            return Outcome.CONVERGED
        # The first update may fall short, so the second may be up to twice as large.
        is_shrinking = update.size < update.size_before * (2 if self._count <= 2 else 1)
        may_go_on = is_shrinking and self._count < MOST_NEWTON_STEPS
        return Outcome.UNFINISHED if may_go_on else Outcome.FAILED


def _wakes_a_field(step: TimeStep, change: Tensor) -> bool:
    sizes, changes = (x.abs().amax((0, 2)) for x in (step.derivatives[0], change))
    return bool((sizes < ROUGH * changes).any())


def solve_stages(
    stepper: Stepper, guess: TimeStep, least_units: Tensor, tol: float
) -> Solved | None:
    """Solves a time step to a relative error of `tol`. Returns None if Newton's method fails."""
    iteration = _StageIteration(stepper, guess, least_units, tol)
    newton(iteration, MOST_NEWTON_STEPS * (1 + iteration.dormant))
    return iteration.solved
