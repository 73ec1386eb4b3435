"""The outline of a plane domain: its shapes' paths, cut where they meet, that bound it."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._bundle import Bundle
from bwler.geometry._paths import Path, as_complex, as_pairs
from bwler.geometry._shapes import SNAP, Primitive

# What a path belongs to: a shape, or a side of the box as (axis, 0 or 1).
Label = Primitive | tuple[int, int]
# From the depth of some points in each primitive to their depth in the domain.
Combine = Callable[[Callable[[Primitive], np.ndarray]], np.ndarray]

# How far beside a slit, as a share of its length, a point tells what is on both of its sides.
_BESIDE = 1e-7
# A point at this share of the largest coordinate from the boundary is clear of it.
_CLEAR = 1e-9


class Edge(NamedTuple):
    """A path between two vertices, with the domain on its left.

    A slit has the domain on its right too. So has an inner line, which has no labels.
    """

    start: int
    end: int
    path: Path
    labels: tuple[Label, ...]
    is_two_sided: bool


class Outline(NamedTuple):
    vertices: np.ndarray
    edges: list[Edge]


class _Stroke(NamedTuple):
    """A path with its owner on its left, and the number of the smooth piece that it is part of."""

    path: Path
    label: Label | None
    piece: int


# A path between two vertices, and the strokes along it, each with its direction as 1 or -1.
_Part = tuple[int, int, Path, list[tuple[_Stroke, int]]]
# For each label, the sum of its strokes' directions along each part that it touches.
_Runs = dict[Label | None, dict[int, int]]


def _tidied(values: np.ndarray, size: float) -> np.ndarray:
    """Numbers that differ only by rounding become the one among them with the fewest digits."""
    distinct, inverse = np.unique(values, return_inverse=True)
    digits, found = 11 - round(np.log10(size)), []
    for group in np.split(distinct, np.flatnonzero(np.diff(distinct) > SNAP * size) + 1):
        options = group.tolist()
        if abs((short := round(options[0], digits) + 0.0) - options[0]) < SNAP * size / 500:
            options.insert(0, short)
        found += [min(options, key=lambda x: len(repr(x)))] * len(group)
    return np.array(found)[inverse]


def _strokes(
    lower: Sequence[float],
    upper: Sequence[float],
    shapes: Sequence[Primitive],
    inner: Sequence[Primitive],
    lines: Sequence[Sequence[float]],
) -> list[_Stroke]:
    (left, bottom), (right, top) = lower, upper
    corners = [
        complex(left, bottom),
        complex(right, bottom),
        complex(right, top),
        complex(left, top),
    ]
    sides = zip(corners, [*corners[1:], corners[0]], [(1, 0), (0, 1), (1, 1), (0, 0)], strict=True)
    pieces: list[tuple[list[Path], Label | None]] = [
        *(([Path(a, b)], side) for a, b, side in sides),
        *((paths, shape) for shape in shapes for paths in shape._pieces),
        *((paths, None) for shape in inner for paths in shape._pieces),
        *(([Path(complex(x, bottom), complex(x, top))], None) for x in lines[0]),
        *(([Path(complex(left, y), complex(right, y))], None) for y in lines[1]),
    ]
    return [_Stroke(path, label, i) for i, (paths, label) in enumerate(pieces) for path in paths]


def _meetings(strokes: list[_Stroke], bundle: Bundle, combine: Combine, size: float) -> np.ndarray:
    """Finds where strokes meet, except where two shapes do so clear of the domain's boundary."""
    pieces = np.array([stroke.piece for stroke in strokes])
    i, j = bundle.neighbours(SNAP * size)
    is_apart = pieces[i] != pieces[j]
    i, j = i[is_apart], j[is_apart]
    pairs, points = bundle.meetings(i, j, SNAP * size)
    is_shape = np.array([isinstance(stroke.label, Primitive) for stroke in strokes])
    of_shapes = np.flatnonzero(is_shape[i[pairs]] & is_shape[j[pairs]])
    if not len(of_shapes):
        return points
    x = as_pairs(points[of_shapes])
    is_hidden = np.abs(combine(lambda shape: shape._depth(x))) > _CLEAR * size
    return np.delete(points, of_shapes[is_hidden])


def _marks(
    bundle: Bundle, vertices: np.ndarray, ends: np.ndarray, snap: float
) -> list[list[tuple[float, int]]]:
    """Lists the parameter and the number of each vertex along each path, with its two `ends`."""
    x = as_pairs(vertices)
    lower, upper = bundle.lower - 2 * snap, bundle.upper + 2 * snap
    close = KDTree(x).query_ball_point((lower + upper) / 2, (upper - lower).max(1) / 2, p=np.inf)
    paths = np.arange(len(close)).repeat([*map(len, close)])
    near = np.fromiter(itertools.chain.from_iterable(close), int)
    is_candidate = ((lower[paths] <= x[near]) & (x[near] <= upper[paths])).all(1)
    is_candidate &= (near != ends[paths, 0]) & (near != ends[paths, 1])
    paths, near = paths[is_candidate], near[is_candidate]
    s = bundle.nearest(paths, vertices[near])
    is_on = (np.abs(bundle.jets(paths, s)[0] - vertices[near]) <= 2 * snap) & (s > 0) & (s < 1)
    marks = [[(0.0, first), (1.0, last)] for first, last in ends.tolist()]
    for path, place, vertex in zip(*(a[is_on].tolist() for a in (paths, s, near)), strict=True):
        marks[path].append((place, vertex))
    return [*map(sorted, marks)]


