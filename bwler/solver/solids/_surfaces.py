"""The two surfaces of a ruled block, as Chebyshev series."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dctn

from bwler.geometry._paths import TERMS, chebyshev_points
from bwler.solver._thresholds import EPSILON


class CannotFollowError(Exception):
    """No blocks follow the shapes. The argument completes "Shapes cut the cells, since"."""


def grid_of(n: int) -> np.ndarray:
    """The points `(n, n, 2)` of the unit square from which n terms an axis are found."""
    s = chebyshev_points(n)[::-1]
    return np.stack(np.meshgrid(s, s, indexing="ij"), -1)


def series_of(values: np.ndarray) -> np.ndarray:
    """From values `(n, n, ...)` on `grid_of`, without the terms that are only rounding.

    What is constant along an axis stays exactly so, and the metric of a straight block has zeros.
    """
    first = values[0, 0]
    series = dctn(values - first, axes=(0, 1)) / len(values) ** 2
    series[0] /= 2
    series[:, 0] /= 2
    series[np.abs(series) <= EPSILON * np.abs(values).max()] = 0
    series[0, 0] += first
    rows, columns, *_ = np.nonzero(series)
    return series[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]


def fitted(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The series of a function of points `(n, n, 2)`, to rounding."""
    for n in TERMS + TERMS // 4, 2 * TERMS, 4 * TERMS:
        series = series_of(values := function(grid_of(n)))
        tails = np.abs(series[n - 2 :]).sum() + np.abs(series[:, n - 2 :]).sum()
        if tails <= n * EPSILON * np.abs(values).max():
            return series
    raise CannotFollowError("a ball is too close to another boundary")
