"""The functions along one axis from which continuous ones are made (Szabó and Babuška).

The first two are the hats of the ends. The others are integrals of Legendre's polynomials, which
vanish at both ends and have orthonormal slopes. More nodes add functions, and keep the first ones.
"""

import functools

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre


def shapes(x: np.ndarray, n: int, order: int) -> np.ndarray:
    """A derivative of order 0, 1 or 2 of each of n functions at each point, as `(len(x), n)`."""
    legendre = legvander(x, n - 1)
    j = np.arange(2, n)
    if order == 0:
        hats = np.stack([1 - x, 1 + x], 1) / 2
        bubbles = (legendre[:, 2:] - legendre[:, :-2]) / np.sqrt(4 * j - 2)
        return np.hstack([hats, np.where(np.abs(x[:, None]) == 1, 0, bubbles)])
    if order == 2:
        slopes = np.zeros_like(legendre)
        for i in range(1, n):
            slopes[:, i] = i * legendre[:, i - 1] + x * slopes[:, i - 1]
        legendre = slopes
    hats = np.tile([-0.5, 0.5], (len(x), 1)) * (order == 1)
    return np.hstack([hats, legendre[:, 1:-1] * np.sqrt(j - 0.5)])


@functools.lru_cache(maxsize=64)
def table(points: bytes, n: int, order: int) -> np.ndarray:
    """The same, for the bytes of x. Rules and axes often have the same points."""
    return shapes(np.frombuffer(points), n, order)


@functools.lru_cache(maxsize=256)
def to_chebyshev(n: int) -> np.ndarray:
    """The matrix from their coefficients to those of Chebyshev's polynomials."""
    x = np.cos(np.pi * (np.arange(n) + 0.5) / n)
    matrix = chebvander(x, n - 1).T @ shapes(x, n, 0) * 2 / n
    matrix[0] /= 2
    return np.triu(matrix, -1) * _have_parity(n)


def _have_parity(n: int) -> np.ndarray:
    """Which of Chebyshev's polynomials each function has."""
    i, j = np.indices((n, n))
    return np.where(j < 2, i < 2, (i + j) % 2 == 0)


@functools.lru_cache(maxsize=256)
def from_chebyshev(n: int) -> np.ndarray:
    return np.linalg.inv(to_chebyshev(n))


@functools.lru_cache(maxsize=256)
def same_moments(n: int) -> np.ndarray:
    """From coefficients to those of the function that has the same n - 2 moments and no hats."""
    x, weights = roots_legendre(n)
    moments = (legvander(x, n - 1)[:, : n - 2].T * weights) @ shapes(x, n, 0)
    return np.vstack([np.zeros((2, n)), np.linalg.solve(moments[:, 2:], moments)])


@functools.lru_cache(maxsize=256)
def restriction(n: int, first: float, last: float) -> np.ndarray:
    """From coefficients on [-1, 1] to those of the same function from `first` to `last`."""
    matrix = np.zeros((n, n))
    matrix[:2] = shapes(np.array([first, last]), n, 0)
    half = (last - first) / 2
    if abs(half) == 1:
        matrix[2:, 2:] = np.diag(half ** np.arange(2, n))
    elif half:
        x, weights = roots_legendre(n)
        slopes = shapes((first + last) / 2 + half * x, n, 1) * half
        matrix[2:, 2:] = np.triu((shapes(x, n, 1).T * weights) @ slopes)[2:, 2:]
    return matrix
