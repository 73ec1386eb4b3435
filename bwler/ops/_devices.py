"""Which kernels serve a tensor."""

from typing import Any, Protocol

from torch import Tensor

from bwler.axes import Axis
from bwler.ops import _cpu, _cuda


class Kernels(Protocol):
    """`work` and `lines` are the tuples of csrc/binding.hpp. All tensors are contiguous."""

    def vector_bytes(self) -> int | None:
        """The width of the windowed kernels' vectors, if there are such kernels."""

    def evaluate(self, work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
        """With `check`, returns whether a point was outside."""

    def copies(self, values: Tensor, count: int) -> int:
        """How many partial results `scatter` should write, or 0 for it to write the sum."""

    def scatter(self, work: tuple[Any, ...], out: Tensor, copies: int) -> None: ...

    def differentiate(
        self, lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
    ) -> bool:
        """Differentiates at the nodes in one kernel, or returns False if that does not suit."""

    def apply_recurrence(
        self, lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
    ) -> None: ...


def kernels_for(tensor: Tensor) -> Kernels:
    return _cuda if tensor.is_cuda else _cpu
