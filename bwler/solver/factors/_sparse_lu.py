"""A multifrontal LU factorisation of Galerkin's form. csrc/solver/sparse_lu.hpp has the method."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON, MARGIN, MOST_STEPS, NEGLIGIBLE, TWO_DIGITS, UNRESOLVED
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import natively
from bwler.solver.discretise._space import Space
from bwler.solver.factors._fronts import substitution
from bwler.solver.galerkin._blocks import Rule, continuous_on
from bwler.solver.galerkin._bordered import Map, inner_of, inverses
from bwler.solver.galerkin._continuous import shape_tables
from bwler.solver.galerkin._products import Product
from bwler.solver.linear._factor import ExactFactor, LinearSolution
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.linear._operator import Operator
from bwler.solver.mesh._mesh import Mesh


def forecast_on(mesh: Mesh, fields: int) -> tuple[float, float]:
    """Forecasts the operations and the entries of the factor."""
    counts = mesh.counts.astype(float)
    inner = np.where(mesh.is_split & (counts > 1), counts - 2, counts)
    dims = max(mesh.is_split.sum(), 1)
    return _cost.dissected_lu(fields * counts.prod(1), fields * inner.prod(1), dims)


def factorised(
    space: Space,
    parts: Sequence[Sequence[Product]],
    mixings: np.ndarray,
    row_scales: np.ndarray,
    damping: float,
    monitor: Monitor,
    least_pivot: float = EPSILON / 4,
    is_symmetric: bool = False,
    is_rounded: bool = False,
) -> tuple[Any, Cost]:
    """Gives the extension's `SparseLU`, and what that has cost.

    A pivot below rounding means a singular problem, which is for the checks to report. The products
    may be those of the same cells with more nodes. A factor that `is_rounded` has seven digits.
    """
    dissection = continuous_on(space.layout).dissection
    copies, _, stages, _ = mixings.shape
    block = stages * space.shape[0]
    share = copies / 2 if is_symmetric else copies
    flops = share * block**3 * dissection.flops
    cost = _cost.sparse_lu(
        flops, share * block**2 * dissection.entries / (1 + is_rounded), dissection.working
    )
    begin_factorising(space.mesh, space.device, cost, monitor)
    top = max([1, *(product.order for part in parts for product in part)])

    @functools.cache
    def sampler(rule: Rule) -> Any:
        is_own = rule.points.mesh is space.mesh
        return rule.sampler(top) if is_own else shape_tables(rule.points, space.mesh).native(top)

    products = [
        (test[0], trial[0], i, test[1], trial[1], factors, sampler(rule))
        for i, part in enumerate(parts)
        for rule, test, trial, factors in part
    ]
    native = extension.solver.SparseLU(
        dissection, products, mixings, row_scales, damping, least_pivot, is_symmetric, is_rounded
    )
    while native.advance(torch.get_num_threads()):
        monitor.work.spend(0)  # each call is short, so that Ctrl-C and the clock get through
    return native, cost


class SparseLU(ExactFactor):
    """Its damping adds to the size of the diagonal, as a step in a false time does."""

    description = "a sparse LU factorisation"
    stiff = UNRESOLVED / MARGIN**2

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        super().__init__(jacobian)
        inner = inner_of(jacobian)
        # A free mode's pivot must stand clear of rounding, if a constraint is to settle that mode.
        least = EPSILON / 4 if inner is jacobian else NEGLIGIBLE * MARGIN**2

        def factor(row_scales: Tensor, is_symmetric: bool) -> Any:
            scales = row_scales.numpy(force=True).reshape(inner.space.shape[0], -1)
            arguments = [inner.products], np.ones((1, 1, 1, 1)), scales, damping, monitor
            return factorised(inner.space, *arguments, least, is_symmetric)[0]

        columns = inner.row_scales.sqrt()
        native = factor(columns, True) if inner.is_symmetric() else None
        self.is_symmetric = native is not None and not native.has_failed
        if native is None or not self.is_symmetric:
            native = None  # so that two are never held at once
            native = factor(inner.row_scales, False)
            columns = torch.ones_like(columns)
        self._native, self._columns = native, columns
        self._solve, self._solve_transposed = inverses(
            jacobian,
            lambda rows: natively(native.solve, (rows / columns)[None], False)[0] * columns,
            lambda x: natively(native.solve, (x * columns)[None], True)[0] / columns,
        )

    def solve(self, rows: Tensor) -> Tensor:
        return self._solve(rows)

    def on_batch(self) -> Map:
        """Gives the map from the inner rows `(..., rows)` to the continuous functions' unknowns."""
        native, columns = self._native, self._columns
        solve = substitution(native, len(columns), columns.device)
        return lambda rows: solve(rows / columns) * columns

    def solve_transposed(self, x: Tensor) -> Tensor:
        return self._solve_transposed(x)

    def least_squares(
        self,
        operator: Operator,
        residual: Tensor,
        monitor: Monitor,
        tolerance: float,
        damping: float = 0.0,
        iterations: int = MOST_STEPS // 2,
    ) -> LinearSolution:
        """Substitutes once, and refines that if more than two digits are wanted."""
        is_enough = bool(damping) or (tolerance >= TWO_DIGITS and operator is self.operator)
        if not is_enough and (step := self.chords(operator, residual, monitor, tolerance)):
            return step
        monitor.work.spend(self.iteration_seconds(operator, len(residual)))
        x = -self.solve(residual)
        return LinearSolution(x, residual + operator.apply(x), is_enough)

    def least_norm(self, operator: Operator, wanted: Tensor) -> Tensor:
        refined = self.transposed_chords(operator, wanted)
        return self.solve_transposed(wanted) if refined is None else refined
