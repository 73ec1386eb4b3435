"""A solve that starts from an earlier solution is as right as one from nothing."""

import gc
from math import pi

import pytest
import torch
from posing import LINE, SQUARE, START, STRIP, WALLS, equals, error, laplacian, pose

from bwler import Ball, SolveError, solve
from bwler.solver import _precedent
from bwler.solver.linear._frontal import SparseQR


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


def test_a_small_change_needs_no_new_factor(monkeypatch):
    first = solve(screened(1)[0], tol=1e-8)
    monkeypatch.setattr(SparseQR, "__init__", lambda *_: pytest.fail("it factorised again"))
    problem, exact = screened(1.01)
    assert error(solve(problem, tol=1e-8, initial=first), exact) < 1e-8


def test_a_resonance_is_still_found():
    def string(k):
        return pose(LINE, lambda s: s.u_xx + k**2 * s.u - 1, (lambda s: s.u, WALLS))

    with pytest.raises(SolveError):
        solve(string(pi), tol=1e-9, initial=solve(string(0.99 * pi), tol=1e-9))


def test_gradients_in_a_learning_loop():
    solution = None
    for value in (1.0, 1.01, 1.02):
        rate = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        problem, exact = screened(rate)
        solution = solve(problem, tol=1e-10, initial=solution)
        (slope,) = torch.autograd.grad(solution([[0.8, 0.9]]).sum(), rate)
        assert slope.item() == pytest.approx(1.2 * exact(torch.tensor(2.0), 0).item(), rel=1e-6)


def test_only_the_latest_solution_holds_factors_and_only_while_it_lives():
    solutions = [solve(layer(rate)[0], tol=1e-6) for rate in (1, 2)]
    assert [*_precedent._latest] == solutions[1:]
    solutions.clear()
    gc.collect()
    assert not _precedent._latest
