"""What every kind of axis provides.

Methods with a leading underscore are for the rest of the package. They use plain PyTorch.
"""

import functools
import math
import operator
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from bwler._torch_internals import as_constant

Device = torch.device | str | None

# Tables are computed in float64 on the CPU, whatever torch's defaults are, and then converted.
EXACT: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


class KernelBasis(NamedTuple):
    """How the native kernels see an axis; `csrc/arguments.hpp` defines the fields."""

    code: int
    scale: float
    derivative_scale: float
    degree: int = 0
    order: int = 0

    def derivative(self, order: int, transposed: bool) -> tuple[int, int, float, bool]:
        return self.code, order, self.derivative_scale, transposed


def is_whole(number: Any) -> bool:
    # torch.compile's symbolic sizes pass the first test, and cannot be given the second.
    return isinstance(number, int) or hasattr(number, "__index__")


def node_count(n: Any, owner: str) -> int:
    if isinstance(n, bool) or not is_whole(n):
        raise TypeError(f"{owner} needs a whole number of nodes, got n={n!r}")
    if n < 1:
        raise ValueError(f"{owner} needs at least one node, got n={n}")
    return operator.index(n)


def as_number(x: Any) -> float:
    return float(x.detach() if isinstance(x, Tensor) else x)


def coordinates(given: Any, owner: str, name: str) -> tuple[float, ...]:
    """Checks a list, an array or a tensor of finite coordinates."""
    try:
        found = tuple(map(as_number, given.tolist() if hasattr(given, "tolist") else given))
    except (TypeError, ValueError):
        raise TypeError(f"{owner} needs a flat list of numbers as {name}, got {given!r}") from None
    if not found or not all(map(math.isfinite, found)):
        raise ValueError(f"{owner} needs some {name}, all of them finite; got {given!r}")
    return found


def interval(lower: Any, upper: Any, owner: str) -> tuple[float, float]:
    """Checks the bounds of an interval, and returns them as floats."""
    try:
        bounds = as_number(lower), as_number(upper)
    except (TypeError, ValueError):
        raise TypeError(f"{owner} needs numbers as bounds, got {lower!r} and {upper!r}") from None
    if torch.compiler.is_compiling():  # an op's key needs constants, not symbols
        bounds = as_constant(bounds[0]), as_constant(bounds[1])
    if not 0 < bounds[1] - bounds[0] < math.inf:
        raise ValueError(f"{owner} needs finite bounds with lower < upper, got {bounds}")
    return bounds


