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
from bwler.axes._spectral import Spectral
from bwler.ops import _devices
from bwler.ops._lines import from_coeffs, to_coeffs
from bwler.ops._memory import FineLine, table

# Up to this many entries, one cached matrix upsamples faster than two FFTs.
_LARGEST_MATRIX = 600_000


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
    oversampling: float  # fine cells for each gap between nodes
    shape: Callable[[np.ndarray, int], np.ndarray]

    def fine_shape(self, axes: tuple[Axis, ...]) -> list[int]:
        return [_cells(axis, self.oversampling) + extension.margin for axis in axes]


# Each is as accurate as its dtype. The spline halves the work per point where its grid is cheap.
WINDOWS = {
    torch.float32: [Window(8, 2.25, _semicircle)],
    torch.float64: [Window(16, 2.25, _semicircle), Window(8, 32, _spline)],
}


@functools.lru_cache(maxsize=1024)
def _cells(axis: Axis, oversampling: float) -> int:
    """A Fourier axis has those of its derivative, which may take one more node."""
    gaps = axis.n | 1 if axis.periodic else max(axis.n - 1, 1)
    return scipy.fft.next_fast_len(math.ceil(oversampling * gaps), real=True)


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


def _fine_grid(axis: Spectral, window: Window) -> tuple[Spectral, Tensor, Tensor]:
    cells = _cells(axis, window.oversampling)
    positions = torch.arange(cells + extension.margin, device="cpu") + 1 - window.taps // 2
    return axis._fine_grid(cells, positions)


def _sources(axis: Spectral, window: Window) -> Tensor:
    return _fine_grid(axis, window)[2]


def _gains(axis: Spectral, window: Window) -> Tensor:
    """One over the window's Fourier transform, at the frequency of each coefficient."""
    frequencies, (s, weights) = _fine_grid(axis, window)[1].numpy(), legendre.leggauss(14)
    terms = [
        np.cos(np.outer(frequencies, _distance(window, j, s)))
        * weights
        * polynomial.polyval(s, piece)
        for j, piece in enumerate(_pieces(window))
    ]
    return torch.from_numpy(1 / np.concatenate(terms, 1).sum(1))


def _by_transform(lines: Tensor, axis: Spectral, window: Window, transposed: bool) -> Tensor:
    fine = _fine_grid(axis, window)[0]
    gains = table(_gains, lines.dtype, lines.device, axis, window)
    sources = table(_sources, torch.int64, lines.device, axis, window)
    if not transposed:
        coeffs = pad(axis._to_coeffs(lines) * gains, (0, fine.n - axis.n))
        return fine._from_coeffs(coeffs).index_select(-1, sources)
    folded = lines.new_zeros(*lines.shape[:-1], fine.n).index_add_(-1, sources, lines)
    return to_coeffs(axis, from_coeffs(fine, folded, True)[..., : axis.n] * gains, True)


def _matrix(axis: Spectral, window: Window) -> Tensor:
    return _by_transform(torch.eye(axis.n, **EXACT), axis, window, False)


@functools.lru_cache(maxsize=256)
def fine_period(axis: Spectral, window: Window) -> int:
    return _fine_grid(axis, window)[0]._transform_period()


def _in_torch(values: Tensor, dim: int, axis: Spectral, window: Window, transposed: bool) -> Tensor:
    # In float64, a product is also out of the reach of autocast and of reduced matmul precision.
    lines = values.double().movedim(dim, -1)
    if axis.n * window.fine_shape((axis,))[0] <= _LARGEST_MATRIX:
        matrix = table(_matrix, lines.dtype, lines.device, axis, window)
        lines = lines @ (matrix.T if transposed else matrix)
    else:
        lines = _by_transform(lines, axis, window, transposed)
    return lines.movedim(-1, dim).to(values.dtype).contiguous()


def upsample(
    values: Tensor, axes: tuple[Axis, ...], window: Window, transposed: bool = False
) -> Tensor:
    """From the nodes to the fine grid, or the adjoint of that. The values are contiguous."""
    kernels = _devices.kernels_for(values)
    steps = list(enumerate(zip(axes, window.fine_shape(axes), strict=True), 2))
    for dim, (axis, size) in reversed(steps) if transposed else steps:
        assert isinstance(axis, Spectral)
        gains = table(_gains, values.dtype, values.device, axis, window)
        fine = FineLine(fine_period(axis, window), gains, size, window.taps // 2 - 1)
        found = kernels.upsample(values, dim, axis, fine, transposed)
        values = _in_torch(values, dim, axis, window, transposed) if found is None else found
    return values
