"""The factor of an ODE's step."""

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau
from bwler.solver.time.factors._protocol import StepFactor


class Dense(StepFactor):
    """With no space, the Jacobian is small enough to invert as it is."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        return _cost.dense_inverse(stages * grid.unknowns)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        m, depth, rows = radau.m, linear.lines.evolution.depth, linear.rows
        places = [(q, i, f) for i, one in enumerate(rows) for f, (q,) in one.coefficients]
        coefficients = [a.expand(m, -1) for one in rows for a in one.coefficients.values()]
        slopes, scales = np.zeros((depth + 1, len(rows), len(units), m)), units.cpu().numpy()
        if places:
            slopes[tuple(zip(*places, strict=True))] = torch.cat(coefficients, 1).T.cpu().numpy()
        derivative, whole = radau.matrix / length, np.zeros((m, len(rows), m, len(units)))
        for q, a in enumerate(slopes * scales[:, None]):
            power = np.linalg.matrix_power(derivative, q)
            whole += a.transpose(2, 0, 1)[:, :, None] * power[:, None, :, None]
        matrix = whole.reshape(m * len(rows), -1)
        with np.errstate(all="ignore"):
            lengths = np.abs(matrix).max(1).clip(1e-300)
            try:
                invert = np.linalg.inv if len(rows) == len(units) else np.linalg.pinv
                inverse = invert(matrix / lengths[:, None]) / lengths * np.tile(scales, m)[:, None]
            except np.linalg.LinAlgError:
                inverse = np.full(matrix.T.shape, np.nan)
        self._inverse = torch.from_numpy(inverse).to(units.device)
        self.cost = self.forecast(linear.lines.grid, m)
        self.seconds = _cost.applying(self.cost)
        monitor.work.spend(self.cost.seconds)

    def __call__(self, rows: Tensor) -> Tensor:
        return (self._inverse @ rows.flatten()).view(len(rows), -1, 1)
