"""B-splines on equal cells: what the ops evaluate in place of a `Uniform` axis.

`csrc/splines.hpp` states the knots, and has the same recurrence for the kernels.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from bwler.axes._axis import Axis, KernelBasis

Array = TypeVar("Array", np.ndarray, Tensor)


def equal_steps(lower: float, upper: float, steps: int) -> np.ndarray:
    """Both ends and the points between, each rounded once, so that three tenths of 1 is 0.3."""
    start = np.longdouble(lower)
    points = (start + (upper - start) * np.arange(steps + 1) / steps).astype(np.float64)
    points[-1] = upper
    return points


@dataclass(frozen=True)
class Splines(Axis):
    """A derivative, of some `order`, of n B-splines. The values here are coefficients."""

    degree: int
    order: int

    @property
    def _key(self) -> str:
        return f"Splines {self.n} {self.lower} {self.upper} {self.degree} {self.order}"

    @classmethod
    def _from_words(cls, words: list[str]) -> "Splines":
        n, lower, upper, degree, order = words
        return cls(int(n), float(lower), float(upper), int(degree), int(order))

    @property
    def cells(self) -> int:
        return self.n - 1 if self.degree else self.n

    def edges(self) -> np.ndarray:
        return equal_steps(self.lower, self.upper, self.cells)

    def knots(self) -> np.ndarray:
        """In cells, from the lower end."""
        inner = np.arange(self.degree + 1, self.n) - (self.degree + 1) // 2
        return np.pad(inner, self.degree + 1, constant_values=(0, self.cells))

    def integrals(self) -> np.ndarray:
        knots, width = self.knots(), self.degree + 1
        return (knots[width:] - knots[:-width]) * (self._length / self.cells / width)

    def taps(self, knots: Array, cell: Array, share: Array) -> tuple[Array, list[Array]]:
        """At a share of a cell: the first function that is not zero, and the values from it on."""
        degree, zero = self.degree, 0 * share
        first = (cell - degree // 2).clip(0, self.n - 1 - degree)
        weights = [zero + int(self.order <= degree)]
        for j in range(1, degree + 1):
            differentiates, rate = j > degree - self.order, j * self.cells / self._length
            raised = [zero]
            for r, weight in enumerate(weights):
                lower = knots[first + degree + r + 1 - j] - cell
                upper = knots[first + degree + r + 1] - cell
                part = weight / (upper - lower)
                raised[r] = raised[r] + part * (-rate if differentiates else upper - share)
                raised.append(part * (rate if differentiates else share - lower))
            weights = raised
        return first, weights

    def matrix_at(self, x: np.ndarray) -> scipy.sparse.csr_array:
        """From the coefficients to the values at x."""
        edges = self.edges()
        cell = np.searchsorted(edges[1:-1], x, side="right")
        first, weights = self.taps(self.knots(), cell, (x - edges[cell]) / np.diff(edges)[cell])
        rows = np.arange(len(x)).repeat(len(weights))
        columns = np.add.outer(first, range(len(weights))).ravel()
        entries = np.stack(weights, 1).ravel(), (rows, columns)
        matrix = scipy.sparse.csr_array(entries, (len(x), self.n))
        matrix.eliminate_zeros()
        return matrix

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        edges, knots = self._kernel_table().to(x), torch.from_numpy(self.knots()).to(x.device)
        cell = torch.bucketize(x.detach().contiguous(), edges[1:-1], right=True)
        first, weights = self.taps(knots, cell, (x - edges[cell]) / (edges[cell + 1] - edges[cell]))
        columns = first.unsqueeze(-1) + torch.arange(len(weights), device=x.device)
        rows = (0 * x).unsqueeze(-1).expand(*x.shape, self.n)  # a NaN point spoils its whole row
        return torch.scatter(rows, -1, columns, torch.stack(weights, -1))

    def _derivative_axis(self, order: int) -> "Splines":
        return replace(self, order=min(self.order + order, self.degree + 1))

    def _derivative_map(self, order: int) -> None:
        return None

    def _kernel_basis(self) -> KernelBasis:
        return KernelBasis(2, self.cells / self._length, 1.0, self.degree, self.order)

    def _kernel_table(self) -> Tensor:
        return torch.from_numpy(self.edges())

    def _nodes(self) -> Tensor:
        raise TypeError("coefficients of B-splines have no nodes")

    def _quadrature(self) -> Tensor:
        return torch.from_numpy(self.integrals())
