"""The factor of a slab on any mesh."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._points import linearly
from bwler.solver.discretise._rows import Rows
from bwler.solver.linear._frontal import LEAST_PIVOT, forecast_of
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.linear._protocol import Cost
from bwler.solver.time._evolution import timeless
from bwler.solver.time._lines import Linearisation, points_for
from bwler.solver.time._radau import Radau
from bwler.solver.time.factors._protocol import (
    BYTE_SECONDS,
    CALL_SECONDS,
    SlabFactor,
    frozen,
    weights_of,
)

# A laptop's operations a second, in fronts.
_FLOPS = 3e10
# About the share of a sparse QR's memory that its factor keeps.
_KEPT = 0.5


def _schur_cost(flops: float, size: float) -> Cost:
    """Much of `size` is working memory, which the factorisations use in turn."""
    return Cost(100 * CALL_SECONDS + flops / _FLOPS, _KEPT * size, on_host=True)


class Schur(SlabFactor):
    """On any mesh: each 2 × 2 block of the Schur form is a steady problem with twice the fields.

    They are solved in turn, each by a sparse QR. Unlike the eigenvectors, that costs no digits.
    """

    @staticmethod
    def forecast(grid: Collocation, stages: int) -> Cost:
        # Each pair of stages has twice the rows and twice the columns of a steady problem.
        flops, size = forecast_of(grid)
        return _schur_cost(2**3 * stages / 2 * flops, 2**2 * stages / 2 * size)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        lines, (form, self._basis) = linear.lines, radau.schur
        self._shape, self._scales = lines.grid.shape, units.cpu().numpy()[:, None]
        weights = [x.cpu().numpy() for x in weights_of(linear, radau, length, units)]
        self._weights = np.concatenate(weights)
        self._groups = [
            self._group(rows, own, lines.k)
            for rows, own in zip(frozen(linear, radau), weights, strict=True)
        ]
        depth = lines.evolution.depth
        powers = np.stack([np.linalg.matrix_power(form / length, q) for q in range(depth + 1)])
        self._pairs = [slice(i, i + 2) for i in range(0, radau.m, 2)]
        # For each pair: from the later stages, to the derivatives in time that they give it.
        self._later = [
            powers[1:, pair, pair.stop :].swapaxes(0, 1).reshape(2 * depth, -1)
            for pair in self._pairs
        ]
        self._coupling = self._terms(np.eye(depth + 1)[:, None, 1:])
        self._blocks = [self._terms(powers[:, pair, pair]) for pair in self._pairs]
        del self._groups
        self._factors = [
            extension.solver.Frontal(terms, lines.grid.used, 0.0, LEAST_PIVOT)
            for terms in self._blocks
        ]
        flops, size = (sum(getattr(f, name) for f in self._factors) for name in ("flops", "bytes"))
        self.cost = _schur_cost(flops, size)
        self.seconds = radau.m * CALL_SECONDS + BYTE_SECONDS * self.cost.bytes
        begin_factorising(lines.grid, self.cost, monitor)
        for factor in self._factors:
            while factor.advance(torch.get_num_threads()):
                monitor.work.spend(0)  # which looks at the clock

    def _group(self, rows: Rows, weights: np.ndarray, k: int) -> tuple[Any, ...]:
        points, terms = rows.block.points, []
        for rate in {orders[k] for _, orders in rows.coefficients}:
            own = {timeless(t, k): a for t, a in rows.coefficients.items() if t[1][k] == rate}
            in_chart = points.in_chart(own)
            sampler = points_for(points, rate).native([orders for _, orders in in_chart])
            for (field, orders), a in in_chart.items():
                terms.append((rate, field, orders, a.cpu().numpy() * self._scales[field], sampler))
        return points.native([]), terms, weights, rows.mortar and rows.mortar.native

    def _terms(self, factors: np.ndarray) -> Any:
        """Σ factors[q] ⊗ Aᵩ."""
        fields, groups, samplers = self._shape[0], [], []
        for row in factors.swapaxes(0, 1).tolist():
            for sampler, terms, weights, mortar in self._groups:
                own = [
                    (copy * fields + field, orders, factor * a, where)
                    for rate, field, orders, a, where in terms
                    for copy, factor in enumerate(row[rate])
                    if factor
                ]
                groups.append((sampler, [term[:3] for term in own], weights, mortar))
                samplers += [term[3] for term in own]
        return extension.solver.Terms(factors.shape[2] * fields, groups, samplers)

    def _solve(self, rows: np.ndarray, threads: int) -> np.ndarray:
        rows = self._basis.T @ (rows * self._weights)
        x = np.zeros((len(rows), math.prod(self._shape)))
        for i, pair in reversed(list(enumerate(self._pairs))):
            rates = (self._later[i] @ x[pair.stop :]).reshape(2, -1)
            own = (rows[pair] - self._coupling.apply(rates, threads)).reshape(1, -1)
            own = self._factors[i].solve(self._blocks[i].adjoint(own, threads), threads)
            x[pair] = own.reshape(2, -1)
        return (self._basis @ x).reshape(-1, *self._shape) * self._scales

    def _transposed(self, x: np.ndarray, threads: int) -> np.ndarray:
        x = self._basis.T @ (x * self._scales).reshape(len(x), -1)
        rows = np.zeros((len(x), len(self._weights)))
        for i, pair in enumerate(self._pairs):
            own = self._factors[i].solve(x[pair].reshape(1, -1), threads)
            rows[pair] = self._blocks[i].apply(own, threads).reshape(2, -1)
            rates = self._coupling.adjoint(rows[pair], threads).reshape(-1, x.shape[1])
            x[pair.stop :] -= self._later[i].T @ rates
        return self._basis @ rows * self._weights

    def __call__(self, rows: Tensor) -> Tensor:
        return linearly(self._solve, self._transposed, rows)
