"""Solves Galerkin's form matrix-free, by preconditioned GMRES."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MOST_STEPS, NEGLIGIBLE, PATIENCE
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.galerkin._bordered import Map, inner_of, inverses
from bwler.solver.linear._factor import LinearSolution, MatrixFreeFactor, SlowConvergenceError
from bwler.solver.linear._gmres import gmres
from bwler.solver.linear._operator import Operator


def _restarted(operator: Callable[[Tensor], Tensor], b: Tensor, tolerance: float) -> Tensor:
    wanted = tolerance * b.norm().item()
    x = 0 * b
    left = b
    for _ in range(2 * PATIENCE):
        krylov = gmres(operator, left, wanted, MOST_STEPS)
        x = x + krylov.x
        if not krylov.left > wanted:
            return x
        if not krylov.left < left.norm() / 2:
            break
        left = b - operator(x)
    raise SlowConvergenceError


class IteratedFactor(MatrixFreeFactor):
    """Its damping shortens most the parts of a step that the preconditioner has underrated.

    Args:
        solve: The preconditioner, from the inner rows `(..., rows)` to the continuous functions'
            unknowns.
    """

    full_accuracy = NEGLIGIBLE
    direct_accuracy = NEGLIGIBLE

    def __init__(self, jacobian: Jacobian, solve: Map, solve_transposed: Map) -> None:
        super().__init__(jacobian)
        inner = inner_of(jacobian)
        self._inner = solve
        self._solve, self._solve_transposed = inverses(jacobian, solve, solve_transposed)
        constraints = len(jacobian.residual) - len(inner.residual)
        # A held row's multiplier is a flux, which its own scale would hide from GMRES.
        least = inner.row_scales.where(~inner.is_held, torch.inf).min()
        self._scales = pad(inner.row_scales.maximum(least), (0, constraints), value=1.0)

    def solve(self, rows: Tensor) -> Tensor:
        return self._solve(rows)

    def on_batch(self) -> Map:
        """Gives the map from the inner rows `(..., rows)` to the continuous functions' unknowns."""
        return self._inner

    def solve_transposed(self, x: Tensor) -> Tensor:
        return self._solve_transposed(x)

    def least_squares(
        self,
        operator: Operator,
        residual: Tensor,
        monitor: Monitor,
        tolerance: float,
        damping: float = 0.0,
        iterations: int = MOST_STEPS // 2,
    ) -> LinearSolution:
        def preconditioned(x: Tensor) -> Tensor:
            monitor.work.spend(operator.seconds)
            return self.solve(operator.apply(x)) + damping * x

        x = _restarted(preconditioned, -self.solve(residual), tolerance)
        return LinearSolution(x, residual + operator.apply(x))

    def least_norm(self, operator: Operator, wanted: Tensor) -> Tensor:
        """The iterates are scaled by the rows' sizes, which makes them those of a function."""
        scales = self._scales

        def preconditioned(z: Tensor) -> Tensor:
            return self.solve_transposed(operator.adjoint(z / scales)) * scales

        return (
            _restarted(preconditioned, self.solve_transposed(wanted) * scales, NEGLIGIBLE) / scales
        )
