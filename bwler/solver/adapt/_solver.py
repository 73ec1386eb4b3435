"""What the attempts at one problem share: its features, the choice of a method, and the budget."""

import functools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._outline import Edge
from bwler.pde._jumps import SAME, flux_jumps, unmatched_jump
from bwler.pde._system import System
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor, OverBudgetError, OverMemoryError
from bwler.solver._thresholds import MOST_STEPS
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._field_features import meeting_field_features, missed
from bwler.solver.adapt._growing_errors import following_growth, rounding_after_a_dip
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._cgls import SlowConvergenceError
from bwler.solver.linear._choice import can_solve, cost_of
from bwler.solver.linear._memory import check_size
from bwler.solver.linear._protocol import Split
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import as_product
from bwler.solver.nonlinear import _grids
from bwler.solver.nonlinear._gauss_newton import Fit, can_reuse, first_fault, gauss_newton
from bwler.solver.nonlinear._start import Guess, first_guess, from_guess
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._breakpoints import find_breakpoints, switches
from bwler.solver.verify._estimate import finer
from bwler.solver.verify._features import Feature, Findings, find_features
from bwler.solver.verify._near import around_features

# A dense factorisation is the more robust choice, so it is taken while it needs less than this.
_DIRECT_SECONDS = 0.4
# A given grid that takes longer than this for each step gets a warning.
_SLOW_SECONDS = 60
# No mesh that the solver chooses may take more than this share of the budget.
_LARGEST_SHARE = 1 / 2
_MOST_PRODUCT_CELLS = 20_000
# The nodes along an axis of one element that are enough to show a missing condition.
_FEW_NODES = 10
# The Python around one attempt, in a laptop's seconds.
_OVERHEAD = 0.015
# Those to mesh an edge of the outline.
_EDGE_SECONDS = 0.002


