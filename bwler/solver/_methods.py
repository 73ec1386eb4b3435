"""The ways to solve a problem: on a given grid, over the whole domain, or by steps in time."""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass

from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import CLOSER, NEGLIGIBLE, NO_DIGIT
from bwler.solver._warm_start import WarmStart, origin_of
from bwler.solver.adapt._continuation import continuation
from bwler.solver.adapt._field_features import missed
from bwler.solver.adapt._first import adopted, first_mesh, mesh_of_grid
from bwler.solver.adapt._history import RESOLVED
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._loop import AdaptiveLoop
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.schemes._choice import is_separable
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import CannotStepError, Evolution
from bwler.solver.time._integrate import integrate
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.verify._near import too_coarse
from bwler.solver.verify._status import Status

# The most nodes in time of an evolution that is solved in one element.
_MOST_NODES_IN_TIME = 24


def _because(result: Result, reason: str) -> Result:
    return result._replace(method=f"{result.method.removesuffix('.')}. {reason}")


class Strategy(ABC):
    @abstractmethod
    def solve(
        self, task: Task, tol: float | None, guess: Guess | None, warm: WarmStart | None = None
    ) -> Result: ...


@dataclass(frozen=True)
class GivenGrid(Strategy):
    grid: GridSpec

    def solve(
        self, task: Task, tol: float | None, guess: Guess | None, warm: WarmStart | None = None
    ) -> Result:
        mesh = mesh_of_grid(task, self.grid)
        earlier = warm.level if warm else None
        is_same = earlier and mesh.bases == earlier.mesh.bases and mesh.covers(earlier.mesh)
        if earlier and is_same and earlier.mesh.covers(mesh):
            mesh = earlier.mesh
            guess = earlier.function
        level = task.solve(mesh, guess, warm_start=earlier)
        result = _because(level.result(level.status(tol)), "The grid was given.")
        if earlier and mesh is earlier.mesh:
            result = _because(result, "It started from the solution of an earlier solve.")
        return _with_missed_features(task, level, result, tol)


def _with_missed_features(task: Task, level: Level, result: Result, tol: float | None) -> Result:
    """Raises the result's error if the given grid misses a narrow feature.

    The estimate's points are closer than the grid's, and it has already seen what they meet.
    """
    if not result.status.has_solution:
        return result
    mesh = level.mesh
    closer = level.mesh.with_counts(CLOSER * level.mesh.counts)
    features = task.survey.features(result.error)
    unmet = [x for x in features if too_coarse(closer, x, range(len(mesh.bases))).any()]
    if missed(task.system, level.function, max(result.error, tol or 0)).any():
        error = 1.0
        place = "in the fields' values"
    elif unmet:
        worst = max(unmet, key=lambda feature: feature.weight)
        error = worst.weight
        place = f"of the data at {mesh.domain.describe_point(worst.centre)}"
    else:
        return result
    remedy = f"The grid misses a narrow feature {place}: use more nodes, or no grid"
    return result._replace(error=error, status=Status.of_error(error, tol, remedy))


class _Adaptive(Strategy):
    """A strategy that chooses its meshes. It tries those of a warm start first, if any."""

    @abstractmethod
    def afresh(self, task: Task, goal: float, tol: float | None, guess: Guess | None) -> Result: ...

    def again(self, task: Task, goal: float, tol: float | None, warm: WarmStart) -> Result:
        (function,) = warm.functions(task.device)
        first = adopted(task, function.mesh, goal, range(len(function.mesh.bases)))
        task.start_on(first)
        return AdaptiveLoop(task, goal, guess=function).run(first, warm.level).result(tol)

    def solve(
        self, task: Task, tol: float | None, guess: Guess | None, warm: WarmStart | None = None
    ) -> Result:
        goal = tol or NEGLIGIBLE
        task.allow(tol)
        if warm is not None and warm.serves(task, goal):
            with contextlib.suppress(CannotStepError):
                if (result := self.again(task, goal, tol, warm)).status.is_converged:
                    reason = "It started from the meshes of an earlier solve."
                    return _because(result, reason)._replace(origin=warm.origin)
                del result
        if warm is not None and warm.level is not None:
            warm.level.release()
        result = self.afresh(task, goal, tol, guess)
        result = _because(result, task.why_cut) if task.why_cut else result
        if not result.status.is_converged:
            return result
        return result._replace(origin=origin_of(task, result.values, goal))


