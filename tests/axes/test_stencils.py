import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn, tensor
from posing import LINE, WALLS, error, pose

import bwler
from bwler import Chebyshev, Fourier


@pytest.mark.parametrize(
    ("stencil", "order", "weights"),
    [
        (3, 1, [-1 / 2, 0, 1 / 2]),
        (3, 2, [1, -2, 1]),
        (5, 1, [1 / 12, -2 / 3, 0, 2 / 3, -1 / 12]),
        (5, 4, [1, -4, 6, -4, 1]),
        (7, 3, [1 / 8, -1, 13 / 8, 0, -13 / 8, 1, -1 / 8]),
    ],
)
def test_a_periodic_axis_has_the_textbook_weights(ops, stencil, order, weights):
    matrix = ops.differentiate(torch.eye(9).double(), order, Fourier(9, 0, 9, stencil=stencil)).T
    row = tensor(weights + [0] * (9 - stencil))
    assert_near(matrix, torch.stack([row.roll(i - stencil // 2) for i in range(9)]), 1e-14)


@given(st.sampled_from([3, 5, 7, 9]), st.integers(0, 12), st.integers(1, 4))
def test_a_stencil_is_exact_below_its_width_also_at_the_ends(stencil, extra, order):
    axis, order = Chebyshev(stencil + extra, 1, 3, stencil=stencil), min(order, stencil - 1)
    polynomial, x = np.polynomial.Chebyshev(np.ones(stencil), (1, 3)), axis.nodes().numpy()
    for ops in (bwler.ops, bwler.reference):
        found = ops.differentiate(tensor(polynomial(x)), order, axis)
        assert_near(found, polynomial.deriv(order)(x), 1e-13 * 30**order)


@pytest.mark.parametrize("kind", [Chebyshev, Fourier])
@pytest.mark.parametrize(
    ("stencil", "order"), [(3, 1), (3, 2), (5, 1), (5, 2), (5, 3), (7, 1), (7, 2)]
)
def test_the_fitted_order_of_each_stencil(kind, stencil, order):
    counts, errors = [24, 32, 48, 64], []
    for n in counts:
        axis = kind(n, 0, 2 * math.pi, stencil=stencil)
        x = axis.nodes()
        found = bwler.ops.differentiate((2 * x + 1).sin(), order, axis)
        errors.append((found - 2**order * (2 * x + 1 + order * math.pi / 2).sin()).abs().max())
    # Symmetry, which smoothly graded nodes nearly have, rounds the order up to an even one.
    expected = 2 * math.ceil((stencil - order) / 2)
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(expected, abs=0.35)


def test_a_global_stencil_is_spectral(ops):
    values = randn(2, 21)
    expected = ops.differentiate(values, 2)
    assert_near(ops.differentiate(values, 2, Chebyshev(21, stencil=21)), expected, 1e-13)


def test_a_long_axis_is_a_band():
    axis = Fourier(1_000_000, stencil=5)  # whose dense matrix would need 8 TB
    assert_near(bwler.ops.differentiate(axis.nodes().sin(), 1, axis), axis.nodes().cos(), 1e-9)


def test_between_the_nodes_the_differences_are_interpolated(ops):
    axes = Fourier(8, stencil=3), Chebyshev(4)
    x, y, step = axes[0].nodes(), axes[1].nodes(), 2 * math.pi / 8
    point = tensor([[0.3, 0.5]], requires_grad=True)
    values = x.sin()[:, None] * y**3
    damped = math.sin(step) / step * math.cos(0.3) * 0.75
    assert_near(ops.bary_interp(values, point, axes, (1, 1)), [damped], 1e-14)
    # Autograd stays true to the function that is evaluated.
    (slopes,) = torch.autograd.grad(ops.bary_interp(values, point, axes).sum(), point)
    assert_near(slopes[0, 0], math.cos(0.3) / 8, 1e-14)


def test_gradients_and_compilation():
    axes = Chebyshev(7, stencil=3), Fourier(6, stencil=5)

    def function(values):
        return bwler.ops.differentiate(values, (1, 2), axes)

    values = randn(2, 7, 6, requires_grad=True)
    assert torch.autograd.gradcheck(function, values, check_forward_ad=True, fast_mode=True)
    assert torch.equal(
        torch.compile(function, backend="aot_eager", fullgraph=True)(values), function(values)
    )


@pytest.mark.parametrize("stencil", [1, 4, 11, 3.0, "3", True])
def test_a_bad_width(stencil):
    with pytest.raises(ValueError, match=f"odd number from 3 to the node count 9.*{stencil!r}"):
        Chebyshev(9, stencil=stencil)


def test_a_stencil_too_narrow_for_the_order(ops):
    with pytest.raises(ValueError, match=r"stencil=3 .* order 3; use stencil=5"):
        ops.differentiate(randn(9), 3, Chebyshev(9, stencil=3))


def test_the_solver_uses_the_stencil_and_knows_its_error():
    problem = pose(
        LINE, lambda s: s.u_xx + 9 * (3 * s.x).sin(), (lambda s: s.u - (3 * s.x).sin(), WALLS)
    )
    solutions = [bwler.solve(problem, Chebyshev(n, 0, 1, stencil=5), tol=0.01) for n in (21, 41)]
    errors = [error(solution, lambda x: (3 * x).sin()) for solution in solutions]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.5)
    assert all(e < s.error_estimate < 10 * e for e, s in zip(errors, solutions, strict=True))
