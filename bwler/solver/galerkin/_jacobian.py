"""Galerkin's rows and their Jacobian: the blocks' outputs, summed against the test functions."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import linearly, natively
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import PENALTY, Tested, continuous_on
from bwler.solver.galerkin._continuous import Continuous
from bwler.solver.galerkin._products import Product, products, row_scales
from bwler.solver.galerkin._summed import Summed, summed


class Testing:
    """The linear map from some blocks' outputs `(..., points)` to rows `(..., fields * width)`."""

    def __init__(self, blocks: Sequence[Tested], continuous: Continuous, fields: int) -> None:
        self._continuous = continuous
        self._fields = fields
        groups = [group for block in blocks for group in block.groups()]
        self._terms = extension.solver.Terms(fields, groups, 1)

    def apply(self, outputs: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._terms.adjoint(outputs, threads).reshape(len(outputs) * self._fields, -1)
        return self._continuous.gathered(by_cell).reshape(len(outputs), -1)

    def adjoint(self, rows: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._continuous.spread(rows.reshape(len(rows) * self._fields, -1))
        return self._terms.apply(by_cell.reshape(len(rows), -1), threads)

    def __call__(self, outputs: Tensor) -> Tensor:
        rows = linearly(self.apply, self.adjoint, outputs.reshape(-1, outputs.shape[-1]))
        return rows.view(*outputs.shape[:-1], -1)


def testing_of(space: Space, given: Sequence[Block]) -> Testing:
    """A block may be given several times in a row."""
    blocks = tuple(block for block in dict.fromkeys(given) if isinstance(block, Tested))
    if blocks not in space.memo:
        space.memo[blocks] = Testing(blocks, continuous_on(space.layout), space.shape[0])
    return space.memo[blocks]


class TestedJacobian(Jacobian):
    """It is square on the continuous functions. `rows` are still the outputs at the points."""

    def __init__(self, space: Space, rows: list[Rows], scaling: Scaling) -> None:
        self.continuous = continuous_on(space.layout)
        self._testing = testing_of(space, [one.block for one in rows])
        if scaling.sums is None:
            self.products = products(rows, scaling.fields.tolist())
            scales = torch.from_numpy(row_scales(self.products, space)).to(space.device)
            scaling = scaling._replace(sums=scales.flatten())
        assert scaling.sums is not None
        self.row_scales = scaling.sums
        super().__init__(space, rows, scaling)

    @functools.cached_property
    def products(self) -> list[Product]:
        return products(self.rows, self.scaling.fields.tolist())

    @functools.cached_property
    def _summed(self) -> Summed:
        return summed(self.products, self.space, self.space.shape[0])

    def combined(self, weighted: Tensor) -> Tensor:
        return self._testing(weighted) * self.row_scales

    def uncombined(self, y: Tensor) -> Tensor:
        flat = (y * self.row_scales).reshape(-1, y.shape[-1])
        return natively(self._testing.adjoint, flat).view(*y.shape[:-1], -1)

    def weighted_changes(self, x: Tensor) -> Tensor:
        return super().apply(x)

    def apply(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, self.space.unknowns)
        rows = self._summed.apply(flat)
        return rows.view(*x.shape[:-2], -1) * self.row_scales

    def adjoint(self, y: Tensor) -> Tensor:
        flat = self._summed.adjoint((y * self.row_scales).reshape(-1, y.shape[-1]))
        return flat.view(*y.shape[:-1], *self.space.shape)

    @property
    def is_held(self) -> Tensor:
        """Which rows have a penalty."""
        by_field = self.row_scales.view(self.space.shape[0], -1)
        return (by_field < by_field.amax(1, keepdim=True) / math.sqrt(PENALTY)).flatten()

    def is_symmetric(self) -> bool:
        """Whether it has one field, and is its own transpose but for rounding and `row_scales`."""
        if self.space.shape[0] > 1:
            return False
        if not (unequal := [part for part in self.products if part.test != part.trial]):
            return True
        product = summed(unequal, self.space, 1)
        roots = self.row_scales.sqrt()
        x = roots * torch.arange(len(roots), device=roots.device).to(roots).square().sin()[None]
        image = product.apply(natively(self.continuous.coefficients, x))
        transposed = natively(self.continuous.moments, product.adjoint(x))
        return bool((roots * (image - transposed)).abs().max() <= NEGLIGIBLE)

    def restricted(self, x: Tensor) -> Tensor:
        """Its factors see only what the continuous functions do of x."""
        return x

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """Has one group, with a term for each derivative in each output."""
        groups = super().terms(x)
        zeros = [torch.zeros_like(one.values) for one in self.rows]
        terms = [
            self.combined(torch.cat([*zeros[:i], term, *zeros[i + 1 :]]))
            for i, group in enumerate(groups)
            for term in group
        ]
        return [terms]

    def cell_sums(self, y: Tensor) -> np.ndarray:
        return self.continuous.shares @ y.cpu().numpy().reshape(self.space.shape[0], -1).sum(0)

    def by_cell(self, y: Tensor, with_data: bool = False) -> np.ndarray:
        return self.cell_sums(y.square())
