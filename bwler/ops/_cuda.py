"""The CUDA kernels, as `_devices.Kernels` describes them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from bwler._native import extension
from bwler._torch_internals import assert_async
from bwler.axes._spectral import Spectral
from bwler.ops import _dft
from bwler.ops._memory import DTYPES, FineLine, is_capturing, table


def _module() -> Any:
    if extension.cuda is None:
        raise RuntimeError(
            f"bwler got a CUDA tensor, but was {extension.cuda_note}. Put nvcc on the PATH and "
            "rebuild with `BWLER_CUDA=ON pip install --force-reinstall --no-deps --no-cache-dir .`"
            ", or use bwler.reference."
        )
    return extension.cuda


@contextmanager
def _current_stream(device: torch.device) -> Iterator[tuple[int, int]]:
    # The launch makes the device current, and torch then restores the one that was.
    with torch.cuda.device(device):
        yield device.index, torch.cuda.current_stream(device).cuda_stream


def _call(name: str, like: Tensor, *args: Any) -> None:
    kernel = getattr(getattr(_module(), DTYPES[like.dtype]), name)
    with _current_stream(like.device) as stream:
        kernel(*args, stream)


def vector_bytes() -> int | None:
    return None


def _call_and_check(name: str, work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    outside = like.new_zeros((), dtype=torch.int32) if check else None
    _call(name, like, work, 0 if outside is None else outside.data_ptr())
    if outside is not None and is_capturing(like.device):  # a graph cannot wait for the answer
        assert_async(outside == 0, "bwler got a point outside an axis")
        return False
    return outside is not None and bool(outside.item())


def evaluate(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    return _call_and_check("evaluate", work, like, check)


def gradient(work: tuple[Any, ...], samples: Tensor) -> None:
    _call("gradient", samples, work, samples.data_ptr())


def basis(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    return _call_and_check("basis", work, like, check)


def has_exact_products(dtype: torch.dtype) -> bool:
    return not torch.are_deterministic_algorithms_enabled() and (
        dtype == torch.float64 or torch.backends.cuda.matmul.fp32_precision in ("none", "ieee")
    )


def copies(values: Tensor, count: int) -> int:
    if not torch.are_deterministic_algorithms_enabled():
        return 0
    # Enough to fill a GPU, as long as each has some points and all fit in 2^24 numbers.
    return max(1, min(count // 512, 512, (1 << 24) // max(values.numel(), 1)))


def scatter(work: tuple[Any, ...], out: Tensor, copies: int) -> None:
    _call("scatter", out.zero_(), work, copies)


def differentiate(
    lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
) -> bool:
    length = _dft.cuda_length(axis.n)
    if axis.n < 2 or 2 * length * like.element_size() > _module().transform_bytes:
        return False
    chirp = table(_dft.cuda_table, like.dtype, like.device, axis.n, axis._transform_period())
    derivative = axis._kernel_basis().derivative(order, transposed)
    _call("differentiate", like, lines, derivative, length, chirp.data_ptr())
    return True


def upsample(
    values: Tensor, dim: int, axis: Spectral, fine: FineLine, transposed: bool
) -> Tensor | None:
    return None


def apply_sweeps(lines: tuple[int, ...], like: Tensor, factors: Tensor) -> None:
    between = torch.empty_like(like)
    _call("apply_sweeps", like, lines, factors.data_ptr(), between.data_ptr())


def apply_recurrence(
    lines: tuple[int, ...], like: Tensor, axis: Spectral, order: int, transposed: bool
) -> None:
    _call("apply_recurrence", like, lines, axis._kernel_basis().derivative(order, transposed))
