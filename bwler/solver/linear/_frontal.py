"""A multifrontal QR factorisation, for any mesh. csrc/solver/frontal.hpp has the method.

QR does not square the condition number, which graded and cut cells make too large for Cholesky.
"""

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import EXTENSION, Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import natively
from bwler.solver.discretise._rows import cell_weights
from bwler.solver.discretise._scheme import orders_in_chart
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.linear._protocol import Factor, Split

# A smaller pivot means a singular problem, which is for the verdict to report.
LEAST_PIVOT = 1e-14
# The operations and the bytes of the unions, over the cube and the square of the first cut's λs.
_UNION_FLOPS, _UNION_BYTES = 60, 300
# The rows of a cut cell, over its unknowns.
_CUT_ROWS = 2.5


def forecast_of(grid: Collocation) -> tuple[float, float]:
    """About the operations and the bytes of the factorisation."""
    mesh, orders = grid.mesh, orders_in_chart(grid.system, grid.mesh)
    is_square = grid.spare == "nowhere"
    is_split = mesh.is_split
    points = (mesh.counts - orders.max(0) * (grid.spare != "everywhere")).clip(1).astype(float)
    unknowns = len(orders) * mesh.counts.prod(1, float)
    interface = 2 * (points.prod(1)[:, None] / points * orders.sum(0) * is_split).sum(1)
    width = unknowns + interface
    height = width - interface / 2 * is_square + _CUT_ROWS * unknowns * mesh.cut
    dims = max(is_split.sum(), 1)
    cells = interface.sum() ** 2 / (np.square(interface).sum() or 1) or 1  # the large ones
    first_cut = interface.sum() / 2 / (dims * cells ** (1 / dims))
    share = 0.4 if is_square else 1  # its fronts have half as many rows
    flops = (
        1.5 * (height * width * np.minimum(height, width)).sum()
        + share * _UNION_FLOPS * first_cut**3
    )
    size = 4 * (width * height).sum() + 16 * (width * height).max() + _UNION_BYTES * first_cut**2
    return flops, size


class SparseQR(Factor):
    is_exact, staleness = True, 0.2

    @staticmethod
    def takes(grid: Collocation) -> bool:
        return not grid.iterative

    @staticmethod
    def cost(grid: Collocation, split: Split) -> Cost:
        return _cost.sparse_qr(*forecast_of(grid))

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        grid = jacobian.grid
        pivot = EXTENSION / 10 if grid.mesh.cut.any() else LEAST_PIVOT
        least = pivot * cell_weights(grid.mesh).min()
        self._native = extension.solver.Frontal(jacobian.native, grid.used, damping, least)
        if self._native.bytes > _cost.LARGE:
            grid.forget(also_factors=False)
        begin_factorising(grid, _cost.sparse_qr(self._native.flops, self._native.bytes), monitor)
        while self._native.advance(torch.get_num_threads()):
            monitor.work.spend(0)  # each call is short, so that Ctrl-C and the clock get through

    def __call__(self, x: Tensor) -> Tensor:
        return natively(self._native.solve, x.flatten(1)).view(x.shape)
