"""The invariant subspace of an operator's largest eigenvalues, by Stewart's Krylov-Schur method.

It holds T V = V H + v hᵀ, with orthonormal columns in V and v. Arnoldi's steps lengthen V. A
restart turns H into its Schur form, with the largest eigenvalues first, and drops the last columns.
The first columns span an invariant subspace once their entries of h are small.

SciPy's ARPACK gives only eigenvectors. Those of a defective eigenvalue differ by the root of the
rounding error, so a basis that is made from them has half the digits. Schur vectors have them all.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs, schur

from bwler.solver._thresholds import MARGIN, MOST_STEPS, NO_DIGIT

# The vectors that it holds beyond twice those wanted.
_MORE_VECTORS = 10
# A smaller eigenvalue is rounding error, since the pencil is scaled.
NOTHING = 1e-10


def _moduli(form: np.ndarray) -> np.ndarray:
    """The moduli of the eigenvalues of a Schur form. A real one has 2 x 2 blocks for pairs."""
    moduli = np.abs(form.diagonal())
    for i in np.flatnonzero(form.diagonal(-1)):
        moduli[i : i + 2] = np.sqrt(abs(np.linalg.det(form[i : i + 2, i : i + 2])))
    return moduli


def _splits_a_pair(form: np.ndarray, count: int) -> bool:
    """Whether the first `count` columns end within a 2 x 2 block."""
    return 0 < count < len(form) and bool(form[count, count - 1])


def _sorted_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Schur form with the largest eigenvalues first, and its vectors."""
    form, vectors = schur(matrix)
    move = get_lapack_funcs("trexc", (form,))
    for i in range(len(form)):
        largest = i + _moduli(form)[i:].argmax()
        if largest > i and not _splits_a_pair(form, i):
            form, vectors, _ = move(form, vectors, largest + 1, i + 1)
    return form, vectors


def _orthogonalise(vector: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A vector's components along orthonormal rows, and the rest of it.

    Twice is enough, as Kahan showed: what shrinks in the second pass too is only rounding error.
    """
    first = (rows @ vector.conj()).conj()
    once = vector - first @ rows
    second = (rows @ once.conj()).conj()
    twice = once - second @ rows
    return first + second, twice * (np.linalg.norm(twice) > np.linalg.norm(once) / 2)


def _next_row(vector: np.ndarray, rows: np.ndarray, draw: np.random.Generator) -> np.ndarray:
    """A vector that is orthogonal to the rows, at unit length. A random one replaces zero."""
    while not np.linalg.norm(vector) > 0:
        vector = _orthogonalise(draw.normal(size=len(vector)), rows)[1]
    return vector / np.linalg.norm(vector)


def dominant_subspace(
    operator: Callable[[np.ndarray], np.ndarray],
    known: np.ndarray,
    count: int,
    start: np.ndarray,
    accuracy: float,
    draw: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The moduli of the `count` largest eigenvalues, and their Schur vectors as columns.

    The orthonormal columns of `known` are projected out of the operator. There is one more vector
    if that completes a conjugate pair, and there are fewer if the rest are zero or do not converge.
    """
    size, locked = known.shape
    length = min(2 * count + _MORE_VECTORS, size - locked)
    nothing = np.zeros(0), known[:, :0]
    if not length:
        return nothing
    rows = np.vstack([known.T, np.zeros((length, size))])
    basis = rows[locked:]
    projection = np.zeros((length + 1, length), known.dtype)  # H, and below it hᵀ
    rest = _orthogonalise(start, known.T)[1]
    kept = 0
    # Eigenvalues that have not converged by then lie in a continuous spectrum, or nearly so.
    for _ in range(MOST_STEPS // 2):
        for j in range(kept, length):
            basis[j] = _next_row(rest, rows[: locked + j], draw)
            image = operator(basis[j])
            if not np.isfinite(image).all():  # as with the factor of a singular problem
                return nothing
            components, rest = _orthogonalise(image, rows[: locked + j + 1])
            projection[: j + 1, j] = components[locked:]
            projection[j + 1, j] = np.linalg.norm(rest) if locked + j + 1 < size else 0

        form, vectors = _sorted_schur(projection[:-1])
        moduli = _moduli(form)
        residuals = projection[-1] @ vectors
        wanted = min(count, int((moduli > NOTHING).sum()))
        wanted += _splits_a_pair(form, wanted)
        is_converged = np.abs(residuals[:wanted]) <= accuracy * moduli[:wanted]
        converged = int(is_converged.cumprod().sum())
        converged -= _splits_a_pair(form, converged)

        kept = (wanted + length) // 2
        kept += _splits_a_pair(form, kept)
        basis[:kept] = vectors[:, :kept].T @ basis
        if converged == wanted:
            break
        projection[:] = 0
        projection[:kept, :kept] = form[:kept, :kept]
        projection[kept, :kept] = residuals[:kept]
    return moduli[:converged], basis[:converged].T.copy()


def improved_subspace(
    operator: Callable[[np.ndarray, float], np.ndarray], start: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """The invariant subspace near some columns, as Schur vectors and their images, or else none.

    The space grows by the residuals. A new vector has only their share in the result, so the
    operator is told that it may be as much less accurate (Simoncini and Szyld, 2003).
    """
    rows = images = np.zeros((0, len(start)), start.dtype)
    count = start.shape[1]
    residuals = start.T / np.linalg.norm(start, axis=0)[:, None]
    for _ in range(MOST_STEPS // 2):
        allowed = min(accuracy / np.linalg.norm(residuals, axis=1).max(), NO_DIGIT) / MARGIN
        for residual in residuals:
            if np.linalg.norm(rest := _orthogonalise(residual, rows)[1]) > accuracy / 2:
                rows = np.vstack([rows, rest / np.linalg.norm(rest)])
                images = np.vstack([images, operator(rows[-1], allowed)])
        if not len(rows) or not np.isfinite(images).all():
            break
        form, vectors = _sorted_schur(rows.conj() @ images.T)
        wanted = min(count, int((_moduli(form) > NOTHING).sum()))
        wanted += _splits_a_pair(form, wanted)
        known, known_images = (vectors[:, :wanted].T @ x for x in (rows, images))
        residuals = known_images - form[:wanted, :wanted].T @ known
        residuals /= _moduli(form)[:wanted, None]
        if (np.linalg.norm(residuals, axis=1) <= accuracy).all():
            return known.T, known_images.T
    return start[:, :0], start[:, :0]
