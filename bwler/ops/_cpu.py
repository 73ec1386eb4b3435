"""The CPU's kernels, as `_devices.Kernels` describes them."""

import functools
from typing import Any

import torch
from torch import Tensor

from bwler._native import extension
from bwler.axes._spectral import Spectral
from bwler.ops import _dft
from bwler.ops._matrices import fold
from bwler.ops._memory import DTYPES, FineLine, lines_of, table

# The folded matrix takes n² / 2 operations a line. It beats two FFTs while it fits in the cache,
# and n² is below this many times the operations of one.
_LONGEST_FOLDED, _FOLDED_SPEED = 384, 2.5
_LONGEST_TRANSFORM = 1 << 17
# Beyond this order the recursion that builds the matrix loses digits to cancellation.
_HIGHEST_FOLDED = 6

_MODULES = {dtype: getattr(extension.cpu, name) for dtype, name in DTYPES.items()}
_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}


def _call(name: str, like: Tensor, *args: Any) -> Any:
    return getattr(_MODULES[like.dtype], name)(*args, torch.get_num_threads())


def vector_bytes() -> int:
    return _VECTOR_BYTES[extension.cpu.current_isa()]


def evaluate(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    return _call("evaluate", like, work) and check


def gradient(work: tuple[Any, ...], samples: Tensor) -> None:
    _call("gradient", samples, work, samples.data_ptr(), False)


def evaluate_with_slopes(work: tuple[Any, ...], samples: Tensor) -> bool:
    """Returns whether a point was outside. This one has no twin on a GPU."""
    return _call("gradient", samples, work, samples.data_ptr(), True)


def basis(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    return _call("basis", like, work) and check


def has_exact_products(dtype: torch.dtype) -> bool:
    matmul = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return dtype == torch.float64 or matmul.fp32_precision in ("none", "ieee")


def copies(values: Tensor, count: int) -> int:
    return 0


def scatter(work: tuple[Any, ...], out: Tensor, copies: int) -> None:
    _call("scatter", out, work)


@functools.lru_cache(maxsize=128)
def _folded_blocks(
    axis: Spectral, order: int, transposed: bool, dtype: torch.dtype
) -> Tensor | None:
    """The derivative's matrix, folded, where that is the best way to it."""
    if axis.n == 1 or (
        order <= _HIGHEST_FOLDED
        and axis.n <= _LONGEST_FOLDED
        and axis.n**2 < _FOLDED_SPEED * _dft.cpu_plan(axis._transform_period())[1] + 32**2
    ):
        matrix = axis._derivative_matrix(order)
        return fold(matrix.T if transposed else matrix).to(dtype)
    return None


def _transforms_here(lines: int, like: Tensor, period: int) -> bool:
    """Whether the kernel beats torch's FFT, which is better at a few very long lines."""
    length, width = _dft.cpu_plan(period)[0], vector_bytes() // like.element_size()
    return length <= (_LONGEST_TRANSFORM if lines >= width else _LONGEST_TRANSFORM // 16)


def _apply_spectral(
    lines: tuple[int, ...],
    like: Tensor,
    axis: Spectral,
    order: int,
    transposed: bool,
    fine: FineLine | None = None,
) -> None:
    periods = max(axis._transform_period(), 1), fine.period if fine else 1
    tables = [table(_dft.cpu_table, like.dtype, like.device, n) for n in periods]
    dfts = [(n, _dft.cpu_plan(n)[0], t.data_ptr()) for n, t in zip(periods, tables, strict=True)]
    rest = (fine.gains.data_ptr(), fine.size, fine.lead) if fine else (0, 0, 0)
    derivative = axis._kernel_basis().derivative(order, transposed)
    _call("apply_spectral", like, lines, (derivative, *dfts, *rest))


def differentiate(
    lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
) -> bool:
    if (blocks := _folded_blocks(axis, order, transposed, like.dtype)) is not None:
        _call(
            "apply_folded", like, lines, (blocks.data_ptr(), (-1.0) ** order, False), axis.n, False
        )
    elif _transforms_here(lines[0] * lines[2], like, axis._transform_period()):
        _apply_spectral(lines, like, axis, order, transposed)
    else:
        return False
    return True


def upsample(
    values: Tensor, dim: int, axis: Spectral, fine: FineLine, transposed: bool
) -> Tensor | None:
    if not _transforms_here(values.numel() // values.shape[dim], values, fine.period):
        return None
    size = axis.n if transposed else fine.size
    out = values.new_empty(*values.shape[:dim], size, *values.shape[dim + 1 :])
    _apply_spectral(lines_of(values, dim, axis.n, out), values, axis, 0, transposed, fine)
    return out


def apply_sweeps(lines: tuple[int, ...], like: Tensor, factors: Tensor) -> None:
    _call("apply_sweeps", like, lines, factors.data_ptr())


def apply_recurrence(
    lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
) -> None:
    _call("apply_recurrence", like, lines, axis._kernel_basis().derivative(order, transposed))
