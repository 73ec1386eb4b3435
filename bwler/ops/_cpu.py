"""The CPU's kernels, as `_devices.Kernels` describes them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.axes import Axis
from bwler.ops._memory import DTYPES, table

# Up to here the folded matrix, at n² / 2 operations a line, is faster than two FFTs.
_LONGEST_FOLDED = 512
# Beyond this order the recursion that builds the matrix loses digits to cancellation.
_HIGHEST_FOLDED = 6


def _call(name: str, like: Tensor, *args: Any) -> Any:
    return getattr(getattr(extension.cpu, DTYPES[like.dtype]), name)(*args, torch.get_num_threads())


def vector_bytes() -> int | None:
    return {"avx512": 64, "avx2": 32, "portable": 16}[extension.cpu.current_isa()]


def evaluate(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    return _call("evaluate", like, work) and check


def copies(values: Tensor, count: int) -> int:
    return 0


def scatter(work: tuple[Any, ...], out: Tensor, copies: int) -> None:
    _call("scatter", out, work)


def _folded_matrix(axis: Axis, order: int, transposed: bool) -> Tensor:
    """The blocks that act on u_j + u_{n-1-j} and on u_j - u_{n-1-j}."""
    half = (axis.n + 1) // 2
    matrix = axis._derivative_matrix(order)
    top = (matrix.T if transposed else matrix)[:half]
    left, mirrored = top[:, :half], top[:, ::-1][:, :half]
    blocks = np.stack([left + mirrored, left - mirrored]) / 2
    if axis.n % 2 == 1:
        blocks[0, :, -1] /= 2  # the middle node is its own mirror image
    return torch.from_numpy(blocks.astype(np.float64))


def differentiate(
    lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
) -> bool:
    if order > _HIGHEST_FOLDED or axis.n > _LONGEST_FOLDED:
        return False
    blocks = table(_folded_matrix, like.dtype, like.device, axis, order, transposed)
    _call("apply_folded", like, lines, blocks.data_ptr(), (-1.0) ** order)
    return True


def apply_recurrence(
    lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
) -> None:
    _call("apply_recurrence", like, lines, axis._kernel_basis().derivative(order, transposed))
