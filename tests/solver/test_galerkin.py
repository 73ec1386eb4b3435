"""Galerkin's form, as a user meets it. The expected values are closed forms or published."""

from math import atan, cos, pi, sin, tan

import numpy as np
import pytest
import torch
from posing import LINE, SQUARE, WALLS, equals, error, laplacian, pose

import bwler
from bwler import Ball, Box, Piecewise, Polygon, SolveError, eigensolve, solve

PLANE = Box(x=(-1, 1), y=(-1, 1))
CUBE = Box(x=(0, 1), y=(0, 1), z=(0, 1))
HOLED = PLANE - Ball((0.2, 0.1), 0.3)


def solved(problem, exact, tol, grid=None, method="galerkin"):
    solution = solve(problem, grid, tol=tol, method=method, progress=False)
    assert solution.method.count("Galerkin") == 1
    assert error(solution, exact) <= min(tol, 3 * solution.error_estimate + 1e-13)
    return solution


def wave(x, y):
    return (x + 2 * y).sin() + x * y


def manufactured(operator):
    """The residual that `wave` solves."""
    return lambda s: operator(s, s.u) - operator(s, wave(s.x, s.y))


OPERATORS = {
    "a divergence": lambda s, u: s.div((2 + s.x * s.y) * s.grad(u)),
    "no divergence": lambda s, u: (2 + s.x) * s.d(u, x=2) + s.y * s.d(u, x=1, y=1) + s.d(u, y=2),
    "a drift": lambda s, u: s.lap(u) + 5 * s.y * s.d(u, x=1) - u,
    "a wave number": lambda s, u: s.lap(u) + 30 * u,
    "a reaction": lambda s, u: s.lap(u) - u**3,
    "a nonlinear flux": lambda s, u: s.div((1 + u**2) * s.grad(u)),
}
CONDITIONS = {
    "values": lambda s, u: u,
    "Robin's": lambda s, u: (s.grad(u) * s.normal).sum(0) + 2 * u,
    "oblique": lambda s, u: (s.grad(u) * s.normal).sum(0) + 0.3 * s.d(u, x=1) + u,
    "nonlinear": lambda s, u: (s.grad(u) * s.normal).sum(0) + u + u**3 / 10,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_kinds_of_equation(name):
    solved(pose(HOLED, manufactured(OPERATORS[name]), (equals(wave), WALLS)), wave, 1e-8)


@pytest.mark.parametrize("operator", ["a divergence", "no divergence"])
@pytest.mark.parametrize("name", CONDITIONS)
def test_kinds_of_condition(name, operator):
    condition = manufactured(CONDITIONS[name])
    solved(pose(HOLED, manufactured(OPERATORS[operator]), (condition, WALLS)), wave, 1e-8)


def stress(s):
    slopes = s.grad((s.u, s.v))
    volume = (s.u_x + s.v_y) * torch.eye(2, dtype=slopes.dtype)[..., None]
    return slopes + slopes.transpose(0, 1) + 1.5 * volume


def traction(s):
    return (stress(s) * s.normal).sum(1)


@pytest.mark.parametrize(("length", "sag"), [(6, -696.96243), (10, -5287.205)])
def test_a_cantilever(length, sag):
    problem = pose(
        Box(x=(0, length), y=(0, 1)),
        lambda s: (s.div(stress(s)[0]), s.div(stress(s)[1]) - 1),
        (lambda s: (s.u, s.v), {"x": 0}),
        *((traction, wall) for wall in ({"x": length}, {"y": 0}, {"y": 1})),
        fields=("u", "v"),
    )
    assert solve(problem, tol=1e-6)([[length, 0.5]])[0, 1].item() == pytest.approx(sag, rel=1e-6)


def test_a_pull_in_pascals_beside_a_wall_that_hardly_moves():
    """A field's scale must come from the loads, and not from rounding in a free wall's rows."""
    young, pull = 1e11, 1e6

    def exact(x, y):
        return pull / young * x * 3.5 / 10, -pull / young * y * 1.5 / 10

    problem = pose(
        Box(x=(0, 1e-2), y=(-5e-4, 5e-4)),
        lambda s: s.div(young * stress(s)),
        (lambda s: torch.stack([s.u, s.v]) - torch.stack(exact(s.x, s.y)), {"x": 0}),
        (lambda s: young * traction(s) - pull * s.normal, {"x": 1e-2}),
        *((lambda s: young * traction(s), {"y": y}) for y in (-5e-4, 5e-4)),
        fields=("u", "v"),
    )
    solved(problem, exact, 1e-8)


def test_a_wall_that_holds_only_the_normal_component():
    """A ring under a pressure of 1 slides in a rigid sleeve. Lamé found its displacement."""
    inner, outer = Ball((0, 0), 0.4), Ball((0, 0), 0.9)
    quarter = (SQUARE & outer) - inner
    b = 1 / (5 / 0.81 + 2 / 0.16)

    def sliding(s):
        (nx, ny), (fx, fy) = s.normal, traction(s)
        return s.u * nx + s.v * ny, fx * ny - fy * nx

    problem = pose(
        quarter,
        lambda s: s.div(stress(s)),
        (lambda s: traction(s) + s.normal, inner.boundary),
        *((sliding, wall) for wall in (outer.boundary, {"x": 0}, {"y": 0})),
        fields=("u", "v"),
    )

    def exact(x, y):
        factor = b * (1 / (x**2 + y**2) - 1 / 0.81)
        return factor * x, factor * y

    solved(problem, exact, 1e-8)


def floating(x, y):
    return x**2 - 1 / 3 + (pi * y).cos()


def with_free_walls(source=2):
    return pose(
        SQUARE,
        lambda s: laplacian(s) - source + pi**2 * (pi * s.y).cos(),
        (lambda s: s.u_n - 2 * s.x * s.normal[0], WALLS),
    )


@pytest.mark.parametrize("breaks", [[0, 0.3, 1], np.linspace(0, 1, 31)])
@pytest.mark.parametrize("by_mean", [False, True])
def test_a_mean_or_a_point_fixes_the_constant(breaks, by_mean):
    problem = with_free_walls()
    if by_mean:
        problem.integral(lambda s: s.u)
    else:
        problem.condition(lambda s: s.u - 2 / 3, on=SQUARE.face(x=0, y=0))
    solution = solved(problem, floating, 1e-10, [Piecewise(13, breaks)] * 2)
    assert ("matrix-free" in solution.method) == (len(breaks) > 3)


@pytest.mark.parametrize(("excess", "tol"), [(2, 1e-8), (1e-2, 1e-3), (1e-4, 1e-6)])
def test_a_mean_does_not_hide_sources_that_are_out_of_balance(excess, tol):
    problem = with_free_walls(source=2 + excess)
    problem.integral(lambda s: s.u)
    with pytest.raises(SolveError) as caught:
        solve(problem, tol=tol, method="galerkin")
    assert caught.value.solution.status == "no_solution"


def test_a_gradient_through_a_mean():
    mean, slope = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.5, 2.0))
    problem = pose(PLANE, laplacian, (lambda s: s.u_n - slope * s.normal[0], WALLS))
    problem.integral(lambda s: s.u - mean)
    value = solve(problem, tol=1e-10, method="galerkin")([[0.3, 0.2]]).sum()
    assert torch.stack(torch.autograd.grad(value, (mean, slope))).tolist() == pytest.approx(
        [1, 0.3]
    )


