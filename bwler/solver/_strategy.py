"""Chooses between one grid, adaptivity over the whole domain, slabs of time and continuation."""

import contextlib
import math
from dataclasses import replace

from bwler.geometry._domain import TIME
from bwler.pde._residual import Derivatives, Residual
from bwler.solver._monitor import OverBudgetError
from bwler.solver._precedent import note_origin, serves
from bwler.solver._thresholds import NO_DIGIT
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._continuation import continuation
from bwler.solver.adapt._field_features import missed
from bwler.solver.adapt._first import adopted, first_mesh, mesh_of_grid
from bwler.solver.adapt._limits import DIP_LIMIT
from bwler.solver.adapt._solver import Solver
from bwler.solver.adapt._whole import Whole
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.time._evolution import CannotMarchError, Evolution
from bwler.solver.time._march import march
from bwler.solver.verify._near import too_coarse
from bwler.solver.verify._uniqueness import is_initial_value_problem
from bwler.solver.verify._verdict import Verdict

DEFAULT_TOL = 1e-12
# The work that choosing the grid may take, in a laptop's seconds: with `tol`, and without.
_BUDGET, _CASUAL_BUDGET = 75, 20
# The most nodes in time of an evolution that is not marched, and its largest error on the way.
_ONE_SLAB_NODES, _SMOOTH = 24, 0.03
# Far from a solution, Gauss-Newton may take many steps on a mesh whose solve takes this long.
_CHEAP_SECONDS = 0.15
# A given grid misses a feature only if this many times its nodes would too.
_CLOSER = 1.5
# Sources are checked for their balance to this relative error.
_BALANCE_TOL = 1e-6
_UNBALANCED = (
    "there is no solution, since the sources do not balance what crosses the walls, as they must "
    "with only Neumann or periodic conditions. Make them balance, or add a Dirichlet condition."
)


def allowance(solver: Solver, tol: float | None) -> float:
    """Within a fit, the user's budget is for all the solves, and the default for each."""
    if math.isfinite(total := solver.monitor.work.total):
        return total
    return _CASUAL_BUDGET if tol is None else _BUDGET


def last_work(solver: Solver, first: Mesh) -> float:
    """The count of work at which to stop. The default leaves room for the first mesh."""
    work = solver.monitor.work
    return min(work.spent + solver.allowance + 2 * solver.plan(first)[1].seconds, work.total)


