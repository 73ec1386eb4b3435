"""The Jacobian of the scaled residual, as sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in each cell."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.models._autograd import Term
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._integrals import averaged
from bwler.solver.discretise._points import Points, linearly, natively
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._rules import GridLine
from bwler.solver.discretise._scaling import Scaling


class GridRows(NamedTuple):
    """Rows on a grid in a single element, with derivatives on the reference element."""

    lines: tuple[GridLine, ...]
    coefficients: dict[Term, Tensor]


def on_grid(rows: Rows, coefficients: dict[Term, Tensor]) -> GridRows:
    points, shape = rows.block.points, rows.block.points.counts[0].tolist()
    own = {t: (a * points.metric_factor(t[1])).view(shape) for t, a in coefficients.items()}
    return GridRows(points.grid_lines, own)


class Jacobian:
    """Maps scaled unknowns `(..., fields, size)` to scaled residuals `(..., rows)`."""

    def __init__(self, grid: Collocation, rows: list[Rows], scaling: Scaling) -> None:
        self.grid, self.rows, self.scaling = grid, rows, scaling
        self.weights = torch.cat(scaling.weights)
        self.residual = torch.cat([one.values for one in rows]) * self.weights
        self.units = scaling.fields[:, None]
        self._is_native = not grid.is_one_grid or all(one.block.points.is_native for one in rows)

    def moved(self, rows: list[Rows]) -> "Jacobian":
        """With rows that differ only in their values."""
        moved = copy.copy(self)
        moved.rows, moved.residual = rows, torch.cat([one.values for one in rows]) * self.weights
        return moved

    def rows_after(self, step: Tensor) -> list[Rows]:
        """Those of a problem that is affine."""
        changes = self.split((self.apply(step) / self.weights).where(self.weights > 0, 0))
        return [
            one._replace(values=one.values + x) for one, x in zip(self.rows, changes, strict=True)
        ]

    @functools.cached_property
    def native(self) -> Any:
        groups, scales = [], self.scaling.fields.tolist()
        for (block, _, coefficients, mortar), weights in zip(
            self.rows, self.scaling.weights, strict=True
        ):
            own = block.points.in_chart(coefficients)
            sampler = block.points.native([orders for _, orders in own])
            terms = [(f, o, a.numpy(force=True) * scales[f], sampler) for (f, o), a in own.items()]
            groups.append((sampler, terms, weights.cpu().numpy(), mortar and mortar.native))
        return extension.solver.Terms(len(scales), groups, 1)

    @functools.cached_property
    def _scaled(self) -> list[dict[Term, Tensor]]:
        return [
            {
                term: a * self.scaling.fields[term[0]] * (1 if one.mortar else weights)
                for term, a in one.coefficients.items()
            }
            for one, weights in zip(self.rows, self.scaling.weights, strict=True)
        ]

    @functools.cached_property
    def grid_rows(self) -> list[GridRows]:
        """For preconditioners. They are exact but for an integral's."""
        found = []
        for one, scaled, weights in zip(self.rows, self._scaled, self.scaling.weights, strict=True):
            if one.mortar:
                one = averaged(one._replace(coefficients=scaled))
                scaled = {term: a * weights for term, a in one.coefficients.items()}
            found.append(on_grid(one, scaled))
        return found

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """For each group of rows, the terms whose sum is its part of the product with x."""
        found = []
        for (block, _, coefficients, mortar), weights in zip(
            self.rows, self.scaling.weights, strict=True
        ):
            known = block.points.sample(x * self.units, coefficients) if coefficients else {}
            parts = (a * known[term] for term, a in coefficients.items())
            found.append([weights * (mortar(part) if mortar else part) for part in parts])
        return found

    def _groups(self, y: Tensor) -> Iterator[tuple[Rows, dict[Term, Tensor], Tensor, Tensor]]:
        return zip(self.rows, self._scaled, self.scaling.weights, self.split(y), strict=True)

    def apply(self, x: Tensor) -> Tensor:
        batch = x.shape[:-2]
        if self._is_native:
            return linearly(
                self.native.apply, self.native.adjoint, x.reshape(-1, self.grid.unknowns)
            ).view(*batch, -1)
        sample = functools.cache(lambda points, term: points.apply(x[..., term[0], :], term[1]))
        y = x.new_zeros(*batch, len(self.residual))
        for one, coefficients, weights, part in self._groups(y):
            for term, a in coefficients.items():
                own = sample(one.block.points, term)
                part.addcmul_(*((weights, one.mortar(a * own)) if one.mortar else (a, own)))
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        batch = y.shape[:-1]
        if self._is_native:
            found = natively(self.native.adjoint, y.reshape(-1, y.shape[-1]))
            return found.view(*batch, *self.grid.shape)
        weighted: dict[tuple[Points, Term], Tensor] = {}
        for one, coefficients, weights, part in self._groups(y):
            part = one.mortar.transposed(weights * part) if one.mortar else part
            for term, a in coefficients.items():
                key = one.block.points, term
                weighted[key] = weighted[key].addcmul_(a, part) if key in weighted else a * part
        x = y.new_zeros(*batch, *self.grid.shape)
        for (points, (field, orders)), part in weighted.items():
            x[..., field, :] += points.transposed(part, orders)
        return x

    def split(self, y: Tensor) -> tuple[Tensor, ...]:
        """A vector of rows, cut into the parts of `self.rows`."""
        return y.split([len(one.values) for one in self.rows], -1)

    def cell_sums(self, y: Tensor) -> np.ndarray:
        """The sum of a vector of rows in each cell. A row between two cells counts half in each."""
        sums = np.zeros(len(self.grid.mesh))
        for one, part in zip(self.rows, self.split(y.cpu()), strict=True):
            for cells in (sides := one.cells):
                sums += np.bincount(cells, part.numpy(), len(sums)) / len(sides)
        return sums

    def by_cell(self, y: Tensor, with_data: bool = False) -> np.ndarray:
        """The sum of the squares of a vector of rows in each cell, as if none were weak."""
        for_data = with_data / (self.grid.system.data_weight or 1)
        parts = [
            part / one.block.row_weights(one.mortar)
            if one.block.weights is None
            else part * for_data
            for one, part in zip(self.rows, self.split(y), strict=True)
        ]
        return self.cell_sums(torch.cat(parts).square())
