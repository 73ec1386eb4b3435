"""A constrained Delaunay triangulation, by Lawson's flips. Points are complex numbers.

SciPy's takes no constraints, and merges points that are closer than about 1e-7 of the whole.
"""

import copy
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np
from scipy.spatial import KDTree

from bwler.solver._thresholds import ROUNDING

# An edge, as the numbers of the points at its start and its end.
Ends = tuple[int, int]

# So many points are inserted quickly in any order.
_FEW = 128


class CrossingError(Exception):
    """Its arguments are the constraints that cross, or that run through a vertex."""


def turn(a: complex, b: complex, c: complex) -> float:
    """Positive if c is to the left of the line from a to b. The sign is exact."""
    left, right = (b.real - a.real) * (c.imag - a.imag), (b.imag - a.imag) * (c.real - a.real)
    if abs(left - right) > ROUNDING * abs(left) or left == right == 0:
        return left - right
    ax, ay, bx, by, cx, cy = (Fraction(x) for z in (a, b, c) for x in (z.real, z.imag))
    return float((bx - ax) * (cy - ay) - (by - ay) * (cx - ax))


def insertion_order(points: Sequence[complex], first: int = 0) -> list[int]:
    """Orders the points from `first` on, so that each takes a short walk and a few flips.

    Along an outline, n points would take n² flips. This is the biased random order of Amenta, Choi
    and Rote: random rounds of doubling size, each sorted so that neighbours follow each other.
    """
    numbers = np.arange(first, len(points))
    if len(numbers) <= _FEW:
        return numbers.tolist()
    z = np.array(points[first:])
    by_place = KDTree(np.stack([z.real, z.imag], 1), leafsize=1).indices
    rounds = np.random.default_rng(0).geometric(0.5, len(z))
    return numbers[by_place[np.argsort(-rounds, kind="stable")]].tolist()


class Triangulation:
    """`apex[a, b]` is the third corner of the triangle to the left of the edge from a to b.

    Four far points enclose the others. Their numbers are negative.
    """

    def __init__(self, points: Sequence[complex], order: Iterable[int] | None = None) -> None:
        """Inserts the points, by default in their `insertion_order`."""
        centre, reach = points[0], 10 * max(abs(z - points[0]) for z in points)
        self.points = [centre + reach * 1j**k * (1 + 0.1j) for k in range(4)]
        self.apex: dict[Ends, int] = {}
        self.fixed: set[Ends] = set()
        self._next: dict[int, int] = {}  # a neighbour of each vertex
        self._latest = -1
        self._add(-4, -3, -2)
        self._add(-4, -2, -1)
        self.extend(points, insertion_order(points) if order is None else order)

    def extend(self, points: Sequence[complex], order: Iterable[int]) -> None:
        """Inserts the points with these numbers. The others are those that it has already."""
        self.points = [*points, *self.points[-4:]]
        for v in order:
            self._insert(v)

    def copy(self) -> "Triangulation":
        """Makes another, which can be constrained while this one stays free to be extended."""
        other = copy.copy(self)
        other.apex, other.fixed, other._next = self.apex.copy(), set(self.fixed), self._next.copy()
        return other

    def _add(self, a: int, b: int, c: int) -> None:
        self.apex[a, b], self.apex[b, c], self.apex[c, a] = c, a, b
        self._next[a], self._next[b], self._next[c] = b, c, a

    def _flip(self, a: int, b: int) -> Ends:
        c, d = self.apex.pop((a, b)), self.apex.pop((b, a))
        self._add(c, a, d)
        self._add(d, b, c)
        return c, d

    def _is_convex(self, a: int, b: int) -> bool:
        z, c, d = self.points, self.apex[a, b], self.apex[b, a]
        return turn(z[c], z[a], z[d]) > 0 and turn(z[d], z[b], z[c]) > 0

    def _make_delaunay(self, edges: list[Ends]) -> None:
        z, apex = self.points, self.apex
        while edges:
            a, b = edge = edges.pop()
            if edge in self.fixed or edge not in apex or (b, a) not in apex:
                continue
            c, d = apex[a, b], apex[b, a]
            # The angles opposite the edge add up to over π if this product points downwards.
            both = (z[b] - z[c]) / (z[a] - z[c]) * (z[a] - z[d]) / (z[b] - z[d])
            if both.imag < -ROUNDING * abs(both) and self._is_convex(a, b):
                self._flip(a, b)
                edges += (a, d), (d, b), (b, c), (c, a)

    def _insert(self, v: int) -> None:
        z, a = self.points, self._latest
        b = self._next[a]
        self._latest = v
        for step in range(10 * len(self.apex)):  # a walk towards the point
            c = self.apex[a, b]
            sides = [(a, b), (b, c), (c, a)][:: 1 if step % 3 else -1]
            beyond = next(((q, p) for p, q in sides if turn(z[p], z[q], z[v]) < 0), None)
            if beyond is None:
                break
            a, b = beyond
        for p, q in list(sides):
            if turn(z[p], z[q], z[v]) == 0:
                sides.remove((p, q))
                sides += (p, self.apex[q, p]), (self.apex[q, p], q)
                del self.apex[p, q], self.apex[q, p]
        for p, q in sides:
            self._add(p, q, v)
        self._make_delaunay(sides)

    def crossed(self, a: int, target: complex) -> Iterator[Ends]:
        """The edges that the line from a vertex to a point crosses, each from right to left."""
        z, right = self.points, self._next[a]
        left = self.apex[a, right]
        while not turn(z[a], z[right], target) >= 0 > turn(z[a], z[left], target):
            right, left = left, self.apex[a, left]
        while turn(z[right], z[left], target) < 0:
            yield right, left
            if (ahead := self.apex.get((left, right))) is None:
                return
            right, left = (right, ahead) if turn(z[a], target, z[ahead]) > 0 else (ahead, left)

    def constrain(self, a: int, b: int) -> None:
        """Makes an edge, which no later flip removes."""
        z = self.points
        changed = []
        crossing = deque(() if (a, b) in self.apex else self.crossed(a, z[b]))
        for p, q in crossing:
            if (p, q) in self.fixed or turn(z[a], z[b], z[p]) == 0:
                raise CrossingError((a, b), (p, q))
        while crossing:
            edge = crossing.popleft()
            if self._is_convex(*edge):
                p, q = edge = self._flip(*edge)
                if not turn(z[a], z[b], z[p]) * turn(z[a], z[b], z[q]) < 0:
                    changed.append(edge)
                    continue
            crossing.append(edge)
        self.fixed |= {(a, b), (b, a)}
        self._make_delaunay(changed)

    def triangles_left_of(self, edges: Sequence[Ends]) -> list[tuple[int, int, int]]:
        """Gives the triangles that can be reached from the edges without crossing a constraint."""
        triangles = []
        seen = set()
        edges = list(edges)
        while edges:
            a, b = edges.pop()
            if (a, b) not in seen:
                if min(a, b, c := self.apex[a, b]) < 0:
                    raise CrossingError((a, b))
                triangles.append((a, b, c))
                seen |= {(a, b), (b, c), (c, a)}
                edges += [edge for edge in ((b, a), (c, b), (a, c)) if edge not in self.fixed]
        return triangles
