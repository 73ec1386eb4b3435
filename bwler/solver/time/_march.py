"""Solves an initial-value problem in slabs of time, each with its own length and grid in space."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Axis, Chebyshev
from bwler.solver.adapt._attempt import Attempt, OverBudgetError, Solver
from bwler.solver.adapt._loop import ROUNDING_LIMIT, affordable, budget_limit, may_grow
from bwler.solver.adapt._refine import NOISE, Refinement
from bwler.solver.linear._cgls import least_squares
from bwler.solver.linear._choice import OUT_OF_MEMORY
from bwler.solver.mesh._fields import Fields, Patch
from bwler.solver.mesh._spectra import Grid
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution
from bwler.solver.time._slabs import continued, extrapolated, start_rows
from bwler.solver.verify._estimate import HOPELESS, SAFETY
from bwler.solver.verify._verdict import Verdict

# The Gauss-Newton steps after which a shorter slab is the better remedy.
STEPS = 12
# Coefficients in time that fall more slowly than this, per index, show no smooth function.
_RINGING = 0.5
# The attempts at one slab, and the passes over the whole interval.
_MOST_TRIES, _MOST_PASSES = 60, 3


class _Pass:
    """One march through the interval, in which each slab adds an error of about `aim`."""

    def __init__(self, solver: Solver, k: int, goal: float, axes: Grid, sizes: Tensor) -> None:
        self.solver, self.k, self.goal, self.axes = solver, k, goal, axes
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

    def _with_time(self, axes: Grid, lower: float, length: float) -> Grid:
        end = next((edge for edge in self.solver.edges[self.k] if edge > lower), self.upper)
        upper = end if length > 0.9 * (end - lower) else lower + min(length, (end - lower) / 2)
        return (*axes[: self.k], Chebyshev(axes[self.k].n, lower, upper), *axes[self.k + 1 :])

    def _leeway(self, time: Axis, width: float = 0.0) -> float:
        """A singular start is over so soon that its error counts for little.

        That is not so in a panel whose `width` is much of the domain, where an error lasts.
        """
        elapsed = (time.upper - self.lower) / (self.upper - self.lower)
        return max(min(0.1 / max(math.sqrt(elapsed), width / 10), 0.01 / self.goal), 1)

    def _lasting_error(self, refinement: Refinement) -> float:
        """Takes the leeway away from wide panels, and returns the worst error of those."""
        time, worst = refinement.axes[self.k], 0.0
        for j, axis in enumerate(refinement.axes):
            if j != self.k and axis._panels > 1 and self._leeway(time) > 1:
                own = [self._leeway(time, w) for w in np.diff(axis._breaks) / axis._length]
                refinement.weigh(j, self._leeway(time) / np.array(own))
                worst = max(worst, refinement.indicators[j].error.max())
        return worst

    def _allowed(self, attempt: Attempt) -> float:
        """The error that a slab may have, relative to its own part of the solution."""
        size, scales = attempt.estimate.size, attempt.fit.jacobian.scaling.fields
        larger = (self.known_sizes / scales).min().item() / size if size else 1.0
        return min(self.goal * self._leeway(attempt.grid.axes[self.k]) * max(larger, 1), 1e3)

    def _stretch(self, refinement: Refinement, target: float) -> float:
        """The factor on the slab's length that brings its error in time to `target`."""
        error, n = refinement.errors[self.k], refinement.axes[self.k].n
        return (max(target, NOISE) / max(error, NOISE / 100)) ** (1 / n)

    def _is_noise(self, refinement: Refinement) -> bool:
        """Whether the error in time is that of the grid in space, ringing too fast for any slab."""
        errors = refinement.errors
        in_space = max((error for j, error in enumerate(errors) if j != self.k), default=0)
        return refinement.indicators[self.k].rate[0] < _RINGING and errors[self.k] < 30 * in_space

    def _in_space(self, refinement: Refinement, target: float) -> Grid:
        axes = refinement.axes
        return tuple(
            axis if j == self.k else refinement.better(j, target, may_grow(self.solver, axes, j))
            for j, axis in enumerate(axes)
        )

    def _slab(self, axes: Grid, initial: Guess | None) -> Refinement | None:
        """Shortens and refines a slab until its error is small enough, or cannot be lowered."""
        solver, k, lower = self.solver, self.k, axes[self.k].lower
        system = continued(solver.system, k, self.patches[-1]) if self.patches else None
        guess = initial or (self.patches[-1] if self.patches else None)
        start, record, idle, cuts = guess, math.inf, 0, 0
        if self.patches and initial is None:
            start = extrapolated(self.patches[-1], k, axes[k])
        for _ in range(_MOST_TRIES):
            length = axes[k]._length
            if length < 1e-13 * max(abs(lower), 1e-6 * (self.upper - self.lower)):
                break
            self.last = attempt = solver.attempt(
                axes, start, system=system, tolerance=self.goal, steps=STEPS
            )
            if not attempt.fit.converged:
                axes, start = self._with_time(axes, lower, length / 4), guess
                continue
            error, allowed = attempt.estimate.error, self._allowed(attempt)
            refinement = Refinement(attempt, allowed)
            error = max(error, self._lasting_error(refinement))
            record, idle = (
                (error / allowed, 0) if error / allowed < record / 1.3 else (record, idle + 1)
            )
            if error <= allowed or (idle >= 3 and error < 1e-9) or (idle >= 6 and error < 1e-3):
                return refinement
            if idle >= 3 and attempt.estimate.is_violated:
                break
            target, in_time = refinement.target, refinement.errors[k]
            # A slab that is far too long spoils what it says about space.
            is_rough = (
                in_time > max(1e-5, 0.5 * max(refinement.errors)) and not attempt.estimate.unseen
            )
            better = axes if is_rough else self._in_space(refinement, target)
            is_incidental = better != axes and in_time < max(refinement.errors) / (
                3 if error > 1e-6 else 30
            )
            if self.patches and self._is_noise(refinement):
                better = self._in_space(refinement, min(target, max(refinement.errors) / 100))
            elif refinement.marked(k, target).any() and not is_incidental:
                factor = min(max(0.9 * self._stretch(refinement, target / 2), 0.2), 0.75)
                better = self._with_time(
                    better, lower, length * min(factor, max(1 / (1 + cuts**2), 0.1))
                )
                cuts += 1
            try:
                better = affordable(solver, axes, better)
            except OverBudgetError:
                self.limit, better = budget_limit(solver), axes
            if better == axes:
                return refinement if error < HOPELESS else None
            axes, start = better, attempt.patch if error < 0.01 else guess
        return None

    def _keep(self, attempt: Attempt) -> None:
        estimate, time = attempt.estimate, attempt.grid.axes[self.k]
        fine, units = estimate.jacobian.grid, estimate.jacobian.units
        correction = estimate.correction
        if self.errors:
            push, monitor = start_rows(estimate.jacobian, self.errors[-1]), self.solver.monitor
            inherited, _ = least_squares(
                estimate.jacobian, push, estimate.factor, monitor, tolerance=1e-2, iterations=30
            )
            correction = correction + inherited
        self.patches.append(attempt.patch)
        self.errors.append(Patch.of(fine.mesh, correction * units))
        share, scales = time._length / (self.upper - self.lower), units.flatten()
        squares = fine.squares(estimate.values).sum(1) * scales**2
        self.squares = self.squares + share * squares
        missed = (
            SAFETY**2 * fine.squares(correction).sum(1) * scales**2 + estimate.floor**2 * squares
        )
        self.error_squares = self.error_squares + share * missed
        self.scales = self.scales.maximum(scales * bool(estimate.size))
        self.known_sizes = self.known_sizes.maximum(self.squares.sqrt())

    def run(self, initial: Guess | None, allowance: float) -> None:
        """Lowers its sights if it would otherwise need more work than `allowance`."""
        solver, k = self.solver, self.k
        axes = self._with_time(self.axes, self.lower, self.axes[k]._length)
        begun, spent, ideal = solver.monitor.work, 0.0, 1e-300
        while True:
            refinement = self._slab(axes, initial)
            assert self.last is not None
            if refinement is None or (not self.patches and self.last.not_unique):
                self.failure = self._why()
                return
            self._keep(refinement.attempt)
            time, target = refinement.axes[k], refinement.target
            if time.upper == self.upper:
                return
            work, spent = solver.monitor.work - begun - spent, solver.monitor.work - begun
            slabs = min((self.upper - time.upper) / time._length, 10 + 4 * spent / work)
            if spent > allowance / 3 and spent + work * slabs > allowance and self.goal < 1e-4:
                self.goal, self.limit = 3 * self.goal, budget_limit(solver)
            refinement.look_ahead()
            axes = self._in_space(refinement, target / 2)
            smooth = target / self._leeway(time) / 100
            axes = tuple(
                a if j == k else refinement.merged(j, a, smooth, solver.edges[j])
                for j, a in enumerate(axes)
            )
            # Where the best length has been falling, it is likely to go on doing so.
            before, ideal = ideal, time._length * self._stretch(refinement, target / 4)
            length = ideal * min(ideal / before, 1)
            if self._is_noise(refinement) or refinement.errors[k] < max(target / 1e3, NOISE / 4):
                length = max(length, 1.5 * time._length)
            axes = self._with_time(
                axes, time.upper, min(max(length, time._length / 2), 3 * time._length)
            )

    def _why(self, reason: str | None = None) -> Verdict:
        assert self.last is not None
        if not self.patches and (verdict := self.last.verdict(self.goal)).status == "not_unique":
            return verdict
        reached = self.patches[-1].axes[self.k].upper if self.patches else self.lower
        reason = reason or (
            "The solution may blow up or form a shock there, or the conditions may contradict each "
            "other. End the interval earlier, or add some viscosity"
        )
        return Verdict("stalled", f"the solver could not get past t={reached:.6g}. {reason}.")

    @property
    def is_complete(self) -> bool:
        return bool(self.errors) and self.errors[-1].axes[self.k].upper == self.upper

    @property
    def error(self) -> float:
        if not self.is_complete:
            return math.inf
        weights = self.scales.where(self.scales > 0, 1) ** -2
        change, size = ((x @ weights).item() for x in (self.error_squares, self.squares))
        return max(math.sqrt(change / (size or change or 1.0)), 2e-16)

    def solution(self, status: str) -> Solution:
        system, k, patches = self.solver.system, self.k, list(self.patches)
        errors = [replace(patch, values=-patch.values) for patch in self.errors]
        if not self.is_complete:
            assert self.last is not None
            known = patches[-1] if patches else self.last.patch
            rest = Chebyshev(1, known.axes[k].upper if patches else self.lower, self.upper)
            axes = (*known.axes[:k], rest, *known.axes[k + 1 :])
            unknown = Patch(
                axes, torch.full_like(known.values.narrow(k + 1, 0, 1), math.nan), known.active
            )
            patches, errors = [*patches, unknown], [*errors, unknown]
        values, error = Fields(system.domain, patches), Fields(system.domain, errors)
        return Solution(
            values, error, system.fields, status, self.error, self.solver.monitor.history
        )


def _salvage(run: _Pass, otherwise: Callable[[], Solution] | None) -> Solution | None:
    return run.solution("inaccurate") if run.errors else otherwise() if otherwise else None


def march(
    solver: Solver,
    k: int,
    goal: float,
    tol: float | None,
    axes: Grid,
    initial: Guess | None,
    sizes: Tensor,
) -> tuple[Solution, Verdict]:
    """`axes` is the first slab's grid, and `sizes` a guess at each field's root mean square."""
    best, local = None, min(max(goal / 10, 1e-13), goal / 4)
    for _ in range(_MOST_PASSES):
        begun, latest = solver.monitor.work, _Pass(solver, k, local, axes, sizes)
        if not solver.is_trial:
            earlier = solver.monitor.salvage
            solver.monitor.salvage = partial(_salvage, best or latest, earlier)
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
        if solver.monitor.work + 1.3 * (solver.monitor.work - begun) > solver.budget:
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
