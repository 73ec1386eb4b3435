"""The intermediate values of a residual that show where its data are rough.

A spike is narrow, but the argument of its `exp` or its division is smooth and wide. Likewise, jumps
and kinks lie where the argument of a comparison, an `abs` or a `clamp` changes sign.
"""

import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.geometry._shapes import Face, Primitive
from bwler.pde._jumps import CONSTANTS, constant_terms
from bwler.pde._residual import Residual
from bwler.pde._system import System


class Kind(enum.IntEnum):
    """A function of a trigger g changes much where g, log |g| or the sign of g changes by 1."""

    STEEP = 0
    POLE = 1
    SWITCH = 2


_NAMES = {
    Kind.STEEP: "exp exp2 expm1 rpow sinh cosh tanh asinh arcsinh atan arctan erf erfc erfcx ndtr "
    "sigmoid expit softplus log_sigmoid gelu silu sinc",
    Kind.POLE: "reciprocal rdiv rtruediv sqrt rsqrt log log2 log10",
    Kind.SWITCH: "abs absolute sign sgn signbit heaviside relu leaky_relu elu",
}
_OF_ARGUMENT = {name: kind for kind, names in _NAMES.items() for name in names.split()}
_DIVISIONS = {"div", "divide", "truediv", "true_divide", "idiv", "itruediv"}
_DISTANCES = {"hypot", "norm", "vector_norm", "cdist"}
_COMPARISONS = {
    *("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"),
    *("maximum", "minimum", "fmax", "fmin", "clamp", "clip", "clamp_min", "clamp_max"),
}
# A residual is given an odd number of points, and at least this many.
_FEWEST_POINTS = 37
# A higher power is as steep as an exponential.
_HIGH_POWER = 20


def _triggers(name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
    first, *others = args
    if name in _OF_ARGUMENT:
        yield _OF_ARGUMENT[name], first
    elif name in _DIVISIONS and others:
        yield Kind.POLE, others[0]
    elif name in _DISTANCES:
        yield Kind.POLE, result
    elif name in _COMPARISONS or (name in ("max", "min") and any(map(torch.is_tensor, others))):
        yield from ((Kind.SWITCH, first * 1.0 - x * 1.0) for x in others if x is not None)
    elif name in ("pow", "ipow", "float_power") and others:
        if isinstance(power := others[0], Tensor) or abs(power) > _HIGH_POWER:
            yield Kind.STEEP, power * torch.as_tensor(first).abs().log()
        if isinstance(power, Tensor | complex) or power < 0 or power % 1:
            yield Kind.POLE, first


class _Recorder(TorchFunctionMode):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.kinds, self.values = count, list[int](), list[np.ndarray]()

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        given = [*args, *(x for key, x in (kwargs or {}).items() if key in ("min", "max", "other"))]
        if given and name.endswith("_") and not name.endswith("__") and torch.is_tensor(given[0]):
            given[0] = given[0].clone()  # it works in place
        result = func(*args, **(kwargs or {}))
        name = name.strip("_").removeprefix("special_").removeprefix("linalg_")
        for kind, x in _triggers(name, given, result) if given else ():
            if (
                isinstance(x, Tensor) and x.is_complex()
            ):  # exp is as large as the real part makes it
                x = x.real if kind == Kind.STEEP else x.abs()
            if isinstance(x, Tensor) and x.is_floating_point() and self.count in x.shape:
                rows = x.detach().movedim(x.shape.index(self.count), -1).reshape(-1, self.count)
                self.values.append(rows.double().cpu().numpy())
                self.kinds += [kind] * len(rows)
        return result


class Sample(NamedTuple):
    """The arrays end with a dimension for the points, and are NaN outside the domain."""

    kinds: np.ndarray
    triggers: np.ndarray
    outputs: np.ndarray  # the first is 1 where the residual applies, and 0 where it does not


# From parameters `(M, dimensions)`, to points `(M, axes)` and the normals there if there are any.
Chart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


@dataclass
class Probe:
    """A residual on a face, with a constant for each term, which leaves its data.

    The residual sees only points at which it applies. Every call must give the same triggers, so
    one such point from the first call stands in where there is none.
    """

    system: System
    residual: Residual
    face: Face
    chart: Chart
    device: torch.device
    _stand_in: np.ndarray | None = field(default=None, init=False)
    _is_used: bool = field(default=False, init=False)  # whether the first call met such a point

    def _placed(self, parameters: np.ndarray, chosen: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """Some are repeated, so that no other dimension of an intermediate is likely as long."""
        assert self._stand_in is not None
        own = np.concatenate([parameters[chosen], self._stand_in])
        x, normals = self.chart(np.resize(own, (max(len(own), _FEWEST_POINTS) | 1, own.shape[1])))
        across = None if normals is None else torch.from_numpy(normals).to(self.device)
        return torch.from_numpy(x).to(self.device), across

    def _applies(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which are in the domain, and which of those `where` keeps."""
        if self.residual.where is None and (
            not self.system.domain._cuts or isinstance(self.face, Primitive)
        ):
            return np.ones(len(parameters), bool), np.ones(len(parameters), bool)
        box, (x, normals) = self.system.domain, self.chart(parameters)
        inside = np.ones(len(x), bool)
        if normals is None and box._region is not None:
            inside = box._contains(torch.from_numpy(x)).numpy()
        kept, points = inside.copy(), torch.from_numpy(x[inside]).to(self.device)
        if len(points) and (mask := self.residual.selected(box, self.face, points)) is not None:
            kept[inside] = mask.cpu().numpy()
        return inside, kept

    def __call__(self, parameters: np.ndarray, constant: float = CONSTANTS[1]) -> Sample:
        flat, kinds = parameters.reshape(-1, parameters.shape[-1]), list[int]()
        inside, kept = self._applies(flat)
        if self._stand_in is None:
            self._stand_in = flat[kept if kept.any() else inside][:1]
            self._is_used = bool(kept.any())
        triggers = [np.zeros((0, len(flat)))]
        outputs = np.tile(np.where(inside, 0.0, np.nan), (1 + self.residual.outputs, 1))
        outputs[0, kept] = 1

        def note(recorder: _Recorder, chosen: np.ndarray) -> None:
            kinds.extend(recorder.kinds)
            for rows in recorder.values:
                triggers.append(np.full((len(rows), len(flat)), np.nan))
                triggers[-1][:, chosen] = rows[:, : chosen.sum()]

        if len(self._stand_in) and self.residual.where is not None:
            points = self._placed(flat, inside)[0]
            with _Recorder(len(points)) as recorder:
                self.residual.selected(self.system.domain, self.face, points)
            note(recorder, inside)
        if self._is_used:
            points, normals = self._placed(flat, kept)
            state = self.system.state(self.face, points, constant_terms(points, constant), normals)
            with _Recorder(len(points)) as recorder:
                found = self.residual(state)
            note(recorder, kept)
            outputs[1:, kept] = torch.stack(found)[:, : kept.sum()].cpu().numpy()
        shape, stacked = parameters.shape[:-1], np.concatenate(triggers)
        return Sample(
            np.array(kinds, int), stacked.reshape(len(kinds), *shape), outputs.reshape(-1, *shape)
        )
