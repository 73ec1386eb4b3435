"""Domains with shapes, for `solve` and for `train`."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import START, WALLS, assert_solves, equals, laplacian, pose
from torch import cos, exp, sin

from bwler import Ball, Box, BWLer, Chebyshev, Piecewise, Polygon, Problem, SolveError, solve, train

BOX = Box(x=(-1, 1), y=(-1, 1))
DISC, HOLE = Ball((0.1, 0), 0.8), Ball((0, 0), 0.3)
NOTCH = Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
TRIANGLE = Polygon([(-1, -1), (1, -1), (0, 1)])


def harmonic(x, y):
    return exp(x) * sin(y) + x * y


def only_on(domain):
    """A source that is zero, and that fails if it is evaluated outside the domain."""

    def source(s):
        assert domain.contains(torch.stack([getattr(s, name) for name in domain.bounds], 1)).all()
        return 0

    return source


def robin(s):
    slopes = exp(s.x) * sin(s.y) + s.y, exp(s.x) * cos(s.y) + s.x
    return s.u_n + s.u - harmonic(s.x, s.y) - ((s.x - 0.1) * slopes[0] + s.y * slopes[1]) / 0.8


@pytest.mark.parametrize(
    ("domain", "condition"),
    [
        (BOX & DISC, robin),
        (BOX & TRIANGLE, equals(harmonic)),
        ((BOX & DISC) - TRIANGLE - HOLE, equals(harmonic)),
        (BOX - Ball((1, 1), 1), equals(harmonic)),
    ],
    ids=["Robin on a disc", "a triangle", "shapes that cross", "a rounded corner"],
)
def test_smooth_solutions(domain, condition):
    source = only_on(domain)
    assert_solves(
        pose(domain, lambda s: laplacian(s) + source(s), (condition, WALLS)), harmonic, 1e-10
    )


@settings(max_examples=6)
@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.floats(0.05, 0.9), st.booleans())
def test_any_ball_on_panels(x, y, radius, kept):
    domain = BOX & Ball((x, y), radius) if kept else BOX - Ball((x, y), radius)
    grid = [Piecewise(10, [-1, -0.5, 0, 0.3, 1])] * 2
    assert_solves(pose(domain, laplacian, (equals(harmonic), WALLS)), harmonic, 1e-8, grid)


def test_flow_round_a_cylinder():
    def potential(x, y):
        return x * (1 + 0.09 / (x * x + y * y))

    problem = pose(
        BOX - HOLE, laplacian, (equals(potential), BOX.boundary), (lambda s: s.u_n, HOLE.boundary)
    )
    assert_solves(problem, potential, 1e-6)


def test_a_reentrant_corner():
    def exact(x, y):
        return torch.hypot(x, y) ** (2 / 3) * sin(2 / 3 * (torch.atan2(y, x) % (2 * pi)))

    solution = assert_solves(pose(BOX - NOTCH, laplacian, (equals(exact), WALLS)), exact, 1e-5)
    # These are on a break, and the cell above it is empty.
    assert_near(solution.derivative([[0, -0.5]], (1, 0)), [[-2 / 3 * 0.5 ** (-1 / 3)]], 1e-3)


def test_in_time():
    def exact(x, t, y):
        return exp(-t) * sin(x + 0.3) * cos(y)

    domain = Box(x=(-1, 1), t=(0, 0.5), y=(-1, 1)) - HOLE
    problem = pose(
        domain, lambda s: s.u_t - laplacian(s) / 2, (equals(exact), WALLS), (equals(exact), START)
    )
    assert_solves(problem, exact, 1e-5, (8, 6, 8))


def test_a_sphere_and_an_interval():
    domain = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1)) & Ball((0, 0, 0), 1)
    problem = pose(domain, lambda s: laplacian(s) + s.u_zz - 6, (lambda s: s.u + s.u_n - 3, WALLS))
    assert_solves(problem, lambda x, y, z: x * x + y * y + z * z, 1e-10, (4, 4, 4))
    problem = pose(
        Box(x=(-1, 1)) - Ball(0, 0.5), lambda s: s.u_xx, (lambda s: s.u - s.x.abs(), WALLS)
    )
    assert_solves(problem, torch.abs, 1e-9)


def test_a_nonlinear_problem_with_a_guess_that_is_only_defined_inside():
    def exact(x, y):
        return torch.log(8 / (1 + x * x + y * y) ** 2)

    problem = pose(
        BOX & Ball((0, 0), 0.6), lambda s: laplacian(s) + exp(s.u), (equals(exact), WALLS)
    )
    solution = assert_solves(problem, exact, 1e-8)
    assert solve(problem, (20, 20), initial=solution).history[0].step < 1e-5


@pytest.fixture(scope="module")
def holed():
    return solve(pose(BOX - HOLE, laplacian, (equals(harmonic), WALLS)), (14, 14))


def test_points_outside_raise(holed):
    angles = torch.rand(100, dtype=torch.float64) * 7
    rim = 0.3 * torch.stack([cos(angles), sin(angles)], 1)
    assert_near(holed(rim)[:, 0], harmonic(*rim.T), 1e-10)
    assert holed(rim.float()).isfinite().all()
    with pytest.raises(ValueError, match=r"\(0\.1, 0\.2\) lies outside the domain.*contains"):
        holed([[0.5, 0.5], [0.1, 0.2]])
    assert (BOX - NOTCH).contains([[0, -1], [1, 0], [1, -0.5], [0.5, -0.5], [2, 0]]).tolist() == [
        True,
        True,
    ] + [False] * 3


def test_the_plot_masks_the_hole(holed, tmp_path):
    image = holed.plot(tmp_path / "u.png").axes[0].collections[0].get_array()
    assert np.ma.getmaskarray(image).mean() == pytest.approx(pi * 0.09 / 4, abs=0.003)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (pose(BOX - HOLE, laplacian, (equals(harmonic), BOX.boundary)), "Ball.* has no condition"),
        (pose(BOX & DISC, laplacian, (lambda s: s.u_n - s.y, WALLS)), "constant"),
    ],
)
def test_a_missing_condition(problem, message):
    with pytest.raises(SolveError, match=message):
        solve(problem, (10, 10))


@pytest.mark.parametrize("collocation", ["nodes", "uniform"])
@pytest.mark.parametrize(
    ("shape", "flux"),
    [
        (DISC, lambda s: 2 * 0.8),
        (Polygon([(0.6, 0.5), (0.6, -0.5), (-0.4, -0.5), (-0.4, 0.5)]), lambda s: 1),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_normals_point_out_of_the_domain_in_the_loss(collocation, shape, flux, sign):
    domain = BOX & shape if sign > 0 else BOX - shape
    source = only_on(domain)
    problem = pose(
        domain,
        lambda s: laplacian(s) - 4 + source(s),
        (lambda s: s.u_n - sign * flux(s) + 1, shape.boundary),
    )
    loss = problem.loss(lambda p: (p - tensor([0.1, 0])).square().sum(1), collocation, points=200)
    assert loss.item() == pytest.approx(100)


def test_training_on_a_domain_with_a_hole():
    model = BWLer([Chebyshev(4)] * 2)
    problem = pose(BOX - HOLE, laplacian, (equals(lambda x, y: x * y + x), WALLS))
    train(model, problem, "nncg", 10, points=(8, 8), progress=False)
    assert model([[0.5, 0.8]]).item() == pytest.approx(0.9, abs=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball((0, 0), -1), "positive radius, got -1"),
        (lambda: Polygon([(0, 0), (1, 1)]), "three or more"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 2)]), "crosses another"),
        (lambda: BOX - Ball((0, 0, 0), 1), "3 dimensions"),
        (
            lambda: Problem(BOX & Ball((0, 0), 1)).condition(lambda s: s.u, BOX.boundary),
            "no part of",
        ),
        (lambda: BOX - BOX, "is empty"),
        (lambda: BOX - 3, "a Polygon"),
        (lambda: BOX - Ball((0, 0), 2), "is empty"),
        (lambda: BOX & Ball((5, 0), 1), "is empty"),
        (lambda: Problem(BOX).condition(lambda s: s.u, HOLE.boundary), "not part of the domain"),
        (
            lambda: Problem(BOX & DISC).condition(lambda s: s.u, BOX.boundary),
            "no part of .* touches",
        ),
    ],
)
def test_bad_geometry(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
