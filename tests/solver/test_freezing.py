"""A frozen solver keeps its discretisation, and has the exact gradient of that."""

import copy
import math

import cloudpickle
import numpy as np
import pytest
import torch
from batch_cases import CASES, LINE, SQUARE, bratu, posed, rod

import bwler
from bwler import Box, SolveError, Solver
from bwler.solver.batch import _steady

X = torch.linspace(0, 1, 11, dtype=torch.float64)
HELD = (lambda s: s.u, LINE.boundary)


@pytest.mark.parametrize("after_a_batch", [False, True])
@pytest.mark.parametrize("make", CASES)
def test_it_solves_like_problems_with_the_gradient_of_its_values(make, after_a_batch):
    case = make()
    points = case.points()
    a = torch.tensor((case.lower + case.upper) / 2, dtype=torch.float64)
    near = a * torch.linspace(0.98, 1.02, 20, dtype=torch.float64)
    solver = Solver(case.problem, tol=1e-7)
    last = solver(a=near if after_a_batch else a)
    assert solver.freeze() is solver
    same = solver(a=a)
    assert same.status == "unchecked"
    assert math.isnan(same.error_estimate)
    if not after_a_batch:
        torch.testing.assert_close(same(points), last(points), rtol=0, atol=1e-8)
    near = near[::7].clone().requires_grad_()
    found = solver(a=near)(points)
    assert case.errors(found, near, points).max() < 1e-6
    (slopes,) = torch.autograd.grad((found + 1).abs().square().mean((1, 2)).sum(), near)
    with torch.no_grad():
        up, down = (
            (solver(a=near + h)(points) + 1).abs().square().mean((1, 2)) for h in (1e-4, -1e-4)
        )
    torch.testing.assert_close(slopes, (up - down) / 2e-4, rtol=1e-5, atol=1e-6)


def test_it_neither_searches_nor_estimates_until_it_is_thawed():
    solver = Solver(posed(LINE, lambda s: s.u_xx + s.a**2 * torch.sin(s.a * s.x), HELD), tol=1e-8)
    solver()
    exact = torch.sin(90 * X) - math.sin(90) * X
    assert (solver.freeze()(a=90)(X)[:, 0] - exact).abs().max() > 0.1
    thawed = solver.freeze(False)(a=90)
    assert thawed.status == "converged"
    torch.testing.assert_close(thawed(X)[:, 0], exact)


@pytest.mark.parametrize("is_dense", [True, False])
def test_it_runs_the_residuals_as_they_are_now(is_dense, monkeypatch):
    """Its scheme may also be one that has no factor for a batch."""
    monkeypatch.setattr(_steady, "is_dense", lambda *_: is_dense)
    held = {"k": lambda x: 1 + 0 * x}
    problem = bwler.Problem(SQUARE)
    problem.equation(lambda s: s.div(held["k"](s.x) * s.grad(s.u)))
    problem.condition(lambda s: s.u, on=SQUARE.face(x=0))
    problem.condition(lambda s: s.u - 1, on=SQUARE.face(x=1))
    problem.condition(lambda s: s.u_n, on=SQUARE.face(y=0))
    problem.condition(lambda s: s.u_n, on=SQUARE.face(y=1))
    solver = Solver(problem, (16, 16))
    solver()
    solver.freeze()
    rates = torch.tensor([0.5, 3.0], dtype=torch.float64, requires_grad=True)
    found = []
    for rate in rates:
        held["k"] = lambda x, rate=rate: torch.exp(rate * x)
        found.append(solver()([[0.3, 0.6]])[0, 0])
    exact = torch.expm1(-0.3 * rates) / torch.expm1(-rates)
    torch.testing.assert_close(torch.stack(found), exact)
    torch.testing.assert_close(*(torch.autograd.grad(sum(x), rates) for x in (found, exact)))


def test_a_far_operator_gets_a_factor_of_its_own():
    domain = SQUARE - bwler.Ball((0.5, 0.5), 0.2)

    def exact(x, y):
        return x + 2 * y

    def equation(s):
        return s.lap(s.u) + s.a * (s.u - exact(s.x, s.y))

    solver = Solver(
        posed(domain, equation, (lambda s: s.u - exact(s.x, s.y), domain.boundary)), tol=1e-6
    )
    solver()
    solver.freeze()(initial=lambda x: 0 * x[:, :1], a=1.0)
    found = solver(initial=lambda x: 0 * x[:, :1], a=[1.0, -1e6, 3000.0])([[0.1, 0.2]])
    assert found.flatten().tolist() == pytest.approx([0.5] * 3, 1e-5)


def test_newton_s_failure_still_raises():
    solver = Solver(posed(LINE, lambda s: s.u_xx + s.a * s.u.exp(), HELD), tol=1e-8)
    solver()
    solver.freeze()
    with pytest.raises(SolveError, match=r"^Newton's method did not converge.*freeze\(False\)"):
        solver(a=4.0)
    with pytest.raises(SolveError, match="samples 1, 3 of 4") as caught:
        solver(a=[1.0, 4.0, 2.0, math.nan])
    assert caught.value.solution.status == ["unchecked", "stalled", "unchecked", "invalid"]
    assert solver(a=1.0)([0.5]).item() == pytest.approx(0.14053921)


