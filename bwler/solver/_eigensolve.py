"""The entry point for eigenproblems."""

import warnings
from dataclasses import replace

import torch

from bwler._torch_internals import in_transform
from bwler.geometry._box import domain_of
from bwler.geometry._domain import Domain
from bwler.models._sampling import check_count
from bwler.pde import Problem
from bwler.pde._parts import joined
from bwler.pde._system import System
from bwler.solver._monitor import Monitor, OverBudgetError, Progress
from bwler.solver._posing import (
    check_problem,
    compiled,
    device_of,
    given_parameters,
    prepared,
    with_tolerances,
    work_for,
)
from bwler.solver._salvage import out_of_work
from bwler.solver._thresholds import GENERIC, NEGLIGIBLE
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._loop import AdaptiveLoop
from bwler.solver.discretise._systems import EigenSystem, derived
from bwler.solver.eigen._checks import at_value, check_form
from bwler.solver.eigen._modes import Modes
from bwler.solver.eigen._results import gaps, results
from bwler.solver.eigen._search import EigenTask
from bwler.solver.galerkin._form import leading_slopes
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.gradients._attaching import modes_with_gradients
from bwler.solver.solution._result import Result
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._status import WARN_ABOVE

# Arnoldi's method takes time in proportion to the cube of the count.
_MOST_MODES = 1000


def _checked_system(problem: Problem, count: int, tol: float | None) -> System:
    check_problem(problem, "eigensolve")
    system = compiled(problem, "eigensolve", given_parameters(problem, {}))
    check_count("count", count)
    if count > _MOST_MODES:
        raise ValueError(
            f"count is at most {_MOST_MODES:,}, got {count:,}. For more modes, call eigensolve "
            "with several guesses"
        )
    check_form(system)
    if isinstance(tol, dict):
        raise TypeError(f"eigensolve takes one tol for all the fields, got {tol!r}")
    with_tolerances(system, tol)
    if in_transform():
        raise NotImplementedError(
            "eigensolve supports backward(), but no transform or forward mode"
        )
    # Galerkin's rows on a wall multiply and divide by these slopes, so they must not have it.
    here, there = (leading_slopes(at_value(system, value)) for value in (GENERIC, 1 + GENERIC))
    method = None if here == there else "collocation"
    return prepared(derived(EigenSystem, system, method=method), follows_shapes=True)


def _results(task: EigenTask, count: int, tol: float | None, posed: Domain | None) -> list[Result]:
    """`posed` is the domain as the user made it. If it is given, the results carry gradients."""
    plain_mesh = first_mesh(task, task.tol)
    task.allow(tol)
    task.begin(plain_mesh, count, task.tol)
    task.start_on(plain_mesh)
    first = task.refined_for_features(plain_mesh, task.tol)
    if not plain_mesh.covers(first) and (obstacle := task.obstacle(first)):
        raise obstacle
    reached = AdaptiveLoop(task, task.tol).run(first)
    task.monitor.work.finish()
    best = reached.best
    status = reached.status(tol)
    assert isinstance(best, Modes)
    for value, _, _, cluster in best.eigenvalues if status.is_converged else ():
        if value.imag and len(cluster) == 1 and not task.system.is_complex:
            raise ValueError(
                f"the eigenvalue {value:.6g} is complex, so pass dtype=torch.complex128 to Problem"
            )
    modes = results(task, best, with_limits(task.system, best.function, status, tol))
    if posed is None:
        return modes
    return modes_with_gradients(task, modes, gaps(best, task.search.shift), posed, tol)


def _solution(task: EigenTask, result: Result) -> Solution:
    (value,) = joined(dict(result.unknowns)).values()
    history = task.monitor.progress.history
    return Solution(result, task.system.fields, history, at_value(task.system, value))


def eigensolve(
    problem: Problem,
    count: int = 1,
    *,
    tol: float | None = None,
    budget: float | None = None,
    memory: float | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> list[Solution]:
    """The `count` modes whose eigenvalues are nearest to the guess of the problem's one unknown.

    The residuals must be linear and homogeneous in the fields, and polynomials in the unknown. The
    modes come nearest first, each of unit L2 norm, with the eigenvalue in `.unknowns`. A multiple
    eigenvalue comes once for each independent mode, and its modes are orthogonal.

    Args:
        count: At most 1,000.
        tol: The relative error that both the eigenvalues and the modes must reach. Without it, the
            solver aims at 1e-12.
        budget, memory: The seconds and the gigabytes that it may take, as in `solve`.
        strict: If false, return the best attempts where `SolveError` would be raised.
        progress: Whether to show a status line. By default, long runs do.

    Raises:
        SolveError: The result misses `tol`, or a condition is missing.
        ValueError: A residual is of another form. The message names it.
    """
    system = _checked_system(problem, count, tol)
    posed = domain_of(problem.domain) if torch.is_grad_enabled() else None
    monitor = Monitor(Progress(progress), work_for(budget, memory))
    task = EigenTask(system, device_of(system, None), monitor, tol or NEGLIGIBLE, is_trial=True)
    try:
        with torch.inference_mode(False), torch.no_grad():
            try:
                modes = _results(task, count, tol, posed)
            except UnsuitedError:
                task = replace(task, system=replace(system, method="collocation"))
                modes = _results(task, count, tol, posed)
            solutions = [_solution(task, mode) for mode in modes]
    except OverBudgetError as error:
        modes = [out_of_work(task, tol, error)]
        solutions = [Solution(modes[0], system.fields, monitor.progress.history)]
    finally:
        monitor.progress.close()
    status = modes[0].status
    worst = max(mode.error for mode in modes)
    if not status.is_converged and strict:
        raise SolveError(status.message, solutions[0])
    if status.is_converged and tol is None and worst > WARN_ABOVE:
        warnings.warn(f"the estimated error is {worst:.1e}. Pass a tol.", stacklevel=2)
    return solutions
