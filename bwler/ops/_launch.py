"""The last step before native code: which kernels serve a tensor, and the tables that they read."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bwler._native import extension

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}


def check_dtype(tensor: Tensor) -> None:
    if tensor.dtype not in _DTYPES:
        raise TypeError(f"the kernels take float32 or float64, got {tensor.dtype}")


def dense(tensor: Tensor) -> Tensor:
    """The tensor in contiguous memory, all of which exists."""
    end = tensor.storage_offset() + 1
    end += sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    if tensor.numel() and end * tensor.element_size() > tensor.untyped_storage().nbytes():
        raise ValueError(f"a tensor of shape {tuple(tensor.shape)} has lost its storage")
    return tensor.contiguous()


def launch(name: str, like: Tensor, *args: Any) -> Any:
    """Runs a kernel on the device and in the dtype of `like`."""
    kernels = getattr(extension.cpu, _DTYPES[like.dtype])
    return getattr(kernels, name)(*args, torch.get_num_threads())


@functools.lru_cache(maxsize=128)
def table(
    make: Callable[..., Tensor], dtype: torch.dtype, device: torch.device, *args: Any
) -> Tensor:
    """`make(*args)`, converted and cached. Hold the result for as long as its address is in use."""
    return make(*args).to(device, dtype).contiguous()
