"""Proves that a residual is affine in the fields, by watching what it does with them.

Comparing its slopes at a few states would not do, since `clamp(u, max=9)` looks linear near 1.
The watch is blind within `torch.func`, TorchScript and extensions, but autograd's graph is not. So
the proof also fails if a tensor of unseen origin turns out to depend on the fields.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import in_transform
from bwler.pde._precision import tensors_in

# These are affine in all their arguments together; in any one of them; and in the first.
_SUMS = {"add", "radd", "sub", "rsub", "subtract", "stack", "cat", "complex", "where"}
_PRODUCTS = {"mul", "rmul", "multiply"}
_MAPS = {"neg", "negative", "div", "truediv", "divide", "clone", "sum", "getitem", "unbind", "conj"}
_ATTRIBUTES = {"real", "imag", "T"}
# These read no number.
_QUERIES = {"len", "shape", "ndim", "dtype", "device", "is_complex", "is_inference", "version"}


class Affine(TorchFunctionMode):
    """Watches what is applied to the `source`, which must require gradients."""

    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self._source = source
        self._holds = True
        self._derived = {id(source): source}  # which keeps each alive, and so its id its own
        self._operands: list[Tensor] = []  # all that met something derived

    def _is_affine(self, name: str, args: Sequence[Any], derived: int) -> bool:
        """Tells whether a call is affine in the source, from which so many operands derive."""
        if name in _SUMS:
            return True
        if name in _PRODUCTS:
            return derived == 1
        return name in _MAPS | _ATTRIBUTES and id(args[0]) in self._derived and derived == 1

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        self._holds &= not in_transform()
        if not self._holds:
            return result
        operands = tensors_in([*args, *(kwargs or {}).values()])
        uses = [id(x) in self._derived for x in operands]
        name = getattr(func, "__name__", "")
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name
        if any(uses) and name.strip("_") not in _QUERIES:
            name = name[2:-2] if name.startswith("__") else name  # one in place is not known
            has_options = bool((kwargs or {}).keys() - {"dim"})
            self._holds = not has_options and self._is_affine(name, args, sum(uses))
            self._derived |= {id(x): x for x in tensors_in([result])}
            self._operands += operands
        return result

    def holds_for(self, outputs: Sequence[Tensor]) -> bool:
        """Whether nothing but affine maps led from the source to these outputs."""
        if not self._holds:
            return False
        others = (x for x in (*self._operands, *outputs) if id(x) not in self._derived)
        sums = [x.sum().real for x in others if x.grad_fn is not None]
        if not sums:
            return True
        (slope,) = torch.autograd.grad(sums, self._source, retain_graph=True, allow_unused=True)
        return slope is None
