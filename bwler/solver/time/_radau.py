"""Radau IIA: collocation in time at m points, the last of which is the end of the step.

It is L-stable, holds constraints at every stage, and has order 2m - 1 at the end. See Hairer and
Wanner, "Solving Ordinary Differential Equations II", sections IV.5 and IV.8.
"""

import functools

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import legvander
from scipy.linalg import schur
from torch import Tensor

from bwler.solver.discretise._rules import Gauss, rule


def _chebyshev(x: np.ndarray, degree: int) -> np.ndarray:
    return np.cos(np.outer(np.arccos(x.clip(-1, 1)), np.arange(degree + 1)))


class Radau:
    """The tables for a step of length 1. Each applies to values at the stages, along the rows.

    Attributes:
        derivative: To the slopes there of the polynomial that also starts from zero.
        modes: To the orthonormal Legendre coefficients of their interpolant.
        chebyshev: From a value at the start and those at the stages, to m + 1 coefficients.
        values: From those back to the stages.
    """

    def __init__(self, m: int, device: torch.device) -> None:
        self.m, self.device = m, device
        x = rule(False, Gauss(0, radau=True), m).points
        self.points, nodes = (x + 1) / 2, np.append(-1.0, x)
        gaps = nodes[:, None] - nodes + np.eye(m + 1)
        slopes = 2 * gaps.prod(1)[:, None] / gaps.prod(1) / gaps * (1 - np.eye(m + 1))
        self.matrix = (slopes - np.diag(slopes.sum(1)))[1:, 1:]
        legendre, self._series = (
            np.linalg.inv(legvander(x, m - 1)),
            np.linalg.inv(_chebyshev(x, m - 1)),
        )
        self.derivative, self.weights = self._tensor(self.matrix), self._tensor(legendre[0])
        self.modes = self._tensor(legendre / np.sqrt(2 * np.arange(m) + 1)[:, None])
        self.chebyshev = self._tensor(np.linalg.inv(chebvander(nodes, m)))
        self.values = self._tensor(chebvander(x, m))

    def _tensor(self, matrix: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(matrix)).to(self.device)

    def powers(self, depth: int, length: float) -> Tensor:
        """To their derivatives of the orders up to `depth` in a step, as `(m * orders, m)`."""
        powers = np.empty((self.m, depth + 1, self.m))
        powers[:, 0], powers[:, 1] = np.eye(self.m), self.matrix / length
        for order in range(2, depth + 1):
            powers[:, order] = powers[:, 1] @ powers[:, order - 1]
        return self._tensor(powers.reshape(-1, self.m))

    def at(self, shares: np.ndarray) -> Tensor:
        """To their interpolant at some shares of the step."""
        return self._tensor(_chebyshev(2 * shares - 1, self.m - 1) @ self._series)

    @functools.cache  # noqa: B019, since the tables themselves are kept
    def onto(self, other: "Radau") -> Tensor:
        """To their interpolant at the other's stages."""
        return self.at(other.points)

    def from_zero(self, shares: np.ndarray) -> Tensor:
        """The same for the polynomial that also starts from zero."""
        return self._tensor(_chebyshev(2 * shares - 1, self.m)) @ self.chebyshev[:, 1:]

    def from_series(self, series: Tensor, shares: np.ndarray, is_back: bool) -> Tensor:
        """A Chebyshev series in time, at some shares of a step that may run backwards."""
        x = (2 * shares - 1) * (-1) ** is_back
        return along(self._tensor(_chebyshev(x, len(series) - 1)), series)

    @functools.cached_property
    def schur(self) -> tuple[np.ndarray, np.ndarray]:
        """S and Q of `derivative` = Q S Qᵀ. For an even m, S has 2 × 2 blocks on its diagonal."""
        return schur(self.matrix)

    @functools.cached_property
    def eigen(self) -> tuple[Tensor, Tensor, Tensor]:
        """The eigenvalues, the eigenvectors and their inverse, which costs m / 2 digits."""
        values, vectors = np.linalg.eig(self.matrix)
        return self._tensor(values), self._tensor(vectors), self._tensor(np.linalg.inv(vectors))

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same in real numbers, with a 2 × 2 block for each pair of eigenvalues. m is even."""
        values, vectors = np.linalg.eig(self.matrix)
        upper = values.imag > 0
        a, b = values[upper].real, values[upper].imag
        blocks = np.stack([a, b, -b, a], 1).reshape(-1, 2, 2)
        real = np.ascontiguousarray(vectors[:, upper]).view(float)
        return blocks, real, np.linalg.inv(real)


radau = functools.lru_cache(maxsize=32)(Radau)


def along(matrix: Tensor, stages: Tensor) -> Tensor:
    """Applies a table to the first dimension."""
    return (matrix @ stages.flatten(1)).view(-1, *stages.shape[1:])
