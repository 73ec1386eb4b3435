"""Gradients in the numbers of boxes and shapes, and in the places of integrals."""

import pickle
from math import inf, pi

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import SQUARE, START, WALLS, pose
from torch import cos, exp, sin

from bwler import Ball, Box, Curve, Polygon, solve

HELD = (lambda s: s.u, WALLS)
LARGE = Box(x=(-2, 2), y=(-2, 2))


def torsion(domain, tol=1e-8, grid=None):
    return solve(pose(domain, lambda s: s.lap(s.u) + 1, HELD), grid, tol=tol, progress=False)


def slope(x, p):
    return torch.autograd.grad(x, p, retain_graph=True)[0]


def test_the_radius_of_a_hole_against_hadamard_s_formula():
    r = tensor(0.3, requires_grad=True)
    square = Box(x=(-1, 1), y=(-1, 1))
    found = slope(torsion(square - Ball((0.2, 0), r), 1e-6).integrate(lambda s: s.u), r)
    hole = Ball((0.2, 0), 0.3)
    assert_near(
        found, -torsion(square - hole).integrate(lambda s: s.u_n**2, on=hole.boundary), 1e-6
    )
    assert found.item() == pytest.approx(-0.58649, abs=1e-5)


@settings(max_examples=4)
@given(st.floats(-0.4, 0.4), st.floats(0.7, 1.4))
def test_a_disc_s_values_and_integrals(centre, radius):
    p = tensor([centre, radius], requires_grad=True)
    disc = Ball((p[0], 0), p[1])
    u = torsion(LARGE & disc)
    pairs = [
        (u([[0.1, 0.2]]).sum(), (p[1] ** 2 - (0.1 - p[0]) ** 2 - 0.04) / 4),
        (u.derivative([[0.1, 0.2]], (1, 0)).sum(), (p[0] - 0.1) / 2),
        (u.integrate(lambda s: s.u), pi * p[1] ** 4 / 8),
        (u.integrate(lambda s: s.u_n * (1 + s.x), on=disc.boundary), -pi * p[1] ** 2 * (1 + p[0])),
    ]
    for found, exact in pairs:
        assert_near(slope(found, p), slope(exact, p), 1e-7)


def test_a_triangle_s_corners():
    """An equilateral one of the side a has ∫u = √3 a⁴ / 320, wherever it lies."""
    p = tensor([1.5, 0.3, 0.1], requires_grad=True)
    angles = p[1] + 2 * pi / 3 * torch.arange(3.0).double()
    corners = p[0] / 3**0.5 * torch.stack([cos(angles), sin(angles)], 1) + p[2]
    found = torsion(LARGE & Polygon(corners)).integrate(lambda s: s.u)
    assert_near(slope(found, p), slope(3**0.5 * p[0] ** 4 / 320, p), 1e-7)


def test_the_axes_of_an_ellipse():
    p = tensor([1.3, 0.7], requires_grad=True)
    ellipse = Curve(lambda s: (p[0] * cos(2 * pi * s), p[1] * sin(2 * pi * s)))
    found = torsion(LARGE & ellipse).integrate(lambda s: s.u)
    assert_near(slope(found, p), slope(pi * p.prod() ** 3 / (4 * p.square().sum()), p), 1e-7)


def test_the_bounds_of_time_of_a_period_and_of_a_half_line():
    p = tensor([0.2, 5.0], requires_grad=True)
    box = Box(t=(p[0], 1), x=(0, p[1]), periodic="x")
    start = (lambda s: s.u - sin(2 * pi * s.x / p[1]), {"t": p[0]})
    found = solve(pose(box, lambda s: s.u_t - s.u_xx, start), tol=1e-8)([[1, 7.0]]).sum()
    exact = exp(-(1 - p[0]) * (2 * pi / p[1]) ** 2) * sin(14 * pi / p[1])
    assert_near(slope(found, p), slope(exact, p), 1e-7)
    ray = Box(x=(p[0], inf))
    ends = (lambda s: s.u - 1, {"x": 0.2}), (lambda s: s.u, {"x": inf})
    found = solve(pose(ray, lambda s: s.u_xx - s.u, *ends), tol=1e-8)([1.0]).sum()
    assert_near(slope(found, p), slope(exp(p[0] - 1), p), 1e-7)


