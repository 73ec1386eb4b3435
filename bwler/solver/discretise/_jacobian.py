"""The Jacobian of the scaled residual, as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in each cell."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.pde._state import Term
from bwler.solver.discretise._collocation import Collocation, Rows
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rules import Rule
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._terms import Terms


class SingleRows(NamedTuple):
    """Rows on a mesh of one whole cell, with slopes for derivatives on the standard axes."""

    rules: tuple[Rule, ...]
    slopes: dict[Term, Tensor]


def single(rows: list[Rows]) -> list[SingleRows]:
    return [
        SingleRows(
            block.points.sides[0].rules,
            {term: (slope * block.points.rate(0, term[1]))[0] for term, slope in slopes.items()},
        )
        for block, _, slopes in rows
    ]


class Jacobian:
    """Maps scaled unknowns `(..., *grid.shape)` to scaled residuals `(..., rows)`."""

    def __init__(self, grid: Collocation, rows: list[Rows], scaling: Scaling) -> None:
        self.grid, self.scaling = grid, scaling
        self.rows = [
            Rows(
                block,
                values * weight,
                {term: slope * scaling.fields[term[0]] * weight for term, slope in slopes.items()},
            )
            for (block, values, slopes), weight in zip(rows, scaling.weights, strict=True)
        ]
        self.residual = torch.cat([one.values.flatten() for one in self.rows])
        self.weights = torch.cat([weight.flatten() for weight in scaling.weights])
        self.units = scaling.fields.reshape(-1, *[1] * (len(grid.shape) - 1))
        self._is_native = all(one.block.points.is_native for one in rows)

    @functools.cached_property
    def native(self) -> Terms:
        sizes = self.grid.mesh.sizes
        groups = [
            block.points.group(
                [
                    (field, slope, product)
                    for (field, orders), slope in slopes.items()
                    for product in block.points.products(orders, sizes)
                ],
                block.kept,
            )
            for block, _, slopes in self.rows
        ]
        return Terms(self.grid.shape, groups)

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """For each group of rows, the terms whose sum is its part of the product with x."""
        fields = x.unbind(-len(self.grid.shape))
        sampled: dict[tuple[Points, Term], Tensor] = {}
        for block, _, slopes in self.rows:
            for term in slopes:
                if (block.points, term) not in sampled:
                    sampled[block.points, term] = block.points.sample(fields[term[0]], term[1])
        return [
            [a * sampled[block.points, t] for t, a in slopes.items()]
            for block, _, slopes in self.rows
        ]

    def apply(self, x: Tensor) -> Tensor:
        batch = x.shape[: -len(self.grid.shape)]
        if self._is_native:
            return self.native.apply(x, (*batch, len(self.residual)))
        sums = (
            sum(terms[1:], terms[0]) if terms else x.new_zeros(*batch, *one.block.shape)
            for one, terms in zip(self.rows, self.terms(x), strict=True)
        )
        return torch.cat([total.flatten(len(batch)) for total in sums], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._is_native:
            return self.native.adjoint(y)
        weighted: dict[tuple[Points, Term], Tensor] = {}
        for (block, _, slopes), part in zip(self.rows, self.split(y), strict=True):
            for term, slope in slopes.items():
                key = block.points, term
                weighted[key] = (
                    weighted[key].addcmul_(slope, part) if key in weighted else slope * part
                )
        x = y.new_zeros(*y.shape[:-1], *self.grid.shape)
        for (points, (field, orders)), part in weighted.items():
            points.add_adjoint(part, orders, x.select(y.ndim - 1, field))
        return x

    def split(self, y: Tensor) -> list[Tensor]:
        """A vector of rows, cut into the shapes of `self.rows`."""
        parts = y.split([one.values.numel() for one in self.rows], -1)
        return [p.unflatten(-1, one.block.shape) for p, one in zip(parts, self.rows, strict=True)]

    def by_cell(self, y: Tensor, with_data: bool = False) -> Tensor:
        """The sum of the squares of a vector of rows in each cell, over the unknowns of a cell."""
        mesh = self.grid.mesh
        sums = y.new_zeros(len(mesh))
        for (block, _, _), part in zip(self.rows, self.split(y), strict=True):
            if block.weights is not None and not with_data:
                continue
            row_weight = (
                block.row_weight if block.weights is None else self.grid.system.data_weight or 1
            )
            for side in block.points.sides:
                own = (part / row_weight).square().flatten(1).sum(1) / len(block.points.sides)
                sums.index_add_(0, mesh.tensor(side.cells), own)
        return sums * (len(mesh) / self.grid.unknowns)
