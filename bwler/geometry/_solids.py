"""Gauss's rule on the part of a box within some solid shapes or outside them, or on a surface.

It takes one axis after another. Along each, the integral over the later axes is smooth between the
places where a shape, or its section by their faces, begins or ends. There it goes as a power of a
square root, which a sine of the parameter makes smooth. Where two shapes cut each other it is not.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from bwler.geometry._ball import Ball
from bwler.geometry._paths import as_complex, as_pairs
from bwler.geometry._shapes import Primitive, Surface, joined
from bwler.geometry._swept import Swept


def _marks_of_ball(
    ball: Ball, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[np.ndarray]:
    k = x.shape[1]
    centre = np.array(ball.centre)
    left = ball.radius**2 - np.square(x - centre[:k]).sum(1)
    later = zip(lower[k + 1 :] - centre[k + 1 :], upper[k + 1 :] - centre[k + 1 :], strict=True)
    found = []
    for gaps in itertools.product(*({a, b} | ({0.0} if a < 0 < b else set()) for a, b in later)):
        square = left - np.square(gaps).sum()
        half = np.sqrt(np.where(square > 0, square, np.inf))
        found += [centre[k] - half, centre[k] + half]
    return found


def _marks_of_outline(
    base: Primitive, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[np.ndarray]:
    if x.shape[1]:
        return [*base._crossings(1, np.column_stack([x, x])).T]
    paths = [path for piece in base._pieces for path in piece]
    turns = [path(np.array([0, *path.extremes(1)])).real for path in paths]
    sides = base._crossings(0, np.array([lower, upper])).ravel()
    return [np.full(len(x), mark) for mark in np.concatenate([*turns, sides])]


def _marks_of(
    shape: Primitive, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[np.ndarray]:
    """For each point, places along the axis after those that x has. Some may be NaN."""
    if isinstance(shape, Ball):
        return _marks_of_ball(shape, x, lower, upper)
    if not isinstance(shape, Swept):
        return _marks_of_outline(shape, x, lower, upper)
    if shape.axis == x.shape[1]:
        return [np.full(len(x), end) for end in shape.between]
    across = np.delete(x, shape.axis, 1) if shape.axis < x.shape[1] else x
    return _marks_of(shape.base, across, *np.delete([lower, upper], shape.axis, 1))


def _marks(
    shapes: Sequence[Primitive], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """`(points, marks)` in ascending order, with the ends of the box."""
    k = x.shape[1]
    found = [marks for shape in shapes for marks in _marks_of(shape, x, lower, upper)]
    ends = [np.full(len(x), lower[k]), np.full(len(x), upper[k])]
    return np.sort(np.fmin(np.stack([*ends, *found], 1), upper[k]).clip(lower[k]))


def in_parts(
    shapes: Sequence[Primitive], lower: np.ndarray, upper: np.ndarray, counts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights in the first `len(counts)` axes of a box. A side may have no length."""
    x, weights = np.zeros((1, 0)), np.ones(1)
    for k, count in enumerate(counts):
        if lower[k] == upper[k]:
            x = np.column_stack([x, np.full(len(x), lower[k])])
            continue
        marks, (s, w) = _marks(shapes, x, lower, upper), roots_legendre(count)
        if (lower < upper)[k + 1 :].any():
            s, w = np.sin(np.pi / 2 * s), np.pi / 2 * np.cos(np.pi / 2 * s) * w
        rows, i = np.nonzero(np.diff(marks))
        halves = np.diff(marks)[rows, i, None] / 2
        along = marks[rows, i, None] + halves * (1 + s)
        x = np.column_stack([x[rows].repeat(count, 0), along.ravel()])
        weights = (weights[rows, None] * halves * w).ravel()
    return x, weights


def _on_sphere(
    ball: Ball,
    shapes: Sequence[Primitive],
    lower: np.ndarray,
    upper: np.ndarray,
    counts: Sequence[int],
) -> Surface:
    """Each normal has its point's weight as its length."""
    x, weights = in_parts([ball, *shapes], lower, upper, counts[:-1])
    x = np.column_stack([x, np.zeros(len(x))])
    last = ball._crossings(len(lower) - 1, x).ravel()
    x, weights = x.repeat(2, 0), weights.repeat(2)
    x[:, -1], kept = last, (lower[-1] <= last) & (last <= upper[-1])
    normals = (x[kept] - ball.centre) / ball.radius
    return x[kept], normals * (weights[kept] / np.abs(normals[:, -1]))[:, None]


