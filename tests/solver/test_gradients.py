"""Gradients of a solution in the tensors that its residuals use."""

import pickle
from math import pi

import pytest
import torch
from oracle import assert_near, inside, randn, tensor
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, equals, laplacian, pose
from torch import cos, exp, sin, tanh
from torch.autograd import forward_ad

from bwler import Ball, Box, Chebyshev, Curve, Piecewise, Polygon, solve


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
    "data on an outflow too": (
        lambda p: pose(
            STRIP,
            lambda s: s.u_t + p[0] * s.u_x,
            (equals(lambda t, x: sin(p[1] * (x - p[0] * t))), START),
            (equals(lambda t, x: sin(p[1] * (x - p[0] * t))), WALLS),
        ),
        lambda p, t, x: sin(p[1] * (x - p[0] * t)),
        (1.5, 2),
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


def poisson(domain, source=lambda s: 1):
    return pose(domain, lambda s: s.lap(s.u) + source(s), (lambda s: s.u, WALLS))


def ellipse(a):
    return Curve(lambda s: (0.5 + a * cos(2 * pi * s), 0.5 + 0.2 * sin(2 * pi * s)))


MOVING = {
    "a radius": (lambda a: poisson(SQUARE - Ball((0.5, 0.5), a / 2), lambda s: a), "a shape"),
    "a centre": (lambda a: poisson(SQUARE - Ball((a, 0.5), 0.2)), "a shape"),
    "a vertex": (lambda a: poisson(SQUARE & Polygon([(0, 0), (1, 0), (a, 1)])), "a shape"),
    "a curve": (lambda a: poisson(SQUARE - ellipse(a)), "a shape"),
    "an inclusion": (
        lambda a: poisson(SQUARE, lambda s: a * s.inside(Ball((0.5, 0.5), a))),
        "a shape",
    ),
    "a bound": (lambda a: poisson(Box(x=(0, 2 * a)), lambda s: a), "a box's bound"),
    "a jump": (lambda a: poisson(LINE, lambda s: (s.x < a) / a), "place of a jump"),
    "a jump alone": (lambda a: poisson(LINE, lambda s: s.x < a), "place of a jump"),
    "a narrow window": (
        lambda a: poisson(LINE, lambda s: a * ((s.x - a).abs() < 1e-4)),
        "place of a jump",
    ),
    **{
        name: (lambda a, step=step: poisson(LINE, lambda s: a + step(s.x, a)), "place of a jump")
        for name, step in {
            "a ratio": lambda x, a: (x - a).abs() / (x - a),
            "a bucket": lambda x, a: torch.bucketize(x, a[None]),
            "a cast": lambda x, a: (x - a + 1).long(),
            "a copied sign": lambda x, a: torch.copysign(1 + 0 * x, x - a),
            "a rounded division": lambda x, a: torch.div(x, a, rounding_mode="floor"),
            "an argmax": lambda x, a: torch.stack([0 * x + a, x]).argmax(0),
        }.items()
    },
    "a small box": (
        lambda a: poisson(
            SQUARE, lambda s: a * (((s.x - 0.43).abs() < a / 20) & ((s.y - 0.52).abs() < a / 20))
        ),
        "place of a jump",
    ),
    "a staircase": (lambda a: poisson(LINE, lambda s: a * (s.x / a).floor()), "place of a jump"),
    "a coefficient's jump": (
        lambda a: pose(
            LINE,
            lambda s: s.d(torch.where(s.x < a, 5.0, 1.0) * s.u_x, x=1),
            (lambda s: s.u - a * s.x, WALLS),
        ),
        "place of a jump",
    ),
    "a switch in time": (
        lambda a: pose(Box(t=(0, 1)), lambda s: s.u_t - a * (s.t < a), (lambda s: s.u, START)),
        "place of a jump",
    ),
    "a jump with the field": (
        lambda a: pose(
            Box(t=(0, 1)), lambda s: s.u_t - a * (1 + (s.u > 0.1)), (lambda s: s.u, START)
        ),
        "jumps with the fields' values",
    ),
}


@pytest.mark.parametrize(("make", "message"), MOVING.values(), ids=MOVING)
def test_a_gradient_that_would_miss_a_movement_raises(make, message):
    a = tensor(0.4, requires_grad=True)
    solution = solve(make(a), tol=1e-3, progress=False)
    with pytest.raises(NotImplementedError, match=message):
        torch.autograd.grad(solution.integrate(lambda s: s.u), a)


def test_the_refusal_follows_the_new_shape_when_solving_again():
    first = solve(poisson(SQUARE - Ball((0.5, 0.5), 0.2)), tol=1e-3)
    radius = tensor(0.2, requires_grad=True)
    again = solve(poisson(SQUARE - Ball((0.5, 0.5), radius)), tol=1e-3, initial=first)
    with pytest.raises(NotImplementedError, match="a shape"):
        again([[0.1, 0.1]]).backward()
    assert pickle.loads(pickle.dumps(again))([[0.1, 0.1]]) == again([[0.1, 0.1]])


def test_other_gradients_pass_beside_a_refused_one():
    """For x > a, u = h a² (1 - x) / 2."""
    a, height = tensor(0.4, requires_grad=True), tensor(3.0, requires_grad=True)
    solution = solve(poisson(LINE, lambda s: height * (s.x < a)))
    assert_near(torch.autograd.grad(solution([0.7]), height)[0], tensor(0.024), 1e-11)


@pytest.mark.parametrize(
    "ramp", [lambda z: z.clamp(min=0), lambda z: torch.where(z > 0, z, 0)], ids=["clamp", "where"]
)
def test_a_kink_may_move(ramp):
    """For x > a, u = a³ (1 - x) / 6."""
    a = tensor(0.4, requires_grad=True)
    solve(poisson(LINE, lambda s: ramp(a - s.x)))([0.7]).backward()
    assert_near(a.grad, tensor(0.024), 1e-11)


def test_a_kink_in_a_conductivity_may_move():
    """u is the integral of 1 / k up to x, over that up to 1."""
    a = tensor(0.37, requires_grad=True)
    problem = pose(
        LINE, lambda s: s.d((1 + (s.x - a).abs()) * s.u_x, x=1), (lambda s: s.u - s.x, WALLS)
    )
    exact = ((1 + a) * (1.8 - a)).log() / ((1 + a) * (2 - a)).log()
    found = torch.autograd.grad(solve(problem)([0.8]), a)[0]
    assert_near(found, torch.autograd.grad(exact, a)[0], 1e-9)


@pytest.mark.parametrize(
    "integral",
    [
        lambda u, a: u.integrate(lambda s: a * s.u * (s.x < a)),
        lambda u, a: u.integrate(lambda s: a * s.u, on=Ball((0.5, 0.5), a).boundary),
        lambda u, a: u.integrate(lambda s: a * s.u, at={"x": a}),
    ],
    ids=["a jump", "a contour", "a slice"],
)
def test_an_integral_refuses_the_gradient_in_its_place(integral):
    a = tensor(0.4, requires_grad=True)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        integral(solve(poisson(SQUARE), tol=1e-3), a).backward()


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
