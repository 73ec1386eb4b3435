"""Evolutions, solved by time stepping."""

import itertools
from math import pi
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from adaptive_problems import Case
from evolution_problems import CASES, drum, ode
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import START, STRIP, WALLS, assert_solves, equals, error, laplacian, pose
from scipy import special
from scipy.integrate import solve_ivp
from torch import cos, exp, sin
from trust import worst_error

from bwler import Ball, Box, SolveError, load, solve
from bwler.solver import _monitor
from bwler.solver.linear._gmres import gmres
from bwler.solver.time._control import Controller
from bwler.solver.time._radau import radau
from bwler.solver.time.factors._schur import Schur


@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("Allen-Cahn", "drum to t = 1,000")]
)
def test_the_benchmarks(name):
    case = CASES[name]()
    solution = solve(case.problem, tol=case.tol, progress=False)
    assert worst_error(case, solution, 4000) <= min(case.tol, 10 * solution.error_estimate)


@given(st.sampled_from(range(2, 19, 2)), st.floats(-3, 0), st.floats(-3, 3))
def test_radau_has_order_2m_minus_1_at_the_end_and_damps_stiff_modes(m, real, imaginary):
    matrix = radau(m, torch.device("cpu")).matrix

    def growth(z):
        return 1 + np.linalg.solve(matrix - z * np.eye(m), np.full(m, z))[-1]

    z = complex(real, imaginary) / 4
    pade = special.factorial([m, m - 1]).prod() / special.factorial([2 * m, 2 * m - 1]).prod()
    assert abs(growth(z) - np.exp(z)) <= 2 * pade * abs(z) ** (2 * m) + 1e-13
    assert abs(growth(100 * z)) <= 1 + 1e-12
    assert abs(growth(-1e9)) < 1e-7


@given(st.integers(1, 30), st.integers(0, 99))
def test_gmres(n, seed):
    draw = np.random.default_rng(seed)
    matrix, x = (
        tensor(np.eye(n) + draw.normal(size=(n, n)) / (3 * n**0.5)),
        tensor(draw.normal(size=n)),
    )
    assert_near(gmres(matrix.mv, matrix @ x, 1e-12, n).x, x, 1e-9)


@given(st.sampled_from([6, 16]), st.floats(1e-6, 1e-2), st.floats(1e-9, 1))
def test_the_controller_settles_on_one_length_near_the_longest_allowed(order, longest, first):
    control, time, lengths = Controller(order, first), 0.0, []
    while len(lengths) < 40:
        length = control.length
        if (excess := (length / longest) ** order) > 1:
            control.reject(length, excess)
        else:
            control.accept(length, excess, 2, time := time + length)
            lengths.append(length)
    assert set(lengths[-10:]) == {lengths[-1]}
    assert 0.7 * longest < lengths[-1] <= longest


def test_a_long_run_keeps_its_pace_and_its_factors(monkeypatch):
    made, make = [], Schur.__init__
    monkeypatch.setattr(Schur, "__init__", lambda *args: made.append(1) or make(*args))
    counts = []
    for end in 8, 80:
        made.clear()
        steps = len(solve(drum(end).problem, tol=1e-6, progress=False)._values.patches)
        counts.append((steps, len(made)))
    assert counts[1][0] <= 12 * counts[0][0]
    assert counts[1][1] < counts[1][0] / 2


NU = 0.05


def vortex(t, x, y):
    decay = exp(-2 * NU * t)
    return (
        sin(x) * cos(y) * decay,
        -cos(x) * sin(y) * decay,
        (cos(2 * x) + cos(2 * y)) * decay**2 / 4,
    )


