"""Gradients of a solution in the tensors that its residuals use."""

import math
import pickle
from math import pi

import gradients
import pytest
import torch
from batch_cases import posed
from oracle import assert_near, inside, randn, tensor
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, equals, laplacian, pose
from torch import cos, exp, sin, tanh
from torch.autograd import forward_ad

from bwler import Ball, Box, Chebyshev, Piecewise, Solver, solve

HELD = (lambda s: s.u, WALLS)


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


def test_a_wave_that_the_solution_lacks():
    """u = 1 + v sin(10 x) / 10, so at v = 0 two nodes hold it."""
    v = tensor(0, requires_grad=True)
    start = (lambda s: (s.u - 1, s.u_x - v), {"x": 0})
    solve(pose(Box(x=(0, 10)), lambda s: s.u_xx + 100 * (s.u - 1), start))([10.0]).backward()
    assert_near(v.grad, tensor(math.sin(100) / 10), 1e-10)


def test_a_narrow_bump_that_is_off():
    """By the adjoint, it is -∫ b |∇u|², with Fourier's series for the u of -Δu = 1."""

    def bump(x, y):
        return exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / (2 * 0.03**2))

    a = tensor(0, requires_grad=True)
    problem = pose(SQUARE, lambda s: s.div((1 + a * bump(s.x, s.y)) * s.grad(s.u)) + 1, HELD)
    solve(problem, tol=1e-3).integrate(lambda s: s.u).backward()
    x, y = torch.cartesian_prod(*[(torch.arange(200.0).double() + 0.5) / 200] * 2).T[..., None]
    n = pi * torch.arange(1.0, 60, 2).double()
    across = 4 / n**2 / (n / 2).cosh()
    u_x = 0.5 - x[:, 0] - (across * cos(n * x) * (n * (y - 0.5)).cosh()).sum(1)
    u_y = (across * sin(n * x) * (n * (y - 0.5)).sinh()).sum(1)
    exact = -(bump(x, y)[:, 0] * (u_x**2 + u_y**2)).mean()
    assert exact.item() == pytest.approx(-7.087e-5, 1e-3)
    assert a.grad.item() == pytest.approx(exact.item(), 1e-3)


def test_a_given_grid_that_is_too_coarse_for_the_gradient_warns():
    v = tensor(0, requires_grad=True)
    solution = solve(pose(LINE, lambda s: s.u_xx + 1 + v * sin(40 * s.x), HELD), 8, tol=1e-8)
    with pytest.warns(UserWarning, match="gradient is estimated at .* more nodes"):
        solution([0.3]).backward()


def test_a_loop_keeps_each_solve_s_own_values():
    rate = tensor(1, requires_grad=True)
    total = sum(solve(growth(k * rate), tol=1e-10)([1.0]) for k in (1, 2))
    total.backward()
    assert_near(rate.grad, tensor(math.e + 2 * math.e**2), 1e-9)


def test_a_residual_that_has_changed_gives_the_old_gradient_and_warns():
    rate, factor = tensor(1, requires_grad=True), [1.0]
    start = (lambda s: s.u - 1, {"x": 0})
    found = solve(pose(LINE, lambda s: s.u_x - factor[0] * rate * s.u, start))([1.0])
    factor[0] = 2.0
    with pytest.warns(UserWarning, match="residuals have changed"):
        found.backward()
    assert_near(rate.grad, tensor(math.e), 1e-9)


def test_one_solve_feeds_another():
    """The second is the integral of the first, (e^r - 1) / r."""
    rate = tensor(1, requires_grad=True)
    first = solve(growth(rate), tol=1e-9)
    second = pose(LINE, lambda s: s.u_x - first(s.x)[:, 0], (lambda s: s.u, {"x": 0}))
    solve(second, tol=1e-9)([1.0]).backward()
    assert_near(rate.grad, tensor(1), 1e-8)


def parabola(a):
    return solve(pose(LINE, lambda s: s.u_xx + a, HELD), tol=1e-9)


