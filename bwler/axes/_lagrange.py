"""Polynomials on any distinct nodes."""

import functools
import itertools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from bwler.axes import _polynomial
from bwler.axes._axis import EXACT, Axis, KernelBasis, coordinates
from bwler.axes._chebyshev import Chebyshev

# Chebyshev nodes stay below 10, and 18 equispaced ones pass this.
_ILL_CONDITIONED = 1e3


@functools.lru_cache(maxsize=32)
def _weights(nodes: tuple[float, ...]) -> np.ndarray:
    """1 / prod(x_j - x_i), scaled. The exponents are summed apart, so that nothing overflows."""
    x = np.array(nodes, np.longdouble)
    products, exponents = np.ones_like(x), np.zeros(len(x), int)
    for node in x:
        products, powers = np.frexp(products * np.where(x == node, 1, x - node))
        exponents += powers
    return np.ldexp(0.5 / products, exponents.min() - exponents)


def _log_lebesgue(nodes: np.ndarray, lower: float, upper: float) -> float:
    """The largest sum of the cardinal functions' sizes, midway between nodes and at the ends."""

    def log_distances(x: float) -> np.ndarray:
        return np.log(np.abs(np.where(nodes == x, 1, nodes - x)))

    products = np.array([log_distances(x).sum() for x in nodes])
    probes = np.setdiff1d([lower, upper, *(nodes[1:] + nodes[:-1]) / 2], nodes)
    sums = (logs.sum() + logsumexp(-logs - products) for logs in map(log_distances, probes))
    return max(sums, default=0.0)


@dataclass(frozen=True, init=False, repr=False)
class Lagrange(Axis):
    """Any distinct nodes, with the polynomial through them. The interval defaults to their range.

    Its coefficients are those of T_0, ..., T_{n-1}, as on a `Chebyshev` axis with the same bounds.
    It warns if interpolation on the nodes is ill-conditioned, as on many equispaced ones.
    """

    _points: tuple[float, ...]
    _text: str = field(compare=False)

    def __init__(self, nodes: Any, lower: float | None = None, upper: float | None = None) -> None:
        given = coordinates(nodes, "Lagrange", "nodes")
        points = tuple(sorted(given))
        for left, right in itertools.pairwise(points):
            if left == right:
                raise ValueError(f"Lagrange needs distinct nodes, but {left!r} is repeated")
        margin = float(len(points) == 1)
        self._assign(
            points,
            points[0] - margin if lower is None else lower,
            points[-1] + margin if upper is None else upper,
        )
        if points[0] < self.lower or points[-1] > self.upper:
            raise ValueError(
                f"the nodes span [{points[0]!r}, {points[-1]!r}], which lower={lower!r} and "
                f"upper={upper!r} must enclose"
            )
        if points != given:
            warnings.warn(
                "Lagrange has sorted its nodes, so values must follow axis.nodes(), not the order "
                "given. Pass the nodes in ascending order.",
                stacklevel=2,
            )
        growth = _log_lebesgue(np.array(points), self.lower, self.upper)
        if growth > math.log(_ILL_CONDITIONED):
            warnings.warn(
                f"interpolation on these {self.n} nodes is ill-conditioned: it can magnify errors "
                f"in the values by 1e{growth / math.log(10):.0f}. Use fewer nodes, or cluster them "
                "towards the ends as Chebyshev does.",
                stacklevel=2,
            )

    def _assign(self, points: tuple[float, ...], lower: float, upper: float) -> None:
        Axis.__init__(self, len(points), lower, upper)
        object.__setattr__(self, "_points", points)
        object.__setattr__(self, "_text", " ".join(map(repr, (self.lower, self.upper, *points))))

    def __repr__(self) -> str:
        return f"Lagrange({self.n} nodes, lower={self.lower}, upper={self.upper})"

    @property
    def _key(self) -> str:
        return "Lagrange " + self._text

    @classmethod
    def _from_words(cls, words: list[str]) -> "Lagrange":
        lower, upper, *points = map(float, words)
        axis = cls.__new__(cls)  # which does not warn again
        axis._assign(tuple(points), lower, upper)
        return axis

    def _resized(self, n: int) -> Chebyshev:
        return Chebyshev(n, self.lower, self.upper)

    def _nodes(self) -> Tensor:
        return torch.tensor(self._points, **EXACT)

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        return _polynomial.cardinal_functions(self, x)

    def _kernel_basis(self) -> KernelBasis:
        return _polynomial.kernel_basis(self)

    def _kernel_table(self) -> Tensor:
        nodes = self._nodes() * self._kernel_basis().scale
        return torch.stack([nodes, nodes, torch.from_numpy(_weights(self._points).astype(float))])

    def _modes(self, x: Tensor, order: int) -> Tensor:
        return self._resized(self.n)._modes(x, order)

    def _equation_points(self) -> Tensor:
        return self._resized(self.n)._equation_points()

    def _line_matrix(self, name: str, order: int) -> Tensor:
        twin = self._resized(self.n)
        if name == "to_coeffs":
            return twin._to_coeffs(self._cardinal_functions(twin._nodes()).T).T
        if name == "from_coeffs":
            return self._modes(self._nodes(), 0)
        if name == "coeffs_derivative":
            return twin._differentiate_coeffs(torch.eye(self.n, **EXACT), order).T
        x = np.array(self._points, np.longdouble)
        matrix = _polynomial.derivative_matrix(x[:, None] - x, _weights(self._points), order)
        return torch.from_numpy(matrix.astype(np.float64))

    def _quadrature(self) -> Tensor:
        twin = self._resized(self.n)
        return twin._quadrature() @ self._cardinal_functions(twin._nodes())
