"""The symbol of a linearised problem: its response to exp(ξ·x), with its coefficients frozen.

Its roots are the rates of growth and the wavenumbers that the equations allow. They owe nothing to
a mesh, and so can show what every mesh has missed.
"""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from bwler.pde._state import Term
from bwler.solver._thresholds import GENERIC


def polynomial(
    rows: Sequence[Mapping[Term, np.ndarray]], fields: int, k: int, others: np.ndarray
) -> np.ndarray:
    """Gives the symbol as a polynomial in ξₖ, of shape `(places, tries, degree + 1, rows, fields)`.

    Args:
        rows: The coefficients of each equation's terms, at some places.
        others: `(tries, axes)`: the other components of ξ.
    """
    terms = [(i, term, a) for i, row in enumerate(rows) for term, a in row.items()]
    degree = max((orders[k] for _, (_, orders), _ in terms), default=0)
    places = max((len(a) for _, _, a in terms), default=1)
    matrices = np.zeros((places, len(others), degree + 1, len(rows), fields), complex)
    others = np.where(np.arange(others.shape[1]) == k, 1, others)
    for i, (field, orders), a in terms:
        matrices[:, :, orders[k], i, field] += a[:, None] * (others**orders).prod(1)
    return matrices


def roots(matrices: np.ndarray, scale: float, farthest: float) -> np.ndarray:
    """Finds where each matrix polynomial is singular, by a shifted inverse of its companion form.

    Roots beyond `farthest` times the scale may be infinite but for rounding, and come as NaN. So
    do all, if some polynomial is singular everywhere.
    """
    *batch, count, height, n = matrices.shape
    size = (count - 1) * n
    if height != n or not size:
        return np.full((*batch, 1), np.nan, complex)
    matrices = matrices * scale ** np.arange(count)[:, None, None]
    left = np.tile(np.eye(size, k=n, dtype=complex), (*batch, 1, 1))
    right = np.tile(np.eye(size, dtype=complex), (*batch, 1, 1))
    left[..., -n:, :] = -np.moveaxis(matrices[..., :-1, :, :], -3, -2).reshape(*batch, n, size)
    right[..., -n:, -n:] = matrices[..., -1, :, :]
    shift = complex(1 - GENERIC, GENERIC)  # where no root is likely to be
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverses = np.linalg.eigvals(np.linalg.solve(left - shift * right, right))
        return np.where(np.abs(inverses) * farthest > 1, scale * (shift + 1 / inverses), np.nan)
    return np.full((*batch, 1), np.nan, complex)