@pytest.mark.parametrize(
    "box",
    [
        Box(t=(0, 5), x=(0, 2 * pi), y=(0, 2 * pi), periodic=("x", "y")),
        Box(x=(0, 2 * pi), y=(0, 2), t=(0, 5), periodic="x"),
        Box(t=(0, 5), x=(0, 2), y=(0, 2)),
    ],
    ids=["periodic", "a channel, with time last", "walls"],
)
def test_incompressible_flow(box):
    def equations(s):
        return (
            s.u_t + s.u * s.u_x + s.v * s.u_y + s.p_x - NU * laplacian(s),
            s.v_t + s.u * s.v_x + s.v * s.v_y + s.p_y - NU * (s.v_xx + s.v_yy),
            s.u_x + s.v_y,
        )

    def velocity(s):
        return s.u - vortex(s.t, s.x, s.y)[0], s.v - vortex(s.t, s.x, s.y)[1]

    pin = lambda s: s.p - vortex(s.t, s.x, s.y)[2], {"x": 0, "y": 0}
    walls = [(velocity, WALLS)] * (len(box.periodic) < 2)
    problem = pose(box, equations, (velocity, START), pin, *walls, fields=("u", "v", "p"))
    assert_solves(problem, lambda *x: vortex(**dict(zip(box.bounds, x, strict=True))), 1e-6)


def test_a_pendulum_held_by_its_constraint():
    problem = pose(
        Box(t=(0, 3)),
        lambda s: (s.a_tt + s.pull * s.a, s.b_tt + s.pull * s.b + 9.8, s.a**2 + s.b**2 - 1),
        (lambda s: (s.a - 1, s.b, s.a_t, s.b_t), START),
        fields=("a", "b", "pull"),
    )
    swing = solve_ivp(
        lambda _, y: (y[1], -9.8 * np.sin(y[0])),
        (0, 3),
        [pi / 2, 0],
        "DOP853",
        dense_output=True,
        rtol=1e-12,
        atol=1e-12,
    )

    def exact(t):
        angle, speed = tensor(swing.sol(t.numpy()))
        return sin(angle), -cos(angle), speed**2 + 9.8 * cos(angle)

    problem.exact = lambda points: torch.stack(exact(points[:, 0]), 1)
    assert worst_error(Case(problem, 1e-6), solve(problem, tol=1e-6, progress=False)) < 1e-6


def test_a_relaxation_oscillator_whose_stiffness_comes_and_goes():
    case = ode(lambda u, v: (v, 100 * (1 - u * u) * v - u), [2, 0], 200, "LSODA", 1e-6)
    assert worst_error(case, solve(case.problem, tol=case.tol, progress=False)) < case.tol


def test_a_round_drum_stays_stable_on_curved_cells():
    k = special.jn_zeros(0, 1)[0]

    def exact(t, x, y):
        return tensor(special.j0(k * torch.hypot(x, y).numpy())) * cos(k * t)

    problem = pose(
        Box(t=(0, 20), x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1),
        lambda s: s.u_tt - laplacian(s),
        (lambda s: (equals(exact)(s), s.u_t), START),
        (lambda s: s.u, WALLS),
    )
    assert_solves(problem, exact, 1e-4)


@pytest.mark.parametrize("with_centre", [True, False])
def test_a_ball_whose_first_state_is_0_over_0_at_its_centre(with_centre):
    problem = pose(
        Box(t=(0, 1), r=(0, 1)),
        lambda s: s.u_t - s.u_rr - 2 * s.u_r / s.r,
        (lambda s: s.u - sin(s.r) / s.r, START),
        (lambda s: s.u - exp(-s.t) * np.sin(1), {"r": 1}),
        *[(lambda s: s.u_r, {"r": 0})] * with_centre,
    )
    for grid in None, (16, 16):
        assert_solves(problem, lambda t, r: exp(-t) * torch.sinc(r / pi), 1e-10, grid)


def test_a_true_pole_is_refused():
    problem = pose(
        STRIP,
        lambda s: s.u_t - s.u_xx,
        (lambda s: s.u - sin(s.x) / s.x**2, START),
        (lambda s: s.u, WALLS),
    )
    with pytest.raises(ValueError, match="not finite at t=0, x=0"):
        solve(problem)


