"""Coefficients that jump, and the fluxes that cells match across them."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from posing import START, WALLS, assert_solves, equals, error, pose

import bwler
from bwler import Ball, Box, Piecewise, Polygon, solve

ROD, LEFT, RIGHT = Box(x=(0, 2)), {"x": 0}, {"x": 2}
PLANE, CORE = Box(x=(-1, 1), y=(-1, 1)), Ball((0, 0), 0.4)


def layered(s):
    return torch.where(s.x > 1, 300.0, 1.5)


def resistance(x, *_):
    return x.clamp(max=1) / 1.5 + (x - 1).clamp(0) / 300


def with_flux(box, flux, *others):
    return pose(
        box,
        lambda s: s.div(flux(s)),
        (lambda s: s.u, LEFT),
        (lambda s: flux(s)[0] - 1, RIGHT),
        *others,
    )


@pytest.mark.parametrize("grid", [None, [Piecewise(6, [0, 0.3, 1, 2])]])
@pytest.mark.parametrize(
    "k", [layered, lambda s: torch.where(s.inside(Ball(1.5, 0.5)), 300.0, 1.5)]
)
def test_two_layers(k, grid):
    solution = assert_solves(with_flux(ROD, lambda s: k(s) * s.grad(s.u)), resistance, 1e-13, grid)
    assert not solution([1.0]).requires_grad


@pytest.mark.parametrize(
    "k", [layered, lambda s: 1.5 + 298.5 * s.inside(Polygon([(1, 0), (3, 0), (3, 1), (1, 1)]))]
)
def test_two_layers_in_the_plane(k):
    box, insulated = Box(x=(0, 2), y=(0, 1)), [(lambda s: s.u_n, {"y": y}) for y in (0, 1)]
    assert_solves(with_flux(box, lambda s: k(s) * s.grad(s.u), *insulated), resistance, 1e-12)


@settings(max_examples=10)
@example([(1, -3), (0.05, 3)])
@example([(1, -3), (0.05, 3), (1, -3)])
@given(st.lists(st.tuples(st.floats(0.05, 1), st.floats(-3, 3)), min_size=2, max_size=5))
def test_the_resistances_of_layers_add_up(layers):
    widths, logs = torch.tensor(layers, dtype=torch.float64).T
    widths, k = 2 * widths / widths.sum(), 10**logs
    ends = widths.cumsum(0)[:-1]
    problem = with_flux(ROD, lambda s: k[(s.x[:, None] > ends).sum(1)] * s.grad(s.u))
    assert solve(problem, tol=1e-10)([2.0]).item() == pytest.approx(
        (widths / k).sum().item(), rel=1e-9
    )


def test_a_flux_that_is_nonlinear():
    problem = with_flux(ROD, lambda s: layered(s) * (1 + s.u) * s.grad(s.u))
    assert_solves(problem, lambda x: (1 + 2 * resistance(x)).sqrt() - 1, 1e-12)


def test_a_jump_that_only_the_flux_shows_is_a_point_source():
    problem = pose(ROD, lambda s: s.d(s.u_x + (s.x > 0.7), x=1), (lambda s: s.u, WALLS))
    assert_solves(problem, lambda x: torch.minimum(0.65 * x, 0.35 * (2 - x)), 1e-12)


def test_a_factor_outside_the_derivative_changes_nothing():
    problem = pose(
        ROD,
        lambda s: s.d(layered(s) * s.u_x, x=1) / layered(s) ** 2,
        (equals(resistance), WALLS),
    )
    assert_solves(problem, resistance, 1e-12)


def test_plain_derivatives_beside_an_expression_are_part_of_the_flux():
    problem = pose(
        ROD, lambda s: s.d((layered(s) - 1) * s.u_x, x=1) + s.u_xx, (equals(resistance), WALLS)
    )
    assert_solves(problem, resistance, 1e-12)


def test_the_field_itself_jumps_if_another_stands_under_the_gradient():
    problem = pose(
        ROD, lambda s: s.lap(s.u / layered(s)), (lambda s: s.u, LEFT), (lambda s: s.u - 600, RIGHT)
    )
    assert_solves(problem, lambda x: x * torch.where(x > 1, 300.0, 1.5), 1e-12)


def test_a_stepped_beam_keeps_its_moment_and_shear():
    def moment(s):
        return torch.where(s.x > 1, 2.0, 10.0) * s.u_xx

    def exact(x):
        whole, outer = x**2 - x**3 / 6, (x - 1).clamp(0)
        return whole / 10 + (1 / 2 - 1 / 10) * (outer**2 / 2 - outer**3 / 6)

    problem = pose(
        ROD,
        lambda s: s.d(moment(s), x=2),
        (lambda s: (s.u, s.u_x), LEFT),
        (lambda s: (moment(s), s.d(moment(s), x=1) + 1), RIGHT),
    )
    assert_solves(problem, exact, 1e-12)


@pytest.mark.parametrize("grid", [None, [14, Piecewise(16, [-1, 0, 2])]])
def test_heat_in_two_materials(grid):
    def exact(t, x):
        return (-t).exp() * torch.where(x > 0, (x / 2).cos() + (x / 2).sin() / 2, x.cos() + x.sin())

    problem = pose(
        Box(t=(0, 1), x=(-1, 2)),
        lambda s: s.u_t - s.d(torch.where(s.x > 0, 4.0, 1.0) * s.u_x, x=1),
        (equals(exact), START),
        (equals(exact), WALLS),
    )
    assert_solves(problem, exact, 1e-11, grid)


def test_the_flux_matches_across_a_periodic_seam():
    def k(s):
        return torch.where(s.x > 1, 3.0, 1.0)

    ring = Box(x=(0, 2), periodic="x")
    problem = pose(ring, lambda s: s.d(k(s) * (s.u_x + 1), x=1), (lambda s: s.u, LEFT))
    assert_solves(problem, lambda x: (1 - (x - 1).abs()) / 2, 1e-12)


def around_disc(k):
    return lambda x, y: x * (1 - (k - 1) / (k + 1) * (0.16 / (x**2 + y**2)).clamp(max=1))


@pytest.mark.parametrize("k", [1e-3, 1e3])
def test_a_disc_that_survives_a_file(k, tmp_path):
    problem = pose(
        PLANE,
        lambda s: s.div(torch.where(s.inside(CORE), k, 1.0) * s.grad(s.u)),
        (equals(around_disc(k)), WALLS),
    )
    assert_solves(problem, around_disc(k), 1e-8).save(tmp_path / "disc")
    solution = bwler.load(tmp_path / "disc")
    assert solution.domain == PLANE
    assert error(solution, around_disc(k)) < 1e-8
    # Within the disc the slope is 2 / (k + 1).
    within = solution.integrate(lambda s: s.u_n * s.normal[0], on=CORE.boundary)
    assert within.item() == pytest.approx(0.4 * torch.pi * 2 / (k + 1), rel=1e-7)


def test_a_viscous_drop_has_a_jump_in_its_pressure():
    def exact(x, y):
        z, a = torch.complex(x, y), 9 / 11 * 0.16
        outer = -a / z - a * z / z.conj() ** 2 + z.conj() + 0.16 * a / z.conj() ** 3
        flow = torch.where(z.abs() < 0.4, 2 / 11 * z.conj(), outer)
        return flow.real, flow.imag, torch.where(z.abs() < 0.4, 0, -4 * (a / z**2).real)

    def stokes(s):
        gradient, viscosity = s.grad((s.u, s.v)), 1.0 + 9 * s.inside(CORE)
        stress = viscosity * (gradient + gradient.transpose(0, 1))
        return s.div(stress) - s.grad(s.p), s.div((s.u, s.v))

    walls = lambda s: torch.stack([s.u, s.v]) - torch.stack(exact(s.x, s.y)[:2])  # noqa: E731
    problem = pose(PLANE, stokes, (walls, WALLS), fields=("u", "v", "p"))
    problem.integral(lambda s: s.p)
    assert error(solve(problem, tol=dict.fromkeys("uvp", 1e-5)), exact) < 1e-5


@pytest.mark.parametrize(
    ("box", "k", "grid", "remedy"),
    [
        (ROD, layered, 20, "Piecewise"),
        (PLANE, lambda s: 1.0 + s.inside(CORE), (12, 12), "Leave out the grid"),
        (PLANE, lambda s: 1.0 + (s.x**2 + s.y**2 < 0.16), None, r"s\.inside"),
        (PLANE, lambda s: 1.0 + (torch.hypot(s.x - 0.3, s.y) < 1e-3), None, r"s\.inside"),
        (
            Box(x=(0, 1), y=(0, 1), z=(0, 1)),
            lambda s: 1.0 + s.inside(Ball((0, 0, 0), 0.5)),
            None,
            "Smooth",
        ),
    ],
)
def test_collocation_refuses_a_jump_that_no_face_follows(box, k, grid, remedy):
    problem = pose(box, lambda s: s.div(k(s) * s.grad(s.u)), (lambda s: s.u - s.x, WALLS))
    with pytest.raises(ValueError, match=f"jumps at x=.*{remedy}"):
        solve(problem, grid, tol=1e-6, method="collocation")


def test_a_jump_in_a_twisting_moment_is_refused():
    def plate(s):
        return s.div(s.div(layered(s) * s.grad(s.grad(s.u)))) - 1

    with pytest.raises(NotImplementedError, match=r"equation 1.*x=1.*twisting"):
        solve(pose(Box(x=(0, 2), y=(0, 1)), plate, (lambda s: (s.u, s.u_n), WALLS)))


def test_a_jump_under_a_derivative_in_time_is_refused():
    problem = pose(
        Box(t=(0, 1)), lambda s: s.d((1.0 + (s.t > 0.4)) * s.u, t=1), (lambda s: s.u - 1, START)
    )
    with pytest.raises(ValueError, match=r"t=0\.4.*field of its own"):
        solve(problem)


def test_a_gradient_in_a_conductivity():
    k = torch.tensor(300.0, dtype=torch.float64, requires_grad=True)
    problem = pose(
        ROD,
        lambda s: s.d(torch.where(s.x > 1, 1.0, 0.0) * s.u_x, x=1) * (k - 1.5) + 1.5 * s.u_xx,
        (lambda s: s.u - s.x / 2, WALLS),
    )
    # At the interface u = k / (k + 1.5).
    (slope,) = torch.autograd.grad(solve(problem, tol=1e-12)([1.0]).sum(), k)
    assert slope.item() == pytest.approx(1.5 / 301.5**2, rel=1e-9)


@pytest.mark.parametrize("conditions", [1, 2])
def test_a_conductivity_is_fitted(conditions):
    problem = bwler.Problem(ROD)
    problem.unknown("k", 100.0)
    problem.equation(lambda s: s.d(torch.where(s.x > 1, s.k, 1.5) * s.u_x, x=1))
    for end in (LEFT, RIGHT)[:conditions]:
        problem.condition(equals(resistance), on=ROD.face(**end))
    problem.observe(x := torch.linspace(0.1, 1.9, 6, dtype=torch.float64), resistance(x))
    assert solve(problem, tol=1e-10).unknowns["k"] == pytest.approx(300, rel=1e-6)
