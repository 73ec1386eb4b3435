"""The error estimate, and the refusal to return what is no solution."""

import pickle
from math import pi

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, error, pose
from torch import cos, exp, sin

from bwler import Box, Chebyshev, Fourier, Problem, SolveError, problems, solve


def odd_waves(count):
    return pi * torch.arange(1, count, 2, dtype=torch.float64)[:, None]


def torsion(x, y):
    k = odd_waves(400)
    return x * (1 - x) / 2 - (
        4 / k**3 * sin(k * x) * (exp(-k * y) + exp(k * (y - 1))) / (1 + exp(-k))
    ).sum(0)


def quench(t, x):
    k = odd_waves(200)
    return torch.where(t > 0, (4 / k * sin(k * x) * exp(-k * k * t / 10)).sum(0), 1)


@pytest.mark.parametrize("n", [12, 24])
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (pose(SQUARE, lambda s: s.u_xx + s.u_yy + 1, (lambda s: s.u, WALLS)), torsion),
        (
            pose(
                STRIP,
                lambda s: s.u_t - s.u_xx / 10,
                (lambda s: s.u, WALLS),
                (lambda s: s.u - 1, START),
            ),
            quench,
        ),
    ],
    ids=["singular corners", "a jump at the corners"],
)
def test_singular_solutions_come_with_a_warning_and_an_honest_estimate(problem, exact, n):
    with pytest.warns(UserWarning, match="estimated error"):
        solution = solve(problem, (n, n))
    assert 0.5 < solution.error_estimate / error(solution, exact) < 10


@settings(max_examples=20)
@given(st.integers(10, 60), st.floats(1, 60), st.floats(0, 25), st.floats(2.2, 6))
def test_the_estimate_bounds_the_error_of_layers_waves_and_roots(n, steep, wavy, power):
    def exact(x):
        return exp(-steep * x) + sin(wavy * x) + x**power

    def source(x):
        curvature = steep**2 * exp(-steep * x) - wavy**2 * sin(wavy * x)
        return curvature + power * (power - 1) * x ** (power - 2) - (1 + x) * exact(x)

    problem = pose(
        LINE, lambda s: s.u_xx - (1 + s.x) * s.u - source(s.x), (lambda s: s.u - exact(s.x), WALLS)
    )
    solution = solve(problem, n, tol=0.5, strict=False)
    assert min(error(solution, exact), 1) < 3 * solution.error_estimate + 1e-14


@pytest.mark.parametrize("rate", [10, 20, 28])
@pytest.mark.rounding
def test_the_estimate_sees_amplified_rounding(rate):
    solution = solve(
        pose(LINE, lambda s: s.u_x - rate * s.u, (lambda s: s.u - 1, {"x": 0})), 50, tol=0.1
    )
    assert error(solution, lambda x: exp(rate * x)) < 10 * solution.error_estimate


def zero(s):
    return s.u


def bump(s):
    return s.u - sin(pi * s.x)


def heat(s):
    return s.u_t - s.u_xx


def laplace(s):
    return s.u_xx + s.u_yy


FAILURES = {
    "heat with no start": (
        pose(STRIP, heat, (zero, WALLS)),
        "not_unique",
        r"initial condition.*t=0",
    ),
    "wave with one initial condition": (
        pose(STRIP, lambda s: s.u_tt - 2 * s.u_xx, (zero, WALLS), (bump, START)),
        "not_unique",
        "2 initial conditions but has 1",
    ),
    "heat with an open end": (
        pose(STRIP, heat, (zero, {"x": 0}), (bump, START)),
        "not_unique",
        "x=1",
    ),
    "only Neumann conditions": (
        pose(SQUARE, lambda s: laplace(s) - cos(pi * s.x), (lambda s: s.u_n, WALLS)),
        "not_unique",
        "constant.*Dirichlet",
    ),
    "only periodic conditions": (
        pose(CIRCLE, lambda s: s.u_xx - sin(s.x)),
        "not_unique",
        "constant",
    ),
    "too few equations": (
        pose(LINE, lambda s: s.u_x - s.v, (zero, {"x": 0}), fields=("u", "v")),
        "not_unique",
        "fewer equations",
    ),
    "conditions that differ a little": (
        pose(LINE, lambda s: s.u_xx, (lambda s: s.u - 1, WALLS), (lambda s: s.u - 1.001, {"x": 0})),
        "no_solution",
        "condition . on x=0",
    ),
    "one condition too many": (
        pose(LINE, lambda s: s.u_xx, (lambda s: s.u - s.x, WALLS), (lambda s: s.u_x, {"x": 0})),
        "no_solution",
        "agree",
    ),
    "heat with a start and an end": (
        pose(STRIP, heat, (zero, WALLS), (bump, START), (bump, {"t": 1})),
        "no_solution",
        "agree",
    ),
    "Bratu past its fold": (
        pose(LINE, lambda s: s.u_xx + 4 * exp(s.u), (zero, WALLS)),
        "stalled",
        "initial=",
    ),
    "too coarse": (problems.convection(80), "inaccurate", "more nodes.*along t"),
}


