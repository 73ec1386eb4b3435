"""`solve` on local cells that follow the outline."""

from math import cos, pi, sin

import numpy as np
import pytest
import torch
from oracle import assert_near, tensor
from posing import SQUARE, START, WALLS, assert_solves, equals, laplacian, pose
from torch import atan2, exp, hypot

from bwler import Ball, Box, Curve, Polygon, Problem, SolveError, solve

BOX, HOLE = Box(x=(-1, 1), y=(-1, 1)), Ball((0.2, 0.1), 0.3)
ELLIPSE = Curve(lambda s: (0.9 * torch.cos(2 * pi * s), 0.6 * torch.sin(2 * pi * s)))


def dirichlet(domain, exact):
    return pose(domain, laplacian, (equals(exact), WALLS))


def wedge(power):
    """Its cut lies just below the positive x axis."""

    def exact(x, y):
        return hypot(x, y) ** power * torch.sin(power * ((atan2(y, x) + 1e-13) % (2 * pi) - 1e-13))

    return exact


def logarithm(x, y):
    return hypot(x - 0.2, y - 0.1).log()


@pytest.mark.parametrize(
    ("vertices", "power"),
    [
        ([(1, 0), (1, -1), (0, -1)], 2 / 3),
        ([(2 * cos(a), 2 * sin(a)) for a in (1.5 * pi, 1.75 * pi, 2 * pi)], 2 / 3),
        ([(1, 0), (1, -1)], 4 / 7),
        ([(1, 0), (1, -1e-4)], pi / (2 * pi - np.arctan(1e-4))),
    ],
    ids=["an L", "an L from cos and sin", "7π/4", "nearly a slit"],
)
def test_corners_are_graded_at_once(vertices, power):
    solution = assert_solves(
        dirichlet(BOX - Polygon([(0, 0), *vertices]), wedge(power)), wedge(power), 1e-10
    )
    assert len({step.grid for step in solution.history}) <= 4
    assert solution._mesh.size < 50_000


def test_the_weak_singularities_of_convex_corners_are_graded_together():
    # A constant source between walls at zero gives each right angle such a term.
    def exact(x, y):
        turned = (1 - torch.complex(x, y) / c for c in (1 + 1j, -1 + 1j, -1 - 1j))
        return wedge(2 / 3)(x, y) + sum((z**2 * (z + 1e-300).log()).real for z in turned)

    domain = BOX - Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
    solution = solve(dirichlet(domain, exact), tol=1e-10, progress=False)
    points = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (100_000, 2)))
    expected = exact(*(points := points[domain.contains(points)]).T)
    assert (solution(points).ravel() - expected).norm() <= 1e-10 * expected.norm()
    assert len({step.grid for step in solution.history}) <= 4


def test_a_slit_has_two_banks():
    # Its data are 0 on both banks, and its slopes differ between them.
    slit = BOX & Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)])
    assert_solves(dirichlet(slit, wedge(1 / 2)), wedge(1 / 2), 1e-8)


@pytest.mark.parametrize(
    "domain",
    [Box(x=(-1, 1), y=(0, 1)), Box(x=(-1, 1), y=(0, 1)) & Ball((0, 0), 0.9)],
    ids=["in a box", "fitted"],
)
def test_a_condition_that_changes_its_kind(domain):
    exact, problem = wedge(1 / 2), Problem(domain)
    problem.equation(laplacian)
    problem.condition(equals(exact), domain.boundary, where=lambda s: (s.y > 0) | (s.x > 0))
    problem.condition(lambda s: s.u_n, domain.face(y=0), where=lambda s: s.x <= 0)
    assert len({step.grid for step in assert_solves(problem, exact, 1e-8).history}) <= 5


@pytest.mark.parametrize(
    "domain",
    [
        BOX - Ball((0.2, 0.1), 1e-6),
        BOX - HOLE - Ball((-0.4 - 1e-7, 0.1), 0.3),
        BOX - Ball((0.2, 0.1), 0.7999),
        BOX & (ELLIPSE - (HOLE | Polygon([(0, 0), (1, 0), (1, 0.1)]))),
    ],
    ids=["a tiny hole", "holes that nearly touch", "a thin gap", "combined shapes"],
)
def test_hard_outlines(domain):
    assert_solves(dirichlet(domain, logarithm), logarithm, 1e-9)


def test_a_nonlinear_system_with_a_robin_condition():
    def exact(x, y):
        return logarithm(x, y), exp(x) * torch.sin(y)

    def equations(s):
        u, v = exact(s.x, s.y)
        return laplacian(s) + s.u * s.v - u * v, s.v_xx + s.v_yy - s.u**2 + u**2

    problem = pose(
        BOX - HOLE,
        equations,
        (lambda s: s.v - exact(s.x, s.y)[1], WALLS),
        (equals(logarithm), BOX.boundary),
        (lambda s: s.u_n + 2 * s.u + 1 / 0.3 - 2 * np.log(0.3), HOLE.boundary),
        fields=("u", "v"),
    )
    assert_solves(problem, exact, 1e-9)