def test_an_integrand_reads_another_solution():
    a, b = tensor(1, requires_grad=True), tensor(2, requires_grad=True)
    other = parabola(b)
    found = parabola(a).integrate(lambda s: (s.u - other(s.x[:, None])[:, 0]) ** 2)
    found.backward()
    assert_near(torch.stack([found, a.grad, b.grad]), tensor([1, -2, 2]) / 120, 1e-10)
    assert_near(other([0.5]).sum(), tensor(0.25), 1e-12)


def test_a_solution_under_another_s_derivative():
    """v′ = u′ and v(0) = 0."""
    a = tensor(3, requires_grad=True)
    first = parabola(a)
    problem = pose(
        LINE, lambda s: s.u_x - s.d(first(s.x[:, None])[:, 0], x=1), (lambda s: s.u, {"x": 0})
    )
    solve(problem, tol=1e-8)([0.5]).backward()
    assert_near(a.grad, tensor(0.125), 1e-8)


def test_a_moving_jump_that_another_solve_would_miss_is_refused():
    a = tensor(0.3, requires_grad=True)
    first = solve(pose(LINE, lambda s: s.u_xx + (s.x < a), HELD), tol=1e-7)
    second = pose(LINE, lambda s: s.u_xx + first.derivative(s.x[:, None], 2)[:, 0], HELD)
    with pytest.raises(NotImplementedError, match="in one problem"):
        solve(second, tol=1e-7)([0.6]).backward()


@pytest.mark.parametrize(("method", "count"), [(None, ()), ("galerkin", ()), (None, (12,))])
@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        (lambda s: s.u_xx + 1e6 * (s.u + s.a), math.cos(200) / math.cos(500) - 1),
        (lambda s: 1e-4 * s.u_xx + s.u_x + s.a, 0.7),
    ],
    ids=["a wave", "a layer"],
)
def test_what_only_a_source_would_bring_out(equation, exact, method, count):
    a = torch.zeros(count, dtype=torch.float64, requires_grad=True)
    Solver(posed(LINE, equation, (lambda s: s.u, LINE.boundary)), tol=1e-3, method=method)(a=a)(
        [0.3]
    ).sum().backward()
    assert_near(a.grad, torch.full_like(a, exact), 1e-3)


def test_an_integrand_that_has_changed_warns():
    a, weight = tensor(1, requires_grad=True), [1.0]
    found = parabola(a).integrate(lambda s: weight[0] * s.u)
    weight[0] = 5.0
    with pytest.warns(UserWarning, match="integrand has changed"):
        found.backward()
    assert_near(a.grad, tensor(1 / 12), 1e-10)


def test_a_gradient_that_is_retained_on_the_way_is_not_disturbed():
    rate = tensor(0.5, requires_grad=True)
    pair = torch.stack([rate, 3 * rate])
    pair.retain_grad()
    start = (lambda s: s.u - pair[1], {"x": 0})
    solve(pose(LINE, lambda s: s.u_x - pair[0] * s.u, start))([1.0]).backward()
    assert_near(pair.grad, tensor([1.5, 1]) * math.exp(0.5), 1e-11)


@pytest.mark.parametrize("seed", range(sum(map(len, gradients.KINDS.values()))))
def test_each_kind_of_the_family(seed):
    outcome = gradients.outcome(seed)
    assert outcome.is_good, str(outcome)


def test_what_is_not_supported_raises():
    rate = tensor(1, requires_grad=True)
    with pytest.raises(NotImplementedError, match="a second time"):
        torch.autograd.grad(solve(growth(rate), 16)([1.0]), rate, create_graph=True)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward mode"):
        solve(growth(forward_ad.make_dual(tensor(1), tensor(1))), 16)
    with pytest.raises(NotImplementedError, match="not_unique"):
        solve(pose(LINE, lambda s: s.u_x - rate), 8, strict=False)([1.0]).backward()
