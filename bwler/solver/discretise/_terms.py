"""Sums of terms diag(a) (B1 ⊗ ... ⊗ Bd) in cells, handed to the extension.

It applies them in one call, where torch would need dozens of calls that each cost more than their
arithmetic. It also factorises them. Its memory is the CPU's, so other devices' tensors are copied.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension

# With more multiply-adds than this for a term in one cell, torch's products are the faster.
_MOST_WORK = 2e6


class Product(NamedTuple):
    """One side of one derivative at some points: each element's rate, and each axis's matrix."""

    side: int
    rates: Tensor
    matrices: list[Tensor]  # (points, nodes), or if they are listed (elements, points, nodes)


class Group(NamedTuple):
    """Rows with a `shape` of (elements, *counts), as a sum over (field, slopes, product)."""

    shape: tuple[int, ...]
    cells: list[np.ndarray]
    kept: np.ndarray | None
    terms: list[tuple[int, Tensor | None, Product]]


def is_small(counts: Sequence[int], sizes: Sequence[int]) -> bool:
    """Whether a grid of points and a grid of nodes suit `Terms.apply`."""
    longer = list(map(max, counts, sizes))
    return math.prod(longer) * sum(longer) <= _MOST_WORK and max(longer) <= 200


class Terms:
    """A map from unknowns of some `shape`, (fields, cells, *nodes), to a vector of rows."""

    def __init__(self, shape: Sequence[int], groups: Sequence[Group]) -> None:
        self.shape, self.size = tuple(shape), math.prod(shape)
        self.height = sum(math.prod(group.shape) for group in groups)
        self._owners: list[Tensor | np.ndarray] = []
        self.native = extension.solver.Terms(*shape[:2], shape[2:], list(map(self._rows, groups)))

    def _numbers(self, x: Tensor | None, count: int) -> int:
        if x is None:
            return 0
        assert x.dtype == torch.float64
        assert x.numel() == count
        self._owners.append(x := (x if x.is_cpu else x.cpu()).contiguous())
        return x.data_ptr()

    def _array(self, x: np.ndarray, dtype: type) -> int:
        self._owners.append(x := np.ascontiguousarray(x, dtype))
        return x.ctypes.data

    def _rows(self, group: Group) -> tuple[object, ...]:
        elements, points = group.shape[0], math.prod(group.shape[1:])
        terms = [
            (
                side,
                field,
                self._numbers(rates, elements),
                self._numbers(slopes, elements * points),
                [
                    (
                        self._numbers(m, elements ** (m.ndim - 2) * m.shape[-2] * n),
                        m.shape[-2],
                        m.ndim > 2,
                    )
                    for m, n in zip(matrices, self.shape[2:], strict=True)
                ],
            )
            for field, slopes, (side, rates, matrices) in group.terms
        ]
        kept = 0 if group.kept is None else self._array(group.kept, bool)
        return elements, points, [self._array(c, np.int64) for c in group.cells], kept, terms

    def apply(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        """The rows for each set of unknowns in x, in the given shape."""
        x, y = x.contiguous(), x.new_empty(shape)
        self.native.apply(x.data_ptr(), y.data_ptr(), self._batch(x, y), torch.get_num_threads())
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        y, x = y.contiguous(), y.new_empty(*y.shape[:-1], *self.shape)
        self.native.adjoint(y.data_ptr(), x.data_ptr(), self._batch(x, y), torch.get_num_threads())
        return x

    def _batch(self, x: Tensor, y: Tensor) -> int:
        batch = x.numel() // self.size
        assert (x.numel(), y.numel()) == (batch * self.size, batch * self.height)
        assert x.dtype == torch.float64
        return batch


class SparseQR:
    """Applies the inverse of JᵀJ + damping² I to `(batch, *shape)`, for the terms J.

    QR does not square the condition number, which graded panels and cut cells make too large for
    Cholesky. `places` has each cell's panel along each axis. Pivots below `least` are damped.
    """

    def __init__(self, terms: Terms, places: np.ndarray, damping: float, least: float) -> None:
        self.shape, places = terms.shape, np.ascontiguousarray(places, np.int64)
        assert places.shape == (self.shape[1], len(self.shape) - 2)
        self._native = extension.solver.Frontal(terms.native, places.ctypes.data, damping, least)
        while self._native.advance(terms.native, torch.get_num_threads()):
            pass  # each call is short, so that Ctrl-C gets through

    def __call__(self, x: Tensor) -> Tensor:
        assert (x.shape[1:], x.dtype) == (self.shape, torch.float64)
        y = x.cpu().clone(memory_format=torch.contiguous_format)
        self._native.solve(y.data_ptr(), len(y), torch.get_num_threads())
        return y.to(x.device)
