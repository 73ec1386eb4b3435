"""Which of the scaffold's cells give way to each ball's blocks, and the planes that this takes.

The cells that meet a ball are its cavity. A ball that is the domain and holds other shapes instead
keeps the cells well within it, as its core. Either set must be star-shaped about the centre.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bwler.geometry import Ball
from bwler.geometry._paths import SAMPLES
from bwler.geometry._region import Region
from bwler.geometry._shapes import Primitive, bounds_of, depth_in, distance_from, points_on
from bwler.geometry._swept import Swept, rectangle
from bwler.solver._thresholds import SAMPLES as MOST_BLOCKS
from bwler.solver.solids._scaffold import boxes_between, lines_in, reach_in
from bwler.solver.solids._surfaces import CannotFollowError

# A cavity's faces are at most this many times as far from the centre as the nearest of them. The
# blocks from them to the sphere would be skewed otherwise.
_ASPECT = 2.5

TOO_CLOSE = "a ball meets another boundary, or is too close to one"


class Nest(NamedTuple):
    """Balls, each of which holds the next and nothing else.

    Attributes:
        contents: The shapes within the last one, if they are several or no ball.
        room: The distance from the first sphere to the nearest other boundary, on the side on which
            the scaffold is. It is at most the radius.
    """

    balls: tuple[Ball, ...]
    contents: tuple[Primitive, ...]
    room: float

    @property
    def centre(self) -> np.ndarray:
        return np.array(self.balls[0].centre)

    @property
    def radius(self) -> float:
        return self.balls[0].radius

    @property
    def limit(self) -> float:
        """The cells of its cavity come closer to the centre, and those of its core stay closer."""
        return self.radius + self.room * (-1 if self.contents else 1) / 4


def _farthest(shape: Primitive, x: np.ndarray) -> float:
    if isinstance(shape, Ball):
        return math.dist(shape.centre, x) + shape.radius
    assert isinstance(shape, Swept)
    outline = points_on(shape.base, SAMPLES.tolist()) - np.delete(x, shape.axis)
    along = np.abs(np.subtract(shape.between, x[shape.axis])).max()
    return math.hypot(np.linalg.norm(outline, axis=-1).max(), along)


def _holds(ball: Ball, shape: Primitive) -> bool:
    return shape is not ball and _farthest(shape, np.array(ball.centre)) < ball.radius


def _outermost(shapes: Sequence[Primitive]) -> list[Primitive]:
    balls = [shape for shape in shapes if isinstance(shape, Ball)]
    return [shape for shape in shapes if not any(_holds(ball, shape) for ball in balls)]


def _room(region: Region, ball: Ball, others: Sequence[Primitive]) -> float:
    """A face that the sphere crosses may be hidden, or lie in a plane through the centre."""
    centre = np.array(ball.centre)
    distances = [*np.abs(np.subtract([region.lower, region.upper], centre)).ravel()]
    distances += [distance_from(shape, centre) for shape in others]
    gaps = np.subtract(distances, ball.radius)
    return float(gaps[gaps > reach_in(region)].min(initial=ball.radius))


def _nests(
    region: Region, shapes: Sequence[Primitive], every: Sequence[Primitive]
) -> Iterator[Nest]:
    for ball in (shape for shape in _outermost(shapes) if isinstance(shape, Ball)):
        balls = [ball]
        inner = held = [shape for shape in shapes if _holds(ball, shape)]
        while len(next_ones := _outermost(inner)) == 1 and isinstance(next_ones[0], Ball):
            balls.append(next_ones[0])
            inner = [shape for shape in inner if _holds(balls[-1], shape)]
        if not inner:
            others = [shape for shape in every if shape is not ball and shape not in held]
            yield Nest(tuple(balls), (), _room(region, ball, others))
            continue
        farthest = max(_farthest(shape, np.array(ball.centre)) for shape in held)
        yield Nest((ball,), tuple(held), ball.radius - farthest)
        yield from _nests(region, held, every)


def nests_of(region: Region, shapes: Sequence[Primitive]) -> list[Nest]:
    """Those of the balls whose spheres pass through the box."""
    box = np.array([[region.lower], [region.upper]])

    def passes(shape: Primitive) -> bool:
        if not isinstance(shape, Ball):
            return True
        near, far = _distances(box[0], box[1], np.array(shape.centre))
        return bool(near[0] < shape.radius < far[0])

    shapes = [*filter(passes, shapes)]
    for a, b in itertools.combinations((x for x in shapes if isinstance(x, Ball)), 2):
        if (
            not _holds(a, b)
            and not _holds(b, a)
            and math.dist(a.centre, b.centre) <= a.radius + b.radius
        ):
            raise CannotFollowError(f"{a} meets {b}")
    return [*_nests(region, shapes, shapes)]


def _distances(
    lower: np.ndarray, upper: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From a point to the nearest and to the farthest point of each box."""
    near, far = np.maximum(lower - x, x - upper).clip(0), np.maximum(upper - x, x - lower)
    return np.linalg.norm(near, axis=1), np.linalg.norm(far, axis=1)


