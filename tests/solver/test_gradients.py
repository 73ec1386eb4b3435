"""Gradients of a solution in the tensors that its residuals use."""

import pickle
from math import pi

import pytest
import torch
from oracle import assert_near, inside, randn, tensor
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, equals, laplacian, pose
from torch import cos, exp, sin, tanh
from torch.autograd import forward_ad

from bwler import Ball, Box, Chebyshev, Piecewise, solve


def front(p, t, x):
    return (1 - tanh((x - t / 2 - p[1]) / (40 * p[0]))) / 2


def plate(p, x, y):
    return exp(p[0] * x) * cos(p[1] * y)


def on_a_plate(domain):
    return lambda p: pose(
        domain,
        lambda s: laplacian(s) - (p[0] ** 2 - p[1] ** 2) * s.u,
        (equals(lambda x, y: plate(p, x, y)), WALLS),
    )


CASES = {
    "a coefficient and a condition": (on_a_plate(SQUARE), plate, (1.5, 2), (16, 16)),
    "panels": (on_a_plate(SQUARE), plate, (1.5, 2), (Piecewise(12, [0, 0.1, 1]), 14)),
    "a hole": (on_a_plate(SQUARE - Ball((0.5, 1), 0.15)), plate, (1.5, 2), (14, 14)),
    "periodic": (
        lambda p: pose(CIRCLE, lambda s: p[0] * s.u - s.u_xx - p[1] * sin(s.x)),
        lambda p, x: p[1] / (p[0] + 1) * sin(x),
        (2, 3),
        None,
    ),
    "nonlinear, in slabs": (
        lambda p: pose(
            STRIP,
            lambda s: s.u_t + s.u * s.u_x - 10 * p[0] * s.u_xx,
            (equals(lambda t, x: front(p, t, x)), WALLS),
            (equals(lambda t, x: front(p, t, x)), START),
        ),
        front,
        (0.003, 0.2),
        None,
    ),
    "second order, in slabs": (
        lambda p: pose(
            Box(t=(0, 25)),
            lambda s: s.u_tt + p[0] ** 2 * s.u,
            (lambda s: (s.u - p[1], s.u_t), START),
        ),
        lambda p, t: p[1] * cos(p[0] * t),
        (2 * pi, 2),
        None,
    ),
    "a march on Fourier modes, with a constraint": (
        lambda p: pose(
            Box(t=(0, 9), x=(0, 2 * pi), periodic="x"),
            lambda s: (s.u_t + s.v, s.v - p[0] * s.u_x),
            (lambda s: s.u - exp(p[1] * sin(s.x)), START),
            fields=("u", "v"),
        ),
        lambda p, t, x: exp(p[1] * sin(x - p[0] * t)),
        (1.5, 0.7),
        None,
    ),
    "a march around a hole": (
        lambda p: pose(
            Box(t=(0, 1), x=(0, 1), y=(0, 1)) - Ball((0.5, 1), 0.3),
            lambda s: s.u_t - p[0] * laplacian(s),
            (equals(lambda t, x, y: exp(-p[0] * t) * sin(x + p[1])), START),
            (equals(lambda t, x, y: exp(-p[0] * t) * sin(x + p[1])), WALLS),
        ),
        lambda p, t, x, y: exp(-p[0] * t) * sin(x + p[1]),
        (0.8, 0.3),
        None,
    ),
    "matrix-free": (
        lambda p: pose(
            Box(x=(0, 1), y=(0, 1), z=(0, 1)),
            lambda s: laplacian(s) + s.u_zz - (p[0] ** 2 - p[1] ** 2) * s.u,
            (equals(lambda x, y, z: plate(p, x, y) * z), WALLS),
        ),
        lambda p, x, y, z: plate(p, x, y) * z,
        (1.5, 2),
        (18, 18, 18),
    ),
}


@pytest.mark.parametrize(("make", "exact", "start", "grid"), CASES.values(), ids=CASES)
def test_against_the_analytic_gradient(make, exact, start, grid):
    p = tensor(start, requires_grad=True)
    problem = make(p)
    solution = solve(problem, grid, tol=1e-10, progress=False)
    points = inside([Chebyshev(1, *ends) for ends in problem.domain.bounds.values()], 30)
    points = points[problem.domain.contains(points)]
    weights = randn(len(points))
    (found,) = torch.autograd.grad(solution(points)[:, 0] @ weights, p)
    assert_near(found, torch.autograd.grad(exact(p, *points.T) @ weights, p)[0], 1e-8)


def growth(rate):
    return pose(LINE, lambda s: s.u_x - rate * s.u, (lambda s: s.u - 1, {"x": 0}))


def test_a_networks_weights_and_a_derivative():
    net = torch.nn.Linear(1, 1).double()
    problem = pose(LINE, lambda s: s.u_x - net(s.u[:, None])[:, 0], (lambda s: s.u, {"x": 0}))
    found = torch.autograd.grad(solve(problem).derivative([1.0], 1), net.parameters())
    expected = torch.autograd.grad(net.bias * net.weight[0].exp(), net.parameters())
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=0)


def test_no_graph_unless_it_is_wanted_and_none_is_pickled():
    rate = tensor(1, requires_grad=True)
    with torch.no_grad():
        solution = solve(growth(rate), 16)
    assert not solution([1.0]).requires_grad
    assert not pickle.loads(pickle.dumps(solve(growth(rate), 16)))([1.0]).requires_grad


def test_what_is_not_supported_raises():
    rate = tensor(1, requires_grad=True)
    with pytest.raises(NotImplementedError, match="a second time"):
        torch.autograd.grad(solve(growth(rate), 16)([1.0]), rate, create_graph=True)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward mode"):
        solve(growth(forward_ad.make_dual(tensor(1), tensor(1))), 16)
    with pytest.raises(NotImplementedError, match="not_unique"):
        solve(pose(LINE, lambda s: s.u_x - rate), 8, strict=False)([1.0]).backward()
    problem = pose(LINE, lambda s: s.u_x)
    problem.observe([0.5], rate)
    with pytest.raises(NotImplementedError, match="fits data"):
        solve(problem, 4)([1.0]).backward()
