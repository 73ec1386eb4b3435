"""Runs a residual with a ramp in place of each comparison.

Autograd sees no slope in a comparison, but it sees that of a ramp. As the ramps narrow, the smooth
problem's derivatives tend to those of the one that jumps.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.pde._lookups import is_covered
from bwler.pde._residual import Residual
from bwler.pde._state import State

_ABOVE = {"gt", "ge", "greater", "greater_equal"}
_BELOW = {"lt", "le", "less", "less_equal"}
_SIGNS = {"sign", "sgn"}
SMOOTHABLE = _ABOVE | _BELOW | _SIGNS | {"heaviside"}

_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": operator.mul,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "not": lambda a: 1 - a,
    "invert": lambda a: 1 - a,
}
_CASTS = {"float", "double", "to", "type", "type_as", "int", "long", "bool"}

# From the number of a comparison in a run and its argument, to a value between 0 and 1. None leaves
# the comparison as it is.
Ramp = Callable[[int, Tensor], Tensor | None]


def _blend(share: Tensor, first: Any, second: Any) -> Tensor:
    """A branch need not be defined where it is not taken."""
    zeros = torch.zeros_like(share)
    first, second = zeros + first, zeros + second
    first, second = first.where(~first.isnan(), second), second.where(~second.isnan(), first)
    return share * first + (1 - share) * second


class _Smoothing(TorchFunctionMode):
    """A mask that it has made is a tensor of shares."""

    def __init__(self, ramp: Ramp, count: int) -> None:
        super().__init__()
        self._ramp = ramp
        self._count = count
        self._comparisons = 0
        self._masks: dict[int, Tensor] = {}

    def _mask(self, shares: Tensor) -> Tensor:
        self._masks[id(shares)] = shares
        return shares

    def _compared(self, name: str, args: Sequence[Any]) -> Tensor | None:
        gap = args[0] - args[1] if name in _ABOVE | _BELOW else args[0]
        if not gap.is_floating_point() or self._count not in gap.shape:
            return None
        self._comparisons += 1
        shares = self._ramp(self._comparisons - 1, -gap if name in _BELOW else gap)
        if shares is None:
            return None
        return 2 * shares - 1 if name in _SIGNS else self._mask(shares)

    def _of_masks(self, name: str, args: Sequence[Any], is_method: bool) -> Tensor | None:
        logic = name.removeprefix("logical_").removeprefix("bitwise_").removeprefix("r")
        if logic in _LOGIC:
            return self._mask(_LOGIC[logic](*(x.to(torch.float64) for x in args)))
        if name == "where":
            return _blend(args[1], args[0], args[2]) if is_method else _blend(*args)
        if name == "masked_fill":
            return _blend(args[1], args[2], args[0])
        return args[0] if name in _CASTS and id(args[0]) in self._masks else None

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        given = [*args, *(kwargs or {}).values()]
        found = None
        if name in SMOOTHABLE and not is_covered():
            found = self._compared(name, given)
        elif any(id(x) in self._masks for x in given):
            found = self._of_masks(name, given, func is Tensor.where)
        return func(*args, **(kwargs or {})) if found is None else found


def smoothed(residual: Residual, ramp: Ramp) -> Residual:
    """It raises as torch does, if it needs a true mask, as for an index."""

    def function(state: State) -> Any:
        with _Smoothing(ramp, len(state._points)):
            return residual.function(state)

    return replace(residual, function=function)
