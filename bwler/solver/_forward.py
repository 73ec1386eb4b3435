"""Solves a problem that has no data to fit, and takes a second look at a failure."""

import contextlib
from dataclasses import replace

from bwler.pde._residual import Derivatives, Residual
from bwler.solver._methods import choose
from bwler.solver._monitor import OverBudgetError
from bwler.solver._warm_start import WarmStart
from bwler.solver.adapt._level import Level, level_of
from bwler.solver.adapt._limits import DIP_LIMIT
from bwler.solver.adapt._task import Task
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.verify._status import WARN_ABOVE, Status
from bwler.solver.verify._uniqueness import Freedom, is_initial_value_problem

_UNBALANCED = (
    "there is no solution, since the sources do not balance what crosses the walls, as they must "
    "with only Neumann or periodic conditions. Make them balance, or add a Dirichlet condition."
)


def forward(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    warm: WarmStart | None = None,
) -> Result:
    result = choose(task.system, grid).solve(task, tol, guess, warm)
    status = result.status.name
    level = level_of(result.values)
    if level is None or task.is_trial or status not in ("not_unique", "no_solution"):
        return result
    if status == "not_unique" and _is_unbalanced(task, level.freedom(), guess):
        return result.failing(Status("no_solution", _UNBALANCED))
    if _only_amplifies(level, status):
        return result.failing(Status("inaccurate", f"no digit is certain. {DIP_LIMIT}."))
    return result


def _only_amplifies(level: Level, status: str) -> bool:
    """Whether the problem has one solution, which merely grows by more than float64 can tell."""
    if not is_initial_value_problem(level.solved.jacobian):
        return False
    if status == "no_solution":  # a nonlinear one may blow up
        return all(equation.is_affine for equation in level.discretisation.system.equations)
    freedom = level.freedom()
    return freedom is not None and freedom.is_resonance


def _is_unbalanced(task: Task, freedom: Freedom | None, guess: Guess | None) -> bool:
    """Whether a problem whose fields float has no solution even once their means are fixed."""
    system = task.system
    if not freedom or not freedom.floating or not system.is_steady:
        return False
    zero = (0,) * len(system.domain.names)
    means = Residual(Derivatives(tuple((f, zero) for f in freedom.floating)), "the mean")
    system = system.adding("integrals", replace(means, equals=(0.0,) * len(freedom.floating)))
    mean_task = Task(system, task.device, task.monitor.silent(), WARN_ABOVE, is_trial=True)
    with contextlib.suppress(OverBudgetError):
        return forward(mean_task, None, WARN_ABOVE, guess).status.name == "no_solution"
    return False