def inclusion(contrast):
    """A disc in a uniform field, written so that no face follows it."""

    def exact(x, y):
        share = (0.16 / (x**2 + y**2)).clamp(max=1)
        return x + (1 - contrast) / (1 + contrast) * share * x

    def equation(s):
        return s.div((1 + (contrast - 1) * (s.x**2 + s.y**2 < 0.16).double()) * s.grad(s.u))

    return pose(PLANE, equation, (equals(exact), WALLS)), exact


@pytest.mark.parametrize("contrast", [0.1, 100])
def test_a_jump_that_no_face_follows_is_integrated(contrast):
    solved(*inclusion(contrast), 1e-2, method=None)


def with_a_ring(width, k):
    """A source within an insulating ring. The flux is that of u = 2 - r² everywhere."""

    def exact(x, y):
        squared = x**2 + y**2
        drop = (0.5 + width) ** 2 - squared.clamp(0.25, (0.5 + width) ** 2)
        return 2 - squared + (1 / k - 1) * drop

    def equation(s):
        is_ring = (torch.hypot(s.x, s.y) - 0.5 - width / 2).abs() < width / 2
        return s.div(torch.where(is_ring, k, 1.0) * s.grad(s.u)) + 4

    return pose(PLANE, equation, (equals(exact), WALLS)), exact


