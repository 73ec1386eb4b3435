"""One solve on one mesh, with its error estimate and its verdict."""

import functools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._box import TIME
from bwler.pde._jumps import SAME, flux_jumps, unmatched_jump
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.adapt._indicators import Indicators, indicators, root_mean_square, with_misfits
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._cgls import SlowConvergenceError
from bwler.solver.linear._choice import can_solve, cost_of, factorise
from bwler.solver.linear._frontal import LARGE_FACTOR
from bwler.solver.linear._memory import check_size
from bwler.solver.linear._protocol import Cost, Split
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch
from bwler.solver.mesh._products import as_product
from bwler.solver.nonlinear import _grids
from bwler.solver.nonlinear._gauss_newton import MOST_STEPS, Fit, first_fault, gauss_newton
from bwler.solver.nonlinear._start import Guess, first_guess, from_guess, usable
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._breakpoints import find_breakpoints
from bwler.solver.verify._estimate import LEAST_VIOLATION, SAFETY, Estimate, estimate_error, finer
from bwler.solver.verify._features import Feature, Findings, find_features
from bwler.solver.verify._residuals import violation
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._uniqueness import SoftModes, soft_modes, why_not_unique
from bwler.solver.verify._verdict import Verdict, has_extra_conditions, judge

# A dense factorisation is the more robust choice, so it is taken while it needs less than this.
_DIRECT_SECONDS = 0.4
# The unknowns of the small grid on which a matrix-free solve is checked for uniqueness, and its
# fewest nodes along an axis.
_TRIAL_UNKNOWNS, _TRIAL_NODES = 1400, 7
# A given grid that takes longer than this for each step gets a warning.
_SLOW_SECONDS = 60
# The estimate is typically this many times the error that the own coefficients show.
_OWN_SAFETY = 4.0
# Where spare points settle many modes, those may be this many times the error.
_SPARE_NOISE = 30
# No mesh that the solver chooses may take more bytes, or more than this share of the budget.
MOST_BYTES, _LARGEST_SHARE = 4e9, 1 / 2
_MOST_PRODUCT_CELLS = 20_000
# The Python around one attempt, in a laptop's seconds.
_OVERHEAD = 0.02
# A field takes part in a mode if it is this share of the largest.
_TAKES_PART = 0.01


