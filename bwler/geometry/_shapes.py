"""Shapes in the space axes. Their private methods work on NumPy arrays of points `(M, dims)`."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from bwler.axes._axis import coordinates

# Points on a boundary, and the unit normals there.
Surface = tuple[np.ndarray, np.ndarray]


def chebyshev_points(count: int) -> np.ndarray:
    """Chebyshev points strictly inside [0, 1]."""
    return np.sin((np.arange(count) + 0.5) * (math.pi / 2 / count)) ** 2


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
    @property
    def boundary(self) -> "Place":
        """The part of the shape's boundary that bounds the domain."""
        return Place(None, (self,))

    @property
    @abstractmethod
    def _landmarks(self) -> np.ndarray:
        """Points at which a solution, or its continuation, is likely to be singular."""

    @abstractmethod
    def _depth(self, points: np.ndarray) -> np.ndarray:
        """The distance to the boundary: positive inside, and negative outside."""

    @abstractmethod
    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        """Where the line along axis k through each point meets the boundary, padded with NaN."""

    @abstractmethod
    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        """Enough of the boundary within a box to fix a polynomial with `count` nodes a side."""

    @abstractmethod
    def _scatter(self, uniform: np.ndarray) -> Surface:
        """Uniform points of the boundary, from uniform points of the unit cube."""


# The axes that a flat face fixes, each with its side: 0 for the lower end and 1 for the upper.
Flat = tuple[tuple[int, int], ...]
# A shape stands for its boundary.
Face = Flat | Shape


def fixed(face: Face) -> Flat:
    return () if isinstance(face, Shape) else face


@dataclass(frozen=True)
class Place:
    """A union of faces, edges or corners of a box, and of the boundaries of shapes."""

    box: Any  # None if the faces are all shapes
    faces: tuple[Face, ...]

    def __repr__(self) -> str:
        describe = self.box._describe if self.box else "the boundary of {}".format
        return " and ".join(describe(face) for face in self.faces)


@dataclass(frozen=True)
class Ball(Shape):
    """An interval, a disc or a sphere, with one coordinate of `centre` for each space axis."""

    centre: Any
    radius: float

    def __post_init__(self) -> None:
        centre = [self.centre] if isinstance(self.centre, int | float) else self.centre
        object.__setattr__(self, "centre", coordinates(centre, "Ball", "centre coordinates"))
        (radius,) = coordinates([self.radius], "Ball", "radius")
        if radius <= 0:
            raise ValueError(f"a Ball needs a positive radius, got {self.radius!r}")
        object.__setattr__(self, "radius", radius)

    @property
    def _landmarks(self) -> np.ndarray:
        return np.array([self.centre])

    def _depth(self, points: np.ndarray) -> np.ndarray:
        return self.radius - np.sqrt(np.square(points - self.centre).sum(1))

    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        square = self.radius**2 - (np.delete(points - self.centre, k, 1) ** 2).sum(1)
        half = np.sqrt(np.where(square > 0, square, np.nan))
        return self.centre[k] + np.stack([-half, half], 1)

    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        low, high, dims = lower - self.centre, upper - self.centre, len(lower)
        nearest, farthest = np.clip(0, low, high) ** 2, np.maximum(low**2, high**2)
        if not nearest.sum() <= self.radius**2 <= farthest.sum():
            return joined([], dims)
        # The range of each coordinate on the part of the sphere that is within the box.
        outer = np.sqrt((self.radius**2 - nearest.sum() + nearest).clip(0))
        inner = np.sqrt((self.radius**2 - farthest.sum() + farthest).clip(0))
        start = np.maximum(low, np.where(low > -inner, inner, -outer))
        end = np.minimum(high, np.where(high < inner, -inner, outer))
        parts = []
        for k in np.flatnonzero(upper > lower):
            counts = np.where((np.arange(dims) == k) | (upper == lower), 1, count)
            lines = [
                a + (b - a) * chebyshev_points(n)
                for a, b, n in zip(start, end, counts, strict=True)
            ]
            points = lattice(lines) + self.centre
            crossings = self._crossings(int(k), points).ravel()
            points = points.repeat(2, 0)
            points[:, k] = crossings
            points = points[(lower[k] <= crossings) & (crossings <= upper[k])]
            parts.append((points, (points - self.centre) / self.radius))
        return joined(parts, dims)

    def _scatter(self, uniform: np.ndarray) -> Surface:
        normals = ndtri(uniform.clip(1e-300))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return self.centre + self.radius * normals, normals


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


