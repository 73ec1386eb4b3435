"""The path for many points: upsample the grid once, then read it through a short window.

Convolving with a window multiplies each frequency by the window's Fourier transform. So the fine
values are those of the interpolant with each coefficient divided by it. `csrc/window.hpp` does the
convolution.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from numpy.polynomial import chebyshev, legendre, polynomial
from torch import Tensor
from torch.nn.functional import pad

from bwler._native import extension
from bwler.axes import Axis
from bwler.axes._axis import EXACT
from bwler.ops._lines import from_coeffs, to_coeffs
from bwler.ops._memory import table

# Up to this many entries, one cached matrix upsamples faster than two FFTs.
_LARGEST_MATRIX = 600_000
# The fine grids may hold this many numbers together, or else as many as the samples.
_MOST_FINE_VALUES = 1 << 24


def _semicircle(x: np.ndarray, taps: int) -> np.ndarray:
    """exp(β (sqrt(1 - z²) - 1)), FINUFFT's window: about the best one for a modest oversampling."""
    square = (2 * x / taps) ** 2
    return np.exp(-2.36 * taps * square / (1 + np.sqrt(1 - square)))


def _spline(x: np.ndarray, taps: int) -> np.ndarray:
    """The B-spline for x >= 0. Its error, (2 oversampling - 1)^-taps, falls without limit."""
    terms = (
        (-1) ** k * math.comb(taps, k) * (taps / 2 - k - x).clip(0) ** (taps - 1)
        for k in range(taps)
    )
    return sum(terms, np.zeros_like(x)) / math.factorial(taps - 1)


class Window(NamedTuple):
    taps: int
    oversampling: float  # fine cells for each node
    shape: Callable[[np.ndarray, int], np.ndarray]

    def fine_shape(self, axes: tuple[Axis, ...]) -> list[int]:
        return [_cells(axis.n, self.oversampling) + extension.margin for axis in axes]


# Each is as accurate as its dtype. The spline halves the work per point where its grid is cheap.
WINDOWS = {
    torch.float32: [Window(8, 2.25, _semicircle)],
    torch.float64: [Window(16, 2.25, _semicircle), Window(8, 32, _spline)],
}


@functools.cache
def _cells(n: int, oversampling: float) -> int:
    return scipy.fft.next_fast_len(math.ceil(oversampling * n), real=True)


def _distance(window: Window, j: int, s: np.ndarray) -> np.ndarray:
    """From tap j to a point at s in its cell, in cells."""
    return (window.taps - 1 - 2 * j + s) / 2


@functools.cache
def _pieces(window: Window) -> np.ndarray:
    terms = extension.window_terms(window.taps)
    s = chebyshev.chebpts1(4 * terms)
    samples = (window.shape(_distance(window, j, s), window.taps) for j in range(window.taps // 2))
    return np.stack([chebyshev.cheb2poly(chebyshev.chebfit(s, y, terms - 1)) for y in samples])


def pieces(window: Window) -> Tensor:
    """Row j has the monomial coefficients of window_j(s), for the first half of the taps."""
    return torch.from_numpy(_pieces(window))


def _fine_grid(axis: Axis, window: Window) -> tuple[Axis, Tensor, Tensor]:
    cells = _cells(axis.n, window.oversampling)
    positions = torch.arange(cells + extension.margin, device="cpu") + 1 - window.taps // 2
    return axis._fine_grid(cells, positions)


def _sources(axis: Axis, window: Window) -> Tensor:
    return _fine_grid(axis, window)[2]


def _gains(axis: Axis, window: Window) -> Tensor:
    """One over the window's Fourier transform, at the frequency of each coefficient."""
    frequencies, (s, weights) = _fine_grid(axis, window)[1].numpy(), legendre.leggauss(14)
    terms = [
        np.cos(np.outer(frequencies, _distance(window, j, s)))
        * weights
        * polynomial.polyval(s, piece)
        for j, piece in enumerate(_pieces(window))
    ]
    return torch.from_numpy(1 / np.concatenate(terms, 1).sum(1))


def _by_transform(lines: Tensor, axis: Axis, window: Window, transposed: bool) -> Tensor:
    fine = _fine_grid(axis, window)[0]
    gains = table(_gains, lines.dtype, lines.device, axis, window)
    sources = table(_sources, torch.int64, lines.device, axis, window)
    if not transposed:
        coeffs = pad(axis._to_coeffs(lines) * gains, (0, fine.n - axis.n))
        return fine._from_coeffs(coeffs).index_select(-1, sources)
    folded = lines.new_zeros(*lines.shape[:-1], fine.n).index_add_(-1, sources, lines)
    return to_coeffs(axis, from_coeffs(fine, folded, True)[..., : axis.n] * gains, True)


def _matrix(axis: Axis, window: Window) -> Tensor:
    return _by_transform(torch.eye(axis.n, **EXACT), axis, window, False)


def upsample(
    values: Tensor, axes: tuple[Axis, ...], window: Window, transposed: bool = False
) -> Tensor:
    """From the nodes to the fine grid, or the adjoint of that."""
    # In float64, a product is also out of the reach of autocast and of reduced matmul precision.
    result = values.double()
    for axis, fine in zip(axes, window.fine_shape(axes), strict=True):
        lines = result.movedim(-len(axes), -1)
        if axis.n * fine <= _LARGEST_MATRIX:
            matrix = table(_matrix, lines.dtype, lines.device, axis, window)
            result = lines @ (matrix.T if transposed else matrix)
        else:
            result = _by_transform(lines, axis, window, transposed)
    return result.to(values.dtype).contiguous()


def _cost(samples: Tensor, axes: tuple[Axis, ...], window: Window, lanes: int) -> float:
    (groups, batch, count), shape = samples.shape, window.fine_shape(axes)
    d, fine = len(axes), math.prod(shape)
    if fine > _MOST_FINE_VALUES or groups * batch * fine > max(_MOST_FINE_VALUES, samples.numel()):
        return math.inf
    # A row of taps is an unaligned load, which is slower still once the grid outgrows the cache.
    loads = window.taps ** (d - 1) * math.ceil(window.taps / lanes)
    per_grid = 12 + loads * (4 if fine * samples.element_size() < 1 << 20 else 7)
    longest = max(axis.n for axis in axes)
    per_value, per_axis = (
        (20 + longest / 6, 1e6) if longest * max(shape) <= _LARGEST_MATRIX else (200, 5e6)
    )
    set_up = batch * fine * per_value + per_axis * d / groups
    return set_up + count * (batch * per_grid + d * 25 * window.taps / lanes)


def choose(samples: Tensor, axes: tuple[Axis, ...], vector_bytes: int | None) -> Window | None:
    """The fastest window, or None where the direct kernel is faster.

    Times are modelled in units of one vector operation of the direct kernel.
    """
    groups, batch, count = samples.shape
    if vector_bytes is None or groups * count < 256 or batch == 0:
        return None
    lanes = vector_bytes // samples.element_size()
    sizes = [axis.n for axis in axes]
    costs: dict[Window | None, float] = {
        None: count * (batch * math.prod(sizes) + 12 * sum(sizes)) / lanes
    }
    costs |= {window: _cost(samples, axes, window, lanes) for window in WINDOWS[samples.dtype]}
    return min(costs, key=costs.__getitem__)
