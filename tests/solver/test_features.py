"""Data that sampling would miss or mistake: spikes, islands, switches, limits and constants."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import LINE, SQUARE, START, STRIP, WALLS, assert_solves, equals, laplacian, pose
from torch import cos, exp, sin

from bwler import Ball, Box, Polygon, Problem, SolveError, solve
from bwler.solver.verify._breakpoints import find_breakpoints
from bwler.solver.verify._features import find_features

CPU = torch.device("cpu")


def gaussian(z, w):
    return exp(-((z / w) ** 2)) / (w * pi**0.5)


# Each has the integral 1.
SPIKES = {
    "Gaussian": gaussian,
    "sech": lambda z, w: 0.5 / w / torch.cosh(z / w) ** 2,
    "rational": lambda z, w: 8 / (3 * pi * w) * (1 + (z / w) ** 2) ** -3,
    "top hat": lambda z, w: torch.where(z.abs() < w, 0.5 / w, 0),
    "two comparisons": lambda z, w: ((z > -w) & (z < w)) * (0.5 / w),
    "triangle": lambda z, w: (1 - z.abs() / w).clamp(min=0) / w,
    "smooth bump": lambda z, w: (
        torch.where(z.abs() < w, exp(1 / ((z / w) ** 2 - 1)), 0) / (0.4439938161680794 * w)
    ),
    "two sigmoids": lambda z, w: (torch.sigmoid(z / w + 1) - torch.sigmoid(z / w - 1)) / (2 * w),
}


@pytest.mark.parametrize("spike", SPIKES.values(), ids=SPIKES)
@settings(max_examples=3)
@example(0.37, 6, 1)
@given(st.floats(0.05, 0.95), st.floats(5, 7), st.sampled_from([1e-12, 1, 1e12]))
def test_a_spike_on_a_line(spike, at, digits, size):
    problem = pose(
        LINE, lambda s: s.u_xx + size * (1 + spike(s.x - at, 10**-digits)), (lambda s: s.u, WALLS)
    )
    x = tensor([0.01, at - 0.01, at + 0.01, 0.99])
    expected = torch.minimum((1 - at) * x, at * (1 - x)) + x * (1 - x) / 2
    assert_near(solve(problem, tol=1e-7, progress=False)(x)[:, 0] / size, expected, 1e-7)


def test_a_given_grid_says_where_it_misses_a_spike():
    problem = pose(LINE, lambda s: s.u_xx + 1 + gaussian(s.x - 0.37, 1e-7), (lambda s: s.u, WALLS))
    with pytest.raises(SolveError, match=r"narrow feature of the data at x=0\.37"):
        solve(problem, 40)


def distance(s):
    return torch.hypot(s.x - 0.37, s.y - 0.61)


@pytest.mark.parametrize(
    ("domain", "source", "tol"),
    [
        (SQUARE, lambda s: gaussian(s.x - 0.37, 1e-6) * gaussian(s.y - 0.61, 1e-6), 1e-5),
        (
            SQUARE & Ball((0.5, 0.5), 0.5),
            lambda s: gaussian(distance(s), 1e-5) / (1e-5 * pi**0.5),
            1e-4,
        ),
        (SQUARE, lambda s: torch.where(distance(s) < 1e-4, 1e8 / pi, 0), 1e-2),
        (
            SQUARE,
            lambda s: ((s.x - 0.37).abs() < 1e-4) * ((s.y - 0.61).abs() < 1e-4) * 0.25e8,
            1e-4,
        ),
    ],
    ids=["a product", "in a disc", "a small disc", "a small square"],
)
def test_a_point_source_in_the_plane(domain, source, tol):
    def exact(x, y):
        return torch.hypot(x - 0.37, y - 0.61).log() / (2 * pi)

    assert_solves(
        pose(domain, lambda s: laplacian(s) - source(s), (equals(exact), WALLS)), exact, tol
    )


def test_a_spike_on_a_curved_wall():
    problem = pose(
        Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1),
        laplacian,
        (lambda s: s.u - 1 - gaussian(torch.atan2(s.y, s.x) - 1, 1e-5), WALLS),
    )
    mean = solve(problem, tol=1e-4, progress=False)([[0, 0]]).item()
    assert mean == pytest.approx(1 + 1 / (2 * pi), rel=1e-4)


def test_a_flash_at_one_place_and_time():
    problem = pose(
        STRIP,
        lambda s: s.u_t - 1e-3 * s.u_xx - gaussian(s.x - 0.37, 1e-5) * gaussian(s.t - 0.4, 1e-9),
        (lambda s: s.u - 1, START),
        (lambda s: s.u - 1, WALLS),
    )
    x = tensor([0.2, 0.35, 0.37, 0.4])
    found = solve(problem, tol=1e-4, progress=False)(torch.stack([0 * x + 0.9, x], 1))
    assert_near(found[:, 0], 1 + gaussian(x - 0.37, 2e-3**0.5), 1e-4)


def test_a_train_of_short_pulses():
    problem = pose(
        Box(t=(0, 20)), lambda s: s.u_t - 1e5 * ((s.t + 0.5) % 1 < 1e-5), (lambda s: s.u, START)
    )
    assert_near(solve(problem, tol=1e-8, progress=False)([1.0, 7, 20])[:, 0], [1, 7, 20], 1e-8)


@pytest.mark.parametrize("axis", ["t", "x"])
def test_a_bump_that_no_intermediate_shows_is_screened(axis):
    def bump(s):
        return torch.from_numpy(np.exp(-(((getattr(s, axis).numpy() - 0.37) / 2e-3) ** 2)))

    problem = pose(
        STRIP,
        lambda s: s.u_t - 0.1 * s.u_xx - bump(s) / (2e-3 * pi**0.5),
        (lambda s: s.u - 1, START),
        (lambda s: s.u_x, WALLS),
    )
    x, weights = np.polynomial.legendre.leggauss(400)
    found = solve(problem, tol=1e-5, progress=False)(np.stack([1 + 0 * x, (x + 1) / 2], 1))
    assert found[:, 0].numpy() @ weights / 2 == pytest.approx(2, rel=1e-4)


def test_a_ball_in_three_dimensions_is_found():
    def source(s):
        return (torch.stack([s.x - 0.3, s.y - 0.71, s.z - 0.55]).norm(dim=0) < 1e-4) * 1e12

    problem = pose(Box(x=(0, 1), y=(0, 1), z=(0, 1)), lambda s: s.u_xx - source(s))
    features = find_features(problem._system, CPU).features
    assert any(np.allclose(own.centre, [0.3, 0.71, 0.55], atol=1e-4) for own in features)


def test_harmless_intermediates_make_no_cells():
    def source(s):
        return exp(-((s.x - 0.3).abs() ** 2)) + sin(s.y + 1e-13) / (s.y + 1e-13) + s.u.abs()

    system = pose(SQUARE, lambda s: laplacian(s) - source(s))._system
    features, switches = find_features(system, CPU)
    assert all(own.weight < 1e-12 for own in features)
    assert find_breakpoints(system, CPU, 1e-12, switches) == [[], []]


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda x: torch.where(x > 1, 401.3, 1.38),
        lambda x: (x > 1) * 401.3 + (x <= 1) * 1.38,
        lambda x: (x > 1).float() * (401.3 - 1.38) + torch.tensor(1.38),
        lambda x: torch.tensor([1.38, 401.3])[(x > 1).long()],
        lambda x: torch.full(x.shape, 1.38).masked_fill(x > 1, 401.3),
    ],
    ids=["where", "masks", "float", "a table", "full"],
)
def test_python_numbers_keep_their_digits(coefficient):
    problem = pose(Box(x=(0, 2)), lambda s: s.u_x * coefficient(s.x) - 1, (lambda s: s.u, {"x": 0}))
    assert solve(problem)([2.0]).item() == pytest.approx(1 / 1.38 + 1 / 401.3, rel=1e-13)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (lambda x: sin(3 * x) / x, 3),
        (lambda x: (exp(x) - 1) / x, 1),
        (lambda x: (1 - cos(x)) / x**2, 0.5),
        (lambda x: sin(400 * x) / x, 400),
        (lambda x: x * x.log() + 2, 2),
    ],
)
def test_data_with_a_finite_limit(data, limit):
    problem = pose(LINE, lambda s: s.u_x, (lambda s: s.u - data(s.x), {"x": 0}))
    assert solve(problem)([0.5]).item() == pytest.approx(limit, rel=1e-9)


@pytest.mark.parametrize(
    "data", [lambda x: sin(x) / x**2, lambda x: sin(1 / x), lambda x: x.sqrt() / x]
)
def test_data_with_no_limit(data):
    with pytest.raises(ValueError, match="not finite at x=0"):
        solve(pose(LINE, lambda s: s.u_x, (lambda s: s.u - data(s.x), {"x": 0})))


def test_an_edge_that_rounding_has_moved_off_an_axis():
    def exact(x, y):
        return torch.hypot(x, y) ** (2 / 3) * sin(
            2 / 3 * ((torch.atan2(y, x) + 0.5) % (2 * pi) - 0.5)
        )

    removed = Polygon([(0, 0), *((2 * np.cos(a * pi), 2 * np.sin(a * pi)) for a in (1.5, 1.75, 2))])
    assert_solves(
        pose(Box(x=(-1, 1), y=(-1, 1)) - removed, laplacian, (equals(exact), WALLS)), exact, 1e-8
    )


def test_data_are_asked_for_only_where_they_apply():
    def left_half(s):
        assert (s.x < 0.5).all()
        return s.u - exp(s.x) * cos(s.y)

    def source(s):
        assert ((s.x > 0) & (s.x < 1) & (torch.hypot(s.x - 0.5, s.y - 0.5) > 0.199)).all()
        return laplacian(s) + 0 * exp(-(((s.x - 0.5) ** 2 + (s.y - 0.5) ** 2) * 1e6))

    def exact(x, y):
        return exp(x) * cos(y)

    domain = SQUARE - Ball((0.5, 0.5), 0.2)
    problem, is_strict = Problem(domain), False
    problem.equation(lambda s: source(s) if is_strict else laplacian(s) + 0 * s.x)
    problem.condition(
        lambda s: left_half(s) if is_strict else equals(exact)(s),
        domain.boundary,
        where=lambda s: s.x < 0.5,
    )
    problem.condition(equals(exact), domain.boundary, where=lambda s: s.x >= 0.5)
    is_strict = True
    assert_solves(problem, exact, 1e-8)


def test_a_load_from_a_table():
    times, loads = np.linspace(0, 10, 41), np.random.default_rng(0).normal(size=41)
    problem = pose(
        Box(t=(0, 10)),
        lambda s: s.u_t - torch.from_numpy(np.interp(s.t.numpy(), times, loads)),
        (lambda s: s.u, START),
    )
    total = (loads[1:] + loads[:-1]).sum() / 8
    assert solve(problem, tol=1e-10)([10.0]).item() == pytest.approx(total, abs=1e-9)
