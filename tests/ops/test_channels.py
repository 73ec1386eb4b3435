"""What one channel holds never reaches another, on any path."""

import math

import pytest
import torch
from oracle import assert_near, cardinal, inside, on_grid, randn

from bwler import Chebyshev, Fourier
from bwler.ops import _paths, _windowed

METHODS = [
    (dtype, method)
    for dtype, windows in _windowed.WINDOWS.items()
    for method in ("direct", "product", *windows)
]
SPOILERS = [math.nan, math.inf, 1e30]


@pytest.mark.parametrize(("dtype", "method"), METHODS, ids=lambda x: getattr(x, "taps", str(x)))
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_in_evaluation_and_its_adjoint(cpu_ops, monkeypatch, dtype, method, spoiler):
    monkeypatch.setattr(_paths, "choose", lambda *_: method)
    axes, tolerance = (Chebyshev(11), Fourier(10)), 200 * torch.finfo(dtype).eps
    values, weights = randn(4, 11, 10).to(dtype), randn(4, 300).to(dtype)
    values[1], weights[1], values[3], weights[3] = spoiler, spoiler, 0, 0
    points = inside(axes, 300).to(dtype)
    samples = cpu_ops.bary_interp(values.requires_grad_(), points, axes)
    (grad,) = torch.autograd.grad(samples, values, weights)
    matrix = cardinal(axes, points.double())
    assert_near(samples[::2], values[::2].double().flatten(1) @ matrix.T, tolerance)
    assert_near(grad[::2].flatten(1), weights[::2].double() @ matrix, tolerance)
    assert not samples[3].any()
    assert not grad[3].any()
    assert samples[1].isfinite().any() == grad[1].isfinite().any() == math.isfinite(spoiler)


@pytest.mark.parametrize("axis", [Chebyshev(513), Fourier(512), Chebyshev(9)])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_in_a_derivative(native_ops, axis, spoiler):
    coeffs = randn(19, axis.n).cpu().numpy()
    values = 1e-200 * on_grid(coeffs, [axis])
    values[0, 3] = spoiler
    found = native_ops.differentiate(values, 1, axis)
    assert_near(1e200 * found[1:], on_grid(coeffs, [axis], None, [1])[1:], 1e-11)
    assert found[0].isfinite().all() == math.isfinite(spoiler)
