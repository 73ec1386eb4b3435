"""One solve of one system: what its levels share, and the solve on one mesh."""

import contextlib
import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor, OverBudgetError, OverMemoryError
from bwler.solver._thresholds import MOST_CELLS, MOST_STEPS
from bwler.solver.adapt._field_features import missed, refined_for_field_features
from bwler.solver.adapt._growing_errors import following_growth, rounding_after_a_dip
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._survey import Survey
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Rows
from bwler.solver.linear._factor import SlowConvergenceError
from bwler.solver.linear._memory import check_size
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import as_product
from bwler.solver.nonlinear._gauss_newton import first_fault, gauss_newton
from bwler.solver.nonlinear._start import Guess, first_guess, from_guess
from bwler.solver.schemes._choice import candidate, check_method, discretise, is_separable
from bwler.solver.schemes._trials import rows_at_random, shrunk, small_element
from bwler.solver.verify._near import around_features
from bwler.solver.verify._uniqueness import missing_conditions

# The work that choosing the mesh may take, in modelled seconds, if `tol` is given.
_BUDGET = 75
# The same without `tol`, where the user waits for no particular accuracy.
_CASUAL_BUDGET = 20
# The most nodes along an axis of one element, unless its factorisation is cheap.
LONGEST_AXIS = 64


class Plan(NamedTuple):
    """How a mesh would be solved, and the cost of one linear solve with its estimate."""

    is_matrix_free: bool
    cost: Cost


