"""How a solution changes with what its residuals use, by the implicit function theorem.

The residual r(u, p) stays zero, so du = -J⁺ (∂r/∂p) dp. Time stepping applies this to each step.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bwler._implicit import linear
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, NEGLIGIBLE
from bwler.solver.adapt._level import LevelFields
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._factor import ExactFactor, Factor
from bwler.solver.mesh._motion import Motion
from bwler.solver.nonlinear._gauss_newton import NewtonResult
from bwler.solver.solution._fields import Fields
from bwler.solver.time._record import SteppedFields
from bwler.solver.time._sensitivity import Push, changes_in_steps


class Response:
    """The linear map from a change of the weighted rows to that of the solution.

    Args:
        factor: One of a Jacobian that is close to this one, if there is any.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        jacobian: Jacobian,
        factor: Factor | None,
        monitor: Monitor,
    ) -> None:
        self._discretisation = discretisation
        self.jacobian = jacobian
        self._factor = factor
        self._monitor = monitor
        self._is_own = not isinstance(factor, ExactFactor) and factor is not None

    @classmethod
    def at(cls, solved: NewtonResult, monitor: Monitor) -> "Response":
        """The Jacobian is taken now, since the residuals may change before it is used."""
        discretisation, values, jacobian, factor, is_converged = solved
        if is_converged and isinstance(factor, ExactFactor) and factor.has_chords:
            return cls(discretisation, jacobian, factor, monitor)
        return cls(discretisation, discretisation.jacobian_at(values), None, monitor)

    def factor(self) -> Factor:
        if not self._is_own or self._factor is None:
            self._factor = self._discretisation.factorise(self.jacobian, 0.0, self._monitor)
            self._is_own = True
        return self._factor

    def _step(self, rows: Tensor) -> Any:
        jacobian, factor = self.jacobian, self._factor
        rows = jacobian.combined(rows)
        step = factor.chords(jacobian, rows, self._monitor, NEGLIGIBLE) if factor else None
        if step is None:
            factor = self.factor()
            accuracy = min(factor.full_accuracy, HALF_DIGITS / MARGIN)
            step = factor.least_squares(jacobian, rows, self._monitor, accuracy)
        return step

    def _apply(self, rows: Tensor) -> Tensor:
        return self._step(rows).x * self.jacobian.units

    def unmet(self, rows: Tensor) -> float:
        """The share of a change of the rows that least squares cannot take out."""
        return (self._step(rows).left.norm() / rows.norm()).item() if rows.any() else 0.0

    def _transposed(self, grad: Tensor) -> Tensor:
        jacobian, factor = self.jacobian, self._factor
        wanted = grad * jacobian.units
        multipliers = factor.transposed_chords(jacobian, wanted) if factor else None
        if multipliers is None:
            multipliers = self.factor().least_norm(jacobian, wanted)
        return -jacobian.uncombined(multipliers)

    def __call__(self, rows: Tensor) -> Tensor:
        return linear(self._apply, self._transposed, rows, self._discretisation.zeros())


def graph_of_rows(rows: Tensor) -> Tensor:
    """The `Push` that leaves zeros, which have the graph of the change."""
    return rows - rows.detach()


def changes(
    fields: Fields, system: System, motion: Motion | None, pushes: Sequence[Push], monitor: Monitor
) -> list[Fields]:
    """The change of a solution for each push. `system` has the unknowns that those follow."""
    if isinstance(fields, SteppedFields):
        return changes_in_steps(fields, system, motion, pushes, monitor)
    assert isinstance(fields, LevelFields)
    solved = fields.level.solved
    with torch.no_grad():
        response = Response.at(solved, monitor)
    with torch.enable_grad():
        rows = solved.discretisation.of(system).residual(solved.values, motion)
    return [fields.holding([response(push(rows) * response.jacobian.weights)]) for push in pushes]
