"""A reference for clamped beams: Galerkin's method on rectangles graded towards the corners."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

DEGREE = 6
# Each layer of elements at a corner is this share of the one before it.
GRADING = 0.2
LAYERS = 6


class Elements(NamedTuple):
    """Continuous piecewise polynomials, with their values at Lobatto's nodes as unknowns."""

    edges: np.ndarray

    def basis(self, x: np.ndarray, derivative: int = 0) -> sparse.csr_array:
        """Returns the matrix from the unknowns to the values, or a derivative, at the points."""
        element = np.searchsorted(self.edges[1:-1], x)
        half = np.diff(self.edges)[element] / 2
        nodes = [-1, *legendre.Legendre.basis(DEGREE).deriv().roots(), 1]
        cardinal = legendre.legder(np.linalg.inv(legendre.legvander(nodes, DEGREE)), derivative)
        values = legendre.legval((x - self.edges[element]) / half - 1, cardinal) / half**derivative
        columns = DEGREE * element + np.arange(DEGREE + 1)[:, None]
        rows = np.broadcast_to(np.arange(len(x)), columns.shape)
        shape = len(x), DEGREE * (len(self.edges) - 1) + 1
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)

    def integrals(self, test: int, trial: int) -> sparse.csr_array:
        """Returns the integrals of the products of two derivatives of the basis."""
        nodes, weights = legendre.leggauss(DEGREE + 1)
        half = np.diff(self.edges)[:, None] / 2
        x = (self.edges[:-1, None] + half * (nodes + 1)).ravel()
        return self.basis(x, test).T @ sparse.diags((half * weights).ravel()) @ self.basis(x, trial)


def cantilever(
    length: float, lame: float, weight: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Returns the displacement of [0, length] × [-1/2, 1/2], clamped at x = 0 and free elsewhere.

    The shear modulus is 1, and the weight acts along -y. As u is odd in y and v is even, only the
    upper half is solved.
    """
    graded = 0.5 * GRADING ** np.arange(LAYERS, 0, -1)
    middle = np.unique(np.clip([0.4, 1.2, 3, length - 1.5, length - 0.4], 0.4, length - 0.4))
    middle = middle[np.diff(middle, prepend=0) > 0.05]
    along = Elements(np.array([0, *graded, *middle, length - 0.08, length]))
    across = Elements(np.array([0, *(0.5 - graded[::-1]), 0.5]))

    def form(x_orders: tuple[int, int], y_orders: tuple[int, int]) -> sparse.csr_array:
        return sparse.kron(along.integrals(*x_orders), across.integrals(*y_orders), "csr")

    xx = form((1, 1), (0, 0))
    yy = form((0, 0), (1, 1))
    xy = form((1, 0), (0, 1))
    coupling = lame * xy + xy.T
    stiffness = sparse.bmat(
        [[(lame + 2) * xx + yy, coupling], [coupling.T, xx + (lame + 2) * yy]], "csr"
    )
    is_free = np.ones((2, *(DEGREE * (len(e.edges) - 1) + 1 for e in (along, across))), dtype=bool)
    is_free[:, 0] = False
    is_free[0, :, 0] = False
    load = np.zeros(is_free.shape)
    load[1] = -weight * np.outer(along.integrals(0, 0).sum(1), across.integrals(0, 0).sum(1))
    free = np.flatnonzero(is_free)
    factor = splu(stiffness[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    unknowns = np.zeros(is_free.shape)
    unknowns[is_free] = factor.solve(load[is_free])

    def displacement(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows = along.basis(x)
        columns = across.basis(np.abs(y))
        u, v = (columns.multiply(rows @ field).sum(1) for field in unknowns)
        return np.stack([np.sign(y) * u, v])

    return displacement
