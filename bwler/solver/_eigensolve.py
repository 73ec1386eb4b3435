"""The entry point for eigenproblems."""

import warnings
from dataclasses import replace

import torch

from bwler._torch_internals import in_transform
from bwler.models._sampling import check_count
from bwler.pde import Problem
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import compiled, device_of, prepared, with_tolerances
from bwler.solver._strategy import DEFAULT_TOL, allowance, budget
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._whole import Whole
from bwler.solver.eigen._checks import check_form
from bwler.solver.eigen._modes import Modes
from bwler.solver.eigen._results import solutions
from bwler.solver.eigen._search import EigenSolver
from bwler.solver.inverse._sensitivity import with_gradients
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._verdict import WARN_ABOVE, Verdict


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
    strict: bool = True,
    progress: bool | None = None,
) -> list[Solution]:
    """The `count` modes whose eigenvalues are nearest to the guess of the problem's one unknown.

    The residuals must be linear and homogeneous in the fields, and polynomials in the unknown. The
    modes come nearest first, each of unit L2 norm, with the eigenvalue in `.unknowns`. A multiple
    eigenvalue comes once for each independent mode, and its modes are orthogonal.

    Args:
        tol: The relative error that both the eigenvalues and the modes must reach. Without it, the
            solver aims at 1e-12.
        strict: If false, return the best attempts where `SolveError` would be raised.
        progress: Whether to show a status line. By default, long runs do.

    Raises:
        SolveError: The result misses `tol`, or a condition is missing.
        ValueError: A residual is of another form. The message names it.
    """
    system = compiled(problem, "eigensolve")
    check_count("count", count)
    check_form(system)
    if isinstance(tol, dict):
        raise TypeError(f"eigensolve takes one tol for all the fields, got {tol!r}")
    with_tolerances(system, tol)
    if in_transform():
        raise NotImplementedError("eigensolve cannot be differentiated")
    wants_graph, goal = torch.is_grad_enabled(), tol or DEFAULT_TOL
    system = prepared(replace(system, is_eigenproblem=True), follows_shapes=True)
    solver = EigenSolver(
        system, device_of(system, None), Monitor(Progress(progress)), is_trial=True
    )
    try:
        with torch.inference_mode(False), torch.no_grad():
            first, solver.allowance = first_mesh(solver, goal), allowance(solver, tol)
            solver.begin(first, count, goal)
            solver.budget = budget(solver, first)
            best, limit = Whole(solver, goal).reach(first)
            assert isinstance(best, Modes)
            found = solutions(solver, best, verdict := _verdict(best, limit, tol))
            for own in found if wants_graph else ():
                own._values = with_gradients(solver, own._values, "if it is an eigensolve", [])
    finally:
        solver.monitor.progress.close()
    if verdict.status != "converged" and strict:
        raise SolveError(verdict.message, found[0])
    if verdict.status == "converged" and tol is None and best.error > WARN_ABOVE:
        warnings.warn(f"the estimated error is {best.error:.1e}. Pass a tol.", stacklevel=2)
    return found
