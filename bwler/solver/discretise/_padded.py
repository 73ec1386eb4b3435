"""The extension's samplers and sparse maps, written in torch so that they run on any device."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import block_diag
from torch import Tensor

from bwler._native import extension
from bwler.solver._thresholds import SAMPLES
from bwler.solver.discretise._points import Points, linearly
from bwler.solver.mesh._bases import multiply
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh


class Tables(NamedTuple):
    """A Kronecker product for each of some elements, which applies to its cell's coefficients.

    Attributes:
        starts, counts: `(elements, axes)`: each factor's run of rows in its table.
        table: Gives the table for an axis and the order of a derivative.
    """

    mesh: Mesh
    cells: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    table: Callable[[int, int], np.ndarray]

    @classmethod
    def at(cls, points: Points, table: Callable[[int, int], np.ndarray] | None = None) -> "Tables":
        """By default, those of the modes in which the solver holds a function."""

        def modes(k: int, order: int) -> np.ndarray:
            return points.lines[k].modes(points.mesh.most[k], order)

        starts = np.transpose([line.starts for line in points.lines])
        return cls(points.mesh, points.cells, starts, points.counts, table or modes)

    @property
    def is_uniform(self) -> bool:
        """Whether all the elements have the same product."""
        return not any(
            np.ptp(x, axis=0).any() for x in (self.mesh.counts, self.starts, self.counts)
        )

    def native(self, top: int, power: int = 1) -> Any:
        """The extension's sampler of a power of the entries, with derivatives up to `top`."""
        mesh = self.mesh
        tables = [
            [self.table(k, order) ** power for order in range(top + 1)]
            for k in range(len(mesh.bases))
        ]
        metric = (2 / mesh.widths[self.cells]) ** power
        return extension.solver.Sampler(
            mesh.counts, self.cells, self.starts, self.counts, metric, tables
        )


class NativeSampler:
    """Maps `(..., size)` to a derivative in the chart `(..., points)`, and back."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._maps: dict[Orders, Any] = {}

    def _map(self, orders: Orders) -> Any:
        if orders not in self._maps:
            sampler = self._tables.native(max(orders))
            ones = np.ones(self._tables.counts.prod(1).sum())
            rows = sampler, [(0, orders, ones, sampler)], ones, None
            self._maps[orders] = extension.solver.Terms(1, [rows], 1)
        return self._maps[orders]

    def apply(self, x: Tensor, orders: Orders) -> Tensor:
        terms = self._map(orders)
        return linearly(terms.apply, terms.adjoint, x.flatten(0, -2)).view(*x.shape[:-1], -1)

    def transposed(self, y: Tensor, orders: Orders) -> Tensor:
        terms = self._map(orders)
        return linearly(terms.adjoint, terms.apply, y.flatten(0, -2)).view(*y.shape[:-1], -1)


class PaddedSampler:
    """The same in torch, where every element has the most points and modes along each axis."""

    def __init__(self, tables: Tables, device: torch.device) -> None:
        self._tables = tables
        self._device = device
        self._most = tables.counts.max(0).tolist()
        self._is_uniform = tables.is_uniform
        is_whole = np.array_equal(tables.cells, np.arange(len(tables.mesh)))
        self._cells = None if is_whole else self._tensor(tables.cells)
        spare = tables.counts - np.indices(self._most).T[..., None, :]
        is_point = (spare.min(-1).T > 0).ravel()
        self._places = None if is_point.all() else self._tensor(np.flatnonzero(is_point))
        self._factors = functools.cache(self._new_factors)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self._device)

    def _new_factors(self, orders: Orders) -> tuple[list[Tensor], Tensor | None]:
        """The matrices along the axes, and any factor by which the elements' products differ."""
        mesh, cells, starts, counts, table = self._tables
        metric = ((2 / mesh.widths[cells]) ** orders).prod(1)
        matrices = []
        for k, n in enumerate(self._most):
            rows = starts[:, k, None] + np.minimum(np.arange(n), counts[:, k, None] - 1)
            matrices.append(table(k, orders[k])[rows[0] if self._is_uniform else rows])
        # In a small cell, one product with the whole matrix is faster than one along each axis.
        if self._is_uniform and math.prod(x.size for x in matrices) < 4 * SAMPLES:
            matrices = [functools.reduce(np.kron, matrices)]
        if np.ptp(metric):
            return [*map(self._tensor, matrices)], self._tensor(metric[:, None])
        return [*map(self._tensor, [matrices[0] * metric[0], *matrices[1:]])], None

    def _product(self, x: Tensor, orders: Orders, is_transposed: bool) -> Tensor:
        """Maps `(batch, elements, numbers)`."""
        matrices, metric = self._factors(orders)
        matrices = [matrix.mT if is_transposed else matrix for matrix in matrices]
        x = x.unflatten(2, [matrix.shape[-1] for matrix in matrices])
        if self._is_uniform:
            x = multiply(x, matrices)
        else:
            for matrix in matrices:
                x = torch.einsum("ben...,emn->be...m", x, matrix)
        return x.flatten(2) if metric is None else x.flatten(2) * metric

    def apply(self, x: Tensor, orders: Orders) -> Tensor:
        cells = self._tables.mesh.padded(x.flatten(0, -2)).flatten(2)
        elements = cells if self._cells is None else cells.index_select(1, self._cells)
        y = self._product(elements, orders, False).flatten(1)
        y = y if self._places is None else y.index_select(1, self._places)
        return y.reshape(*x.shape[:-1], -1)

    def transposed(self, y: Tensor, orders: Orders) -> Tensor:
        mesh = self._tables.mesh
        count = len(self._tables.cells)
        padded = y.flatten(0, -2)
        if self._places is not None:
            zeros = y.new_zeros(len(padded), count * math.prod(self._most))
            padded = zeros.index_copy(1, self._places, padded)
        x = self._product(padded.unflatten(1, (count, -1)), orders, True)
        if self._cells is not None:
            x = x.new_zeros(len(x), len(mesh), x.shape[2]).index_add(1, self._cells, x)
        return mesh.packed(x.unflatten(2, mesh.most)).reshape(*y.shape[:-1], -1)


