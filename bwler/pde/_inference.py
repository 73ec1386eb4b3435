"""Lets a residual use tensors that were made under `torch.inference_mode()`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import tree_map_only
from bwler.pde._precision import tensors_in


def _ordinary(x: Tensor) -> Tensor:
    return x.clone() if x.is_inference() else x


class WithCopies(TorchFunctionMode):
    """Autograd refuses to save such a tensor for the backward pass, so each op gets a copy."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if any(x.is_inference() for x in tensors_in([*args, *(kwargs or {}).values()])):
            args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs))
        return func(*args, **(kwargs or {}))
