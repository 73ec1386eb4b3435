"""Every way that torch differentiates, maps and compiles."""

import math

import pytest
import torch
from oracle import assert_near, cardinal, inside, randn, tensor
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.utils.checkpoint import checkpoint

import bwler
from bwler import Chebyshev, Fourier

AXES = [(Chebyshev(5, 0, 2),), (Fourier(4),), (Fourier(3), Chebyshev(3), Fourier(2, 0, 1))]


def check_two_orders(function, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True, nondet_tol=1e-13)
    assert gradgradcheck(
        function, inputs, check_fwd_over_rev=True, fast_mode=True, nondet_tol=1e-13
    )


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("order", [0, 1])
def test_gradcheck_of_evaluation(ops, axes, order):
    values, deriv = randn(2, *(axis.n for axis in axes)), [order] * len(axes)
    points = inside(axes, 2, 3)
    points[0, 0] = torch.stack([axis.nodes()[1] for axis in axes])
    check_two_orders(lambda v, p: ops.bary_interp(v, p, axes, deriv), values, points)
    check_two_orders(lambda v, *x: ops.bary_interp_grid(v, x, axes, deriv), values, *points[0].T)


@pytest.mark.parametrize("axes", [*AXES, (Chebyshev(1), Fourier(1)), (Chebyshev(2),)])
def test_gradcheck_of_the_linear_ops(ops, axes):
    values = randn(2, *(axis.n for axis in axes))
    check_two_orders(lambda v: ops.differentiate(v, [1] * len(axes), axes), values)
    for op in (ops.to_coeffs, ops.from_coeffs, ops.integrate):
        check_two_orders(lambda v, op=op: op(v, axes), values)


def test_gradcheck_of_complex_values(ops):
    check_two_orders(ops.bary_interp, randn(4) + 1j * randn(4), tensor([0.2, -0.7]))


def test_every_order_at_a_node():
    x, values = tensor([0.0, 1.0], requires_grad=True), Chebyshev(7).nodes() ** 6
    u = bwler.ops.bary_interp(values, x)
    for order in range(1, 7):
        (u,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        assert_near(u, math.perm(6, order) * x.detach() ** (6 - order), 1e-11)


def tangent(function):
    return lambda x: jvp(function, (x,), (torch.ones_like(x),))[1]


def dual(function):
    def derivative(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x / x))).tangent

    return derivative


def cube(ops):
    values = Chebyshev(5).nodes() ** 3
    return lambda x: ops.bary_interp(values, x)


@pytest.mark.parametrize("transform", [grad, jacrev, jacfwd, tangent, dual])
def test_first_derivatives(ops, transform):
    assert_near(transform(cube(ops))(tensor(0.5)), 0.75, 1e-14)


@pytest.mark.parametrize("inner", [grad, jacfwd, tangent])
@pytest.mark.parametrize("outer", [grad, jacfwd, tangent])
def test_nested_transforms(ops, outer, inner):
    second = outer(inner(cube(ops)))
    assert_near(second(tensor(0.5)), 3.0, 1e-14)
    assert_near(vmap(second)(tensor([0.5, 0, -1])), [3, 0, -6], 1e-14)
    assert_near(outer(second)(tensor(0.5)), 6.0, 1e-14)


def test_hessian_in_values_and_points(ops):
    axes = Chebyshev(4), Fourier(4)
    values, point = randn(4, 4), inside(axes, 1)
    blocks = hessian(lambda v, p: ops.bary_interp(v, p[None], axes)[0], (0, 1))(values, point[0])
    mixed = torch.cat([cardinal(axes, point, deriv) for deriv in [(1, 0), (0, 1)]])
    assert_near(blocks[1][0].flatten(1), mixed, 1e-13)
    assert_near(blocks[0][1].flatten(0, 1), mixed.T, 1e-13)
    assert_near(blocks[1][1][0, 1], cardinal(axes, point, (1, 1))[0] @ values.flatten(), 1e-13)


@pytest.mark.parametrize("dims", [(1, None), (None, 1), (1, 1)])
def test_vmap_equals_a_loop(ops, dims):
    axes = Chebyshev(4), Fourier(4)
    inputs = randn(2, 3, 4, 4), inside(axes, 5, 3)
    inputs = [x if dim else x[:, 0] for x, dim in zip(inputs, dims, strict=True)]
    loop = [[x[:, i] if dim else x for x, dim in zip(inputs, dims, strict=True)] for i in range(3)]

    def sample(values, points):
        return ops.bary_interp(values, points, axes, (1, 1))

    def linear(values, points):
        return (sample(values, points) * torch.arange(5)).sum()

    for function in (sample, grad(linear), grad(linear, 1)):
        expected = torch.stack([function(*one) for one in loop])
        assert_near(vmap(function, dims)(*inputs), expected, 1e-13)


def test_a_point_outside_raises_under_transforms(ops):
    with pytest.raises(ValueError, match=r"1\.5 lies outside"):
        vmap(grad(cube(ops)))(tensor([0.5, 1.5]))


