"""Shapes in the space axes. Their private methods work on NumPy arrays of points `(M, dims)`."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bwler.geometry._paths import Path

# Points on a boundary, and the unit normals there.
Surface = tuple[np.ndarray, np.ndarray]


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

    def _depth(self, points: np.ndarray) -> np.ndarray:
        """Positive inside, and negative outside. In size it is at most the boundary's distance."""
        return self._combine(lambda shape: shape._depth(points))


class Combination(Shape):
    """Shapes joined by one operator. A long chain stays flat, so that nothing recurses deeply."""

    def __init__(self, operator: str, first: Shape, *others: Shape) -> None:
        for other in others:
            if other._bounds.shape != first._bounds.shape:
                raise ValueError(f"{first} and {other} differ in their number of dimensions")
        is_chain = isinstance(first, Combination) and first._operator == operator
        self._operator: str = operator
        self._parts: tuple[Shape, ...] = (*(first._parts if is_chain else [first]), *others)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"({f' {self._operator} '.join(map(repr, self._parts))})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Combination) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._parts)

    @functools.cached_property
    def _primitives(self) -> tuple[tuple["Primitive", int], ...]:
        return tuple(
            (shape, -sign if i and self._operator == "-" else sign)
            for i, part in enumerate(self._parts)
            for shape, sign in part._primitives
        )

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        parts = self._parts if self._operator == "|" else self._parts[:1]
        lower, upper = np.stack([part._bounds for part in parts], 1)
        return np.stack([lower.min(0), upper.max(0)])

    def _combine(self, depth: Callable[["Primitive"], np.ndarray]) -> np.ndarray:
        first, *others = self._parts
        rule = np.maximum if self._operator == "|" else np.minimum
        sign = self._operator != "-" or -1
        depths = (sign * part._combine(depth) for part in others)
        return functools.reduce(rule, depths, first._combine(depth))


class Primitive(Shape):
    """A shape with a boundary of its own. A new kind implements the abstract methods."""

    @property
    def _primitives(self) -> tuple[tuple["Primitive", int], ...]:
        return ((self, 1),)

    def _combine(self, depth: Callable[["Primitive"], np.ndarray]) -> np.ndarray:
        return depth(self)

    @abstractmethod
    def _depth(self, points: np.ndarray) -> np.ndarray: ...

    @property
    @abstractmethod
    def _pieces(self) -> list[list[Path]]:
        """In the plane: the smooth pieces of its outline, counterclockwise."""

    @abstractmethod
    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        """Where the line along axis k through each point meets the boundary, padded with NaN."""

    @abstractmethod
    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        """Enough of the boundary within a box to fix a polynomial with `count` nodes a side."""

    @abstractmethod
    def _scatter(self, uniform: np.ndarray) -> Surface:
        """Uniform points of the boundary, from uniform points of the unit cube."""


def primitives_of(shapes: Iterable[Shape]) -> tuple[Primitive, ...]:
    return tuple(dict.fromkeys(own for shape in shapes for own, _ in shape._primitives))


# The axes that a flat face fixes, each with its side: 0 for the lower end and 1 for the upper.
Flat = tuple[tuple[int, int], ...]
# A shape stands for its boundary.
Face = Flat | Primitive


def fixed(face: Face) -> Flat:
    return () if isinstance(face, Primitive) else face


@dataclass(frozen=True)
class Place:
    """A union of faces, edges or corners of a box, and of the boundaries of shapes."""

    box: Any  # None if the faces are all shapes
    faces: tuple[Face, ...]
    shape: Shape | None = None  # whose boundary it is

    def __repr__(self) -> str:
        describe = self.box._describe if self.box else "the boundary of {}".format
        return " and ".join(describe(face) for face in self.faces)
