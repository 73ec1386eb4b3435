"""A solve that starts from an earlier solution is as right as one from nothing."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from math import pi

import cloudpickle
import pytest
import torch
from posing import LINE, SQUARE, START, STRIP, WALLS, equals, error, laplacian, pose

from bwler import Ball, SolveError, Solver, solve
from bwler.solver.factors._sparse_qr import SparseQR
from bwler.solver.linear._factor import Factor


def screened(rate):
    def exact(x, y):
        return (rate * (0.6 * x + 0.8 * y)).exp()

    domain = SQUARE - Ball((0.4, 0.5), 0.2)
    return pose(domain, lambda s: laplacian(s) - rate**2 * s.u, (equals(exact), WALLS)), exact


def front(rate):
    def exact(t, x):
        return 1 - (5 * rate * (x - t)).tanh()

    def burgers(s):
        return s.u_t + s.u * s.u_x - s.u_xx / (10 * rate)

    return pose(STRIP, burgers, (equals(exact), START), (equals(exact), WALLS)), exact


def layer(rate):
    def exact(x):
        return (300 * rate * (x - 1)).exp()

    return pose(LINE, lambda s: s.u_xx - 300 * rate * s.u_x, (equals(exact), WALLS)), exact


def kink(rate):
    place = 0.4 + rate / 100

    def exact(x):
        return (x - place).clamp(min=0) ** 2 / 2

    return pose(LINE, lambda s: s.u_xx - 1.0 * (s.x > place), (equals(exact), WALLS)), exact


def spike(rate):
    def exact(x):
        return (-((3000 * (x - 0.3 - rate / 100)) ** 2)).exp() + x

    def equation(s):
        z = 3000 * (s.x - 0.3 - rate / 100)
        return s.u_x - 1 + 6000 * z * (-(z**2)).exp()

    return pose(LINE, equation, (equals(exact), {"x": 0})), exact


@pytest.mark.parametrize("change", [1.01, 5])
@pytest.mark.parametrize("family", [screened, front, layer, kink, spike])
def test_the_result_is_that_of_the_new_problem(family, change):
    first, (problem, exact) = solve(family(1)[0], tol=1e-9), family(change)
    assert error(solve(problem, tol=1e-9, initial=first), exact) < 1e-9


@pytest.mark.parametrize("family", [screened, front])
def test_a_tighter_tolerance_is_met(family):
    problem, exact = family(1)
    solution = solve(problem, tol=1e-4)
    for tol in (1e-5, 1e-11):
        assert error(solution := solve(problem, tol=tol, initial=solution), exact) < tol


def rated(make, value):
    """A problem whose rate can be changed in place, with its exact solution."""
    rate = torch.tensor(value, dtype=torch.float64)
    return rate, *make(rate)


def forbid_factors(monkeypatch):
    monkeypatch.setattr(SparseQR, "factorise", lambda *_: pytest.fail("it factorised again"))


@pytest.mark.parametrize("change", [1.01, 5])
@pytest.mark.parametrize("family", [screened, front, layer, spike])
def test_a_solver_follows_a_tensor_that_changes(family, change):
    rate, problem, exact = rated(family, 1.0)
    solver = Solver(problem, tol=1e-9)
    assert error(solver(), exact) < 1e-9
    rate.fill_(change)
    assert error(solver(), exact) < 1e-9


@pytest.mark.parametrize("threads", [1, 2])
def test_two_solvers_each_reuse_their_own_factors(monkeypatch, threads):
    rates, problems, exacts = zip(*(rated(screened, x) for x in (1.0, 3.0)), strict=True)
    solvers = [Solver(problem, tol=1e-8) for problem in problems]
    with ThreadPoolExecutor(threads) as pool:
        assert all(x.status == "converged" for x in pool.map(lambda solver: solver(), solvers))
        forbid_factors(monkeypatch)
        for _ in range(2):
            for rate in rates:
                rate *= 1.01
            solutions = pool.map(lambda solver: solver(), solvers)
            assert max(map(error, solutions, exacts)) < 1e-8


def test_a_solver_keeps_its_factors_when_given_its_last_solution(monkeypatch):
    rate, problem, exact = rated(screened, 1.0)
    solver = Solver(problem, tol=1e-8)
    first = solver()
    forbid_factors(monkeypatch)
    rate *= 1.01
    assert error(solver(first), exact) < 1e-8


def test_a_solver_stays_on_the_branch_that_it_was_shown():
    problem = pose(LINE, lambda s: s.u_xx + s.u.exp(), (lambda s: s.u, WALLS))
    solver = Solver(problem, tol=1e-10)
    # Bratu's two solutions peak at 2 log cosh(θ / 4), where θ = √2 cosh(θ / 4).
    assert solver()([[0.5]]).item() == pytest.approx(0.1405392144, abs=1e-9)
    assert solver(lambda x: 4 * torch.sin(pi * x))([[0.5]]).item() == pytest.approx(4.09146725)
    assert solver()([[0.5]]).item() == pytest.approx(4.09146725)


def test_a_solver_keeps_its_branch_when_its_mesh_is_of_no_use_and_after_a_failure():
    place, strength = (torch.tensor(x, dtype=torch.float64) for x in (0.4, 1.0))

    def equation(s):
        return s.u_xx + strength * (1 + 1e-6 * (s.x > place)) * s.u.exp()

    solver = Solver(pose(LINE, equation, (lambda s: s.u, WALLS)), tol=1e-9)
    solver(lambda x: 16 * x * (1 - x))
    place.fill_(0.45)
    assert solver()([[0.5]]).item() == pytest.approx(4.09146725, rel=1e-5)
    strength.fill_(torch.nan)
    with pytest.raises(ValueError, match="not finite"):
        solver()
    strength.fill_(1.0)
    assert solver()([[0.5]]).item() == pytest.approx(4.09146725, rel=1e-5)


def test_a_solver_that_has_solved_can_be_copied():
    _, problem, exact = rated(screened, 1.0)
    solver = Solver(problem, tol=1e-6)
    solver()
    assert error(cloudpickle.loads(cloudpickle.dumps(solver))(), exact) < 1e-6
    assert solver.state_dict() == {}


def test_a_resonance_is_still_found():
    def string(k):
        return pose(
            LINE, lambda s: s.u_xx + k**2 * s.u - torch.sin(2 * pi * s.x), (lambda s: s.u, WALLS)
        )

    k = torch.tensor(0.99 * pi, dtype=torch.float64)
    solver = Solver(string(k), tol=1e-9)
    first = solver()
    k.fill_(pi)
    for again in solver, lambda: solve(string(pi), tol=1e-9, initial=first):
        with pytest.raises(SolveError) as caught:
            again()
        assert caught.value.solution.status == "not_unique"


def test_gradients_in_a_learning_loop():
    solution = None
    for value in (1.0, 1.01, 1.02):
        rate = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        problem, exact = screened(rate)
        solution = solve(problem, tol=1e-10, initial=solution)
        (slope,) = torch.autograd.grad(solution([[0.8, 0.9]]).sum(), rate)
        assert slope.item() == pytest.approx(1.2 * exact(torch.tensor(2.0), 0).item(), rel=1e-6)


@pytest.mark.parametrize("method", ["galerkin", "collocation"])
def test_a_solution_holds_no_factors(monkeypatch, method):
    factors, begin = weakref.WeakSet(), Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda *x: begin(*x) or factors.add(x[0]))
    solver = Solver(screened(1)[0], tol=1e-6, method=method)
    solution = solver()
    assert factors
    del solver
    gc.collect()
    assert solution.status == "converged"
    assert not factors
