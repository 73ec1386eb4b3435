"""The integrations through an interval of time: one, and more if it amplifies the local errors."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bwler.geometry._shapes import Face
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import MARGIN, NO_DIGIT, PATIENCE, ROUGH, SAFETY
from bwler.solver.adapt._indicators import NOISE
from bwler.solver.adapt._limits import limit_of, time_limit
from bwler.solver.adapt._survey import Survey
from bwler.solver.adapt._task import Task
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import CannotStepError, Evolution
from bwler.solver.time._integration import BACKWARD, SINGULAR, Integration, StalledError
from bwler.solver.time._outflow import violation_on
from bwler.solver.time._remesh import forgives
from bwler.solver.time._replay import Replay
from bwler.solver.time._state import IntegratorState
from bwler.solver.time._stepper import SUMMED_ROUNDING
from bwler.solver.verify._status import Status

# A field has dipped if it was this many factors of e below its largest size. An error from then
# may have grown by three digits.
_DIP = -math.log(ROUGH)
# An integration plans to use this share of the work that is left, as its forecast may be off.
_RESERVE = 0.8
# Its pace is known once it has used this share of that work. Before then, starting again is cheap.
_EARLY = 1 / 4
# Steps of high order, and their meshes, change clearly only with this ratio of tolerances.
_TOL_RATIO = 100
# A step is short if it is below this share of another, or of the interval.
_SHORT = 0.01
# It has stalled if these seconds of work take it only a short step further. A shock would
# otherwise take the whole budget.
_MOST_IDLE = 10

_SWITCH_LIMIT = (
    "A singularity limits it: the equations switch with the fields. Raise tol, or smooth the "
    "switch, as with torch.sigmoid"
)


def stops_of(survey: Survey, evolution: Evolution, goal: float) -> tuple[list[float], list[float]]:
    """Returns the times that no step crosses, and those of them that are jumps or the end.

    A step that ends on a pulse has a stage there, and so cannot miss it.
    """
    k, is_back = evolution.k, evolution.end < evolution.begin
    stops = [evolution.begin, *(jumps := [*survey.breakpoints[k], evolution.end])]
    for centre, widths, _ in survey.features(goal):
        if np.abs(np.subtract(stops, centre[k])).min() > widths[k]:
            stops.append(float(centre[k]))
    return sorted(stops[1:], reverse=is_back), sorted(jumps, reverse=is_back)


@dataclass
class _Headway:
    """Notices steps that have collapsed, as they do before a shock or a blow-up."""

    time: float
    spent: float
    longest: float = 0.0

    def idle(self, run: Integration, spent: float) -> float:
        """Returns the work since the time last moved on by more than a short step."""
        self.longest = max(self.longest, abs(run.record.taken[-1].step.length))
        if abs(run.state.time - self.time) > _SHORT * self.longest:
            self.time, self.spent = run.state.time, spent
        return spent - self.spent


def _hurry(run: Integration, spent: float, latest: float, allowance: float) -> None:
    """Gives up half a digit if it would otherwise run out of work. The last step took `latest`."""
    state, length = run.state, run.control.length
    elapsed = abs(state.time - state.evolution.begin)
    steps_left = (state.evolution.duration - elapsed) / length
    if length > elapsed / 2:  # they grow geometrically
        steps_left = math.log(state.evolution.duration / elapsed, 1 + length / elapsed)
    is_late = spent + min(latest, spent / len(run.record.taken)) * steps_left > allowance
    looser = math.sqrt(MARGIN) * run.tol
    loosest = NO_DIGIT / SAFETY if state.evolution.is_flow else ROUGH
    if spent > _EARLY * allowance and is_late and looser < loosest:
        run.tol = looser
        run.limit = time_limit(state.task)


def _has_new_dip(run: Integration) -> bool:
    return not run.follows_dips and run.record.dip > _DIP


def result_of(run: Integration, status: Status) -> Result:
    return run.record.result(status, run.state.mesh, run.state.coeffs)


def _salvage(run: Integration, otherwise: Callable[[], Result] | None) -> Result | None:
    if run.record.taken:
        return result_of(run, Status("inaccurate"))
    return otherwise() if otherwise else None


class Integrations:
    """Runs the integrations through one interval, and holds what they share."""

    def __init__(
        self,
        task: Task,
        evolution: Evolution,
        goal: float,
        guess: Guess | None,
        earlier: Sequence[GridFunction],
        outflows: Sequence[Face],
    ) -> None:
        """`outflows` are the walls whose conditions the evolution leaves out."""
        self.task = task
        self.goal = goal
        self.guess = guess
        self.earlier = earlier
        self.outflows = outflows
        self.stops, self.jumps = stops_of(task.survey, evolution, goal)
        self.evolution = replace(evolution, jumps=frozenset(self.jumps))
        self.work = task.monitor.work
        self.begun = self.work.spent  # when the last integration began
        self._is_checked = False

    def _begin(self, mesh: Mesh, length: float, tol: float, sizes: np.ndarray) -> Integration:
        self.begun = self.work.spent
        state = IntegratorState(self.task, self.evolution, mesh, tol, self.guess)
        if not self._is_checked:  # on the coarsest mesh, where no mode is soft by its fineness
            state.check()
            self.guess = state.guess
            self._is_checked = True
        replay = Replay(self.earlier, self.evolution)
        self.earlier = ()
        return Integration(state, length, self.goal, tol, sizes, replay)

    def check_outflows(self, result: Result, allowed: float) -> None:
        system, fields = self.task.system, result.values
        if any(violation_on(system, wall, fields) > allowed for wall in self.outflows):
            raise CannotStepError

    def _to(self, stop: float, run: Integration) -> None:
        work, headway = self.work, _Headway(run.state.time, self.work.spent)
        while run.state.time != stop:
            before = work.spent
            run.advance(stop)
            if stop in self.jumps and headway.idle(run, work.spent) > _MOST_IDLE:
                raise StalledError("stalled", SINGULAR)
            if self.outflows and len(run.record.taken).bit_count() == 1:  # ever more seldom
                self.check_outflows(result_of(run, Status("inaccurate")), math.sqrt(run.tol))
            allowance = _RESERVE * (self.task.budget - self.begun)
            _hurry(run, work.spent - self.begun, work.spent - before, allowance)

    def _run(self, run: Integration) -> Status | None:
        """Integrates, and says why if it does not get to the end."""
        following = dict(itertools.pairwise([self.evolution.begin, *self.jumps]))
        try:
            for stop in self.stops:
                if run.state.time in following:
                    run.restart(following[run.state.time])
                self._to(stop, run)
        except StalledError as error:
            status, reason = error.args
            if status == "stalled" and reason != BACKWARD and not run.record.taken:
                raise CannotStepError from error
        except (OverBudgetError, *OUT_OF_MEMORY) as error:
            run.limit = limit_of(self.task, error)
            status, reason = "inaccurate", run.limit
        else:
            return None
        return Status(status, f"the solver could not get past t={run.state.time:.6g}. {reason}.")

    def first(
        self, mesh: Mesh, tol: float, limit: str | None = None
    ) -> tuple[Integration, Status | None]:
        """Integrates once. If the meshes soon cost too much, it starts again for fewer digits."""
        task, evolution, rescue = self.task, self.evolution, self.task.monitor.rescue
        try:
            run = self._begin(mesh, evolution.duration, tol, np.zeros(len(evolution.orders)))
        except OverBudgetError as error:
            if tol > ROUGH:
                raise
            return self.first(mesh, _TOL_RATIO * tol, limit_of(task, error))
        run.limit = limit if tol > self.goal else None
        if not task.is_trial:
            rescue.best = partial(_salvage, run, rescue.best)
        failure = self._run(run)
        if failure and failure.name == "stalled" and run.record.dip > _DIP:
            run.follows_dips = True  # its error may have changed a field's sign in a dip
            if again := self._again(run, tol):
                return again, None
        is_early = self.work.spent - self.begun < _EARLY * (task.budget - self.begun)
        if failure and failure.name == "inaccurate" and is_early and tol <= ROUGH:
            return self.first(mesh, _TOL_RATIO * tol, run.limit)
        return run, failure

    def _tighter_tol(self, best: Integration, enough: float) -> float | None:
        """Returns the tolerance of the next integration, or None if none is called for."""
        error, has_new_dip = best.record.error, _has_new_dip(best)
        is_rounded = best.tol < 3 * NOISE and not has_new_dip
        if not enough < error < math.inf or is_rounded or best.limit:
            return None
        # Following a dip gains so much that the tolerance need not fall far as well.
        gain = max(self.goal / error, 1 / _TOL_RATIO if has_new_dip else 0)
        is_forgiven = forgives(self.evolution.instant, best.state.mesh)  # and digits may be dear
        return max(best.tol * gain / (SAFETY if is_forgiven else MARGIN), 2 * NOISE)

    def _tighter(self, best: Integration, tol: float) -> Integration | None:
        """Returns None if it cannot be done. If resources lack, `best` is told of that limit."""
        try:
            self.work.expect((self.work.spent - self.begun) / _RESERVE, self.task.budget)
            run = self._begin_like(best, tol)
            run.follows_dips = best.follows_dips or _has_new_dip(best)
            failure = self._run(run)
        except (OverBudgetError, *OUT_OF_MEMORY) as obstacle:
            best.limit = limit_of(self.task, obstacle)
            return None
        except CannotStepError:
            return None
        if failure and failure.name == "inaccurate":
            best.limit = run.limit
            return None
        return run

    def improved(self, best: Integration, enough: float) -> Integration:
        """Integrates with ever smaller tolerances, while that halves the error.

        A field that has dipped is first held to its own size, since its error may have grown too.
        """
        most = math.inf
        for _ in range(PATIENCE - 1):
            tol = self._tighter_tol(best, enough)
            if tol is None or (run := self._tighter(best, min(tol, most))) is None:
                break
            has_gained = run.record.error < best.record.error / 2
            # A tolerance that has fallen only a little may leave the meshes as they were.
            is_timid = run.tol > max(best.tol / MARGIN, MARGIN * NOISE)
            best = min(best, run, key=lambda one: one.record.error)
            if not (has_gained or is_timid):
                break
            most = math.inf if has_gained else run.tol / MARGIN
        return best

    def _begin_like(self, like: Integration, tol: float) -> Integration:
        step = like.record.taken[0].step
        run = self._begin(step.lines.mesh, abs(step.length), tol, like.record.sizes.typical)
        run.follows_dips = like.follows_dips
        return run

    def _again(self, like: Integration, tol: float) -> Integration | None:
        """Returns None if it does not get to the end."""
        with contextlib.suppress(OverBudgetError, CannotStepError):
            run = self._begin_like(like, tol)
            return None if self._run(run) else run
        return None

    def confirmed(self, best: Integration) -> Integration:
        """An ODE that has passed a switch is integrated again, until two results agree.

        An error in the time of a switch grows by the ratio of the rates on its two sides, which no
        linearisation shows.
        """
        for _ in range(PATIENCE):
            tighter = (
                self._again(best, best.tol / _TOL_RATIO) if best.tol > SUMMED_ROUNDING else None
            )
            other = tighter or self._again(best, best.tol * MARGIN)
            # Their tolerances are a digit apart, so the better one is nearer the solution.
            doubt = other.record.distance(best.record) / SAFETY if other else 1.0
            best = tighter or best
            best.record.doubt = doubt
            if doubt <= self.goal or tighter is None:
                break
        best.limit = _SWITCH_LIMIT if best.record.doubt > self.goal else best.limit
        return best


def has_switched(run: Integration) -> bool:
    """Whether an ODE switches with its fields, and has had the short steps that come of that."""
    evolution = run.state.evolution
    if evolution.instant.domain.space or not any(r.switches for r in evolution.lasting):
        return False
    return min(abs(taken.step.length) for taken in run.record.taken) < _SHORT * evolution.duration