@dataclass(frozen=True)
class Polygon(Shape):
    """The inside of a closed path through `vertices`, in either direction, in two space axes."""

    vertices: Any

    def __post_init__(self) -> None:
        if not hasattr(self.vertices, "__len__"):
            raise TypeError(f"a Polygon needs a list of pairs (x, y), got {self.vertices!r}")
        given = [coordinates(vertex, "Polygon", "each vertex") for vertex in self.vertices]
        path = tuple(a for a, b in itertools.pairwise([*given, *given[:1]]) if a != b)
        if len(path) < 3 or any(len(vertex) != 2 for vertex in path):
            raise ValueError(f"a Polygon needs three or more distinct pairs (x, y), got {given}")
        object.__setattr__(self, "vertices", path)
        starts, steps = self._edges
        for i, (start, step) in enumerate(zip(starts, steps, strict=True)):
            apart = _cross(step, starts - start) * _cross(step, starts + steps - start) >= 0
            beside = _cross(steps, start - starts) * _cross(steps, start + step - starts) >= 0
            others = (np.arange(len(path)) - i + 1) % len(path) > 2
            if (others & ~apart & ~beside).any():
                raise ValueError(
                    f"the Polygon's edge from {path[i]} crosses another; list the vertices in "
                    "order along the boundary"
                )
        if abs(self._area) <= 1e-14 * np.square(steps).sum():
            raise ValueError(f"the Polygon {path} encloses no area")

    @property
    def _landmarks(self) -> np.ndarray:
        return np.array(self.vertices)

    @property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        starts = self._landmarks
        return starts, np.roll(starts, -1, 0) - starts

    @property
    def _area(self) -> float:
        starts, steps = self._edges
        return float(_cross(starts - starts[0], steps).sum() / 2)

    def _normals(self, steps: np.ndarray) -> np.ndarray:
        turned = steps[:, ::-1] * (1, -1) * np.sign(self._area)
        return turned / np.linalg.norm(steps, axis=1, keepdims=True)

    def _depth(self, points: np.ndarray) -> np.ndarray:
        (starts, steps), depths = self._edges, []
        for part in np.array_split(points, 1 + len(points) * len(starts) // 200_000):
            offsets = part[:, None] - starts
            shares = ((offsets * steps).sum(2) / (steps**2).sum(1)).clip(0, 1)
            distance = np.linalg.norm(offsets - shares[..., None] * steps, axis=2).min(1)
            inside = (self._crossings(0, part) > part[:, :1]).sum(1) % 2 == 1
            depths.append(np.where(inside, distance, -distance))
        return np.concatenate(depths)

    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        (starts, steps), level = self._edges, points[:, 1 - k, None]
        spans = (starts[:, 1 - k] <= level) != (np.roll(starts[:, 1 - k], -1) <= level)
        shares = (level - starts[:, 1 - k]) / np.where(spans, steps[:, 1 - k], np.nan)
        return starts[:, k] + shares * steps[:, k]

    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        starts, steps = self._edges
        # The shares of each edge at which it enters the box and leaves it.
        moving = np.where(steps == 0, np.nan, steps)
        a, b = (lower - starts) / moving, (upper - starts) / moving
        enter = np.nan_to_num(np.minimum(a, b), nan=0).max(1).clip(0)
        leave = np.nan_to_num(np.maximum(a, b), nan=1).min(1).clip(max=1)
        beside = ((steps == 0) & ((starts < lower) | (starts > upper))).any(1)
        found, normals, parts = np.flatnonzero((enter < leave) & ~beside), self._normals(steps), []
        for i in found:
            # On a slanted line the polynomial has twice the degree.
            reach = np.abs(steps[i]) * (leave[i] - enter[i]) / (upper - lower).clip(1e-300)
            wanted = count * (1 + steps[i].all()) * (1 if len(found) < 5 else reach.max() ** 0.5)
            shares = enter[i] + (leave[i] - enter[i]) * chebyshev_points(math.ceil(wanted) + 1)
            parts.append(
                (starts[i] + shares[:, None] * steps[i], np.tile(normals[i], (len(shares), 1)))
            )
        return joined(parts, 2)

    def _scatter(self, uniform: np.ndarray) -> Surface:
        starts, steps = self._edges
        ends = np.linalg.norm(steps, axis=1).cumsum()
        edges = np.searchsorted(ends, uniform[:, 0] * ends[-1])
        return starts[edges] + uniform[:, 1:] * steps[edges], self._normals(steps)[edges]
