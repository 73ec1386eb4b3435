"""Solves of one sample after another, each of which starts from what the last has left."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from bwler.geometry._box import domain_of
from bwler.geometry._domain import Domain
from bwler.pde import Problem
from bwler.pde._parameters import Parameter
from bwler.solver._finishing import checked_result, finished
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import (
    Tolerance,
    compiled,
    device_of,
    in_chart,
    prepared,
    with_tolerances,
    work_for,
)
from bwler.solver._salvage import best_so_far
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver._warm_start import WarmStart
from bwler.solver.adapt._level import Level, level_of
from bwler.solver.adapt._task import Task
from bwler.solver.gradients._attaching import with_gradients
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.solution._solution import Solution, held_by
from bwler.solver.verify._status import Status


@dataclass(frozen=True)
class Setting:
    """A problem with the arguments of `solve`. With no `device`, its tensors choose one."""

    problem: Problem
    grid: GridSpec | None
    tol: Tolerance
    budget: float | None
    memory: float | None
    method: str | None
    progress: bool | None
    device: torch.device | None = None

    @property
    def least_tol(self) -> float | None:
        return with_tolerances(self.problem._system, self.tol)[1]

    @property
    def posed(self) -> Domain | None:
        """The domain as the user made it, if gradients are wanted."""
        return domain_of(self.problem.domain) if torch.is_grad_enabled() else None

    def task(self, parameters: Mapping[str, Parameter], initial: Guess | None = None) -> Task:
        system, tol = with_tolerances(compiled(self.problem, "solve", parameters), self.tol)
        device = self.device or device_of(system, initial)
        system = prepared(replace(system, method=self.method), follows_shapes=self.grid is None)
        monitor = Monitor(Progress(self.progress), work_for(self.budget, self.memory))
        return Task(system, device, monitor, tol or NEGLIGIBLE)


def check_call(initial: Guess | None) -> None:
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of points, got {type(initial).__name__}")


class Attempt(NamedTuple):
    task: Task
    result: Result
    solution: Solution


class Single:
    """
    Attributes:
        last: The last solution that converged.
    """

    def __init__(self) -> None:
        self.last: Solution | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the last solution, but not its factors, which cannot be pickled."""
        return {"last": self.last}

    def _warm_start(self, task: Task, initial: Guess | None) -> WarmStart | None:
        """Gives what this solve can take over from an earlier one.

        The factors are taken out, so that two threads never share them.
        """
        system = task.system
        level: Level | None = vars(self).pop("_level", None)
        if not isinstance(initial, Solution) or system.observations or system.unknowns:
            return None
        values, origin, fields = held_by(initial)
        if fields != system.fields or values.domain != system.domain:
            return None
        is_its_level = level is not None and level.mesh is values.patches[0].mesh
        if level is not None and level.discretisation.device != task.device:
            is_its_level = False
        return WarmStart(values, origin, level if is_its_level else None)

    def solve(
        self, setting: Setting, parameters: Mapping[str, Parameter], initial: Guess | None
    ) -> Attempt:
        """After Ctrl-C, it gives the best result so far if there is one."""
        task = setting.task(parameters, initial)
        if warm := self._warm_start(task, self.last if initial is None else initial):
            # That domain has worked out its outline.
            task = replace(task, system=replace(task.system, domain=warm.values.domain))
        if initial is None and not all(residual.is_affine for residual in task.system.residuals):
            initial = self.last  # which keeps it on its branch, even where the mesh is of no use
        guess = None if initial is None else in_chart(initial, task.system)
        posed = setting.posed
        try:
            with torch.inference_mode(False), torch.no_grad():
                task, result = checked_result(task, setting.grid, setting.least_tol, guess, warm)
                task.monitor.progress.close()
                tied = result
                if posed is not None:
                    tied = with_gradients(task, result, posed, setting.grid, setting.least_tol)
                solution = finished(task, tied)
        except KeyboardInterrupt:
            if (best := best_so_far(task, Status("interrupted"))) is None:
                raise
            history = task.monitor.progress.history
            return Attempt(task, best, Solution(best, task.system.fields, history))
        finally:
            task.monitor.progress.close()
            task.monitor.rescue.best = None
        is_fit = task.system.observations or task.system.unknowns  # which starts from its data
        if result.status.is_converged and not is_fit:
            detached = result._replace(values=result.values.detached())
            self.last = Solution(detached, task.system.fields, [])
            self._level = level_of(result.values)
        return Attempt(task, result, solution)
