"""Cuts a plane domain into four-sided blocks that follow its outline exactly.

The outline's chords are triangulated. Two triangles that make a good quadrilateral become one
block, however long it is, which keeps thin gaps cheap. Each other triangle becomes three. Points
are added, as in Ruppert's algorithm, until all of those are good.
"""

import cmath
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._outline import Label, Outline
from bwler.geometry._paths import Path, as_pairs, cross
from bwler.geometry._shapes import SNAP, point_text
from bwler.solver import _cost
from bwler.solver._thresholds import HALF_DIGITS
from bwler.solver.mesh._o_grids import OGrid, o_grids
from bwler.solver.mesh._quadrilaterals import squareness, thirds
from bwler.solver.mesh._triangulation import (
    CrossingError,
    Ends,
    Triangulation,
    insertion_order,
    turn,
)

Triangle = tuple[int, int, int]
CornerSet = frozenset[int]
# It is told the seconds that some work takes on a laptop, and raises if the budget has run out.
Spend = Callable[[float], None]
Item = TypeVar("Item")

# The least `squareness` of a pair of triangles. Delaunay refinement may not end above 30°.
_GOOD_PAIR = math.sin(math.radians(28))
# The least `squareness` of the thirds of a triangle, whose angles may be half of its own.
_GOOD_THIRD = math.sin(math.radians(16))
# Once the points have grown by this factor, each round asks less. After as much again, it gives up.
_MOST_GROWTH = 10
# The points that any outline may get beyond that, to grade towards its small features.
_EXTRA_POINTS = 1000
# A vertex this many of its heights from both ends of a segment gets a vertex opposite it. Any
# closer, and the end serves, at an angle of 59° or more.
_OFFSET = 0.6
# A new point must not see a segment under a wider angle than the one with this cosine. Ruppert's
# right angle splits more of them, and solves with inclusions then take more work.
_WIDEST = -0.1
# A curved side that bulges by more than this share of its triangle's height is halved.
_MOST_BULGE = 0.2
# The triangles among which pairs are rearranged to make one more. It bounds the recursion.
_LONGEST_SEARCH = 30
# The steps that are paid for at once, so that paying costs little beside them.
_STEPS_AT_ONCE = 100


class _Cut(NamedTuple):
    """A request to split a segment at a parameter. Another within `leeway` would serve as well."""

    s: float
    leeway: float


# Any cut in the middle half of a segment halves it well enough.
_HALVE = _Cut(0.5, 0.25)


class _Offer(NamedTuple):
    """A new point for a bad triangle, a corner that sees it, and the room that it needs."""

    corner: int
    point: complex
    room: float


_Requests = dict[Ends, list[_Cut]]


class Segment(NamedTuple):
    """Part of the outline, with the domain on its left. Or else the edge of an O-grid around it."""

    path: Path
    labels: tuple[Label, ...]
    o_grid: OGrid | None = None
    inner: Path | None = None  # the part of the outline within that O-grid


class Side(NamedTuple):
    """A block's side, as the part between two parameters of an edge of the triangulation."""

    path: Path
    edge: tuple[int, ...]
    span: tuple[float, float]
    labels: tuple[Label, ...]


def _augment(
    lone: CornerSet,
    good: Mapping[CornerSet, Iterable[CornerSet]],
    partners: dict[CornerSet, CornerSet],
    seen: set[CornerSet],
) -> bool:
    """Finds a triangle a partner, whose own partner may have to find another, and so on."""
    for other in good[lone]:
        if other not in seen and len(seen) < _LONGEST_SEARCH:
            seen |= {other, partners.get(other, other)}
            if other not in partners or _augment(partners[other], good, partners, seen):
                partners[lone], partners[other] = other, lone
                return True
    return False


def metered(items: Iterable[Item], spend: Spend) -> Iterator[Item]:
    """Yields the items of a loop and pays for its steps, so that a budget can end it."""
    for count, item in enumerate(items, 1):
        if count % _STEPS_AT_ONCE == 0:
            spend(_cost.meshing(_STEPS_AT_ONCE))
        yield item


