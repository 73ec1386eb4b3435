"""Problems with known solutions."""

import copy
from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, equals, error, pose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from torch import cos, exp, sin, tanh

from bwler import Box, Chebyshev, Fourier, problems, solve


@pytest.mark.parametrize(
    ("problem", "grid", "exact", "bound"),
    [
        (problems.convection(40), (81, 80), lambda t, x: sin(x - 40 * t), 1e-13),
        (problems.convection(80), (161, 160), lambda t, x: sin(x - 80 * t), 2e-13),
        (
            problems.wave(),
            (41, 41),
            lambda t, x: sin(pi * x) * cos(2 * pi * t) + sin(5 * pi * x) * cos(10 * pi * t) / 2,
            1e-12,
        ),
        (
            problems.reaction(),
            (81, 81),
            lambda t, x: 1 / (1 + (exp((x - pi) ** 2 / (2 * (pi / 4) ** 2)) - 1) * exp(-5 * t)),
            1e-12,
        ),
    ],
    ids=["convection 40", "convection 80", "wave", "reaction"],
)
@pytest.mark.rounding
def test_the_papers_problems(problem, grid, exact, bound):
    problem, reference = copy.copy(problem), problem.exact
    problem.exact = None
    solution = solve(problem, grid)
    assert error(solution, exact) <= bound
    assert error(solution, lambda *x: reference(torch.stack(x, 1))[:, 0]) <= bound
    assert error(solution, exact) / 10 <= solution.error_estimate <= 10 * bound


def front(t, x):
    return (1 - tanh((x - t / 2 - 0.2) / 0.4)) / 2


def scherk(x, y):
    return torch.log(cos(x) / cos(y))


RING = Box(r=(0, 1), theta=(0, 2 * pi), periodic="theta")
TORUS = Box(t=(0, 1), x=(0, 2 * pi), y=(0, 2 * pi), periodic=("x", "y"))
CUBE = Box(x=(0, 1), y=(0, 1), z=(0, 1))