def test_a_layer_that_no_face_follows_is_resolved():
    solved(*with_a_ring(0.1, 0.05), 0.1, method=None)


@pytest.mark.parametrize(("width", "grid"), [(2e-3, None), (2e-4, None), (0.05, (20, 20))])
def test_a_layer_that_would_fall_between_the_points_is_refused(width, grid):
    with pytest.raises(ValueError, match=r"too thin.*(s\.inside|Leave out the grid)"):
        solve(with_a_ring(width, 1e-3)[0], grid, tol=1e-2)


def test_a_small_island_that_no_face_follows_is_met():
    """It holds the source, and is so poor a conductor that its centre is hotter by 1/2."""

    def exact(x, y):
        squared = ((x - 0.3) ** 2 + y**2) / 1e-4
        return torch.where(squared < 1, (1 - squared) / 2, -squared.log() / 20)

    def equation(s):
        is_inside = torch.hypot(s.x - 0.3, s.y) < 1e-2
        return s.div(torch.where(is_inside, 0.1, 1.0) * s.grad(s.u)) + 2e3 * is_inside

    solution = solved(pose(PLANE, equation, (equals(exact), WALLS)), exact, 1e-2, method=None)
    assert solution([[0.3, 0]]).item() == pytest.approx(0.5, abs=0.05)


def test_the_estimate_says_what_a_jump_within_a_given_grid_costs():
    problem, exact = inclusion(2)
    with pytest.raises(SolveError, match="estimated error") as caught:
        solve(problem, (30, 30), tol=1e-6)
    attempt = caught.value.solution
    assert attempt.error_estimate / 30 < error(attempt, exact) < attempt.error_estimate


