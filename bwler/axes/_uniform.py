"""Splines and pixels on equally spaced nodes."""

import operator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from bwler.axes._axis import Axis, KernelBasis, gauss_rule, is_whole
from bwler.axes._splines import Splines, equal_steps

_DEGREES = 0, 1, 3, 5
# kSweepReach of csrc/arguments.hpp.
_REACH = 4
# The rows of an LU factor are all alike, to rounding, from this far inside on.
_SETTLED = 40


def _sweep(triangle: np.ndarray) -> np.ndarray:
    """The factors of the steps that solve with a lower triangular band."""
    bands = [np.pad(triangle.diagonal(-k), (min(k, len(triangle)), 0)) for k in range(_REACH + 1)]
    return np.stack([np.ones(len(triangle)), *(-band for band in bands[1:])], 1) / bands[0][:, None]


def _sweeps(matrix: np.ndarray) -> np.ndarray:
    """By LU without pivoting, which de Boor and Pinkus showed to be stable for B-splines."""
    lower, upper = np.eye(len(matrix)), matrix.copy()
    for j in range(len(matrix)):
        rows = slice(j + 1, j + 1 + _REACH)
        lower[rows, j] = upper[rows, j] / upper[j, j]
        upper[rows] -= np.outer(lower[rows, j], upper[j])
    return np.stack([_sweep(lower), _sweep(upper[::-1, ::-1])])


@dataclass(frozen=True)
class Uniform(Axis):
    """`n` equally spaced nodes, for images, simulations and measurements.

    With `degree` 1, 3 or 5, both ends are nodes, and the interpolant is the spline with not-a-knot
    ends that SciPy's `make_interp_spline` gives. Its coefficients are SciPy's too. With `degree=0`,
    `n` pixels tile the interval, and the nodes are their centres. A point on a knot, or on an edge
    between pixels, belongs to the piece above it.
    """

    lower: float = 0.0
    upper: float = 1.0
    degree: int = field(default=3, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = self.degree
        if isinstance(degree, bool) or not is_whole(degree) or degree not in _DEGREES:
            raise ValueError(f"Uniform needs a degree of 0, 1, 3 or 5, got degree={degree!r}")
        if self.n <= degree:
            highest = max(own for own in _DEGREES if own < self.n)
            raise ValueError(
                f"a spline of degree {degree} needs at least {degree + 1} nodes, got n={self.n}; "
                f"pass degree={highest}"
            )
        object.__setattr__(self, "degree", operator.index(degree))

    @property
    def _key(self) -> str:
        return f"Uniform {self.n} {self.lower} {self.upper} {self.degree}"

    @classmethod
    def _from_words(cls, words: list[str]) -> "Uniform":
        n, lower, upper, degree = words
        return cls(int(n), float(lower), float(upper), degree=int(degree))

    def _constant(self) -> "Uniform":
        return replace(self)

    def _node_array(self) -> np.ndarray:
        if self.degree == 0:
            return equal_steps(self.lower, self.upper, 2 * self.n)[1::2].copy()
        return equal_steps(self.lower, self.upper, self.n - 1)

    def _nodes(self) -> Tensor:
        return torch.from_numpy(self._node_array())

    def _gauss_rule(self) -> tuple[np.ndarray, np.ndarray]:
        return gauss_rule(self.degree + 1, self._derivative_axis(0).edges())

    def _derivative_axis(self, order: int) -> Splines:
        return Splines(self.n, self.lower, self.upper, self.degree, min(order, self.degree + 1))

    def _derivative_map(self, order: int) -> tuple[str, int] | None:
        return ("to_coeffs", 0) if self.degree > 1 else None

    def _at_nodes(self, order: int) -> scipy.sparse.csr_array:
        """From the coefficients to a derivative at the nodes."""
        return self._derivative_axis(order).matrix_at(self._node_array())

    def _sweep_table(self, transposed: bool) -> Tensor:
        """From the values to the coefficients, as the `Sweeps` of csrc/arguments.hpp."""
        short = Uniform(min(self.n, 2 * _SETTLED + 1), degree=self.degree)
        matrix, repeats = short._at_nodes(0).toarray(), np.ones(short.n, int)
        repeats[short.n // 2] += self.n - short.n
        return torch.from_numpy(_sweeps(matrix.T if transposed else matrix).repeat(repeats, 1))

    def _line_matrix(self, name: str, order: int) -> Tensor:
        to_values = self._at_nodes(0)
        if name == "from_coeffs":
            return torch.from_numpy(to_values.toarray())
        to_coeffs = scipy.sparse.linalg.splu(to_values.tocsc()).solve(np.eye(self.n))
        matrix = to_coeffs if name == "to_coeffs" else self._at_nodes(order) @ to_coeffs
        return torch.from_numpy(np.ascontiguousarray(matrix))

    def _quadrature(self) -> Tensor:
        integrals = self._derivative_axis(0).integrals()
        transposed = self._at_nodes(0).T.tocsc()
        return torch.from_numpy(scipy.sparse.linalg.splu(transposed, "NATURAL").solve(integrals))

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        splines = self._derivative_axis(0)._cardinal_functions(x)
        return splines @ self._line_matrix("to_coeffs", 0).to(x)

    def _kernel_basis(self) -> KernelBasis:
        raise ValueError(f"the kernels take the B-splines of {self}; call bwler.ops' functions")

    def _kernel_table(self) -> Tensor:
        return self._derivative_axis(0)._kernel_table()
