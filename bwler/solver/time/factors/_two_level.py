"""The factor of a step on the cells of a solid, where no sparse LU is affordable."""

from functools import partial

import numpy as np
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._points import linearly
from bwler.solver.factors._two_level import Cycle
from bwler.solver.galerkin._blocks import continuous_on
from bwler.solver.galerkin._bordered import Map
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau, along
from bwler.solver.time.factors._galerkin import parts_of, scales_of
from bwler.solver.time.factors._protocol import StepFactor


class TwoLevelStages(StepFactor):
    """Each conjugate pair of Radau's eigenvalues gives a complex steady problem, and one cycle."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        return _cost.two_level_stages(grid.unknowns, stages)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        grid = linear.lines.grid
        blocks, vectors, inverse = radau.pairs
        self._vectors, self._inverse = units.new_tensor(vectors), units.new_tensor(inverse)
        parts = parts_of(linear, radau, units)
        rates = (blocks[:, 0, 0] + 1j * blocks[:, 1, 0]) / length
        scales = scales_of(parts, grid, radau.m / abs(length))
        self.cost = self.forecast(grid, radau.m)
        self.seconds = _cost.two_level_cycle(radau.m * grid.unknowns)
        monitor.work.spend(self.cost.seconds)
        self._cycle = Cycle(grid, parts, rates, scales, monitor)
        self._continuous = continuous_on(grid.layout)
        self._units = units[:, None]
        self._shape = radau.m, *grid.shape

    def _solve(self, pairs: np.ndarray, threads: int, is_transposed: bool = False) -> np.ndarray:
        m, fields, _ = self._shape
        parts = pairs.reshape(m // 2, 2, -1, fields, self._continuous.width)
        cycle = self._cycle.transposed if is_transposed else self._cycle
        solved = cycle(parts[:, 0] + 1j * parts[:, 1], threads)
        return np.stack([solved.real, solved.imag], 1).reshape(pairs.shape)

    def _unknowns(self, rows: Tensor) -> Tensor:
        pairs = along(self._inverse, rows)
        solved = linearly(self._solve, partial(self._solve, is_transposed=True), pairs)
        return along(self._vectors, solved).unflatten(-1, (len(self._units), -1)) * self._units

    def on_batch(self) -> Map:
        """Gives the map from rows `(m, batch, rows)` to the continuous functions' unknowns."""
        return lambda rows: self._unknowns(rows).flatten(-2)

    def __call__(self, rows: Tensor) -> Tensor:
        continuous = self._continuous
        flat = self._unknowns(rows).reshape(-1, continuous.width)
        return linearly(continuous.coefficients, continuous.moments, flat).view(self._shape)
