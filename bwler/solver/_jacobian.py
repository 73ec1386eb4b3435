"""The Jacobian of the scaled residual, kept as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd)."""

import torch
from torch import Tensor

from bwler.pde._state import Term
from bwler.solver._collocation import Block, Collocation, Rows
from bwler.solver._scaling import Scaling
from bwler.solver._spectra import multiply


def _factors(block: Block, orders: tuple[int, ...]) -> list[Tensor | None]:
    return [
        None if along.at_nodes and order == 0 else along.matrix(order)
        for along, order in zip(block.stations, orders, strict=True)
    ]


class Jacobian:
    """Maps scaled unknowns `(..., fields, n1, ..., nd)` to scaled residuals `(..., rows)`."""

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
        self.units = scaling.fields.reshape(-1, *[1] * len(grid.axes))

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """For each group of rows, the terms whose sum is its part of the product with x."""
        fields = x.unbind(-len(self.grid.shape))
        sampled: dict[tuple[Block, Term], Tensor] = {}
        for block, _, slopes in self.rows:
            for term in slopes:
                if (block, term) not in sampled:
                    sampled[block, term] = multiply(fields[term[0]], _factors(block, term[1]))
        return [
            [a * sampled[block, t] for t, a in slopes.items()] for block, _, slopes in self.rows
        ]

    def apply(self, x: Tensor) -> Tensor:
        batch = x.shape[: -len(self.grid.shape)]
        return torch.cat(
            [
                sum(terms, x.new_zeros(*batch, *one.block.shape)).flatten(len(batch))
                for one, terms in zip(self.rows, self.terms(x), strict=True)
            ],
            -1,
        )

    def adjoint(self, y: Tensor) -> Tensor:
        weighted: dict[tuple[Block, Term], Tensor] = {}
        for (block, _, slopes), part in zip(self.rows, self.split(y), strict=True):
            for term, slope in slopes.items():
                weighted[block, term] = weighted.get((block, term), 0) + slope * part
        x = y.new_zeros(*y.shape[:-1], *self.grid.shape)
        for (block, (field, orders)), part in weighted.items():
            transposes = [m if m is None else m.T for m in _factors(block, orders)]
            x.select(y.ndim - 1, field).add_(multiply(part, transposes))
        return x

    def split(self, y: Tensor) -> list[Tensor]:
        """A vector of rows, cut into the grids of `self.rows`."""
        parts = y.split([one.values.numel() for one in self.rows], -1)
        return [p.unflatten(-1, one.block.shape) for p, one in zip(parts, self.rows, strict=True)]