def test_a_clamped_elliptic_plate():
    load = 24 / 0.9**4 + 16 / 0.54**2 + 24 / 0.6**4
    problem = pose(
        BOX & ELLIPSE,
        lambda s: s.u_xxxx + 2 * s.u_xxyy + s.u_yyyy - load,
        (lambda s: (s.u, s.u_n), WALLS),
    )
    assert_solves(problem, lambda x, y: (1 - (x / 0.9) ** 2 - (y / 0.6) ** 2) ** 2, 1e-9)


def test_stokes_flow_between_cylinders():
    def exact(x, y):
        turning = 0.25 / (x * x + y * y) - 0.25
        return -y * turning, x * turning, 1 + 0 * x

    problem = pose(
        (BOX & Ball((0, 0), 1)) - Ball((0, 0), 0.5),
        lambda s: (laplacian(s) - s.p_x, s.v_xx + s.v_yy - s.p_y, s.u_x + s.v_y),
        (lambda s: (s.u - exact(s.x, s.y)[0], s.v - exact(s.x, s.y)[1]), WALLS),
        (lambda s: s.p - 1, Ball((0, 0), 1).boundary),
        fields=("u", "v", "p"),
    )
    assert_solves(problem, exact, 1e-7)


def test_a_strong_mixed_derivative_stays_stable_on_graded_cells():
    def exact(x, y):  # harmonic in the coordinates that remove the mixed derivative
        return ((x - 0.95 * y + 1j * (1 - 0.95**2) ** 0.5 * y) ** 1.5).real

    problem = pose(SQUARE, lambda s: laplacian(s) + 1.9 * s.u_xy, (equals(exact), WALLS))
    assert_solves(problem, exact, 1e-8)


def test_a_periodic_channel_with_a_hole():
    def exact(x, y):
        return torch.sin(pi * (x + 1j * (y - 0.1) - 0.2) / 2).abs().log()

    assert_solves(dirichlet(Box(x=(-1, 1), y=(-1, 1), periodic="x") - HOLE, exact), exact, 1e-9)


@pytest.mark.parametrize("is_wave", [False, True])
def test_in_time(is_wave):
    def exact(t, x, y):
        return (torch.cos(t) if is_wave else exp(-t)) * torch.sin(0.6 * x + 0.8 * y + 0.3)

    start = (lambda s: (equals(exact)(s), s.u_t)) if is_wave else equals(exact)
    problem = pose(
        Box(t=(0, 0.5), x=(-1, 1), y=(-1, 1)) - HOLE,
        lambda s: (s.u_tt if is_wave else s.u_t) - laplacian(s),
        (equals(exact), WALLS),
        (start, START),
    )
    assert assert_solves(problem, exact, 1e-4 if is_wave else 1e-6)._mesh.mapping.axes == (1, 2)


@pytest.mark.parametrize(("d", "steepness", "tol"), [(2, 1e5, 1e-8), (3, 1e3, 1e-3)])
def test_a_narrow_peak(d, steepness, tol):
    box, centre = Box(**dict.fromkeys("xyz"[:d], (0, 1))), tensor([0.51, 0.317, 0.6][:d])

    def equation(s):
        squared = steepness * (
            torch.stack([getattr(s, x) for x in box.bounds], 1) - centre
        ).square().sum(1)
        return sum(s.d("u", **{x: 2}) for x in box.bounds) - steepness * (
            4 * squared - 2 * d
        ) * exp(-squared)

    solution = solve(pose(box, equation, (lambda s: s.u, WALLS)), tol=tol, progress=False)
    offsets = torch.randn(2000, d, dtype=torch.float64) / steepness**0.5
    assert_near(solution(centre + offsets)[:, 0], exp(-steepness * offsets.square().sum(1)), tol)


@pytest.fixture(scope="module")
def holed():
    return solve(dirichlet(BOX - HOLE, logarithm), tol=1e-11)


def test_derivatives_and_autograd_agree_with_the_formula(holed):
    points = tensor([[0.5, 0.1], [-0.7, 0.33], [1, 1], [0.2, -0.6]]).requires_grad_()
    z = points.detach()[:, 0] - 0.2 + 1j * (points.detach()[:, 1] - 0.1)
    (slopes,) = torch.autograd.grad(holed(points).sum(), points, create_graph=True)
    assert_near(slopes, torch.stack([(1 / z).real, (1j / z).real], 1), 1e-8)
    assert_near(torch.autograd.grad(slopes[:, 0].sum(), points)[0][:, 1], (-1j / z**2).real, 1e-6)
    assert_near(holed.derivative(points, (1, 1))[:, 0], (-1j / z**2).real, 1e-6)
    assert_near(holed.derivative(points, (0, 3))[:, 0], (-2j / z**3).real, 1e-4)
    assert_near(torch.func.jacfwd(holed)(points.detach()).sum((0, 1)), slopes, 1e-12)
    assert holed(tensor([[torch.nan, 0], [1, 1]])).isnan().tolist() == [[True], [False]]
    assert holed(torch.zeros(0, 2)).shape == (0, 1)