@pytest.mark.parametrize("power", [0.1, 0.3])
def test_the_estimate_holds_where_four_materials_meet(power):
    """Kellogg's checkerboard, whose solution goes as a low power of r."""
    contrast = tan(power * pi / 4) ** -2
    rho, sigma = pi / 4, pi / 4 - pi / (2 * power)
    sizes = torch.tensor([pi / 2 - sigma, rho, sigma, pi / 2 - rho]).mul(power).cos().double()
    shifts = torch.tensor([pi / 2 - rho, pi - sigma, pi + rho, 1.5 * pi + sigma]).double()

    def exact(x, y):
        angle = torch.atan2(y, x) % (2 * pi)
        quadrant = (angle.detach() // (pi / 2)).long().clamp(max=3)
        turn = ((angle - shifts[quadrant]) * power).cos()
        return torch.hypot(x, y) ** power * sizes[quadrant] * turn

    def equation(s):
        return s.div((1 + (contrast - 1) * (s.x * s.y > 0).double()) * s.grad(s.u))

    assert 4 / pi * atan(contrast**-0.5) == pytest.approx(power)
    solution = solve(pose(PLANE, equation, (equals(exact), WALLS)), tol=1e-2)
    assert error(solution, exact) < solution.error_estimate


def test_an_image_conducts_as_its_dual_says():
    """By Keller's theorem, a conducts along x as the inverse of what 1 / a does along y."""
    pixels = torch.from_numpy(np.random.default_rng(0).choice([3.0, 12.0], (32, 32)))

    def conductance(image, name):
        def k(s):
            axes = [bwler.Uniform(32, degree=0)] * 2
            return bwler.ops.bary_interp(image, torch.stack([s.x, s.y], 1), axes)

        other = "xy".replace(name, "")
        problem = pose(
            SQUARE,
            lambda s: s.div(k(s) * s.grad(s.u)),
            *((lambda s: s.u - getattr(s, name), {name: end}) for end in (0, 1)),
            *((lambda s: s.u_n, {other: end}) for end in (0, 1)),
        )
        return solve(problem, tol=1e-3).integrate(lambda s: k(s) * s.grad(s.u).square().sum(0))

    assert conductance(pixels, "x") * conductance(1 / pixels, "y") == pytest.approx(1, abs=2e-2)


def test_five_axes():
    def exact(*x):
        return sum((pi / 2 * own).sin() for own in x)

    box = Box(**dict.fromkeys("xyzvw", (0, 1)))
    source = lambda s: pi**2 / 4 * exact(s.x, s.y, s.z, s.v, s.w)  # noqa: E731
    problem = pose(box, lambda s: s.lap(s.u) + source(s), (equals(exact), WALLS))
    points = torch.rand(100, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = exact(*points.T)
    assert (solve(problem, tol=1e-6)(points)[:, 0] - expected).norm() < 1e-6 * expected.norm()


def test_a_peak_in_a_cube_with_a_cubic_reaction():
    def squared(x, y, z):
        return 1e3 * ((x - 0.51) ** 2 + (y - 0.317) ** 2 + (z - 0.643) ** 2)

    def equation(s):
        u = (-(r := squared(s.x, s.y, s.z))).exp()
        return s.lap(s.u) - 1e3 * (s.u**3 - u**3) - 1e3 * (4 * r - 6) * u

    problem = pose(CUBE, equation, (lambda s: s.u, WALLS))
    solved(problem, lambda *x: (-squared(*x)).exp(), 1e-4, method=None)


def test_a_gradient_through_a_matrix_free_solve():
    """All the data are a multiple of those of one solution, which is therefore the derivative."""
    scale = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def exact(x, y, z):
        return (x + 2 * y).sin() + z**2

    def operator(s, u):
        return s.div((2 * (3 * s.x * s.y + 2 * s.z).sin()).exp() * s.grad(u))

    problem = pose(
        CUBE,
        lambda s: operator(s, s.u) - scale * operator(s, exact(s.x, s.y, s.z)),
        (lambda s: s.u - scale * exact(s.x, s.y, s.z), WALLS),
    )
    solution = solve(problem, [Piecewise(9, [0, 0.3, 0.6, 1])] * 3, tol=1e-7)
    assert "matrix-free GMRES" in solution.method
    point = torch.tensor([[0.4, 0.5, 0.7]], dtype=torch.float64)
    (slope,) = torch.autograd.grad(solution(point).sum(), scale)
    assert slope.item() == pytest.approx(exact(*point[0]).item(), rel=1e-7)


def test_eigenvalues_of_the_l_shape():
    """Trefethen and Betcke (2006) give the first two. The third is a square's."""
    domain = PLANE - Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
    problem = pose(domain, lambda s: laplacian(s) + s.lam * s.u, (lambda s: s.u, WALLS), guess=9)
    modes = eigensolve(problem, 3, tol=1e-8)
    assert "Galerkin" in modes[0].method
    found = [mode.unknowns["lam"] for mode in modes]
    assert found == pytest.approx([9.6397238440219, 15.197251926454, 2 * pi**2], rel=1e-8)


@pytest.mark.parametrize(
    ("problem", "grid", "reason"),
    [
        (pose(LINE, lambda s: s.u_x - 1, (lambda s: s.u, {"x": 0})), None, "second order"),
        (
            pose(SQUARE, lambda s: s.u_xx * s.u_yy - 4, (lambda s: s.u - s.x**2 - s.y**2, WALLS)),
            None,
            "not linear in its second derivatives",
        ),
        (pose(HOLED, laplacian, (equals(wave), WALLS)), (9, 9), "a shape cuts"),
        (
            pose(LINE, lambda s: s.u_xx + s.u, (lambda s: (s.u, s.u_x - 1), {"x": 0})),
            None,
            "one condition for each field",
        ),
    ],
)
def test_where_the_form_does_not_apply_the_reason_is_given(problem, grid, reason):
    with pytest.raises(ValueError, match=f"does not apply, since.*{reason}"):
        solve(problem, grid, method="galerkin")


def test_without_a_method_it_gives_way_to_collocation():
    problem = pose(
        LINE, lambda s: s.d(2 * s.u_x, x=1) + 2 * s.u, (lambda s: (s.u - 1, s.u_x - 1), {"x": 0})
    )
    solution = solve(problem, Piecewise(14, [0, 0.5, 1]), tol=1e-10)
    assert "collocation" in solution.method
    assert solution([1.0]).item() == pytest.approx(sin(1) + cos(1))
