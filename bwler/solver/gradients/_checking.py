"""The loop of a backward pass: take the gradient, estimate its error, and refine."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler._implicit import Gradients
from bwler.pde._jumps import SAME
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import (
    CLEARLY,
    MARGIN,
    NEGLIGIBLE,
    NO_DIGIT,
    PATIENCE,
    ROUGH,
    SAFETY,
    TWO_DIGITS,
)
from bwler.solver.adapt._field_features import refined_for_field_features
from bwler.solver.adapt._limits import limit_of
from bwler.solver.adapt._survey import Survey
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.gradients._gauges import Gauge, gauges_of
from bwler.solver.gradients._passes import Gap, Pass, gap_to, probe
from bwler.solver.gradients._refining import Steps, finer_mesh, whole_error
from bwler.solver.gradients._traces import NoTraceError, Setup, Trace
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.solution._readings import Load
from bwler.solver.time._evolution import CannotStepError
from bwler.solver.verify._breakpoints import distinct
from bwler.solver.verify._features import Feature
from bwler.solver.verify._hidden import Hidden
from bwler.solver.verify._near import too_coarse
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


class _FaintSurvey(Survey):
    """What a nudge brings out may be faint beside the other data."""

    def features(self, tol: float) -> list[Feature]:
        return super().features(tol * ROUGH**2)


def _are_new(places: Sequence[Sequence[float]], own: Survey) -> bool:
    axes = zip(places, own.breakpoints, own.system.domain.ends, strict=True)
    return any(distinct(*along, SAME / ROUGH) for along in axes)


def _has_more_cuts(survey: Survey, own: Survey) -> bool:
    edges = [edge for edge, _ in own.known_cuts]
    return bool(edges) and any(
        distinct(new, old, (0, 1), SAME / ROUGH)
        for new, (_, old) in zip(survey.cuts(edges), own.known_cuts, strict=True)
    )


class Refined(Route):
    """
    Args:
        first: Gives the trace on the solution's own meshes, from whether a loss reads its fields.
    """

    def __init__(self, setup: Setup, error: float, first: Callable[[bool], Trace]) -> None:
        super().__init__(setup, error)
        self._first = first
        self._is_ready = False

    @classmethod
    def from_now(cls, setup: Setup, error: float, first: Trace) -> "Refined":
        """Makes the first graph now, so that it serves even if the residuals change."""
        route = cls(setup, error, lambda _: first)
        route._is_ready = bool(first.fields)
        return route

    @functools.cached_property
    def _gauges(self) -> list[Gauge]:
        return gauges_of(self.setup)

    @property
    def _hidden(self) -> tuple[Hidden, Survey, Survey]:
        """With a survey of its system, and one of its suspects."""
        task, memo = self.setup.task, self.setup.memo
        if Hidden not in memo:
            with torch.enable_grad():
                hidden = Hidden(task.system, self.setup.inputs.handles)
            surveys = (
                _FaintSurvey(system, task.device, task.tol * ROUGH, task.monitor.work)
                for system in (hidden.system, hidden.suspects)
            )
            memo[Hidden] = hidden, *surveys
        return memo[Hidden]

    @torch.no_grad()
    def _misses(self, trace: Trace, with_knots: bool) -> bool:
        """Whether the meshes miss something that a change of the handles would bring out.

        A comparison of two meshes does show the knots of a table, so those can wait for it.
        """
        own = self.setup.task.survey
        system = own.system
        if not any(r.has_graph for r in system.with_data):
            return False
        hidden, whole, survey = self._hidden
        has_knots = with_knots and any(r.interpolates for r in system.with_data)
        if has_knots and _are_new(whole.breakpoints, own):
            return True
        if hidden.has_switches and (_are_new(survey.switches, own) or _has_more_cuts(survey, own)):
            return True
        if not hidden.has_features:
            return False
        tol = self.setup.task.tol
        mesh = trace.values.meshes[0]
        if trace.is_stepped:
            return len(whole.features(tol)) > len(own.features(tol))
        return any(too_coarse(mesh, x, range(len(mesh.bases))).any() for x in survey.features(tol))

    def _meeting_field_features(self, setup: Setup, now: Pass, loads: Sequence[Load]) -> Pass:
        """A ramp in the fields' values may be too narrow to change them, but its slope is not."""
        if now.trace.is_stepped or not any(r.field_triggers for r in setup.task.system.residuals):
            return now
        (first,) = now.trace.values.detached().some(setup.samples, [0]).patches
        with torch.no_grad():
            mesh = refined_for_field_features(self._hidden[0].system, first, self.aim * ROUGH**2)
        if mesh is not None and not setup.may_refine:
            raise NoTraceError(_GIVEN_GRID)
        return now if mesh is None else Pass.of(now.trace.on(setup, [mesh]), loads, self.error)

    def _by_tails(self, now: Pass) -> Gap:
        """The error that the coefficients of one tangent show."""
        task = now.trace.setup.task
        tangent, factor = probe(now, self._gauges)
        if now.trace.is_stepped:
            return Gap(factor * Steps(task, tangent).error, tangent)
        return Gap(factor * whole_error(tangent, len(task.system.fields)), tangent)

    def _unless_unresolved(self, gap: Gap) -> Gap:
        """Two meshes that both miss a wave agree that the gradient is nearly zero."""
        if gap.has_digit or gap.tangent is None or len(gap.tangent.patches) > 1:
            return gap
        tails = whole_error(gap.tangent, len(self.setup.task.system.fields))
        return gap._replace(error=max(gap.error, 1.0)) if tails > TWO_DIGITS else gap

    def _estimated(
        self, setup: Setup, now: Pass, before: tuple[Pass, Gap] | None, loads: Sequence[Load]
    ) -> tuple[Pass, Gap]:
        """Gives the best pass so far, and an error that it does not have more than."""
        if (finer := now.trace.enriched(setup)) is not None:
            best = Pass.of(finer, loads, self.error)
            if not finer.is_stepped:
                gap = gap_to(best, now.gradients, self._gauges, self.aim)
                return best, self._unless_unresolved(gap)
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

    def _improved(self, now: Pass, loads: Sequence[Load], found: list[Checked]) -> None:
        """Adds each better gradient to those that it has found, as it goes."""
        setup = self.setup.anew()
        before: tuple[Pass, Gap] | None = None
        follows_hidden = False
        is_missed = self._misses(now.trace, with_knots=False)
        idle = 0
        while idle < PATIENCE // 2 + (found[-1].error > NO_DIGIT) * 2 * PATIENCE:
            if is_missed and setup.may_refine:
                setup, follows_hidden = setup.surveyed(self._hidden[1]), True
                now, before = Pass.of(now.trace.afresh(setup), loads, self.error), None
                found.append(Checked(now.gradients, math.inf))
            if before is None:
                now = self._meeting_field_features(setup, now, loads)
            best, gap = self._estimated(setup, now, before, loads)
            idle = idle + 1 if not gap.error < found[-1].error / 1.5 else 0
            if gap.error <= MARGIN * found[-1].error:
                kept = best if setup.may_refine else now
                found.append(Checked(kept.gradients, gap.error))
            if not setup.may_refine:
                raise NoTraceError(_GIVEN_GRID)
            if gap.error <= self.aim:
                return
            is_missed = not follows_hidden and self._misses(now.trace, with_knots=True)
            if not is_missed:
                before = best, gap._replace(error=gap.tails or gap.error)
                now = self._finer(setup, now, best, gap, loads)

    def gradient(self, loads: Sequence[Load], seeds: Gradients | None = None) -> Checked:
        first = self._first(seeds is None or seeds[0] is not None)
        now = Pass.of(first, loads, self.error) if seeds is None else Pass(first, seeds)
        found = [Checked(now.gradients, math.inf)]
        if not all(load.weights.isfinite().all() for load in loads):
            return found[0]._replace(error=0.0)
        try:
            self._improved(now, loads, found)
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
        error = math.inf if self._misses(now.trace, False) else self._by_tails(now).error / CLEARLY
        return Checked(now.gradients, error, _NOT_NOTED)
