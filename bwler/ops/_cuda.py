"""The CUDA kernels, as `_devices.Kernels` describes them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from bwler._native import extension
from bwler.axes import Axis
from bwler.ops._memory import DTYPES, table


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


def evaluate(work: tuple[Any, ...], like: Tensor, check: bool) -> bool:
    outside = like.new_zeros((), dtype=torch.int32) if check else None
    _call("evaluate", like, work, 0 if outside is None else outside.data_ptr())
    return outside is not None and bool(outside.item())


def copies(values: Tensor, count: int) -> int:
    if not torch.are_deterministic_algorithms_enabled():
        return 0
    # Enough to fill a GPU, as long as each has some points and all fit in 2^24 numbers.
    return max(1, min(count // 512, 512, (1 << 24) // max(values.numel(), 1)))


def scatter(work: tuple[Any, ...], out: Tensor, copies: int) -> None:
    _call("scatter", out if copies else out.zero_(), work, copies)


def _transform_length(n: int) -> int:
    return 1 << (2 * n - 3).bit_length()


def _chirp(axis: Axis) -> Tensor:
    """The table of `Chirp` in csrc/cuda/cuda.hpp."""
    n, length, period = axis.n, _transform_length(axis.n), axis._transform_period()
    turn = -4j * np.arcsin(np.longdouble(1))
    chirp = np.exp(turn * (np.arange(n) ** 2 % (2 * period)) / (2 * period))
    response = np.zeros(length, chirp.dtype)
    response[:n] = response[-np.arange(n)] = chirp.conj()
    bits = length.bit_length() - 1
    spectrum = scipy.fft.fft(response, norm="forward").reshape((2,) * bits).T.ravel()
    roots = np.exp(turn * np.arange(length // 2) / length)
    return torch.from_numpy(np.concatenate([chirp, spectrum, roots]).astype(complex).view(float))


def differentiate(
    lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
) -> bool:
    length = _transform_length(axis.n)
    if axis.n < 2 or 2 * length * like.element_size() > _module().transform_bytes:
        return False
    chirp = table(_chirp, like.dtype, like.device, axis)
    derivative = axis._kernel_basis().derivative(order, transposed)
    _call("differentiate", like, lines, derivative, length, chirp.data_ptr())
    return True


def apply_recurrence(
    lines: tuple[int, ...], like: Tensor, axis: Axis, order: int, transposed: bool
) -> None:
    _call("apply_recurrence", like, lines, axis._kernel_basis().derivative(order, transposed))
