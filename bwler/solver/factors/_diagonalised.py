"""Solves Galerkin's form on a product of panels matrix-free, by preconditioned GMRES."""

from collections.abc import Callable

from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MOST_STEPS, NEGLIGIBLE, PATIENCE
from bwler.solver.discretise._points import natively
from bwler.solver.galerkin._diagonalised import Diagonalised
from bwler.solver.galerkin._jacobian import TestedJacobian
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


class DiagonalisedFactor(MatrixFreeFactor):
    """Its damping shortens most the parts of a step that the preconditioner has underrated."""

    description = "matrix-free GMRES, preconditioned by fast diagonalisation"
    full_accuracy = NEGLIGIBLE

    def __init__(self, jacobian: TestedJacobian, monitor: Monitor) -> None:
        super().__init__(jacobian)
        monitor.progress.show(jacobian.space.mesh, "solving matrix-free")
        self._jacobian = jacobian
        self._modes = Diagonalised(jacobian.space, [jacobian.products])
        self._diagonal = self._modes.diagonal(1.0)

    def _inverse(self, rows: Tensor) -> Tensor:
        return self._modes.from_modes(self._modes.to_modes(rows) / self._diagonal)

    def solve(self, rows: Tensor) -> Tensor:
        jacobian = self._jacobian
        unknowns = self._inverse(rows / jacobian.row_scales).view(jacobian.space.shape[0], -1)
        return natively(jacobian.continuous.coefficients, unknowns)

    def solve_transposed(self, x: Tensor) -> Tensor:
        jacobian = self._jacobian
        moments = natively(jacobian.continuous.moments, x)
        return self._inverse(moments.flatten()) / jacobian.row_scales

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
        scales = self._jacobian.row_scales

        def preconditioned(z: Tensor) -> Tensor:
            return self.solve_transposed(operator.adjoint(z / scales)) * scales

        return (
            _restarted(preconditioned, self.solve_transposed(wanted) * scales, NEGLIGIBLE) / scales
        )