def forward(
    solver: Solver, grid: GridSpec | None, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    if grid is None:
        solution, verdict = _choose(solver, tol, initial)
    else:
        solution, verdict = _on_a_grid(solver, grid, tol, initial)
    if verdict.status in ("not_unique", "no_solution") and not solver.is_trial:
        if verdict.status == "not_unique" and _is_unbalanced(solver, initial):
            verdict = Verdict("no_solution", _UNBALANCED)
        elif _only_amplifies(solver.known, verdict):
            verdict = Verdict("inaccurate", f"no digit is certain. {DIP_LIMIT}.")
    return solution, verdict


def _only_amplifies(attempt: Attempt | None, verdict: Verdict) -> bool:
    """Whether the problem has one solution, which merely grows by more than float64 can tell."""
    if attempt is None or not is_initial_value_problem(attempt.fit.jacobian):
        return False
    if verdict.status == "no_solution":  # a nonlinear one may blow up
        return all(equation.is_affine for equation in attempt.grid.system.equations)
    return attempt.not_unique is not None and attempt.not_unique.is_resonance


def _is_unbalanced(solver: Solver, initial: Guess | None) -> bool:
    """Whether a problem whose fields float has no solution even once their means are fixed."""
    system, freedom = solver.system, solver.known and solver.known.not_unique
    if not freedom or not freedom.floating or TIME in system.domain.names:
        return False
    zero = (0,) * len(system.domain.names)
    means = Residual(Derivatives(tuple((f, zero) for f in freedom.floating)), "the mean")
    system = system.adding("integrals", replace(means, equals=(0.0,) * len(freedom.floating)))
    fixed = Solver(system, solver.device, solver.monitor.silent(), _BALANCE_TOL, is_trial=True)
    with contextlib.suppress(OverBudgetError):
        return _choose(fixed, _BALANCE_TOL, initial)[1].status == "no_solution"
    return False


def _on_a_grid(
    solver: Solver, grid: GridSpec, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    mesh, known = mesh_of_grid(solver, grid), solver.known
    if (
        known
        and mesh.bases == known.grid.mesh.bases
        and mesh.covers(known.grid.mesh)
        and known.grid.mesh.covers(mesh)
    ):
        mesh, initial = known.grid.mesh, known.patch
    solver.known = attempt = solver.attempt(mesh, initial)
    solution = attempt.solution(verdict := attempt.verdict(tol))
    axes = range(len(mesh.bases))
    features = solver.features(solution.error_estimate)
    # The estimate's own points are closer than the grid's, and it has seen what they meet.
    closer = mesh.with_counts(_CLOSER * mesh.counts)
    unmet = [feature for feature in features if too_coarse(closer, feature, axes).any()]
    if verdict.status not in ("converged", "inaccurate"):
        return solution, verdict
    if missed(solver.system, attempt.patch, max(solution.error_estimate, tol or 0)).any():
        remedy = (
            "The grid misses a narrow feature in the fields' values: use more nodes, or no grid"
        )
        solution.error_estimate, verdict = 1.0, Verdict.of_error(1.0, tol, remedy)
    elif unmet:
        worst = max(unmet, key=lambda feature: feature.weight)
        at = mesh.domain.describe_point(worst.centre)
        remedy = f"The grid misses a narrow feature of the data at {at}: use more nodes, or no grid"
        solution.error_estimate, verdict = worst.weight, Verdict.of_error(worst.weight, tol, remedy)
    return solution, verdict


def _at_once(
    solver: Solver, first: Mesh, goal: float, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    """While a nonlinear problem has no digit, continuation is tried before any costly mesh."""
    may_continue, refused = initial is None and solver.system.time_axis is None, []

    def accepts(mesh: Mesh, error: float) -> bool:
        is_costly = error > 1 and solver.plan(mesh)[1].seconds > _CHEAP_SECONDS
        if may_continue and is_costly and not solver.is_linear(first):
            refused.append(mesh)
        return not refused

    best, limit = Whole(solver, goal, guess=initial, accepts=accepts).reach(first)
    is_lost = (
        refused or best.verdict(tol).status in ("stalled", "no_solution") or best.error > NO_DIGIT
    )
    is_worthwhile = may_continue and is_lost and not solver.is_linear(first)
    if is_worthwhile and (rough := continuation(solver, best)):
        solver.budget += 2 * solver.plan(rough.grid.mesh)[1].seconds
        best, limit = Whole(solver, goal, guess=rough.patch).reach(rough.grid.mesh)
    elif refused:
        with contextlib.suppress(OverBudgetError):
            best, limit = Whole(solver, goal).reach(first)
    return _reported(solver, best, limit, tol)


def _in_one_element(
    solver: Solver, first: Mesh, k: int, goal: float, initial: Guess | None
) -> Attempt | None:
    """A short, smooth and linear evolution in a solid box is faster matrix-free than in slabs."""
    if not (first.is_single and len(first.domain.space) > 1 and solver.is_linear(first)):
        return None

    def accepts(mesh: Mesh, error: float) -> bool:
        return mesh.is_single and mesh.most[k] <= _ONE_SLAB_NODES and error < _SMOOTH

    best = Whole(solver, goal, guess=initial, accepts=accepts).reach(first)[0]
    return best if best.verdict(goal).status == "converged" else None


def _from_nothing(
    solver: Solver, goal: float, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    evolution = Evolution.of(solver.system)
    first = first_mesh(solver, goal, is_marched=evolution is not None)
    if evolution is not None and not first.cut.any():
        k = evolution.k
        if not solver.features(goal) and (best := _in_one_element(solver, first, k, goal, initial)):
            return _reported(solver, best, None, tol)
        with contextlib.suppress(CannotMarchError):
            return march(solver, evolution, first, goal, tol, initial)
    first = first if evolution is None else first_mesh(solver, goal)
    solver.budget = last_work(solver, first)
    return _at_once(solver, first, goal, tol, initial)


def _from_precedent(
    solver: Solver, precedent: Solution, goal: float, tol: float | None
) -> tuple[Solution, Verdict] | None:
    """None if it does not converge from there."""
    patches = [
        replace(p, coeffs=p.coeffs.detach().to(solver.device)) for p in precedent._values.patches
    ]
    with contextlib.suppress(CannotMarchError):
        if precedent._is_marched and (evolution := Evolution.of(solver.system)):
            found = march(
                solver,
                evolution,
                patches[0].mesh,
                goal,
                tol,
                Fields(precedent._values.domain, patches),
                patches,
            )
            return found if found[1].status == "converged" else None
        first = adopted(solver, patches[0].mesh, goal, range(len(patches[0].mesh.bases)))
        solver.budget = last_work(solver, first)
        best, limit = Whole(solver, goal, guess=patches[0]).reach(first)
        if best.verdict(tol).status == "converged":
            return _reported(solver, best, limit, tol)
    return None


def _choose(solver: Solver, tol: float | None, initial: Guess | None) -> tuple[Solution, Verdict]:
    goal, work, solver.allowance = tol or DEFAULT_TOL, solver.monitor.work, allowance(solver, tol)
    solver.budget, found = min(work.spent + solver.allowance, work.total), None
    if solver.precedent is not None and serves(solver, solver.precedent, goal):
        found = _from_precedent(solver, solver.precedent, goal, tol)
    if found is None:
        solver.precedent = solver.known = None
        found = _from_nothing(solver, goal, tol, initial)
    if found[1].status == "converged":
        note_origin(solver, found[0], goal)
    return found


def _reported(
    solver: Solver, best: Attempt, limit: str | None, tol: float | None
) -> tuple[Solution, Verdict]:
    solver.known = best
    return report(best, limit, tol)


def report(best: Attempt, limit: str | None, tol: float | None) -> tuple[Solution, Verdict]:
    verdict = best.verdict(tol)
    if verdict.status == "inaccurate" and limit:
        verdict = Verdict.of_error(best.estimate.error, tol, limit)
    return best.solution(verdict), verdict