class Attempt:
    def __init__(self, fit: Fit, monitor: Monitor) -> None:
        self.fit, self.grid, self._monitor = fit, fit.jacobian.grid, monitor
        self.patch = Patch(self.grid.mesh, fit.values)
        self._is_released = self._is_rough = False

    def _with_factor(self) -> Fit:
        """The fit, or if that is matrix-free, its linearisation on a small grid."""
        grid, mesh = self.grid, self.grid.mesh
        if not grid.iterative:
            if self._is_released:
                return self.fit._replace(factor=factorise(self.fit.jacobian, 0.0, self._monitor))
            return self.fit
        whole = (
            mesh
            if len(mesh) == 1
            else Mesh.of_axes(mesh.domain, mesh.domain._axes(mesh.grid, "grid"))
        )
        share = min(1, (_TRIAL_UNKNOWNS / (grid.shape[0] * whole.size)) ** (1 / len(mesh.bases)))
        counts = np.maximum((share * whole.counts).round(), np.minimum(whole.counts, _TRIAL_NODES))
        small = Collocation(grid.system, whole.with_counts(counts), grid.device)
        values = transferred(self.patch, small.mesh)
        return gauss_newton(
            small, values if usable(small, values) else small.constant(1), self._monitor, steps=0
        )

    @functools.cached_property
    def _soft(self) -> SoftModes:
        return soft_modes(self._with_factor())

    @functools.cached_property
    def estimate(self) -> Estimate:
        self._monitor.progress.show(self.grid.mesh, "estimating the error")
        if not self.grid.is_one_grid and cost_of(self.grid, {}).bytes > LARGE_FACTOR:
            _ = self._soft  # the last use of the factor, which makes room for the finer one
            self.release()
        return estimate_error(self.fit, self.measure, lambda: self._soft, self._monitor)

    @functools.cached_property
    def not_unique(self) -> str | None:
        return why_not_unique(self._soft)

    def _indicate(self, known: Mesh, x: Tensor, size: float) -> Indicators:
        spreads = TIME not in known.domain._names or self.grid.spare != "everywhere"
        found = indicators(self.grid.mesh, known, x / (size or 1.0), spreads)
        # Thin, skewed cells spoil an equation of high order, so none are made on mere signs.
        return replace(found, ends=found.ends & (self._is_low_order or not known.mapped))

    @property
    def _is_low_order(self) -> bool:
        """Beyond the second, small cells pollute far more than their coefficients show."""
        return max(self.grid.system.space_orders) <= 2

    @functools.cached_property
    def _own_indicators(self) -> Indicators:
        mesh, x = self.grid.mesh, self.fit.values / self.fit.jacobian.units
        if self.grid.system.tolerances:
            return self._indicate(mesh, x * self.measure.factors, self.measure.size)
        return self._indicate(mesh, x, root_mean_square(mesh, x))

    @functools.cached_property
    def measure(self) -> Measure:
        return Measure.of(self.grid, self.fit.values / self.fit.jacobian.units)

    def skip_estimate_above(self, tol: float) -> bool:
        """Makes it rough if its own coefficients show a larger error, which saves a factor."""
        margin = _SPARE_NOISE if self.grid.spare == "everywhere" else 1
        self._is_rough = (
            not (self.grid.is_one_grid or self.grid.mesh.cut.any() or "estimate" in vars(self))
            and self.fit.converged
            and self._is_low_order
            and not has_extra_conditions(self.grid)
            and (total := SAFETY * self._own_indicators.total) > tol * margin
            and violation(self.fit) < max(LEAST_VIOLATION, total)
        )
        return self._is_rough

    def take_estimate(self) -> None:
        _ = self.estimate
        vars(self).pop("indicators", None)

    @property
    def is_rough(self) -> bool:
        """Whether only its own coefficients have been asked about its error."""
        return self._is_rough and "estimate" not in vars(self)

    @property
    def error(self) -> float:
        return _OWN_SAFETY * self._own_indicators.total if self.is_rough else self.estimate.error

    @functools.cached_property
    def indicators(self) -> Indicators:
        if self.is_rough:
            return self._own_indicators
        estimate = self.estimate
        fine, (factors, size) = estimate.jacobian.grid, estimate.measure
        x = (estimate.values + estimate.correction) * factors
        return with_misfits(self._indicate(fine.mesh, x, size or fine.norm(x)), estimate)

    def free_fields(self) -> list[str]:
        """The fields that take part in the softest mode."""
        sizes = self._soft.jacobian.grid.visible(self._soft.vectors[-1]).norm(dim=1)
        pairs = zip(self.grid.system.fields, sizes, strict=True)
        return [field for field, size in pairs if size > _TAKES_PART * sizes.max()]

    def release(self) -> None:
        """Frees the factors and the metric terms, which are most of its memory."""
        if self.grid.mesh.mapped:
            self.grid.forget()
        self.fit, self._is_released = self.fit._replace(factor=torch.clone), True
        if "estimate" in vars(self):
            self.estimate = self.estimate._replace(factor=torch.clone)

    def verdict(self, tol: float | None) -> Verdict:
        return judge(self.fit, self.estimate, lambda: self.not_unique, tol)

    def solution(self, verdict: Verdict) -> Solution:
        estimate, system = self.estimate, self.grid.system
        error = Patch(estimate.jacobian.grid.mesh, -estimate.correction * estimate.jacobian.units)
        # The estimate measures the distance to a solution, so it means nothing where there is none.
        distance = estimate.error if verdict.status in ("converged", "inaccurate") else math.inf
        values, errors = (Fields(system.domain, [patch]) for patch in (self.patch, error))
        return Solution(
            values, errors, system.fields, verdict.status, distance, self._monitor.progress.history
        )