def test_inference_mode_leaves_nothing_behind(ops):
    axis, x = Chebyshev(3, 0, 0.123), tensor([0.1], requires_grad=True)
    with torch.inference_mode():
        ops.bary_interp(axis.nodes(), tensor([0.1]), axis, 1)
    u = ops.bary_interp(axis.nodes() ** 2, x, axis, 1)
    assert_near(torch.autograd.grad(u, x)[0], [2], 1e-13)


def test_masking_the_output_of_a_nan_point_keeps_the_gradient_finite():
    values = randn(5, 5, requires_grad=True)
    samples = bwler.ops.bary_interp(values, tensor([[0.1, 0.2], [math.nan, 0.3]]))
    assert_near(torch.autograd.grad(samples[0], values, retain_graph=True)[0].sum(), 1.0, 1e-15)
    assert torch.autograd.grad(samples[1], values)[0].isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_opcheck(dtype):
    def leaf(*shape):
        return torch.rand(shape, dtype=dtype, requires_grad=True)

    grid, native = "Chebyshev 4 0.0 1.0 0;Fourier 6 0.0 1.0 0", torch.ops.bwler
    for op, args in [
        (native.evaluate, (leaf(2, 3, 4, 6), leaf(2, 5, 2), grid, 1e-7)),
        (native.basis, (leaf(2, 3), "Fourier 4 0.0 1.0 0", 1e-7)),
        (native.scatter, (leaf(2, 3, 5), leaf(2, 5, 2), grid)),
        (native.along, (leaf(4, 3), -2, "Chebyshev 4 0.0 1.0 0", "derivative", 2, False)),
        (native.along, (leaf(4, 3), 0, "Fourier 4 0.0 1.0 0", "exact_derivative", 1, False)),
        (native.along, (leaf(4, 1), -1, "Fourier 4 0.0 1.0 0", "integral", 0, True)),
    ]:
        assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("module", "backend"), [(bwler.ops, "inductor"), (bwler.reference, "aot_eager")]
)
def test_compile_with_no_graph_break(module, backend):
    outer = Chebyshev(5, 0, 1)

    def model(values, points):
        axes = outer, Fourier(4, 0, 1)
        coeffs = module.to_coeffs(module.differentiate(values, (1, 0), axes), axes)
        return (
            module.bary_interp(module.from_coeffs(coeffs, axes), points, axes, (0, 1))
            .square()
            .sum()
            + module.bary_interp(values, points[None] * 2, outside="clamp").sum()
            + module.bary_interp_grid(values, (points[:, 0], points[:, 1]), axes).sum()
            + module.integrate(values, axes)
            + module.bary_basis(points, outer, 1).square().sum()
        )

    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for count in (7, 11):  # the second call makes the count symbolic
        inputs = randn(5, 4, requires_grad=True), torch.rand(count, 2).double().requires_grad_()
        results = [(y := f(*inputs), *torch.autograd.grad(y, inputs)) for f in (compiled, model)]
        for actual, expected in zip(*results, strict=True):
            assert_near(actual, expected, 1e-12)


@pytest.mark.parametrize("transform", [grad, tangent])
def test_transforms_inside_compile(transform):
    function = torch.compile(transform(cube(bwler.ops)), fullgraph=True, backend="aot_eager")
    assert_near(function(tensor(0.5)), 0.75, 1e-14)


def test_compiled_code_follows_the_grid_size_and_checks_the_points():
    function = torch.compile(bwler.ops.bary_interp, fullgraph=True, backend="aot_eager")
    for n in (4, 5, 6):
        assert_near(function(Chebyshev(n).nodes() ** 3, tensor([0.5])), [0.125], 1e-15)
    with pytest.raises(ValueError, match="outside"):
        function(randn(6), tensor([1.5]))


@pytest.mark.parametrize("dynamic", [None, True])
def test_compiled_code_follows_a_change_of_axis(dynamic):
    def slope(values, points, axis):
        return bwler.ops.bary_interp(values, points, axis, 1, outside="nan")

    torch.compiler.reset()
    compiled, x = (
        torch.compile(slope, fullgraph=True, backend="aot_eager", dynamic=dynamic),
        tensor([0.3, 0.4]),
    )
    for axis in (
        Chebyshev(18, 0, 1),
        Chebyshev(19, 0, 2),
        Fourier(4),
        Fourier(6, -math.pi, math.pi),
    ):
        assert_near(compiled(axis.nodes().sin(), x, axis), x.cos(), 1e-13)


@pytest.mark.parametrize("profiled", ["forward", "backward"])
def test_checkpoint_with_the_profiler_on_for_one_pass(profiled):
    values = torch.randn(8, 9, dtype=torch.float64, requires_grad=True)
    points = torch.rand(5, 2, dtype=torch.float64, requires_grad=True)

    def watch(name):
        return torch.autograd.profiler.profile(enabled=name == profiled)

    with watch("forward"):
        found = checkpoint(bwler.ops.bary_interp, values, points, use_reentrant=False).sum()
    with watch("backward"):
        grads = torch.autograd.grad(found, (values, points))
    expected = bwler.reference.bary_interp(values, points).sum()
    torch.testing.assert_close(grads, torch.autograd.grad(expected, (values, points)))
