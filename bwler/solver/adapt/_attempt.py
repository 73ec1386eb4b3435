"""One solve on one grid, with its error estimate and its verdict."""

import functools
import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from bwler.axes import Chebyshev, Fourier
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._cgls import SlowConvergenceError
from bwler.solver.linear._choice import Cost, check_size, direct_cost, is_single, iterative_cost
from bwler.solver.mesh._fields import Fields, Patch
from bwler.solver.mesh._spectra import Grid, describe, resample
from bwler.solver.nonlinear._gauss_newton import ROUNDING, Fit, first_fault, gauss_newton
from bwler.solver.nonlinear._grids import Structure, structure
from bwler.solver.nonlinear._start import Guess, first_guess, flat_guess, from_guess, usable
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._breakpoints import find_breakpoints
from bwler.solver.verify._estimate import Estimate, estimate_error, finer
from bwler.solver.verify._uniqueness import SoftModes, soft_modes, why_not_unique
from bwler.solver.verify._verdict import Verdict, judge

# A dense factorisation is the more robust choice, so it is taken while it needs less than this.
_DIRECT_SECONDS = 0.4
# The unknowns of the small grid on which a matrix-free solve is checked for uniqueness.
_TRIAL_UNKNOWNS = 1400
_SLOW_SECONDS = 60


class OverBudgetError(Exception):
    """The grid would take more work than is left."""


class Attempt:
    def __init__(self, fit: Fit, monitor: Monitor) -> None:
        self.fit, self.grid, self._monitor = fit, fit.jacobian.grid, monitor
        self.underestimate = 1.0

    @functools.cached_property
    def patch(self) -> Patch:
        return Patch.of(self.grid.mesh, self.fit.values)

    @functools.cached_property
    def _factorised(self) -> Fit:
        """The fit, or if that is matrix-free, its linearisation on a small grid."""
        grid = self.grid
        if not grid.iterative:
            return self.fit
        share = min(1, (_TRIAL_UNKNOWNS / grid.unknowns) ** (1 / len(grid.axes)))
        axes = tuple(a._resized(max(round(share * a.n), min(a.n, 7))) for a in grid.axes)
        small = Collocation(grid.system, axes, grid.device)
        values = resample(self.fit.values, grid.mesh.reference, small.mesh.reference)
        return gauss_newton(
            small, values if usable(small, values) else small.zeros() + 1, self._monitor, steps=0
        )

    @functools.cached_property
    def _soft(self) -> SoftModes:
        return soft_modes(self._factorised)

    @functools.cached_property
    def estimate(self) -> Estimate:
        self._monitor.show(self.grid.axes, "estimating the error")
        return estimate_error(self.fit, lambda: self._soft, self._monitor)

    @functools.cached_property
    def not_unique(self) -> str | None:
        return why_not_unique(self._factorised, self._soft)

    def free_fields(self) -> list[str]:
        """The fields that take part in the softest mode."""
        sizes = self._factorised.jacobian.grid.visible(self._soft.vectors[-1]).norm(dim=1)
        return [
            f
            for f, size in zip(self.grid.system.fields, sizes, strict=True)
            if size > 0.01 * sizes.max()
        ]

    def calibrate(self, before: "Attempt") -> None:
        """Scales the estimate by how far the one on the last mesh has turned out to be too low.

        More nodes hardly change the error that spreads from a singularity, but smaller panels do.
        """
        estimate, squares = self.estimate, 0.0
        if (
            before.grid.mesh.number.size == 1
            or not estimate.remaining_misfit > estimate.misfit / 5 > ROUNDING
        ):
            return
        for points, weights in self.grid.quadrature:
            own = points.sample(self.fit.values, (0,) * len(self.grid.axes))
            other = before.patch(self.grid.mesh.tensor(points.coordinates()), clamp=True).T
            gaps = (own.flatten(1) - other) / self.fit.jacobian.scaling.fields[:, None]
            squares += (gaps.square() @ weights.flatten()).sum().item()
        reported = before.estimate.error / before.underestimate
        self.underestimate = min(
            max(math.sqrt(squares) / (estimate.size or 1.0) / reported, 1), 100
        )
        self.estimate = estimate._replace(error=estimate.error * self.underestimate)

    def release(self) -> None:
        """Frees the factors, which are most of its memory, after its last use of them."""
        _ = self.not_unique, self.estimate
        self.fit = self._factorised = self.fit._replace(factor=torch.clone)
        self.estimate = self.estimate._replace(factor=torch.clone)

    def verdict(self, tol: float | None) -> Verdict:
        return judge(self.fit, self.estimate, lambda: self.not_unique, tol)

    def solution(self, verdict: Verdict) -> Solution:
        estimate, system = self.estimate, self.grid.system
        error = Patch.of(
            estimate.jacobian.grid.mesh, -estimate.correction * estimate.jacobian.units
        )
        # The estimate measures the distance to a solution, so it means nothing where there is none.
        distance = estimate.error if verdict.status in ("converged", "inaccurate") else math.inf
        fields = (Fields(system.domain, [patch]) for patch in (self.patch, error))
        return Solution(
            next(fields),
            next(fields),
            system.fields,
            verdict.status,
            distance,
            self._monitor.history,
        )


