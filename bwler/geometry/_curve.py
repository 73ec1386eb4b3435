"""A plane shape with a smooth outline."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from bwler.geometry._bundle import Bundle
from bwler.geometry._graphs import Graphs, has_graph
from bwler.geometry._paths import (
    SAMPLES,
    Path,
    as_complex,
    as_pairs,
    between,
    chebyshev_points,
    cross,
)
from bwler.geometry._samples import SHARES, level_of_samples
from bwler.geometry._shapes import SNAP, Primitive, Surface, joined, point_text

Piece = Callable[[torch.Tensor], Any]
Function = Callable[[np.ndarray], np.ndarray]

# A path may miss its piece by this share of the largest coordinate, and run ahead of it by that.
_ACCURACY, _SLIP = 1e-14, 1e-11
# Two curves are equal if their coefficients agree to this share of their size.
_SAME = 1e-14
# The halvings after which a piece is not smooth, and those that may go to even out its speed.
_MOST_HALVINGS, _SPEED_HALVINGS = 14, 5
# Changes of the parameter that smooth a square root at either end, as y = √(1 - x²) has.
_PARAMETERS: tuple[Function, ...] = (
    lambda s: s,
    lambda s: s * s,
    lambda s: s * (2 - s),
    lambda s: np.sin(np.pi / 2 * s) ** 2,
)
_CHECKS, _TABLE = chebyshev_points(23), np.array([0, *chebyshev_points(127), 1])


class _RoughError(Exception):
    """Its argument is the point at which no polynomial follows a piece."""


def _pair(piece: Piece, s: np.ndarray) -> Any:
    found = piece(torch.tensor(s, dtype=torch.float64, device="cpu"))
    is_array = isinstance(found, torch.Tensor | np.ndarray)
    return found.T if is_array and found.shape == (len(s), 2) != (2, 2) else found


def _with_graph(piece: Piece, spans: Sequence[Function]) -> Tensor:
    """Samples a piece along each of its paths, as `(paths, 2, samples)`."""
    s = np.concatenate([span(SHARES) for span in spans])
    x, y = (torch.as_tensor(c, dtype=torch.float64, device="cpu") for c in _pair(piece, s))
    return torch.stack([c.expand(len(s)).reshape(len(spans), -1) for c in (x, y)], 1)


def _checked(piece: Piece, number: int) -> Function:
    if not callable(piece):
        raise TypeError(
            f"piece {number} of a Curve must be a function such as `lambda s: (s, s**2)`, "
            f"got {piece!r}"
        )

    def function(s: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            found = _pair(piece, s)
        try:
            x, y = (torch.as_tensor(c, dtype=torch.float64, device="cpu").detach() for c in found)
            z = (x + 1j * y).expand(len(s)).numpy()
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"piece {number} of a Curve must return a pair (x, y), each a number or a tensor "
                f"of its argument's shape ({error})"
            ) from None
        if not np.isfinite(z).all():
            at = s[~np.isfinite(z)][0]
            raise ValueError(f"piece {number} of a Curve is not finite at {at:.6g}; correct it")
        return z

    # Three parameters or more tell (x, y) from a row for each point.
    return lambda s: function(np.append(s, 0.5))[:-1]


def _follow(
    curve: Function, change: Function, ends: tuple[float, float], size: float, level: int
) -> Iterator[tuple[Path, Function]]:
    """Paths along a curve, each of which turns by at most a right angle.

    Each comes with the map from its own parameter to the curve's.
    """
    first, last = ends

    def span(s: np.ndarray) -> np.ndarray:
        return change(between(first, last, s))

    def part(s: np.ndarray) -> np.ndarray:
        return curve(span(s))

    path = Path.through(part, *part(np.array([0.0, 1.0])).tolist())
    speeds, gaps = np.abs(path.velocity(_CHECKS)), path(_CHECKS) - part(_CHECKS)
    if (
        np.abs(cross(path.tangent(_CHECKS), gaps)).max() <= _ACCURACY * size
        and np.abs(gaps).max() <= _SLIP * size
        and speeds.min() > 0
        and path.turning <= np.pi / 2
        and (speeds.max() < 3 * speeds.min() or level >= _SPEED_HALVINGS)
    ):
        yield path, span
    elif level == _MOST_HALVINGS:
        raise _RoughError(path.start)
    else:
        for half in (first, (first + last) / 2), ((first + last) / 2, last):
            yield from _follow(curve, change, half, size, level + 1)


def _paths_of(curve: Function, number: int, size: float) -> list[tuple[Path, Function]]:
    for change in _PARAMETERS:
        try:
            return list(_follow(curve, change, (0, 1), size, 0))
        except _RoughError as error:
            at = error.args[0]
    raise ValueError(
        f"piece {number} of the Curve is not smooth near {point_text(at)}. End the piece at each "
        "corner, and compute it in float64"
    )


class Curve(Primitive):
    """The inside of a closed outline, in either direction, in two space axes.

    Each piece maps a tensor of parameters in [0, 1] to `(x, y)`. It is smooth, and it starts where
    the one before it ends. The pieces are sampled here, and not called again.
    """

    def __init__(self, *pieces: Piece) -> None:
        if not pieces:
            raise ValueError("a Curve needs one piece or more, each from [0, 1] to (x, y)")
        curves = [_checked(piece, i + 1) for i, piece in enumerate(pieces)]
        samples = np.array([curve(SAMPLES) for curve in curves])
        size = np.abs(samples).max()
        for i, (end, start) in enumerate(
            zip(samples[:, -1], np.roll(samples[:, 0], -1), strict=True)
        ):
            if abs(end - start) > SNAP * size:
                raise ValueError(
                    f"the Curve is open: piece {i + 1} ends at {point_text(end, 15)}, but piece "
                    f"{(i + 1) % len(pieces) + 1} starts at {point_text(start, 15)}. Join them"
                )
            if np.abs(curves[i](_CHECKS) - end).max() <= SNAP * size:
                raise ValueError(
                    f"piece {i + 1} of the Curve stays at {point_text(end)}; remove it"
                )
        followed = [_paths_of(curve, i + 1, size) for i, curve in enumerate(curves)]
        is_reversed = self._assign([[path for path, _ in own] for own in followed])
        if any(has_graph(_pair(piece, _CHECKS)) for piece in pieces):
            spans = [[span for _, span in own] for own in followed]
            numbers = torch.cat([*map(_with_graph, pieces, spans)])
            self._graphs = Graphs(numbers.flip(0, 2) if is_reversed else numbers)

    @classmethod
    def _of_paths(cls, pieces: Sequence[Sequence[Path]]) -> "Curve":
        curve = cls.__new__(cls)
        curve._assign(pieces)
        return curve

    def _assign(self, pieces: Sequence[Sequence[Path]]) -> bool:
        """Says whether it has reversed them, so that they run counterclockwise."""
        z = np.concatenate([path.samples for piece in pieces for path in piece])
        area, self._size = cross(z[:-1] - z[0], np.diff(z)).sum() / 2, float(np.abs(z).max())
        if area < 0:
            pieces = [[path.reversed() for path in piece[::-1]] for piece in pieces[::-1]]
        starts = [path.start for piece in pieces for path in piece]
        ends = iter([*starts[1:], starts[0]])
        self._outline = [[path.part(0, 1, path.start, next(ends)) for path in p] for p in pieces]
        self._paths = list(itertools.chain(*self._outline))
        self._check_simple()
        if abs(area) <= SNAP * sum(path.length for path in self._paths) ** 2:
            raise ValueError(f"the Curve through {point_text(starts[0])} encloses no area")
        self._numbers = [
            np.append(p.start, () if p.bulge is None else p.bulge) for p in self._paths
        ]
        self._digest = hashlib.sha256((np.concatenate(self._numbers) + 0j).tobytes()).hexdigest()[
            :12
        ]
        return bool(area < 0)

    def _check_simple(self) -> None:
        """The outline may touch itself, as along a slit, but the winding number is 0 or 1."""
        paths, snap = self._paths, SNAP * self._size
        bundle = Bundle(paths)
        i, j = bundle.neighbours(snap)
        a, b = np.append(i, j), np.append(j, i)
        is_touching = ((a - b) % len(paths) != 1) & (bundle.distance(b, bundle.starts[a]) <= snap)
        contacts = [*bundle.meetings(i, j, snap)[1], *bundle.starts[a[is_touching]]]
        ring = min(path.length for path in paths) / 1e3 * np.exp(1j * (0.1 + np.arange(63) / 10))
        for z in contacts:
            points = as_pairs(z + ring)
            crossings, signs = self._signed_crossings(0, points)
            if not np.isin((signs * (crossings > points[:, :1])).sum(1), (0, 1)).all():
                raise ValueError(
                    f"the Curve crosses itself at {point_text(z)}; give an outline that does not, "
                    "and join shapes with |"
                )

    def __repr__(self) -> str:
        return f"Curve(<from {point_text(self._paths[0].start)}, {self._digest}>)"

    def __eq__(self, other: object) -> bool:
        """To rounding, since the same pieces give other last digits on another processor."""
        if not isinstance(other, Curve) or len(self._paths) != len(other._paths):
            return False
        return self._digest == other._digest or all(
            np.abs(np.polynomial.polynomial.polysub(*pair)).max() <= _SAME * self._size
            for pair in zip(self._numbers, other._numbers, strict=True)
        )

    def __hash__(self) -> int:
        return len(self._paths)

    @property
    def _pieces(self) -> list[list[Path]]:
        return self._outline

    @functools.cached_property
    def _constants(self) -> np.ndarray:
        return as_pairs(np.array([path(SHARES) for path in self._paths])).swapaxes(1, 2).copy()

    def _level(self, numbers: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
        return level_of_samples(self._paths, numbers, x, near)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        lower, upper = np.stack([path.bounds for path in self._paths], 1)
        return np.stack([lower.min(0), upper.max(0)])

    @functools.cached_property
    def _monotone(self) -> list[list[Path]]:
        """For each axis, the outline in parts along which that coordinate does not turn back."""
        return [
            [
                path.part(*ends)
                for path in self._paths
                for ends in itertools.pairwise([0, *path.extremes(direction), 1])
            ]
            for direction in (1, 1j)
        ]

    def _signed_crossings(self, k: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_crossings`, and whether the outline rises or falls at each."""
        level, turn = points[:, 1 - k], (1j, 1)[k]
        parts = self._monotone[1 - k]
        found, signs = np.full((len(points), len(parts)), np.nan), np.zeros(len(parts))
        for i, path in enumerate(parts):
            table = (path(_TABLE) / turn).real
            rows = np.flatnonzero((table[0] <= level) != (table[-1] <= level))
            signs[i] = sign = np.sign(table[-1] - table[0])
            place = np.searchsorted(sign * table, sign * level[rows]).clip(1, len(table) - 1)
            lower, upper = _TABLE[place - 1], _TABLE[place]
            s = np.interp(sign * level[rows], sign * table, _TABLE)
            for _ in range(5 * bool(len(rows))):
                slope = np.maximum(sign * (path.velocity(s) / turn).real, 1e-200)
                s = (s - sign * ((path(s) / turn).real - level[rows]) / slope).clip(lower, upper)
            found[rows, i] = as_pairs(path(s))[:, k]
        return found, signs

    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        return self._signed_crossings(k, points)[0]

    @functools.cached_property
    def _tree(self) -> tuple[KDTree, float]:
        """Points of the outline, and the farthest that any other is from them."""
        z = np.array([path(_TABLE) for path in self._paths])
        return KDTree(as_pairs(z.ravel())), float(np.abs(np.diff(z)).max())

    def _depth(self, points: np.ndarray) -> np.ndarray:
        (tree, spacing), known = self._tree, np.isfinite(points).all(1)
        distance = np.full(len(points), np.nan)
        distance[known] = tree.query(points[known], eps=1)[0] / 2 - spacing
        near = np.flatnonzero(distance < spacing)
        distance[near] = spacing
        for path in self._paths:
            gaps = np.maximum(path.bounds[0] - points[near], points[near] - path.bounds[1])
            if len(own := near[gaps.max(1, initial=0) < spacing]):
                distance[own] = np.minimum(distance[own], path.distance(as_complex(points[own])))
        inside = (self._crossings(0, points) > points[:, :1]).sum(1) % 2 == 1
        return np.where(inside, distance, -distance)

    def _distance(self, point: np.ndarray) -> float:
        return min(float(path.distance(as_complex(point[None]))[0]) for path in self._paths)

    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        corners = as_complex(np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]]))
        sides = [Path(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True) if a != b]
        paths = [
            path
            for path in self._paths
            if not ((path.bounds[0] > upper).any() or (path.bounds[1] < lower).any())
        ]
        if not paths:
            return joined([], 2)
        bundle = Bundle([*paths, *sides])
        i, j = bundle.neighbours(snap := SNAP * self._size)
        is_wanted = (i < len(paths)) & (j >= len(paths))
        pairs, cuts = bundle.meetings(i[is_wanted], j[is_wanted], snap)
        owners = i[is_wanted][pairs]
        marks = bundle.nearest(owners, cuts)
        parts = []
        for number, path in enumerate(paths):
            for first, last in itertools.pairwise(np.unique([0, *marks[owners == number], 1])):
                reach = min(path.length * (last - first) / max(*(upper - lower), 1e-300), 1)
                s = between(first, last, chebyshev_points(2 + int(2 * count * reach**0.5)))
                points = as_pairs(path(s))
                kept = ((lower <= points) & (points <= upper)).all(1)
                parts.append((points[kept], as_pairs(-1j * path.tangent(s[kept]))))
        return joined(parts, 2)

    def _scatter(self, uniform: np.ndarray) -> Surface:
        steps = np.abs(np.diff([path(_TABLE) for path in self._paths])).ravel()
        marks = (np.arange(len(self._paths))[:, None] + _TABLE[1:]).ravel()
        place = np.interp(uniform[:, 0] * steps.sum(), [0, *steps.cumsum()], [0, *marks])
        index = place.astype(int).clip(max=len(self._paths) - 1)
        points, normals = np.zeros((2, len(place)), complex)
        for i, path in enumerate(self._paths):
            s = place[own := index == i] - i
            points[own], normals[own] = path(s), -1j * path.tangent(s)
        return as_pairs(points), as_pairs(normals)