def gauss_rule(count: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of Gauss's rule with `count` points between each two edges."""
    x, weights = roots_legendre(count)
    lower, widths = edges[:-1, None], np.diff(edges)[:, None]
    return (lower + widths * (x + 1) / 2).ravel(), (widths * weights / 2).ravel()


@dataclass(frozen=True)
class Axis(ABC):
    """`n` nodes between `lower` and `upper`, and the functions that interpolate on them."""

    n: int
    lower: float
    upper: float

    periodic: ClassVar[bool] = False
    _kinds: ClassVar[dict[str, type["Axis"]]] = {}

    def __init_subclass__(cls) -> None:
        Axis._kinds[cls.__name__] = cls

    def __post_init__(self) -> None:
        kind = type(self).__name__
        lower, upper = interval(self.lower, self.upper, kind)
        has_graph = any(isinstance(x, Tensor) and x.requires_grad for x in (self.lower, self.upper))
        if has_graph and torch.is_grad_enabled():
            warnings.warn(
                f"the bounds ({lower}, {upper}) of {kind} get no gradient. Move and scale the "
                "points instead, or detach the bounds.",
                stacklevel=4,
            )
        object.__setattr__(self, "n", node_count(self.n, kind))
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)

    def nodes(self, dtype: torch.dtype = torch.float64, device: Device = None) -> Tensor:
        """The nodes, in ascending order."""
        if not dtype.is_floating_point:
            raise TypeError(f"nodes need a floating-point dtype such as torch.float64, got {dtype}")
        return self._nodes().to(torch.get_default_device() if device is None else device, dtype)

    @property
    def _length(self) -> float:
        return self.upper - self.lower

    @property
    @abstractmethod
    def _key(self) -> str:
        """The axis as an argument of a torch op: its kind, and the words for `_from_words`."""

    @classmethod
    @abstractmethod
    def _from_words(cls, words: list[str]) -> "Axis": ...

    def _constant(self) -> "Axis":
        """The axis without the symbols that torch.compile may have put in its attributes."""
        return self

    def _slack(self, epsilon: float) -> float:
        """How far past an end rounding alone may put a point of relative precision `epsilon`."""
        return 4 * epsilon * max(abs(self.lower), abs(self.upper))

    @property
    def _breaks(self) -> tuple[float, ...]:
        return self.lower, self.upper

    @property
    def _panels(self) -> int:
        return len(self._breaks) - 1

    @property
    def _panel(self) -> "Axis":
        """The axis that each panel is a shifted and stretched copy of."""
        return self

    @property
    def _standard(self) -> "Axis":
        """`_panel` on its kind's usual interval, so that all such panels share their matrices."""
        return self._panel

    def _half_lengths(self) -> Tensor:
        return torch.tensor(self._breaks, **EXACT).diff() / 2

    def _stretches(self) -> Tensor:
        """The length of each panel over that of `_panel`."""
        return self._half_lengths() / (self._panel._length / 2)

    def _spread(self, local: Tensor) -> Tensor:
        """Coordinates on `_panel`, moved to each panel: shape `(panels, len(local))`."""
        return local[None]

    def _sample_points(self) -> Tensor:
        """The nodes, with those on an inner break moved by one float into their own panel."""
        return self._nodes()

    @property
    def _has_stencil(self) -> bool:
        return False

    def _derivative_axis(self, order: int) -> "Axis":
        """An axis that holds this derivative of every interpolant exactly, for the kernels."""
        return self

    def _derivative_map(self, order: int) -> tuple[str, int] | None:
        """The name and order of the `LineMap` to the values on that axis, if they change."""
        return ("exact_derivative", order) if order else None

    def _shift_modes(self) -> Tensor | None:
        """Orthonormal columns, in pairs that no constant-coefficient operator mixes, if any."""
        return None

    def _line_matrix(self, name: str, order: int) -> Tensor:
        """The matrix of a `LineMap`, for an axis that has no fast transform."""
        raise NotImplementedError(f"{self} has no map {name!r}")

    @abstractmethod
    def _nodes(self) -> Tensor: ...

    @abstractmethod
    def _cardinal_functions(self, x: Tensor) -> Tensor:
        """Shape `(*x.shape, n)`; smooth in `x` for autograd, also at a node."""

    @abstractmethod
    def _kernel_basis(self) -> KernelBasis: ...

    @abstractmethod
    def _kernel_table(self) -> Tensor: ...

    def _modes(self, x: Tensor, order: int) -> Tensor:
        """A derivative of each coefficient's function at x, as `(len(x), n)` on the CPU."""
        raise NotImplementedError("ask the axis's panel")

    @abstractmethod
    def _quadrature(self) -> Tensor:
        """The weights that integrate the interpolant."""

    def _gauss_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that integrate the product of two interpolants."""
        return gauss_rule(self._panel.n * (1 + self.periodic), np.array(self._breaks))

    def _equation_points(self) -> Tensor:
        """Where to impose an equation that differentiates along this axis."""
        return self._spread(self._panel._equation_points()).flatten()


def keys(axes: tuple[Axis, ...]) -> str:
    return ";".join([axis._key for axis in axes])


@functools.lru_cache(maxsize=1024)
def from_keys(text: str) -> tuple[Axis, ...]:
    try:
        words = [key.split() for key in text.split(";")]
        return tuple(Axis._kinds[kind]._from_words(rest) for kind, *rest in words)
    except (KeyError, ValueError, IndexError) as error:
        raise ValueError(f"{text!r} names no axes; call the functions of bwler.ops") from error


def normalise_terms(terms: Tensor, nearest: Tensor, distance: Tensor, weight: Tensor) -> Tensor:
    """Cardinal functions from barycentric terms, without dividing by the distance to a node.

    `terms` is zero at the index `nearest`, where the true term is `weight / distance`. Multiplying
    all the terms by `distance` removes that pole.
    """
    total = weight + distance * terms.sum(-1, keepdim=True)
    return torch.scatter(terms * (distance / total), -1, nearest, weight / total)
