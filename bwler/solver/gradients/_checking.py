"""The loop of a backward pass: take the gradient, estimate its error, and refine."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from bwler._implicit import Gradients
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import (
    CLEARLY,
    CLOSER,
    MARGIN,
    NEGLIGIBLE,
    NO_DIGIT,
    PATIENCE,
    ROUGH,
    SAFETY,
)
from bwler.solver.adapt._limits import limit_of
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.gradients._blind_spots import BlindSpots, damped_error
from bwler.solver.gradients._gauges import Gauge, gauges_of
from bwler.solver.gradients._passes import Gap, Pass, gap_to, probe
from bwler.solver.gradients._refining import Steps, finer_mesh, whole_error
from bwler.solver.gradients._traces import NoTraceError, Setup, Trace
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.solution._readings import Load
from bwler.solver.time._evolution import CannotStepError
from bwler.solver.verify._status import WARN_ABOVE

_GIVEN_GRID = "Use more nodes, or leave the grid out"
_STALLED = "Refining does not lower it"
_NOT_NOTED = (
    "It cannot be refined, since the solution was read in another solve, in a transform or with "
    "create_graph=True. Lower tol, or give a finer grid"
)


class Checked(NamedTuple):
    """The gradient in each handle, its estimated relative error, and why that is no smaller."""

    gradients: Sequence[Tensor]
    error: float
    limit: str = _STALLED


class Route(ABC):
    """A way to the gradient of one solve. `error` is the solution's own."""

    def __init__(self, setup: Setup, error: float) -> None:
        self.setup = setup
        self.error = error

    @property
    def aim(self) -> float:
        return self.setup.tol or max(MARGIN**2 * NEGLIGIBLE, MARGIN * self.error)

    @property
    def most_error(self) -> float:
        """A larger one gets a warning."""
        return SAFETY * (self.setup.tol or max(WARN_ABOVE, self.aim))

    @abstractmethod
    def gradient(self, loads: Sequence[Load], seeds: Gradients | None = None) -> Checked:
        """It is called while the inputs are in use. `seeds` are those of the solution's tensors."""

    @abstractmethod
    def without_loads(self, seeds: Gradients, can_run: bool) -> Checked:
        """For a loss whose readings are not known, or residuals that may not run again."""


