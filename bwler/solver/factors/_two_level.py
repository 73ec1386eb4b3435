"""A preconditioner for Galerkin's form on any cells, whose cost is in proportion to the unknowns.

One cycle sets the values that walls hold, solves the cells by the Neumann-Neumann method, and then
solves exactly for the functions of low degree. Each stage takes the residual that is left.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON, MARGIN, NEGLIGIBLE, NO_DIGIT, ROUNDING
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import linearly
from bwler.solver.discretise._space import Space
from bwler.solver.factors._coarse import CoarseSolve
from bwler.solver.factors._iterated import IteratedFactor
from bwler.solver.galerkin._blocks import continuous_on, rule_in_cells
from bwler.solver.galerkin._bordered import inner_of
from bwler.solver.galerkin._cell_modes import CellModes
from bwler.solver.galerkin._held import HeldValues, is_penalty, penalties_on
from bwler.solver.galerkin._neumann import NeumannNeumann, by_parts
from bwler.solver.galerkin._products import Product
from bwler.solver.galerkin._summed import on_shapes


class Cycle:
    """It maps unscaled rows `(rates, batch, fields, width)` to the continuous functions' unknowns.

    The arguments are those of `CoarseSolve`.
    """

    def __init__(
        self,
        space: Space,
        parts: Sequence[Sequence[Product]],
        rates: np.ndarray,
        row_scales: np.ndarray,
        monitor: Monitor,
        least_pivot: float = EPSILON / 4,
    ) -> None:
        fields = space.shape[0]
        self._row_scales = row_scales
        self._continuous = continuous = continuous_on(space.layout)
        self._powers = (rates[:, None] ** np.arange(len(parts)))[:, None, :, None, None]
        self.coarse = CoarseSolve(space, parts, rates, row_scales, monitor, least_pivot)
        self._held: list[HeldValues] = []
        self._cells = []
        for field in range(fields):
            penalties = penalties_on(space.mesh, parts[0], field)
            self._held.append(held := HeldValues(continuous, penalties))
            modes = CellModes(rule_in_cells(space.layout), parts, field, penalties != 0)
            self._cells.append(
                NeumannNeumann(modes, continuous, rates, self.coarse.counts, held.is_free)
            )
        self._is_free = np.array([held.is_free for held in self._held])
        stacked = [
            product._replace(trial=(product.trial[0] + order * fields, product.trial[1]))
            for order, part in enumerate(parts)
            for product in part
            if not is_penalty(product)
        ]
        self._native = on_shapes(stacked, space, len(parts) * fields)

    def _product(self, x: np.ndarray, threads: int) -> np.ndarray:
        continuous = self._continuous
        stacked = by_parts(continuous.spread, x)[:, :, None] * self._powers
        sums = by_parts(lambda y: self._native.apply(y, threads), stacked.reshape(*x.shape[:2], -1))
        return by_parts(continuous.gathered, sums.reshape(*x.shape[:3], -1))

    def _transposed_product(self, x: np.ndarray, threads: int) -> np.ndarray:
        continuous = self._continuous
        in_cells = by_parts(continuous.spread, x).reshape(*x.shape[:2], -1)
        sums = by_parts(lambda y: self._native.adjoint(y, threads), in_cells)
        by_order = sums.reshape(*x.shape[:2], -1, x.shape[2], continuous.mesh.size)
        return by_parts(continuous.gathered, (by_order * self._powers.conj()).sum(2))

    def _on_walls(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([by_parts(x, rows[:, :, i]) for i, x in enumerate(self._held)], 2)

    def _in_cells(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return np.stack([x(rows[:, :, i], threads) for i, x in enumerate(self._cells)], 2)

    def __call__(self, rows: np.ndarray, threads: int) -> np.ndarray:
        sizes = np.abs(rows * self._row_scales).max((0, 1))
        if sizes.max(where=~self._is_free, initial=0) > ROUNDING * sizes.max():
            x = self._on_walls(rows)
            x += self._in_cells(rows - self._product(x, threads), threads)
        else:
            x = self._in_cells(rows, threads)
        left = (rows - self._product(x, threads)) * self._is_free
        return x + self.coarse(left, False, threads) * self._is_free

    def transposed(self, wanted: np.ndarray, threads: int) -> np.ndarray:
        y = self.coarse(wanted * self._is_free, True, threads) * self._is_free
        y += self._in_cells((wanted - self._transposed_product(y, threads)).conj(), threads).conj()
        return y + self._on_walls(wanted - self._transposed_product(y, threads))


class TwoLevelFactor(IteratedFactor):
    description = "matrix-free GMRES, preconditioned cell by cell and by a coarse sparse LU"
    rough_accuracy = NO_DIGIT / 2  # what is smooth in a correction comes from the exact solve

    def __init__(self, jacobian: Jacobian, monitor: Monitor) -> None:
        monitor.progress.show(jacobian.space.mesh, "solving matrix-free")
        inner = inner_of(jacobian)
        scales = inner.row_scales.numpy(force=True).reshape(jacobian.space.shape[0], -1)
        # A free mode's pivot must stand clear of rounding, if a constraint is to settle that mode.
        least = EPSILON / 4 if inner is jacobian else NEGLIGIBLE * MARGIN**2
        cycle = Cycle(jacobian.space, [inner.products], np.zeros(1), scales, monitor, least)

        def solve(rows: np.ndarray, threads: int) -> np.ndarray:
            return cycle(rows.reshape(1, -1, *scales.shape) / scales, threads).reshape(rows.shape)

        def transposed(x: np.ndarray, threads: int) -> np.ndarray:
            return (cycle.transposed(x.reshape(1, -1, *scales.shape), threads) / scales).reshape(
                x.shape
            )

        super().__init__(
            jacobian, partial(_on_tensor, solve, transposed), partial(_on_tensor, transposed, solve)
        )


def _on_tensor(
    function: Callable[..., np.ndarray], transpose: Callable[..., np.ndarray], x: Tensor
) -> Tensor:
    return linearly(function, transpose, x.reshape(-1, x.shape[-1])).view(x.shape)