@dataclass
class Task:
    """One system to solve, with its device, its budget and the survey of its data.

    Attributes:
        budget: The count of work at which to stop.
        allowance: The work that this solve was given.
        may_iterate: Whether a matrix-free solve is still worth trying.
        is_trial: Whether it is one of many solves within a fit, and so no result for the user.
        why_cut: Why no cells follow the shapes of a solid, as a sentence for `Solution.method`.
    """

    system: System
    device: torch.device
    monitor: Monitor
    tol: float
    budget: float = math.inf
    allowance: float = math.inf
    may_iterate: bool = True
    is_trial: bool = False
    why_cut: str | None = None

    longest_axis: ClassVar[int] = LONGEST_AXIS

    def __post_init__(self) -> None:
        self.survey = Survey(self.system, self.device, self.tol, self.monitor.work)
        self._is_linear: bool | None = None

    def allow(self, tol: float | None) -> None:
        """Sets the budget. In a fit, the user's covers all the solves, and the default each one."""
        work = self.monitor.work
        default = _CASUAL_BUDGET if tol is None else _BUDGET
        self.allowance = work.total if math.isfinite(work.total) else default
        self.budget = min(work.spent + self.allowance, work.total)

    def start_on(self, first: Mesh) -> None:
        """Starts the budget anew. The default leaves room for the first mesh, however large."""
        work = self.monitor.work
        room = 2 * self.plan(first).cost.seconds
        self.budget = min(work.spent + self.allowance + room, work.total)

    def refined_for_features(self, mesh: Mesh, tol: float) -> Mesh:
        """Gives the mesh with cells and nodes enough to meet all that is known to matter."""
        usual = NodeCounts.of(self.system, mesh, tol).usual
        return around_features(mesh, self.survey.features(tol), range(len(mesh.bases)), usual)

    def missed_by(self, level: Level, tol: float) -> Mesh | None:
        """A finer mesh, if the level shows something that its own mesh and estimate may miss."""
        for_features = refined_for_field_features(self.system, level.function, tol)
        return for_features or following_growth(level.solved.jacobian, tol)

    def rounding_floor(self, level: Level) -> float:
        """Gives a relative error that rounding may leave, and that no estimate would show."""
        return rounding_after_a_dip(level.solved.jacobian)

    def is_linear(self, mesh: Mesh) -> bool:
        """Whether the Jacobian is the same everywhere. It guides the cost, never the result."""
        if all(residual.is_affine for residual in self.system.residuals):
            return True
        # Samples may miss a narrow feature in the fields' values, but an event function shows it.
        if any(residual.field_triggers for residual in self.system.residuals):
            return False
        if self._is_linear is None:
            trial = candidate(self.system, shrunk(mesh), self.device)
            first, second = (rows_at_random(trial, i, self.system.integrals) for i in (0, 1))
            self._is_linear = all(map(_has_same_coefficients, first, second))
        return self._is_linear

    def direct_cost(self, mesh: Mesh) -> Cost:
        return candidate(self.system, mesh, self.device).cost()

    def plan(self, mesh: Mesh) -> Plan:
        """Chooses the linear solver: a factorisation, which is more robust, unless it is costly."""
        direct = candidate(self.system, mesh, self.device)
        cost = direct.cost().plus(direct.estimate_cost())
        if (
            self.may_iterate
            and cost.seconds > _cost.COSTLY
            and (matrix_free := direct.matrix_free())
        ):
            one_solve = matrix_free.estimate_cost()
            if 2 * one_solve.seconds < cost.seconds:
                return Plan(True, one_solve._replace(seconds=2 * one_solve.seconds))
        return Plan(False, cost)

    def cheapest(self, mesh: Mesh) -> Mesh:
        """The mesh, or in a solid box its product of panels, if fast diagonalisation takes that."""
        if len(mesh) == 1 or len(mesh.domain.space) < 3 or mesh.domain.region is not None:
            return mesh
        product = as_product(mesh, MOST_CELLS) if self.may_iterate else None
        return product if product and is_separable(product, self.system) else mesh

    def obstacle(self, mesh: Mesh) -> OverBudgetError | None:
        """Gives the limit that a solve on the mesh would pass, if any.

        No single solve may take over half the allowance.
        """
        cost = self.plan(mesh).cost
        work = self.monitor.work
        if work.forecast(cost.seconds) > min(self.allowance / 2, self.budget - work.spent):
            return OverBudgetError()
        return OverMemoryError(cost.bytes) if cost.bytes > work.memory else None

    def _afford(self, mesh: Mesh) -> Plan:
        plan = self.plan(mesh)
        work = self.monitor.work
        work.expect(work.forecast(plan.cost.seconds), self.budget)
        check_size(mesh, self.device, plan.cost)
        if plan.cost.seconds > _BUDGET and math.isinf(self.budget):
            warnings.warn(
                f"the {mesh.title} takes about {plan.cost.seconds / 60:.0f} minutes a step on a "
                "laptop. Fewer nodes may be enough.",
                stacklevel=7,
            )
        return plan

    def solve(
        self,
        mesh: Mesh,
        guess: Guess | None,
        *,
        system: System | None = None,
        tolerance: float = 0.0,
        steps: int = MOST_STEPS,
        warm_start: Level | None = None,
    ) -> Level:
        """Solves on one mesh.

        Args:
            system: A variant of the task's system.
            warm_start: A level of a like problem. On the same mesh, its points and factors serve.
        """
        warm_start = warm_start if warm_start and warm_start.mesh is mesh else None
        layout = warm_start.discretisation.layout if warm_start else None
        direct = candidate(system or self.system, mesh, self.device, layout)
        check_method(direct)
        level_on = functools.partial(self._level, guess=guess, tolerance=tolerance, steps=steps)
        is_solid = len(mesh) > 1 and len(mesh.domain.space) > 2 and mesh.domain.region is None
        if is_solid and missing_conditions(direct.system):  # which few nodes show as well
            small = discretise(direct.system, small_element(direct.system, mesh), self.device)
            if (trial := level_on(small)).freedom():
                return trial
        if not self._afford(mesh).is_matrix_free or not (matrix_free := direct.matrix_free()):
            return level_on(direct.checked(), warm_start=warm_start)
        with contextlib.suppress(SlowConvergenceError):
            level = level_on(matrix_free)
            if level.solved.is_converged:
                level.estimate()  # which iterates too, and may fail in the same way
            return level
        self.may_iterate = False
        return self.solve(mesh, guess, system=system, tolerance=tolerance, steps=steps)

    def _level(
        self,
        discretisation: Discretisation,
        guess: Guess | None,
        tolerance: float,
        steps: int,
        warm_start: Level | None = None,
    ) -> Level:
        monitor = self.monitor
        monitor.work.spend(_cost.discretising())
        discretisation.check_conditions()
        values = self._start(discretisation, guess)
        if warm_start and not warm_start.solved.has_factor_for(discretisation.linearise(values)):
            warm_start.release()
            warm_start = None
        earlier = warm_start.solved if warm_start else None
        solved = gauss_newton(discretisation, values, monitor, tolerance, steps, earlier)
        if not solved.is_converged and any(r.divides for r in discretisation.system.residuals):
            # A divisor's zero may be no pole, as in sin(u) / u, or the solution may lie beyond it.
            system = discretisation.system.with_each(lambda r: replace(r, divides=False))
            other = gauss_newton(discretisation.of(system), values, monitor, tolerance, steps)
            function = GridFunction(discretisation.mesh, other.values)
            if other.is_converged and not missed(system, function, 1.0).any():
                solved = other
        return Level.after(warm_start, solved, monitor) if warm_start else Level(solved, monitor)

    def _start(self, discretisation: Discretisation, guess: Guess | None) -> Tensor:
        if guess is not None:
            values = from_guess(discretisation, guess, self.monitor)
        elif self.is_linear(discretisation.mesh):
            values = discretisation.zeros()
        else:
            values = first_guess(discretisation, self.monitor)
        if (fault := first_fault(discretisation.linearise(values))) is None:
            return values
        if isinstance(guess, GridFunction):
            return self._start(discretisation, None)
        point = fault.block.points.coordinates()[(~fault.finite()).cpu().numpy().argmax()]
        at = self.system.domain.describe_point(point)
        raise ValueError(
            f"{fault.block.label} or its derivative is not finite at {at}. Remove the singularity, "
            "or if it depends on the fields, give a guess that avoids it with initial=."
        )


def _has_same_coefficients(first: Rows, second: Rows) -> bool:
    a, b = first.coefficients, second.coefficients
    return a.keys() == b.keys() and all(torch.equal(a[term], b[term]) for term in a)
