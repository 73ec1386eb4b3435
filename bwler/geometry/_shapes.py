"""Shapes in the space axes. Their private methods work on NumPy arrays of points `(M, dims)`."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bwler.geometry._graphs import Graphs
from bwler.geometry._paths import Path, as_pairs

# Points on a boundary, and the unit normals there.
Surface = tuple[np.ndarray, np.ndarray]
# The depth of each of some points, or one number that serves for all of them.
Depth = np.ndarray | float

# Points of outlines that are closer than this share of the largest coordinate are one point.
SNAP = 1e-12


def point_text(z: complex, digits: int = 6) -> str:
    x, y = (
        c * (abs(c) > 10.0**-digits * abs(z) and abs(c) > 1e-15) + 0.0 for c in (z.real, z.imag)
    )
    return f"({x:.{digits}g}, {y:.{digits}g})"


def lattice(lines: list[np.ndarray]) -> np.ndarray:
    found = np.empty((*map(len, lines), len(lines)))
    for k, line in enumerate(lines):
        found[..., k] = line.reshape(-1, *[1] * (len(lines) - 1 - k))
    return found.reshape(-1, len(lines))


def joined(parts: list[Surface], dims: int) -> Surface:
    empty = np.zeros((0, dims))
    points, normals = zip((empty, empty), *parts, strict=True)
    return np.concatenate(points), np.concatenate(normals)


class Shape(ABC):
    """`a | b`, `a & b` and `a - b` are shapes too."""

    @property
    def boundary(self) -> "Place":
        """The part of the shape's boundary that bounds the domain."""
        return Place(None, primitives_of([self]), self)

    def __or__(self, other: "Shape") -> "Shape":
        return Combination("|", self, other) if isinstance(other, Shape) else NotImplemented

    def __and__(self, other: "Shape") -> "Shape":
        return Combination("&", self, other) if isinstance(other, Shape) else NotImplemented

    def __sub__(self, other: "Shape") -> "Shape":
        return Combination("-", self, other) if isinstance(other, Shape) else NotImplemented

    @property
    @abstractmethod
    def _primitives(self) -> tuple[tuple["Primitive", int], ...]:
        """Those that it is made of, each with -1 if it is taken away."""

    @property
    @abstractmethod
    def _bounds(self) -> np.ndarray:
        """The lower and upper corners `(2, dims)` of a box around it."""

    @abstractmethod
    def _combine(self, depth: Callable[["Primitive"], np.ndarray]) -> np.ndarray:
        """The depth of some points in it, from their depth in each primitive."""

    @abstractmethod
    def _depth(self, points: np.ndarray) -> np.ndarray:
        """Positive inside, and negative outside. In size it is at most the boundary's distance."""


