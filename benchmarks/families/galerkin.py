"""A reference for clamped beams: Galerkin's method on rectangles graded towards the corners."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

DEGREE = 7
# Each layer of elements at a corner is this share of the one before it.
GRADING = 0.2
LAYERS = 8
REFINEMENTS = 6


class Elements(NamedTuple):
    """Continuous piecewise polynomials, with their values at Lobatto's nodes as unknowns."""

    edges: np.ndarray

    @property
    def size(self) -> int:
        return DEGREE * (len(self.edges) - 1) + 1

    def basis(self, x: np.ndarray, derivative: int = 0) -> sparse.csr_array:
        """Returns the matrix from the unknowns to the values, or a derivative, at the points."""
        element = np.searchsorted(self.edges[1:-1], x)
        half = np.diff(self.edges)[element] / 2
        nodes = [-1, *legendre.Legendre.basis(DEGREE).deriv().roots(), 1]
        cardinal = legendre.legder(np.linalg.inv(legendre.legvander(nodes, DEGREE)), derivative)
        values = legendre.legval((x - self.edges[element]) / half - 1, cardinal) / half**derivative
        columns = DEGREE * element + np.arange(DEGREE + 1)[:, None]
        rows = np.broadcast_to(np.arange(len(x)), columns.shape)
        shape = len(x), self.size
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)

    def weighted_basis(self, derivative: int) -> sparse.csr_array:
        """Returns the basis at Gauss's points, times the square roots of their weights."""
        nodes, weights = legendre.leggauss(DEGREE + 1)
        half = np.diff(self.edges)[:, None] / 2
        x = (self.edges[:-1, None] + half * (nodes + 1)).ravel()
        return sparse.diags_array(np.sqrt(half * weights).ravel()) @ self.basis(x, derivative)


def _elements(length: float) -> tuple[Elements, Elements]:
    """Returns the elements along the beam, and those across its upper half."""
    graded = 0.25 * GRADING ** np.arange(LAYERS)[::-1]
    inner = [x for x in (0.6, 1.5, 3.5) if x < length / 2]
    outer = [length - x for x in (2, 0.8, 0.3, 0.06) if x < length / 2]
    along = Elements(np.array([0, *graded, *inner, length / 2, *outer, length]))
    across = Elements(np.array([0, *(0.5 - graded[::-1]), 0.5]))
    return along, across


def _least_energy(strains: sparse.csr_array, load: np.ndarray) -> np.ndarray:
    """Minimises |strains · u|² / 2 - load · u.

    Thin elements make the stiffness matrix lose many digits. Iterative refinement recovers them,
    as it computes the residual from the strains.
    """
    factor = splu((strains.T @ strains).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    unknowns = np.zeros_like(load)
    for _ in range(REFINEMENTS):
        unknowns += factor.solve(load - strains.T @ (strains @ unknowns))
    return unknowns


def cantilever(
    length: float, lame: float, weight: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Returns the displacement of [0, length] × [-1/2, 1/2], clamped at x = 0 and free elsewhere.

    The shear modulus is 1, and the weight acts along -y. As u is odd in y and v is even, only the
    upper half is solved.
    """
    along, across = _elements(length)
    value, dx, dy = (
        sparse.kron(along.weighted_basis(i), across.weighted_basis(j), "csr")
        for i, j in ((0, 0), (1, 0), (0, 1))
    )
    # The energy is a sum of squares: of the dilatation, and of two shears.
    bulk = np.sqrt(lame + 1)
    strains = sparse.block_array([[bulk * dx, bulk * dy], [dx, -dy], [dy, dx]], format="csr")
    is_free = np.ones((2, along.size, across.size), dtype=bool)
    is_free[:, 0] = False
    is_free[0, :, 0] = False
    load = np.zeros(is_free.shape)
    load[1].flat = -weight * (value.T @ value.sum(1))
    unknowns = np.zeros(is_free.shape)
    unknowns[is_free] = _least_energy(strains[:, np.flatnonzero(is_free)], load[is_free])

    def displacement(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows = along.basis(x)
        columns = across.basis(np.abs(y))
        u, v = (columns.multiply(rows @ field).sum(1) for field in unknowns)
        return np.stack([np.sign(y) * u, v])

    return displacement
