"""The bending energy of an interpolant: the mean of its squared second derivatives.

Each axis counts as one unit long. The energy is a sum of Kronecker products of Gram matrices, which
act on what the kernels read: the coefficients on a `Uniform` axis, and the values on any other.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bwler import ops
from bwler.axes import Axis, Uniform

Map = Callable[[np.ndarray], np.ndarray]


def _differences(axis: Uniform, order: int) -> Any:
    """Pixels and straight pieces have no second derivative, so differences stand in for it."""
    rows, cells = scipy.sparse.identity(axis.n, format="csr"), axis._derivative_axis(0).cells
    for _ in range(order):
        rows = (rows[1:] - rows[:-1]) * cells
    return rows / cells**0.5


def _weighted_rows(axis: Axis, order: int) -> Any:
    """A matrix whose product has the mean square of this derivative as its squared norm."""
    if isinstance(axis, Uniform) and axis.degree <= 1:
        return _differences(axis, order)
    x, weights = axis._gauss_rule()
    if isinstance(axis, Uniform):
        rows = axis._derivative_axis(order).matrix_at(x)
    else:
        rows = ops.bary_basis(torch.from_numpy(x), axis, order).numpy()
    return scipy.sparse.diags(np.sqrt(weights * axis._length ** (2 * order - 1))) @ rows


def _gram(axis: Axis, order: int) -> LinearOperator:
    """It is left as two factors. Multiplied out, its rounding would bend a straight line."""
    rows = aslinearoperator(_weighted_rows(axis, order))
    return rows.T @ rows


def _times_each(matrices: Sequence[Any], grids: np.ndarray) -> np.ndarray:
    """A matrix along each dimension of `(count, n1, ..., nd)` but the first."""
    for k, matrix in enumerate(matrices, 1):
        lines = np.moveaxis(grids, k, 0)
        grids = np.moveaxis((matrix @ lines.reshape(len(lines), -1)).reshape(lines.shape), 0, k)
    return grids


class Roughness:
    """`weight` times the energy, as a quadratic form."""

    def __init__(self, axes: Sequence[Axis], weight: float) -> None:
        self.axes, self.weight = axes, weight

    @functools.cached_property
    def _grams(self) -> list[list[LinearOperator]]:
        return [[_gram(axis, order) for order in range(3)] for axis in self.axes]

    def times(self, grids: np.ndarray) -> np.ndarray:
        total = np.zeros_like(grids)
        pairs = itertools.combinations_with_replacement(range(len(self.axes)), 2)
        for i, j in pairs if self.weight else ():
            factors = [grams[(k == i) + (k == j)] for k, grams in enumerate(self._grams)]
            total += self.weight * (1 if i == j else 2) * _times_each(factors, grids)
        return total

    def inverse_with_even_data(self) -> Map:
        """Nearly inverts this form plus the mean square, by fast diagonalisation (Lynch et al.)."""
        modes, rates = [], []
        for mass, _, bending in self._grams:
            identity = np.eye(mass.shape[0])
            energies, vectors = scipy.linalg.eigh(bending @ identity, mass @ identity)
            modes.append(vectors)
            rates.append(np.sqrt(energies.clip(0)))
        gains = 1 / (1 + self.weight * functools.reduce(np.add.outer, rates) ** 2)
        return lambda grids: _times_each(modes, gains * _times_each([m.T for m in modes], grids))
