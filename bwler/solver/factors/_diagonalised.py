"""Preconditions Galerkin's form on a product of panels, by fast diagonalisation."""

from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.factors._iterated import IteratedFactor
from bwler.solver.galerkin._bordered import inner_of
from bwler.solver.galerkin._diagonalised import Diagonalised


class DiagonalisedFactor(IteratedFactor):
    description = "matrix-free GMRES, preconditioned by fast diagonalisation"

    def __init__(self, jacobian: Jacobian, monitor: Monitor) -> None:
        monitor.progress.show(jacobian.space.mesh, "solving matrix-free")
        inner = inner_of(jacobian)
        modes = Diagonalised(jacobian.space, [inner.products], is_constrained=inner is not jacobian)
        diagonal = modes.diagonal(1.0)

        def inverse(rows: Tensor, is_transposed: bool) -> Tensor:
            return modes.from_modes(modes.to_modes(rows, is_transposed) / diagonal, is_transposed)

        super().__init__(
            jacobian,
            lambda rows: inverse(rows / inner.row_scales, False),
            lambda x: inverse(x, True) / inner.row_scales,
        )