@pytest.mark.parametrize("n", [9, 22])
@pytest.mark.parametrize(("problem", "status", "message"), FAILURES.values(), ids=FAILURES)
@pytest.mark.rounding
def test_failures_say_what_to_do(problem, status, message, n):
    with pytest.raises(SolveError, match=message) as caught:
        solve(problem, [n] * len(problem.domain.bounds))
    assert caught.value.solution.status == status
    assert caught.value.solution.error_estimate > 0.1


@pytest.mark.parametrize(
    ("problem", "n"),
    [
        (pose(LINE, lambda s: s.u**2 + 1), 8),
        (pose(Box(t=(0, 2)), lambda s: s.u_t - s.u**2, (lambda s: s.u - 1, START)), 20),
        (pose(LINE, lambda s: s.u_xx + pi**2 * s.u, (zero, WALLS)), 16),
        (pose(CIRCLE, lambda s: s.u - cos(8 * s.x)), [Fourier(8)]),
    ],
    ids=["no real root", "blow-up", "resonance", "aliased data"],
)
@pytest.mark.rounding
def test_other_non_solutions_raise(problem, n):
    with pytest.raises(SolveError):
        solve(problem, n)


@pytest.mark.rounding
def test_a_missed_tolerance_keeps_the_best_attempt():
    problem = problems.convection(10)
    with pytest.raises(SolveError, match="above tol=1e-12") as caught:
        solve(problem, (18, 4), tol=1e-12)
    attempts = (
        pickle.loads(pickle.dumps(caught.value)).solution,
        solve(problem, (18, 4), tol=1e-12, strict=False),
    )
    for attempt in attempts:
        assert attempt.status == "inaccurate"
        assert 1e-12 < error(attempt, lambda t, x: sin(x - 10 * t)) < 1e-6


@pytest.mark.rounding
def test_a_tolerance_below_rounding_ends():
    with pytest.raises(SolveError, match="Rounding"):
        solve(pose(LINE, lambda s: s.u_x - s.u, (lambda s: s.u - 1, {"x": 0})), tol=1e-18)


@pytest.mark.parametrize("grid", [(20_000, 20_000), (10**7, 10**7)])
def test_a_grid_that_cannot_fit_is_refused_with_its_size(grid):
    with pytest.raises(MemoryError, match=rf"{grid[0]}x{grid[1]} needs [\d,.]+ GB"):
        solve(problems.wave(), grid)


def nowhere():
    problem = pose(SQUARE, laplace, (zero, WALLS))
    problem.condition(zero, SQUARE.face(x=0), where=lambda s: s.y > 2)
    return problem


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (problems.wave(), {"grid": 8}, "each of t, x; got 8"),
        (problems.wave(), {"grid": (8, 8.5)}, "along x.*8.5"),
        (problems.wave(), {"grid": (8, 2)}, "2 nodes.*order 2 in x"),
        (problems.wave(), {"grid": (8, Chebyshev(8))}, r"does not span x=\(0\.0, 1\.0\)"),
        (problems.wave(), {"grid": (8, Fourier(8, 0, 1))}, 'periodic="x"'),
        (problems.wave(), {"tol": 0}, "got 0"),
        (problems.wave(), {"grid": (8, 8), "initial": torch.zeros(8, 8)}, "Tensor"),
        (problems.wave(), {"grid": (8, 8), "initial": lambda p: p}, "it gave 2"),
        (Problem(LINE), {}, "no equation involves u"),
        (
            nowhere(),
            {"grid": (8, 8)},
            r"`where` of condition 2 selects no node on x=0.*y=\(0\.0, 1\.0\)",
        ),
        (
            pose(LINE, lambda s: s.u_xx, (lambda s: s.u - s.x.log(), WALLS)),
            {"grid": 8},
            "condition 1.*not finite at x=0",
        ),
    ],
)
def test_bad_arguments_are_named(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(problem, **options)


@pytest.mark.parametrize("background", [0, 1])
def test_a_source_that_falls_between_the_nodes_is_noticed(background):
    problem = pose(
        LINE,
        lambda s: s.u_xx + 1e3 * exp(-(((s.x - 0.47) / 5e-4) ** 2)),
        (lambda s: s.u - background, WALLS),
    )
    with pytest.raises(SolveError, match="more nodes"):
        solve(problem, 12)


@pytest.mark.rounding
def test_the_estimate_sees_the_rounding_of_coordinates_far_from_zero():
    box = Box(x=(1e6, 1e6 + 1))
    solution = solve(pose(box, lambda s: s.u_xx + s.u, (lambda s: s.u - sin(s.x - 1e6), WALLS)), 16)
    assert error(solution, lambda x: sin(x - 1e6)) < solution.error_estimate < 1e-9
