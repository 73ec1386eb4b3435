"""Smooths scattered data by penalised B-splines (Eilers and Marx, 1996)."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from bwler.solver._thresholds import NEGLIGIBLE

# The degree. The penalty is on the coefficients' differences of one order less.
DEGREE = 5
# The most intervals in all: on a line, and with more axes.
_MOST_INTERVALS = 2000, 600
# The weights of the penalty that are tried.
_WEIGHTS = 100.0 ** np.arange(-4, 3)
# One in this many of the data is held out to choose among them, as in five-fold cross-validation.
_HELD_OUT = 5


def _differences(count: int, order: int) -> sparse.csr_array:
    signed = [(-1.0) ** (order - j) * math.comb(order, j) for j in range(order + 1)]
    return sparse.diags_array(
        signed, offsets=range(order + 1), shape=(count - order, count)
    ).tocsr()


def _rowwise(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    """Multiplies two matrices row by row, by Kronecker products."""
    left, right = sparse.kron(a, np.ones((1, b.shape[1]))), sparse.kron(np.ones((1, a.shape[1])), b)
    return sparse.csr_array(left.tocsr().multiply(right.tocsr()))


class SmoothingSplines(NamedTuple):
    """Products of B-splines on equal intervals between two corners."""

    lower: np.ndarray
    upper: np.ndarray
    intervals: np.ndarray

    @classmethod
    def over(cls, points: np.ndarray) -> "SmoothingSplines":
        """Makes splines over the points' box, with about as many intervals as there are points."""
        d = points.shape[1]
        distinct = np.array([len(np.unique(column)) for column in points.T])
        most = min(len(points), _MOST_INTERVALS[d > 1])
        intervals = distinct * min((most / distinct.prod(dtype=float)) ** (1 / d), 1)
        return cls(points.min(0), points.max(0), intervals.astype(int).clip(1))

    @property
    def size(self) -> int:
        return int((self.intervals + DEGREE).prod())

    def matrix(self, points: np.ndarray, orders: tuple[int, ...]) -> sparse.csr_array:
        """From coefficients to a derivative. Beyond the corners it is as on their box."""
        factors = []
        for x, lower, upper, count, order in zip(points.T, *self, orders, strict=True):
            step = (upper - lower) / count
            degree = DEGREE - order
            knots = np.arange(-degree, count + degree + 1.0)
            values = BSpline.design_matrix(((x - lower) / step).clip(0, count), knots, degree)
            factors.append(values @ _differences(count + DEGREE, order) / step**order)
        return functools.reduce(_rowwise, factors)

    def roughness(self) -> sparse.csr_array:
        """The quadratic form of the penalty."""
        counts = (self.intervals + DEGREE).tolist()
        parts = []
        for k, count in enumerate(counts):
            differences = _differences(count, DEGREE - 1)
            factors = [
                differences.T @ differences if j == k else sparse.eye_array(n)
                for j, n in enumerate(counts)
            ]
            parts.append(functools.reduce(sparse.kron, factors))
        return sparse.csr_array(sum(parts))

    def fit(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, and how far they miss data that were held out, over their spread."""
        matrix = self.matrix(points, (0,) * points.shape[1])
        penalty = (
            (self.roughness() + NEGLIGIBLE * sparse.eye_array(self.size)) * len(values) / self.size
        )

        def solved(kept: np.ndarray, weight: float) -> np.ndarray:
            rows = matrix[kept]
            return splu(sparse.csc_array(rows.T @ rows + weight * penalty)).solve(
                rows.T @ values[kept]
            )

        is_held = np.arange(len(values)) % _HELD_OUT == _HELD_OUT // 2
        misses = [(matrix @ solved(~is_held, w) - values)[is_held] for w in _WEIGHTS]
        errors = np.sqrt(np.mean(np.square(misses), 1))
        return solved(is_held | True, _WEIGHTS[errors.argmin()]), errors.min() / values.std()
