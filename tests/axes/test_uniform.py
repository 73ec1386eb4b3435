"""SciPy's splines are the oracle."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, cardinal, inside, randn, spline, tensor
from torch.autograd import gradcheck, gradgradcheck

import bwler
from bwler import Chebyshev, Fourier, Lagrange, Piecewise, Uniform

DEGREES = [0, 1, 3, 5]


def uniform(most):
    return st.builds(
        lambda degree, more, lower, length: Uniform(
            degree + 1 + more, lower, lower + length, degree=degree
        ),
        st.sampled_from(DEGREES),
        st.integers(0, most),
        st.sampled_from([0.0, -1.0, 0.3]),
        st.sampled_from([1.0, 7.0, math.pi]),
    )


OTHERS = [
    Fourier(4),
    Fourier(19),
    Chebyshev(3),
    Chebyshev(21, 0, 3),
    Piecewise(3, [0, 1, 1.5, 3]),
    Lagrange([0, 0.3, 1]),
]


def test_the_nodes_are_rounded_once():
    assert Uniform(11).nodes().tolist() == [k / 10 for k in range(11)]
    assert Uniform(5, -1, 0, degree=0).nodes().tolist() == [-0.9, -0.7, -0.5, -0.3, -0.1]
    assert Uniform(7, 0.1, 0.7).nodes()[[0, -1]].tolist() == [0.1, 0.7]


def test_it_is_a_value():
    axis = Uniform(9, -1, 2, degree=5)
    assert repr(axis) == "Uniform(n=9, lower=-1.0, upper=2.0, degree=5)"
    assert pickle.loads(pickle.dumps(axis)) == axis != Uniform(9, -1, 2)
    assert len({Uniform(9), Uniform(np.int64(9), 0, 1, degree=np.int64(3))}) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Uniform(9, degree=2), "0, 1, 3 or 5, got degree=2"),
        (lambda: Uniform(9, degree=3.0), "got degree=3.0"),
        (lambda: Uniform(9, degree=True), "got degree=True"),
        (lambda: Uniform(3), "at least 4 nodes, got n=3; pass degree=1"),
        (lambda: Uniform(1, degree=1), "pass degree=0"),
        (lambda: Uniform(9, 1, 1), "lower < upper"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("degree", DEGREES)
@pytest.mark.parametrize("more", [0, 1, 2, 5, 77, 130])
def test_every_op_on_a_line(ops, degree, more):
    axis = Uniform(degree + 1 + more, -0.3, 2, degree=degree)
    values = randn(3, axis.n)
    exact = spline(axis, values.T.cpu().numpy())
    x = torch.cat([inside([axis], 50)[:, 0], axis.nodes(), tensor([-0.3, 2])])
    for order in range(degree + 2):
        expected = tensor(exact(x.cpu().numpy(), order).T)
        assert_near(ops.bary_interp(values, x, axis, order), expected, 1e-12)
        assert_near(values @ ops.bary_basis(x, axis, order).T, expected, 1e-12)
        assert_near(ops.differentiate(values, order, axis), expected[:, 50:-2], 1e-12)
    assert_near(ops.to_coeffs(values, axis), exact.c.T, 1e-12)
    assert_near(ops.from_coeffs(tensor(exact.c.T), axis), values, 1e-12)
    assert_near(ops.integrate(values, axis), exact.integrate(-0.3, 2), 1e-12)


@settings(max_examples=15)
@given(uniform(9), st.lists(uniform(4) | st.sampled_from(OTHERS), max_size=2), st.data())
def test_values_and_both_gradients_on_any_grid(ops, axis, others, data):
    axes = data.draw(st.permutations([axis, *others]))
    deriv = [data.draw(st.integers(0, 1)) for _ in axes]
    batch, count = data.draw(st.sampled_from([(1, 203), (6, 17), (2, 1)]))
    points = inside(axes, 2, count).requires_grad_()
    values = randn(2, batch, *(a.n for a in axes), requires_grad=True)
    weights = randn(2, batch, count)

    def exact(orders):
        matrix = cardinal(axes, points.detach().flatten(0, 1), orders)
        return values.flatten(2) @ matrix.unflatten(0, (2, count)).mT

    found = ops.bary_interp(values, points[:, None], axes, deriv)
    assert_near(found, exact(deriv), 1e-12)
    in_values, in_points = torch.autograd.grad(found, (values, points), weights)
    assert_near(in_values, torch.autograd.grad(exact(deriv), values, weights)[0], 1e-12)
    for k, step in enumerate(np.eye(len(axes), dtype=int)):
        assert_near(in_points[..., k], (exact(step + deriv) * weights).sum(1), 1e-11)


@pytest.mark.parametrize("shape", [(1, 150, 1), (2, 9, 40), (35, 70, 1), (3, 20, 3), (1, 7, 1100)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-6), (torch.float64, 1e-13)])
@pytest.mark.parametrize("degree", [3, 5])
def test_coefficients_along_any_dimension(native_ops, shape, dtype, tolerance, degree):
    axes = Uniform(shape[1], degree=degree), Uniform(shape[2], degree=0)
    values, weights = randn(2, *shape).to(dtype)
    matrix = tensor(spline(axes[0], np.eye(shape[1])).c)
    coeffs = native_ops.to_coeffs(values.requires_grad_(), axes)
    assert_near(coeffs, matrix @ values.double(), tolerance)
    assert_near(
        torch.autograd.grad(coeffs, values, weights)[0], matrix.T @ weights.double(), tolerance
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [7, 10, 49, 1000])
def test_a_point_on_an_edge_belongs_to_the_pixel_above(ops, dtype, n):
    pixels, edges = Uniform(n, 0.1, 3, degree=0), Uniform(n + 1, 0.1, 3).nodes(dtype)
    values = torch.arange(n, dtype=dtype)
    assert torch.equal(ops.bary_interp(values, edges[:-1], pixels), values)
    assert torch.equal(ops.bary_interp(values, edges[1:].nextafter(edges[:-1]), pixels), values)
    assert ops.bary_interp(values, edges[-1], pixels) == n - 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degree_one_returns_a_nodes_value_bit_for_bit(ops, dtype):
    axes = Uniform(13, -0.7, 0.1, degree=1), Uniform(50, 3, 10, degree=1)
    values = randn(13, 50).to(dtype)
    points = torch.cartesian_prod(*(axis.nodes(dtype) for axis in axes))
    assert torch.equal(ops.bary_interp(values, points, axes), values.flatten())


def test_nodes_that_float32_cannot_tell_apart(native_ops):
    axis = Uniform(1000, 1e7, 1e7 + 10)
    x = 1e7 + torch.arange(11.0)
    found = native_ops.bary_interp(torch.linspace(0, 10, 1000), x, axis)
    assert_near(found, torch.arange(11.0), 0.06)  # half a float's step, over the largest value


@pytest.mark.parametrize("mode", ["bilinear", "nearest"])
def test_it_agrees_with_grid_sample(mode):
    axes = [Uniform(n, -1, 1, degree=int(mode == "bilinear")) for n in (9, 14)]
    values, points = randn(5, 9, 14), inside(axes, 300)
    expected = torch.nn.functional.grid_sample(
        values[None], points.flip(1)[None, None], mode, align_corners=mode == "bilinear"
    )
    assert_near(bwler.ops.bary_interp(values, points, axes), expected[0, :, 0], 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [1, 7])
def test_many_points_on_any_thread_count(cpu_ops, threads, dtype, batch):
    axes = Uniform(300, 0, 2), Uniform(210, -1, 1, degree=5)
    (x, y), points = (axis.nodes(dtype) for axis in axes), inside(axes, 20_001).to(dtype)
    values = (x[:, None] ** 3 * y**5).repeat(batch, 1, 1).requires_grad_()
    (x, y), eps = points.T, torch.finfo(dtype).eps
    for count in (1, 3):
        threads(count)
        found = cpu_ops.bary_interp(values, points.requires_grad_(), axes)
        in_values, in_points = torch.autograd.grad(found.mean(0).sum(), (values, points))
        assert_near(found, (x**3 * y**5).expand(batch, -1), 20 * eps)
        assert_near(in_points, torch.stack([3 * x**2 * y**5, 5 * x**3 * y**4], 1), 500 * eps)
        assert_near((in_values * values.abs()).sum(), (x**3 * y.abs() ** 5).sum(), 1e-5)


GRIDS = [
    (Uniform(5), Uniform(7, -1, 1, degree=5)),
    (Uniform(3, degree=1), Fourier(4)),
    (Piecewise(2, [0, 0.5, 1]), Uniform(4)),
]


@pytest.mark.parametrize("axes", GRIDS, ids=str)
def test_derivatives_of_every_kind(axes):
    values = randn(2, *(axis.n for axis in axes), requires_grad=True)
    points = inside(axes, 3).requires_grad_()

    def everything(values, points):
        return (
            bwler.ops.bary_interp(values, points, axes),
            bwler.ops.bary_interp(values, points[None], axes, (1, 1)),
            bwler.ops.bary_interp_grid(values, points.unbind(1), axes, (0, 1)),
            bwler.ops.bary_basis(points[:, 1], axes[1], 1),
            bwler.ops.differentiate(values, (1, 2), axes),
            bwler.ops.to_coeffs(values, axes),
            bwler.ops.from_coeffs(values, axes),
            bwler.ops.integrate(values, axes),
        )

    options = {"fast_mode": True, "check_batched_grad": False}
    assert gradcheck(everything, (values, points), check_forward_ad=True, **options)
    assert gradgradcheck(everything, (values, points), check_fwd_over_rev=True, **options)


def test_the_hessian_in_the_points_is_exact_also_at_nodes(ops):
    axes = Uniform(6), Uniform(8, -1, 1, degree=5)
    x, y = (axis.nodes() for axis in axes)
    points = torch.cat([torch.cartesian_prod(x, y), inside(axes, 9)])
    hessian = torch.func.hessian(
        lambda p: ops.bary_interp(x[:, None] ** 3 * y**4, p[None], axes)[0]
    )
    found, (x, y) = torch.func.vmap(hessian)(points), points.T
    expected = [6 * x * y**4, 12 * x**2 * y**3, 12 * x**2 * y**3, 12 * x**3 * y**2]
    assert_near(found.flatten(1), torch.stack(expected, 1), 1e-12)


@pytest.mark.parametrize("dynamic", [False, True])
def test_it_compiles_to_one_graph(dynamic):
    def run(values, points):
        axes = Uniform(values.shape[0]), Uniform(values.shape[1], degree=1)
        return bwler.ops.bary_interp(values, points, axes, (1, 0), outside="clamp")

    compiled = torch.compile(run, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for n in (5, 8):
        inputs = randn(n, 4, requires_grad=True), torch.rand(9, 2).double().requires_grad_()
        results = [f(*inputs) for f in (compiled, run)]
        assert_near(*results, 1e-13)
        for pair in zip(*(torch.autograd.grad(y.sum(), inputs) for y in results), strict=True):
            assert_near(*pair, 1e-13)


@pytest.mark.parametrize("degree", DEGREES)
def test_points_outside(ops, degree):
    axis, values = Uniform(8, degree=degree), randn(8)
    x = tensor([-math.inf, -0.01, 0.4, 1.01], requires_grad=True)
    with pytest.raises(ValueError, match=r"1\.01 lies outside axis 0"):
        ops.bary_interp(values, x[2:], axis)
    assert ops.bary_interp(values, x, axis, outside="nan").isnan().tolist() == [1, 1, 0, 1]
    clamped = ops.bary_interp(values, x, axis, outside="clamp")
    assert_near(clamped[[0, 1, 3]], values[[0, 0, -1]], 1e-14)
    assert not torch.autograd.grad(clamped.sum(), x)[0][[0, 1, 3]].any()


@pytest.mark.parametrize("other", [Uniform(6, degree=0), Uniform(6), *OTHERS[::2]], ids=str)
@pytest.mark.parametrize("column", [0, 1])
def test_a_nan_point_spoils_only_its_own_output(native_ops, other, column):
    axes = Uniform(9, degree=1), other
    values, points = randn(2, 9, other.n, requires_grad=True), inside(axes, 21)
    points[4, column] = math.nan
    found, kept = native_ops.bary_interp(values, points, axes), torch.arange(21) != 4
    expected = values.flatten(1) @ cardinal(axes, points[kept]).T
    assert found[:, 4].isnan().all()
    assert_near(found[:, kept], expected, 1e-13)
    assert_near(
        *(torch.autograd.grad(y.sum(), values)[0] for y in (found[:, kept], expected)), 1e-13
    )
    assert native_ops.bary_basis(points[:, column], axes[column]).isnan().all(1).equal(~kept)


def test_a_missing_pixel_spoils_only_its_neighbourhood(native_ops):
    axes, values = [Uniform(11, degree=1)] * 2, torch.ones(11, 11, dtype=torch.float64)
    values[5, 5] = math.nan
    points = inside(axes, 500)
    is_near = ((points - 0.5).abs() < 0.1).all(1)
    assert native_ops.bary_interp(values, points, axes).isnan().equal(is_near)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.float32, 3e-6), (torch.float16, 1e-3), (torch.bfloat16, 8e-3), (torch.cdouble, 1e-13)],
)
def test_other_dtypes(ops, dtype, tolerance):
    axes = Uniform(20), Uniform(12, degree=5)
    values = torch.randn(20, 12, dtype=torch.cdouble if dtype.is_complex else None).to(dtype)
    points = inside(axes, 40).to(dtype.to_real())
    found = ops.bary_interp(values, points, axes)
    expected = cardinal(axes, points.double()).to(torch.cdouble) @ values.flatten().to(
        torch.cdouble
    )
    assert found.dtype == dtype
    assert_near(
        torch.view_as_real(found.to(torch.cdouble)), torch.view_as_real(expected), tolerance
    )


@pytest.mark.parametrize("shape", [(0, 4), (3, 0)])
def test_nothing_to_do(ops, shape):
    values = randn(shape[0], 5, 5, requires_grad=True)
    points = torch.rand(shape[1], 2, dtype=torch.float64, requires_grad=True)
    found = ops.bary_interp(values, points, [Uniform(5)] * 2)
    assert found.shape == shape
    assert not any(x.any() for x in torch.autograd.grad(found.sum(), (values, points)))
    assert ops.differentiate(values, (1, 1), [Uniform(5)] * 2).shape == values.shape


def test_eight_axes(native_ops):
    axes = [Uniform(4), Uniform(2, degree=1), Uniform(3, degree=0), Uniform(3, degree=1)] * 2
    values, points = randn(*(axis.n for axis in axes)), inside(axes, 19)
    expected = cardinal(axes, points) @ values.flatten()
    assert_near(native_ops.bary_interp(values, points, axes), expected, 1e-12)


def cubic_poisson():
    box = bwler.Box(x=(0, 1), y=(0, 1))
    problem = bwler.Problem(box)
    problem.equation(lambda s: s.u_xx + s.u_yy - 6 * s.x * s.y**2 - 2 * s.x**3)
    problem.condition(lambda s: s.u - s.x**3 * s.y**2, on=box.boundary)
    return problem


@pytest.mark.parametrize("collocation", ["nodes", "uniform"])
def test_a_solution_that_the_splines_hold_has_no_loss(collocation):
    axes = Uniform(6), Uniform(7, degree=5)
    model = bwler.BWLer.from_function(lambda p: p[:, 0] ** 3 * p[:, 1] ** 2, axes)
    hat = bwler.BWLerHat(model, axes)
    assert all(cubic_poisson().loss(m, collocation=collocation) < 1e-24 for m in (model, hat))


def test_training_finds_it():
    model = bwler.BWLer([Uniform(6)] * 2)
    bwler.train(model, cubic_poisson(), optimizer="nncg", steps=20, progress=False)
    points = inside(model.axes, 50)
    assert_near(model(points)[:, 0], points[:, 0] ** 3 * points[:, 1] ** 2, 1e-10)


def test_straight_pieces_cannot_be_trained_on_second_derivatives():
    with pytest.raises(ValueError, match="order 2 in y"):
        cubic_poisson().loss(bwler.BWLer([Uniform(6), Uniform(6, degree=1)]))