def test_the_plot_draws_the_mesh(holed, tmp_path):
    axes = holed.plot(tmp_path / "u.png").axes
    wires = next(
        x for own in axes for x in own.collections if hasattr(x, "get_segments")
    ).get_segments()
    assert len(wires) == len(holed._mesh)
    assert logarithm(*torch.from_numpy(np.vstack(wires)).T).min() == pytest.approx(np.log(0.3))


def test_a_gradient_through_the_solve():
    # Δu = -k on the unit disc, with u + a ∂u/∂n = 0, has u(0) = k (1 + 2a) / 4.
    k, a = (tensor(x).requires_grad_() for x in (3.0, 0.5))
    problem = pose(
        BOX & Ball((0, 0), 1), lambda s: laplacian(s) + k, (lambda s: s.u + a * s.u_n, WALLS)
    )
    solve(problem, tol=1e-10)([[0, 0]]).sum().backward()
    assert (k.grad.item(), a.grad.item()) == pytest.approx((0.5, 1.5), abs=1e-9)


@pytest.mark.parametrize("is_posed", [True, False])
def test_a_fit(is_posed):
    problem, points = Problem(BOX & Ball((0, 0), 1)), tensor([[0, 0], [0.5, 0.2], [-0.3, 0.7]])
    problem.unknown("k", 1)
    problem.equation(lambda s: laplacian(s) + s.k)
    problem.condition(lambda s: s.u if is_posed else s.u_n + s.k / 2, problem.domain.boundary)
    problem.observe(points, 1 - points.square().sum(1))
    assert solve(problem, tol=1e-8).unknowns["k"] == pytest.approx(4, abs=1e-7)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([(equals(logarithm), BOX.boundary)], "Ball.* has no condition"),
        ([(lambda s: s.u_n, WALLS)], "constant"),
        ([(lambda s: s.u, WALLS), (lambda s: s.u_n - 1, HOLE.boundary)], "agree"),
    ],
)
def test_ill_posed_problems_are_refused(conditions, message):
    with pytest.raises(SolveError, match=message):
        solve(pose(BOX - HOLE, laplacian, *conditions), tol=1e-6)


def test_a_shape_that_cuts_one_end_of_a_periodic_axis():
    domain = Box(x=(-1, 1), y=(-1, 1), periodic="x") - Ball((1, 0), 0.3)
    with pytest.raises(SolveError, match="one end of the periodic axis x"):
        solve(pose(domain, lambda s: laplacian(s) + 1, (lambda s: s.u, WALLS)), tol=1e-6)


def test_a_jump_in_the_data_on_a_circle():
    # The value at the centre is the share of the circle on which the data are 1.
    problem = pose(BOX & Ball((0, 0), 1), laplacian, (lambda s: s.u - (s.y > 0.5).double(), WALLS))
    assert solve(problem, tol=1e-7)([[0, 0]]).item() == pytest.approx(1 / 3, abs=1e-7)


def test_a_source_of_rounding_errors_is_not_resolved():
    def equation(s):
        return laplacian(s) - (torch.sin(s.x * s.y) ** 2 + torch.cos(s.x * s.y) ** 2 - 1)

    problem = pose(BOX - HOLE, equation, (equals(logarithm), WALLS))
    assert len(assert_solves(problem, logarithm, 1e-8)._mesh) < 50


def test_nor_is_one_in_a_system():
    def equations(s):
        noise = torch.sin(s.x * s.y) ** 2 + torch.cos(s.x * s.y) ** 2 - 1
        return laplacian(s) + 4, s.v - s.u + noise

    problem = pose(BOX & Ball((0, 0), 1), equations, (lambda s: s.u, WALLS), fields=("u", "v"))
    assert len(assert_solves(problem, lambda x, y: (1 - x * x - y * y,) * 2, 1e-8)._mesh) < 50


def test_a_layer_whose_data_on_the_wall_are_rounding_errors():
    def exact(x, y):
        return 1 - exp(500 * (x * x + y * y - 1))

    def equation(s):
        curvature = (exact(s.x, s.y) - 1) * (2e3 + 1e6 * (s.x**2 + s.y**2))
        return 1e-6 * (laplacian(s) - curvature) - s.u + exact(s.x, s.y)

    assert_solves(pose(BOX & Ball((0, 0), 1), equation, (equals(exact), WALLS)), exact, 1e-8)
