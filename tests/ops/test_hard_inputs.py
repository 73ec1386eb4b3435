"""Inputs that are known to break interpolation libraries."""

import math

import pytest
import torch
from oracle import assert_near, inside, randn, tensor

from bwler import Chebyshev, Fourier


def value_and_two_derivatives(function, x):
    x = x.clone().requires_grad_()
    u = function(x)
    (first,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    return u, first, second


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
@pytest.mark.parametrize("axis", [Chebyshev(2001), Fourier(2000), Fourier(2001)])
def test_thousands_of_nodes(ops, axis, dtype, tolerance):
    x = torch.cat([inside([axis], 200)[:, 0], axis.nodes()[:9], axis.nodes()[-9:]]).to(dtype)
    assert_near(ops.bary_interp(axis.nodes(dtype).cos(), x, axis), x.cos(), tolerance)


@pytest.mark.parametrize("n", [1, 2, 3, 6, 7])
def test_exact_on_every_polynomial_that_the_grid_holds(ops, n):
    x, powers = tensor([-1, -0.37, 0, 0.6, 1]), torch.arange(n)[:, None]
    values = Chebyshev(n).nodes() ** powers
    assert_near(ops.bary_interp(values, x), x**powers, 1e-15)
    assert_near(ops.bary_interp(values, x, deriv=1), powers * x ** (powers - 1).clamp(0), 1e-14)


def test_derivatives_exactly_at_a_node(ops):
    x = Chebyshev(5).nodes()
    values = (x**3 + x**2 + x).requires_grad_()
    u, first, second = value_and_two_derivatives(lambda p: ops.bary_interp(values, p), tensor([0]))
    assert_near(torch.cat([u, first, second]), [0, 1, 2], 1e-14)
    (grad,) = torch.autograd.grad(ops.bary_interp(values, tensor([0])), values)
    assert grad.tolist() == [0, 0, 1, 0, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_nodes_return_their_own_values(ops, dtype):
    axes = Chebyshev(19, 0.1, 7), Chebyshev(12, -3, 1)
    values = randn(19, 12).to(dtype)
    points = torch.cartesian_prod(*(axis.nodes(dtype) for axis in axes))
    assert torch.equal(ops.bary_interp(values, points, axes), values.flatten())


def test_very_close_to_a_node(ops):
    x, values = tensor([1e-8, 1e-15, 1e-30, 1e-300, 5e-324]), Chebyshev(17).nodes().exp()
    for result in value_and_two_derivatives(lambda p: ops.bary_interp(values, p), x):
        assert_near(result, x.exp(), 1e-11)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e30), (torch.float64, 1e300)])
@pytest.mark.parametrize("d", [1, 3])
def test_huge_values_close_to_a_node(ops, dtype, size, d):
    points = torch.logspace(-40, -1, 40, dtype=dtype)[:, None].expand(40, d)
    result = ops.bary_interp(torch.full((9,) * d, size, dtype=dtype), points)
    assert_near(result / size, torch.ones(40), 1e-6)


