"""The eigenvalues nearest to a guess, each as often as it occurs.

Arnoldi's method sees one mode of a multiple eigenvalue. So it is run again beside those that it has
found, until it finds none that is near enough.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from bwler.solver._thresholds import MARGIN, MOST_STEPS, ROUGH, SAFETY
from bwler.solver.eigen._pencil import Pencil
from bwler.solver.eigen._schur import NOTHING, dominant_subspace, improved_subspace

# The next eigenvalue is looked at roughly. It is within reach up to this many times the distance of
# the last one that is wanted, which allows for that roughness.
_REACH = 1 + SAFETY * MARGIN * ROUGH
# Eigenvalues that differ by less than this many times the accuracy are one.
SAME = MARGIN**2


class Eigenpairs(NamedTuple):
    """Eigenvalues and their vectors, with the nearest to the guess first.

    Attributes:
        beyond: The distance from the shift to the next eigenvalue. NaN if none was found at all,
            and the one value and vector only stand in.
    """

    values: np.ndarray
    vectors: np.ndarray  # (values, size)
    beyond: float


def _eigenpairs(matrix: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Gives a matrix's eigenpairs, merging those that a relative change of `width` can join.

    A merged eigenvalue comes once for each independent vector, and so less often than it occurs
    if it is defective.
    """
    values, vectors = (x.astype(complex) for x in np.linalg.eig(matrix))
    sines = np.sqrt((1 - np.abs(vectors.conj().T @ vectors) ** 2).clip(0))
    is_close = np.abs(values[:, None] - values) * sines <= width * np.abs(values)
    count, labels = connected_components(is_close, directed=False)
    is_mode = np.abs(values) > NOTHING
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        if len(members) > 1:
            values[members] = mean = values[members].mean()
            mean = mean if mean.imag else mean.real
            _, residuals, rows = np.linalg.svd(matrix - mean * np.eye(len(matrix)))
            vectors[:, members] = rows[::-1][: len(members)].T.conj()
            is_mode[members[1:]] &= residuals[::-1][1 : len(members)] <= MARGIN * width * abs(mean)
    return values[is_mode], vectors[:, is_mode]


def _from_earlier(
    pencil: Pencil, guess: complex, count: int, accuracy: float, starts: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Schur vectors and their images, from rough modes. That spares most digits of most solves."""
    if starts is None:
        found = nearest(pencil, guess, count, ROUGH, None).vectors.T
        starts = found if pencil.dtype is complex else np.hstack([found.real, found.imag])
        starts = orth(starts, ROUGH)
    return improved_subspace(pencil, starts.astype(pencil.dtype), accuracy)


def nearest(
    pencil: Pencil, guess: complex, count: int, accuracy: float, starts: np.ndarray | None
) -> Eigenpairs:
    """Finds the `count` nearest eigenvalues if the mesh has so many, and any about as near.

    `starts` has columns that are close to their vectors, if any are known.
    """
    draw = np.random.default_rng(0)
    known = images = np.zeros((pencil.size, 0), pencil.dtype)
    start = None if starts is None else starts.sum(1)
    if pencil.iterates and accuracy < ROUGH:
        known, images = _from_earlier(pencil, guess, count, accuracy, starts)
        start = None if known.size else start
    roughly, closely = (partial(pencil, allowed=x / MARGIN) for x in (ROUGH, accuracy))

    def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
        inverses, mixtures = _eigenpairs(known.conj().T @ images, SAME * accuracy)
        return pencil.shift + pencil.step / inverses, mixtures

    values, mixtures = eigenpairs() if known.size else (np.zeros(0, complex), np.zeros((0, 0)))
    beyond = np.inf
    for _ in range(MOST_STEPS // 2):
        first = roughly(draw.normal(size=pencil.size).astype(pencil.dtype))
        first = first if start is None else start
        start = None
        if len(values) >= count:
            moduli, new = dominant_subspace(roughly, known, 1, first, ROUGH, draw)
            beyond = pencil.step / moduli[0] if len(moduli) else np.inf
            radius = np.sort(np.abs(values - guess))[count - 1] + abs(pencil.shift - guess)
            if beyond > _REACH * radius:
                break
            first = new[:, 0]
        missing = max(count - len(values), 1)
        moduli, new = dominant_subspace(closely, known, missing, first, accuracy, draw)
        if not len(moduli):
            break
        known = np.hstack([known, new])
        images = np.hstack([images, np.stack([*map(closely, new.T)], 1)])
        values, mixtures = eigenpairs()
    if not len(values):
        return Eigenpairs(np.array([guess + 0j]), np.ones((1, pencil.size), pencil.dtype), math.nan)
    order = np.argsort(np.abs(values - guess), kind="stable")
    return Eigenpairs(values[order], (known @ mixtures).T[order], beyond)
