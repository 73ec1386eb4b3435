"""Gauss's rule on the part of a box within some balls or outside them, or on a sphere.

It takes one axis after another. Along each, the integral over the later axes is smooth between the
places where a sphere, or its section by their faces, begins or ends. There it goes as a power of a
square root, which a sine of the parameter makes smooth. Where two spheres cut each other it is not.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from bwler.geometry._ball import Ball


def _marks(
    balls: Sequence[Ball], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """`(points, marks)` in ascending order, along the axis after those that x has."""
    k, found = x.shape[1], []
    for ball in balls:
        centre = np.array(ball.centre)
        left = ball.radius**2 - np.square(x - centre[:k]).sum(1)
        later = zip(lower[k + 1 :] - centre[k + 1 :], upper[k + 1 :] - centre[k + 1 :], strict=True)
        for gaps in itertools.product(
            *({a, b} | ({0.0} if a < 0 < b else set()) for a, b in later)
        ):
            square = left - np.square(gaps).sum()
            half = np.sqrt(np.where(square > 0, square, np.inf))
            found += [centre[k] - half, centre[k] + half]
    ends = [np.full(len(x), lower[k]), np.full(len(x), upper[k])]
    return np.sort(np.stack([*ends, *found], 1).clip(lower[k], upper[k]))


def in_parts(
    balls: Sequence[Ball], lower: np.ndarray, upper: np.ndarray, counts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights in the first `len(counts)` axes of a box. A side may have no length."""
    x, weights = np.zeros((1, 0)), np.ones(1)
    for k, count in enumerate(counts):
        if lower[k] == upper[k]:
            x = np.column_stack([x, np.full(len(x), lower[k])])
            continue
        marks, (s, w) = _marks(balls, x, lower, upper), roots_legendre(count)
        if (lower < upper)[k + 1 :].any():
            s, w = np.sin(np.pi / 2 * s), np.pi / 2 * np.cos(np.pi / 2 * s) * w
        rows, i = np.nonzero(np.diff(marks))
        halves = np.diff(marks)[rows, i, None] / 2
        along = marks[rows, i, None] + halves * (1 + s)
        x = np.column_stack([x[rows].repeat(count, 0), along.ravel()])
        weights = (weights[rows, None] * halves * w).ravel()
    return x, weights


def on_sphere(
    ball: Ball, balls: Sequence[Ball], lower: np.ndarray, upper: np.ndarray, counts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, weights and the ball's outward normals, within a box."""
    x, weights = in_parts(balls, lower, upper, counts[:-1])
    x = np.column_stack([x, np.zeros(len(x))])
    last = ball._crossings(len(lower) - 1, x).ravel()
    x, weights = x.repeat(2, 0), weights.repeat(2)
    x[:, -1], kept = last, (lower[-1] <= last) & (last <= upper[-1])
    normals = (x[kept] - ball.centre) / ball.radius
    return x[kept], weights[kept] / np.abs(normals[:, -1]), normals
