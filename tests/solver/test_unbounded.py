"""Axes with an infinite end."""

from math import inf, pi, sqrt

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from posing import START, WALLS, assert_solves, equals, laplacian, pose

import bwler
from bwler import Ball, Box, SolveError, solve

RAY, WHOLE = Box(x=(0, inf)), Box(x=(-inf, inf))
NEAR, FAR = {"x": 0}, {"x": inf}
ONE, ZERO = (lambda s: s.u - 1, NEAR), (lambda s: s.u, FAR)
BLASIUS = 0.3320573362151963


def bump(x):
    return (-((x - 3) ** 2)).exp()


def spreading(t, x):
    return (-(x**2) / (1 + 4 * t)).exp() / (1 + 4 * t).sqrt()


CASES = {
    "decay": (pose(RAY, lambda s: s.u_xx - s.u, ONE, ZERO), lambda x: (-x).exp()),
    "no condition there": (pose(RAY, lambda s: s.u_xx - s.u, ONE), lambda x: (-x).exp()),
    "a slope of zero": (
        pose(RAY, lambda s: s.u_xx - s.u + 2, ONE, (lambda s: s.u_x, FAR)),
        lambda x: 2 - (-x).exp(),
    ),
    "a power": (
        pose(RAY, lambda s: s.u_xx - 6 / (1 + s.x) ** 4, ONE, ZERO),
        lambda x: (1 + x) ** -2,
    ),
    "a root": (
        pose(RAY, lambda s: s.u_xx - 0.75 * (1 + s.x) ** -2.5, ONE, ZERO),
        lambda x: (1 + x) ** -0.5,
    ),
    "growth": (
        pose(RAY, lambda s: s.u_xx - (-s.x).exp(), ONE, (lambda s: s.u_x - 3, FAR)),
        lambda x: 3 * x + (-x).exp(),
    ),
    "to the left": (
        pose(Box(x=(-inf, 2)), lambda s: s.u_xx - s.u, (lambda s: s.u_n - 1, {"x": 2})),
        lambda x: (x - 2).exp(),
    ),
    "both ways": (
        pose(
            WHOLE,
            lambda s: s.u_xx - s.u - (4 * (s.x - 3) ** 2 - 3) * bump(s.x),
            (lambda s: s.u, WALLS),
        ),
        bump,
    ),
    "two materials": (
        pose(
            RAY,
            lambda s: s.d((1.0 + 3 * s.inside(Ball(0.5, 0.5))) * s.u_x, x=1) - s.u * (s.x > 1),
            ONE,
        ),
        lambda x: torch.where(x > 1, 0.8 * (1 - x).exp(), 1 - x / 5),
    ),
    "a strip": (
        pose(
            Box(x=(0, 1), y=(0, inf)),
            laplacian,
            (lambda s: s.u - (pi * s.x).sin() * (s.y == 0), WALLS),
        ),
        lambda x, y: (pi * x).sin() * (-pi * y).exp(),
    ),
    "heat": (
        pose(
            Box(t=(0, 1), x=(-inf, inf)),
            lambda s: s.u_t - s.u_xx,
            (equals(spreading), START),
            (lambda s: s.u, WALLS),
        ),
        spreading,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_solutions_with_a_limit(name):
    assert_solves(*CASES[name], 1e-8)


@settings(max_examples=10)
@given(st.floats(-9, 9))
def test_no_length_is_special(power):
    rate = 10**power
    solution = solve(pose(RAY, lambda s: s.u_xx - rate**2 * s.u, ONE, ZERO), tol=1e-11)
    assert solution([1 / rate]).item() == pytest.approx(torch.e**-1, rel=1e-10)
    assert solution.integrate(lambda s: s.u).item() == pytest.approx(1 / rate, rel=1e-9)


@pytest.mark.parametrize("name", ["growth", "both ways"])
def test_derivatives_of_a_solution(name):
    problem, exact = CASES[name]
    solution, x = solve(problem, tol=1e-12), torch.tensor([0.3, 2, 4.5], dtype=torch.float64)
    expected = exact(x.requires_grad_())
    for order in (1, 2, 3):
        (expected,) = torch.autograd.grad(expected.sum(), x, create_graph=True)
        (slope,) = torch.autograd.grad(solution.derivative(x, order - 1).sum(), x)
        for found in solution.derivative(x, order)[:, 0], slope:
            assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-12 * 100**order)


def test_a_solution_far_out_in_files_and_pictures(tmp_path):
    solve(CASES["growth"][0], tol=1e-12).save(tmp_path / "ray")
    solution = bwler.load(tmp_path / "ray")
    assert solution.domain.bounds == {"x": (0, inf)}
    assert solution([1e9]).item() == pytest.approx(3e9, rel=1e-11)
    assert solution.derivative([inf], 1).item() == pytest.approx(3, rel=1e-11)
    assert solution.domain.contains([-1, 0, 1e300, inf]).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="x=-2"):
        solution([-2.0])
    solution.export(tmp_path / "ray.csv", 5)
    table = bwler.read_table(tmp_path / "ray.csv")
    assert table["u"].tolist() == pytest.approx((3 * table["x"] + (-table["x"]).exp()).tolist())
    assert solution.plot(tmp_path / "ray.png").axes[0].get_xlim()[1] < 100


