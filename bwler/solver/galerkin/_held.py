"""The values that walls hold. A penalty's rows are those of a mass matrix on the walls."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import roots_legendre

from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.galerkin._blocks import PENALTY
from bwler.solver.galerkin._continuous import Continuous
from bwler.solver.galerkin._products import Product
from bwler.solver.galerkin._shapes import shapes
from bwler.solver.mesh._bases import grids
from bwler.solver.mesh._mesh import Mesh


def is_penalty(product: Product) -> bool:
    rule = product.rule
    return rule.normals is not None and bool(
        np.abs(product.factors).sum() > math.sqrt(PENALTY) * rule.weights.sum()
    )


def penalties_on(mesh: Mesh, products: Sequence[Product], field: int) -> np.ndarray:
    """`(cells, axes, 2)`: the sum of the penalties on a field's values over each side."""
    totals = np.zeros((*mesh.counts.shape, 2))
    for product in filter(is_penalty, products):
        if product.test == product.trial and product.test[0] == field:
            cells, spans, across = product.rule.pieces
            ends = (spans[np.arange(len(cells)), across, 0] > 0).astype(int)
            sizes = product.rule.points.sizes
            totals[cells, across, ends] += np.add.reduceat(product.factors, sizes.cumsum() - sizes)
    return totals


@functools.lru_cache(maxsize=64)
def _mass(n: int) -> np.ndarray:
    if n == 1:
        return np.ones((1, 1))
    x, weights = roots_legendre(n)
    matrix = (shapes(x, n, 0).T * weights / 2) @ shapes(x, n, 0)
    return matrix * (np.abs(matrix) > NEGLIGIBLE)


@functools.lru_cache(maxsize=512)
def _on_side(counts: tuple[int, ...], k: int, end: int) -> tuple[np.ndarray, ...]:
    """The rows, the columns and the entries of the mass matrix of a side with an area of 1."""
    rows, columns, entries = np.zeros(1, int), np.zeros(1, int), np.ones(1)
    for j, n in enumerate(counts):
        matrix = np.diag(np.arange(n) == end) if j == k else _mass(n)
        own_rows, own_columns = matrix.nonzero()
        rows = np.add.outer(n * rows, own_rows).ravel()
        columns = np.add.outer(n * columns, own_columns).ravel()
        entries = np.outer(entries, matrix[own_rows, own_columns]).ravel()
    return rows, columns, entries


class HeldValues:
    """Inverts that matrix for one field, as if the penalty were even over each side.

    Attributes:
        is_free: Which unknowns no wall holds.
    """

    def __init__(self, continuous: Continuous, penalties: np.ndarray) -> None:
        self._continuous = continuous
        self._penalties = penalties
        mesh = continuous.mesh
        owners, indices = grids(0 * mesh.counts, mesh.counts)
        is_on_wall = np.zeros(mesh.size, bool)
        for k, end in np.argwhere(penalties.any(0)).tolist():
            is_on_wall |= (indices[k] == end) & (penalties[owners, k, end] != 0)
        self.is_free = continuous.sizes(1.0 * is_on_wall[None])[0] == 0
        self._held = np.flatnonzero(~self.is_free)

    @functools.cached_property
    def _factor(self) -> tuple[Any, np.ndarray]:
        """The sparse LU of the matrix with a unit diagonal, and the scales that give it that."""
        mesh, penalties = self._continuous.mesh, self._penalties
        sizes = mesh.counts.prod(1)
        starts = sizes.cumsum() - sizes
        parts = []
        for cell, k, end in np.argwhere(penalties).tolist():
            rows, columns, entries = _on_side(tuple(mesh.counts[cell].tolist()), k, end)
            start = starts[cell]
            parts.append((start + rows, start + columns, entries * penalties[cell, k, end]))
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        in_cells = sparse.csr_array((entries, (rows, columns)), (mesh.size, mesh.size))
        basis = self._continuous.basis[:, self._held]
        matrix = basis.T @ (in_cells @ basis)
        scales = np.abs(matrix.diagonal()) ** -0.5
        scaled = sparse.csc_array(matrix * scales * scales[:, None])
        return splu(scaled, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}), scales

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """From rows `(batch, width)` to unknowns. It is its own transpose."""
        unknowns = np.zeros_like(rows)
        if len(self._held):
            factor, scales = self._factor
            unknowns[:, self._held] = factor.solve((rows[:, self._held] * scales).T).T * scales
        return unknowns