def _overlaps(lower: np.ndarray, upper: np.ndarray, *nests: Nest) -> np.ndarray:
    """How far each box reaches into the one of the cavities that it reaches into least."""
    return np.min([x.limit - _distances(lower, upper, x.centre)[0] for x in nests], 0)


def _best_plane(lower: np.ndarray, upper: np.ndarray, a: Nest, b: Nest) -> tuple[int, list[float]]:
    """The plane between two centres that leaves the least overlap in both parts of a box."""
    start = np.maximum(lower, np.minimum(a.centre, b.centre))
    end = np.minimum(upper, np.maximum(a.centre, b.centre))
    options = []
    for k in np.flatnonzero(end > start).tolist():
        places = start[k] + (end - start)[k] * SAMPLES[1:-1]
        below, above = (np.tile([lower, upper], (len(places), 1, 1)) for _ in range(2))
        below[:, 1, k] = above[:, 0, k] = places
        overlaps = np.array([_overlaps(x[:, 0], x[:, 1], a, b) for x in (below, above)])
        scores = overlaps.max(0) + overlaps.clip(0).sum(0)
        options += [(score, k, place) for score, place in zip(scores, places, strict=True)]
    if not options:
        k = int((upper - lower).argmax())
        return k, [(lower[k] + upper[k]) / 2]
    _, k, place = min(options)
    return k, [place]


class Grid:
    """A scaffold of boxes, whose planes are chosen so that each ball has its own cells.

    Attributes:
        lines: Along each space axis.
    """

    def __init__(self, region: Region, lines: Sequence[np.ndarray], nests: Sequence[Nest]) -> None:
        self._region = region
        self._nests = nests
        self.lines = [*lines]
        for nest in (x for x in nests if x.contents):
            for k, ends in enumerate(core_of(nest, nests).T):
                self._add(k, ends)
        while self._parts_two() or self._closes_in():
            if math.prod(len(x) - 1 for x in self.lines) > 2 * MOST_BLOCKS:
                raise CannotFollowError("its balls are too many, or too close to other boundaries")

    def _add(self, k: int, places: Sequence[float] | np.ndarray) -> None:
        self.lines[k] = lines_in(self._region, k, [*self.lines[k], *places])

    def cells_of(self, nest: Nest) -> np.ndarray:
        """Its cavity, or its core. A core also has all between its cells and the centre."""
        lower, upper = boxes_between(self.lines)
        centre = nest.centre
        if not nest.contents:
            return _distances(lower, upper, centre)[0] < nest.limit
        middle = _distances(lower, upper, centre)[0].argmin()
        hulls = np.minimum(lower, lower[middle]), np.maximum(upper, upper[middle])
        return _distances(*hulls, centre)[1] < nest.limit

    def _conflicts(self) -> Iterator[tuple[np.ndarray, Nest, Nest | None]]:
        """Cells that two balls want, or that a core lacks for a ball or for its boxes."""
        cells = [*map(self.cells_of, self._nests)]
        lower, upper = boxes_between(self.lines)
        for (a, of_a), (b, of_b) in itertools.combinations(zip(self._nests, cells, strict=True), 2):
            yield ~of_a & of_b if b.balls[0] in a.contents else of_a & of_b, a, b
        for nest, core in zip(self._nests, cells, strict=True):
            if nest.contents:
                yield ~core & (_distances(lower, upper, nest.centre)[0] == 0), nest, None
            for start, end in (bounds_of(x) for x in nest.contents if isinstance(x, Swept)):
                yield ~core & ((lower < end) & (upper > start)).all(1), nest, None

    def _parts_two(self) -> bool:
        """Adds a plane through the worst cell that is in conflict."""
        for is_wanted, a, b in self._conflicts():
            if not is_wanted.any():
                continue
            lower, upper = (x[is_wanted] for x in boxes_between(self.lines))
            if b is None or a.contents:
                worst = (upper - lower).max(1).argmax()
                k = int((upper - lower)[worst].argmax())
                self._add(k, [(lower + upper)[worst, k] / 2])
            else:
                worst = _overlaps(lower, upper, a, b).argmax()
                self._add(*_best_plane(lower[worst], upper[worst], a, b))
            return True
        return False

    def _closes_in(self) -> bool:
        """Adds a plane to a cavity that reaches much farther on one side than on another."""
        lower, upper = boxes_between(self.lines)
        for nest in (x for x in self._nests if not x.contents):
            cells = self.cells_of(nest)
            reaches = np.array(
                [nest.centre - lower[cells].min(0), upper[cells].max(0) - nest.centre]
            )
            nearest = max(reaches[reaches > reach_in(self._region)].min(), nest.limit)
            if reaches.max() > _ASPECT * nearest:
                side, k = np.unravel_index(reaches.argmax(), reaches.shape)
                self._add(int(k), [nest.centre[k] + (2 * side - 1) * math.sqrt(_ASPECT) * nearest])
                return True
        return False