@dataclass
class Solver:
    """What the attempts at one problem share."""

    system: System
    device: torch.device
    monitor: Monitor
    budget: float = math.inf  # the monitor's count of work at which to stop
    allowance: float = math.inf  # how much of that this solve was given
    may_iterate: bool = True
    is_trial: bool = False  # one of many solves within a fit, so no result for the user

    def __post_init__(self) -> None:
        self._structure = functools.cache(lambda kinds: structure(self.system, kinds, self.device))

    @functools.cached_property
    def edges(self) -> list[list[float]]:
        return find_breakpoints(self.system, self.device)

    def structure(self, axes: Grid) -> Structure:
        ends = self.system.domain._ends
        kinds = (Fourier if axis.periodic else Chebyshev for axis in axes)
        return self._structure(
            tuple(kind(9, *pair) for kind, pair in zip(kinds, ends, strict=True))
        )

    def plan(self, axes: Grid) -> tuple[bool, Cost]:
        """Whether to go matrix-free, and the cost of one linear solve and of its estimate."""
        system, split = self.system, self.structure(axes).split
        cost = direct_cost(system, axes, split)
        if not is_single(system, axes):
            more = direct_cost(system, finer(axes, False), split)
            return False, Cost(cost.seconds + more.seconds, cost.bytes + more.bytes, cost.on_host)
        other = iterative_cost(system, finer(axes, False))
        if (
            self.may_iterate
            and len(axes) > 1
            and cost.seconds > max(_DIRECT_SECONDS, 2 * other.seconds)
        ):
            return True, other._replace(seconds=2 * other.seconds)
        return False, cost

    def attempt(
        self,
        axes: Grid,
        guess: Guess | None,
        *,
        system: System | None = None,
        tolerance: float = 0.0,
        steps: int = 60,
    ) -> Attempt:
        """`problem` is a variant of the solver's own, such as one slab of it."""
        iterative, cost = self.plan(axes)
        if self.monitor.work + cost.seconds > self.budget:
            raise OverBudgetError
        check_size(axes, cost, self.device)
        if cost.seconds > _SLOW_SECONDS and math.isinf(self.budget):
            warnings.warn(
                f"the grid {describe(axes)} takes about {cost.seconds / 60:.0f} minutes a step on "
                "a laptop. Fewer nodes may be enough.",
                stacklevel=4,
            )
        grid = Collocation(system or self.system, axes, self.device, iterative)
        self.monitor.spend(0.02)
        _check_conditions(grid)
        try:
            values = self._start(grid, guess, marching=0 < steps < 60)
            attempt = Attempt(
                gauss_newton(grid, values, self.monitor, tolerance, steps), self.monitor
            )
            if iterative and attempt.fit.converged:
                _ = attempt.estimate  # which iterates too, and may fail in the same way
        except SlowConvergenceError:
            self.may_iterate = False
            return self.attempt(axes, guess, system=system, tolerance=tolerance, steps=steps)
        return attempt

    def _start(self, grid: Collocation, guess: Guess | None, marching: bool) -> Tensor:
        linear, split = self.structure(grid.axes)
        if linear and (guess is None or (isinstance(guess, Patch) and grid.mesh.cut.any())):
            values = grid.zeros()
        elif guess is None:
            values = (
                flat_guess(grid, self.monitor)
                if marching
                else first_guess(grid, split, self.monitor)
            )
        else:
            values = from_guess(grid, guess, self.monitor)
        if (fault := first_fault(grid.linearise(values))) is None:
            return values
        if isinstance(guess, Patch):
            return self._start(grid, None, marching)
        bad, block = ~fault.finite().flatten(), fault.block
        point = block.coordinates[bad if block.mask is None else bad[block.mask]][0]
        names = grid.system.domain._names
        at = ", ".join(f"{name}={x:g}" for name, x in zip(names, point.tolist(), strict=True))
        raise ValueError(
            f"{block.label} or its derivative is not finite at {at}. Remove the singularity, "
            "or if it depends on the fields, give a guess that avoids it with initial=."
        )


def _check_conditions(grid: Collocation) -> None:
    box = grid.system.domain
    is_slab = any((a.lower, a.upper) != ends for a, ends in zip(grid.axes, box._ends, strict=True))
    for condition in grid.system.conditions:
        if not is_slab and all(block.residual is not condition for block in grid.blocks):
            faces = " and ".join(box._describe(face) for face in condition.faces)
            raise ValueError(
                f"`where` of {condition.label} selects no node on {faces}, with the grid "
                f"{describe(grid.axes)} on {box}. Widen it, or use more nodes."
            )
