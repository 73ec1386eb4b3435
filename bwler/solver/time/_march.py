"""Solves an initial-value problem in slabs of time, each with its own length and grid in space."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.solver.adapt._attempt import Attempt, OverBudgetError, Solver
from bwler.solver.adapt._indicators import NOISE
from bwler.solver.adapt._loop import ROUNDING_LIMIT, adapt, budget_limit
from bwler.solver.linear._cgls import least_squares
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.time._slabs import continued, extrapolated, start_rows
from bwler.solver.time._step import STEPS, Step
from bwler.solver.verify._estimate import ACCURACY, ITERATIONS, SAFETY
from bwler.solver.verify._verdict import Verdict

_MOST_PASSES = 3


class _Pass:
    """One march through the interval, in which each slab adds an error of about `aim`."""

    def __init__(self, solver: Solver, k: int, goal: float, mesh: Mesh, sizes: Tensor) -> None:
        self.solver, self.k, self.goal, self.mesh = solver, k, goal, mesh
        self.lower, self.upper = solver.system.domain._ends[k]
        self.patches: list[Patch] = []
        self.errors: list[Patch] = []
        # For each field: its scale, and the integrals of its square and its error's.
        zeros = torch.zeros(len(solver.system.fields), dtype=torch.float64, device=solver.device)
        self.known_sizes = sizes
        self.scales, self.squares, self.error_squares = zeros, zeros, zeros
        self.limit = ROUNDING_LIMIT
        self.failure: Verdict | None = None
        self.last: Attempt | None = None

    def _spanning(self, lower: float, mesh: Mesh, length: float) -> Mesh:
        """No slab crosses a breakpoint, or leaves a sliver before one."""
        end = next((x for x in self.solver.breakpoints[self.k] if x > lower), self.upper)
        upper = end if length > 0.9 * (end - lower) else lower + min(length, (end - lower) / 2)
        return mesh.spanning(self.k, lower, upper)

    def _step(self, mesh: Mesh, initial: Guess | None) -> Step:
        k, before = self.k, self.patches[-1] if self.patches else None
        return Step(
            self.solver,
            self.goal,
            None if before is None else continued(self.solver.system, k, before),
            STEPS,
            k=k,
            guess=initial or before,
            first_guess=initial or (before and extrapolated(before, k, mesh.upper[0, k])),
            sizes=self.known_sizes,
            stretched=partial(self._spanning, mesh.lower[0, k]),
        )

    def _keep(self, attempt: Attempt) -> None:
        estimate, length = attempt.estimate, attempt.grid.mesh.widths[0, self.k]
        fine, units = estimate.jacobian.grid, estimate.jacobian.units
        correction = estimate.correction
        if self.errors:
            push, monitor = start_rows(estimate.jacobian, self.errors[-1]), self.solver.monitor
            inherited, _ = least_squares(
                estimate.jacobian,
                push,
                estimate.factor,
                monitor,
                tolerance=ACCURACY,
                iterations=ITERATIONS,
            )
            correction = correction + inherited
        self.patches.append(attempt.patch)
        self.errors.append(Patch(fine.mesh, correction * units))
        share, scales = float(length) / (self.upper - self.lower), units.flatten()
        squares = (
            scales.new_tensor(attempt.grid.squares(attempt.fit.values / units).sum(1)) * scales**2
        )
        self.squares = self.squares + share * squares
        missed = (
            SAFETY**2 * scales.new_tensor(fine.squares(correction).sum(1)) * scales**2
            + estimate.floor**2 * squares
        )
        self.error_squares = self.error_squares + share * missed
        self.scales = self.scales.maximum(scales * bool(estimate.size))
        self.known_sizes = self.known_sizes.maximum(self.squares.sqrt())

    def run(self, initial: Guess | None, allowance: float) -> None:
        """Lowers its sights if it would otherwise need more work than `allowance`."""
        solver, k = self.solver, self.k
        mesh = self._spanning(self.lower, self.mesh, self.mesh.widths[0, k])
        begun, spent, ideal = solver.monitor.work.spent, 0.0, 1e-300
        while True:
            step = self._step(mesh, initial)
            try:
                attempt, limit = adapt(step, mesh)
            finally:
                self.last = step.last or self.last
            self.limit = limit or self.limit
            if attempt is None or (not self.patches and attempt.not_unique):
                self.failure = self._why(limit)
                return
            self._keep(attempt)
            end, length = attempt.grid.mesh.upper[0, k], attempt.grid.mesh.widths[0, k]
            if end == self.upper:
                return
            work = solver.monitor.work.spent - begun - spent
            spent = solver.monitor.work.spent - begun
            slabs = min((self.upper - end) / length, 10 + 4 * spent / work)
            if spent > allowance / 3 and spent + work * slabs > allowance and self.goal < 1e-4:
                self.goal, self.limit = 3 * self.goal, budget_limit(solver)
            # Where the best length has been falling, it is likely to go on doing so.
            before, ideal = ideal, length * step.stretch(step.time_level / 4)
            wanted = ideal * min(ideal / before, 1)
            if step.is_ringing or step.in_time < max(step.time_level / 1e3, NOISE / 4):
                wanted = max(wanted, 1.5 * length)
            mesh = self._spanning(
                end, step.ahead(attempt), min(max(wanted, length / 2), 3 * length)
            )

    def _why(self, reason: str | None = None) -> Verdict:
        assert self.last is not None
        if not self.patches and (verdict := self.last.verdict(self.goal)).status == "not_unique":
            return verdict
        reached = self.patches[-1].mesh.upper[0, self.k] if self.patches else self.lower
        reason = reason or (
            "The solution may blow up or form a shock there, or the conditions may contradict each "
            "other. End the interval earlier, or add some viscosity"
        )
        return Verdict("stalled", f"the solver could not get past t={reached:.6g}. {reason}.")

    @property
    def is_complete(self) -> bool:
        return bool(self.errors) and self.errors[-1].mesh.upper[0, self.k] == self.upper

    @property
    def error(self) -> float:
        if not self.is_complete:
            return math.inf
        weights = self.scales.where(self.scales > 0, 1) ** -2
        change, size = ((x @ weights).item() for x in (self.error_squares, self.squares))
        return max(math.sqrt(change / (size or change or 1.0)), 2e-16)

    def solution(self, status: str) -> Solution:
        system, k, patches = self.solver.system, self.k, list(self.patches)
        errors = [replace(patch, coeffs=-patch.coeffs) for patch in self.errors]
        if not self.is_complete:
            assert self.last is not None
            known = patches[-1] if patches else self.last.patch
            rest = known.mesh.spanning(
                k, known.mesh.upper[0, k] if patches else self.lower, self.upper
            )
            rest = rest.with_counts(np.ones(1))
            unknown = Patch(rest, known.coeffs.new_full((len(known.coeffs), len(rest)), math.nan))
            patches, errors = [*patches, unknown], [*errors, unknown]
        values, error = Fields(system.domain, patches), Fields(system.domain, errors)
        return Solution(
            values, error, system.fields, status, self.error, self.solver.monitor.progress.history
        )


def _salvage(run: _Pass, otherwise: Callable[[], Solution] | None) -> Solution | None:
    return run.solution("inaccurate") if run.errors else otherwise() if otherwise else None


def march(
    solver: Solver,
    k: int,
    goal: float,
    tol: float | None,
    mesh: Mesh,
    initial: Guess | None,
    sizes: Tensor,
) -> tuple[Solution, Verdict]:
    """`mesh` is the first slab's, and `sizes` a guess at each field's root mean square."""
    best, local = None, min(max(goal / 10, 1e-13), goal / 4)
    for _ in range(_MOST_PASSES):
        begun, latest = solver.monitor.work.spent, _Pass(solver, k, local, mesh, sizes)
        if not solver.is_trial:
            earlier = solver.monitor.rescue.best
            solver.monitor.rescue.best = partial(_salvage, best or latest, earlier)
        try:
            latest.run(initial, 0.8 * (solver.budget - begun))
        except (OverBudgetError, *OUT_OF_MEMORY):
            if latest.last is None and best is None:
                raise
            if latest.last is not None:
                latest.failure = latest._why(budget_limit(solver))
            if best is not None:
                best.limit = budget_limit(solver)
                break
        improved = best is None or latest.error < best.error / 2
        if best is None or latest.error < best.error:
            best = latest
        # The problem has amplified the slabs' errors, so the next pass makes them smaller.
        if (
            latest.error <= goal
            or latest.failure
            or not improved
            or local < 3 * NOISE
            or latest.goal > local
        ):
            break
        if solver.monitor.work.spent + 1.3 * (solver.monitor.work.spent - begun) > solver.budget:
            best.limit = budget_limit(solver)
            break
        if tol is None and latest.error < 30 * goal:
            break
        if not (
            sizes > 3 * latest.squares.sqrt()
        ).all():  # else the guess at the sizes was at fault
            local = max(local * min(goal / latest.error / 4, 0.1), 2 * NOISE)
        sizes = latest.squares.sqrt()
    assert best is not None
    verdict = best.failure or Verdict.of_error(best.error, tol, best.limit)
    return best.solution(verdict.status), verdict
