"""The values that walls hold. A penalty's rows are those of a mass matrix on the walls."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import roots_legendre

from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.galerkin._blocks import PENALTY
from bwler.solver.galerkin._continuous import Continuous
from bwler.solver.galerkin._products import Product
from bwler.solver.galerkin._shapes import shapes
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
    """Inverts that matrix for one field, as if the penalty were even over each side. It is sparse then.

    Attributes:
        is_free: Which unknowns no wall holds.
    """

    def __init__(self, continuous: Continuous, penalties: np.ndarray) -> None:
        mesh = continuous.mesh
        self.is_free = np.ones(continuous.width, bool)
        if not penalties.any():
            return
        sizes = mesh.counts.prod(1)
        starts = sizes.cumsum() - sizes
        parts = []
        for cell, k, end in np.argwhere(penalties).tolist():
            rows, columns, entries = _on_side(tuple(mesh.counts[cell].tolist()), k, end)
            parts.append(
                (rows + starts[cell], columns + starts[cell], entries * penalties[cell, k, end])
            )
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        in_cells = sparse.csr_array((entries, (rows, columns)), (mesh.size, mesh.size))
        matrix = (continuous.basis.T @ (in_cells @ continuous.basis)).tocsc()
        self.is_free = matrix.diagonal() == 0
        self._held = np.flatnonzero(~self.is_free)
        self._scales = np.abs(matrix.diagonal()[self._held]) ** -0.5
        scales = sparse.diags_array(self._scales)
        scaled = scales @ matrix[:, self._held][self._held] @ scales
        self._factor = splu(scaled.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """From rows `(batch, width)` to unknowns. It is its own transpose."""
        unknowns = np.zeros_like(rows)
        if not self.is_free.all():
            solved = self._factor.solve((rows[:, self._held] * self._scales).T)
            unknowns[:, self._held] = solved.T * self._scales
        return unknowns
