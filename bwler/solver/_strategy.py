"""Chooses between one grid, adaptivity over the whole domain, slabs of time and continuation."""

import numpy as np

from bwler.solver.adapt._attempt import Attempt, Solver
from bwler.solver.adapt._continuation import continuation
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._whole import Whole
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import MOST_STEPS
from bwler.solver.nonlinear._grids import GridSpec, given_mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution
from bwler.solver.time._march import march
from bwler.solver.time._step import STEPS
from bwler.solver.verify._estimate import HOPELESS
from bwler.solver.verify._verdict import Verdict

_DEFAULT_TOL = 1e-12
# The work that choosing the grid may take, in a laptop's seconds: with `tol`, and without.
_BUDGET, _CASUAL_BUDGET = 75, 20
# Up to this cost, one grid over all of time beats slabs.
_ONE_SLAB_SECONDS = 0.12
# A linear problem with more axes stays in one slab up to this many nodes in time, and with cut
# cells up to this cost.
_ONE_SLAB_NODES, _ONE_LARGE_SLAB_SECONDS = 24, 8
# Beyond this error, a nonlinear problem gains more from shorter slabs than from more nodes.
_TOO_ROUGH = 0.03
# The first slab's part of the interval.
_FIRST_SLAB = 1 / 8
# An error below this shows a solution, whatever else seems to be wrong.
_SOME_DIGITS = 1e-3
# The size of an attempt that failed may be this much too large.
_OVERSIZE = 1e3


def allowance(tol: float | None) -> float:
    return _CASUAL_BUDGET if tol is None else _BUDGET


def budget(solver: Solver, first: Mesh) -> float:
    """The count of work at which to stop. The first mesh is always within it."""
    return solver.monitor.work.spent + solver.allowance + 2 * solver.plan(first)[1].seconds


def forward(
    solver: Solver, grid: GridSpec | None, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    if grid is None:
        return _choose(solver, tol, initial)
    attempt = solver.attempt(given_mesh(solver.system, grid, solver.device), initial)
    verdict = attempt.verdict(tol)
    return attempt.solution(verdict), verdict


def _first_slab(solver: Solver, mesh: Mesh, k: int, tol: float) -> Mesh:
    lower, upper = solver.system.domain._ends[k]
    mesh = mesh.take(mesh.lower[:, k] == lower).spanning(
        k, lower, lower + _FIRST_SLAB * (upper - lower)
    )
    usual = Nodes.of(solver.system, mesh, tol).usual
    return mesh.with_counts(np.where(np.arange(len(usual)) == k, usual, mesh.counts))


def _choose(solver: Solver, tol: float | None, initial: Guess | None) -> tuple[Solution, Verdict]:
    system, goal, solver.allowance = solver.system, tol or _DEFAULT_TOL, allowance(tol)
    first, k = first_mesh(solver, goal), system.time_axis
    k, is_linear = None if k is None or system.order(k) == 0 else k, solver.is_linear(first)

    def in_one_piece(mesh: Mesh, error: float) -> bool:
        if k is None:
            return True
        has_cells = len(mesh) > 1 and not mesh.mapped
        if has_cells or np.ptp(mesh.lower[:, k]) or (error > _TOO_ROUGH and not is_linear):
            return False
        is_short = is_linear and len(mesh.bases) > 2 and mesh.most[k] <= _ONE_SLAB_NODES
        most = _ONE_LARGE_SLAB_SECONDS if mesh.cut.any() else np.inf
        return solver.plan(mesh)[1].seconds < (most if is_short else _ONE_SLAB_SECONDS)

    solver.budget = budget(solver, first)
    steps = MOST_STEPS if k is None else STEPS
    best, limit = Whole(solver, goal, steps=steps, guess=initial, accepts=in_one_piece).reach(first)
    verdict = best.verdict(tol)
    is_lost = verdict.status in ("stalled", "no_solution") or best.error > HOPELESS
    if verdict.status == "not_unique" and (is_linear or best.error < _SOME_DIGITS):
        return report(best, limit, tol)
    if k is not None and (best.error > goal or verdict.status != "converged"):
        # Even a rough size keeps a solution that starts from nothing from being resolved in vain.
        sizes = np.sqrt(best.grid.squares(best.fit.values).sum(1)) / (_OVERSIZE if is_lost else 1)
        slab = _first_slab(solver, first, k, goal)
        best.release()
        marched = march(solver, k, goal, tol, slab, initial, best.fit.values.new_tensor(sizes))
        is_contradiction = (
            verdict.status == "no_solution"
            and is_linear
            and marched[0].error_estimate > _SOME_DIGITS
        )
        if not is_contradiction and (is_lost or marched[0].error_estimate < best.error):
            return marched
        limit = limit or f"In slabs of time, {marched[1].message.removesuffix('.')}"
    elif is_lost and not is_linear and initial is None and (rough := continuation(solver)):
        solver.budget += 2 * solver.plan(rough.grid.mesh)[1].seconds
        best, limit = Whole(solver, goal, guess=rough.patch).reach(rough.grid.mesh)
    return report(best, limit, tol)


def report(best: Attempt, limit: str | None, tol: float | None) -> tuple[Solution, Verdict]:
    verdict = best.verdict(tol)
    if verdict.status == "inaccurate" and limit:
        verdict = Verdict.of_error(best.estimate.error, tol, limit)
    return best.solution(verdict), verdict
