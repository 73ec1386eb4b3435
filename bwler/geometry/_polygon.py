"""Plane shapes with straight edges."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bwler.axes._axis import coordinates
from bwler.geometry._edge_tree import EdgeTree
from bwler.geometry._graphs import Graphs, has_graph, uniform
from bwler.geometry._overlaps import overlaps, ranges
from bwler.geometry._paths import Path
from bwler.geometry._shapes import SNAP, Primitive, Surface, point_text

# The points whose distances from all the edges are in memory together.
_AT_ONCE = 256


def _cross(a: Any, b: Any) -> Any:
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
        vertices = [
            [uniform(x, "a Polygon's vertex") for x in pair]
            if isinstance(pair, tuple | list)
            else pair
            for pair in self.vertices
        ]
        given = [coordinates(vertex, "Polygon", "each vertex") for vertex in vertices]
        is_kept = [a != b for a, b in itertools.pairwise([*given, *given[:1]])]
        path = tuple(itertools.compress(given, is_kept))
        if len(path) < 3 or any(len(vertex) != 2 for vertex in path):
            raise ValueError(f"a Polygon needs three or more distinct pairs (x, y), got {given}")
        object.__setattr__(self, "vertices", path)
        if has_graph(vertices):
            object.__setattr__(self, "_graphs", Graphs.of([*itertools.compress(vertices, is_kept)]))
        self._check_simple()
        if abs(self._area) <= 1e-14 * np.square(self._edges[1]).sum():
            raise ValueError(f"the Polygon {path} encloses no area")

    def _check_simple(self) -> None:
        """Raises at the first edge that crosses another. Only those whose boxes overlap can."""
        starts, steps = self._edges
        ends = np.roll(starts, -1, 0)
        # A vertex that is on an edge but for rounding only touches it.
        slack = SNAP * np.abs(starts).max() * np.linalg.norm(steps, axis=1)

        def heights(a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
            """Gives how far the ends of edges a are to the left of edges b, times b's length."""
            return _cross(steps[b], starts[a] - starts[b]), _cross(steps[b], ends[a] - starts[b])

        crossings = []
        for i, j in overlaps(np.minimum(starts, ends), np.maximum(starts, ends)):
            is_across = _straddle(*heights(i, j), slack[j])
            i, j = i[is_across], j[is_across]
            is_across = _straddle(*heights(j, i), slack[i])
            crossings += sorted(zip(i[is_across].tolist(), j[is_across].tolist(), strict=True))[:1]
        if crossings:
            edge, other = min(crossings)
            first, last = heights(edge, other)
            at = starts[edge] + steps[edge] * first / (first - last)
            raise ValueError(
                f"the Polygon's edge from {self.vertices[edge]} crosses another at "
                f"{point_text(complex(*at))}; list the vertices in order along the boundary"
            )

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.vertices)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        starts = self._edges[0]
        return np.stack([starts.min(0), starts.max(0)])

    @property
    def _pieces(self) -> list[list[Path]]:
        z = [complex(*vertex) for vertex in self.vertices[:: 1 if self._area > 0 else -1]]
        return [[Path(a, b)] for a, b in itertools.pairwise([*z, z[0]])]

    @functools.cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        starts = np.array(self.vertices)
        return starts, np.roll(starts, -1, 0) - starts

    @functools.cached_property
    def _area(self) -> float:
        starts, steps = self._edges
        return float(_cross(starts - starts[0], steps).sum() / 2)

    @property
    def _constants(self) -> np.ndarray:
        return self._edges[0]

    def _level(self, numbers: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
        starts, steps = self._edges
        middles = starts + steps / 2
        lengths = np.linalg.norm(steps, axis=1)
        edges = np.empty(len(near), int)
        for first in range(0, len(near), _AT_ONCE):
            offsets = near[first : first + _AT_ONCE, None] - middles
            beyond = np.abs((offsets * steps).sum(2)) / lengths - lengths / 2
            gaps = np.maximum(np.abs(_cross(offsets, steps)) / lengths, beyond)
            edges[first : first + _AT_ONCE] = gaps.argmin(1)
        start = numbers[edges.tolist()]
        step = numbers.roll(-1, 0)[edges.tolist()] - start
        return _cross(x - start, step) / x.new_tensor(lengths[edges])

    def _normals(self, steps: np.ndarray) -> np.ndarray:
        turned = steps[:, ::-1] * (1, -1) * np.sign(self._area)
        return turned / np.linalg.norm(steps, axis=1, keepdims=True)

    @functools.cached_property
    def _tree(self) -> EdgeTree:
        return EdgeTree(self._edges[0])

    def _depth(self, points: np.ndarray) -> np.ndarray:
        return self._tree.depth(points)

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
        within = np.flatnonzero((enter < leave) & ~beside)
        starts, steps, enter, leave = (x[within] for x in (starts, steps, enter, leave))
        # On a slanted line the polynomial has twice the degree.
        wanted = count * (1.0 + steps.all(1))
        if len(within) >= 5:
            reach = np.abs(steps) * (leave - enter)[:, None] / (upper - lower).clip(1e-300)
            wanted *= np.sqrt(reach.max(1))
        counts = np.ceil(wanted).astype(int) + 1
        edges, places = ranges(counts)
        chebyshev = np.sin((places + 0.5) * (np.pi / 2 / counts[edges])) ** 2
        shares = enter[edges] + (leave - enter)[edges] * chebyshev
        return starts[edges] + shares[:, None] * steps[edges], self._normals(steps)[edges]

    def _scatter(self, uniform: np.ndarray) -> Surface:
        starts, steps = self._edges
        ends = np.linalg.norm(steps, axis=1).cumsum()
        edges = np.searchsorted(ends, uniform[:, 0] * ends[-1])
        return starts[edges] + uniform[:, 1:] * steps[edges], self._normals(steps)[edges]