def core_of(nest: Nest, nests: Sequence[Nest]) -> np.ndarray:
    """The corners of a box round a ball's contents, as large and as like a cube as fits into it."""
    margins = {other.balls[0]: other.room / 2 for other in nests}
    outwards = np.array([[-1], [1]])
    reaches = np.max(
        [outwards * (bounds_of(x) - nest.centre) + margins.get(x, 0) for x in nest.contents],  # type: ignore[call-overload]
        0,
    )
    for least in nest.limit / 2 * SAMPLES[:0:-1]:
        grown = np.maximum(reaches + least / 4, least)
        if np.linalg.norm(grown.max(0)) < nest.limit:
            return nest.centre + outwards * grown
    return nest.centre + outwards * reaches.clip(nest.limit / _ASPECT**2)


def _clearance(x: np.ndarray, shape: Primitive, axis: int) -> float:
    """The radius of the cylinder round x, as high as wide, that touches a prism's boundary."""
    assert isinstance(shape, Swept)
    base, (lower, upper) = shape.along(axis)
    across = np.delete(x, axis)
    sign = 1 if depth_in(base, across[None])[0] > 0 else -1
    return abs(min(sign * distance_from(base, across), x[axis] - lower, upper - x[axis]))


def enclosure_of(
    nest: Nest, nests: Sequence[Nest], region: Region, prisms: Sequence[Swept], axis: int
) -> Swept:
    """Among prisms: the box, or else the cylinder, that is a ball's cavity or its core."""
    centre = nest.centre
    if nest.contents:
        ends = core_of(nest, nests).T
        return Swept(rectangle(np.delete(ends, axis, 0)), axis, tuple(ends[axis].tolist()))
    distances = [*np.abs(np.subtract([region.lower, region.upper], centre)).ravel()]
    distances += [_clearance(centre, prism, axis) for prism in prisms]
    for other in (x for x in nests if x is not nest and not x.contents):
        gaps = other.centre - centre
        distance = max(np.linalg.norm(np.delete(gaps, axis)), abs(gaps[axis]))
        distances.append(distance * nest.radius / (nest.radius + other.radius))
    free = min((x for x in distances if x > nest.radius), default=nest.radius)
    is_square = free > 2 * nest.radius
    half = min((nest.radius + free / math.sqrt(1 + is_square)) / 2, _ASPECT**2 * nest.radius)
    if any(nest.balls[0] in other.contents for other in nests):
        half = min(half, nest.radius + nest.room / 4)
    ends = np.add.outer(centre, [-half, half])
    base = rectangle(np.delete(ends, axis, 0)) if is_square else Ball(np.delete(centre, axis), half)
    return Swept(base, axis, tuple(ends[axis].tolist()))
