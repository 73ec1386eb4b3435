"""The eigenvalues nearest to a guess, each as often as it occurs.

Arnoldi's method sees one mode of a multiple eigenvalue. So it is run again beside those that it has
found, until it finds none that is near enough.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from bwler.solver.eigen._pencil import Pencil

# The vectors that it keeps beyond twice those wanted, and its most restarts.
_MORE_VECTORS, _MOST_RESTARTS = 10, 30
# The accuracy with which it first looks at the next eigenvalue. One is within reach up to the
# second number times the distance of the last that is wanted.
_GLANCE, _REACH = 1e-3, 1.02
_MOST_ROUNDS = 30
# Eigenvalues that differ by less than this many times the accuracy are one.
SAME = 100
# Of equal eigenvalues, a vector is a mode if its residual is below this many times their width.
_MODE = 10
# A smaller part of a vector is rounding error.
_NOTHING = 1e-10


class Spectrum(NamedTuple):
    """Nearest to the guess first.

    Attributes:
        beyond: The distance from the shift to the next eigenvalue. NaN if none was found at all,
            and the one value and vector only stand in.
    """

    values: np.ndarray
    vectors: np.ndarray  # (values, size)
    beyond: float


def _largest(
    pencil: Pencil, known: np.ndarray, count: int, start: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the pencil with the columns of `known` projected out."""

    def projected(y: np.ndarray) -> np.ndarray:
        return y - known @ (known.conj().T @ y)

    if (kept := 2 * count + _MORE_VECTORS) >= pencil.size:  # as with an eigenvalue at two ends
        columns = [projected(pencil(projected(y))) for y in np.eye(pencil.size, dtype=pencil.dtype)]
        values, vectors = np.linalg.eig(np.stack(columns, 1))
    else:
        operator = LinearOperator(
            (pencil.size,) * 2, lambda y: projected(pencil(y)), dtype=pencil.dtype
        )
        try:
            values, vectors = eigs(
                operator, count, v0=projected(start), ncv=kept, maxiter=_MOST_RESTARTS, tol=accuracy
            )
        except ArpackNoConvergence as error:
            values, vectors = error.eigenvalues, error.eigenvectors
        except ArpackError:  # as when nothing is left but zero
            values, vectors = np.zeros(0), np.zeros((pencil.size, 0))
    chosen = np.argsort(-np.abs(values))[: min(count, (np.abs(values) > _NOTHING).sum())]
    return values[chosen], vectors[:, chosen]


def _eigenpairs(matrix: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Those that a relative change of `width` in the matrix can join are one.

    It comes once for each independent vector, and so less often than it occurs if it is defective.
    """
    values, vectors = (x.astype(complex) for x in np.linalg.eig(matrix))
    sines = np.sqrt((1 - np.abs(vectors.conj().T @ vectors) ** 2).clip(0))
    is_close = np.abs(values[:, None] - values) * sines <= width * np.abs(values)
    count, labels = connected_components(is_close, directed=False)
    is_mode = np.abs(values) > _NOTHING
    for own in (np.flatnonzero(labels == label) for label in range(count)):
        if len(own) > 1:
            values[own] = mean = values[own].mean()
            mean = mean if mean.imag else mean.real
            _, residuals, rows = np.linalg.svd(matrix - mean * np.eye(len(matrix)))
            vectors[:, own] = rows[::-1][: len(own)].T.conj()
            is_mode[own[1:]] &= residuals[::-1][1 : len(own)] <= _MODE * width * abs(mean)
    return values[is_mode], vectors[:, is_mode]


def nearest(
    pencil: Pencil, guess: complex, count: int, accuracy: float, start: np.ndarray | None
) -> Spectrum:
    """At least `count` if the mesh has so many, and any others that are about as near."""
    draw = np.random.default_rng(0)
    known = images = np.zeros((pencil.size, 0), pencil.dtype)
    values, mixtures, beyond = np.zeros(0, complex), np.zeros((0, 0)), np.inf
    for _ in range(_MOST_ROUNDS):
        first = pencil(draw.normal(size=pencil.size).astype(pencil.dtype))
        first, start = first if start is None else start, None
        if len(values) >= count:
            found, vectors = _largest(pencil, known, 1, first, _GLANCE)
            beyond = pencil.step / abs(found[0]) if len(found) else np.inf
            radius = np.sort(np.abs(values - guess))[count - 1] + abs(pencil.shift - guess)
            if beyond > _REACH * radius:
                break
            first = vectors[:, 0] if pencil.dtype is complex else vectors[:, 0].real
        found, vectors = _largest(pencil, known, max(count - len(values), 1), first, accuracy)
        if not len(found):
            break
        new = vectors if pencil.dtype is complex else np.hstack([vectors.real, vectors.imag])
        new = orth(new - known @ (known.conj().T @ new), _NOTHING)
        known = np.hstack([known, new])
        images = np.hstack([images, np.stack([pencil(x) for x in new.T], 1)])
        inverses, mixtures = _eigenpairs(known.conj().T @ images, SAME * accuracy)
        values = pencil.shift + pencil.step / inverses
    if not len(values):
        return Spectrum(np.array([guess + 0j]), np.ones((1, pencil.size), pencil.dtype), math.nan)
    order = np.argsort(np.abs(values - guess), kind="stable")
    return Spectrum(values[order], (known @ mixtures).T[order], beyond)
