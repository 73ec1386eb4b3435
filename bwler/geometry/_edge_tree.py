"""The depth of points in a polygon, from a tree of boxes around runs of consecutive edges.

A run whose box is clear of a point is not opened. The box's distance is at most the run's, and a
ray from the point crosses the run an odd number of times exactly if it crosses the run's chord.
"""

from typing import NamedTuple

import numpy as np

# The runs that a run is made of.
_BRANCHES = 4
# The top of the tree has at most this many runs. A polygon with no more edges gets exact distances.
_MOST_ROOTS = 16
# A box is clear of a point that is farther than this share of its diagonal.
_CLEAR = 1 / 8
# The points that are taken at once, which keeps the arrays in the cache.
_BATCH = 1024


class _Runs(NamedTuple):
    """One level of the tree. Each array is `(2, runs)`."""

    start: np.ndarray
    end: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def merged(self) -> "_Runs":
        """Makes the level above."""
        count = self.start.shape[1]
        first = np.arange(0, count, _BRANCHES)
        return _Runs(
            self.start[:, first],
            self.end[:, np.minimum(first + _BRANCHES, count) - 1],
            np.minimum.reduceat(self.lower, first, 1),
            np.maximum.reduceat(self.upper, first, 1),
        )

    def spans(self, runs: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Tells whether each run's ends are on opposite sides of a height."""
        return (self.start[1][runs] <= y) != (self.end[1][runs] <= y)


class EdgeTree:
    """It holds the edges of a closed path through `vertices`, which are `(n, 2)`."""

    def __init__(self, vertices: np.ndarray) -> None:
        start = vertices.T.copy()
        end = np.roll(start, -1, 1)
        self._levels = [_Runs(start, end, np.minimum(start, end), np.maximum(start, end))]
        while self._levels[0].start.shape[1] > _MOST_ROOTS:
            self._levels.insert(0, self._levels[0].merged())

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Is positive inside. In size it is between a ninth of the distance and all of it."""
        depths = np.empty(len(points))
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            for first in range(0, len(points), _BATCH):
                batch = slice(first, first + _BATCH)
                depths[batch] = self._depth(*points[batch].T)
        return depths

    def _depth(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        squares = np.full(len(xs), np.inf)
        crossings = np.zeros(len(xs), int)
        # Each entry is a point, and a run that it has yet to look at.
        owners, runs = np.indices((len(xs), self._levels[0].start.shape[1])).reshape(2, -1)
        for level, below in zip(self._levels, self._levels[1:], strict=False):
            x, y = xs[owners], ys[owners]
            left, bottom = level.lower.take(runs, 1)
            right, top = level.upper.take(runs, 1)
            gaps = (x - x.clip(left, right)) ** 2 + (y - y.clip(bottom, top)) ** 2
            is_open = gaps <= _CLEAR**2 * ((right - left) ** 2 + (top - bottom) ** 2)
            np.minimum.at(squares, owners, np.where(is_open, np.inf, gaps))
            is_crossed = ~is_open & (left > x) & level.spans(runs, y)
            crossings += np.bincount(owners[is_crossed], minlength=len(xs))

            runs = (_BRANCHES * runs[is_open, None] + np.arange(_BRANCHES)).ravel()
            exists = runs < below.start.shape[1]
            owners, runs = owners[is_open].repeat(_BRANCHES)[exists], runs[exists]

        edges = self._levels[-1]
        x, y = xs[owners], ys[owners]
        x0, y0 = starts = edges.start.take(runs, 1)
        dx, dy = edges.end.take(runs, 1) - starts
        shares = (((x - x0) * dx + (y - y0) * dy) / (dx**2 + dy**2)).clip(0, 1)
        np.minimum.at(squares, owners, (x - x0 - shares * dx) ** 2 + (y - y0 - shares * dy) ** 2)
        is_crossed = edges.spans(runs, y) & (x0 + (y - y0) / dy * dx > x)
        crossings += np.bincount(owners[is_crossed], minlength=len(xs))
        return np.where(crossings % 2, 1, -1) * np.sqrt(squares)
