"""Galerkin's rows with a few more below them: integrals, and conditions at single points.

Each of those fixes a mode that would be free, such as a constant. The sources must then balance,
which they do only to the error of their quadrature. So each constraint also brings a false source
of its own shape, as a Lagrange multiplier does, and the rows are taken without their part along
those.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import natively
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Tested
from bwler.solver.galerkin._jacobian import TestedJacobian

Map = Callable[[Tensor], Tensor]


class BorderedJacobian(Jacobian):
    """The constraints' rows come last.

    Attributes:
        constraints: Their Jacobian, as `(constraints, fields, size)`.
        moments: The same for the continuous functions' unknowns, as `(constraints, unknowns)`.
        sources: `(constraints, inner rows)`: the false sources in the scaled rows, orthonormal.
    """

    def __init__(self, space: Space, rows: list[Rows], scaling: Scaling) -> None:
        count = sum(isinstance(one.block, Tested) for one in rows)
        fields, weights, sums = scaling
        self.inner = inner = TestedJacobian(
            space, rows[:count], Scaling(fields, weights[:count], sums)
        )
        border = Jacobian(space, rows[count:], Scaling(fields, weights[count:]))
        self.constraints = border.adjoint(torch.diag(torch.ones_like(border.residual)))
        moments = natively(inner.continuous.moments, self.constraints.flatten(0, 1))
        self.moments = moments.reshape(len(self.constraints), -1)
        self.sources = torch.linalg.qr((self.moments * inner.row_scales).T).Q.T
        super().__init__(space, rows, scaling._replace(sums=inner.scaling.sums))

    def parts(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Cuts a vector where the constraints begin."""
        count = len(self.constraints)
        return y[..., :-count], y[..., -count:]

    def false_source(self, inner_rows: Tensor) -> Tensor:
        return inner_rows @ self.sources.T @ self.sources

    def balanced(self, inner_rows: Tensor) -> Tensor:
        return inner_rows - self.false_source(inner_rows)

    def combined(self, weighted: Tensor) -> Tensor:
        at_points, constraints = self.parts(weighted)
        return torch.cat([self.balanced(self.inner.combined(at_points)), constraints], -1)

    def uncombined(self, y: Tensor) -> Tensor:
        inner_rows, constraints = self.parts(y)
        return torch.cat([self.inner.uncombined(self.balanced(inner_rows)), constraints], -1)

    def weighted_changes(self, x: Tensor) -> Tensor:
        return super().apply(x)

    def apply(self, x: Tensor) -> Tensor:
        constraints = x.flatten(-2) @ self.constraints.flatten(1).T
        return torch.cat([self.balanced(self.inner.apply(x)), constraints], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        inner_rows, constraints = self.parts(y)
        of_constraints = torch.tensordot(constraints, self.constraints, 1)
        return self.inner.adjoint(self.balanced(inner_rows)) + of_constraints

    def restricted(self, x: Tensor) -> Tensor:
        return x

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        return self.inner.terms(x)

    def cell_sums(self, y: Tensor) -> np.ndarray:
        inner_rows, constraints = self.parts(y)
        return self.inner.cell_sums(inner_rows) + constraints.sum().item() * self.space.mesh.shares

    def by_cell(self, y: Tensor, with_data: bool = False) -> np.ndarray:
        return self.cell_sums(y.square())

    def most_violated(self) -> str:
        return self.rows[-1].block.label


def inner_of(jacobian: Jacobian) -> TestedJacobian:
    inner = jacobian.inner if isinstance(jacobian, BorderedJacobian) else jacobian
    assert isinstance(inner, TestedJacobian)
    return inner


def inverses(jacobian: Jacobian, solve: Map, solve_transposed: Map) -> tuple[Map, Map]:
    """Makes a factor's two solves, from those between the inner rows and the unknowns."""
    continuous = inner_of(jacobian).continuous
    fields = jacobian.space.shape[0]
    whole, whole_transposed = with_border(jacobian, solve, solve_transposed)
    return (
        lambda rows: natively(continuous.coefficients, whole(rows).view(fields, -1)),
        lambda x: whole_transposed(natively(continuous.moments, x).flatten()),
    )


def with_border(jacobian: Jacobian, solve: Map, solve_transposed: Map) -> tuple[Map, Map]:
    """From a map of the inner rows to the unknowns, and its transpose, to those of all rows."""
    if not isinstance(jacobian, BorderedJacobian):
        return solve, solve_transposed
    constraints = jacobian.moments
    responses = torch.stack([solve(source) for source in jacobian.sources])
    # The changes that move one constraint each. The pseudo-inverse allows for one given twice.
    changes = torch.linalg.pinv(responses @ constraints.T) @ responses

    def whole(rows: Tensor) -> Tensor:
        inner_rows, wanted = jacobian.parts(rows)
        x = solve(inner_rows)
        return x + (wanted - x @ constraints.T) @ changes

    def whole_transposed(x: Tensor) -> Tensor:
        multipliers = changes @ x
        return torch.cat([solve_transposed(x - multipliers @ constraints), multipliers])

    return whole, whole_transposed
