"""A multifrontal QR factorisation, for any mesh. csrc/solver/frontal.hpp has the method.

QR does not square the condition number, which graded and cut cells make too large for Cholesky.
"""

import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import natively
from bwler.solver.linear._factor import ExactFactor

# A smaller pivot means a singular problem, which is for the checks to report.
LEAST_PIVOT = 1e-14


class SparseQR(ExactFactor):
    description = "a sparse QR factorisation"

    def __init__(
        self, jacobian: Jacobian, damping: float, least_pivot: float, has_chords: bool
    ) -> None:
        """Plans the factorisation, which `factorise` then carries out."""
        super().__init__(jacobian)
        self.has_chords = has_chords
        used = jacobian.space.used
        self._native = extension.solver.Frontal(jacobian.native, used, damping, least_pivot)
        self.cost = _cost.sparse_qr(self._native.flops, self._native.bytes)

    def factorise(self, monitor: Monitor) -> None:
        while self._native.advance(torch.get_num_threads()):
            monitor.work.spend(0)  # each call is short, so that Ctrl-C and the clock get through

    def solve_normal(self, batch: Tensor) -> Tensor:
        return natively(self._native.solve, batch.flatten(1)).view(batch.shape)