def distances_if_far(bounds: np.ndarray, points: np.ndarray, size: float) -> list[float]:
    """Gives the distance of each box `(2, boxes, dims)` from all the points, or 0 if it is near.

    A shape that is far, for the points' spread and a domain's `size`, needs no closer look.
    """
    low = np.fmin.reduce(points, initial=np.inf)
    high = np.fmax.reduce(points, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        gaps = np.maximum(bounds[0] - high, low - bounds[1]).max(1)
        return np.where(gaps > max((high - low).max(), size / 100), gaps, 0.0).tolist()


def _joined_depth(operator: str, first: Depth, second: Depth) -> Depth:
    """Gives the depth in two shapes that an operator joins. Numbers skip NumPy's overhead."""
    if operator == "-":
        second = -second
    if isinstance(first, float) and isinstance(second, float):
        return max(first, second) if operator == "|" else min(first, second)
    return np.maximum(first, second) if operator == "|" else np.minimum(first, second)


class Combination(Shape):
    """Shapes joined by one operator. A chain stays flat, and no method recurses into the parts."""

    def __init__(self, operator: str, first: Shape, *others: Shape) -> None:
        for other in others:
            if other._bounds.shape != first._bounds.shape:
                raise ValueError(f"{first} and {other} differ in their number of dimensions")
        parts: list[Shape] = []
        for shape in first, *others:
            if (
                isinstance(shape, Combination)
                and shape._operator == operator
                and (operator != "-" or not parts)
            ):
                parts += shape._parts
            else:
                parts.append(shape)
        self._operator: str = operator
        self._parts: tuple[Shape, ...] = tuple(parts)
        bounding = (first, *others) if operator == "|" else (first,)
        lower, upper = np.stack([shape._bounds for shape in bounding], 1)
        self._corners = np.stack([lower.min(0), upper.max(0)])

    @functools.cached_property
    def _postfix(self) -> tuple["Primitive | str", ...]:
        """The formula in reverse Polish notation, where each operator joins two shapes."""
        backwards: list[Primitive | str] = []
        pending: list[Shape | str] = [self]
        while pending:
            item = pending.pop()
            if isinstance(item, Combination):
                pending.append(item._parts[0])
                for part in item._parts[1:]:
                    pending += part, item._operator
            else:
                assert isinstance(item, Primitive | str)
                backwards.append(item)
        return tuple(reversed(backwards))

    def __repr__(self) -> str:
        words = []
        pending: list[Shape | str] = [self]
        while pending:
            item = pending.pop()
            if isinstance(item, Combination):
                pending.append(")")
                for part in item._parts[:0:-1]:
                    pending += part, f" {item._operator} "
                pending += item._parts[0], "("
            else:
                words.append(str(item))
        return "".join(words)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Combination) and self._postfix == other._postfix

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._postfix)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_postfix, (self._postfix,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Reads a pickle of version 0.2.0, which holds the attributes."""
        Combination.__init__(self, state["_operator"], *state["_parts"])

    @functools.cached_property
    def _primitives(self) -> tuple[tuple["Primitive", int], ...]:
        signed = []
        pending: list[tuple[Shape, int]] = [(self, 1)]
        while pending:
            shape, sign = pending.pop()
            if isinstance(shape, Combination):
                later = -sign if shape._operator == "-" else sign
                pending += [(part, later) for part in shape._parts[:0:-1]]
                pending.append((shape._parts[0], sign))
            else:
                assert isinstance(shape, Primitive)
                signed.append((shape, sign))
        return tuple(signed)

    @property
    def _bounds(self) -> np.ndarray:
        return self._corners

    @functools.cached_property
    def _bounds_of_primitives(self) -> np.ndarray:
        return np.stack([shape._bounds for shape, _ in self._primitives], 1)

    def _fold(self, depths: Iterator[Depth]) -> Any:
        """Gives the depth in it, from that in each of `_primitives` in turn."""
        stack: list[Depth] = []
        for item in self._postfix:
            if isinstance(item, str):
                second = stack.pop()
                stack[-1] = _joined_depth(item, stack[-1], second)
            else:
                stack.append(next(depths))
        return stack[0]

    def _combine(self, depth: Callable[["Primitive"], np.ndarray]) -> np.ndarray:
        return self._fold(depth(shape) for shape, _ in self._primitives)

    def _depth(self, points: np.ndarray) -> np.ndarray:
        gaps = distances_if_far(self._bounds_of_primitives, points, math.dist(*self._bounds))
        depth = self._fold(
            -gap if gap else shape._depth(points)
            for (shape, _), gap in zip(self._primitives, gaps, strict=True)
        )
        return np.where(np.isnan(points).any(1), np.nan, depth)


def _from_postfix(postfix: Iterable[Shape | str]) -> Shape:
    stack: list[Shape] = []
    for item in postfix:
        if isinstance(item, str):
            second = stack.pop()
            stack[-1] = Combination(item, stack[-1], second)
        else:
            stack.append(item)
    return stack[0]


class Primitive(Shape):
    """A shape with a boundary of its own. A new kind implements the abstract methods."""

    _graphs = Graphs()

    @property
    def _primitives(self) -> tuple[tuple["Primitive", int], ...]:
        return ((self, 1),)

    def _combine(self, depth: Callable[["Primitive"], np.ndarray]) -> np.ndarray:
        return depth(self)

    def _distance(self, point: np.ndarray) -> float:
        return float(np.abs(self._depth(point[None]))[0])

    @property
    @abstractmethod
    def _pieces(self) -> list[list[Path]]:
        """In the plane: the smooth pieces of its outline, counterclockwise."""

    @property
    @abstractmethod
    def _constants(self) -> np.ndarray:
        """Its numbers, as `_graphs` has them if they require gradients."""

    @abstractmethod
    def _level(self, numbers: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
        """A smooth function that is constant on the boundary, and has a slope of about one there.

        The points x lie on it, each on the same smooth piece as its point in `near`.
        """

    @abstractmethod
    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        """Where the line along axis k through each point meets the boundary, padded with NaN."""

    @abstractmethod
    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        """Enough of the boundary within a box to fix a polynomial with `count` nodes a side."""

    @abstractmethod
    def _scatter(self, uniform: np.ndarray) -> Surface:
        """Uniform points of the boundary, from uniform points of the unit cube."""


def every_primitive(shapes: Iterable[Shape]) -> list[Primitive]:
    """Equal ones count apart, since their numbers may come from different tensors."""
    return [*{id(own): own for shape in shapes for own, _ in shape._primitives}.values()]


def with_primitives(shape: Shape, change: Callable[[Primitive], Shape]) -> Shape:
    """The same combination of other shapes."""
    if isinstance(shape, Primitive):
        return change(shape)
    assert isinstance(shape, Combination)
    return _from_postfix(x if isinstance(x, str) else change(x) for x in shape._postfix)


def primitives_of(shapes: Iterable[Shape]) -> tuple[Primitive, ...]:
    return tuple(dict.fromkeys(own for shape in shapes for own, _ in shape._primitives))


# The axes that a flat face fixes, each with its side: 0 for the lower end and 1 for the upper.
Flat = tuple[tuple[int, int], ...]
# A shape stands for its boundary.
Face = Flat | Primitive


def fixed(face: Face) -> Flat:
    return () if isinstance(face, Primitive) else face


def held_by(faces: Iterable[Face]) -> set[int]:
    """The axes that all the faces fix."""
    return set.intersection(*({k for k, _ in fixed(face)} for face in faces))


@dataclass(frozen=True)
class Place:
    """A union of faces, edges or corners of a box, and of the boundaries of shapes.

    Attributes:
        wall: If it is just one face of a box that serves as a shape: its space axis and its side.
    """

    domain: Any  # None if the faces are all shapes
    faces: tuple[Face, ...]
    shape: Any = None  # whose boundary it is. One that names its axes has no faces yet.
    wall: tuple[int, int] | None = None

    def __repr__(self) -> str:
        if not self.faces:
            return f"the boundary of {self.shape}"
        describe = self.domain.describe if self.domain else "the boundary of {}".format
        return " and ".join(describe(face) for face in self.faces)

    def is_on_wall(self, x: np.ndarray) -> np.ndarray:
        """Which points `(M, dims)` of the box's boundary are nearest to the `wall`."""
        assert self.wall is not None
        k, side = self.wall
        gaps = np.abs(x[:, :, None] - self.shape._bounds.T).reshape(len(x), 2 * x.shape[1])
        return gaps.argmin(1) == 2 * k + side


def depth_in(shape: Shape, x: np.ndarray) -> np.ndarray:
    """About how far each point is from the shape's boundary. It is negative outside."""
    return shape._depth(x)


def distance_from(shape: Primitive, x: np.ndarray) -> float:
    """From one point to the boundary. Unlike the depth, it is exact for a curve."""
    return shape._distance(x)


def normals_of(shape: Primitive, x: np.ndarray) -> np.ndarray:
    """The outward unit normals at points of the boundary, to half the digits."""
    steps = math.dist(*shape._bounds) * 1e-8 * np.eye(x.shape[1])
    slopes = np.stack([shape._depth(x - step) - shape._depth(x + step) for step in steps], 1)
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)


def graph_of(shape: Primitive) -> Tensor | None:
    """The shape's numbers, if they require gradients."""
    return shape._graphs.numbers


def level_on(shape: Primitive, numbers: Tensor | None, x: Tensor, near: np.ndarray) -> Tensor:
    """See `Primitive._level`. With no `numbers`, the shape is fixed."""
    return shape._level(
        x.new_tensor(shape._constants) if numbers is None else numbers.to(x), x, near
    )


def points_on(shape: Primitive, shares: Sequence[float]) -> np.ndarray:
    """In the plane: `(paths, shares, 2)`, at those shares of each path of its outline."""
    return as_pairs(np.array([path(np.array(shares)) for piece in shape._pieces for path in piece]))


def surface_of(shape: Primitive, lower: np.ndarray, upper: np.ndarray, count: int) -> np.ndarray:
    """Points on each part of the boundary within a box."""
    return shape._surface(lower, upper, count)[0]


def bounds_of(shape: Shape) -> np.ndarray:
    """The lower and the upper corner of a box that holds the shape."""
    return shape._bounds


def crossings_of(shape: Primitive, axis: int, points: np.ndarray) -> np.ndarray:
    """Where the line along an axis through each point crosses the shape's boundary."""
    return shape._crossings(axis, points)