@dataclass
class Solver:
    """What the attempts at one problem share."""

    system: System
    device: torch.device
    monitor: Monitor
    budget: float = math.inf  # the count of work at which to stop
    allowance: float = math.inf  # how much of that this solve was given
    may_iterate: bool = True
    is_trial: bool = False  # one of many solves within a fit, so no result for the user

    def __post_init__(self) -> None:
        self._is_linear: bool | None = None
        self._splits: dict[tuple[bool, ...], Split] = {}

    @functools.cached_property
    def _findings(self) -> Findings:
        return find_features(self.system, self.device)

    @functools.cached_property
    def breakpoints(self) -> list[list[float]]:
        return find_breakpoints(self.system, self.device, self._findings.switches, self._jumps)

    @functools.cached_property
    def _jumps(self) -> list[np.ndarray]:
        return flux_jumps(self.system, [feature.centre for feature in self._findings.features])

    def check_jumps(self, mesh: Mesh, remedy: str) -> None:
        """Within a cell no point would notice one, and the result would be for one material."""
        box = self.system.domain
        for k, points in enumerate(self._jumps):
            step = SAME * np.diff(box._ends)[:, 0] * (np.arange(len(box._ends)) == k)
            cells = [
                mesh.locate(*mesh.to_chart(x)) for x in (points - step, points + step) if len(x)
            ]
            if cells and (missed := (cells[0] == cells[1]) | (k not in box._space)).any():
                raise unmatched_jump(box, k, points[missed][0], remedy)

    def features(self, tol: float) -> list[Feature]:
        """Those that may change the solution by that much."""
        return [own for own in self._findings.features if own.weight > tol]

    def is_linear(self, mesh: Mesh) -> bool:
        if self._is_linear is None:
            self._is_linear = _grids.is_linear(self.system, mesh, self.device)
        return self._is_linear

    def _split(self, grid: Collocation) -> Split:
        if not grid.is_one_grid:
            return {}
        if (kinds := tuple(basis.periodic for basis in grid.mesh.bases)) not in self._splits:
            self._splits[kinds] = _grids.split_of(self.system, grid.mesh, self.device)
        return self._splits[kinds]

    def direct_cost(self, mesh: Mesh) -> Cost:
        grid = Collocation(self.system, mesh, self.device)
        return cost_of(grid, self._split(grid))

    def plan(self, mesh: Mesh) -> tuple[bool, Cost]:
        """Whether to go matrix-free, and the cost of one linear solve and of its estimate."""
        cost = self.direct_cost(mesh)
        fine = Collocation(self.system, finer(mesh, False), self.device)
        if not fine.is_one_grid:
            more = cost_of(fine, {})
            cost = Cost(cost.seconds + more.seconds, cost.bytes + more.bytes, cost.on_host)
        free = Collocation(self.system, fine.mesh, self.device, iterative=True)
        if (
            self.may_iterate
            and len(mesh.bases) > 1
            and cost.seconds > _DIRECT_SECONDS
            and can_solve(free)
        ):
            other = cost_of(free, {})
            if cost.seconds > 2 * other.seconds:
                return True, other._replace(seconds=2 * other.seconds)
        return False, cost

    def cheapest(self, mesh: Mesh) -> Mesh:
        """The mesh, or in a solid box a finer one that is solved faster, as a product of panels."""
        if len(mesh) == 1 or len(mesh.domain._space) < 3 or mesh.domain._region is not None:
            return mesh
        if (product := as_product(mesh, _MOST_PRODUCT_CELLS)) is None:
            return mesh
        return min(mesh, product, key=lambda own: self.plan(own)[1].seconds)

    def can_afford(self, mesh: Mesh) -> bool:
        cost, work = self.plan(mesh)[1], self.monitor.work
        most = min(_LARGEST_SHARE * self.allowance, self.budget - work.spent)
        return cost.bytes <= MOST_BYTES and work.forecast(cost.seconds) <= most

    def attempt(
        self,
        mesh: Mesh,
        guess: Guess | None,
        *,
        system: System | None = None,
        tolerance: float = 0.0,
        steps: int = MOST_STEPS,
    ) -> Attempt:
        """`system` is a variant of the solver's own."""
        iterative, cost = self.plan(mesh)
        self.monitor.work.expect(self.monitor.work.forecast(cost.seconds), self.budget)
        grid = Collocation(system or self.system, mesh, self.device, iterative)
        check_size(grid, cost)
        if cost.seconds > _SLOW_SECONDS and math.isinf(self.budget):
            warnings.warn(
                f"the {mesh.title} takes about {cost.seconds / 60:.0f} minutes a step on a laptop. "
                "Fewer nodes may be enough.",
                stacklevel=4,
            )
        self.monitor.work.spend(_OVERHEAD)
        _check_conditions(grid)
        try:
            values = self._start(grid, guess)
            attempt = Attempt(
                gauss_newton(grid, values, self.monitor, tolerance, steps), self.monitor
            )
            if iterative and attempt.fit.converged:
                _ = attempt.estimate  # which iterates too, and may fail in the same way
        except SlowConvergenceError:
            self.may_iterate = False
            return self.attempt(mesh, guess, system=system, tolerance=tolerance, steps=steps)
        return attempt

    def _start(self, grid: Collocation, guess: Guess | None) -> Tensor:
        is_free = guess is None or (isinstance(guess, Patch) and grid.mesh.cut.any())
        if is_free and self.is_linear(grid.mesh):
            values = grid.zeros()
        elif guess is not None:
            values = from_guess(grid, guess, self.monitor)
        else:
            values = first_guess(grid, self._split(grid), self.monitor)
        if (fault := first_fault(grid.linearise(values))) is None:
            return values
        if isinstance(guess, Patch):
            return self._start(grid, None)
        point = fault.block.points.coordinates()[(~fault.finite()).cpu().numpy().argmax()]
        at = grid.system.domain._describe_point(point)
        raise ValueError(
            f"{fault.block.label} or its derivative is not finite at {at}. Remove the singularity, "
            "or if it depends on the fields, give a guess that avoids it with initial=."
        )


def _check_conditions(grid: Collocation) -> None:
    box, mesh = grid.system.domain, grid.mesh
    for condition in grid.system.conditions:
        if all(block.residual is not condition for block in grid.blocks):
            faces = " and ".join(box._describe(face) for face in condition.faces)
            raise ValueError(
                f"`where` of {condition.label} selects no node on {faces}, with the {mesh.title} "
                f"on {box}. Widen it, or use more nodes."
            )
