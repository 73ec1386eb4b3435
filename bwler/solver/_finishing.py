"""From a task to its last result, and from that to the user's `Solution`."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from bwler.pde._jumps import UnmatchedJumpError
from bwler.pde._parts import joined
from bwler.pde._shortcuts import without_shortcuts
from bwler.pde._system import System
from bwler.solver._forward import forward
from bwler.solver._monitor import OverBudgetError
from bwler.solver._salvage import out_of_work
from bwler.solver._warm_start import WarmStart
from bwler.solver.adapt._history import USABLE
from bwler.solver.adapt._task import Task
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.inverse._all_at_once import invert_all_at_once
from bwler.solver.inverse._matching import match
from bwler.solver.inverse._reduced import fit_unknowns, misfit
from bwler.solver.inverse._shooting import shoot
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._assumptions import assumptions_hold
from bwler.solver.solution._result import Result
from bwler.solver.solution._solution import Solution, where_of
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._status import WARN_ABOVE


def _result(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    warm: WarmStart | None,
) -> Result:
    system = task.system
    if not system.observations and not system.unknowns:
        return forward(task, grid, tol, guess, warm)
    outputs = sum(equation.outputs for equation in system.equations)
    may_be_posed = system.observations and not system.penalties and outputs >= len(system.fields)
    matched = match(system) if guess is None else None
    result = shoot(task, tol, matched) if may_be_posed and matched and grid is None else None
    if may_be_posed and not result:
        result = fit_unknowns(task, grid, tol, guess, matched)
    return result or invert_all_at_once(task, grid, tol, guess, matched)


def checked_result(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    warm: WarmStart | None,
) -> tuple[Task, Result]:
    """Solves the problem, and gives the last task with its result.

    If the solver's own choice of a scheme turns out not to apply, a new task takes the other.
    """

    def by(method: str) -> tuple[Task, Result]:
        other = Task(replace(task.system, method=method), task.device, task.monitor, task.tol)
        task.monitor.rescue.best = None
        return _checked_result(other, grid, tol, guess, warm)

    try:
        return _checked_result(task, grid, tol, guess, warm)
    except UnmatchedJumpError:
        if task.system.method is None:
            with contextlib.suppress(UnsuitedError):
                return by("galerkin")
        raise
    except UnsuitedError as error:
        if task.system.method is not None:
            raise ValueError(
                f'method="galerkin" does not apply, since {error}. Leave method out, or pass '
                '"collocation"'
            ) from None
    return by("collocation")


def _checked_result(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    warm: WarmStart | None,
) -> tuple[Task, Result]:
    """If the result shows that a shortcut was wrong, a new task solves again without any."""
    try:
        result = _result(task, grid, tol, guess, warm)
        if not assumptions_hold(task.system, result.values.detached()):
            task = Task(without_shortcuts(task.system), task.device, task.monitor, task.tol)
            task.monitor.rescue.best = None
            result = _result(task, grid, tol, guess, None)
    except OverBudgetError as error:
        result = out_of_work(task, tol, error)
    task.monitor.work.finish()
    largest = max(result.values.patches, key=lambda function: function.mesh.size)
    status = with_limits(task.system, largest, result.status, tol)
    error_estimate = math.inf if status.name == "no_solution" else result.error
    return task, result._replace(status=status, error=error_estimate)


def finished(task: Task, result: Result) -> Solution:
    """Makes the user's `Solution` from the last result."""
    system = task.system
    fitted = {
        name: x.new_tensor(result.unknowns.get(name, x.item()))
        for name, x in system.unknowns.items()
    }
    history = task.monitor.progress.history
    return Solution(result, system.fields, history, replace(system, unknowns=fitted))


def _doubts_about_fit(system: System, result: Result, solution: Solution) -> Iterator[str]:
    guesses = joined(system.unknowns)
    for name, error in solution.standard_errors.items():
        if error > max(abs(solution.unknowns[name]), abs(guesses[name].item())):
            value = solution.unknowns[name]
            yield f"the data hardly determine {name}: it is {value:.3g} ± {error:.3g}."
    has_size = any(observed.values.any() for observed in system.observations)
    if has_size and (gap := misfit(system, result.values)) > USABLE:
        yield (
            f"the solution misses the data by {gap:.0%}. Check the equations, or give a closer "
            "guess."
        )


def doubts_about(
    system: System, result: Result, solution: Solution, tol: float | None, is_adaptive: bool
) -> Iterator[str]:
    """Yields the warnings that a converged solution gets."""
    if tol is None and result.error > WARN_ABOVE:
        smaller = ", and a smaller one makes the solver try harder" if is_adaptive else ""
        yield (
            f"the estimated error on {where_of(result.values)} is {result.error:.1e}. Pass a tol: "
            f"a larger one accepts this{smaller}."
        )
    if system.observations and (doubts := [*_doubts_about_fit(system, result, solution)]):
        yield " Also, ".join(doubts)