class DenseSampler:
    """The same by one matrix on the coefficients that count, which on a wall are few."""

    def __init__(self, tables: Tables, device: torch.device) -> None:
        self._tables = tables
        self._device = device
        self._other = sampler_for(tables, device)
        self._matrix = functools.cache(self._new_matrix)

    def _new_matrix(self, orders: Orders) -> tuple[Tensor, Tensor] | None:
        """Gives None if the matrix would be large."""
        mesh, cells, starts, counts, table = self._tables
        sizes = mesh.counts.prod(1)
        firsts = sizes.cumsum() - sizes
        blocks, columns = [], []
        for cell, start, count in zip(cells, starts, counts, strict=True):
            factors = [
                table(k, order)[start[k] : start[k] + count[k], : mesh.counts[cell, k]]
                * (2 / mesh.widths[cell, k]) ** order
                for k, order in enumerate(orders)
            ]
            used = [np.flatnonzero(factor.any(0)) for factor in factors]
            columns.append(
                firsts[cell] + np.ravel_multi_index(np.ix_(*used), mesh.counts[cell]).ravel()
            )
            if sum(map(len, columns)) * counts.prod(1).sum() > 2 * SAMPLES**2:
                return None
            blocks.append(
                functools.reduce(np.kron, (x[:, i] for x, i in zip(factors, used, strict=True)))
            )
        parts = np.concatenate(columns), block_diag(*blocks)
        return tuple(torch.from_numpy(x).to(self._device) for x in parts)  # type: ignore[return-value]

    def apply(self, x: Tensor, orders: Orders) -> Tensor:
        if (dense := self._matrix(orders)) is None:
            return self._other.apply(x, orders)
        return x.index_select(-1, dense[0]) @ dense[1].T

    def transposed(self, y: Tensor, orders: Orders) -> Tensor:
        if (dense := self._matrix(orders)) is None:
            return self._other.transposed(y, orders)
        zeros = y.new_zeros(*y.shape[:-1], self._tables.mesh.size)
        return zeros.index_add_(-1, dense[0], y @ dense[1])


Sampler = NativeSampler | PaddedSampler | DenseSampler | Points


def sampler_for(tables: Tables, device: torch.device) -> Sampler:
    """On the CPU, the extension is the faster where the elements differ."""
    if device.type == "cpu" and not tables.is_uniform:
        return NativeSampler(tables)
    return PaddedSampler(tables, device)


class SparseMap:
    """A sparse matrix that applies along the last dimension."""

    def __init__(self, matrix: sparse.sparray, device: torch.device) -> None:
        entries = matrix.tocoo()
        self._height, width = matrix.shape

        def places(index: np.ndarray, count: int) -> Tensor | None:
            is_plain = np.array_equal(index, np.arange(count))
            return None if is_plain else torch.from_numpy(index.astype(np.int64)).to(device)

        self._rows = places(entries.row, self._height)
        self._columns = places(entries.col, width)
        is_ones = (entries.data == 1).all()
        self._weights = None if is_ones else torch.from_numpy(entries.data).to(device)

    def __call__(self, x: Tensor) -> Tensor:
        if self._columns is not None:
            x = x.gather(-1, self._columns.expand(*x.shape[:-1], -1))
        if self._weights is not None:
            x = x * self._weights
        if self._rows is None:
            return x
        return x.new_zeros(*x.shape[:-1], self._height).scatter_add_(-1, self._rows.expand_as(x), x)