def test_blasius_as_a_system_and_from_a_guess():
    system = pose(
        RAY,
        lambda s: (s.f_x - s.u, 2 * s.u_xx + s.f * s.u_x),
        (lambda s: (s.f, s.u), NEAR),
        (lambda s: s.u - 1, FAR),
        fields=("f", "u"),
    )
    solution = solve(system, tol=1e-10)
    again = solve(system, tol=1e-12, initial=solution)
    for own in solution, again:
        assert own.derivative([0.0], 1)[0, 1].item() == pytest.approx(BLASIUS, rel=1e-9)
    # The momentum thickness.
    assert again.integrate(lambda s: s.u * (1 - s.u)).item() == pytest.approx(2 * BLASIUS, rel=1e-9)


def falling(power, tol):
    """Solves for (1 + x) ** -power, whose integral is 1 / (power - 1) if it has one."""
    factor = power * (power + 1)
    return solve(pose(RAY, lambda s: s.u_xx - factor * s.u / (1 + s.x) ** 2, ONE, ZERO), tol=tol)


@pytest.mark.parametrize(
    ("power", "tol"), [(1, 1e-8), (1.5, 1e-6), (1.5, 1e-10), (2.5, 1e-10), (3, 1e-6)]
)
def test_an_integral_whose_tail_is_lost_in_the_error_warns(power, tol):
    solution = falling(power, tol)
    with pytest.warns(UserWarning, match="slowly falling tail"):
        solution.integrate(lambda s: s.u)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_an_integral_with_a_resolved_tail(power):
    found = falling(power, 1e-10).integrate(lambda s: s.u)
    assert found.item() == pytest.approx(1 / (power - 1), rel=1e-9)


def test_an_integral_over_the_whole_line_as_a_constraint():
    problem = pose(WHOLE, lambda s: s.u_x + s.x * s.u)
    problem.integral(lambda s: s.u, equals=1)
    assert_solves(problem, lambda x: (-(x**2) / 2).exp() / sqrt(2 * pi), 1e-8)


def test_a_fit_and_a_gradient():
    problem = pose(RAY, lambda s: s.u_xx - s.lam * s.u, ONE, ZERO, guess=1)
    problem.observe([0.5, 1.0], torch.tensor([-1.0, -2.0], dtype=torch.float64).exp())
    assert solve(problem, tol=1e-10).unknowns["lam"] == pytest.approx(4, rel=1e-8)
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    solution = solve(pose(RAY, lambda s: s.u_xx - rate**2 * s.u, ONE, ZERO), tol=1e-12)
    (slope,) = torch.autograd.grad(solution.integrate(lambda s: s.u**2), rate)
    assert slope.item() == pytest.approx(-1 / 8, rel=1e-9)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        (lambda s: s.u_x - 1, [ONE]),
        (lambda s: s.u_x - s.u, [ONE]),
        (lambda s: s.u_x - 1 / (1 + s.x), [ONE]),
        (lambda s: s.u_xx, [ONE, ZERO]),
        (lambda s: s.u_xx + s.u_x / (1 + s.x), [ONE, (lambda s: s.u - 2, FAR)]),
        (lambda s: s.u_x + s.u, [ONE, (lambda s: s.u - 1, FAR)]),
        (lambda s: s.u_xx + s.u, [(lambda s: (s.u - 1, s.u_x), NEAR)]),
    ],
)
def test_a_solution_with_no_limit_is_reported(equation, conditions, tol):
    with pytest.raises(SolveError, match="limit"):
        solve(pose(RAY, equation, *conditions), tol=tol)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(t=(0, inf)), "finite"),
        (lambda: Box(x=(inf, 0)), "lower < upper"),
        (lambda: Box(x=(0, inf), periodic="x"), "periodic"),
        (lambda: RAY - Ball(1, 0.5), "unbounded"),
        (lambda: RAY.face(x=1), "x=inf"),
        (lambda: solve(CASES["decay"][0], bwler.Chebyshev(9, 0, 5)), "node count"),
    ],
)
def test_what_an_unbounded_axis_refuses(make, message):
    with pytest.raises(ValueError, match=message):
        make()
