"""Chooses between one grid, adaptivity over the whole domain, slabs of time and continuation."""

from bwler.axes import Chebyshev
from bwler.solver.adapt._attempt import Solver
from bwler.solver.adapt._continuation import continuation
from bwler.solver.adapt._loop import Outcome, adapt, first_axes
from bwler.solver.adapt._refine import panel_nodes
from bwler.solver.mesh._spectra import Grid
from bwler.solver.nonlinear._grids import GridSpec, make_axes
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution
from bwler.solver.time._march import STEPS, march
from bwler.solver.verify._verdict import Verdict

_AIM = 1e-12
# The work that choosing the grid may take, in a laptop's seconds: with `tol`, and without.
_BUDGET, _CASUAL_BUDGET = 75, 20
# Up to this cost, one grid over all of time beats slabs.
_ONE_SLAB_SECONDS = 0.12


def budget(solver: Solver, first: Grid, tol: float | None) -> float:
    """The count of work at which to stop. The first grid is always within it."""
    solver.allowance = _CASUAL_BUDGET if tol is None else _BUDGET
    return solver.monitor.work + solver.allowance + 2 * solver.plan(first)[1].seconds


def forward(
    solver: Solver, grid: GridSpec | None, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    if grid is None:
        return _choose(solver, tol, initial)
    attempt = solver.attempt(make_axes(solver.system, grid, solver.device), initial)
    verdict = attempt.verdict(tol)
    return attempt.solution(verdict), verdict


def _choose(solver: Solver, tol: float | None, initial: Guess | None) -> tuple[Solution, Verdict]:
    system, goal = solver.system, tol or _AIM
    axes = first_axes(solver, goal)
    k = system.time_axis
    k = None if k is None or system.order(k) == 0 else k

    is_linear = solver.structure(axes).linear

    def in_one_piece(grid: Grid, error: float) -> bool:
        if k is None:
            return True
        if any(axis._panels > 1 for axis in grid) or (error > 0.03 and not is_linear):
            return False
        cost = solver.plan(grid)[1]
        if system.domain._region is not None and cost.seconds > 8:
            return False
        return cost.seconds < _ONE_SLAB_SECONDS or (is_linear and len(grid) > 2 and grid[k].n <= 24)

    solver.budget = budget(solver, axes, tol)
    outcome = adapt(
        solver, goal, axes, initial, steps=60 if k is None else STEPS, accept=in_one_piece
    )
    best, verdict = outcome.best, outcome.best.verdict(tol)
    is_lost = verdict.status in ("stalled", "no_solution") or best.estimate.error > 0.1
    if verdict.status == "not_unique" and (is_linear or best.estimate.error < 1e-3):
        return report(outcome, tol)
    if k is not None and (best.estimate.error > goal or verdict.status != "converged"):
        lower, upper = system.domain._ends[k]
        time = Chebyshev(panel_nodes(system, k, goal), lower, lower + (upper - lower) / 8)
        # Even a rough size keeps a solution that starts from nothing from being resolved in vain.
        sizes = best.grid.squares(best.fit.values).sum(1).sqrt() * (1e-3 if is_lost else 1)
        marched = march(solver, k, goal, tol, (*axes[:k], time, *axes[k + 1 :]), initial, sizes)
        is_contradiction = (
            verdict.status == "no_solution" and is_linear and marched[0].error_estimate > 1e-3
        )
        if not is_contradiction and (is_lost or marched[0].error_estimate < best.estimate.error):
            return marched
    elif is_lost and not is_linear and initial is None and (rough := continuation(solver)):
        solver.budget += 2 * solver.plan(rough.grid.axes)[1].seconds
        outcome = adapt(solver, goal, rough.grid.axes, rough.patch)
    return report(outcome, tol)


def report(outcome: Outcome, tol: float | None) -> tuple[Solution, Verdict]:
    verdict = outcome.best.verdict(tol)
    if verdict.status == "inaccurate" and outcome.limit:
        verdict = Verdict.of_error(outcome.best.estimate.error, tol, outcome.limit)
    return outcome.best.solution(verdict), verdict
