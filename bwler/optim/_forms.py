"""Three forms of the damped linear problem: minimise |r + J (x - step)|² + damping |x|² over x.

Here r is the residual that has been found at `step`. From a step of zero, x is Levenberg's step.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from bwler.optim._cg import newton_step
from bwler.optim._columns import random_signs
from bwler.optim._products import Products
from bwler.optim._separable import separate
from bwler.optim._squares import ALONE, Group

# From r and the step, to x.
Solver = Callable[[Tensor, Tensor], Tensor]

# J has a norm of 1. With less damping, the rounding of JᵀJ would swamp it, and QR takes over.
_LEAST_FOR_PRIMAL = 1e-16
# The dual form's rounding also reaches the directions that J stretches most.
_LEAST_FOR_DUAL = 1e-14
# The rows of a Gram matrix that one product gives.
_BLOCK = 192
_CG_STEPS = 500


class Form(Protocol):
    def times(self, step: Tensor) -> Tensor:
        """J step, in this process's rows."""

    def damped(self, damping: float) -> Solver: ...


def _lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of AᵀA, which is about half the work of the whole."""
    count = matrix.shape[1]
    gram = matrix.new_zeros(count, count)
    block = _BLOCK if matrix.is_cpu else count
    for start in range(0, count, block):
        end = start + block
        gram[start:end, :end].addmm_(matrix[:, start:end].T, matrix[:, :end])
    return gram


def _cholesky(gram: Tensor, damping: float) -> Tensor | None:
    diagonal = gram.diagonal().clone()
    gram.diagonal().add_(damping)
    factor, failure = torch.linalg.cholesky_ex(gram)
    gram.diagonal().copy_(diagonal)
    return None if failure else factor


def _triangle(matrix: Tensor) -> Tensor:
    """The R of its QR."""
    return torch.geqrf(matrix)[0][: matrix.shape[1]].triu()


def _inverse_times(factor: Tensor, vector: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ times the vector. `cholesky_solve` would copy L."""
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


class Primal:
    """It factorises JᵀJ + damping, which has a row for each column of J."""

    def __init__(self, jacobian: Tensor, group: Group) -> None:
        self._jacobian = jacobian
        self._group = group
        self._last: tuple[float, Tensor] | None = None

    @functools.cached_property
    def _gram(self) -> Tensor:
        return self._group.total(_lower_gram(self._jacobian))

    @functools.cached_property
    def _root(self) -> Tensor:
        """A matrix of few rows, with the Gram matrix of J."""
        rows, columns = self._jacobian.shape
        return self._group.joined(
            _triangle(self._jacobian) if rows > 2 * columns else self._jacobian
        )

    def _factor(self, damping: float) -> Tensor:
        if damping >= _LEAST_FOR_PRIMAL and (factor := _cholesky(self._gram, damping)) is not None:
            return factor
        shift = self._root.new_full((self._root.shape[1],), math.sqrt(damping)).diag()
        return _triangle(torch.cat([self._root, shift])).T

    def times(self, step: Tensor) -> Tensor:
        return self._jacobian @ step

    def damped(self, damping: float) -> Solver:
        factor = self._factor(damping)
        self._last = damping, factor

        def solve(residuals: Tensor, step: Tensor) -> Tensor:
            gradient = self._group.total(residuals @ self._jacobian) + damping * step
            return step - _inverse_times(factor, gradient)

        return solve

    def effective_rank(self) -> float:
        """About how many singular values stand above the last damping, by Hutchinson's trace."""
        assert self._last is not None
        damping, factor = self._last
        signs = random_signs(len(factor), torch.Generator().manual_seed(0)).to(factor)
        return len(factor) - damping * signs.dot(_inverse_times(factor, signs)).item()


class Dual:
    """It factorises J Jᵀ + damping, which has a row for each row of J."""

    def __init__(self, jacobian: Tensor, group: Group) -> None:
        self._own_rows = jacobian
        self._jacobian = group.joined(jacobian)
        self._group = group

    @functools.cached_property
    def _gram(self) -> Tensor:
        return _lower_gram(self._jacobian.T)

    @functools.cached_property
    def _in_row_space(self) -> tuple[Tensor, Primal]:
        """An orthonormal basis of the rows, and the square problem in that basis."""
        basis, triangle = torch.linalg.qr(self._jacobian.T)
        return basis, Primal(triangle.T, ALONE)

    def times(self, step: Tensor) -> Tensor:
        return self._own_rows @ step

    def damped(self, damping: float) -> Solver:
        joined = self._group.joined
        factor = _cholesky(self._gram, damping) if damping >= _LEAST_FOR_DUAL else None
        if factor is None:
            basis, square = self._in_row_space
            solve_square = square.damped(damping)
            return lambda residuals, step: basis @ solve_square(joined(residuals), step @ basis)

        def solve(residuals: Tensor, step: Tensor) -> Tensor:
            misfit = self._jacobian @ step - joined(residuals)
            return _inverse_times(factor, misfit) @ self._jacobian

        return solve


class MatrixFree:
    """Conjugate gradients on JᵀJ + damping, for values on a grid, preconditioned along its axes.

    J is that of `products`, with its rows times `scales` and its columns times `units`.
    """

    def __init__(
        self, products: Products, scales: Tensor, units: Tensor, grid: Sequence[int], group: Group
    ) -> None:
        self._products = products
        self._scales = scales
        self._units = units
        self._group = group
        separable = separate(self._normal, units, grid)
        if separable is None:
            raise FloatingPointError("the residuals have no finite slope at the present parameters")
        self._separable = separable

    def times(self, step: Tensor) -> Tensor:
        return self._scales * self._products.times(step * self._units)

    def _transposed(self, residuals: Tensor) -> Tensor:
        return self._group.total(self._products.transposed(residuals * self._scales)) * self._units

    def _normal(self, step: Tensor) -> Tensor:
        return self._transposed(self.times(step))

    def damped(self, damping: float) -> Solver:
        precondition = self._separable.inverse(damping)

        def solve(residuals: Tensor, step: Tensor) -> Tensor:
            gradient = self._transposed(residuals) + damping * step
            if not gradient.any():
                return step
            return step + newton_step(self._normal, gradient, damping, precondition, _CG_STEPS).step

        return solve
