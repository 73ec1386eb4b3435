"""Plane shapes with straight edges."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bwler.axes._axis import coordinates
from bwler.geometry._paths import Path, chebyshev_points
from bwler.geometry._shapes import SNAP, Primitive, Surface, joined, point_text


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _straddle(a: np.ndarray, b: np.ndarray, slack: Any) -> np.ndarray:
    return (np.minimum(a, b) < -slack) & (np.maximum(a, b) > slack)


@dataclass(frozen=True)
class Polygon(Primitive):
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
        # A vertex that is on an edge but for rounding only touches it.
        slack = SNAP * np.abs(starts).max() * np.linalg.norm(steps, axis=1)
        for i, (start, step) in enumerate(zip(starts, steps, strict=True)):
            others = _cross(step, starts - start), _cross(step, starts + steps - start)
            own = _cross(steps, start - starts), _cross(steps, start + step - starts)
            for j in np.flatnonzero(_straddle(*others, slack[i]) & _straddle(*own, slack)):
                at = start + step * own[0][j] / (own[0][j] - own[1][j])
                raise ValueError(
                    f"the Polygon's edge from {path[i]} crosses another at "
                    f"{point_text(complex(*at))}; list the vertices in order along the boundary"
                )
        if abs(self._area) <= 1e-14 * np.square(steps).sum():
            raise ValueError(f"the Polygon {path} encloses no area")

    @property
    def _bounds(self) -> np.ndarray:
        return np.stack([np.min(self.vertices, 0), np.max(self.vertices, 0)])

    @property
    def _pieces(self) -> list[list[Path]]:
        z = [complex(*vertex) for vertex in self.vertices[:: 1 if self._area > 0 else -1]]
        return [[Path(a, b)] for a, b in itertools.pairwise([*z, z[0]])]

    @property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        starts = np.array(self.vertices)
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
