"""The cardinal functions themselves."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, cardinal, grids, inside, randn, tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jacfwd, vmap

from bwler import Chebyshev, Fourier, Lagrange, Piecewise

KINDS = [
    Chebyshev(5, 0, 1),
    Fourier(4, 0, 1),
    Lagrange([0, 0.2, 0.7, 1]),
    Piecewise(4, [0, 0.25, 1]),
]


@given(axes=grids(1), order=st.integers(0, 2), shape=st.sampled_from([(), (0,), (37,), (3, 2, 5)]))
def test_against_the_modes(ops, axes, order, shape):
    points = inside(axes, *shape)
    expected = cardinal(axes, points.reshape(-1, 1), (order,)).reshape(*shape, axes[0].n)
    assert_near(ops.bary_basis(points[..., 0], axes[0], order), expected, 1e-11)


@pytest.mark.parametrize("axis", KINDS[:3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_nodes_give_the_identity(ops, axis, dtype):
    rows = ops.bary_basis(axis.nodes(dtype), axis)
    assert rows.dtype == dtype
    assert_near(rows, torch.eye(axis.n), 2 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("axis", [*KINDS[2:], Chebyshev(9, 0, 1, stencil=5)])
def test_a_cubic_and_its_derivatives(ops, axis):
    x = torch.rand(40, 2, dtype=torch.float64)[:, 1]
    for order in range(4):
        expected = math.perm(3, order) * x ** (3 - order)
        assert_near(ops.bary_basis(x, axis, order) @ axis.nodes() ** 3, expected, 1e-11)


@pytest.mark.parametrize("axis", KINDS)
@pytest.mark.parametrize("order", [0, 1])
def test_gradcheck_also_at_a_node(ops, axis, order):
    x = tensor([0.11, axis.nodes()[1].item(), 0.9], requires_grad=True)

    def rows(x):
        return ops.bary_basis(x, axis, order)

    assert gradcheck(rows, x, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(rows, x, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.filterwarnings("ignore:torch.searchsorted")  # of its own rule for vmap
def test_nested_transforms(ops):
    def cube(x):
        return ops.bary_basis(x, KINDS[0]) @ KINDS[0].nodes() ** 3

    x = torch.rand(2, 3, dtype=torch.float64)
    assert_near(vmap(vmap(jacfwd(grad(cube))), 1, 1)(x), 6 * x, 1e-13)
    assert_near(vmap(cube, 1, 1)(x), x**3, 1e-15)


@pytest.mark.parametrize("axis", [KINDS[0], KINDS[3]])
def test_points_outside_and_nan(ops, axis):
    x = tensor([1.0, 1.5, math.nan])
    with pytest.raises(ValueError, match=r"1\.5 lies outside.*clamp"):
        ops.bary_basis(x, axis)
    clamped, masked = (ops.bary_basis(x, axis, outside=way) for way in ("clamp", "nan"))
    assert_near(clamped[:2], torch.eye(axis.n)[[-1, -1]], 0)
    assert clamped.isnan().sum(1).tolist() == [0, 0, axis.n]
    assert masked.isnan().sum(1).tolist() == [0, axis.n, axis.n]


def test_python_numbers_are_doubles(ops):
    assert_near(ops.bary_basis([0.1], Chebyshev(2)), [[0.45, 0.55]], 1e-15)


def test_many_points_on_two_threads(cpu_ops, threads):
    threads(2)
    axis, x = Chebyshev(8), randn(300, 101).tanh()
    assert_near(cpu_ops.bary_basis(x, axis) @ axis.nodes() ** 7, x**7, 1e-14)