class Refined(Route):
    """
    Args:
        first: Gives the trace on the solution's own meshes, from whether a loss reads its fields.
    """

    def __init__(self, setup: Setup, error: float, first: Callable[[bool], Trace]) -> None:
        super().__init__(setup, error)
        self._first = first
        self._is_ready = False
        self._blind_spots = BlindSpots(setup, lambda: first(False).motion)

    @classmethod
    def from_now(cls, setup: Setup, error: float, first: Trace) -> "Refined":
        """Makes the first graph now, so that it serves even if the residuals change."""
        route = cls(setup, error, lambda _: first)
        route._is_ready = bool(first.fields)
        return route

    @functools.cached_property
    def _gauges(self) -> list[Gauge]:
        return gauges_of(self.setup)

    def _by_tails(self, now: Pass) -> Gap:
        """The error that the coefficients of one tangent show."""
        task = now.trace.setup.task
        tangent, factor = probe(now, self._gauges)
        if now.trace.is_stepped:
            return Gap(factor * Steps(task, tangent).error, tangent)
        return Gap(factor * whole_error(tangent, len(task.system.fields)), tangent)

    def _estimated(
        self, setup: Setup, now: Pass, before: tuple[Pass, Gap] | None, loads: Sequence[Load]
    ) -> tuple[Pass, Gap]:
        """Gives the best pass so far, and an error that it does not have more than."""
        if (finer := now.trace.enriched(setup)) is not None:
            best = Pass.of(finer, loads, self.error)
            if not finer.is_stepped:
                return best, gap_to(best, now.gradients, self._gauges, self.aim)
            # Steps of half the length leave a sixteenth of the error. If halving them once more
            # should do, that costs less than a tangent.
            gap = gap_to(best, now.gradients, self._gauges, MARGIN**2 * self.aim)
            return best, gap._replace(error=gap.error / (2**4 if setup.may_refine else 1))
        gap = self._by_tails(now)
        if before is not None and self.aim < gap.error < before[1].error / 2:
            change = gap_to(now, before[0].gradients, self._gauges, self.aim).error
            share = max(SAFETY * gap.error / before[1].error, NO_DIGIT)
            return now, gap._replace(error=min(gap.error, share * change), tails=gap.error)
        return now, gap

    def _finer(self, setup: Setup, now: Pass, best: Pass, gap: Gap, loads: Sequence[Load]) -> Pass:
        gain = min(max(gap.error / self.aim, SAFETY), 1 / ROUGH**2)
        task = setup.task
        if not math.isfinite(gap.error) and gap.tangent is None:
            raise NoTraceError("It is not finite")
        if gap.tangent is None:
            return best
        if best.trace.is_stepped:
            trace = best.trace.on(setup, [*Steps(task, gap.tangent).finer(gain)])
        else:
            (mesh,) = now.trace.values.meshes
            finer = finer_mesh(task, mesh, best.trace.fields, gap.tangent, gain)
            trace = now.trace.on(setup, [finer])
        return Pass.of(trace, loads, self.error)

    def _ready(self, setup: Setup, now: Pass, loads: Sequence[Load]) -> tuple[Pass, float]:
        """Gives a first pass whose mesh is worth comparing, and its `damped_error`."""
        if (mesh := self._blind_spots.for_field_features(now.trace, self.aim)) is not None:
            if not setup.may_refine:
                raise NoTraceError(_GIVEN_GRID)
            now = Pass.of(now.trace.on(setup, [mesh]), loads, self.error)
        least = damped_error(now, self._gauges)
        if not (setup.may_refine and least > max(self.aim, ROUGH)):
            return now, least
        now = Pass.of(self._blind_spots.as_if_nudged(setup, now.trace), loads, self.error)
        return now, damped_error(now, self._gauges)

    def _rounds(self, setup: Setup, now: Pass, loads: Sequence[Load]) -> Iterator[Checked]:
        """Refines without end. After a new start for the hidden data, the error is unknown."""
        spots = self._blind_spots
        before: tuple[Pass, Gap] | None = None
        may_start_anew = setup.may_refine
        may_nudge = now.trace.has_like
        is_missed = spots.has_missed_data(now.trace, with_knots=False)
        if not is_missed and (trace := now.trace.ahead(setup)):
            now = Pass.of(trace, loads, self.error)
        while True:
            if is_missed and may_start_anew:
                setup, may_start_anew = setup.surveyed(spots.survey), False
                now, before = Pass.of(now.trace.afresh(setup), loads, self.error), None
                yield Checked(now.gradients, math.inf)
            now, least = (
                (now, damped_error(now, self._gauges)) if before else self._ready(setup, now, loads)
            )
            best, gap = self._estimated(setup, now, before, loads)
            if least > max(gap.error, self.aim):
                gap = Gap(least, probe(best, self._gauges)[0])
            yield Checked((best if setup.may_refine else now).gradients, gap.error)
            if is_missed := may_start_anew and spots.has_missed_data(now.trace, with_knots=True):
                continue
            is_stuck = before is not None and gap.error > max(before[1].error / CLOSER, ROUGH)
            before = best, gap._replace(error=gap.tails or gap.error)
            if is_stuck and may_nudge:
                now, may_nudge = (
                    Pass.of(spots.as_if_nudged(setup, now.trace), loads, self.error),
                    False,
                )
            else:
                now = self._finer(setup, now, best, gap, loads)

    def _improve(self, now: Pass, loads: Sequence[Load], found: list[Checked]) -> None:
        """Adds each better gradient to those that it has found, as it goes."""
        setup = self.setup.anew()
        idle = 0
        for checked in self._rounds(setup, now, loads):
            is_new = checked.error == math.inf
            idle = 0 if checked.error < found[-1].error / CLOSER else idle + 1
            if is_new or checked.error <= MARGIN * found[-1].error:
                found.append(checked)
            if not setup.may_refine:
                raise NoTraceError(_GIVEN_GRID)
            patience = PATIENCE // 2 + (found[-1].error > NO_DIGIT) * 2 * PATIENCE
            if checked.error <= self.aim or idle >= patience:
                return

    def gradient(self, loads: Sequence[Load], seeds: Gradients | None = None) -> Checked:
        first = self._first(seeds is None or seeds[0] is not None)
        now = Pass.of(first, loads, self.error) if seeds is None else Pass(first, seeds)
        found = [Checked(now.gradients, math.inf)]
        if not all(load.weights.isfinite().all() for load in loads):
            return found[0]._replace(error=0.0)
        try:
            self._improve(now, loads, found)
        except NoTraceError as error:
            return found[-1]._replace(limit=str(error))
        except (OverBudgetError, *OUT_OF_MEMORY) as error:
            return found[-1]._replace(limit=limit_of(self.setup.anew().task, error))
        except (ArithmeticError, CannotStepError, UnsuitedError):
            return found[-1]._replace(limit="The equations on a finer mesh do not converge")
        return found[-1]

    def without_loads(self, seeds: Gradients, can_run: bool) -> Checked:
        if not (can_run or self._is_ready):
            raise RuntimeError(
                "the residuals have changed since this solve, which runs them again for its "
                "gradient. Call backward() before you change what they use"
            )
        now = Pass(self._first(seeds[0] is not None), seeds)
        if not can_run:
            return Checked(now.gradients, math.inf)
        is_missed = self._blind_spots.has_missed_data(now.trace, with_knots=False)
        error = math.inf if is_missed else self._by_tails(now).error / CLEARLY
        return Checked(now.gradients, error, _NOT_NOTED)
