"""`solve` with only a tolerance."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import LINE, SQUARE, START, STRIP, WALLS, assert_solves, equals, laplacian, pose
from torch import cos, exp, sin, tanh

from bwler import Box, BWLer, Piecewise, SolveError, problems, solve
from bwler.solver.adapt import _task
from bwler.solver.verify._breakpoints import find_breakpoints


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("convection", 1e-12),
        ("reaction", 1e-12),
        ("wave", 1e-12),
        ("burgers", 1e-10),
        ("poisson", 1e-8),
        ("allen_cahn", 1e-8),
        ("kovasznay", 1e-11),
        ("helmholtz", 1e-12),
        ("heat", 1e-10),
        ("poisson_3d", 1e-10),
    ],
)
def test_the_catalogue(name, tol):
    problem = getattr(problems, name)()
    reference, problem.exact = problem.exact, None
    assert_solves(problem, lambda *x: reference(torch.stack(x, 1)).unbind(1), tol)


def manufactured(operator, formula, box):
    """The Dirichlet problem whose source is the operator applied to the formula, by autograd."""

    def source(s):
        with torch.enable_grad():
            points = [getattr(s, name).requires_grad_() for name in box.bounds]
            u = formula(*points)
            slopes = torch.autograd.grad(u.sum(), points, create_graph=True)
            curvature = sum(
                torch.autograd.grad(g.sum(), x, retain_graph=True)[0]
                for g, x in zip(slopes, points, strict=True)
            )
        return operator(u, slopes[0], curvature).detach()

    def equation(s):
        return operator(s.u, s.u_x, sum(s.d("u", **{name: 2}) for name in box.bounds)) - source(s)

    return pose(box, equation, (equals(formula), WALLS))


@settings(max_examples=10)
@given(
    st.floats(0.05, 0.95), st.floats(1, 3), st.floats(1, 4), st.floats(1.6, 4), st.integers(4, 9)
)
def test_the_estimate_on_layers_and_roots(place, inner, outer, power, digits):
    def exact(x):
        return tanh((x - place) * 10**inner) + exp((x - 1) * 10**outer) + x**power

    assert_solves(
        manufactured(lambda u, u_x, u_xx: u_xx + 3 * u_x - u, exact, LINE), exact, 10.0**-digits
    )


@settings(max_examples=5)
@given(st.floats(0.4, 2.6), st.floats(0, 3), st.floats(2, 200), st.integers(4, 7))
def test_the_estimate_on_singular_corners_and_layers(power, phase, steep, digits):
    def exact(x, y):
        return torch.hypot(x, y) ** power * cos(power * torch.atan2(y, x) + phase) + exp(
            steep * (x - 1)
        )

    problem = pose(
        SQUARE, lambda s: laplacian(s) - steep**2 * exp(steep * (s.x - 1)), (equals(exact), WALLS)
    )
    assert_solves(problem, exact, 10.0**-digits)


def test_a_layer_so_thin_that_it_looks_like_a_contradiction():
    problem = pose(LINE, lambda s: s.u_x - 1e-5 * s.u_xx - 1, (lambda s: s.u, WALLS))
    solution = assert_solves(problem, lambda x: x - exp((x - 1) / 1e-5), 1e-9)
    assert solution([1 - 1e-5]).item() == pytest.approx(1 - 1e-5 - np.exp(-1), abs=1e-7)


def test_a_source_that_no_node_meets():
    def exact(x):
        return (x - 0.47) * torch.erf((x - 0.47) / 5e-4) + 5e-4 / pi**0.5 * exp(
            -(((x - 0.47) / 5e-4) ** 2)
        )

    problem = pose(
        LINE,
        lambda s: s.u_xx - 4e3 / pi**0.5 * exp(-(((s.x - 0.47) / 5e-4) ** 2)),
        (equals(exact), WALLS),
    )
    assert_solves(problem, exact, 1e-9)


def test_jumps_and_kinks_in_the_data_are_found():
    problem = pose(
        STRIP,
        lambda s: s.u_t - s.u_xx - (s.t > 0.7) * sin(50 * s.x) - (s.x > s.t).double(),
        (lambda s: s.u - (s.x - 1 / pi).abs() - tanh(300 * (s.x - 0.6)), START),
    )
    problem.condition(lambda s: s.u, STRIP.boundary, where=lambda s: s.t < 0.2)
    times, places = find_breakpoints(problem._system, torch.device("cpu"), 1e-12)
    assert (times, places) == ([0.2, 0.7], [pytest.approx(1 / pi, abs=1e-11)])


def test_a_jump_in_the_source():
    def exact(x):
        return (x - 1 / 3).abs() * (x - 1 / 3) / 2

    assert_solves(
        pose(LINE, lambda s: s.u_xx - torch.sign(s.x - 1 / 3), (equals(exact), WALLS)), exact, 1e-13
    )


def front(t, x):
    return (1 - tanh((x - t / 2 - 0.2) / 0.04)) / 2


@pytest.fixture(scope="module")
def moving():
    equation = lambda s: s.u_t + s.u * s.u_x - 0.01 * s.u_xx  # noqa: E731
    return assert_solves(
        pose(STRIP, equation, (equals(front), WALLS), (equals(front), START)), front, 1e-8
    )


def test_slabs_follow_a_moving_front(moving):
    def nodes_near(patch, x):
        mesh = patch.mesh
        return (mesh.counts / mesh.widths)[abs(mesh.centres[:, 1] - x).argmin(), 1]

    first, *_, last = moving._values.patches
    assert nodes_near(first, 0.2) > 2 * nodes_near(first, 0.9)
    assert nodes_near(last, 0.7) > 2 * nodes_near(last, 0.1)


def test_slabs_are_one_solution(moving):
    points = torch.rand(4, 50, 2, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(front(*points.unbind(-1)).sum(), points)
    assert_near(torch.autograd.grad(moving(points).sum(), points)[0], expected, 1e-5)
    assert_near(moving.derivative(points, (1, 0)), expected[..., :1], 1e-5)
    assert moving(tensor([[torch.nan, 0.5], [1, 1]])).isnan().tolist() == [[True], [False]]
    assert moving(tensor([]).reshape(0, 2)).shape == (0, 1)
    with pytest.raises(ValueError, match=r"1\.5 lies outside axis 0, \[0\.0, 1\.0\]"):
        moving([[1.5, 0]])


def test_second_order_in_time_over_many_periods():
    def exact(t, x):
        return sin(pi * x) * cos(3 * pi * t)

    problem = pose(
        Box(t=(0, 20), x=(0, 1)),
        lambda s: s.u_tt - 9 * s.u_xx,
        (lambda s: s.u, WALLS),
        (lambda s: (s.u - sin(pi * s.x), s.u_t), START),
    )
    assert len(assert_solves(problem, exact, 1e-7)._values.patches) > 5


def test_errors_that_grow_are_carried_from_slab_to_slab():
    # Every other solution leaves sin t at the rate e^t.
    problem = pose(
        Box(t=(0, 17)),
        lambda s: s.u_t - 5 * cos(5 * s.t) - torch.atan(s.u - sin(5 * s.t)),
        (lambda s: s.u, START),
    )
    assert_solves(problem, lambda t: sin(5 * t), 1e-5)


def test_a_start_that_contradicts_the_walls():
    def images(t, x):
        spread = 2 * t.clamp(1e-300).sqrt()
        return 1 - sum(
            (-1) ** k * (((x + k) / spread).erfc() + ((1 - x + k) / spread).erfc())
            for k in range(8)
        )

    box = Box(t=(0, 0.2), x=(0, 1))
    problem = pose(
        box, lambda s: s.u_t - s.u_xx, (lambda s: s.u - 1, START), (lambda s: s.u, WALLS)
    )
    solution = solve(problem, tol=3e-7, progress=False)
    points = torch.rand(5000, 2, dtype=torch.float64) * tensor([0.2, 1])
    assert_near(solution(points)[:, 0], images(*points.T), 3e-7)


def test_a_kink_at_the_seam_moves_to_panels_and_queries_still_wrap():
    def exact(x):
        return torch.cosh(x) - x**2 - 2

    # The source x² has a kink at the seam, and this solution's slopes agree there for L = 2.1773.
    end = 2.177318984965306
    solution = assert_solves(
        pose(Box(x=(-end, end), periodic="x"), lambda s: s.u_xx - s.u - s.x**2), exact, 1e-11
    )
    assert_near(solution([1 + 2 * end]), solution([1.0]), 1e-13)


def test_given_panels_are_matched_by_the_solver_and_by_the_loss():
    problem = pose(SQUARE, laplacian, (equals(lambda x, y: exp(x) * sin(y)), WALLS))
    grid = Piecewise(11, [0, 0.001, 0.4, 1]), Piecewise(11, [0, 0.7, 1])
    assert_solves(problem, lambda x, y: exp(x) * sin(y), 1e-11, grid)
    kinked = BWLer.from_function(
        lambda x: (x - 0.5).abs() + 3 * (x > 0.5), Piecewise(3, [0, 0.5, 1])
    )
    for collocation in ("nodes", "uniform"):
        loss = pose(LINE, lambda s: s.u_xx).loss(kinked, collocation, condition_weight=1)
        assert loss.item() == pytest.approx(3**2 + 2**2)


@pytest.mark.parametrize(
    "problem",
    [
        pose(STRIP, lambda s: s.u_t - s.u_xx, (lambda s: s.u - 1, WALLS)),
        pose(STRIP, lambda s: s.u_t - s.v_xx, (lambda s: s.u - 1, START), fields=("u", "v")),
    ],
    ids=["no start", "too few equations"],
)
def test_panels_also_notice_what_is_missing(problem):
    with pytest.raises(SolveError, match="not unique"):
        solve(problem, (8, Piecewise(8, [0, 0.3, 1])))


def test_a_large_grid_is_solved_without_a_matrix(monkeypatch):
    monkeypatch.setattr(
        "bwler.solver.linear._memory.free_bytes", lambda _: 5e8
    )  # its matrix is 8 GB
    problem = problems.poisson_3d()
    assert_solves(problem, lambda *x: problem.exact(torch.stack(x, 1))[:, 0], 1e-13, (32, 32, 32))


def test_matrix_free_also_notices_a_missing_condition():
    problem = pose(
        Box(x=(0, 1), y=(0, 1), z=(0, 1)),
        lambda s: laplacian(s) + s.u_zz - cos(pi * s.x),
        (lambda s: s.u_n, WALLS),
    )
    with pytest.raises(SolveError, match="constant"):
        solve(problem, (20, 20, 20))


def test_a_hard_nonlinear_problem_needs_no_guess():
    # Troesch's problem conserves u'^2 - 2 cosh(12 u), which spans five orders of magnitude.
    solution = solve(
        pose(LINE, lambda s: s.u_xx - 12 * torch.sinh(12 * s.u), (lambda s: s.u - s.x, WALLS)),
        tol=1e-9,
    )
    x = tensor([0, 0.5, 0.9, 0.999, 1])
    slopes, values = solution.derivative(x, 1), solution(x)
    assert_near(slopes / torch.hypot(slopes[0], 2 * torch.sinh(6 * values)), [[1.0]] * 5, 1e-5)


@pytest.mark.parametrize(
    ("problem", "status", "message"),
    [
        (
            pose(Box(t=(0, 2)), lambda s: s.u_t - s.u**2, (lambda s: s.u - 1, START)),
            "stalled",
            r"past t=(1\.|0\.9999).*blow up",
        ),
        (
            pose(LINE, lambda s: s.u_xx, (lambda s: s.u - s.x, WALLS), (lambda s: s.u_x, {"x": 0})),
            "no_solution",
            "agree",
        ),
        (
            pose(
                LINE,
                lambda s: s.u - 1e-4 * s.u_xx - 1,
                (lambda s: s.u, WALLS),
                (lambda s: s.u_x - 50, {"x": 0}),
            ),
            "no_solution",
            "agree",
        ),
        (
            pose(STRIP, lambda s: s.u_t - s.u_xx + s.u**2, (lambda s: s.u - 1, WALLS)),
            "not_unique",
            "initial condition",
        ),
    ],
    ids=["blow-up", "a contradiction", "a contradiction in a layer", "no start"],
)
def test_refining_does_not_hide_a_failure(problem, status, message):
    with pytest.raises(SolveError, match=message) as caught:
        solve(problem, tol=1e-6)
    assert caught.value.solution.status == status


def test_the_budget_ends_a_solve_with_its_best_attempt(monkeypatch):
    monkeypatch.setattr(_task, "_BUDGET", 0.2)
    with pytest.raises(SolveError, match=r"budget of 0\.2 s") as caught:
        solve(pose(SQUARE, laplacian, (equals(lambda x, y: torch.atan2(y, x)), WALLS)), tol=1e-13)
    attempt = caught.value.solution
    assert attempt.status == "inaccurate"
    assert attempt([[0.5, 0.5]]).item() == pytest.approx(pi / 4, abs=10 * attempt.error_estimate)
