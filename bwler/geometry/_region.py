"""The space part of a domain with shapes: what lies in it, and points that cover its pieces."""

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bwler.geometry._shapes import Shape, Surface, chebyshev_points, lattice

Corner = tuple[float, ...]

# A step off a boundary, as a share of a cell, that tells which side of it is meant.
NUDGE = 1e-9


@dataclass(frozen=True)
class Region:
    """A box, and shapes that are each kept (+1) or removed (-1)."""

    lower: Corner
    upper: Corner
    cuts: tuple[tuple[Shape, int], ...]

    def slack(self, epsilon: float = sys.float_info.epsilon) -> float:
        """How far rounding alone may put a point of the boundary outside."""
        return 16 * epsilon * max(map(abs, (*self.lower, *self.upper)))

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Positive within all the cuts. In size it is at most the distance to their boundary."""
        return functools.reduce(
            np.minimum, [sign * shape._depth(points) for shape, sign in self.cuts]
        )

    def excludes(self, points: np.ndarray, epsilon: float) -> np.ndarray:
        outside = self.depth(points) < -self.slack(epsilon)
        # Where a removed shape runs along a side of the box, nothing is left behind that side.
        step = max(NUDGE * math.dist(self.lower, self.upper), 100 * self.slack(epsilon))
        behind = points.clip(np.add(self.lower, step), np.subtract(self.upper, step))
        at_side = (behind != points).any(1)
        outside[at_side] |= self.depth(behind[at_side]) < -0.99 * step
        return outside

    def nudges(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.maximum(NUDGE * (upper - lower), self.slack() / 4)

    def surface(self, shape: Shape, lower: Corner, upper: Corner, count: int) -> Surface:
        """Points of a shape's boundary that bound this cell, with the domain's outward normals."""
        low, high = np.array(lower), np.array(upper)
        found = shape._surface(low, high, count)
        return self.bounding(shape, found, low, high) if len(found[0]) else found

    def bounding(
        self, shape: Shape, surface: Surface, low: np.ndarray, high: np.ndarray
    ) -> Surface:
        points, normals = surface[0], surface[1] * dict(self.cuts)[shape]
        behind = points - normals * self.nudges(low, high).max()
        kept = (self.depth(behind) > 0) & ((low <= behind) & (behind <= high)).all(1)
        return points[kept], normals[kept]

    def classify(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For cells `(C, dims)`: whether any of each is in the domain, and whether only part."""
        depth = self.depth((lower + upper) / 2)
        cut = np.zeros(len(lower), bool)
        for c in np.flatnonzero(np.abs(depth) <= np.linalg.norm(upper - lower, axis=1) / 2):
            inset = self.nudges(lower[c], upper[c])
            ends = tuple(lower[c] + inset), tuple(upper[c] - inset)
            cut[c] = _is_crossed(_near(self, *ends), *ends)
        return cut | (depth > 0), cut

    def fill(
        self,
        lower: Corner,
        upper: Corner,
        counts: tuple[int, ...],
        sides: Sequence[tuple[int, int]] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points in the domain's part of a cell or of some `sides`, and rough quadrature weights.

        Lines run along each axis in turn. Each stretch of a line within the domain gets Chebyshev
        points of its own, so the points cluster at a curved boundary as they do at a straight one.
        """
        near, ends = _near(self, lower, upper), (lower, upper)
        low, high = np.array(lower), np.array(upper)
        inset = self.nudges(low, high)
        for k, side in sides:  # a side is judged by what lies just behind it
            low[k] = high[k] = ends[side][k] + (-inset[k] if side else inset[k])
        points, weights = _fill(near, tuple(low), tuple(high), counts)
        if not sides:
            return points, weights
        points = points.copy()
        for k, side in sides:
            points[:, k] = ends[side][k]
        kept = near.depth(points) > -self.slack()
        kept &= 2 * kept.sum() > len(kept)  # else a shape only touches the side
        return points[kept], weights[kept]

    def _stretches(
        self, k: int, lines: np.ndarray, start: float, end: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The line, the start and the length of each stretch within the domain."""
        crossings = np.hstack([shape._crossings(k, lines) for shape, _ in self.cuts])
        marks = np.full((len(lines), crossings.shape[1] + 2), end)
        marks[:, 0], marks[:, 2:] = start, np.fmin(crossings, end).clip(start)
        marks.sort(1)
        line, place = np.nonzero(np.diff(marks) > 0)
        starts, lengths = marks[line, place], np.diff(marks)[line, place]
        middles = lines[line]
        middles[:, k] = starts + lengths / 2
        inside = self.depth(middles) > 0
        return line[inside], starts[inside], lengths[inside]


@functools.lru_cache(maxsize=4096)
def _near(region: Region, lower: Corner, upper: Corner) -> Region:
    """The same within a cell, without the cuts that leave all of it in."""
    centre, reach = (np.array([lower]) + upper) / 2, 0.51 * math.dist(lower, upper)
    cuts = tuple(cut for cut in region.cuts if cut[1] * cut[0]._depth(centre)[0] <= reach)
    return Region(region.lower, region.upper, cuts or region.cuts[:1])


@functools.lru_cache(maxsize=4096)
def _is_crossed(region: Region, lower: Corner, upper: Corner) -> bool:
    return any(
        len(region.surface(shape, lower, upper, 48 if len(lower) < 3 else 12)[0])
        for shape, _ in region.cuts
    )


@functools.lru_cache(maxsize=1024)
def _extent(region: Region, lower: Corner, upper: Corner) -> tuple[np.ndarray, np.ndarray]:
    """The box around the domain's part of a cell. Lines across all of it could miss a sliver."""
    low, high = np.array(lower), np.array(upper)
    corners = lattice([np.array(ends) for ends in zip(lower, upper, strict=True)])
    parts = [corners[region.depth(corners) > 0]]
    for shape, _ in region.cuts:
        points = shape._surface(low, high, 24)[0]
        parts.append(points[region.depth(points) > -region.slack()])
    points = np.concatenate(parts)
    return (points.min(0), points.max(0)) if len(points) else (low, high)


@functools.lru_cache(maxsize=1024)
def _fill(
    region: Region, lower: Corner, upper: Corner, counts: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    dims = len(lower)
    free = [k for k in range(dims) if upper[k] > lower[k]]
    if not free:
        kept = region.depth(np.array([lower])) > 0
        return np.array([lower])[kept], np.ones(1)[kept]
    low, high = (
        _extent(region, lower, upper) if len(free) > 1 else (np.array(lower), np.array(upper))
    )

    def rule(count: int) -> tuple[np.ndarray, np.ndarray]:
        shares = chebyshev_points(count)
        weights = np.sqrt(shares * (1 - shares))
        return shares, weights / weights.sum()

    points, weights = [np.zeros((0, dims))], [np.zeros(0)]
    for k in free:
        across = [j in free and j != k for j in range(dims)]
        rules = [rule(n if spread else 1) for n, spread in zip(counts, across, strict=True)]
        lines = low + (high - low) * lattice([shares for shares, _ in rules])
        widths = lattice([w for _, w in rules]).prod(1) * (high - low)[across].prod()
        line, starts, lengths = region._stretches(k, lines, lower[k], upper[k])
        wanted = np.minimum(counts[k], 3 + counts[k] * np.cbrt(lengths / (upper[k] - lower[k])))
        for count in np.unique(wanted.astype(int)):
            (shares, along), own = rule(count), wanted.astype(int) == count
            points.append(lines[line[own]].repeat(count, 0))
            points[-1][:, k] = (starts[own, None] + lengths[own, None] * shares).ravel()
            weights.append(np.outer(widths[line[own]] * lengths[own], along).ravel() / len(free))
    found = np.concatenate(points)
    inside = region.depth(found) > 0  # which rounding can undo on a very short stretch
    return found[inside], np.concatenate(weights)[inside]
