"""The space part of a domain with shapes: what lies in it, and points that cover its pieces."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bwler.geometry._outline import Edge, Label, Outline, outline
from bwler.geometry._paths import as_complex, as_pairs, chebyshev_points
from bwler.geometry._shapes import (
    SNAP,
    Primitive,
    Shape,
    Surface,
    distances_if_far,
    joined,
    lattice,
)
from bwler.geometry._swept import Swept

Corner = tuple[float, ...]

# A step off a boundary, as a share of a cell, that tells which side of it is meant.
NUDGE = 1e-9
# Among so many directions, one leads into a wedge of a few degrees from its edge.
_DIRECTIONS = 256


@dataclass(frozen=True)
class Region:
    """A box, shapes that are each kept (+1) or removed (-1), and `inner` ones that only part it."""

    lower: Corner
    upper: Corner
    cuts: tuple[tuple[Shape, int], ...]
    inner: tuple[Primitive, ...] = ()

    def slack(self, epsilon: float = sys.float_info.epsilon) -> float:
        """How far rounding alone may put a point of the boundary outside."""
        return 16 * epsilon * max(map(abs, (*self.lower, *self.upper)))

    @functools.cached_property
    def primitives(self) -> dict[Primitive, set[int]]:
        """The shapes that the cuts are made of, each with -1 where it is taken away."""
        found: dict[Primitive, set[int]] = {}
        for cut, sign in self.cuts:
            for shape, own in cut._primitives:
                found.setdefault(shape, set()).add(sign * own)
        return found

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        return np.stack([shape._bounds for shape, _ in self.cuts], 1)

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Positive within all the cuts. In size it is at most the distance to their boundary."""
        if not self.cuts:
            return np.full(len(points), np.inf)
        gaps = distances_if_far(self._bounds, points, math.dist(self.lower, self.upper))
        far = (-sign * gap for (_, sign), gap in zip(self.cuts, gaps, strict=True) if gap)
        depth = np.full(len(points), min(far, default=np.inf))
        for (shape, sign), gap in zip(self.cuts, gaps, strict=True):
            if not gap:
                np.minimum(depth, sign * shape._depth(points), out=depth)
        return depth

    def combine(self, depth: Callable[[Primitive], np.ndarray]) -> np.ndarray:
        """The depth of some points in all the cuts, from their depth in each primitive."""
        depths = (sign * cut._combine(depth) for cut, sign in self.cuts)
        return functools.reduce(np.minimum, depths, np.full(1, np.inf))

    def outline_with(self, lines: Sequence[Sequence[float]]) -> Outline:
        """In the plane. `lines` has for each axis the coordinates of lines across the domain."""
        if not any(lines):
            return self.outline
        return outline(self.lower, self.upper, [*self.primitives], self.combine, self.inner, lines)

    @functools.cached_property
    def outline(self) -> Outline:
        return outline(self.lower, self.upper, [*self.primitives], self.combine, self.inner)

    @functools.cached_property
    def _edges_by_label(self) -> dict[Label, list[Edge]]:
        edges: dict[Label, list[Edge]] = {}
        for edge in self.outline.edges:
            for label in edge.labels:
                edges.setdefault(label, []).append(edge)
        return edges

    def on_outline(self, label: Label, count: int) -> Surface:
        """Points on each edge with this label, and the domain's outward normals."""
        s, edges = chebyshev_points(count), self._edges_by_label.get(label, ())
        return joined([(as_pairs(e.path(s)), as_pairs(-1j * e.path.tangent(s))) for e in edges], 2)

    def is_empty(self) -> bool:
        low, high = np.array([self.lower]), np.array([self.upper])
        kept = self._bounds[:, [sign > 0 for _, sign in self.cuts]]
        start, end = np.vstack([low, kept[0]]).max(0), np.vstack([high, kept[1]]).min(0)
        probes = start + (end - start) * np.random.default_rng(0).random((64, len(self.lower)))
        if (end - start > SNAP * np.abs([low, high]).max()).all() and (
            self.depth(probes) > 0
        ).any():
            return False
        return not (
            self.outline.edges if len(self.lower) == 2 else self.classify(low, high)[0].any()
        )

    def excludes(self, points: np.ndarray, epsilon: float) -> np.ndarray:
        depth, slack = self.depth(points), self.slack(epsilon)
        outside = depth < -slack
        step = max(NUDGE * math.dist(self.lower, self.upper), 100 * slack)
        behind = points.clip(np.add(self.lower, step), np.subtract(self.upper, step))
        at_side = (behind != points).any(1)
        if any(isinstance(shape, Swept) for shape in self.primitives):
            # Flat faces may lie on each other or on the box, and have no domain on either side.
            doubtful = np.flatnonzero(np.abs(depth) <= slack)
            outside[doubtful] = ~self._has_inside_nearby(points[doubtful], step)
            return outside
        if len(self.lower) != 2:
            # Where a removed shape runs along a side of the box, nothing is left behind that side.
            outside[at_side] |= self.depth(behind[at_side]) < -0.99 * step
            return outside
        # A shape's boundary need not be the domain's: it may run along another, or along the box.
        reach = max(slack, 4 * SNAP * max(map(abs, (*self.lower, *self.upper))))
        if len(doubtful := np.flatnonzero(np.abs(depth) <= slack + reach * at_side)):
            aside = behind[doubtful] + step * np.array([0.6, 0.8])
            outside[doubtful] = ~(
                self.on_edges(points[doubtful], reach, self.outline.edges) | (self.depth(aside) > 0)
            )
        return outside

    def _has_inside_nearby(self, points: np.ndarray, step: float) -> np.ndarray:
        found = np.zeros(len(points), bool)
        for direction in np.random.default_rng(0).normal(size=(_DIRECTIONS, len(self.lower))):
            if found.all():
                break
            x = points[~found] + step * direction
            found[~found] = (self.depth(x) > 0) & ((self.lower < x) & (x < self.upper)).all(1)
        return found

    @staticmethod
    def on_edges(points: np.ndarray, reach: float, edges: Sequence[Edge]) -> np.ndarray:
        found = np.zeros(len(points), bool)
        for edge in edges:
            lower, upper = edge.path.bounds
            own = ((lower - reach <= points) & (points <= upper + reach)).all(1) & ~found
            if own.any():
                found[own] = edge.path.distance(as_complex(points[own])) <= reach
        return found

    def nudges(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.maximum(NUDGE * (upper - lower), self.slack() / 4)

    def surface(self, shape: Primitive, lower: Corner, upper: Corner, count: int) -> Surface:
        """Points of a shape's boundary that bound this cell, with the domain's outward normals."""
        low, high = np.array(lower), np.array(upper)
        found = shape._surface(low, high, count)
        return self.bounding(shape, found, low, high) if len(found[0]) else found

    def bounding(
        self, shape: Primitive, surface: Surface, low: np.ndarray, high: np.ndarray
    ) -> Surface:
        points, step, parts = surface[0], self.nudges(low, high).max(), []
        for sign in self.primitives[shape]:
            normals = surface[1] * sign
            behind = points - normals * step
            kept = (self.depth(behind) > 0) & ((low <= behind) & (behind <= high)).all(1)
            if (shape, sign) not in self.cuts:  # within a union, the domain may go on beyond it
                kept &= self.depth(points + normals * step) <= 0
            parts.append((points[kept], normals[kept]))
        return joined(parts, len(low))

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
        crossings = np.hstack(
            [lines[:, :0], *(own._crossings(k, lines) for own in self.primitives)]
        )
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
        for shape in region.primitives
    )


@functools.lru_cache(maxsize=1024)
def _extent(region: Region, lower: Corner, upper: Corner) -> tuple[np.ndarray, np.ndarray]:
    """The box around the domain's part of a cell. Lines across all of it could miss a sliver."""
    low, high = np.array(lower), np.array(upper)
    corners = lattice([np.array(ends) for ends in zip(lower, upper, strict=True)])
    inside = corners[region.depth(corners) > 0]
    start, end = inside.min(0, initial=np.inf), inside.max(0, initial=-np.inf)
    for shape in region.primitives:
        least, most = shape._bounds.clip(low, high)
        if (least < start).any() or (most > end).any():  # else it cannot widen the box
            points = shape._surface(low, high, 24)[0]
            points = points[((points < start) | (points > end)).any(1)]
            points = points[region.depth(points) > -region.slack()]
            start, end = np.vstack([start, points]).min(0), np.vstack([end, points]).max(0)
    return (start, end) if (start <= end).all() else (low, high)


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
