import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, cardinal, inside, randn, tensor

import bwler
from bwler import BWLer, Chebyshev, Fourier, Piecewise

PANELS = st.builds(
    lambda n, widths: Piecewise(n, np.cumsum([-1, *widths])),
    st.integers(1, 19),
    st.lists(st.sampled_from([0.3, 1, 2]), min_size=1, max_size=5),
)


@settings(max_examples=8)
@given(
    PANELS,
    st.lists(st.sampled_from([Fourier(4), Piecewise(2, [0, 1, 3]), Chebyshev(3)]), max_size=2),
    st.data(),
)
def test_values_and_the_adjoint(ops, axis, others, data):
    axes = data.draw(st.permutations([axis, *others]))
    deriv = [data.draw(st.integers(0, 1)) for _ in axes]
    points, values = inside(axes, 2, 37), randn(2, 3, *(a.n for a in axes), requires_grad=True)
    rows = cardinal(axes, points.reshape(74, -1), deriv)
    expected = values.flatten(2) @ rows.unflatten(0, (2, 37)).mT
    found, weights = ops.bary_interp(values, points[:, None], axes, deriv), randn(2, 3, 37)
    assert_near(found, expected, 1e-12)
    assert_near(*(torch.autograd.grad(y, values, weights)[0] for y in (found, expected)), 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_points_on_any_thread_count(cpu_ops, threads, dtype):
    axes = Piecewise(4, [0, 0.9, 1]), Piecewise(3, [-1, 0, 0.01, 1])
    points = inside(axes, 9000).to(dtype)
    values = (axes[0].nodes(dtype)[:, None] ** 3 * axes[1].nodes(dtype).abs()).requires_grad_()
    for count in (1, 3):
        threads(count)
        found, tolerance = cpu_ops.bary_interp(values, points, axes), 30 * torch.finfo(dtype).eps
        assert_near(found, points[:, 0] ** 3 * points[:, 1].abs(), tolerance)
        (spread,) = torch.autograd.grad(found.sum(), values)
        assert_near((spread * values).sum(), found.sum(), tolerance)


def test_a_break_belongs_to_the_panel_above(ops):
    axis, values = Piecewise(2, [0, 1, 3]), tensor([1, 2, 5, 9])
    assert axis.nodes().tolist() == [0, 1, 1, 3]
    found = ops.bary_interp(values, tensor([0, math.nextafter(1, 0), 1, 3, math.nan]), axis)
    assert_near(found[:4], [1.0, 2, 5, 9], 1e-15)
    assert found[4].isnan()
    assert_near(ops.differentiate(values, 1, axis), [1.0, 1, 2, 2], 1e-15)
    assert_near(ops.to_coeffs(values, axis), [1.5, 0.5, 7, 2], 1e-15)
    assert_near(ops.from_coeffs(tensor([1.5, 0.5, 7, 2]), axis), values, 1e-15)
    assert ops.integrate(values, axis).item() == pytest.approx(15.5)
    with pytest.raises(ValueError, match=r"3\.5 lies outside"):
        ops.bary_interp(values, tensor([2, 3.5]), axis)


def test_graded_panels_resolve_a_root(ops):
    axis = Piecewise(20, [0, *(2.0**-k for k in range(100, -1, -1))])
    x = torch.logspace(-28, 0, 40, dtype=torch.float64)
    assert_near(ops.bary_interp(axis.nodes().sqrt(), x, axis) / x.sqrt(), [1.0] * 40, 1e-14)


def test_a_point_costs_one_panel():
    axes = [
        Piecewise(2, np.linspace(0, 1, 1001))
    ] * 2  # all the values at every point: 4e11 products
    points, nodes = inside(axes, 100_000), axes[0].nodes()
    assert_near(bwler.ops.bary_interp(nodes[:, None] * nodes, points, axes), points.prod(1), 1e-15)


def test_sampling_keeps_a_jump_at_a_break():
    for step in (lambda x: (x < 0.5).double(), lambda x: (x <= 0.5).double()):
        assert BWLer.from_function(step, Piecewise(2, [0, 0.5, 1])).values.tolist() == [
            [1, 1, 0, 0]
        ]


def test_gradients_and_compilation():
    axis = Piecewise(4, [0, 0.3, 1])

    def function(values, points):
        return bwler.ops.bary_interp(values, points, axis, 1)

    inputs = randn(8, requires_grad=True), tensor([0.1, 0.5], requires_grad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    assert torch.equal(compiled(*inputs), function(*inputs))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, [0]), "two or more"),
        ((4, [0, 2, 1]), "ascending"),
        ((0, [0, 1]), "n=0"),
        ((4, 3), "list"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Piecewise(*arguments)
