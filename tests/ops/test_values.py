"""The ops against interpolants whose coefficients are known."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, cardinal, grids, inside, on_grid, randn, tensor

from bwler import Chebyshev, Fourier

TOLERANCE = {torch.float64: 1e-12, torch.float32: 2e-4}
dtypes = st.sampled_from(list(TOLERANCE))
counts = st.sampled_from([1, 2, 7, 31, 33, 65, 200])
batches = st.sampled_from([(), (1,), (3,), (2, 7)])


def orders(data, axes):
    return [data.draw(st.integers(0, 2)) for _ in axes]


def sizes(axes):
    return [axis.n for axis in axes]


@given(grids(), batches, counts, dtypes, st.data())
def test_scattered_points(ops, axes, batch, count, dtype, data):
    deriv = orders(data, axes)
    values, points = randn(*batch, *sizes(axes)).to(dtype), inside(axes, count).to(dtype)
    matrix = cardinal(axes, points, deriv)
    result = ops.bary_interp(values, points, axes, deriv)
    assert result.dtype == dtype
    expected = values.double().flatten(len(batch)) @ matrix.T
    scale = max(1, matrix.abs().sum(1).max())
    assert_near(result / scale, expected / scale, TOLERANCE[dtype])


@given(grids(), batches, counts, dtypes)
def test_gradient_in_the_values_is_the_adjoint(ops, axes, batch, count, dtype):
    values = randn(*batch, *sizes(axes)).to(dtype).requires_grad_()
    points, weights = inside(axes, count).to(dtype), randn(*batch, count).to(dtype)
    samples = ops.bary_interp(values, points, axes)
    (grad,) = torch.autograd.grad(samples, values, weights)
    assert_near(
        grad.flatten(len(batch)), weights.double() @ cardinal(axes, points), TOLERANCE[dtype]
    )
    assert_near((samples * weights).sum(), (values * grad).sum(), 10 * TOLERANCE[dtype])


@given(grids(), batches, st.data())
def test_grid_of_points(ops, axes, batch, data):
    deriv, coeffs = orders(data, axes), randn(*batch, *sizes(axes)).cpu().numpy()
    coords = [inside([axis], data.draw(st.integers(1, 9)))[:, 0] for axis in axes]
    result = ops.bary_interp_grid(on_grid(coeffs, axes), coords, axes, deriv)
    assert_near(result, on_grid(coeffs, axes, coords, deriv), 1e-11)


@given(grids(), batches, dtypes, st.data())
def test_derivative_at_the_nodes(ops, axes, batch, dtype, data):
    deriv, coeffs = orders(data, axes), randn(*batch, *sizes(axes)).cpu().numpy()
    result = ops.differentiate(on_grid(coeffs, axes).to(dtype), deriv, axes)
    assert result.dtype == dtype
    assert_near(result, on_grid(coeffs, axes, None, deriv), 5 * TOLERANCE[dtype])


@given(grids(), batches)
def test_coefficients(ops, axes, batch):
    coeffs = randn(*batch, *sizes(axes))
    values = on_grid(coeffs.cpu().numpy(), axes)
    assert_near(ops.to_coeffs(values, axes), coeffs, 1e-12)
    assert_near(ops.from_coeffs(coeffs, axes), values, 1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9])
def test_quadrature_is_exact_on_polynomials(ops, n):
    axis, powers = Chebyshev(n, 1, 3), torch.arange(n, dtype=torch.float64)
    result = ops.integrate(axis.nodes() ** powers[:, None], axis)
    assert_near(result, (3 ** (powers + 1) - 1) / (powers + 1), 1e-15)


def test_quadrature_on_mixed_axes(ops):
    axes = Chebyshev(20, 0, 1), Fourier(30)
    values = axes[0].nodes().exp()[:, None] * axes[1].nodes().sin().exp()
    bessel = float(mpmath.besseli(0, 1))
    assert_near(ops.integrate(values, axes), (math.e - 1) * 2 * math.pi * bessel, 1e-15)


@pytest.mark.parametrize("axis", [Chebyshev, Fourier])
@pytest.mark.parametrize("n", [129, 512, 513, 1030])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_long_axes_and_their_adjoints(ops, axis, n, order):
    axes = axis(n, 0, 3), Chebyshev(3)
    coeffs, weights = randn(2, n, 3).cpu().numpy(), randn(2, n, 3)
    values = on_grid(coeffs, axes).requires_grad_()
    result = ops.differentiate(values, (order, 0), axes)
    assert_near(result, on_grid(coeffs, axes, None, (order, 0)), 1e-10)
    (grad,) = torch.autograd.grad(result, values, weights)
    scale = result.norm() * weights.norm()
    assert_near((grad * values).sum() / scale, (result * weights).sum() / scale, 1e-13)


@pytest.mark.parametrize("order", [4, 6, 7, 15, 16, 40])
def test_high_orders(ops, order):
    axes, coeffs = (Chebyshev(16),), randn(16).cpu().numpy()
    result = ops.differentiate(on_grid(coeffs, axes), order, axes)
    assert_near(result, on_grid(coeffs, axes, None, (order,)), 1e-12)


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        ((3,), (3,)),
        ((), (4,)),
        ((2, 1), (3,)),
        ((2, 3, 1), (2, 1, 4)),
        ((5,), (1, 1)),
        ((0,), (1,)),
    ],
)
def test_batches_of_points_broadcast(ops, own, theirs):
    axes = Chebyshev(4), Fourier(6)
    values, points = randn(*own, 4, 6), inside(axes, *theirs, 5)
    matrix = cardinal(axes, points.reshape(-1, 2)).reshape(*theirs, 5, 24)
    expected = (matrix @ values.flatten(-2)[..., None])[..., 0]
    assert_near(ops.bary_interp(values, points, axes), expected, 1e-13)


def test_six_dimensions(ops):
    axes = (Chebyshev(3), Fourier(2), Chebyshev(2), Fourier(3), Chebyshev(4), Chebyshev(3))
    values, points = randn(*sizes(axes), requires_grad=True), inside(axes, 70)
    result, matrix = ops.bary_interp(values, points, axes), cardinal(axes, points)
    assert_near(result, matrix @ values.flatten(), 1e-13)
    assert_near(torch.autograd.grad(result.sum(), values)[0].flatten(), matrix.sum(0), 1e-13)


def test_default_axes_come_from_the_other_arguments(ops):
    x, y = Chebyshev(4).nodes(), Chebyshev(5).nodes()
    values = x[:, None] ** 2 * y
    assert_near(ops.bary_interp(values, tensor([[0.5, 0.2]])), [0.05], 1e-15)
    assert_near(ops.bary_interp(values, tensor([0.2])), 0.2 * x[:, None] ** 2, 1e-15)
    assert_near(ops.bary_interp_grid(values, [tensor([0.5]), tensor([0.2])]), [[0.05]], 1e-15)
    assert_near(ops.differentiate(values, (2, 1)), torch.full((4, 5), 2.0), 1e-14)
    assert_near(ops.integrate(values + 1), torch.full((4,), 2.0), 1e-15)


def test_error_falls_at_the_rate_of_the_bernstein_ellipse(ops):
    x = torch.linspace(-1, 1, 1001, dtype=torch.float64)
    errors = [
        (ops.bary_interp(1 / (1 + 25 * Chebyshev(n).nodes() ** 2), x) - 1 / (1 + 25 * x**2))
        .abs()
        .max()
        for n in (41, 121)
    ]
    assert (errors[0] / errors[1]).item() ** (1 / 80) == pytest.approx((1 + 26**0.5) / 5, rel=2e-3)
