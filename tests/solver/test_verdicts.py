"""Problems with a solution get it, and a failure names its cause and a remedy that works."""

import math
import re

import pytest
import torch
from posing import (
    CIRCLE,
    LINE,
    SQUARE,
    START,
    WALLS,
    assert_solves,
    equals,
    error,
    laplacian,
    pose,
)
from torch import cos, exp, sin

from bwler import Ball, Box, Chebyshev, Piecewise, Problem, SolveError, eigensolve, ops, solve
from bwler.solver import _monitor


def held(s):
    return s.u


def stress(s):
    pressure, shear = 1.5 * (s.u_x + s.v_y), s.u_y + s.v_x
    return (pressure + 2 * s.u_x, shear), (shear, pressure + 2 * s.v_y)


@pytest.mark.parametrize(("length", "deflection"), [(6, -696.96243), (10, -5287.205)])
def test_a_cantilever(length, deflection):
    def traction(s):
        return [row[0] * s.normal[0] + row[1] * s.normal[1] for row in stress(s)]

    problem = pose(
        Box(x=(0, length), y=(0, 1)),
        lambda s: (s.div(stress(s)[0]), s.div(stress(s)[1]) - 1),
        (lambda s: (s.u, s.v), {"x": 0}),
        *((traction, face) for face in ({"x": length}, {"y": 0}, {"y": 1})),
        fields=("u", "v"),
    )
    found = solve(problem, tol=1e-5)([[length, 0.5]])[0, 1].item()
    assert found == pytest.approx(deflection, rel=3e-5)


@pytest.mark.parametrize("length", [2e4, 7e4, 1e5])
def test_a_very_long_fin(length):
    def insulated(s):
        return s.u_n

    problem = pose(
        Box(x=(0, length), y=(0, 1)),
        lambda s: laplacian(s) + 2 / length**2,
        (held, {"x": 0}),
        *((insulated, face) for face in ({"x": length}, {"y": 0}, {"y": 1})),
    )
    assert_solves(problem, lambda x, y: x / length * (2 - x / length), 1e-6)


def test_a_tiny_heated_disc():
    """Outside the disc it acts as a point source."""
    outer, heater = Ball((0.5, 0.5), 0.5), Ball((0.5, 0.5), 2e-4)
    problem = pose(
        SQUARE & outer, lambda s: laplacian(s) + s.inside(heater) * 2 / 4e-8, (held, WALLS)
    )
    assert solve(problem, tol=1e-6)([[0.75, 0.5]]).item() == pytest.approx(math.log(2), rel=1e-5)


def test_an_integral_with_a_narrow_weight():
    problem = pose(LINE, lambda s: s.u_xx - cos(math.pi * s.x), (lambda s: s.u_n, WALLS))
    problem.integral(lambda s: s.u * exp(-(((s.x - 0.37) / 0.03) ** 2)))
    mean = math.cos(0.37 * math.pi) * math.exp(-((0.015 * math.pi) ** 2))
    assert_solves(problem, lambda x: (mean - cos(math.pi * x)) / math.pi**2, 1e-8)


def test_a_product_of_unknowns_is_not_unique_with_no_condition_either():
    problem, times = Problem(Box(t=(0, 1))), torch.linspace(0, 1, 25, dtype=torch.float64)
    for name in "ab":
        problem.unknown(name, 1.0)
    problem.equation(lambda s: s.u_t + s.a * s.b * s.u)
    problem.observe(times, exp(-2 * times) + 0.01 * sin(99 * times))
    with pytest.raises(SolveError, match="cannot determine a and b"):
        solve(problem)


@pytest.mark.parametrize("k", [12, 23, 24, 25, 47, 48, 72, 100])
def test_a_mode_that_passes_for_a_lower_one(k):
    problem = pose(CIRCLE, lambda s: s.u - s.u_xx - 1 - cos(k * s.x))
    assert_solves(problem, lambda x: 1 + cos(k * x) / (1 + k**2), 1e-10)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_a_reaction_network_that_starts_at_zero(tol):
    def rates(s):
        binding = 280 * s.b * s.e
        return (
            s.a_t + s.a,
            s.b_t - s.a + binding - s.c,
            s.c_t - binding + 2 * s.c,
            s.e_t + binding - 2 * s.c,
        )

    start = lambda s: (s.a - 1, s.b, s.c, s.e - 0.0057)  # noqa: E731
    solution = solve(pose(Box(t=(0, 300)), rates, (start, START), fields=tuple("abce")), tol=tol)
    assert solution([2.0])[0, 1].item() == pytest.approx(0.84822578, rel=max(tol, 1e-8))


def test_a_rounded_kink():
    problem = pose(
        LINE, lambda s: 1e-4 * s.u_xx + s.u_x**2 - 1, (lambda s: s.u - 0.3 - 0.4 * s.x, WALLS)
    )
    assert_solves(problem, lambda x: 1e-4 * torch.logaddexp(1e4 * x - 3e3, 3e3 - 1e4 * x), 1e-8)


def test_data_that_agree_on_a_wall_that_the_flow_leaves_by():
    def exact(t, x):
        return x**2 / (1 + 2 * t)

    box, data = Box(t=(0, 4), x=(-3, 3)), equals(exact)
    assert_solves(
        pose(box, lambda s: s.u_t + s.u_x**2 / 2, (data, START), (data, WALLS)), exact, 1e-6
    )


def test_data_that_disagree_on_a_wall_that_the_flow_leaves_by():
    problem = pose(
        Box(t=(0, 1), x=(0, 1)),
        lambda s: s.u_t + s.u_x,
        (lambda s: s.u - sin(s.x), START),
        (lambda s: s.u - sin(s.x - s.t) - s.x * s.t / 100, WALLS),
    )
    assert solve(problem, tol=1e-8, strict=False).status == "no_solution"


