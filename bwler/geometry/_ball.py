"""Intervals, discs and spheres."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from bwler.axes._axis import coordinates
from bwler.geometry._graphs import Graphs, uniform
from bwler.geometry._paths import Path, chebyshev_points
from bwler.geometry._shapes import Primitive, Surface, joined, lattice


@functools.cache
def _quarter_circle() -> Path:
    start = complex(math.sqrt(0.5), math.sqrt(0.5))
    return Path.through(lambda s: start * np.exp(0.5j * math.pi * s), start, 1j * start)


@dataclass(frozen=True)
class Ball(Primitive):
    """An interval, a disc or a sphere, with one coordinate of `centre` for each space axis."""

    centre: Any
    radius: float

    def __post_init__(self) -> None:
        is_number = isinstance(self.centre, int | float) or getattr(self.centre, "ndim", 1) == 0
        centre = [self.centre] if is_number else self.centre
        if isinstance(centre, tuple | list):
            centre = [uniform(x, "a Ball's centre") for x in centre]
        given = uniform(self.radius, "a Ball's radius")
        object.__setattr__(self, "centre", coordinates(centre, "Ball", "centre coordinates"))
        (radius,) = coordinates([given], "Ball", "radius")
        if radius <= 0:
            raise ValueError(f"a Ball needs a positive radius, got {self.radius!r}")
        object.__setattr__(self, "radius", radius)
        object.__setattr__(self, "_graphs", Graphs.of([*centre, given]))

    @property
    def _constants(self) -> np.ndarray:
        return np.array([*self.centre, self.radius])

    def _level(self, numbers: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
        return (x - numbers[:-1]).square().sum(1).sqrt() - numbers[-1]

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        return np.add.outer([-self.radius, self.radius], self.centre)

    @property
    def _pieces(self) -> list[list[Path]]:
        centre, quarter = complex(*self.centre), _quarter_circle()
        assert quarter.bulge is not None
        turns = self.radius * np.array([1, 1j, -1, -1j, 1])
        ends = (centre + turns * quarter.start).tolist()
        return [[Path(ends[i], ends[i + 1], turns[i] * quarter.bulge) for i in range(4)]]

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
