"""Smooth paths in the plane, whose points are complex numbers."""

import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from bwler._native import extension

# Enough coefficients to hold a quarter of a circle, and much wilder paths, to rounding.
TERMS = 32
NEWTON_STEPS = 6
_EPSILON = sys.float_info.epsilon


def chebyshev_points(count: int) -> np.ndarray:
    """Chebyshev points strictly inside [0, 1]."""
    return np.sin((np.arange(count) + 0.5) * (np.pi / 2 / count)) ** 2


_NODES = chebyshev_points(TERMS)
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, TERMS - 1))
SAMPLES = np.linspace(0, 1, 17)


def as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def as_pairs(z: np.ndarray) -> np.ndarray:
    return np.stack([z.real, z.imag], -1)


def cross(a: Any, b: Any) -> Any:
    """Positive if b points to the left of a."""
    return a.real * b.imag - a.imag * b.real


def between(a: Any, b: Any, s: Any) -> np.ndarray:
    """From the nearer end, which keeps both ends, and any coordinate that they share, exact."""
    return np.where(s < 0.5, a + s * (b - a), b - (1 - s) * (b - a))


def series(coeffs: np.ndarray, s: Any) -> np.ndarray:
    """A Chebyshev series on [0, 1]."""
    return extension.solver.series(coeffs, s)[()]


@dataclass(frozen=True, eq=False)
class Path:
    """The chord from `start` to `end` for parameters in [0, 1], plus a Chebyshev series."""

    start: complex
    end: complex
    bulge: np.ndarray | None = None  # None for a straight path

    @classmethod
    def through(cls, curve: Callable[[Any], np.ndarray], start: complex, end: complex) -> "Path":
        """It interpolates the curve. Coefficients that are only rounding are left out."""
        z = curve(_NODES)
        first, last = curve(np.array([0.0, 1.0]))
        coeffs = _ANALYSIS @ (z - between(first, last, _NODES))
        needed = np.flatnonzero(np.abs(coeffs) > _EPSILON * np.abs(z).max())
        return cls(start, end, coeffs[: max(needed[-1] + 1, 3)] if len(needed) else None)

    def __call__(self, s: Any) -> np.ndarray:
        return extension.solver.path(self.start, self.end, self.bulge, s)[()]

    @functools.cached_property
    def _slope(self) -> np.ndarray:
        coeffs = np.zeros(1, complex) if self.bulge is None else 2 * chebyshev.chebder(self.bulge)
        coeffs[0] += self.end - self.start
        return coeffs

    @functools.cached_property
    def _bend(self) -> np.ndarray:
        return 2 * chebyshev.chebder(self._slope)

    def velocity(self, s: Any) -> np.ndarray:
        return series(self._slope, s)

    def tangent(self, s: Any) -> np.ndarray:
        """Of unit length. Where the path stops at an end, that just inside."""
        velocity = self.velocity(np.clip(s, 1e-12, 1 - 1e-12))
        return velocity / np.maximum(np.abs(velocity), 1e-300)

    @functools.cached_property
    def samples(self) -> np.ndarray:
        return self(SAMPLES)

    @functools.cached_property
    def length(self) -> float:
        return float(np.abs(np.diff(self.samples)).sum())

    @functools.cached_property
    def turning(self) -> float:
        """The angle through which it turns, either way."""
        tangents = self.tangent(_NODES)
        return float(np.abs(np.angle(tangents[1:] / tangents[:-1])).sum())

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper corners `(2, 2)` of a box around it."""
        points, margin = as_pairs(self.samples), (self.bulge is not None) * self.length / 100
        return np.stack([points.min(0) - margin, points.max(0) + margin])

    def part(self, first: float, last: float, start: Any = None, end: Any = None) -> "Path":
        """Between two parameters. `start` and `end` move its ends, as onto a shared vertex."""
        start = complex(self(first)) if start is None else start
        end = complex(self(last)) if end is None else end
        if self.bulge is None or (first, last) == (0, 1):
            return Path(start, end, self.bulge)
        return Path.through(lambda s: self(between(first, last, s)), start, end)

    def reversed(self) -> "Path":
        bulge = None if self.bulge is None else self.bulge * (-1) ** np.arange(len(self.bulge))
        return Path(self.end, self.start, bulge)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The parameter of the nearest point to each of z."""
        if self.bulge is None or not z.size:
            return ((z - self.start) / (self.end - self.start)).real.clip(0, 1)
        s = SAMPLES[np.abs(z[..., None] - self.samples).argmin(-1)]
        for _ in range(NEWTON_STEPS):
            gap, velocity = self(s) - z, self.velocity(s)
            speed = np.abs(velocity) ** 2
            slope = np.maximum(speed + (gap.conj() * series(self._bend, s)).real, speed / 4)
            s = (s - (gap.conj() * velocity).real / np.maximum(slope, 1e-300)).clip(0, 1)
        return s

    def distance(self, z: np.ndarray) -> np.ndarray:
        return np.abs(self(self.nearest(z)) - z)

    def extremes(self, direction: complex) -> list[float]:
        """The parameters at which it turns back along a direction."""
        return _roots(lambda s: (self.velocity(s) / direction).real, SAMPLES, 0.0)


def along(paths: Sequence[Path], index: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and the tangents, each on its own path."""
    order, found = np.argsort(index, kind="stable"), np.empty((2, len(s)), complex)
    ends = np.searchsorted(index[order], np.arange(len(paths) + 1)).tolist()
    inside = s.clip(1e-12, 1 - 1e-12)
    for path, first, last in zip(paths, ends, ends[1:], strict=False):
        if last > first:
            own = order[first:last]
            found[0, own], found[1, own] = path(s[own]), path.velocity(inside[own])
    return found[0], found[1] / np.maximum(np.abs(found[1]), 1e-300)


def _roots(function: Callable[[Any], Any], marks: np.ndarray, noise: float) -> list[float]:
    """One between each two marks at which the function has opposite signs beyond its noise."""
    values = function(marks)
    clear = np.abs(values) > noise
    marks, values = marks[clear], values[clear]
    return [
        brentq(lambda s: function(np.array([s]))[0], *marks[i : i + 2], xtol=1e-16)
        for i in np.flatnonzero(values[1:] * values[:-1] < 0)
        if np.prod([function(marks[j : j + 1])[0] for j in (i, i + 1)]) < 0
    ]
