"""The adaptive loop over the whole domain: solve, estimate, mark, refine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from bwler.pde._system import System
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import MARGIN, NO_DIGIT, PATIENCE
from bwler.solver.adapt._history import USABLE, LoopHistory
from bwler.solver.adapt._indicators import traced
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._limits import DIP_LIMIT, FIELD_FEATURE_LIMIT, limit_of
from bwler.solver.adapt._refiners import into_cells, refiner_for
from bwler.solver.adapt._single import LONGEST_FOURIER
from bwler.solver.adapt._symptoms import is_aliased, is_noise, why_idle
from bwler.solver.adapt._task import Task
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.verify._estimate import origins
from bwler.solver.verify._limits import without_limit
from bwler.solver.verify._status import WARN_ABOVE, Status


class Reached(NamedTuple):
    best: Level
    limit: str | None = None  # why it stopped short, as a sentence with a remedy
    is_cut_short: bool = False  # whether time or memory ran out before any failure was confirmed

    def status(self, tol: float | None) -> Status:
        status = self.best.status(tol)
        if self.is_cut_short and refiner_for(self.best.mesh).may_lack_cells(self.best, status.name):
            return Status("inaccurate", f"no digit is certain. {self.limit}.")
        if status.name == "inaccurate" and self.limit:
            return Status.of_error(self.best.error, tol, self.limit)
        return status

    def result(self, tol: float | None) -> Result:
        return self.best.result(self.status(tol))


@dataclass
class AdaptiveLoop:
    """Refines a mesh until the error is below `tol`, or some limit stops it.

    Attributes:
        system: A variant of the task's system, whose solution is only a guess.
        accepts: It may refuse the next mesh, given the error so far. That ends the loop.
    """

    task: Task
    tol: float
    system: System | None = None
    guess: Guess | None = None
    accepts: Callable[[Mesh, float], bool] = lambda *_: True
    history: LoopHistory = field(default_factory=LoopHistory)

    def run(self, first: Mesh | Level, warm_start: Level | None = None) -> Reached:
        """Runs the loop. The factors of `warm_start` may serve on the first mesh."""
        level = self._solve(first, self.guess, warm_start) if isinstance(first, Mesh) else first
        try:
            while (reached := self._judge(level)) is None:
                mesh = self._affordable_mesh(level)
                if level.mesh.covers(mesh) and not level.is_estimated:
                    level.estimate()  # which may show what the solution's coefficients do not
                    continue
                if level.mesh.covers(mesh) or self._is_idle(level, mesh):
                    return self._stop(self._why_stuck(level))
                if not self.accepts(mesh, level.error):
                    return self._stop(None)
                level.release()
                level = self._solve(mesh, self._guess_from(level, mesh))
        except (OverBudgetError, *OUT_OF_MEMORY) as error:
            if self.history.best is None:
                raise
            return self._stop(limit_of(self.task, error), is_cut_short=True)
        return reached

    # Solve.

    def _solve(self, mesh: Mesh, guess: Guess | None, warm_start: Level | None = None) -> Level:
        tolerance = self.tol / MARGIN**2
        return self.task.solve(
            mesh, guess, system=self.system, tolerance=tolerance, warm_start=warm_start
        )

    def _guess_from(self, level: Level, mesh: Mesh) -> Guess | None:
        if level.error < USABLE and not self.history.failures:
            return refiner_for(mesh).guess_from(self.task, level, mesh)
        return self.guess

    # Estimate.

    def _status(self, level: Level) -> str:
        """Names a level's status, with no estimate or check that cannot change the next move."""
        history = self.history
        is_plain = history.may_skip_estimate and level.plainly_misses(self.tol)
        if is_plain and not (history.is_exploring and level.freedom()):
            return "inaccurate"
        estimate = level.estimate()
        is_in_doubt = history.failures or history.is_exploring or not level.solved.is_converged
        if estimate.error <= self.tol or estimate.is_violated or is_in_doubt:
            return level.status(self.tol).name
        return "inaccurate"

    def _misses_something(self, level: Level) -> bool:
        """Whether a level's mesh misses a feature. If so, its error is raised to 1."""
        if self.system is None and (wanted := self.task.missed_by(level, self.tol)):
            level.wanted = wanted
            level.raise_error_to(1.0)
        return level.wanted is not None

    def _judge(self, level: Level) -> Reached | None:
        """Gives the loop's outcome if it ends at this level, or None to ask for a better mesh."""
        history = self.history
        is_final = self.system is None
        floor = self.task.rounding_floor(level) if is_final else 0.0
        self.tol = max(self.tol, floor)
        status = self._status(level)
        if status == "converged" and self._misses_something(level):
            status = "inaccurate"
            history.best = None  # the earlier meshes have missed it too
        if floor and (status == "converged" or floor > NO_DIGIT):
            level.raise_error_to(floor)
            return Reached(level, DIP_LIMIT)
        system = level.discretisation.system
        if status == "converged" or without_limit(system, level.function, self.tol, False):
            return Reached(level)
        history.note(level, has_failed=status != "inaccurate")
        if is_final and not self.task.is_trial and history.best:
            self.task.monitor.rescue.best = partial(history.best.result, Status("inaccurate"))
        if reached := self._weigh_failure(level, status):
            return reached
        history.note_progress(level)
        return None

    def _weigh_failure(self, level: Level, status: str) -> Reached | None:
        """Gives the loop's outcome if a failure stands.

        A failure in a single element is only a suspicion, until cells agree with it.
        """
        history = self.history
        is_doubtful = history.is_settled and refiner_for(level.mesh).may_lack_cells(level, status)
        if is_doubtful and self.accepts(level.mesh, level.error):
            history.suspect = level
            history.failures = 0
            self.tol = min(self.tol, WARN_ABOVE)  # so small an error would disprove it
            return None
        if history.suspect and status == "not_unique":
            return Reached(history.suspect)
        if history.is_hopeless or (history.is_settled and level.error <= self.tol):
            return Reached(history.suspect or level)
        return None

    # Mark and refine.

    def _better_mesh(self, level: Level, tol: float) -> Mesh:
        mesh = level.mesh
        refiner = refiner_for(level.mesh)
        if level.wanted is not None:
            return level.wanted
        if self.history.failures:
            return refiner.after_failure(mesh)
        signs = level.indicators()
        if level.is_traceable and level.error < USABLE:
            signs = traced(signs, origins(level.estimate()))
        if level is self.history.suspect:
            return into_cells(level, signs, tol)
        if is_aliased(level):
            return mesh.with_counts(2 * mesh.counts - 1)
        return self.task.refined_for_features(refiner.refined(self.task, level, signs, tol), tol)

    def _affordable_mesh(self, level: Level) -> Mesh:
        """The better mesh, or if that would cost too much, one for fewer digits."""
        task = self.task
        tol = self.tol
        obstacle = None
        while met := task.obstacle(mesh := task.cheapest(self._better_mesh(level, tol))):
            obstacle = met
            tol = MARGIN / 2 * tol
            if tol > level.error or self.history.failures:
                raise obstacle
        if obstacle and level.mesh.covers(mesh):
            raise obstacle
        return mesh

    # Stop short.

    def _is_idle(self, level: Level, mesh: Mesh) -> bool:
        """Whether refining has stopped lowering the error.

        Doubling the nodes against aliasing need not help until every axis has many.
        """
        idle = self.history.stagnation.idle
        if level.wanted is not None:  # a jump in the fields' values moves as cells close in on it
            return idle >= PATIENCE**2
        if level is self.history.suspect or not (idle >= PATIENCE or (idle and is_noise(level))):
            return False
        return not (is_aliased(level) and min(mesh.most) < LONGEST_FOURIER // 2)

    def _why_stuck(self, level: Level) -> str:
        best = self.history.best
        if best and best.is_estimated and self._misses_something(best):
            return FIELD_FEATURE_LIMIT
        return why_idle(level)

    def _stop(self, limit: str | None, is_cut_short: bool = False) -> Reached:
        """Ends the loop short of its tolerance, with the best level or a suspected failure.

        A suspicion stands unless cells have disproved it, or have had no chance to agree.
        """
        best = self.history.best
        suspect = self.history.suspect
        assert best is not None
        is_open = is_cut_short and not self.history.failures
        stands = not is_open and best.error > WARN_ABOVE
        return Reached(
            suspect if suspect and stands else best, limit, is_cut_short and suspect is None
        )