def test_a_frozen_step_that_blows_up_raises():
    time = Box(t=(0, 1))
    solver = Solver(posed(time, lambda s: s.u_t - s.u**2, (lambda s: s.u - s.a, time.face(t=0))))
    solver(a=0.1)
    with pytest.raises(SolveError, match="did not converge"):
        solver.freeze()(a=3.0)


def test_it_follows_changing_meshes_jumps_in_time_and_outflows():
    box = Box(t=(0, 1), x=(0, 1))

    def exact(a, t, x):
        return torch.sin(x - t) + a * t.clamp(max=0.5)

    def known(s):
        return s.u - exact(s.a, s.t, s.x)

    conditions = (known, box.face(t=0)), (known, box.boundary)
    carried = posed(box, lambda s: s.u_t + s.u_x - s.a * (s.t < 0.5), *conditions)
    points = torch.cartesian_prod(X, X)
    solver = Solver(carried, tol=1e-8)
    solver()
    torch.testing.assert_close(solver.freeze()(a=2.0)(points)[:, 0], exact(2.0, *points.T))
    front = bwler.problems.burgers()
    solver = Solver(front, tol=1e-6)
    solver()
    points = points * 0.99 + 0.003
    torch.testing.assert_close(solver.freeze()()(points), front.exact(points), rtol=0, atol=1e-5)


def test_a_tensor_that_is_captured_later_has_its_gradient():
    """At the middle, u = (a + b) / 8."""
    a, b = (torch.tensor(1.0, dtype=torch.float64) for _ in "ab")
    terms = [a.requires_grad_(), b]
    solver = Solver(posed(LINE, lambda s: s.u_xx + terms[0] + terms[1], HELD), tol=1e-8)
    solver()
    solver.freeze()
    for _ in range(2):
        solver()([0.5]).backward()
    b.requires_grad_()
    solver()([0.5]).backward()
    terms[1] = 8 * a
    solver()([0.5]).backward()
    assert (a.grad.item(), b.grad.item()) == pytest.approx((1.5, 0.125))


def test_its_faces_go_along_with_a_jump():
    """For x > a, u = a² (1 - x) / 2."""
    solver = Solver(posed(LINE, lambda s: s.u_xx + (s.x < s.a), HELD), tol=1e-8)
    solver(a=0.4)
    a = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    found = solver.freeze()(a=a)([0.5])
    found.backward()
    assert (found.item(), a.grad.item()) == pytest.approx((0.0225, 0.15), 1e-10)


@pytest.mark.parametrize("make", [bratu, rod])
def test_a_copy_stays_frozen(make):
    case = make()
    solver = Solver(case.problem, tol=1e-8)
    solver(a=torch.tensor(0.6, dtype=torch.float64, requires_grad=True) * 2)
    first = solver.freeze()(a=1.25)(case.points())
    for other in copy.deepcopy(solver), cloudpickle.loads(cloudpickle.dumps(solver)):
        assert other(a=1.25).status == "unchecked"
        torch.testing.assert_close(other(a=1.25)(case.points()), first)


def test_misuse_is_refused():
    problem = bratu().problem
    solver = Solver(problem, tol=1e-6)
    with pytest.raises(RuntimeError, match="Call the solver once first"):
        solver.freeze()
    solver()
    solver.freeze()
    problem.condition(lambda s: s.u, on=LINE.face(x=0))
    with pytest.raises(ValueError, match="gained an equation or a condition"):
        solver()


def test_it_warns_if_one_mesh_cannot_serve_the_batch():
    """The layer is at the left wall in half of the samples, and at the right in the others."""
    problem = posed(LINE, lambda s: s.u_xx - s.a * s.u_x, (lambda s: s.u - s.x, LINE.boundary))
    solver = Solver(problem, tol=1e-8)
    solver(a=np.linspace(-2000, 2000, 10))
    with pytest.warns(UserWarning, match="needed different meshes"):
        solver.freeze()


def test_it_has_a_graph_only_once_something_requires_one():
    load = torch.ones((), dtype=torch.float64)
    problem = posed(LINE, lambda s: s.a * s.u_xx + 8 * load, (lambda s: s.u, LINE.boundary))
    solver = Solver(problem, tol=1e-8)
    solver(a=1.0)
    assert not solver.freeze()(a=2.0)([0.5]).requires_grad
    load.requires_grad_()
    solver(a=2.0)([0.5]).backward()
    assert load.grad.item() == pytest.approx(0.5)


def test_gradients_across_four_decades_of_a_conductivity():
    """At the centre, u is 1 / (4 a) and terms without a."""
    disc, core = bwler.Ball((0, 0), 1), bwler.Ball((0, 0), 0.5)

    def equation(s):
        return s.div(torch.where(s.inside(core), s.a, 1.0) * s.grad(s.u)) + 4

    wall = (lambda s: s.u_n + s.u / s.a.detach(), disc.boundary)
    solver = Solver(posed(bwler.Box(x=(-1, 1), y=(-1, 1)) & disc, equation, wall), tol=1e-7)
    values = torch.logspace(-2, 2, 8, dtype=torch.float64).requires_grad_()
    solver(a=values.detach())
    solver.freeze()(a=values)([[0.0, 0.0]]).sum().backward()
    torch.testing.assert_close(values.grad, -1 / 4 / values.detach() ** 2, rtol=1e-4, atol=0)
