"""The outline of a plane domain: its shapes' paths, cut where they meet, that bound it."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._paths import Path, as_complex, as_pairs, meetings, neighbours
from bwler.geometry._shapes import SNAP, Primitive

# What a path belongs to: a shape, or a side of the box as (axis, 0 or 1).
Label = Primitive | tuple[int, int]
# From the depth of some points in each primitive to their depth in the domain.
Combine = Callable[[Callable[[Primitive], np.ndarray]], np.ndarray]

# How far beside a slit, as a share of its length, a point tells what is on both of its sides.
_BESIDE = 1e-7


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


def _cut(
    strokes: list[_Stroke], size: float
) -> tuple[np.ndarray, list[tuple[int, int, Path, list[tuple[_Stroke, int]]]]]:
    """The vertices, and the parts between them, each with the strokes that run along it."""
    paths, snap = [stroke.path for stroke in strokes], SNAP * size
    points = [z for path in paths for z in (path.start, path.end)]
    for i, j in neighbours(paths, snap):
        if strokes[i].piece != strokes[j].piece:
            points += meetings(paths[i], paths[j], snap)
    pairs = np.stack([_tidied(x, size) for x in as_pairs(np.array(points)).T], 1)
    vertices, numbers = np.unique(as_complex(pairs), return_inverse=True)
    tree = KDTree(as_pairs(vertices))
    parts: dict[tuple[int, int], list[tuple[Path, list[tuple[_Stroke, int]]]]] = defaultdict(list)
    for stroke, first, last in zip(
        strokes, numbers[::2].tolist(), numbers[1::2].tolist(), strict=False
    ):
        path = stroke.path
        close = tree.query_ball_point(path.bounds.mean(0), path.length + snap)
        near = np.array([v for v in close if v not in (first, last)], int)
        s = path.nearest(vertices[near])
        on = (np.abs(path(s) - vertices[near]) <= 2 * snap) & (s > 0) & (s < 1)
        marks = [
            (0.0, first),
            *sorted(zip(s[on].tolist(), near[on].tolist(), strict=True)),
            (1.0, last),
        ]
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
    vertices, parts = _cut(_strokes(lower, upper, shapes, inner, lines), size)
    middles = np.array([path.samples[8] for _, _, path, _ in parts])
    beside = np.array([1j * _BESIDE * (path.end - path.start) for _, _, path, _ in parts])
    runs: dict[Label | None, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for i, (*_, strokes) in enumerate(parts):
        for stroke, direction in strokes:
            runs[stroke.label][i] += direction

    def sides(shape: Primitive) -> np.ndarray:
        """Positive where the left of each part is in the shape, and where its right is."""
        z, own = middles.copy(), list(runs[shape])
        z[own] += beside[own]
        found = np.tile(shape._depth(as_pairs(z)), (2, 1))
        for i, direction in runs[shape].items():
            found[:, i] = (direction, -direction) if direction else found[:, i]
        return found

    x = as_pairs(middles)
    in_box = np.tile(((lower < x) & (x < upper)).all(1), (2, 1))
    for side in itertools.product((0, 1), repeat=2):
        for i, direction in runs[side].items():  # type: ignore[index]
            in_box[:, i] = direction > 0, direction < 0
    edges = []
    for i, (left, right) in enumerate((in_box & (combine(sides) > 0)).T):
        a, b, path, strokes = parts[i]
        labels = tuple(dict.fromkeys(s.label for s, _ in strokes if s.label is not None))
        if left and right:  # a shape that has it twice leaves a slit, and others just abut
            labels = tuple(label for label in labels if not runs[label][i])
            if not labels and all(stroke.label is not None for stroke, _ in strokes):
                continue
        if left or right:
            ordered = (a, b, path) if left else (b, a, path.reversed())
            edges.append(Edge(*ordered, labels, bool(left and right)))
    used = sorted({v for edge in edges for v in edge[:2]})
    number = {v: i for i, v in enumerate(used)}
    edges = [edge._replace(start=number[edge.start], end=number[edge.end]) for edge in edges]
    return Outline(vertices[used], edges)
