"""Interpolants built by NumPy and SciPy, with no code of bwler's but the nodes."""

import itertools
import math

import numpy as np
import torch
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline, make_interp_spline

from bwler import Chebyshev, Fourier, Piecewise, Uniform


def tensor(data, **options):
    return torch.tensor(data, dtype=torch.float64, **options)


def randn(*shape, **options):
    return torch.randn(shape, dtype=torch.float64, **options)


def basis(axis, x, order=0):
    """The derivative of each basis function at each x, with shape (*x.shape, n)."""
    x, length = np.asarray(x, dtype=np.float64), axis.upper - axis.lower
    if not isinstance(axis, Fourier):
        coeffs = chebyshev.chebder(np.eye(axis.n), order, 2 / length)
        return chebyshev.chebvander(2 * (x - axis.lower) / length - 1, len(coeffs) - 1) @ coeffs
    index = np.arange(axis.n)
    rate = (index + 1) // 2 * 2 * math.pi / length
    waves = 1j**order * rate**order * np.exp(1j * rate * (x[..., None] - axis.lower))
    return np.where((index % 2 == 0) & (index > 0), waves.imag, waves.real)


def on_grid(coeffs, axes, coords=None, deriv=None):
    out = np.asarray(coeffs)
    for k, axis in enumerate(axes):
        x = axis.nodes() if coords is None else coords[k]
        matrix = basis(axis, x.cpu().numpy(), deriv[k] if deriv else 0)
        out = np.moveaxis(out, -len(axes), -1) @ matrix.T
    return tensor(out)


def spline(axis, values):
    """SciPy's interpolant on a `Uniform` axis, of values (n, ...)."""
    if axis.degree == 0:
        return BSpline(np.linspace(axis.lower, axis.upper, axis.n + 1), values, 0)
    return make_interp_spline(axis.nodes().cpu().numpy(), values, axis.degree)


def _on_one_axis(axis, x, order):
    if isinstance(axis, Uniform):
        return spline(axis, np.eye(axis.n))(x, order)
    if isinstance(axis, Piecewise):
        n = axis.n // (len(axis.breaks) - 1)
        blocks = [
            _on_one_axis(Chebyshev(n, lower, upper), x.clip(lower, upper), order)
            * ((lower <= x) & (x < upper))[:, None]
            for lower, upper in itertools.pairwise(axis.breaks)
        ]
        return np.concatenate(blocks, 1)
    return basis(axis, x, order) @ np.linalg.inv(basis(axis, axis.nodes().cpu().numpy()))


def cardinal(axes, points, deriv=None):
    """The matrix (M, n1 * ... * nd) from node values to values at the points."""
    rows = np.ones((len(points), 1))
    for k, axis in enumerate(axes):
        one = _on_one_axis(axis, points[:, k].cpu().numpy(), 0 if deriv is None else deriv[k])
        rows = (rows[:, :, None] * one[:, None, :]).reshape(len(points), rows.shape[1] * axis.n)
    return tensor(rows)


def inside(axes, *shape):
    lower, upper = tensor([[axis.lower, axis.upper] for axis in axes]).T
    return lower + (upper - lower) * torch.rand(*shape, len(axes), dtype=torch.float64)


def assert_near(actual, expected, tolerance):
    """The largest error is within `tolerance` times the largest expected entry, or times 1."""
    expected = torch.as_tensor(expected, dtype=None if torch.is_tensor(expected) else torch.float64)
    actual, expected = actual.detach().cpu(), expected.detach().cpu()
    assert actual.shape == expected.shape
    if expected.numel():
        assert (actual - expected).abs().max() <= tolerance * max(1.0, expected.abs().max())


@st.composite
def grids(draw, most_dims=4):
    d = draw(st.integers(1, most_dims))
    axes = []
    for _ in range(d):
        kind = draw(st.sampled_from([Chebyshev, Fourier]))
        lower = draw(st.sampled_from([-1.0, 0.0, -0.3, 2.0]))
        length = draw(st.sampled_from([1.0, 2.0, 2 * math.pi]))
        axes.append(kind(draw(st.integers(1, [70, 30, 11, 6][d - 1])), lower, lower + length))
    return tuple(axes)