@settings(max_examples=8)
@given(st.floats(-50, 50), st.floats(0.1, 9), st.floats(1, 9))
def test_a_backward_integration_and_its_gradient(begin, length, rate):
    end, p = begin + length, tensor([rate, 2.0], requires_grad=True)

    def exact(t):
        return p[1] * cos(p[0] * (end - t))

    problem = pose(
        Box(t=(begin, end)),
        lambda s: s.u_tt + p[0] ** 2 * s.u,
        (lambda s: (s.u - p[1], s.u_t), {"t": end}),
    )
    t = torch.linspace(begin, end, 7, dtype=torch.float64)
    found = solve(problem, tol=1e-10, progress=False)(t)[:, 0]
    assert_near(found, exact(t), 1e-9)
    assert_near(*(torch.autograd.grad(x.sum(), p)[0] for x in (found, exact(t))), 1e-7)


def test_a_backward_solution_is_saved_in_the_order_of_time(tmp_path):
    solution = solve(CASES["Black-Scholes"]().problem, tol=1e-4)
    solution.save(tmp_path / "call.bwler")
    points = [[0, 90], [0.5, 100], [1, 100]]
    assert torch.equal(load(tmp_path / "call.bwler")(points), solution(points))
    assert solution(points)[2].item() == pytest.approx(10, abs=1e-3)


def test_a_start_that_uses_a_derivative_in_space():
    def exact(t, x):
        return sin(3 * (x - 2 * t))

    problem = pose(
        Box(t=(0, 20), x=(0, 1)),
        lambda s: s.u_tt - 4 * s.u_xx,
        (lambda s: (s.u_t + 2 * s.u_x, s.u - sin(3 * s.x)), START),
        (equals(exact), {"x": 0}),
        (lambda s: s.u_t + 2 * s.u_x, {"x": 1}),
    )
    assert len(assert_solves(problem, exact, 1e-9)._values.patches) > 3


def test_a_condition_that_changes_its_kind_on_the_way():
    def exact(t, x):
        return exp(-t) * sin(x + 1)

    problem = pose(
        STRIP, lambda s: s.u_t - s.u_xx, (equals(exact), START), (equals(exact), {"x": 0})
    )
    problem.condition(equals(exact), STRIP.face(x=1), where=lambda s: s.t < 0.4)
    problem.condition(
        lambda s: s.u_x - exp(-s.t) * np.cos(2), STRIP.face(x=1), where=lambda s: s.t >= 0.4
    )
    assert_solves(problem, exact, 1e-10)


def test_a_periodic_coefficient_that_no_average_stands_for():
    def exact(t, x):
        return exp(-t) * cos(x)

    problem = pose(
        Box(t=(0, 9), x=(0, 2 * pi), periodic="x"),
        lambda s: s.u_t - exp(5 * sin(s.x)) * (s.u_xx + exact(s.t, s.x)) + exact(s.t, s.x),
        (equals(exact), START),
    )
    assert len(assert_solves(problem, exact, 1e-9)._values.patches) < 10


def test_a_small_field_is_as_accurate_as_a_large_one_and_a_zero_one_stays_zero():
    problem = pose(
        Box(t=(0, 10)),
        lambda s: (s.u_t + s.u, s.v_t - 3e-8 * cos(30 * s.t), s.w_t - (s.u_t + s.u)),
        (lambda s: (s.u - 1e6, s.v, s.w), START),
        fields=("u", "v", "w"),
    )
    assert_solves(problem, lambda t: (1e6 * exp(-t), 1e-9 * sin(30 * t), 0 * t), 1e-9)