class _Mesher:
    def __init__(self, outline: Outline, spend: Spend) -> None:
        self._spend = spend
        self._delaunay: Triangulation | None = None  # of the points so far, with no constraints
        self._inserted = 0
        self.points: list[complex] = outline.vertices.tolist()
        self.segments: dict[Ends, Segment] = {}
        self._scores: dict[tuple[int, ...], float] = {}
        ends = [frozenset(edge[:2]) for edge in outline.edges]
        shared = {
            pair for pair, group in itertools.groupby(sorted(ends, key=sorted)) if len([*group]) > 1
        }
        around = {i: o_grid for edges, o_grid in o_grids(outline) for i in edges.tolist()}
        segments = [Segment(edge.path, edge.labels) for edge in outline.edges]
        for i, o_grid in around.items():
            a, _, inner, labels, _ = outline.edges[i]
            segments[i] = Segment(o_grid.enlarged(inner), labels, o_grid, inner)
            self.points[a] = segments[i].path.start
        for edge, segment, pair in metered(zip(outline.edges, segments, ends, strict=True), spend):
            # Paths with the same ends would have the same chord.
            cuts = [0.5] if pair in shared and edge.path.bulge is not None else []
            self._add(edge.start, edge.end, segment, edge.is_two_sided, cuts)

    def _add(self, a: int, b: int, segment: Segment, is_two_sided: bool, cuts: list[float]) -> None:
        numbers = [a, *range(len(self.points), len(self.points) + len(cuts)), b]
        self.points += segment.path(np.array(cuts)).tolist() if cuts else []
        for (p, q), span in zip(
            itertools.pairwise(numbers), itertools.pairwise([0, *cuts, 1]), strict=True
        ):
            path = segment.path.part(*span, self.points[p], self.points[q])
            inner = segment.inner and segment.inner.part(*span)
            self.segments[p, q] = segment._replace(path=path, inner=inner)
            if is_two_sided:
                self.segments[q, p] = segment._replace(path=path.reversed())

    def split(self, requests: _Requests) -> None:
        for (a, b), wanted in metered(requests.items(), self._spend):
            if (segment := self.segments.pop((a, b), None)) is not None:
                cuts: list[float] = []
                for s, leeway in sorted(wanted, key=lambda request: request.leeway):
                    cuts += [s] * all(abs(s - other) > leeway for other in cuts)
                self._add(a, b, segment, self.segments.pop((b, a), None) is not None, sorted(cuts))

    def sides(self, corners: Sequence[int]) -> list[Path]:
        return [
            self.segments[a, b].path
            if (a, b) in self.segments
            else Path(self.points[a], self.points[b])
            for a, b in itertools.pairwise([*corners, corners[0]])
        ]

    def _foot(self, edge: Ends, z: complex) -> _Cut | None:
        """Requests a vertex opposite z, unless one of the segment's ends is."""
        path = self.segments[edge].path
        s = float(path.nearest(np.array([z]))[0])
        leeway = _OFFSET * abs(complex(path(s)) - z) / path.length
        return _Cut(s, leeway) if min(s, 1 - s) > max(leeway, HALF_DIGITS) else None

    def _in_bulges(self) -> _Requests:
        """Requests cuts of the curved segments that have a vertex between them and their chord."""
        z = np.array(self.points)
        requests = defaultdict(list)
        tree = KDTree(as_pairs(z))
        for (a, b), (path, *_) in metered(self.segments.items(), self._spend):
            middle, chord = (path.start + path.end) / 2, path.end - path.start
            if path.bulge is None:
                continue
            near = [
                v
                for v in tree.query_ball_point((middle.real, middle.imag), abs(chord) / 2)
                if v not in (a, b)
            ]
            if near:
                s = path.nearest(z[near])
                sides = cross(chord, z[near] - path.start) * cross(
                    path.tangent(s), z[near] - path(s)
                )
                for point in z[near][sides <= 0].tolist():
                    requests[a, b].append(self._foot((a, b), point) or _HALVE)
        return requests

    def _unconstrained(self) -> Triangulation:
        """Gives a Delaunay triangulation of the points. Only the new ones need inserting."""
        order = metered(insertion_order(self.points, self._inserted), self._spend)
        if self._delaunay is None:
            self._delaunay = Triangulation(self.points, order)
        else:
            self._delaunay.extend(self.points, order)
        self._inserted = len(self.points)
        return self._delaunay.copy()

    def triangulate(self) -> tuple[Triangulation, list[Triangle]] | None:
        """Triangulates the domain, or gives None if some chords had to be shortened first."""
        requests = self._in_bulges()
        if not requests:
            mesh = self._unconstrained()
            for edge in metered(self.segments, self._spend):
                try:
                    mesh.constrain(*edge)
                except CrossingError as error:
                    edges = [e[::step] for e in error.args for step in (1, -1)]
                    requests |= {e: [_Cut(0.5, 0.0)] for e in edges if e in self.segments}
            if not requests:
                return mesh, mesh.triangles_left_of([*self.segments])
        self.split(requests)
        return None

    def score(self, corners: tuple[int, ...]) -> float:
        """Scores a quadrilateral, or a triangle's thirds. From 1 it is good; below 0 it folds."""
        first = corners.index(min(corners))
        ring = corners[first:] + corners[: first + 1]
        key = (*ring, *map(self.segments.__contains__, itertools.pairwise(ring)))
        if key not in self._scores:
            sides = self.sides(corners)
            if len(corners) == 4:
                self._scores[key] = squareness(sides) / _GOOD_PAIR
            else:
                edges = itertools.pairwise([*corners, corners[0]])
                is_segment = [edge in self.segments for edge in edges]
                # No point that is added can widen an angle between two segments.
                given = [
                    abs(cmath.phase(-sides[i - 1].tangent(1.0) / sides[i].tangent(0.0)))
                    for i in range(3)
                    if is_segment[i - 1] and is_segment[i]
                ]
                least = min([_GOOD_THIRD, *(angle / 2 for angle in given)]) + HALF_DIGITS
                self._scores[key] = min(map(squareness, thirds(sides))) / least
        return self._scores[key]

    def _quadrilaterals(
        self, mesh: Triangulation, triangles: list[Triangle]
    ) -> Iterator[tuple[int, ...]]:
        """Gives the corners around each edge that is not a segment."""
        for p, q, r in metered(triangles, self._spend):
            for a, b, c in ((p, q, r), (q, r, p), (r, p, q)):
                if a < b and (a, b) not in mesh.fixed:
                    yield a, mesh.apex[b, a], b, c

    def pair(
        self, mesh: Triangulation, triangles: list[Triangle], enough: float
    ) -> tuple[list[tuple[int, ...]], list[Triangle]]:
        """Gives quadrilaterals, and the triangles that are left. The best pairs are made first."""
        scored = ((self.score(quad), quad) for quad in self._quadrilaterals(mesh, triangles))
        options = [(score, quad) for score, quad in scored if score >= enough]
        good: dict[CornerSet, dict[CornerSet, tuple[int, ...]]] = defaultdict(dict)
        partners: dict[CornerSet, CornerSet] = {}
        for _, (a, d, b, c) in metered(sorted(options, reverse=True), self._spend):
            one, other = frozenset((a, b, c)), frozenset((a, b, d))
            good[one][other] = good[other][one] = a, d, b, c
            if one not in partners and other not in partners:
                partners[one], partners[other] = other, one
        for lone in metered(good, self._spend):
            if lone not in partners:
                _augment(lone, good, partners, {lone})
        quads = list(dict.fromkeys(good[one][other] for one, other in partners.items()))
        return quads, [corners for corners in triangles if frozenset(corners) not in partners]

    def _circumcentre(self, corners: Triangle) -> _Offer:
        """Offers a triangle's circumcentre, which needs half of the radius as room."""
        z = self.points
        a, b, c = min(
            (corners[i:] + corners[:i] for i in range(3)), key=lambda t: abs(z[t[1]] - z[t[0]])
        )
        edge = z[b] - z[a]
        apex = (z[c] - z[a]) / edge
        height = (abs(apex) ** 2 - apex.real) / (2 * apex.imag)
        start = min((a, b), key=lambda v: abs(z[v] - z[c]))
        step = edge * (0.5 + 1j * height)
        return _Offer(start, z[a] + step, abs(step) / 2)

    def improve(self, mesh: Triangulation, bad: list[Triangle]) -> None:
        requests: _Requests = defaultdict(list)
        sides = [(t, (t[i - 2], t[i - 1]), t[i]) for t in bad for i in range(3)]
        sides = [side for side in sides if side[1] in self.segments]
        for _, edge, apex in metered(sides, self._spend):
            if foot := self._foot(edge, self.points[apex]):
                requests[edge].append(foot)
        if requests:  # these alone may make good pairs, where other points would fill a thin gap
            return self.split(requests)
        bulging = set()
        for corners, edge, apex in metered(sides, self._spend):
            path = self.segments[edge].path
            if turn(path.start, path.end, complex(path(0.5))) > _MOST_BULGE * turn(
                path.start, path.end, self.points[apex]
            ):
                requests[edge].append(_HALVE)
                bulging.add(corners)
        offers = [self._circumcentre(corners) for corners in bad if corners not in bulging]
        self._add_points(mesh, sorted(offers, key=lambda offer: -offer.room), requests)
        return self.split(requests)

    def _add_points(
        self,
        mesh: Triangulation,
        offers: list[_Offer],
        requests: _Requests,
    ) -> None:
        """Adds each offer that has room, or asks to halve the segments in its way."""
        if not offers:
            return
        z = np.array([point for _, point, _ in offers])
        tree = KDTree(as_pairs(z))
        edges = list(self.segments)
        starts, ends = np.array(self.points)[np.array(edges).T]
        # Only a point within a segment's diametral circle sees it under an obtuse angle.
        within = tree.query_ball_point(as_pairs((starts + ends) / 2), np.abs(ends - starts) / 2)
        walls = np.arange(len(edges)).repeat([*map(len, within)])
        viewers = np.fromiter(itertools.chain.from_iterable(within), int)
        sees = (ends[walls] - z[viewers]) * (starts[walls] - z[viewers]).conj()
        is_close = (sees.real < _WIDEST * np.abs(sees)) & (sees.imag >= 0)
        close = defaultdict(list)
        for viewer, i in zip(viewers[is_close].tolist(), walls[is_close].tolist(), strict=True):
            close[viewer].append(edges[i])

        is_added = np.zeros(len(offers), bool)
        for i, (start, point, room) in metered(enumerate(offers), self._spend):
            wall = next((edge for edge in mesh.crossed(start, point) if edge in mesh.fixed), None)
            for edge in (blocking := [wall] if wall else close[i]):
                requests[edge].append(_HALVE)
            if not blocking:
                rivals = tree.query_ball_point((point.real, point.imag), room)
                is_added[i] = not is_added[rivals].any()
        self.points += z[is_added].tolist()

    def blocks(
        self, quads: list[tuple[int, ...]], triangles: list[Triangle]
    ) -> Iterator[list[Side]]:
        def side(path: Path, a: int, b: int, first: float = 0, last: float = 1) -> Side:
            segment = self.segments.get((a, b))
            labels = segment.labels if segment and not segment.o_grid else ()
            span = (first, last) if a < b else (1 - first, 1 - last)
            return Side(path, (min(a, b), max(a, b)), span, labels)

        for (a, b), (outer, labels, o_grid, inner) in self.segments.items():
            rings = o_grid.rings(inner, outer) if o_grid and inner else []
            for i, (near, far) in enumerate(itertools.pairwise(rings)):
                yield [
                    Side(near, (a, b, -1 - i), (0, 1), () if i else labels),
                    Side(Path(near.end, far.end), (b, -1 - i), (0, 1), ()),
                    side(far.reversed(), b, a)
                    if far is outer
                    else Side(far.reversed(), (a, b, -2 - i), (1, 0), ()),
                    Side(Path(far.start, near.start), (a, -1 - i), (1, 0), ()),
                ]
        for quad in quads:
            yield [side(path, quad[i], quad[i - 3]) for i, path in enumerate(self.sides(quad))]
        for t in triangles:
            for i, (first, inward, outward, last) in enumerate(thirds(self.sides(t))):
                yield [
                    side(first, t[i], t[i - 2], 0, 0.5),
                    Side(inward, (*t, i), (0, 1), ()),
                    Side(outward, (*t, (i - 1) % 3), (1, 0), ()),
                    side(last, t[i - 1], t[i], 0.5, 1),
                ]


