"""Keeps the digits of the Python numbers in a residual.

torch makes `torch.where(mask, 401.3, 1.38)`, `mask * 1.38` and `torch.tensor(1.38)` in its default
type, which is usually float32. Beside float64 fields, they are made in float64 instead.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def tensors_in(args: Sequence[Any]) -> list[Tensor]:
    nested = (x if isinstance(x, tuple | list) else (x,) for x in args)
    return [x for own in nested for x in own if isinstance(x, Tensor)]


class InDouble(TorchFunctionMode):
    """`is_used` tells whether it has changed anything."""

    is_used = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs := kwargs or {}))
        if not isinstance(result, Tensor) or result.dtype not in WIDER:
            return result
        tensors, name = tensors_in([*args, *kwargs.values()]), getattr(func, "__name__", "")
        if (
            any(x.is_floating_point() or x.is_complex() for x in tensors)
            or kwargs.get("dtype") is not None
        ):
            return result  # the user's own choice
        try:
            if name in ("float", "to", "type", "cfloat"):
                found = result.to(WIDER[result.dtype])
            elif tensors:
                first = int(name == "where")  # its mask stays one
                wider = (_wider(x, result.device) for x in args[first:])
                found = func(*args[:first], *wider, **kwargs)
            else:
                is_array = any(hasattr(x, "dtype") for x in args)
                found = (
                    result if is_array else func(*args, **kwargs | {"dtype": WIDER[result.dtype]})
                )
        except (TypeError, RuntimeError):  # it has no other form, and so gets the warning
            return result
        self.is_used |= found.dtype != result.dtype
        return found


def _wider(x: Any, device: torch.device) -> Any:
    if isinstance(x, complex):
        return torch.as_tensor(x, dtype=torch.complex128, device=device)
    is_number = isinstance(x, Tensor | float)
    return torch.as_tensor(x, dtype=torch.float64, device=device) if is_number else x