def heat(*conditions):
    return pose(
        STRIP, lambda s: s.u_t - s.u_xx, (lambda s: s.u - sin(pi * s.x), START), *conditions
    )


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (heat((lambda s: s.u, {"x": 0})), "not_unique"),
        (heat((lambda s: s.u, WALLS), (lambda s: s.u_x, {"x": 0})), "no_solution"),
        (heat((lambda s: s.u, WALLS), (lambda s: s.u_t, START)), "no_solution"),
        (heat((lambda s: s.u, WALLS), (lambda s: s.u - 1, START)), "no_solution"),
        (
            pose(STRIP, lambda s: s.u_tt - s.u_xx, (lambda s: s.u, WALLS), (lambda s: s.u, START)),
            "not_unique",
        ),
        (
            pose(
                STRIP,
                lambda s: s.u_t + s.u_x,
                (lambda s: s.u - sin(pi * s.x), START),
                (lambda s: s.u, WALLS),
            ),
            "no_solution",
        ),
    ],
    ids=["an open end", "three walls", "a rate too", "two starts", "no rate", "an outflow"],
)
def test_what_is_no_evolution_is_reported(problem, status):
    with pytest.raises(SolveError) as caught:
        solve(problem, tol=1e-6, progress=False)
    assert caught.value.solution.status == status


def test_a_budget_returns_the_time_that_was_reached():
    problem = pose(Box(t=(0, 1e6)), lambda s: s.u_tt + s.u, (lambda s: (s.u - 1, s.u_t), START))
    with pytest.raises(SolveError, match=r"past t=.*budget of 1 s") as caught:
        solve(problem, tol=1e-9, budget=1)
    attempt = caught.value.solution
    assert (attempt.status, attempt.error_estimate) == ("inaccurate", np.inf)
    assert attempt([1.0]).item() == pytest.approx(np.cos(1), abs=1e-8)
    assert attempt([1e6]).isnan()


@pytest.mark.parametrize("grid", [None, (30, 30)])
def test_a_budget_that_reaches_nothing_still_says_so(grid):
    attempt = solve(heat((lambda s: s.u, WALLS)), grid, budget=1e-6, strict=False)
    assert (attempt.status, attempt.error_estimate) == ("inaccurate", np.inf)
    assert attempt([[0.5, 0.5]]).shape == (1, 1)


@pytest.mark.parametrize("pace", [0.1, 1, 10])
def test_a_budget_lasts_as_long_on_a_fast_machine_as_on_a_slow_one(monkeypatch, pace):
    clock = [0.0]
    monkeypatch.setattr(_monitor, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    work = _monitor.Work(20)
    while work.spent + work.forecast(0.1) < work.total:
        clock[0] += 0.1 * pace
        work.spend(0.1)
    assert 10 < clock[0] < 40
    assert pace / 2 < work.forecast(1) < 2 * pace


@pytest.mark.parametrize("budget", [0, -1, np.nan, "10"])
def test_a_bad_budget_is_named(budget):
    with pytest.raises(ValueError, match="positive number of seconds"):
        solve(heat((lambda s: s.u, WALLS)), budget=budget)


def test_an_infinite_budget():
    solution = solve(heat((lambda s: s.u, WALLS)), budget=np.inf)
    assert error(solution, lambda t, x: exp(-(pi**2) * t) * sin(pi * x)) < 1e-12


def test_a_chain_of_reactions_whose_products_all_start_from_nothing():
    def rates(*y):
        made = [0 * y[0], *(x * x for x in y[:-1]), 0 * y[0]]
        return [50 * (gain - loss) for gain, loss in itertools.pairwise(made)]

    case = ode(rates, [1, 0, 0, 0, 0], 10, "DOP853", 1e-9)
    assert worst_error(case, solve(case.problem, tol=case.tol, progress=False)) < case.tol


def test_a_source_that_is_infinite_at_the_start():
    problem = pose(Box(t=(0, 1)), lambda s: s.u_t - 0.5 / s.t.sqrt(), (lambda s: s.u - 1, START))
    assert_solves(problem, lambda t: 1 + t.sqrt(), 1e-7)


def test_a_force_that_switches_with_the_solution():
    def exact(t):
        phase = (t + 1) % 4
        return torch.where(phase < 2, 1 - (phase - 1) ** 2, (phase - 3) ** 2 - 1) / 2

    problem = pose(
        Box(t=(0, 6)), lambda s: s.u_tt + s.u.sign(), (lambda s: (s.u - 0.5, s.u_t), START)
    )
    assert_solves(problem, exact, 1e-4)