@dataclass
class Solver:
    system: System
    device: torch.device
    monitor: Monitor
    tol: float  # of the whole solve; data that are less rough get no breakpoints
    budget: float = math.inf  # the count of work at which to stop
    allowance: float = math.inf  # how much of that this solve was given
    may_iterate: bool = True
    is_trial: bool = False  # one of many solves within a fit, so no result for the user

    def __post_init__(self) -> None:
        self.precedent: Solution | None = None  # whose meshes it starts from
        self.known: Attempt | None = None  # the last of the precedent's solve, or of its own
        self.known_cuts: list[tuple[Edge, list[float]]] = []
        is_affine = all(residual.is_affine for residual in self.system.residuals)
        # Samples may miss a narrow feature in the fields' values, but its trigger shows it.
        has_triggers = any(residual.field_triggers for residual in self.system.residuals)
        self._is_linear: bool | None = is_affine if is_affine or has_triggers else None
        self._splits: dict[tuple[bool, ...], Split] = {}

    @functools.cached_property
    def _findings(self) -> Findings:
        return find_features(self.system, self.device)

    @functools.cached_property
    def breakpoints(self) -> list[list[float]]:
        return find_breakpoints(
            self.system, self.device, self.tol, self._findings.switches, self._jumps
        )

    @functools.cached_property
    def _jumps(self) -> list[np.ndarray]:
        return flux_jumps(self.system, [feature.centre for feature in self._findings.features])

    def cuts(self, edge: Edge) -> list[float]:
        """The parameters at which an edge of the outline needs a vertex."""
        self.monitor.work.spend(_EDGE_SECONDS)
        self.known_cuts.append((edge, found := switches(self.system, self.device, edge)))
        return found

    def check_jumps(self, mesh: Mesh, remedy: str) -> None:
        """Within a cell no point would notice one, and the result would be for one material."""
        domain = self.system.domain
        for k, points in enumerate(self._jumps):
            step = SAME * np.diff(domain.ends)[:, 0] * (np.arange(len(domain.ends)) == k)
            cells = [
                mesh.locate(*mesh.mapping.to_chart(x))
                for x in (points - step, points + step)
                if len(x)
            ]
            if cells and (missed := (cells[0] == cells[1]) | (k not in domain.space)).any():
                raise unmatched_jump(domain, k, points[missed][0], remedy)

    def features(self, tol: float) -> list[Feature]:
        """Those that may change the solution by that much."""
        return [own for own in self._findings.features if own.weight > tol]

    def meeting(self, mesh: Mesh, tol: float) -> Mesh:
        """The mesh, with cells and nodes enough to meet all that is known to matter."""
        usual = Nodes.of(self.system, mesh, tol).usual
        return around_features(mesh, self.features(tol), range(len(mesh.bases)), usual)

    def missed_by(self, attempt: Attempt, tol: float) -> Mesh | None:
        """A finer mesh, if the attempt shows something that its own mesh and estimate may miss."""
        for_features = meeting_field_features(self.system, attempt.patch, tol)
        return for_features or following_growth(attempt.fit.jacobian, tol)

    def rounding_floor(self, attempt: Attempt) -> float:
        """A relative error that no estimate would show."""
        return 0.0 if self.system.is_eigenproblem else rounding_after_a_dip(attempt.fit.jacobian)

    def is_linear(self, mesh: Mesh) -> bool:
        if self._is_linear is None:
            self._is_linear = _grids.is_linear(self.system, mesh, self.device)
        return self._is_linear

    def _split(self, grid: Collocation) -> Split:
        if not grid.is_one_grid or len(grid.mesh.bases) == 1:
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
        if len(mesh) == 1 or len(mesh.domain.space) < 3 or mesh.domain.region is not None:
            return mesh
        if (product := as_product(mesh, _MOST_PRODUCT_CELLS)) is None:
            return mesh
        return min(mesh, product, key=lambda own: self.plan(own)[1].seconds)

    def obstacle(self, mesh: Mesh) -> OverBudgetError | None:
        """The limit that a solve on the mesh would pass, if any."""
        cost, work = self.plan(mesh)[1], self.monitor.work
        most = min(_LARGEST_SHARE * self.allowance, self.budget - work.spent)
        if work.forecast(cost.seconds) > most:
            return OverBudgetError()
        return OverMemoryError(cost.bytes) if cost.bytes > work.memory else None

    def can_afford(self, mesh: Mesh) -> bool:
        return self.obstacle(mesh) is None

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
        known, self.known = self.known, None
        known = known if known and known.grid.mesh is mesh else None
        layout = known.grid.layout if known else None
        grid = Collocation(system or self.system, mesh, self.device, iterative, layout)
        check_size(grid, cost)
        if iterative and grid.blocks and not can_solve(grid):  # its rows call for another scheme
            self.may_iterate = False
            # Mostly a condition is missing, which a few nodes show as well as a costly factor.
            few = Mesh.of_axes(
                mesh.domain, mesh.domain.axes([_FEW_NODES] * len(mesh.bases), "grid")
            )
            if (trial := self.attempt(few, guess, system=system)).not_unique:
                return trial
            return self.attempt(mesh, guess, system=system, tolerance=tolerance, steps=steps)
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
            if known and (iterative or not can_reuse(known.fit, grid.linearise(values))):
                known = None
            earlier = known.fit if known else None
            fit = gauss_newton(grid, values, self.monitor, tolerance, steps, earlier)
            if not fit.converged and any(r.divides for r in grid.system.residuals):
                fit = self._across_poles(grid, values, tolerance, steps) or fit
            attempt = Attempt(fit, self.monitor, known)
            if iterative and attempt.fit.converged:
                _ = attempt.estimate  # which iterates too, and may fail in the same way
        except SlowConvergenceError:
            self.may_iterate = False
            return self.attempt(mesh, guess, system=system, tolerance=tolerance, steps=steps)
        return attempt

    def _across_poles(
        self, grid: Collocation, values: Tensor, tolerance: float, steps: int
    ) -> Fit | None:
        """A divisor's zero may be no pole, as in sin(u) / u, or the solution may lie beyond it."""
        free = grid.system.with_each(lambda residual: replace(residual, divides=False))
        other = Collocation(free, grid.mesh, self.device, grid.iterative, grid.layout)
        fit = gauss_newton(other, values, self.monitor, tolerance, steps)
        is_regular = (
            fit.converged and not missed(free, GridFunction(grid.mesh, fit.values), 1.0).any()
        )
        return fit if is_regular else None

    def _start(self, grid: Collocation, guess: Guess | None) -> Tensor:
        is_free = guess is None or (isinstance(guess, GridFunction) and grid.mesh.cut.any())
        if is_free and self.is_linear(grid.mesh):
            values = grid.zeros()
        elif guess is not None:
            values = from_guess(grid, guess, self.monitor)
        else:
            values = first_guess(grid, self._split(grid), self.monitor)
        if (fault := first_fault(grid.linearise(values))) is None:
            return values
        if isinstance(guess, GridFunction):
            return self._start(grid, None)
        point = fault.block.points.coordinates()[(~fault.finite()).cpu().numpy().argmax()]
        at = grid.system.domain.describe_point(point)
        raise ValueError(
            f"{fault.block.label} or its derivative is not finite at {at}. Remove the singularity, "
            "or if it depends on the fields, give a guess that avoids it with initial=."
        )


def _check_conditions(grid: Collocation) -> None:
    domain, mesh = grid.system.domain, grid.mesh
    for condition in grid.system.conditions:
        if all(block.residual is not condition for block in grid.blocks):
            faces = " and ".join(domain.describe(face) for face in condition.faces)
            raise ValueError(
                f"`where` of {condition.label} selects no node on {faces}, with the {mesh.title} "
                f"on {domain}. Widen it, or use more nodes."
            )