@pytest.mark.parametrize(("dtype", "unit"), [(torch.float32, 1e-12), (torch.float64, 1e-150)])
@pytest.mark.parametrize("power", [1, -1])
def test_any_unit_of_length(ops, dtype, unit, power):
    unit, x = unit**power, torch.rand(50, dtype=dtype)
    axis = Chebyshev(20, 0, unit)
    result = ops.bary_interp((axis.nodes() / unit).exp().to(dtype), x * unit, axis)
    assert_near(result, x.exp(), 20 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("query", [torch.tensor([3]), [3]])
def test_integer_bounds_and_query(ops, query):
    axis = Chebyshev(4, 2, 5)
    query = query.to(axis.nodes().device) if torch.is_tensor(query) else query
    results = [ops.bary_interp(axis.nodes() ** 2, query, axis, order) for order in range(3)]
    assert_near(torch.cat(results), [9, 6, 2], 1e-14)


def test_nyquist_mode(ops):
    axis, x = Fourier(8), tensor([0.3, 1.0, 5.0])
    u = torch.cos(4 * axis.nodes())
    for order, factor in [(1, 0), (2, -16), (6, -4096)]:
        assert_near(ops.differentiate(u, order, axis), factor * u, 1e-14)
    assert_near(ops.bary_interp(u, x, axis, 1), -4 * torch.sin(4 * x), 1e-14)
    _, first, second = value_and_two_derivatives(lambda p: ops.bary_interp(u, p, axis), x)
    assert_near(first, -4 * torch.sin(4 * x), 1e-14)
    assert_near(second, -16 * torch.cos(4 * x), 1e-14)


def test_highest_mode_of_an_odd_fourier_axis(ops):
    x = Fourier(7).nodes()
    assert_near(ops.differentiate(torch.sin(3 * x), 1, Fourier(7)), 3 * torch.cos(3 * x), 1e-14)


@pytest.mark.parametrize("n", [4, 5])
def test_queries_wrap_at_the_seam(ops, n):
    axis, x = Fourier(n), tensor([-1e-17, 2 * math.pi, 6 * math.pi, -4 * math.pi])
    u, slope, _ = value_and_two_derivatives(
        lambda p: ops.bary_interp(axis.nodes().cos(), p, axis), x
    )
    assert_near(u, torch.ones(4), 1e-15)
    assert_near(slope, torch.zeros(4), 1e-15)


def test_complex_values(ops):
    values = (1 + 2j) * Chebyshev(3).nodes()
    assert_near(ops.bary_interp(values, tensor([0.5])), torch.tensor([0.5 + 1j]), 1e-15)
    assert_near(ops.bary_interp(values.conj(), tensor([0.5])), torch.tensor([0.5 - 1j]), 1e-15)
    assert_near(ops.differentiate(values.conj(), 1), torch.full((3,), 1 - 2j), 1e-15)
    assert_near(ops.to_coeffs(values), torch.tensor([0, 1 + 2j, 0]), 1e-15)


@pytest.mark.parametrize(
    ("values", "points", "result"),
    [
        (torch.float32, torch.float64, torch.float64),
        (torch.float64, torch.float32, torch.float64),
        (torch.float16, torch.float32, torch.float32),
        (torch.complex64, torch.float64, torch.complex128),
        (torch.float32, torch.int64, torch.float32),
        (torch.int64, torch.int64, torch.float64),
    ],
)
def test_dtypes_promote(ops, values, points, result):
    out = ops.bary_interp(torch.tensor([1, 3]).to(values), torch.tensor([0]).to(points))
    assert (out.dtype, out.item()) == (result, 2)


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t.mT.contiguous().mT,
        lambda t: t.repeat_interleave(2, -1)[..., 1::2],
        lambda t: t[:1].expand_as(t),
        lambda t: t[:0],
    ],
    ids=["transposed", "sliced", "expanded", "empty"],
)
def test_layout_does_not_matter(ops, view):
    axes = Chebyshev(5), Fourier(6)
    values, points = view(randn(3, 5, 6)), view(inside(axes, 9))
    for op in (
        lambda v, p: ops.bary_interp(v, p, axes, (1, 1)),
        lambda v, p: ops.bary_interp_grid(v, p.unbind(1), axes),
        lambda v, _: ops.differentiate(v, (1, 2), axes),
        lambda v, _: ops.from_coeffs(v, axes),
        lambda v, _: ops.integrate(v, axes),
    ):
        assert_near(op(values, points), op(values.contiguous(), points.contiguous()), 1e-14)


def test_no_points_give_no_samples_and_a_zero_gradient(ops):
    values = randn(2, 5, 4, requires_grad=True)
    samples = ops.bary_interp(values, randn(0, 2))
    assert samples.shape == (2, 0)
    assert torch.equal(torch.autograd.grad(samples.sum(), values)[0], torch.zeros_like(values))


@pytest.mark.parametrize("axes", [(Chebyshev(9),), (Fourier(8),), (Chebyshev(1), Fourier(1))])
@pytest.mark.parametrize("outside", ["raise", "nan", "clamp"])
def test_a_nan_point_spoils_its_own_output_alone(ops, axes, outside):
    values, points = randn(*(axis.n for axis in axes)), inside(axes, 40)
    expected = ops.bary_interp(values, points, axes)
    points[17, 0], expected[17] = math.nan, math.nan
    result = ops.bary_interp(values, points, axes, outside=outside)
    torch.testing.assert_close(result, expected, rtol=0, atol=0, equal_nan=True)