CASES = {
    "Robin and Neumann": (
        pose(
            SQUARE,
            lambda s: s.u_xx + s.u_yy,
            (lambda s: s.u_n + 2 * s.u - sin(s.y), {"x": 0}),
            (lambda s: s.u_n - np.e * sin(s.y), {"x": 1}),
            (lambda s: s.u, {"y": 0}),
            (lambda s: s.u_n - exp(s.x) * cos(s.y), {"y": 1}),
        ),
        (16, 15),
        lambda x, y: exp(x) * sin(y),
    ),
    "sixth order": (
        pose(
            LINE,
            lambda s: s.d("u", x=6) - exp(s.x),
            (lambda s: (s.u - exp(s.x), s.u_x - exp(s.x), s.u_xx - exp(s.x)), WALLS),
        ),
        40,
        exp,
    ),
    "beam on far too many nodes": (
        pose(
            LINE,
            lambda s: s.u_xxxx - 81 * sin(3 * s.x),
            (lambda s: (s.u - sin(3 * s.x), s.u_x - 3 * cos(3 * s.x)), WALLS),
        ),
        200,
        lambda x: sin(3 * x),
    ),
    "clamped plate": (
        pose(
            SQUARE,
            lambda s: (
                (s.u_xxxx + 2 * s.u_xxyy + s.u_yyyy) / (4 * pi**4)
                - (
                    4 * cos(2 * pi * s.x) * cos(2 * pi * s.y)
                    - cos(2 * pi * s.x)
                    - cos(2 * pi * s.y)
                )
            ),
            (lambda s: (s.u, s.u_n), WALLS),
        ),
        (26, 26),
        lambda x, y: (sin(pi * x) * sin(pi * y)) ** 2,
    ),
    "disc, singular at its centre": (
        pose(
            RING,
            lambda s: s.u_rr + s.u_r / s.r + s.u_thetatheta / s.r**2,
            (lambda s: s.u - exp(cos(s.theta)) * cos(sin(s.theta)), {"r": 1}),
        ),
        (20, 40),
        lambda r, theta: exp(r * cos(theta)) * cos(r * sin(theta)),
    ),
    "outflow at both ends": (
        pose(
            Box(t=(0, 1), x=(-1, 1)),
            lambda s: s.u_t + s.x * s.u_x,
            (lambda s: s.u - sin(s.x), START),
        ),
        (20, 16),
        lambda t, x: sin(x * exp(-t)),
    ),
    "doubly periodic heat": (
        pose(TORUS, lambda s: s.u_t - s.u_xx - s.u_yy, (lambda s: s.u - sin(s.x + 2 * s.y), START)),
        (20, 32, 31),
        lambda t, x, y: sin(x + 2 * y) * exp(-5 * t),
    ),
    "three dimensions": (
        pose(
            CUBE,
            lambda s: s.u_xx + s.u_yy + s.u_zz,
            (lambda s: s.u - s.x * sin(s.y) * exp(s.z), WALLS),
        ),
        (4, 13, 12),
        lambda x, y, z: x * sin(y) * exp(z),
    ),
    "periodic with a pinned value": (
        pose(CIRCLE, lambda s: s.u_x - cos(s.x), (lambda s: s.u, {"x": 0})),
        8,
        sin,
    ),
    "periodic with a varying coefficient": (
        pose(CIRCLE, lambda s: s.u_xx - (2 + cos(s.x)) * s.u + (3 + cos(s.x)) * sin(s.x)),
        12,
        sin,
    ),
    "channel flow, in which v is zero": (
        pose(
            SQUARE,
            lambda s: (s.u_xx + s.u_yy - 1e3 * s.p_x, s.v_xx + s.v_yy - 1e3 * s.p_y, s.u_x + s.v_y),
            (lambda s: (s.u - s.y * (1 - s.y), s.v), WALLS),
            (lambda s: s.p, {"x": 0, "y": 0}),
            fields=("u", "v", "p"),
        ),
        (10, 10),
        lambda x, y: (y * (1 - y), 0 * x, -2e-3 * x),
    ),
    "Burgers front": (
        pose(
            STRIP,
            lambda s: s.u_t + s.u * s.u_x - 0.1 * s.u_xx,
            (lambda s: s.u - front(s.t, s.x), WALLS),
            (lambda s: s.u - front(s.t, s.x), START),
        ),
        (30, 40),
        front,
    ),
    "minimal surface": (
        pose(
            SQUARE,
            lambda s: (
                (1 + s.u_y**2) * s.u_xx - 2 * s.u_x * s.u_y * s.u_xy + (1 + s.u_x**2) * s.u_yy
            ),
            (lambda s: s.u - scherk(s.x, s.y), WALLS),
        ),
        (25, 25),
        scherk,
    ),
    "not finite at zero": (
        pose(LINE, lambda s: s.u_x - s.u * torch.log(s.u), (lambda s: s.u - 2, {"x": 0})),
        24,
        lambda x: 2 ** exp(x),
    ),
    "no slope at zero": (pose(LINE, lambda s: s.u**3 - (2 + s.x) ** 3), 6, lambda x: 2 + x),
    "radiating wall": (
        pose(
            LINE,
            lambda s: s.u_xx,
            (lambda s: s.u - 1000, {"x": 0}),
            (lambda s: s.u_n + s.u**4 / 500**3, {"x": 1}),
        ),
        8,
        lambda x: 1000 - 500 * x,
    ),
}


@pytest.mark.parametrize(("problem", "grid", "exact"), CASES.values(), ids=CASES)
@pytest.mark.rounding
def test_near_machine_precision(problem, grid, exact):
    solution = solve(problem, grid)
    assert solution.status == "converged"
    assert error(solution, exact) < min(1e-13, 10 * solution.error_estimate + 1e-15)


@pytest.mark.parametrize("axis", [Fourier(8), Fourier(9), Chebyshev(24, 0, 2 * pi)])
@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.rounding
def test_periodic_on_either_axis_and_at_any_scale(axis, factor):
    problem = pose(CIRCLE, lambda s: factor * (-s.u_xx + s.u - 2 * sin(s.x)))
    assert error(solve(problem, [axis]), sin) < 1e-14


