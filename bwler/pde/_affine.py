"""Proves that a residual is affine in the fields, by watching what it does with them.

Comparing its slopes at a few states would not do, since `clamp(u, max=9)` looks linear near 1.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.pde._precision import tensors_in

# These are affine in all their arguments together; in any one of them; and in the first.
_SUMS = {"add", "radd", "sub", "rsub", "subtract", "stack", "cat", "complex", "where"}
_PRODUCTS = {"mul", "rmul", "multiply"}
_MAPS = {"neg", "negative", "div", "truediv", "divide", "clone", "sum", "getitem", "unbind", "conj"}
_ATTRIBUTES = {"real", "imag", "T"}
# These read no number.
_QUERIES = {"len", "shape", "ndim", "dtype", "device", "is_complex", "is_inference", "version"}


class Affine(TorchFunctionMode):
    """`holds` stays true while nothing but affine maps has been applied to the `source`."""

    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self.holds = True
        self._derived = {id(source): source}  # which keeps each alive, and so its id its own

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.holds:
            return result
        uses = [id(x) in self._derived for x in tensors_in([*args, *(kwargs or {}).values()])]
        name = getattr(func, "__name__", "")
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name
        if any(uses) and name.strip("_") not in _QUERIES:
            name = name[2:-2] if name.startswith("__") else name  # one in place is not known
            self.holds = not (kwargs or {}).keys() - {"dim"} and (
                name in _SUMS
                or (name in _PRODUCTS and sum(uses) == 1)
                or (name in _MAPS | _ATTRIBUTES and id(args[0]) in self._derived and sum(uses) == 1)
            )
            self._derived |= {id(x): x for x in tensors_in([result])}
        return result
