"""What every kind of axis provides.

Methods with a leading underscore are for the rest of the package. They use plain PyTorch, and
those that take `lines` or `coeffs` act along the last dimension.
"""

import functools
import math
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

Device = torch.device | str | None

# Tables are computed in float64 on the CPU, whatever torch's defaults are, and then converted.
EXACT: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


class KernelBasis(NamedTuple):
    """How the native kernels see an axis; `csrc/arguments.hpp` defines the fields."""

    code: int
    scale: float
    derivative_scale: float

    def derivative(self, order: int, transposed: bool) -> tuple[int, int, float, bool]:
        return self.code, order, self.derivative_scale, transposed


def is_whole(number: Any) -> bool:
    # torch.compile's symbolic sizes pass the first test, and cannot be given the second.
    return isinstance(number, int) or hasattr(number, "__index__")


def interval(lower: Any, upper: Any, owner: str) -> tuple[float, float]:
    """Checks the bounds of an interval, and returns them as floats."""
    try:
        bounds = float(lower), float(upper)
    except (TypeError, ValueError):
        raise TypeError(f"{owner} needs numbers as bounds, got {lower!r} and {upper!r}") from None
    if torch.compiler.is_compiling():  # an op's key needs constants, not symbols
        from torch.fx.experimental.symbolic_shapes import guard_scalar

        bounds = float(guard_scalar(bounds[0])), float(guard_scalar(bounds[1]))
    if not 0 < bounds[1] - bounds[0] < math.inf:
        raise ValueError(f"{owner} needs finite bounds with lower < upper, got {bounds}")
    return bounds


@dataclass(frozen=True)
class Axis(ABC):
    """`n` nodes between `lower` and `upper`, and the functions that interpolate on them."""

    n: int
    lower: float
    upper: float

    periodic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if isinstance(self.n, bool) or not is_whole(self.n):
            raise TypeError(f"{kind} needs a whole number of nodes, got n={self.n!r}")
        n = operator.index(self.n)
        if n < 1:
            raise ValueError(f"{kind} needs at least one node, got n={n}")
        lower, upper = interval(self.lower, self.upper, kind)
        object.__setattr__(self, "n", n)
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
    def _key(self) -> str:
        """The axis as an argument of a torch op. `from_keys` reads it."""
        return f"{type(self).__name__} {self.n} {self.lower} {self.upper}"

    def _resized(self, n: int) -> "Axis":
        """The same basis with `n` nodes. Their first coefficients mean the same."""
        return replace(self, n=n)

    def _slack(self, epsilon: float) -> float:
        """How far past an end rounding alone may put a point of relative precision `epsilon`."""
        return 4 * epsilon * max(abs(self.lower), abs(self.upper))

    def _derivative_axis(self, order: int) -> "Axis":
        """An axis that holds this derivative of every interpolant exactly."""
        return self

    def _shift_modes(self) -> Tensor | None:
        """Orthonormal columns, in pairs that no constant-coefficient operator mixes, if any."""
        return None

    @abstractmethod
    def _nodes(self) -> Tensor: ...

    @abstractmethod
    def _cardinal_functions(self, x: Tensor) -> Tensor:
        """Shape `(*x.shape, n)`; smooth in `x` for autograd, also at a node."""

    @abstractmethod
    def _kernel_basis(self) -> KernelBasis: ...

    @abstractmethod
    def _kernel_table(self) -> Tensor: ...

    @abstractmethod
    def _transform_period(self) -> int:
        """The length of the DFT that gives the coefficients."""

    @abstractmethod
    def _to_coeffs(self, lines: Tensor) -> Tensor: ...

    @abstractmethod
    def _from_coeffs(self, coeffs: Tensor) -> Tensor: ...

    @abstractmethod
    def _orthogonality(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors w and g with V' diag(w) V = diag(g), where V is the matrix of `_from_coeffs`."""

    @abstractmethod
    def _differentiate_coeffs(self, coeffs: Tensor, order: int) -> Tensor: ...

    @abstractmethod
    def _modes(self, x: Tensor, order: int) -> Tensor:
        """A derivative of each coefficient's function at x, as `(len(x), n)` on the CPU."""

    @abstractmethod
    def _derivative_matrix(self, order: int) -> np.ndarray:
        """The derivative from nodes to nodes, in the platform's longest float."""

    @abstractmethod
    def _quadrature(self) -> Tensor:
        """The weights that integrate the interpolant."""

    @abstractmethod
    def _fine_grid(self, cells: int, positions: Tensor) -> tuple["Axis", Tensor, Tensor]:
        """The axis whose nodes are `cells` equal steps of this axis's angle apart.

        Also gives each coefficient's frequency in radians a step, and the node that holds the
        value at each of the whole `positions`, which may lie past the ends.
        """

    @abstractmethod
    def _equation_points(self) -> Tensor:
        """Where to impose an equation that differentiates along this axis."""


def keys(axes: tuple[Axis, ...]) -> str:
    return ";".join([axis._key for axis in axes])


@functools.lru_cache(maxsize=1024)
def from_keys(text: str) -> tuple[Axis, ...]:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Axis.__subclasses__()}
    try:
        words = [key.split() for key in text.split(";")]
        return tuple(kinds[kind](int(n), lower, upper) for kind, n, lower, upper in words)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{text!r} names no axes; call the functions of bwler.ops") from error


def normalise_terms(terms: Tensor, nearest: Tensor, distance: Tensor, weight: Tensor) -> Tensor:
    """Cardinal functions from barycentric terms, without dividing by the distance to a node.

    `terms` is zero at the index `nearest`, where the true term is `weight / distance`. Multiplying
    all the terms by `distance` removes that pole.
    """
    total = weight + distance * terms.sum(-1, keepdim=True)
    return torch.scatter(terms * (distance / total), -1, nearest, weight / total)
