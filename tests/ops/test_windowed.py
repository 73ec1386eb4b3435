"""The path for many points, forced on inputs of every size."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, cardinal, grids, inside, randn, tensor

from bwler import Chebyshev, Fourier, reference
from bwler.axes._axis import keys
from bwler.ops import _paths, _windowed

WINDOWS = [(dtype, window) for dtype, windows in _windowed.WINDOWS.items() for window in windows]


@pytest.fixture(params=WINDOWS, ids=lambda pair: f"{pair[0]}-{pair[1].taps}")
def dtype(request, monkeypatch):
    monkeypatch.setattr(_paths, "choose", lambda *_: request.param[1])
    return request.param[0]


@given(data=st.data(), sets=st.sampled_from([1, 2]), count=st.sampled_from([1, 13, 250]))
def test_values_and_adjoint(native_ops, dtype, data, sets, count):
    axes = data.draw(grids(2 if _paths.choose().oversampling > 4 else 3))
    values = randn(sets, 2, *(axis.n for axis in axes)).to(dtype).requires_grad_()
    points, weights = inside(axes, sets, 1, count).to(dtype), randn(sets, 2, count).to(dtype)
    matrix = cardinal(axes, points.flatten(0, 2)).reshape(sets, count, -1)
    samples = native_ops.bary_interp(values, points, axes)
    tolerance = 2000 * torch.finfo(dtype).eps
    assert_near(samples, values.double().flatten(2) @ matrix.mT, tolerance)
    assert_near(
        torch.autograd.grad(samples, values, weights)[0].flatten(2),
        weights.double() @ matrix,
        tolerance,
    )


@pytest.mark.parametrize(
    "axis", [Chebyshev(40, 0, 3), Chebyshev(1001, 0, 3), Fourier(40), Fourier(1001)]
)
def test_a_smooth_function_to_rounding_up_to_the_ends(native_ops, dtype, axis):
    ends = tensor([axis.lower, axis.upper, 1e-30, axis.upper - 1e-15, 0.75, 1.5, 2.25])
    x = torch.cat([ends, axis.nodes(), inside([axis], 500)[:, 0]]).to(dtype)
    values = axis.nodes().sin().exp().to(dtype).requires_grad_()
    samples = native_ops.bary_interp(values, x, axis)
    assert_near(samples, x.double().sin().exp(), 20 * torch.finfo(dtype).eps)
    (grad,) = torch.autograd.grad(samples.sum(), values)
    assert_near(grad @ values, samples.sum(), 100 * torch.finfo(dtype).eps)


def test_points_that_are_outside_or_have_no_value(native_ops, dtype):
    axes = Chebyshev(3), Fourier(4)
    values = torch.ones(3, 4, dtype=dtype, requires_grad=True)
    points = torch.tensor([[0, -1e30], [math.nan, 0], [0, math.inf], [0, -1e-30]], dtype=dtype)
    samples = native_ops.bary_interp(values, points, axes)
    assert_near(samples.nan_to_num(7), [1, 7, 7, 1], 1e-6)
    assert_near(torch.autograd.grad(samples.nansum(), values)[0].sum(), 2.0, 1e-6)
    with pytest.raises(ValueError, match="outside axis 0"):
        native_ops.bary_interp(values, points.flip(1), axes)


def test_autocast_does_not_reach_inside(native_ops, dtype):
    x = torch.rand(20, dtype=dtype)
    with torch.autocast(x.device.type, torch.float16):
        assert_near(native_ops.bary_interp(Chebyshev(20).nodes(dtype).exp(), x), x.exp(), 2e-6)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("axes", "points"),
    [
        ((Chebyshev(70), Fourier(77)), 70_001),
        ((Chebyshev(8), Fourier(9), Chebyshev(12)), 20_003),
        ((Fourier(2), Chebyshev(3)) * 2, 1101),
    ],
)
def test_enough_points_to_be_sorted(cpu_ops, threads, monkeypatch, axes, points, count):
    threads(count)
    monkeypatch.setattr(_paths, "choose", lambda *_: _windowed.WINDOWS[torch.float64][0])
    values = randn(2, *(axis.n for axis in axes), requires_grad=True)
    x, weights = inside(axes, points), randn(2, points)
    x[::50] = tensor([axis.upper for axis in axes])
    found, expected = (ops.bary_interp(values, x, axes) for ops in (cpu_ops, reference))
    assert_near(found, expected, 1e-13)
    assert_near(*(torch.autograd.grad(y, values, weights)[0] for y in (found, expected)), 1e-13)


@pytest.mark.parametrize("axis", [Chebyshev(7001), Fourier(9000)])
def test_one_very_long_line(cpu_ops, axis):
    values, x = axis.nodes().sin().exp().requires_grad_(), inside([axis], 10_000)[:, 0]
    samples = cpu_ops.bary_interp(values, x, axis)
    assert_near(samples, x.sin().exp(), 1e-14)
    (grad,) = torch.autograd.grad(samples.sum(), values)
    assert_near(grad @ axis.nodes().cos(), x.cos().sum(), 1e-12)


@pytest.mark.parametrize("vector_bytes", [32, 64, None])
def test_only_many_points_on_a_large_grid_take_this_path(vector_bytes):
    def choice(n, count):
        return _paths.choose(
            keys((Chebyshev(n),) * 2), (1, 1, count), torch.float64, vector_bytes, True, False
        )

    assert (choice(81, 100), choice(4, 10**6)) == ("direct", "direct")
    assert choice(321, 10**6).taps == 16