def test_an_integral_on_a_large_grid():
    problem = pose(
        SQUARE, lambda s: laplacian(s) - 2, (lambda s: s.u_n - 2 * s.x * s.normal[0], WALLS)
    )
    problem.integral(held)
    assert error(solve(problem, (64, 64)), lambda x, y: x**2 - 1 / 3) < 1e-9


def test_a_cube_of_panels_with_an_open_wall():
    walls = {"x": 0}, {"x": 1}, {"y": 0}, {"y": 1}, {"z": 0}
    problem = pose(
        Box(x=(0, 1), y=(0, 1), z=(0, 1)),
        lambda s: s.lap(s.u),
        *((lambda s: s.u - s.x, wall) for wall in walls),
    )
    grid = [Piecewise(10, [0, 0.25, 0.5, 0.75, 1])] * 3
    assert solve(problem, grid, strict=False).status == "not_unique"


@pytest.mark.parametrize("box", [LINE, SQUARE], ids=["line", "square"])
@pytest.mark.parametrize(("mean", "status"), [(1, "no_solution"), (0, "not_unique")])
def test_insulated_walls_with_and_without_a_net_source(box, mean, status):
    problem = pose(box, lambda s: s.lap(s.u) + mean + s.x - 0.5, (lambda s: s.u_n, WALLS))
    assert solve(problem, strict=False).status == status


def test_an_obstacle_gets_a_penalty_form_that_works():
    def between_walls(equation):
        return pose(Box(x=(-1, 1)), equation, (lambda s: s.u - 1, WALLS))

    with pytest.raises(SolveError, match=re.escape("F + k * (s.u - g).clamp(max=0)")):
        solve(between_walls(lambda s: torch.minimum(8 - s.u_xx, s.u)), tol=1e-6)
    solution = None
    for k in 1e4, 1e5, 1e6:
        problem = between_walls(lambda s, k=k: 8 - s.u_xx + k * s.u.clamp(max=0))
        solution = solve(problem, tol=1e-6, initial=solution)
    assert solution([0.75]).item() == pytest.approx(0.25, abs=8 / k)


def wavy(x, y):
    return sin(30 * x * y) * exp(x)


def wavy_problem():
    def source(x, y):
        along_x = (1 - 900 * y**2) * wavy(x, y) + 60 * y * cos(30 * x * y) * exp(x)
        return along_x - 900 * x**2 * wavy(x, y)

    return pose(SQUARE, lambda s: laplacian(s) - source(s.x, s.y), (equals(wavy), WALLS))


def test_the_limit_on_memory_is_named_and_can_be_raised():
    with pytest.raises(SolveError, match=r"Memory limits it.*memory=0.005, so raise memory"):
        solve(wavy_problem(), tol=1e-10, memory=0.005)
    assert error(solve(wavy_problem(), tol=1e-10, memory=8), wavy) < 1e-10


def test_the_limit_on_time_is_named():
    with pytest.raises(SolveError, match=r"Time limits it.*budget of 0.001 s, so raise budget"):
        solve(wavy_problem(), tol=1e-10, budget=0.001)


def test_the_limit_of_rounding_is_named():
    with pytest.raises(SolveError, match="Rounding limits it") as caught:
        solve(pose(LINE, lambda s: s.u_xx - exp(s.x), (held, WALLS)), tol=1e-18)
    assert "budget" not in str(caught.value)


def test_the_limit_of_a_singularity_is_named_with_its_place():
    problem = pose(LINE, lambda s: s.u_x - (1 - s.x) ** -0.9, (held, {"x": 0}))
    with pytest.raises(SolveError, match=r"A singularity limits it.*near x=1\b") as caught:
        solve(problem, tol=1e-10)
    assert "budget" not in str(caught.value)


@pytest.mark.parametrize("value", [0, -1, math.nan, "4 GB"])
def test_a_bad_limit_on_memory(value):
    with pytest.raises(ValueError, match="memory is a positive number of gigabytes"):
        solve(wavy_problem(), memory=value)


def test_a_small_budget_factorises_no_large_grid_with_five_axes():
    box = Box(**dict.fromkeys("vwxyz", (0, 1)))
    problem = pose(box, lambda s: s.lap(s.u) + s.u.exp(), (held, WALLS))
    with pytest.raises(SolveError, match="Time limits it"):
        solve(problem, tol=1e-8, budget=1)


def test_absurd_counts_and_orders_are_refused_by_a_stated_limit():
    problem = pose(LINE, lambda s: s.u_xx + s.lam * s.u, (held, WALLS), guess=1.0)
    with pytest.raises(ValueError, match="count is at most 1,000, got 1,000,000"):
        eigensolve(problem, 10**6)
    for equation in lambda s: s.d("u", x=1000), lambda s: getattr(s, "u_" + 1000 * "x"):
        with pytest.raises(ValueError, match="up to order 32, got 1000"):
            Problem(LINE).equation(equation)
    with pytest.raises(ValueError, match="at most 512 along an axis, got 1000"):
        ops.bary_interp(torch.ones(8), torch.zeros(1, 1), Chebyshev(8), 1000)


def test_progress_shows_the_time_that_a_march_has_reached(capsys, monkeypatch):
    monkeypatch.setattr(_monitor, "_PAUSE_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    problem = pose(Box(t=(0, 200)), lambda s: s.u_tt + s.u, (lambda s: (s.u - 1, s.u_t), START))
    solve(problem, tol=1e-8, progress=True)
    times = [float(x) for x in re.findall(r"t=(\S+) of 200", capsys.readouterr().err)]
    assert times == sorted(times)
    assert times[0] < 100 < times[-1]
