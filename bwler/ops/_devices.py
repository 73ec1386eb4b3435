"""Which kernels serve a tensor."""

from typing import Any, Protocol

import torch
from torch import Tensor

from bwler.axes._spectral import Spectral
from bwler.ops import _cpu, _cuda
from bwler.ops._memory import FineLine


class Kernels(Protocol):
    """`work` and `lines` are the tuples of csrc/binding.hpp. All tensors are contiguous."""

    def vector_bytes(self) -> int | None:
        """The width of the CPU's vectors, or None on a GPU."""

    def evaluate(self, work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
        """With `check`, returns whether a point was outside."""

    def gradient(self, work: tuple[Any, ...], samples: Tensor) -> None:
        """The gradient in the points, where `_paths.fuses_gradient` says so."""

    def basis(self, work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
        """The same for the cardinal functions."""

    def has_exact_products(self, dtype: torch.dtype) -> bool:
        """Whether torch's settings leave a matrix product as exact and repeatable as a kernel."""

    def copies(self, values: Tensor, count: int) -> int:
        """How many partial results `scatter` should write, or 0 for it to write the sum."""

    def scatter(self, work: tuple[Any, ...], out: Tensor, copies: int) -> None: ...

    def differentiate(
        self, lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
    ) -> bool:
        """Differentiates at the nodes in one kernel, or returns False if that does not suit."""

    def upsample(
        self, values: Tensor, dim: int, axis: Spectral, fine: FineLine, transposed: bool
    ) -> Tensor | None:
        """Maps one dimension to the fine grid in one kernel, if that suits."""

    def apply_sweeps(self, lines: tuple[int, ...], like: Tensor, factors: Tensor) -> None:
        """`like` has the size of the lines, whose output may be their input."""

    def apply_recurrence(
        self, lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
    ) -> None: ...


def kernels_for(tensor: Tensor) -> Kernels:
    return _cuda if tensor.is_cuda else _cpu