def test_points_outside(ops):
    axes = Fourier(3), Chebyshev(3, 0, 2)
    values = (axes[1].nodes() ** 2).expand(3, 3).clone().requires_grad_()
    points = tensor([[9, 1.5], [9, 2.25], [9, -math.inf]], requires_grad=True)
    with pytest.raises(ValueError, match=r"2\.25 lies outside axis 1, \[0\.0, 2\.0\].*clamp"):
        ops.bary_interp(values, points, axes)
    with pytest.raises(ValueError, match=r"2\.25 lies outside axis 1"):
        ops.bary_interp_grid(values, points.unbind(1), axes)

    clamped = ops.bary_interp(values, points, axes, outside="clamp")
    assert_near(clamped, [2.25, 4, 0], 1e-15)
    assert_near(torch.autograd.grad(clamped.sum(), points)[0][:, 1], [3, 0, 0], 1e-15)

    masked = ops.bary_interp(values, points, axes, outside="nan")
    assert masked.isnan().tolist() == [False, True, True]
    assert_near(torch.autograd.grad(masked.nansum(), values)[0].sum(), 1.0, 1e-15)


def test_rounding_at_an_end_is_inside(ops):
    axis = Chebyshev(9, 0, math.pi)
    for x in (torch.tensor([math.pi], dtype=torch.float32), tensor([math.nextafter(math.pi, 4)])):
        assert_near(ops.bary_interp(axis.nodes(), x, axis), [math.pi], 1e-15)
    with pytest.raises(ValueError, match="outside"):
        ops.bary_interp(axis.nodes(), tensor([math.pi + 1e-12]), axis)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.bary_interp(randn(5), randn(3, 2)), r"2 axes.*\(5,\)"),
        (lambda o: o.bary_interp(randn(5), randn(3, 0)), "0 axes"),
        (lambda o: o.bary_interp(randn(5), randn(3), Chebyshev(4)), r"\(4,\).*\(5,\)"),
        (lambda o: o.bary_interp(randn(4, 4), randn(2), [Fourier(4)] * 2), r"\(M, 2\); got \(2,\)"),
        (lambda o: o.bary_interp(randn(2, 4), randn(3, 5, 1)), r"\(2,\).*broadcast.*\(3,\)"),
        (lambda o: o.bary_interp(randn(4), randn(3), [4]), r"Chebyshev\(n\).*\[4\]"),
        (lambda o: o.bary_interp(randn(4), randn(3), []), r"Chebyshev\(n\).*\[\]"),
        (lambda o: o.bary_interp(randn(0), randn(3)), "at least one node"),
        (lambda o: o.bary_interp([1, 2], randn(3)), "list"),
        (lambda o: o.bary_interp(randn(4), randn(3) * 1j), "complex128"),
        (lambda o: o.bary_interp(randn(4).to(torch.float8_e5m2), randn(3)), "float8"),
        (lambda o: o.bary_interp(randn(4).to_sparse(), randn(3)), "to_dense"),
        (lambda o: o.bary_interp(randn(4), randn(3).to("meta")), "meta"),
        (lambda o: o.bary_interp(randn(4), randn(3), outside="wrap"), "wrap"),
        (lambda o: o.bary_interp(randn(4), randn(3), deriv=(1, 1)), r"1 axes.*\(1, 1\)"),
        (lambda o: o.bary_interp(randn(4), randn(3), deriv=1.0), "1.0"),
        (lambda o: o.bary_basis(randn(3), [Chebyshev(4)]), r"one axis.*\[Chebyshev"),
        (lambda o: o.bary_basis(randn(3), Fourier(4), -1), "-1"),
        (lambda o: o.bary_basis(randn(3) * 1j, Fourier(4)), "complex128"),
        (lambda o: o.bary_basis(randn(3), Fourier(4), outside="wrap"), "wrap"),
        (lambda o: o.differentiate(randn(4), -1), "-1"),
        (lambda o: o.differentiate(randn(4), 0.5), "0.5"),
        (lambda o: o.bary_interp_grid(randn(4, 4), [randn(2, 2), randn(2)]), r"\(2, 2\)"),
    ],
)
def test_bad_arguments_are_named(ops, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ops)
