"""Evolutions in Galerkin's form: starts that jump, steep and degenerate fronts, and waves."""

from math import pi, sqrt

import pytest
import torch
from posing import START, STRIP, WALLS, assert_solves, equals, laplacian, pose

from bwler import Ball, Box, SolveError, solve


def test_a_cooled_cube():
    box = Box(t=(0, 0.1), x=(-1, 1), y=(-1, 1), z=(-1, 1))
    problem = pose(
        box,
        lambda s: s.u_t - s.lap(s.u),
        (lambda s: s.u - 1, START),
        (lambda s: s.u_n + s.u, WALLS),
    )
    centre = solve(problem, tol=1e-4)([[0.1, 0, 0, 0]])
    assert centre.item() == pytest.approx(0.9794669255, abs=1e-5)


def test_a_square_whose_walls_are_quenched():
    def along(t, x):
        k = (torch.arange(60) + 0.5).double() * pi
        return (2 * k.sin() / k * (-t * k**2).exp() * (x * k).cos()).sum().item()

    box = Box(t=(0, 0.1), x=(-1, 1), y=(-1, 1))
    problem = pose(
        box, lambda s: s.u_t - laplacian(s), (lambda s: s.u - 1, START), (lambda s: s.u, WALLS)
    )
    solution = solve(problem, tol=1e-5)
    for t, x, y in (0.1, 0, 0), (0.01, 0.9, -0.8):
        assert solution([[t, x, y]]).item() == pytest.approx(along(t, x) * along(t, y), abs=1e-5)


def test_a_steep_diffusivity():
    problem = pose(
        Box(t=(0, 0.1), x=(0, 1)),
        lambda s: s.u_t - s.d((4 * (s.u - 1)).exp() * s.u_x, x=1),
        (lambda s: s.u, START),
        (lambda s: s.u - 1, {"x": 0}),
        (lambda s: s.u_x, {"x": 1}),
    )
    assert solve(problem, tol=1e-6)([[0.1, 0.1]]).item() == pytest.approx(0.8683787, abs=1e-6)


def test_the_porous_medium():
    def exact(t, x):
        return (1 + t) ** (-1 / 3) * (1 - x**2 / (1 + t) ** (2 / 3)).clamp(min=0) / 6

    problem = pose(
        Box(t=(0, 1), x=(-3, 3)),
        lambda s: s.u_t - s.d(s.u * s.u_x, x=1),
        (lambda s: s.u - (1 - s.x**2).clamp(min=0) / 6, START),
        (lambda s: s.u, WALLS),
    )
    solution = assert_solves(problem, exact, 1e-3)
    assert solution([[1, 0]]).item() == pytest.approx(0.1322834, rel=1e-3)


def test_a_diffusivity_that_is_truly_negative_is_not_turned_round():
    problem = pose(
        STRIP,
        lambda s: s.u_t - s.d(s.u * s.u_x, x=1),
        (lambda s: s.u + (pi * s.x).sin() / 10, START),
        (lambda s: s.u, WALLS),
    )
    with pytest.raises(SolveError, match="diffusivity is negative"):
        solve(problem, tol=1e-3)


def test_a_wave_on_curved_cells():
    def exact(t, x, y):
        return (x + 2 * y - sqrt(5) * t).sin()

    problem = pose(
        Box(t=(0, 1), x=(-1, 1), y=(-1, 1)) - Ball((0.2, 0.1), 0.3),
        lambda s: s.u_tt - laplacian(s),
        (lambda s: (s.u - exact(s.t, s.x, s.y), s.u_t + sqrt(5) * (s.x + 2 * s.y).cos()), START),
        (equals(exact), WALLS),
    )
    assert "Galerkin" in assert_solves(problem, exact, 1e-5).method


def test_a_near_miss_is_integrated_again_until_the_mesh_changes():
    def exact(t, x, y):
        return (x + 2 * y).sin() * (-t).exp()

    def equation(s):
        k, u = 2 + (20 * s.x * s.y).sin(), exact(s.t, s.x, s.y)
        return s.u_t - k * s.lap(s.u) + (1 - 5 * k) * u

    domain = Box(t=(0, 1), x=(0, 1), y=(0, 1)) - Ball((0.2, 0.2), 0.1)
    assert_solves(
        pose(domain, equation, (equals(exact), WALLS), (equals(exact), START)), exact, 1e-8
    )


def test_a_good_conductor_within_a_poor_one():
    """All the heat stays within insulated walls, whatever the materials."""

    def k(s):
        return 1.0 + 999 * (((s.x - 0.5).abs() < 0.2) & ((s.y - 0.4).abs() < 0.2))

    problem = pose(
        Box(t=(0, 0.1), x=(0, 1), y=(0, 1)),
        lambda s: s.u_t - s.div(k(s) * s.grad(s.u)) - s.x,
        (lambda s: s.u, START),
        (lambda s: s.u_n, WALLS),
    )
    heat = solve(problem, tol=1e-3, budget=30).integrate(lambda s: s.u, at={"t": 0.1})
    assert heat.item() == pytest.approx(0.05, rel=1e-3)