@dataclass(frozen=True)
class WholeDomain(_Adaptive):
    """One mesh covers space, and any time too."""

    reason: str

    def afresh(self, task: Task, goal: float, tol: float | None, guess: Guess | None) -> Result:
        """Runs the adaptive loop from the first mesh.

        While a nonlinear problem has no digit, continuation is tried before any costly mesh.
        """
        task.start_on(first := first_mesh(task, goal))
        is_free = guess is None and task.system.time_axis is None
        refused: list[Mesh] = []

        def accepts(mesh: Mesh, error: float) -> bool:
            is_costly = error > 1 and task.plan(mesh).cost.seconds > _cost.CHEAP
            if is_free and is_costly and not task.is_linear(first):
                refused.append(mesh)
            return not refused

        reached = AdaptiveLoop(task, goal, guess=guess, accepts=accepts).run(first)
        is_lost = refused or _is_lost(reached.best, tol)
        may_continue = is_free and is_lost and not task.is_linear(first)
        if may_continue and (rough := continuation(task, reached.best)):
            task.budget += 2 * task.plan(rough.mesh).cost.seconds
            reached = AdaptiveLoop(task, goal, guess=rough.function).run(rough.mesh)
            reason = f"{self.reason} It was reached by continuation from an easier problem."
            return _because(reached.result(tol), reason)
        if refused:
            with contextlib.suppress(OverBudgetError):
                reached = AdaptiveLoop(task, goal).run(first)
        return _because(reached.result(tol), self.reason)


def _is_lost(level: Level, tol: float | None) -> bool:
    return level.status(tol).name in ("stalled", "no_solution") or level.error > NO_DIGIT


@dataclass(frozen=True)
class TimeStepping(_Adaptive):
    """The method of lines. An evolution that proves irregular is left to `WholeDomain`."""

    evolution: Evolution

    def afresh(self, task: Task, goal: float, tol: float | None, guess: Guess | None) -> Result:
        first = first_mesh(task, goal, self.evolution.instant)
        if task.why_cut and first.domain.cuts:
            reason = "A solid shape cuts the cells, so space and time are solved together."
            why_cut = task.why_cut
            at_once = WholeDomain(reason).afresh(task, goal, tol, guess)
            task.why_cut = why_cut
            return at_once
        if result := self._in_one_element(task, first, goal, guess):
            return result
        with contextlib.suppress(CannotStepError):
            result = integrate(task, self.evolution, first, goal, tol, guess)
            return _because(result, "All the data in time are at one end of the interval.")
        reason = "The conditions allow no step in time, so space and time are solved together."
        return WholeDomain(reason).afresh(task, goal, tol, guess)

    def _in_one_element(
        self, task: Task, first: Mesh, goal: float, guess: Guess | None
    ) -> Result | None:
        """Tries space and time together in one element. Gives None if that does not converge.

        A short, smooth, linear evolution in a solid box is far faster matrix-free
        than by time steps, unless those are in Galerkin's form.
        """

        def accepts(mesh: Mesh, error: float) -> bool:
            is_short = mesh.most[self.evolution.k] <= _MOST_NODES_IN_TIME
            return len(mesh) == 1 and is_short and error < RESOLVED

        is_smooth = first.as_axes() and accepts(first, 0.0) and not task.survey.features(goal)
        is_cheaper = len(first.domain.space) > 2 and not is_separable(
            at_an_instant(first, self.evolution.k), self.evolution.instant
        )
        if not (is_smooth and is_cheaper and task.is_linear(first)):
            return None
        result = AdaptiveLoop(task, goal, guess=guess, accepts=accepts).run(first).result(goal)
        reason = "The evolution is short, smooth and linear, so space and time are solved together."
        return _because(result, reason) if result.status.is_converged else None

    def again(self, task: Task, goal: float, tol: float | None, warm: WarmStart) -> Result:
        if not (warm.origin and warm.origin.is_stepped):
            return super().again(task, goal, tol, warm)
        steps = warm.functions(task.device)
        guess = Fields(warm.values.domain, steps)
        return integrate(task, self.evolution, steps[0].mesh, goal, tol, guess, steps)


def choose(system: System, grid: GridSpec | None) -> Strategy:
    """Chooses how to solve a problem, from its form alone."""
    domain = system.domain
    if grid is not None:
        return GivenGrid(grid)
    if system.is_steady:
        return WholeDomain("The problem is steady, so one adaptive mesh covers it.")
    if len(domain.space) > 3 and domain.region is not None:
        return WholeDomain("A solid shape cuts the cells, so space and time are solved together.")
    if (evolution := Evolution.of(system)) is None:
        return WholeDomain("It is no initial-value problem, so space and time are solved together.")
    return TimeStepping(evolution)