@settings(max_examples=10)
@given(*[st.integers(-30, 30).map(lambda power: 10.0**power)] * 4)
@pytest.mark.rounding
def test_any_units(length, a, b, factor):
    problem = pose(
        Box(x=(0, length)),
        lambda s: (
            factor * (length * s.u_x / a - s.v / b),
            length * s.v_x / b + 2 * (s.u / a) * (s.v / b),
        ),
        (lambda s: (s.u, (s.v - b) / factor), {"x": 0}),
        fields=("u", "v"),
    )
    solution = solve(problem, 28)
    assert (
        error(solution, lambda x: (a * tanh(x / length), b / torch.cosh(x / length) ** 2)) < 1e-13
    )


def test_each_face_has_its_own_normal_at_a_corner():
    seen = {}

    def neumann(name, slope):
        def residual(s):
            corner = (s.x == 0) & (s.y == 0)
            seen.setdefault(name, []).append(s.u_n[corner].detach())
            return s.u_n - slope

        return residual

    problem = pose(
        SQUARE,
        lambda s: s.u_xx + s.u_yy,
        (neumann("left", -1), {"x": 0}),
        (neumann("bottom", -2), {"y": 0}),
        (lambda s: s.u - s.x - 2 * s.y, {"x": 1}),
        (lambda s: s.u - s.x - 2 * s.y, {"y": 1}),
    )
    assert error(solve(problem, (6, 7)), lambda x, y: x + 2 * y) < 1e-14
    assert_near(torch.cat([seen["left"][-1], seen["bottom"][-1]]), [-1, -2], 1e-12)


def test_where_splits_a_face_between_two_conditions():
    problem = pose(SQUARE, lambda s: s.u_xx + s.u_yy)
    # Each residual is NaN on the other's part.
    problem.condition(
        lambda s: s.u - s.x * s.y + 0 * (s.y - 0.3).sqrt(),
        SQUARE.boundary,
        where=lambda s: s.y > 0.3,
    )
    problem.condition(
        lambda s: s.u_x + s.u_y - s.x - s.y + 0 * (0.3 - s.y).sqrt(),
        SQUARE.boundary,
        where=lambda s: s.y <= 0.3,
        weight=5,
    )
    assert error(solve(problem, (7, 7)), lambda x, y: x * y) < 1e-13


def test_a_guess_chooses_between_two_solutions():
    problem = pose(LINE, lambda s: s.u_xx + exp(s.u), (lambda s: s.u, WALLS))
    for bracket, guess in [((0, 4), None), ((4, 20), lambda x: 16 * x * (1 - x))]:
        theta = brentq(lambda z: z - 2**0.5 * np.cosh(z / 4), *bracket, xtol=1e-15)
        solution = solve(problem, 64, initial=guess)
        assert_near(solution([0.5]), [[2 * np.log(np.cosh(theta / 4))]], 1e-13)


def test_a_long_nonlinear_evolution_needs_no_guess():
    def lorenz(a, b, c):
        return 10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c

    problem = pose(
        Box(t=(0, 1)),
        lambda s: [
            s.d(f, t=1) - rate for f, rate in zip("abc", lorenz(s.a, s.b, s.c), strict=True)
        ],
        (lambda s: (s.a - 1, s.b - 1, s.c - 1), START),
        fields=("a", "b", "c"),
    )
    path = solve_ivp(lambda _, y: lorenz(*y), (0, 1), [1, 1, 1], "DOP853", rtol=1e-13, atol=1e-13)
    assert_near(solve(problem, 130)(path.t), path.y.T, 1e-11)


def test_without_a_grid_each_axis_is_refined_as_it_needs():
    def exact(x, y):
        return sin(30 * x) * exp(y)

    solution = solve(
        pose(SQUARE, lambda s: s.u_xx + s.u_yy + 899 * exact(s.x, s.y), (equals(exact), WALLS)),
        tol=1e-10,
    )
    assert error(solution, exact) < 1e-10
    nodes_in_x, nodes_in_y = solution.history[-1].grid
    assert nodes_in_x > 2 * nodes_in_y