def test_a_hole_in_time():
    """With no flux through the walls, a source heats all of the domain alike."""
    r = tensor(0.2, requires_grad=True)
    box = Box(t=(0, 1), x=(0, 1), y=(0, 1)) - Ball((0.5, 0.5), r)
    problem = pose(
        box, lambda s: s.u_t - s.lap(s.u) - 1, (lambda s: s.u_n, WALLS), (lambda s: s.u, START)
    )
    found = solve(problem, tol=1e-4, progress=False).integrate(lambda s: s.u, at={"t": 1})
    assert_near(slope(found, r), tensor(-0.4 * pi), 1e-4)


def test_a_heated_inclusion():
    """In the unit disc, a source within r gives ∫u = π (r² / 4 - r⁴ / 8)."""
    r = tensor(0.4, requires_grad=True)
    problem = pose(LARGE & Ball((0, 0), 1), lambda s: s.lap(s.u) + s.inside(Ball((0, 0), r)), HELD)
    found = solve(problem, tol=1e-7).integrate(lambda s: s.u)
    assert_near(slope(found, r), slope(pi * (r**2 / 4 - r**4 / 8), r), 1e-6)


@pytest.mark.parametrize(
    ("integral", "exact"),
    [
        (lambda u, a: u.integrate(lambda s: s.u * (s.x < a)), lambda a: a**2 / 4),
        (lambda u, a: u.integrate(lambda s: s.u, at={"x": a}), lambda a: a / 2),
        (
            lambda u, a: u.integrate(lambda s: s.u * s.inside(Ball((a, 0.5), 0.2))),
            lambda a: 0.02 * pi * a,
        ),
        (
            lambda u, a: u.integrate(lambda s: s.u, on=Ball((a, 0.55), a / 2).boundary),
            lambda a: 0.55 * pi * a**2,
        ),
    ],
    ids=["a jump", "a slice", "a shape", "a contour"],
)
def test_the_place_of_an_integral(integral, exact):
    a = tensor(0.4, requires_grad=True)
    u = solve(pose(SQUARE, lambda s: s.lap(s.u), (lambda s: s.u - s.x * s.y, WALLS)), tol=1e-9)
    assert_near(slope(integral(u, a), a), slope(exact(a), a), 1e-9)


def test_solving_again_follows_the_new_shape():
    first = torsion(LARGE & Ball((0, 0), 1))
    r = tensor(1, requires_grad=True)
    problem = pose(LARGE & Ball((0, 0), r), lambda s: s.lap(s.u) + 1, HELD)
    again = solve(problem, tol=1e-8, initial=first)
    assert_near(slope(again([[0.1, 0.1]]), r), tensor(0.5), 1e-8)
    assert pickle.loads(pickle.dumps(again))([[0.1, 0.1]]) == again([[0.1, 0.1]])


@pytest.mark.parametrize(
    "domain",
    [
        lambda a: SQUARE - Polygon([(0.2, 0), (0.6, a - 0.4), (0.6, 0.5), (0.2, 0.5)]),
        lambda a: SQUARE - Ball((0.5, a), 0.4),
        lambda a: LARGE - Ball((0, 0), a) - Ball((1, 0), 0.6),
    ],
    ids=["along a wall", "on a wall", "on each other"],
)
def test_shapes_that_just_touch_have_no_derivative(domain):
    a = tensor(0.4, requires_grad=True)
    total = torsion(domain(a), 1e-2).integrate(lambda s: s.u)
    with pytest.raises(NotImplementedError, match="just touch"):
        total.backward()


def test_cut_cells_refuse_a_shape_and_pass_the_rest():
    r, load = tensor(1, requires_grad=True), tensor(1, requires_grad=True)
    problem = pose(LARGE & Ball((0, 0), r), lambda s: s.lap(s.u) + load, HELD)
    found = solve(problem, (8, 8), tol=1e-6)([[0.0, 0.0]])
    with pytest.raises(NotImplementedError, match="cells do not follow"):
        slope(found, r)
    assert_near(slope(found, load), tensor(0.25), 1e-6)


def test_coordinates_that_go_through_numpy_are_not_dropped():
    a = tensor(1, requires_grad=True)
    problem = pose(Box(x=(0, a)), lambda s: s.u_xx + torch.from_numpy(s.x.numpy() ** 2), HELD)
    with pytest.raises(NotImplementedError, match="NumPy"):
        solve(problem, tol=1e-6)([0.5]).backward()
