"""The entry point for eigenproblems."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from bwler._torch_internals import in_transform
from bwler.models._sampling import check_count
from bwler.pde import Problem
from bwler.pde._parts import joined, wholes
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import compiled, device_of, prepared, with_tolerances
from bwler.solver._strategy import DEFAULT_TOL, allowance, budget
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._solver import Solver
from bwler.solver.adapt._whole import Whole
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._scaling import reach
from bwler.solver.eigen._checks import at_value, check_form, degree_of
from bwler.solver.eigen._modes import EigenSolver, Modes, Search, times
from bwler.solver.eigen._pencil import rows_at
from bwler.solver.inverse._sensitivity import with_gradients
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration import integrate
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._verdict import WARN_ABOVE, Verdict

# The shift starts this share of the eigenvalue's scale from the guess, which may be an eigenvalue.
_OFFSET = 0.0137
# Arnoldi's method goes this far below the tolerance, within the last two numbers.
_MARGIN, _ACCURACIES = 1e-3, (1e-15, 1e-9)


def _scale(system: System, mesh: Mesh, device: torch.device, guess: complex) -> float:
    """The change of the eigenvalue that weighs as much as the derivatives do, over the domain."""
    grid, step = Collocation(at_value(system, guess), mesh, device), abs(guess) or 1.0
    found = []
    for here, there in zip(rows_at(grid, guess), rows_at(grid, guess + step), strict=True):
        changes = {t: a - here.coefficients.get(t, 0) for t, a in there.coefficients.items()}
        slopes = {term: a for term, a in here.coefficients.items() if any(term[1])}
        change, size = (
            sum(reach(here._replace(coefficients=x), mesh).values()) for x in (changes, slopes)
        )
        found += [step * size / change] if change and size else []
    return min(found, default=step)


def _orthonormal(system: System, mesh: Mesh, modes: Tensor, error: float) -> np.ndarray:
    """The mixtures of some modes `(modes, fields, size)` that are."""
    count, zero = len(modes), (0,) * len(mesh.bases)
    names = tuple(map(str, range(count * len(system.fields))))

    def products(state: State) -> Tensor:
        x = torch.stack([state._variable((f, zero)) for f in range(len(names))])
        x = (torch.complex(x[::2], x[1::2]) if system.is_complex else x).unflatten(0, (count, -1))
        return (x[:, None] * x.conj()).sum(2)

    fields = Fields(system.domain, [Patch(mesh, modes.flatten(0, 1))])
    gram = integrate(System.empty(system.domain, names), fields, products, None, {}, error)
    return solve_triangular(cholesky(gram.cpu().numpy(), lower=True), np.eye(count), lower=True)


def _mixed(mixture: np.ndarray, modes: Tensor) -> Tensor:
    return torch.stack([*map(times, mixture.tolist(), modes)]).sum(0)


def _solutions(solver: Solver, best: Modes, verdict: Verdict) -> list[Solution]:
    """Within a cluster they are orthogonal. Each one's largest value is positive."""
    system, estimate, mesh, found = solver.system, best.estimate, best.grid.mesh, []
    (name,), fine = wholes(tuple(system.unknowns)), estimate.jacobian.grid
    modes = best.patch.coeffs.unflatten(0, (best.count, -1))
    errors, copies = (
        (x.unflatten(0, (best.count, -1)) * estimate.jacobian.units)
        for x in (-estimate.correction, estimate.values)
    )
    errors *= (modes.flatten(1).norm(dim=1) / copies.flatten(1).norm(dim=1))[:, None, None]
    for i, (value, error, uncertainty, cluster) in enumerate(best.found):
        own = cluster[cluster <= i] if verdict.status == "converged" else np.array([i])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if verdict.status != "converged" else "default")
            mixture = _orthonormal(system, mesh, modes[own], min(error, 1.0))[-1]
        mode = _mixed(mixture, modes[own])
        values = torch.cat([points.values(mode) for points, _ in best.grid.quadrature], 1)
        values = torch.complex(values[::2], values[1::2]) if system.is_complex else values
        mixture = mixture / values.flatten()[values.abs().argmax()].sgn().item()
        fields, missed = (
            Fields(system.domain, [Patch(on, _mixed(mixture, x[own]))])
            for on, x in ((mesh, modes), (fine.mesh, errors))
        )
        history = solver.monitor.progress.history
        error = error if verdict.status in ("converged", "inaccurate") else math.inf
        found.append(
            solution := Solution(fields, missed, system.fields, verdict.status, error, history)
        )
        solution._system = at_value(system, value)
        solution.unknowns = {name: complex(value) if system.is_complex else float(value.real)}
        solution.standard_errors = {name: uncertainty}
    return found


def _verdict(best: Modes, limit: str | None, tol: float | None) -> Verdict:
    verdict, system = best.verdict(tol), best.grid.system
    if verdict.status == "inaccurate" and limit:
        limit = limit.replace("raise budget or tol, or choose a grid", "raise tol or lower count")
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
    eigenvalue comes as often as it occurs, with orthogonal modes.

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
    wants_graph, goal, (guess,) = (
        torch.is_grad_enabled(),
        tol or DEFAULT_TOL,
        joined(system.unknowns).values(),
    )
    system = prepared(replace(system, is_eigenproblem=True), follows_shapes=True)
    search = Search(guess.item(), count, 1, 1.0, np.clip(_MARGIN * goal, *_ACCURACIES), 0)
    solver = EigenSolver(
        system, device_of(system, None), Monitor(Progress(progress)), search=search
    )
    try:
        with torch.inference_mode(False), torch.no_grad():
            first, solver.allowance = first_mesh(solver, goal), allowance(solver, tol)
            scale = _scale(system, first, solver.device, search.guess)
            search.step, search.shift = (
                max(scale, abs(search.guess)),
                search.guess - _OFFSET * scale,
            )
            search.degree = degree_of(system, first, solver.device, search.guess, search.step)
            solver.budget, solver.is_trial = budget(solver, first), True
            best, limit = Whole(solver, goal).reach(first)
            assert isinstance(best, Modes)
            found = _solutions(solver, best, verdict := _verdict(best, limit, tol))
            for own in found if wants_graph else ():
                own._values = with_gradients(solver, own._values, "if it is an eigensolve", [])
    finally:
        solver.monitor.progress.close()
    if verdict.status != "converged" and strict:
        raise SolveError(verdict.message, found[0])
    if verdict.status == "converged" and tol is None and best.error > WARN_ABOVE:
        warnings.warn(f"the estimated error is {best.error:.1e}. Pass a tol.", stacklevel=2)
    return found
