"""The factor of a step on any mesh. csrc/solver/schur.hpp has the method."""

import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._points import linearly
from bwler.solver.factors._sparse_qr import LEAST_PIVOT
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.schemes._elements import Elements
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau
from bwler.solver.time.factors._protocol import StepFactor, frozen, weights_of


class Schur(StepFactor):
    """Each 2 × 2 block of the Schur form is a steady problem with twice the fields."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        assert isinstance(grid, Elements)
        flops, size = grid.forecast()
        return _cost.schur_blocks(2**3 * stages / 2 * flops, 2**2 * stages / 2 * size)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        lines, (form, basis), scales = linear.lines, radau.schur, units.tolist()
        rows = zip(
            frozen(linear, radau, scales), weights_of(linear, radau, length, units), strict=True
        )
        groups = [lines.group(one, False, weights) for one, weights in rows]
        terms = extension.solver.Terms((lines.evolution.depth + 1) * len(scales), groups, 1)
        self._native = native = extension.solver.Schur(
            terms, len(scales), form / length, basis, lines.grid.used, LEAST_PIVOT
        )
        self._units, self._shape = units[:, None], (radau.m, *lines.grid.shape)
        self.cost = _cost.schur_blocks(native.flops, native.bytes)
        self.seconds = _cost.applying(self.cost)
        begin_factorising(lines.grid.mesh, lines.grid.device, self.cost, monitor)
        while native.advance(torch.get_num_threads()):
            monitor.work.spend(0)  # which looks at the clock

    def __call__(self, rows: Tensor) -> Tensor:
        stages = linearly(self._native.apply, self._native.adjoint, rows)
        return stages.view(self._shape) * self._units