def blocks_of(outline: Outline, spend: Spend = lambda _: None) -> list[list[Side]]:
    """Gives the four sides of each block, anticlockwise."""
    mesher = _Mesher(outline, spend)
    enough = 1.0
    worst = mesher.points[0]
    most = _MOST_GROWTH * len(mesher.points) + _EXTRA_POINTS
    # Each round can halve a length, and none is below SNAP. As many rounds again ask ever less.
    strict_rounds = math.ceil(-math.log2(SNAP))
    for count in range(2 * strict_rounds):
        if count > strict_rounds or len(mesher.points) > most:
            enough /= 2
        if len(mesher.points) > _MOST_GROWTH * most:
            break
        if (triangulated := mesher.triangulate()) is None:
            worst = mesher.points[-1]
            continue
        quads, triangles = mesher.pair(*triangulated, enough)
        bad = [corners for corners in metered(triangles, spend) if mesher.score(corners) < enough]
        if not bad:
            return list(metered(mesher.blocks(quads, triangles), spend))
        worst = mesher.points[min(bad, key=mesher.score)[0]]
        mesher.improve(triangulated[0], bad)
    raise ValueError(
        f"no cells fit the domain near {point_text(worst)}, where its outline nearly meets itself. "
        "Move the shapes there apart or let them overlap, or give a grid, whose cells they cut."
    )