def _on_outline(base: Primitive, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
    """The same for a plane shape, whose paths are cut where they leave the box."""
    s, w = roots_legendre(count)
    sides = [base._crossings(1 - k, np.array([lower, upper])) for k in (0, 1)]
    crossings = [
        np.insert(sides[k][end, :, None], k, x[k], 1)
        for k in (0, 1)
        for end, x in enumerate([lower, upper])
    ]
    z = as_complex(np.vstack(crossings))
    parts = []
    for path in (path for piece in base._pieces for path in piece):
        marks = np.unique([0, 1, *path.nearest(z[np.isfinite(z)])])
        halves = np.diff(marks)[:, None] / 2
        shares = (marks[:-1, None] + halves * (1 + s)).ravel()
        x, normals = (
            as_pairs(path(shares)),
            as_pairs(-1j * path.velocity(shares) * (halves * w).ravel()),
        )
        kept = ((lower <= x) & (x <= upper)).all(1)
        parts.append((x[kept], normals[kept]))
    return joined(parts, 2)


def _on_prism(
    prism: Swept,
    shapes: Sequence[Primitive],
    lower: np.ndarray,
    upper: np.ndarray,
    counts: Sequence[int],
) -> Surface:
    k = prism.axis
    parts = []
    for sign, end in zip((-1, 1), prism.between, strict=True):
        # An end on a face between two boxes counts in the one that holds the prism.
        if lower[k] <= end <= upper[k] and end != (upper[k], lower[k])[sign > 0]:
            box = np.where(np.arange(len(lower)) == k, end, [lower, upper])
            x, weights = in_parts([prism, *shapes], box[0], box[1], counts)
            weights = weights * (prism.base._depth(np.delete(x, k, 1)) > 0)
            parts.append((x, np.outer(sign * weights, np.eye(len(lower))[k])))
    across = np.delete(lower, k), np.delete(upper, k)
    x, normals = _on(prism.base, [], *across, [*counts[:k], *counts[k + 1 :]])
    x, normals = np.insert(x, k, 0, 1), np.insert(normals, k, 0, 1)
    first, last = np.clip(prism.between, lower[k], upper[k])
    crossings = [np.full((len(x), 2), (first, last)), *(shape._crossings(k, x) for shape in shapes)]
    marks = np.sort(np.fmin(np.hstack(crossings), last).clip(first))
    rows, i = np.nonzero(np.diff(marks))
    (s, w), halves = roots_legendre(counts[k]), np.diff(marks)[rows, i, None] / 2
    x, normals = x[rows].repeat(len(s), 0), normals[rows].repeat(len(s), 0)
    x[:, k] = (marks[rows, i, None] + halves * (1 + s)).ravel()
    return joined([*parts, (x, normals * (halves * w).reshape(-1, 1))], len(lower))


def _on(
    shape: Primitive,
    shapes: Sequence[Primitive],
    lower: np.ndarray,
    upper: np.ndarray,
    counts: Sequence[int],
) -> Surface:
    if len(lower) == 2:
        x, normals = _on_outline(shape, lower, upper, max(counts))
        is_beyond = ((x == lower) & (normals > 0) | (x == upper) & (normals < 0)).any(1)
        return x[~is_beyond], normals[~is_beyond]
    if isinstance(shape, Swept):
        return _on_prism(shape, shapes, lower, upper, counts)
    assert isinstance(shape, Ball)
    return _on_sphere(shape, shapes, lower, upper, counts)


def on_surface(
    shape: Primitive,
    shapes: Sequence[Primitive],
    lower: np.ndarray,
    upper: np.ndarray,
    counts: Sequence[int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, weights and the shape's outward normals, within a box that the other shapes cut."""
    x, normals = _on(shape, shapes, lower, upper, counts)
    weights = np.linalg.norm(normals, axis=1)
    kept = weights > 0
    return x[kept], weights[kept], normals[kept] / weights[kept, None]
