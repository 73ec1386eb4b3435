"""The entry point for eigenproblems."""

import warnings
from dataclasses import replace

import torch

from bwler._torch_internals import in_transform
from bwler.geometry._box import domain_of
from bwler.models._sampling import check_count
from bwler.pde import Problem
from bwler.solver._monitor import Monitor, OverBudgetError, Progress
from bwler.solver._posing import compiled, device_of, prepared, with_tolerances, work_for
from bwler.solver._salvage import out_of_work
from bwler.solver._strategy import DEFAULT_TOL, allowance, last_work
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._whole import Whole
from bwler.solver.eigen._checks import check_form
from bwler.solver.eigen._modes import Modes
from bwler.solver.eigen._results import solutions
from bwler.solver.eigen._search import EigenSolver
from bwler.solver.inverse._sensitivity import with_gradients
from bwler.solver.solution._refusals import with_refusals
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._verdict import WARN_ABOVE, Verdict

# Arnoldi's method takes time in proportion to the cube of the count.
_MOST_MODES = 1000


def _verdict(best: Modes, limit: str | None, tol: float | None) -> Verdict:
    verdict, system = best.verdict(tol), best.grid.system
    if verdict.status == "inaccurate" and limit:
        verdict = Verdict.of_error(best.estimate.error, tol, limit)
    for found in best.found if verdict.status == "converged" and not system.is_complex else ():
        if found.value.imag and len(found.cluster) == 1:
            raise ValueError(
                f"the eigenvalue {found.value:.6g} is complex, so pass dtype=torch.complex128 to "
                "Problem"
            )
    return with_limits(system, best.patch, verdict, tol)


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
    system = compiled(problem, "eigensolve")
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
        raise NotImplementedError("eigensolve cannot be differentiated")
    wants_graph, goal = torch.is_grad_enabled(), tol or DEFAULT_TOL
    system = prepared(replace(system, is_eigenproblem=True), follows_shapes=True)
    monitor = Monitor(Progress(progress), work_for(budget, memory))
    solver = EigenSolver(system, device_of(system, None), monitor, goal, is_trial=True)
    try:
        with torch.inference_mode(False), torch.no_grad():
            first, solver.allowance = first_mesh(solver, goal), allowance(solver, tol)
            solver.begin(first, count, goal)
            solver.budget = last_work(solver, first)
            given, first = first, solver.meeting(first, goal)
            if not given.covers(first) and (obstacle := solver.obstacle(first)):
                raise obstacle
            best, limit = Whole(solver, goal).reach(first)
            monitor.work.finish()
            assert isinstance(best, Modes)
            found = solutions(solver, best, verdict := _verdict(best, limit, tol))
            for own in found if wants_graph else ():
                own._values = with_gradients(solver, own._values, "if it is an eigensolve", [])
                own._values = with_refusals(system, domain_of(problem.domain), own._values)
    except OverBudgetError as error:
        nothing, verdict = out_of_work(solver, tol, error)
        nothing.status, found = verdict.status, [nothing]
    finally:
        solver.monitor.progress.close()
    if verdict.status != "converged" and strict:
        raise SolveError(verdict.message, found[0])
    if verdict.status == "converged" and tol is None and best.error > WARN_ABOVE:
        warnings.warn(f"the estimated error is {best.error:.1e}. Pass a tol.", stacklevel=2)
    return found
