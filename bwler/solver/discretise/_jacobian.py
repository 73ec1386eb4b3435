"""The Jacobian of the scaled residual, as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in each cell."""

import copy
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver.discretise._points import linearly, natively
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._space import Space
from bwler.solver.linear._operator import Operator


class Jacobian(Operator):
    """Maps scaled unknowns `(..., fields, size)` to scaled residuals `(..., rows)`."""

    def __init__(self, space: Space, rows: list[Rows], scaling: Scaling) -> None:
        self.space = space
        self.rows = rows
        self.scaling = scaling
        self.weights = torch.cat(scaling.weights)
        self.residual = self.residual_of(rows)
        self.units = scaling.fields[:, None]

    def combined(self, weighted: Tensor) -> Tensor:
        """From the weighted values of `rows`, to the operator's own rows: here the same."""
        return weighted

    def uncombined(self, y: Tensor) -> Tensor:
        """The transpose of `combined`."""
        return y

    def weighted_changes(self, x: Tensor) -> Tensor:
        """Gives what `apply` does, before that is `combined`."""
        return self.apply(x)

    def residual_of(self, rows: list[Rows]) -> Tensor:
        return self.combined(torch.cat([one.values for one in rows]) * self.weights)

    def moved(self, rows: list[Rows]) -> "Jacobian":
        """Gives the same Jacobian with rows that differ only in their values."""
        moved = copy.copy(self)
        moved.rows = rows
        moved.residual = self.residual_of(rows)
        return moved

    def forget(self) -> None:
        """Frees the forms of its coefficients that it can work out again."""
        for name in "native", "products", "_summed":
            vars(self).pop(name, None)

    def rows_after(self, step: Tensor) -> list[Rows]:
        """The rows after a step of the scaled unknowns, if the residuals are affine."""
        weighted = self.weighted_changes(step)
        changes = self.split((weighted / self.weights).where(self.weights > 0, 0))
        return [
            one._replace(values=one.values + x) for one, x in zip(self.rows, changes, strict=True)
        ]

    @functools.cached_property
    def native(self) -> Any:
        groups = []
        scales = self.scaling.fields.tolist()
        for (block, _, coefficients, mortar), weights in zip(
            self.rows, self.scaling.weights, strict=True
        ):
            in_chart = block.points.in_chart(coefficients)
            sampler = block.points.native([orders for _, orders in in_chart])
            terms = [
                (f, o, a.numpy(force=True) * scales[f], sampler) for (f, o), a in in_chart.items()
            ]
            groups.append((sampler, terms, weights.cpu().numpy(), mortar and mortar.native))
        return extension.solver.Terms(len(scales), groups, 1)

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """For each group of rows, the terms whose sum is its part of the product with x."""
        groups = []
        for (block, _, coefficients, mortar), weights in zip(
            self.rows, self.scaling.weights, strict=True
        ):
            samples = block.points.sample(x * self.units, coefficients) if coefficients else {}
            parts = (a * samples[term] for term, a in coefficients.items())
            groups.append([weights * (mortar(part) if mortar else part) for part in parts])
        return groups

    def apply(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, self.space.unknowns)
        return linearly(self.native.apply, self.native.adjoint, flat).view(*x.shape[:-2], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        flat = natively(self.native.adjoint, y.reshape(-1, y.shape[-1]))
        return flat.view(*y.shape[:-1], *self.space.shape)

    def zeros(self) -> Tensor:
        return self.space.zeros()

    def restricted(self, x: Tensor) -> Tensor:
        return self.space.restricted(x)

    def norm(self, x: Tensor) -> float:
        return self.space.visible(x).norm().item()

    @property
    def seconds(self) -> float:
        return _cost.iteration(len(self.rows), len(self.weights))

    def split(self, y: Tensor) -> tuple[Tensor, ...]:
        """A vector of rows, cut into the parts of `self.rows`."""
        return y.split([len(one.values) for one in self.rows], -1)

    def contrast(self) -> float:
        """Gives the largest ratio between two cells' coefficients, in a problem with materials."""
        space = self.space
        ratios = [1.0]
        for rows in space.as_typed(self.rows) if space.system.fluxes else ():
            if rows.block.residual.is_equation and rows.coefficients:
                leading = rows.coefficients[max(rows.coefficients, key=lambda term: sum(term[1]))]
                by_cell = np.zeros(len(space.mesh))
                np.maximum.at(by_cell, rows.block.points.owners, leading.abs().cpu().numpy())
                ratios.append(by_cell.max() / by_cell[by_cell > 0].min(initial=np.inf))
        return max(ratios)

    def most_violated(self) -> str:
        """The label of the rows with the largest residual."""
        sizes = [part.abs().max().item() for part in self.split(self.residual)]
        return self.rows[sizes.index(max(sizes))].block.label

    def cell_sums(self, y: Tensor) -> np.ndarray:
        """The sum of a vector of rows in each cell. A row between two cells counts half in each."""
        sums = np.zeros(len(self.space.mesh))
        for one, part in zip(self.rows, self.split(y.cpu()), strict=True):
            for cells in (sides := one.cells):
                sums += np.bincount(cells, part.numpy(), len(sums)) / len(sides)
        return sums

    def by_cell(self, y: Tensor, with_data: bool = False) -> np.ndarray:
        """The sum of the squares of a vector of rows in each cell, as if none were weak."""
        for_data = with_data / self.space.system.data_weight
        parts = [
            part / self.space.importance(one.block, one.mortar)
            if one.block.weights is None
            else part * for_data
            for one, part in zip(self.rows, self.split(y), strict=True)
        ]
        return self.cell_sums(torch.cat(parts).square())
