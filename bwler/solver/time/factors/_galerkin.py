"""The factors of a step in Galerkin's form. Radau's eigenvectors uncouple its stages."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._points import linearly
from bwler.solver.factors._fronts import substitution
from bwler.solver.factors._sparse_lu import factorised
from bwler.solver.galerkin._blocks import continuous_on
from bwler.solver.galerkin._bordered import Map
from bwler.solver.galerkin._diagonalised import Diagonalised
from bwler.solver.galerkin._products import Product, products, row_scales
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._evolution import timeless
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau, along
from bwler.solver.time.factors._protocol import StepFactor, frozen


def parts_of(linear: Linearisation, radau: Radau, units: Tensor) -> list[list[Product]]:
    """The products with each order in time, frozen over the step, for fields over their units."""
    lines = linear.lines
    rows = frozen(linear, radau, [1.0] * len(units))
    parts: list[list[Product]] = [[] for _ in range(lines.evolution.depth + 1)]
    for product in products(rows, units.tolist()):
        order = product.trial[1][lines.k]
        parts[order].append(product._replace(trial=timeless(product.trial, lines.k)))
    return parts


def scales_of(parts: list[list[Product]], grid: Discretisation, rate: float) -> np.ndarray:
    """The rows' scales, with `rate` in place of ∂/∂t."""
    sizes = [
        product._replace(factors=product.factors * rate**order)
        for order, part in enumerate(parts)
        for product in part
    ]
    return row_scales(sizes, grid)


def _is_rounded(grid: Discretisation) -> bool:
    """A factor for a flow is frozen over the step, which costs it far more digits than that."""
    return 1 in grid.system.space_orders and not all(x.is_affine for x in grid.system.equations)


class PairsOfStages(StepFactor):
    """Each conjugate pair of eigenvalues gives a steady problem with twice the fields."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        assert isinstance(grid, Galerkin)
        flops, entries = grid.forecast()
        return _cost.sparse_lu(
            2**3 * stages / 2 * flops, 2**2 * stages / 2 * entries / (1 + _is_rounded(grid))
        )

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        grid = linear.lines.grid
        blocks, vectors, inverse = radau.pairs
        self._vectors, self._inverse = units.new_tensor(vectors), units.new_tensor(inverse)
        parts = parts_of(linear, radau, units)
        powers = [np.linalg.matrix_power(blocks / length, order) for order in range(len(parts))]
        scales = scales_of(parts, grid, radau.m / abs(length))
        self._native, self.cost = factorised(
            grid, parts, np.stack(powers, 1), scales, 0, monitor, is_rounded=_is_rounded(grid)
        )
        self.seconds = _cost.applying(self.cost, calls=5)
        self._scales = units.new_tensor(scales.ravel())
        self._continuous = continuous_on(grid.layout)
        self._units = units[:, None]
        self._shape = radau.m, *grid.shape

    def _solve(self, x: np.ndarray, threads: int, is_transposed: bool = False) -> np.ndarray:
        return self._native.solve(x.reshape(1, -1), is_transposed, threads).reshape(x.shape)

    def on_batch(self) -> Map:
        """Gives the map from rows `(m, batch, rows)` to the continuous functions' unknowns."""
        solve = substitution(self._native, self._shape[0] * len(self._scales), self._scales.device)
        units = self._units.expand(-1, self._continuous.width).flatten()

        def apply(rows: Tensor) -> Tensor:
            pairs = (along(self._inverse, rows) * self._scales).transpose(0, 1)
            return (
                along(self._vectors, solve(pairs.flatten(1)).view(pairs.shape).transpose(0, 1))
                * units
            )

        return apply

    def __call__(self, rows: Tensor) -> Tensor:
        continuous = self._continuous
        pairs = self._inverse @ rows * self._scales
        solved = linearly(self._solve, partial(self._solve, is_transposed=True), pairs)
        unknowns = (self._vectors @ solved).view(-1, continuous.width)
        stages = linearly(continuous.coefficients, continuous.moments, unknowns)
        return stages.view(self._shape) * self._units


class SeparableStages(StepFactor):
    """On a product of panels, fast diagonalisation leaves one number for each mode and stage."""

    @staticmethod
    def forecast(grid: Discretisation, stages: int) -> Cost:
        return _cost.diagonalised_stages(grid.unknowns, stages)

    def __init__(
        self, linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
    ) -> None:
        grid = linear.lines.grid
        self.cost = self.forecast(grid, radau.m)
        self.seconds = _cost.applying(self.cost, calls=10)
        begin_factorising(grid.mesh, grid.device, self.cost, monitor)
        blocks, self._vectors, self._inverse = (units.new_tensor(x) for x in radau.pairs)
        if linear.varying or "modes" not in grid.memo:
            grid.memo["modes"] = Diagonalised(grid, parts_of(linear, radau, torch.ones_like(units)))
        self._modes = grid.memo["modes"]
        rates = torch.complex(blocks[:, 0, :1], blocks[:, 1, :1]) / length
        inverses = 1 / self._modes.diagonal(rates)
        self._real, self._imaginary = inverses.real.contiguous(), inverses.imag.contiguous()
        self._continuous = continuous_on(grid.layout)
        self._shape = radau.m, *grid.shape

    def _unknowns(self, rows: Tensor) -> Tensor:
        pairs = along(self._inverse, self._modes.to_modes(rows)).unflatten(0, (-1, 2))
        solved = pairs * self._real[:, None, None]
        solved[:, 0].addcmul_(pairs[:, 1], self._imaginary[:, None], value=-1)
        solved[:, 1].addcmul_(pairs[:, 0], self._imaginary[:, None])
        return self._modes.from_modes(along(self._vectors, solved.flatten(0, 1)))

    def on_batch(self) -> Map:
        """Gives the map from rows `(m, batch, rows)` to the continuous functions' unknowns."""
        return self._unknowns

    def __call__(self, rows: Tensor) -> Tensor:
        continuous = self._continuous
        flat = self._unknowns(rows[:, None]).view(-1, continuous.width)
        stages = linearly(continuous.coefficients, continuous.moments, flat)
        return stages.view(self._shape)
