"""Passes through an interval of time: the first, and more if it amplifies the slabs' errors."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bwler.geometry._shapes import Face
from bwler.solver._monitor import OverBudgetError
from bwler.solver.adapt._indicators import NOISE
from bwler.solver.adapt._limits import limit_of, time_limit
from bwler.solver.adapt._task import Task
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import CannotMarchError, Evolution
from bwler.solver.time._front import Front
from bwler.solver.time._outflow import (
    violation_on,
)
from bwler.solver.time._pass import SINGULAR, Pass, StalledError
from bwler.solver.time._replay import Replay
from bwler.solver.verify._status import Status

_MOST_PASSES = 4
# The next pass aims this far below the goal, and is expected to take this much more work.
_MARGIN, _MORE_WORK = 10, 1.3
# Below this tolerance, more digits cost much more.
LEAST_AIM = 1e-11
# A field has dipped if it was this many factors of e below its largest size. Following it there
# gains so much that the next pass's tolerance is at least the second share of the last.
_DIP = 7
_AFTER_A_DIP = 1e-2
# A pass plans to use this share of the work that is left. Once it has used the second share of
# that and will not finish, each slab's tolerance is `_HURRY` times the last, up to `_LOOSEST`.
_RESERVE, _HURRY_FROM, _HURRY, _LOOSEST = 0.8, 1 / 4, 3, 1e-3
# A pass whose meshes cost too much from early on starts again with this many times the tolerance.
_FEWER_DIGITS = 100
# It has stalled if these seconds of work take it less than this share of its longest slab further.
_MOST_IDLE, _HEADWAY = 10, 0.01
# A pass is confirmed by one whose tolerance is this much tighter, or else looser. The better of the
# two is taken to be the third number of times closer to the solution than to the other.
_TIGHTER, _LOOSER, _CLOSER = 100, 10, 2
# A switch shows as a slab that is shorter than this share of the interval.
_SHORT = 0.01

_SWITCH_LIMIT = (
    "A singularity limits it: the equations switch with the fields. Raise tol, or smooth the "
    "switch, as with torch.sigmoid"
)


def _stops(solver: Task, evolution: Evolution, goal: float) -> tuple[list[float], list[float]]:
    """The times that no slab crosses, and those of them that end the interval or are jumps.

    A slab that ends on a pulse has a stage there, and so cannot miss it.
    """
    k, is_back = evolution.k, evolution.end < evolution.begin
    stops = [evolution.begin, *(jumps := [*solver.survey.breakpoints[k], evolution.end])]
    for centre, widths, _ in solver.survey.features(goal):
        if np.abs(np.subtract(stops, centre[k])).min() > widths[k]:
            stops.append(float(centre[k]))
    return sorted(stops[1:], reverse=is_back), sorted(jumps, reverse=is_back)


@dataclass
class _Headway:
    """Notices slabs that have collapsed, as they do before a shock or a blow-up."""

    time: float
    spent: float
    longest: float = 0.0

    def idle(self, run: Pass, spent: float) -> float:
        """The work since the march last moved on by much of its longest slab."""
        self.longest = max(self.longest, abs(run.record.taken[-1].slab.length))
        if abs(run.front.time - self.time) > _HEADWAY * self.longest:
            self.time, self.spent = run.front.time, spent
        return spent - self.spent


def _hurry(run: Pass, spent: float, latest: float, allowance: float) -> None:
    """Lowers its sights if it would otherwise run out of work."""
    count, front = len(run.record.taken), run.front
    elapsed, length = abs(front.time - front.evolution.begin), run.control.length
    slabs = (front.evolution.duration - elapsed) / length
    if length > elapsed / 2:  # they grow geometrically
        slabs = math.log(front.evolution.duration / elapsed, 1 + length / elapsed)
    is_late = spent + min(latest, spent / count) * slabs > allowance
    if spent > _HURRY_FROM * allowance and is_late and _HURRY * run.tol < _LOOSEST:
        run.tol, run.limit = _HURRY * run.tol, time_limit(front.solver)


def result_of(run: Pass, status: Status) -> Result:
    return run.record.result(status, run.front.mesh, run.front.state)


def _salvage(run: Pass, otherwise: Callable[[], Result] | None) -> Result | None:
    if run.record.taken:
        return result_of(run, Status("inaccurate"))
    return otherwise() if otherwise else None


class Passes:
    """What the passes through one interval share."""

    def __init__(
        self,
        solver: Task,
        evolution: Evolution,
        goal: float,
        guess: Guess | None,
        earlier: Sequence[GridFunction],
        outflows: Sequence[Face],
    ) -> None:
        """`outflows` are the walls whose conditions the evolution leaves out."""
        self.earlier, self.outflows = earlier, outflows
        self.stops, self.jumps = _stops(solver, evolution, goal)
        self.solver, self.evolution = solver, replace(evolution, jumps=frozenset(self.jumps))
        self.goal, self.guess, self.work = goal, guess, solver.monitor.work
        self.begun = self.work.spent  # when the last pass began
        self._is_checked = False

    def _begin(self, mesh: Mesh, length: float, tol: float, sizes: np.ndarray) -> Pass:
        self.begun = self.work.spent
        front = Front(self.solver, self.evolution, mesh, tol, self.guess)
        if not self._is_checked:  # on the coarsest mesh, where no mode is soft by its fineness
            front.check()
            self.guess, self._is_checked = front.guess, True
        replay, self.earlier = Replay(self.earlier, self.evolution), ()
        return Pass(front, length, self.goal, tol, sizes, replay)

    def check_outflows(self, result: Result, allowed: float) -> None:
        system, fields = self.solver.system, result.values
        if any(violation_on(system, wall, fields) > allowed for wall in self.outflows):
            raise CannotMarchError

    def _to(self, stop: float, run: Pass) -> None:
        work, headway = self.work, _Headway(run.front.time, self.work.spent)
        while run.front.time != stop:
            before = work.spent
            run.advance(stop)
            if stop in self.jumps and headway.idle(run, work.spent) > _MOST_IDLE:
                raise StalledError("stalled", SINGULAR)
            if self.outflows and len(run.record.taken).bit_count() == 1:  # ever more seldom
                self.check_outflows(result_of(run, Status("inaccurate")), math.sqrt(run.tol))
            allowance = _RESERVE * (self.solver.budget - self.begun)
            _hurry(run, work.spent - self.begun, work.spent - before, allowance)

    def _run(self, run: Pass) -> Status | None:
        """Says why, if it does not get to the end."""
        following = dict(itertools.pairwise([self.evolution.begin, *self.jumps]))
        try:
            for stop in self.stops:
                if run.front.time in following:
                    run.restart(following[run.front.time])
                self._to(stop, run)
        except StalledError as error:
            status, reason = error.args
            if status == "stalled" and not run.record.taken:
                raise CannotMarchError from error
        except (OverBudgetError, *OUT_OF_MEMORY) as error:
            run.limit = limit_of(self.solver, error)
            status, reason = "inaccurate", run.limit
        else:
            return None
        return Status(status, f"the solver could not get past t={run.front.time:.6g}. {reason}.")

    def first(self, mesh: Mesh, tol: float, limit: str | None = None) -> tuple[Pass, Status | None]:
        """For fewer digits, if its meshes cost too much from early on, which is the `limit`."""
        solver, evolution, rescue = self.solver, self.evolution, self.solver.monitor.rescue
        try:
            run = self._begin(mesh, evolution.duration, tol, np.zeros(len(evolution.orders)))
        except OverBudgetError as error:
            if tol > _LOOSEST:
                raise
            return self.first(mesh, _FEWER_DIGITS * tol, limit_of(solver, error))
        run.limit = limit if tol > self.goal else None
        if not solver.is_trial:
            rescue.best = partial(_salvage, run, rescue.best)
        failure = self._run(run)
        if failure and failure.name == "stalled" and run.record.depth > _DIP:
            run.follows_dips = True  # its error may have changed a field's sign in a dip
            if again := self._again(run, tol):
                return again, None
        is_early = self.work.spent - self.begun < _HURRY_FROM * (solver.budget - self.begun)
        if failure and failure.name == "inaccurate" and is_early and tol <= _LOOSEST:
            return self.first(mesh, _FEWER_DIGITS * tol, run.limit)
        return run, failure

    def improved(self, best: Pass, enough: float) -> Pass:
        """Passes with ever smaller tolerances, while they gain. A field that has dipped is first
        held to its own size, since its error may have grown with it."""
        for _ in range(_MOST_PASSES - 1):
            error, slab, spent = best.record.error, best.record.taken[0].slab, self.work.spent
            has_dipped = not best.follows_dips and best.record.depth > _DIP
            is_rounded = best.tol < 3 * NOISE and not has_dipped
            if not enough < error < math.inf or is_rounded or best.limit:
                break
            tol = best.tol * max(self.goal / error, _AFTER_A_DIP * has_dipped) / _MARGIN
            tol = max(tol, 2 * NOISE)
            try:
                self.work.expect(_MORE_WORK * (spent - self.begun), self.solver.budget)
                run = self._begin(slab.lines.mesh, abs(slab.length), tol, best.record.sizes.typical)
                run.follows_dips = best.follows_dips or has_dipped
                if (failure := self._run(run)) and failure.name == "inaccurate":
                    best.limit = run.limit
                    break
            except (OverBudgetError, *OUT_OF_MEMORY) as obstacle:
                best.limit = limit_of(self.solver, obstacle)
                break
            except CannotMarchError:
                break
            has_gained = run.record.error < error / 2
            best = min(best, run, key=lambda own: own.record.error)
            if not has_gained:
                break
        return best

    def _again(self, like: Pass, tol: float) -> Pass | None:
        """None if it does not get to the end."""
        slab = like.record.taken[0].slab
        with contextlib.suppress(OverBudgetError, CannotMarchError):
            run = self._begin(slab.lines.mesh, abs(slab.length), tol, like.record.sizes.typical)
            run.follows_dips = like.follows_dips
            return None if self._run(run) else run
        return None

    def confirmed(self, best: Pass) -> Pass:
        """An ODE that has passed a switch is marched again, until two passes agree.

        An error in the time of a switch grows by the ratio of the rates on its two sides, which no
        linearisation shows.
        """
        for _ in range(_MOST_PASSES):
            tighter = self._again(best, best.tol / _TIGHTER) if best.tol > LEAST_AIM else None
            other = tighter or self._again(best, best.tol * _LOOSER)
            doubt = other.record.distance(best.record) / _CLOSER if other else 1.0
            best = tighter or best
            best.record.doubt = doubt
            if doubt <= self.goal or tighter is None:
                break
        best.limit = _SWITCH_LIMIT if best.record.doubt > self.goal else best.limit
        return best


def has_switched(run: Pass) -> bool:
    """Whether an ODE switches with its fields, and has had the short slabs that come of that."""
    evolution = run.front.evolution
    if evolution.instant.domain.space or not any(r.switches for r in evolution.lasting):
        return False
    return min(abs(taken.slab.length) for taken in run.record.taken) < _SHORT * evolution.duration
