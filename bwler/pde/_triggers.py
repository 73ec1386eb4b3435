"""Triggers: the intermediate values of a residual that show where it is rough.

A spike is narrow, but the argument of its `exp` or its division is smooth and wide. Likewise, jumps
and kinks lie where the argument of a comparison, an `abs` or a `clamp` changes sign.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import in_transform, version_of
from bwler.pde._lookups import LOOKUP, distance_to_peaks, is_covered


class Kind(enum.IntEnum):
    """A function of a trigger g changes much where g, log |g| or the sign of g changes by 1."""

    STEEP = 0
    POLE = 1
    SWITCH = 2
    LOOKUP = 3  # a place in a table, which only a batch records


_NAMES = {
    Kind.STEEP: "exp exp2 expm1 rpow sinh cosh tanh asinh arcsinh atan arctan erf erfc erfcx ndtr "
    "sigmoid expit softplus log_sigmoid gelu silu sinc mish softsign tanhshrink",
    Kind.POLE: "reciprocal rdiv rtruediv sqrt rsqrt log log2 log10",
    Kind.SWITCH: "abs absolute sign sgn signbit heaviside relu leaky_relu prelu",
}
_OF_ARGUMENT = {name: kind for kind, names in _NAMES.items() for name in names.split()}
# These are exponentials on one side of zero, and those take differences of their arguments.
_HALF_STEEP = {"elu", "celu", "selu"}
_SOFT_MAXIMA = {"softmax", "softmin", "log_softmax", "logsumexp"}
# These switch at the given values by default, and otherwise at their further arguments.
_CORNERS = {
    "hardtanh": (-1, 1),
    "relu6": (0, 6),
    "hardsigmoid": (-3, 3),
    "hardswish": (-3, 3),
    "threshold": (0,),
}
_DIVISIONS = {"div", "divide", "truediv", "true_divide", "idiv", "itruediv"}
_DISTANCES = {"hypot", "norm", "vector_norm", "cdist"}
_COMPARISONS = {
    *("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"),
    *("maximum", "minimum", "fmax", "fmin", "clamp", "clip", "clamp_min", "clamp_max"),
}
_OPERANDS = {"min", "max", "other", "dim", "min_val", "max_val", "rounding_mode"}
# A residual is given an odd number of points, and at least this many.
_FEWEST_POINTS = 37
# A higher power is as steep as an exponential.
_HIGH_POWER = 20


def _of_activation(name: str, first: Any, others: list[Any]) -> Iterator[tuple[Kind, Any]]:
    """Yields the triggers of a network's activation function, and none for any other name."""
    if name in _HALF_STEEP:
        yield from ((Kind.STEEP, first), (Kind.SWITCH, first))
    elif name in _SOFT_MAXIMA:
        dim = others[0] if others and isinstance(others[0], int) else 0
        yield Kind.STEEP, first - first.roll(1, dim)
    elif name in ("logaddexp", "logaddexp2"):
        yield Kind.STEEP, first - others[0]
    elif name in _CORNERS:
        corners = [*others, *_CORNERS[name][len(others) :]][: len(_CORNERS[name])]
        yield from ((Kind.SWITCH, first - corner) for corner in corners)


def _of_power(base: Any, power: Any) -> Iterator[tuple[Kind, Any]]:
    if isinstance(power, Tensor) or abs(power) > _HIGH_POWER:
        yield Kind.STEEP, power * torch.as_tensor(base).abs().log()
    if isinstance(power, Tensor | complex) or power < 0 or power % 1:
        yield Kind.POLE, base


def _triggers(name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
    first, *others = args
    if name in _OF_ARGUMENT:
        yield _OF_ARGUMENT[name], first
    elif name == LOOKUP:
        yield from ((Kind.STEEP, x) for x in distance_to_peaks(args))
    elif name in _DIVISIONS and others:
        yield Kind.POLE, others[0]
    elif name in _DISTANCES:
        yield Kind.POLE, result
    elif name in _COMPARISONS or (name in ("max", "min") and any(map(torch.is_tensor, others))):
        yield from ((Kind.SWITCH, first * 1.0 - x * 1.0) for x in others if x is not None)
    elif name in ("pow", "ipow", "float_power") and others:
        yield from _of_power(first, others[0])
    else:
        yield from _of_activation(name, first, others)


def unusual_count(count: int) -> int:
    """At least that many points, but so many that no other dimension is likely to be as long."""
    return max(count, _FEWEST_POINTS) | 1


class Recorder(TorchFunctionMode):
    """Collects the triggers of whatever runs under it on `count` points, one row for each."""

    def __init__(self, count: int, reads_tables: bool = True) -> None:
        super().__init__()
        self._reads_tables = reads_tables
        self._last: tuple[Tensor, Kind, int] | None = None
        self.count, self.kinds, self.values = count, list[int](), list[np.ndarray]()

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        if self._reads_tables or name != LOOKUP:
            yield from _triggers(name, args, result)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        given = [*args, *(x for key, x in (kwargs or {}).items() if key in _OPERANDS)]
        if given and name.endswith("_") and not name.endswith("__") and torch.is_tensor(given[0]):
            given[0] = given[0].clone()  # it works in place
        result = func(*args, **(kwargs or {}))
        name = name.strip("_").removeprefix("special_").removeprefix("linalg_")
        if given and not in_transform() and (name == LOOKUP or not is_covered()):
            for kind, x in self._picked(name, given, result):
                self._collect(kind, x)
        return result

    def _collect(self, kind: Kind, x: Any) -> None:
        """Keeps the rows of a trigger, if it has a number for each point."""
        if not isinstance(x, Tensor):
            return
        last, self._last = self._last, (x, kind, version_of(x))
        if last and last[0] is x and last[1:] == self._last[1:]:  # as in the log of a distance
            return
        if x.is_complex():  # exp is as large as the real part makes it
            x = x.real if kind == Kind.STEEP else x.abs()
        if x.is_floating_point() and self.count in x.shape:
            rows = x.movedim(x.shape.index(self.count), -1)
            self._keep(kind, rows.reshape(-1, self.count))

    def _keep(self, kind: Kind, rows: Tensor) -> None:
        self.values.append(rows.double().numpy(force=True))
        self.kinds += [kind] * len(rows)

    def stacked(self) -> np.ndarray:
        """All the triggers, as `(triggers, count)`."""
        return np.concatenate([np.zeros((0, self.count)), *self.values])


class Divisors(Recorder):
    """Collects just the divisors, split into their factors, so that each zero changes a sign."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._products: dict[int, tuple[Any, Sequence[Any]]] = {}  # each is kept alive with its id

    def _factors(self, x: Any) -> Iterator[Any]:
        if id(x) not in self._products:
            yield x
            return
        for factor in self._products[id(x)][1]:
            yield from self._factors(factor)

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        power = args[-1] if name == "pow" and isinstance(args[-1], int | float) else 0
        if name in ("mul", "rmul", "multiply"):
            self._products[id(result)] = result, args[:2]
        elif name == "square" or power > 0:
            self._products[id(result)] = result, args[:1]
        elif name in _DIVISIONS and len(args) > 1:
            yield from ((Kind.POLE, x) for x in self._factors(args[1]))
        elif name in ("reciprocal", "rdiv", "rtruediv") or power < 0:
            yield from ((Kind.POLE, x) for x in self._factors(args[0]))
