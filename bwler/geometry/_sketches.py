"""Shapes that name their axes. Each becomes a `Shape` once a domain says which axes those are."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.axes._axis import interval
from bwler.geometry._ball import Ball
from bwler.geometry._graphs import Graphs, uniform
from bwler.geometry._shapes import Combination, Place, Primitive, Shape, with_primitives
from bwler.geometry._swept import Swept, rectangle

# The name and the interval of each space axis of a domain, in order.
Frame = tuple[tuple[str, tuple[float, float]], ...]


class Sketch(ABC):
    """`a | b`, `a & b` and `a - b` are shapes too."""

    @property
    def boundary(self) -> Place:
        """The part of the shape's boundary that bounds the domain."""
        return Place(None, (), self)

    @abstractmethod
    def _in_frame(self, frame: Frame) -> Shape: ...

    @property
    @abstractmethod
    def _has_graph(self) -> bool:
        """Whether any of its numbers requires gradients."""

    def __or__(self, other: "AnyShape") -> "Sketch":
        return _joined("|", self, other)

    def __and__(self, other: "AnyShape") -> "Sketch":
        """A `Box` on the right has its own answer, which may be a domain."""
        return other.__rand__(self) if isinstance(other, Sketch) else _joined("&", self, other)

    def __sub__(self, other: "AnyShape") -> "Sketch":
        return _joined("-", self, other)

    def __ror__(self, other: "AnyShape") -> "Sketch":
        return _joined("|", other, self)

    def __rand__(self, other: "AnyShape") -> "Sketch":
        return _joined("&", other, self)

    def __rsub__(self, other: "AnyShape") -> "Sketch":
        return _joined("-", other, self)


AnyShape = Shape | Sketch


def has_live_numbers(shape: AnyShape) -> bool:
    if isinstance(shape, Sketch):
        return shape._has_graph
    return any(own._graphs.numbers is not None for own, _ in shape._primitives)


@functools.lru_cache(maxsize=256)
def _remembered(sketch: Sketch, frame: Frame) -> Shape:
    return sketch._in_frame(frame)


def placed(shape: AnyShape, frame: Frame) -> Shape:
    """A residual asks for its shapes in every run. One with a graph is made anew each time."""
    if isinstance(shape, Shape):
        return shape
    return shape._in_frame(frame) if shape._has_graph else _remembered(shape, frame)


@dataclass(frozen=True, repr=False)
class _Joined(Sketch):
    operator: str
    parts: tuple[AnyShape, ...]

    def _in_frame(self, frame: Frame) -> Shape:
        return Combination(self.operator, *(placed(part, frame) for part in self.parts))

    @property
    def _has_graph(self) -> bool:
        return any(map(has_live_numbers, self.parts))

    def __repr__(self) -> str:
        return f"({f' {self.operator} '.join(map(repr, self.parts))})"


def _joined(operator: str, first: AnyShape, second: AnyShape) -> Sketch:
    if not isinstance(first, AnyShape) or not isinstance(second, AnyShape):
        return NotImplemented
    is_chain = isinstance(first, _Joined) and first.operator == operator
    return _Joined(operator, (*(first.parts if is_chain else [first]), second))  # type: ignore[union-attr]


def _index(shape: object, name: str, frame: Frame) -> int:
    names = [name for name, _ in frame]
    if name not in names:
        raise ValueError(
            f"{shape} has the axis {name}, but the space axes are {', '.join(names) or 'none'}. "
            "Name one of those, or give the first Box all the axes"
        )
    return names.index(name)


def _ends(shape: object, given: Any, axis: tuple[str, tuple[float, float]]) -> Tensor:
    """An end that is left open lies well beyond the domain's."""
    name, (lower, upper) = axis
    ends = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if ends.isfinite().all():
        return ends
    if math.isinf(upper - lower):
        raise ValueError(
            f"{shape} has no end along {name}, which is unbounded. Give it bounds, or write a "
            f"comparison such as s.{name} > 0"
        )
    known = [lower, upper, *ends[ends.isfinite()].tolist()]
    beyond = ends.new_tensor([min(known) - (upper - lower), max(known) + (upper - lower)])
    return ends.where(ends.isfinite(), beyond)


def box_in(frame: Frame, box: object, bounds: Mapping[str, Any]) -> Primitive:
    """The box with these bounds, which are pairs or tensors. It spans the other axes."""
    for name in bounds:
        _index(box, name, frame)
    ends = [_ends(box, bounds.get(axis[0], (-np.inf, np.inf)), axis) for axis in frame]
    if len(ends) == 1:
        radius: Any = ends[0].diff()[0] / 2
        return Ball([ends[0].mean()], radius)
    shape: Primitive = rectangle(torch.stack(ends[:2]))
    for k in range(2, len(ends)):
        shape = Swept.of(shape, k, ends[k], frame[k][0])
    return shape


@dataclass(frozen=True, repr=False)
class Prism(Sketch):
    """A plane shape that is swept along the third space axis, such as `Prism(Ball((0, 0), 1))`.

    Args:
        shape: Its coordinates are the other two space axes, in order.
        between: The ends along that axis. By default it goes through the whole domain.
    """

    shape: AnyShape
    along: str = "z"
    between: Sequence[Any] | None = None
    _graphs: Graphs = field(default_factory=Graphs, init=False, compare=False)

    def __post_init__(self) -> None:
        is_plane = isinstance(self.shape, Shape) and self.shape._bounds.shape[1] == 2
        if not is_plane and (not isinstance(self.shape, Sketch) or isinstance(self.shape, Prism)):
            raise TypeError(
                f"a Prism sweeps a plane shape, such as Ball((0, 0), 1); got {self.shape!r}"
            )
        if not isinstance(self.along, str):
            raise TypeError(f'along is the name of a space axis, such as "z"; got {self.along!r}')
        if self.between is None:
            return
        if not hasattr(self.between, "__len__") or len(self.between) != 2:
            raise TypeError(f"a Prism's between is a pair (lower, upper), got {self.between!r}")
        ends = [uniform(x, "a Prism's end") for x in self.between]
        object.__setattr__(self, "between", interval(ends[0], ends[1], "a Prism"))
        object.__setattr__(self, "_graphs", Graphs.of(ends))

    @property
    def _has_graph(self) -> bool:
        return self._graphs.numbers is not None or has_live_numbers(self.shape)

    def _in_frame(self, frame: Frame) -> Shape:
        k = _index(self, self.along, frame)
        if len(frame) != 3:
            raise ValueError(f"{self} needs three space axes, but there are {len(frame)}")
        given = self.between or (-np.inf, np.inf)
        ends = _ends(
            self, given if self._graphs.numbers is None else self._graphs.numbers, frame[k]
        )
        base = placed(self.shape, (*frame[:k], *frame[k + 1 :]))
        return with_primitives(base, lambda own: Swept.of(own, k, ends, self.along))

    def __repr__(self) -> str:
        between = f", between={self.between}" if self.between else ""
        return f"Prism({self.shape!r}, along={self.along!r}{between})"
