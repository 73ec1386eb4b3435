"""The memory that native code reads: checked tensors, and cached tables."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

Make = Callable[..., Tensor]

DTYPES = {torch.float32: "float32", torch.float64: "float64"}

# A captured CUDA graph reads these again at every replay.
_CAPTURED: dict[int, Tensor] = {}


class FineLine(NamedTuple):
    """The fields of `SpectralMap` in csrc/arguments.hpp that describe an axis's fine grid."""

    period: int
    gains: Tensor
    size: int
    lead: int


def lines_of(values: Tensor, dim: int, n: int, out: Tensor) -> tuple[int, ...]:
    """The `Lines` of two contiguous tensors, along a dimension that is counted from the front."""
    outer, inner = math.prod(values.shape[:dim]), math.prod(values.shape[dim + 1 :])
    return outer, n, inner, values.data_ptr(), out.data_ptr()


def check_dtype(tensor: Tensor) -> None:
    if tensor.dtype not in DTYPES:
        raise TypeError(f"the kernels take float32 or float64, got {tensor.dtype}")


def dense(tensor: Tensor) -> Tensor:
    """The tensor in contiguous memory, all of which exists."""
    contiguous, span = tensor.is_contiguous(), tensor.nbytes
    if span and not contiguous:
        pairs = zip(tensor.shape, tensor.stride(), strict=True)
        span = tensor.itemsize * (1 + sum((size - 1) * step for size, step in pairs))
    if (
        span
        and tensor.storage_offset() * tensor.itemsize + span > tensor.untyped_storage().nbytes()
    ):
        raise ValueError(f"a tensor of shape {tuple(tensor.shape)} has lost its storage")
    return tensor if contiguous else tensor.contiguous()


@functools.lru_cache(maxsize=128)
def _on_host(make: Make, dtype: torch.dtype, pinned: bool, *args: Any) -> Tensor:
    made = make(*args).to(dtype).contiguous()
    return made.pin_memory() if pinned else made


@functools.lru_cache(maxsize=128)
def _on_gpu(
    make: Make, dtype: torch.dtype, device: torch.device, _stream: int, *args: Any
) -> Tensor:
    host, stream = _on_host(make, dtype, True, *args), torch.cuda.current_stream(device)

    def copy() -> Tensor:
        # From pinned memory the host need not wait, but only this stream may rely on the result.
        # A `with` block would return this new thread to GPU 0, and so open a context there.
        torch.cuda.set_stream(stream)
        return host.to(device, non_blocking=True)

    # While torch.compile warms up a CUDA graph, all that this thread allocates lies in the graph's
    # pool, where nothing but the graph's outputs may stay. Another thread's memory does not.
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(copy).result()


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def table(make: Make, dtype: torch.dtype, device: torch.device, *args: Any) -> Tensor:
    """`make(*args)`, converted and cached. Hold the result for as long as its address is in use."""
    if device.type != "cuda":
        return _on_host(make, dtype, False, *args)
    if is_capturing(device):
        host = _on_host(make, dtype, True, *args)
        return _CAPTURED.setdefault(id(host), host).to(device, non_blocking=True)
    return _on_gpu(make, dtype, device, torch.cuda.current_stream(device).cuda_stream, *args)
