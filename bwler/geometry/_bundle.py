"""Many paths as arrays, so that one pass finds where any two of them meet."""

import sys
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from bwler.geometry._overlaps import overlaps
from bwler.geometry._paths import NEWTON_STEPS, SAMPLES, Path, as_pairs, between, cross

# The parameters that are evaluated at once, which keeps the arrays in the cache.
_BATCH = 2048
# False position gains half as many digits again at each step. Only a jump takes this many.
_MOST_ROOT_STEPS = 50
# A parameter that changes by less than this has converged.
_SETTLED = 2 * sys.float_info.epsilon
# The same for Newton's method, whose next change would be about its square.
_NEWTON_SETTLED = 1e-9

# From the numbers of some functions and a parameter for each, to their values.
Functions = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _roots(
    functions: Functions, numbers: np.ndarray, marks: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finds a root between each two marks in a row at which one function has opposite signs.

    The marks are sorted by the function's number, and then by size. It returns the number and the
    parameter of each root, by the Illinois form of false position.
    """
    first = np.flatnonzero((numbers[1:] == numbers[:-1]) & (values[1:] * values[:-1] < 0))
    roots = marks[first + 1]
    active = np.arange(len(first))
    a, b, at_a, at_b = marks[first], marks[first + 1], values[first], values[first + 1]
    for _ in range(_MOST_ROOT_STEPS):
        if not len(active):
            break
        roots[active] = c = b - (b - a) * (at_b / (at_b - at_a))
        at_c = functions(numbers[first[active]], c)
        has_passed = at_c * at_b < 0
        a, at_a = np.where(has_passed, b, a), np.where(has_passed, at_b, at_a / 2)
        goes_on = (np.abs(c - b) > _SETTLED) & (at_c != 0)
        active, a, b, at_a, at_b = (x[goes_on] for x in (active, a, c, at_a, at_c))
    return numbers[first], roots


def _unit(z: np.ndarray) -> np.ndarray:
    return z / np.maximum(np.abs(z), 1e-300)


class Bundle:
    """Its methods take flat arrays of equal length, where `index` has the numbers of paths.

    Attributes:
        lower: The lower corners `(paths, 2)` of boxes around them, as in `Path.bounds`.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self.starts = np.array([path.start for path in paths], complex)
        self.ends = np.array([path.end for path in paths], complex)
        self._is_curved = np.array([path.bulge is not None for path in paths], bool)
        terms = max((len(path.bulge) for path in paths if path.bulge is not None), default=3)
        bulges = np.zeros((len(paths), terms), complex)
        for row, path in zip(bulges, paths, strict=True):
            if path.bulge is not None:
                row[: len(path.bulge)] = path.bulge
        # The series of each bulge and of its first two derivatives, by real and imaginary parts.
        series = np.zeros((len(paths), terms, 3), complex)
        for order in range(3):
            series[:, : terms - order, order] = chebyshev.chebder(bulges, order, 2, axis=1)
        self._series = series.view(float)

        at_samples = chebyshev.chebvander(2 * SAMPLES - 1, terms - 1).T
        self._samples = between(self.starts[:, None], self.ends[:, None], SAMPLES)
        self._samples += bulges @ at_samples
        self.lengths = np.abs(np.diff(self._samples)).sum(1)
        margins = (self._is_curved * self.lengths / 100)[:, None]
        self.lower = as_pairs(self._samples).min(1) - margins
        self.upper = as_pairs(self._samples).max(1) + margins

    def jets(self, index: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Gives the points, the velocities and the accelerations, as three rows."""
        starts, ends = self.starts[index], self.ends[index]
        jets = np.stack([between(starts, ends, s), ends - starts, np.zeros_like(starts)])
        curved = np.flatnonzero(self._is_curved[index])
        for first in range(0, len(curved), _BATCH):
            batch = curved[first : first + _BATCH]
            table = chebyshev.chebvander(2 * s[batch] - 1, self._series.shape[1] - 1)
            sums = np.ascontiguousarray(table)[:, None] @ self._series[index[batch]]
            jets[:, batch] += sums.view(complex)[:, 0].T
        return jets

    def nearest(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Gives the parameter of the point of each path that is nearest to its z."""
        starts = self.starts[index]
        s = ((z - starts) / (self.ends[index] - starts)).real.clip(0, 1)
        active = np.flatnonzero(self._is_curved[index])
        for first in range(0, len(active), _BATCH):
            batch = active[first : first + _BATCH]
            s[batch] = SAMPLES[np.abs(z[batch, None] - self._samples[index[batch]]).argmin(1)]
        for _ in range(NEWTON_STEPS):
            if not len(active):
                break
            before = s[active]
            point, velocity, bend = self.jets(index[active], before)
            gap = (point - z[active]).conj()
            speed = np.abs(velocity) ** 2
            slope = np.maximum(speed + (gap * bend).real, speed / 4).clip(1e-300)
            s[active] = (before - (gap * velocity).real / slope).clip(0, 1)
            active = active[np.abs(s[active] - before) > _NEWTON_SETTLED]
        return s

    def distance(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Gives the distance of each z from its path."""
        return np.abs(self.jets(index, self.nearest(index, z))[0] - z)

    def neighbours(self, snap: float) -> tuple[np.ndarray, np.ndarray]:
        """Gives the numbers i < j of the paths whose bounds are within `snap` of each other."""
        first, second = zip(*overlaps(self.lower, self.upper + snap), strict=True)
        return np.concatenate(first), np.concatenate(second)

    def meetings(self, i: np.ndarray, j: np.ndarray, snap: float) -> tuple[np.ndarray, np.ndarray]:
        """Finds where paths i cross paths j, or touch them to within `snap`.

        It returns for each point the number of its pair, and the points. Those at the ends of a
        path may be missing.
        """
        a, b = np.where(self._is_curved[i], (i, j), (j, i))
        straight, curved = np.flatnonzero(~self._is_curved[a]), np.flatnonzero(self._is_curved[a])
        pairs, s = self._of_chords(a[straight], b[straight], snap)
        pairs = straight[pairs]
        if len(curved):
            more, parameters = self._of_curves(a[curved], b[curved], snap)
            pairs, s = np.append(pairs, curved[more]), np.append(s, parameters)
        points = self.jets(a[pairs], s)[0]
        is_on_both = self.distance(b[pairs], points) <= snap
        return pairs[is_on_both], points[is_on_both]

    def _of_chords(
        self, a: np.ndarray, b: np.ndarray, snap: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finds the pairs in which chord a crosses the line of chord b, and where along a."""
        tangents = _unit(self.ends - self.starts)[b]
        first = cross(tangents, self.starts[a] - self.starts[b])
        last = cross(tangents, self.ends[a] - self.starts[b])
        pairs = np.flatnonzero((first * last < 0) & (np.minimum(abs(first), abs(last)) > snap))
        return pairs, first[pairs] / (first - last)[pairs]

    def _of_curves(
        self, a: np.ndarray, b: np.ndarray, snap: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finds the pairs and the parameters at which a is parallel to b, or changes its side."""

        def height_and_slope(pairs: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z, velocity, _ = self.jets(a[pairs], s)
            foot, along, _ = self.jets(b[pairs], self.nearest(b[pairs], z))
            tangent = _unit(along)
            return cross(tangent, z - foot), cross(tangent, _unit(velocity))

        pairs = np.arange(len(a)).repeat(len(SAMPLES))
        marks = np.tile(SAMPLES, len(a))
        heights, slopes = height_and_slope(pairs, marks)
        is_clear = np.abs(slopes) > snap / self.lengths[a[pairs]]
        parallel_pairs, parallel = _roots(
            lambda *at: height_and_slope(*at)[1], pairs[is_clear], marks[is_clear], slopes[is_clear]
        )

        # Between two places where they are parallel, they cross at most once.
        pairs, marks = np.append(pairs, parallel_pairs), np.append(marks, parallel)
        heights = np.append(heights, height_and_slope(parallel_pairs, parallel)[0])
        order = np.lexsort((marks, pairs))
        order = order[np.abs(heights[order]) > snap]
        crossing_pairs, crossings = _roots(
            lambda *at: height_and_slope(*at)[0], pairs[order], marks[order], heights[order]
        )
        return np.append(parallel_pairs, crossing_pairs), np.append(parallel, crossings)
