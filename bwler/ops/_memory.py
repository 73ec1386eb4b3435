"""The memory that native code reads: checked tensors, and cached tables."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Make = Callable[..., Tensor]

DTYPES = {torch.float32: "float32", torch.float64: "float64"}

# A captured CUDA graph reads these again at every replay.
_CAPTURED: dict[int, Tensor] = {}


def check_dtype(tensor: Tensor) -> None:
    if tensor.dtype not in DTYPES:
        raise TypeError(f"the kernels take float32 or float64, got {tensor.dtype}")


def dense(tensor: Tensor) -> Tensor:
    """The tensor in contiguous memory, all of which exists."""
    end = tensor.storage_offset() + 1
    end += sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    if tensor.numel() and end * tensor.element_size() > tensor.untyped_storage().nbytes():
        raise ValueError(f"a tensor of shape {tuple(tensor.shape)} has lost its storage")
    return tensor.contiguous()


@functools.lru_cache(maxsize=128)
def _on_host(make: Make, dtype: torch.dtype, pinned: bool, *args: Any) -> Tensor:
    made = make(*args).to(dtype).contiguous()
    return made.pin_memory() if pinned else made


@functools.lru_cache(maxsize=128)
def _on_gpu(
    make: Make, dtype: torch.dtype, device: torch.device, _stream: int, *args: Any
) -> Tensor:
    # A copy from pinned memory does not make the host wait, but only its own stream may rely on it.
    return _on_host(make, dtype, True, *args).to(device, non_blocking=True)


def table(make: Make, dtype: torch.dtype, device: torch.device, *args: Any) -> Tensor:
    """`make(*args)`, converted and cached. Hold the result for as long as its address is in use."""
    if device.type != "cuda":
        return _on_host(make, dtype, False, *args)
    if torch.cuda.is_current_stream_capturing():
        host = _on_host(make, dtype, True, *args)
        return _CAPTURED.setdefault(id(host), host).to(device, non_blocking=True)
    return _on_gpu(make, dtype, device, torch.cuda.current_stream(device).cuda_stream, *args)
