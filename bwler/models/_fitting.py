"""Least squares on scattered data, by conjugate gradients on the ops.

Evenly spread data need few steps with a preconditioner that knows only the axes. Otherwise the
normal matrix, a band, is factored, and a few steps restore the digits that squaring it has lost.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from bwler._calls import derivative_steps
from bwler.axes import Axis, Uniform
from bwler.axes._axis import keys
from bwler.models._roughness import Map, Roughness
from bwler.ops import _rules

# The most numbers in the band, and in the samples of the channels that go through the op together.
_LARGEST_BAND, _MOST_SAMPLES = 1 << 27, 1 << 23
# Beyond this many nodes, an axis's modes take longer to find than the band's factor.
_MOST_MODES = 1024
# It gives up after so many steps that do not halve the error twice: the first number while another
# method is left.
_HASTY, _PATIENT = 30, 100
# The steps end once they would change the fit by less than this share of the data. An
# ill-conditioned fit may stall at the second number times that.
_ROUNDING, _NOISE = 1e-15, 1e5
# This share is added to the band's diagonal, so that it has a factor whatever the data.
_SHIFT = 1e-14
# The data determine the fit if random values can be found again from their samples this well.
_RECOVERED = 1e-5
# Rounding may spoil a fit with more nodes than this in the length that it smooths over.
_FINEST = 300


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).reshape(len(a), -1).sum(1)


class _LeastSquares:
    """Grids are `(count, n1, ..., nd)`, and samples `(count, M)`."""

    def __init__(self, points: Tensor, axes: tuple[Axis, ...], smoothing: float) -> None:
        self.points, self.axes, self.shape = points[None], axes, tuple(axis.n for axis in axes)
        self.count, self.roughness = len(points), Roughness(axes, smoothing)
        self._key = keys(derivative_steps(axes, (0,) * len(axes))[1])

    def sample(self, grids: np.ndarray) -> np.ndarray:
        return _rules.evaluate(torch.from_numpy(grids)[None], self.points, self._key, None)[
            0
        ].numpy()

    def spread(self, samples: np.ndarray) -> np.ndarray:
        sums = _rules.scatter(torch.from_numpy(samples)[None], self.points, self._key)
        return sums[0].numpy() / self.count

    def normal(self, grids: np.ndarray) -> np.ndarray:
        return self.spread(self.sample(grids)) + self.roughness.times(grids)

    def solve(
        self, data: np.ndarray, pulls: np.ndarray, inverse: Map, patience: int
    ) -> np.ndarray | None:
        """Minimises misfit and roughness, less twice the product with `pulls`, if it can."""
        grids, direction = np.zeros((2, len(data), *self.shape))
        misfit, before = data.copy(), np.ones(len(data))
        each = (slice(None),) + (None,) * len(self.shape)
        floor, promises = _ROUNDING**2 * _dots(data, data).max() / self.count, list[float]()
        while True:
            descent = self.spread(misfit) + pulls
            improved = inverse(descent)
            promise = _dots(descent, improved)
            promises.append(min([promise.max(), *promises[-1:]]))
            if not (is_open := promise > floor).any():
                return grids
            if len(promises) > patience and not promises[-1] < promises[-1 - patience] / 16:
                return grids if promises[-1] < floor * _NOISE**2 else None
            direction = improved + (is_open * promise / before)[each] * direction
            before = np.where(is_open, promise, np.inf)
            image, bent = self.sample(direction), self.roughness.times(direction)
            curvature = _dots(image, image) / self.count + _dots(direction, bent)
            length = _dots(direction, descent) / np.where(
                is_open & (curvature > 0), curvature, np.inf
            )
            grids += length[each] * direction
            misfit -= length[:, None] * image
            pulls = pulls - length[each] * bent


class _Band:
    """The normal matrix, with the axes in the order that makes its band narrowest."""

    def __init__(self, problem: _LeastSquares) -> None:
        self.problem, shape = problem, problem.shape
        # How far apart two nodes may be along each axis, and still be coupled.
        self.reaches = [
            max(axis.degree, 2 * (problem.roughness.weight > 0))
            if isinstance(axis, Uniform)
            else axis._panel.n - 1
            for axis in problem.axes
        ]
        order = sorted(range(len(shape)), key=lambda k: self.reaches[k] / shape[k])
        self.strides = [
            math.prod(shape[j] for j in order[order.index(k) + 1 :]) for k in range(len(shape))
        ]
        self.size = math.prod(shape)
        self.width = min(1 + int(np.dot(self.reaches, self.strides)), self.size)

    def _places(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        parts = [index * stride for index, stride in zip(indices, self.strides, strict=True)]
        return functools.reduce(np.add.outer, parts).ravel()

    def _entries(self) -> np.ndarray:
        """One product gives many columns, if those are too far apart to share a row."""
        shape, band = self.problem.shape, np.zeros((self.width, self.size), order="F")
        nodes, rows = [np.arange(n) for n in shape], self._places([np.arange(n) for n in shape])
        periods = [min(2 * reach + 1, n) for reach, n in zip(self.reaches, shape, strict=True)]
        combs = list(np.ndindex(*periods))
        together = max(_MOST_SAMPLES // max(self.problem.count, self.size), 1)
        for first in range(0, len(combs), together):
            some = combs[first : first + together]
            grids = np.zeros((len(some), *shape))
            for grid, comb in zip(grids, some, strict=True):
                grid[tuple(map(slice, comb, shape, periods))] = 1
            for product, comb in zip(self.problem.normal(grids), some, strict=True):
                # Along each axis, the one tooth of the comb in a window around each node.
                windows = [
                    (i - p // 2).clip(0, len(i) - p) for i, p in zip(nodes, periods, strict=True)
                ]
                teeth = [w + (c - w) % p for w, c, p in zip(windows, comb, periods, strict=True)]
                columns = self._places(teeth)
                kept = (rows >= columns) & (rows - columns < self.width)
                band[(rows - columns)[kept], columns[kept]] = product.ravel()[kept]
        return band

    def inverse(self) -> Map | None:
        """None if the matrix is singular."""
        band, places = self._entries(), self._places([np.arange(n) for n in self.problem.shape])
        band[0] *= 1 + _SHIFT
        try:
            factor = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None

        def solve(grids: np.ndarray) -> np.ndarray:
            columns = np.empty((self.size, len(grids)))
            columns[places] = grids.reshape(len(grids), -1).T
            columns = scipy.linalg.cho_solve_banded((factor, True), columns, check_finite=False)
            return columns[places].T.reshape(grids.shape)

        return solve


def _undetermined(problem: _LeastSquares) -> ValueError:
    smoothing, grid = problem.roughness.weight, " × ".join(map(str, problem.shape))
    start = f"the {problem.count} points do not determine all the values of a grid of {grid}"
    if not smoothing:
        return ValueError(
            f"{start}: they are too few, or leave gaps. Use fewer nodes, or pass smoothing=1e-8 or "
            "so, which fills the gaps smoothly"
        )
    if max(problem.shape) > (finest := _FINEST / smoothing**0.25):
        return ValueError(
            f"a grid of {grid} is so much finer than what smoothing={smoothing!r} leaves that "
            f"rounding spoils the fit. Use at most {finest:.0f} nodes an axis, or less smoothing"
        )
    return ValueError(
        f"{start}, even with smoothing={smoothing!r}. Use fewer nodes or more smoothing, and check "
        "that the points spread along every axis and reach every panel"
    )


def _preconditioners(problem: _LeastSquares) -> Iterator[tuple[Map, int]]:
    """In the order to try them, each with its patience."""
    band = _Band(problem)
    fits = band.width * band.size <= _LARGEST_BAND
    if not fits or max(problem.shape) <= _MOST_MODES:
        yield problem.roughness.inverse_with_even_data(), _HASTY if fits else _PATIENT
    if fits and (inverse := band.inverse()) is not None:
        yield inverse, _HASTY


def least_squares(points: Tensor, data: Tensor, axes: tuple[Axis, ...], smoothing: float) -> Tensor:
    """The values `(outputs, n1, ..., nd)` for data `(outputs, M)`. All are float64 on the CPU."""
    problem = _LeastSquares(points, axes, smoothing)
    if not smoothing and problem.count < math.prod(problem.shape):
        raise _undetermined(problem)

    # One more output, whose fit is known, shows whether the others can be trusted.
    known = np.random.default_rng(0).uniform(-1, 1, (1, *problem.shape))
    sizes = data.abs().amax(1, keepdim=True).numpy().clip(1e-300)
    samples = np.concatenate([data.numpy() / sizes, problem.sample(known)])
    pulls = np.zeros((len(samples), *problem.shape))
    pulls[-1:] = problem.roughness.times(known)
    attempts = (problem.solve(samples, pulls, *method) for method in _preconditioners(problem))
    grids = next((found for found in attempts if found is not None), None)
    if grids is None or not np.abs(grids[-1] - known).max() <= _RECOVERED:
        raise _undetermined(problem)

    values = torch.from_numpy(grids[:-1] * sizes.reshape(-1, *[1] * len(axes)))
    for k, axis in enumerate(axes, 1):
        if isinstance(axis, Uniform):
            values = _rules.along(values, k, axis._key, "from_coeffs", 0, False)
    return values