def _cut(strokes: list[_Stroke], combine: Combine, size: float) -> tuple[np.ndarray, list[_Part]]:
    """The vertices, and the parts between them, each with the strokes that run along it."""
    bundle, snap = Bundle([stroke.path for stroke in strokes]), SNAP * size
    points = np.concatenate([bundle.starts, bundle.ends, _meetings(strokes, bundle, combine, size)])
    pairs = np.stack([_tidied(x, size) for x in as_pairs(points).T], 1)
    vertices, numbers = np.unique(as_complex(pairs), return_inverse=True)
    tips = numbers[: 2 * len(strokes)].reshape(2, -1).T
    parts: dict[tuple[int, int], list[tuple[Path, list[tuple[_Stroke, int]]]]] = defaultdict(list)
    for stroke, marks in zip(strokes, _marks(bundle, vertices, tips, snap), strict=True):
        path = stroke.path
        for (s0, a), (s1, b) in itertools.pairwise(marks):
            if a == b:
                continue
            part = path.part(s0, s1, vertices[a], vertices[b])
            part, others = part if a < b else part.reversed(), parts[min(a, b), max(a, b)]
            same = [own for other, own in others if other.distance(part.samples).max() <= 4 * snap]
            if not same:
                same.append([])
                others.append((part, same[0]))
            same[0].append((stroke, 1 if a < b else -1))
    return vertices, [(*ends, *part) for ends, found in parts.items() for part in found]


def _runs(parts: list[_Part]) -> _Runs:
    runs: _Runs = defaultdict(lambda: defaultdict(int))
    for i, (*_, strokes) in enumerate(parts):
        for stroke, direction in strokes:
            runs[stroke.label][i] += direction
    return runs


def _in_box(
    lower: Sequence[float], upper: Sequence[float], middles: np.ndarray, runs: _Runs
) -> np.ndarray:
    """Tells whether the left of each part is in the box, and in a second row, its right."""
    x = as_pairs(middles)
    in_box = np.tile(((lower < x) & (x < upper)).all(1), (2, 1))
    for side in itertools.product((0, 1), (0, 1)):
        for i, direction in runs[side].items():
            in_box[:, i] = direction > 0, direction < 0
    return in_box


def _edges(parts: list[_Part], in_domain: np.ndarray, runs: _Runs) -> list[Edge]:
    """Keeps the parts that bound the domain or are inner lines, with the domain on their left."""
    edges = []
    for i, (left, right) in enumerate(in_domain.T):
        a, b, path, strokes = parts[i]
        labels = tuple(dict.fromkeys(s.label for s, _ in strokes if s.label is not None))
        if left and right:  # a shape that has it twice leaves a slit, and others just abut
            labels = tuple(label for label in labels if not runs[label][i])
            if not labels and all(stroke.label is not None for stroke, _ in strokes):
                continue
        if left:
            edges.append(Edge(a, b, path, labels, bool(right)))
        elif right:
            edges.append(Edge(b, a, path.reversed(), labels, False))
    return edges


def outline(
    lower: Sequence[float],
    upper: Sequence[float],
    shapes: Sequence[Primitive],
    combine: Combine,
    inner: Sequence[Primitive],
    lines: Sequence[Sequence[float]] = ((), ()),
) -> Outline:
    """Inner lines follow the `inner` shapes, and cross each axis at its coordinates in `lines`."""
    size = max(map(abs, (*lower, *upper)))
    vertices, parts = _cut(_strokes(lower, upper, shapes, inner, lines), combine, size)
    middles = np.array([path(0.5) for _, _, path, _ in parts])
    beside = np.array([1j * _BESIDE * (path.end - path.start) for _, _, path, _ in parts])
    runs = _runs(parts)

    def sides(shape: Primitive) -> np.ndarray:
        """Positive where the left of each part is in the shape, and where its right is."""
        z, touched = middles.copy(), list(runs[shape])
        z[touched] += beside[touched]
        depths = np.tile(shape._depth(as_pairs(z)), (2, 1))
        for i, direction in runs[shape].items():
            depths[:, i] = (direction, -direction) if direction else depths[:, i]
        return depths

    in_domain = _in_box(lower, upper, middles, runs) & (combine(sides) > 0)
    edges = _edges(parts, in_domain, runs)
    used = sorted({v for edge in edges for v in edge[:2]})
    number = {v: i for i, v in enumerate(used)}
    edges = [edge._replace(start=number[edge.start], end=number[edge.end]) for edge in edges]
    return Outline(vertices[used], edges)
