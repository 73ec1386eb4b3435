import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev, legendre
from oracle import assert_near, randn, tensor
from posing import LINE, WALLS, error, pose

import bwler
from bwler import Chebyshev, Fourier, Lagrange


@given(st.integers(1, 9), st.integers(0, 2), st.integers(0, 100))
def test_every_op_is_exact_on_polynomials(n, order, seed):
    rng = np.random.default_rng(seed)
    nodes = 2 + 3 * (np.arange(n) + rng.uniform(0.3, 0.7, n)) / n
    axis, series = Lagrange(nodes, 2, 5), chebyshev.Chebyshev(rng.normal(size=n), (2, 5))
    values, x = tensor(series(nodes)), rng.uniform(2, 5, 7)
    for ops in (bwler.ops, bwler.reference):
        assert_near(ops.bary_interp(values, tensor(x), axis, order), series.deriv(order)(x), 1e-11)
        assert_near(ops.differentiate(values, order, axis), series.deriv(order)(nodes), 1e-11)
        assert_near(ops.to_coeffs(values, axis), series.coef, 1e-12)
        assert_near(ops.from_coeffs(tensor(series.coef), axis), values, 1e-13)
        assert_near(ops.integrate(values, axis), series.integ(lbnd=2)(5), 1e-12)


@pytest.mark.parametrize("length", [1, 1e-9, 1e9])
def test_a_thousand_nodes(ops, length):
    axis = Lagrange(length * Chebyshev(1000).nodes(device="cpu"))
    values, x = (axis.nodes() / length).cos(), torch.linspace(-1, 1, 33, dtype=torch.float64)
    assert_near(ops.bary_interp(values, length * x, axis), x.cos(), 1e-13)
    assert_near(ops.bary_interp(values.float(), (length * x).float(), axis), x.cos(), 1e-4)


def test_gauss_nodes_give_gauss_weights():
    nodes, weights = legendre.leggauss(12)
    assert_near(bwler.ops.integrate(torch.eye(12).double(), Lagrange(nodes, -1, 1)), weights, 1e-15)


def test_gradients_and_compilation_beside_another_axis():
    axes = Lagrange([0, 0.2, 0.7, 1]), Fourier(4)

    def function(values, points):
        return bwler.ops.bary_interp(values, points, axes, (1, 0))

    inputs = randn(4, 4, requires_grad=True), tensor([[0.2, 1], [0.5, 2]], requires_grad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    assert torch.equal(compiled(*inputs), function(*inputs))


def test_it_is_a_value():
    axis = Lagrange([0, 1, 3])
    assert {axis, Lagrange(np.array([0.0, 1, 3])), pickle.loads(pickle.dumps(axis))} == {axis}
    assert axis != Lagrange([0, 2, 3])


def test_equispaced_nodes_warn_with_their_lebesgue_constant():
    Lagrange(np.linspace(0, 1, 11))
    growth = round(math.log10(2**31 / (math.e * 30 * math.log(30))))  # the known asymptote
    with pytest.warns(UserWarning, match=f"31 nodes is ill-conditioned.*1e{growth}"):
        Lagrange(np.linspace(0, 1, 31))


def test_nodes_out_of_order_are_sorted_with_a_warning():
    with pytest.warns(UserWarning, match="sorted"):
        assert Lagrange([1, -1, 0]).nodes().tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1],), "1.0 is repeated"),
        (([],), "some nodes"),
        (([0, math.nan],), "finite"),
        ((5,), "list of numbers"),
        ((torch.eye(2),), "flat list"),
        (([0, 2], 0, 1), "must enclose"),
    ],
)
def test_bad_nodes(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Lagrange(*arguments)


def test_the_solver_takes_it():
    axis = Lagrange((legendre.leggauss(16)[0] + 1) / 2, 0, 1)
    problem = pose(LINE, lambda s: s.u_xx - s.u, (lambda s: s.u - s.x.exp(), WALLS))
    assert error(bwler.solve(problem, axis), torch.exp) < 1e-13
