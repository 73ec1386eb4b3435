"""Gradients of eigenvalues, of modes and of what a fit returns, and a fit's covariance."""

from math import pi

import numpy as np
import pytest
import torch
from oracle import assert_near, randn, tensor
from posing import LINE, SQUARE, START, WALLS, pose
from scipy.optimize import least_squares
from scipy.special import jn_zeros
from torch import exp, sin

import bwler
from bwler import Ball, Box, Problem, Solver, eigensolve, solve

HELD = (lambda s: s.u, WALLS)
TIMES = torch.linspace(0.1, 2, 12, dtype=torch.float64)


def slope(x, p):
    return torch.autograd.grad(x, p, retain_graph=True)[0]


def test_a_string_s_eigenvalues_and_modes():
    p = tensor([2.0, 1.5], requires_grad=True)
    problem = pose(Box(x=(0, p[1])), lambda s: p[0] * s.u_xx + s.lam * s.u, HELD, guess=0)
    for n, mode in enumerate(eigensolve(problem, 3, tol=1e-9), 1):
        assert mode.unknown("lam").item() == mode.unknowns["lam"]
        assert_near(slope(mode.unknown("lam"), p), slope(p[0] * (n * pi / p[1]) ** 2, p), 1e-8)
        square = 2 / p[1] * sin(0.4 * n * pi / p[1]) ** 2
        assert_near(slope(mode([0.4]).square().sum(), p), slope(square, p), 1e-8)


def test_a_drum_s_radius():
    r = tensor(0.8, requires_grad=True)
    disc = Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), r)
    (mode,) = eigensolve(pose(disc, lambda s: s.lap(s.u) + s.lam * s.u, HELD, guess=0), tol=1e-8)
    assert_near(slope(mode.unknown("lam"), r), slope(jn_zeros(0, 1)[0] ** 2 / r**2, r), 1e-7)


def test_a_complex_eigenvalue():
    a = tensor(0.3, requires_grad=True)
    problem = pose(
        LINE, lambda s: (1 + 1j * a) * s.u_xx + s.lam * s.u, HELD, guess=0, dtype=torch.complex128
    )
    (mode,) = eigensolve(problem, tol=1e-9)
    assert_near(slope(mode.unknown("lam").abs(), a), slope(pi**2 * (1 + a**2).sqrt(), a), 1e-8)


def test_a_multiple_eigenvalue_has_no_derivative():
    a = tensor(1, requires_grad=True)
    problem = pose(SQUARE, lambda s: a * s.u_xx + s.u_yy + s.lam * s.u, HELD, guess=0)
    first, second = eigensolve(problem, 2, tol=1e-6)
    assert_near(slope(first.unknown("lam"), a), tensor(pi**2), 1e-6)
    for x in second.unknown("lam"), second([[0.3, 0.4]]).sum():
        with pytest.raises(NotImplementedError, match="multiple eigenvalue"):
            slope(x, a)


def decay(data, first=1.0):
    problem = Problem(Box(t=(0, 2)))
    problem.unknown("rate", 1.0)
    problem.unknown("level", 0.1)
    problem.equation(lambda s: s.u_t + s.rate * (s.u - s.level))
    problem.condition(lambda s: s.u - first, on=problem.domain.face(**START))
    problem.observe(TIMES, data)
    return problem


def curve(q, first=1.0):
    return q[1] + (first - q[1]) * exp(-q[0] * TIMES)


def best(misfits, guess):
    """Newton's steps from the optimum, which carry its derivatives."""
    start = least_squares(lambda q: misfits(tensor(q)).detach().numpy(), guess).x
    q = tensor(start)
    for _ in range(3):
        loss = lambda q: misfits(q).square().sum()  # noqa: E731
        q = q - torch.linalg.solve(torch.func.hessian(loss)(q), torch.func.grad(loss)(q))
    return q


def covariance(misfits, q):
    jacobian = torch.func.jacrev(misfits)(q)
    variance = misfits(q).square().sum() / (len(jacobian) - len(q))
    return (variance * (jacobian.T @ jacobian).inverse()).detach()


def test_a_noisy_fit_in_its_data_and_in_a_condition():
    data = (curve([1.7, 0.3]) + 0.02 * randn(len(TIMES))).requires_grad_()
    first = tensor(1, requires_grad=True)
    solution = solve(decay(data, first), tol=1e-8)

    def misfits(q):
        return curve(q, first) - data

    q = best(misfits, [1, 0.1])
    pairs = [(solution.unknown("rate"), q[0]), (solution([2.0]).sum(), curve(q, first)[-1])]
    for found, exact in pairs:
        assert_near(slope(found, data), slope(exact, data), 1e-7)
        assert_near(slope(found, first), slope(exact, first), 1e-7)
    assert_near(solution.covariance.detach(), covariance(misfits, q.detach()), 1e-6)
    with pytest.raises(NotImplementedError, match="covariance"):
        slope(solution.covariance.sum(), data)


def test_the_covariance_is_saved(tmp_path):
    solution = solve(decay(curve([1.7, 0.3]) + 0.02 * randn(len(TIMES))), tol=1e-6)
    solution.save(tmp_path / "fit.pt")
    again = bwler.load(tmp_path / "fit.pt")
    assert torch.equal(again.covariance, solution.covariance)
    assert again.unknown("rate") == solution.unknown("rate")
    errors = solution.covariance.diag().sqrt().tolist()
    assert errors == pytest.approx([*solution.standard_errors.values()])


def test_the_place_of_a_jump_is_fitted_with_its_standard_error():
    x = torch.linspace(0.05, 0.95, 15, dtype=torch.float64)

    def rod(q):
        return q[1] * (x * q[0] * (1 - q[0] / 2) - x.minimum(q[0]) * (x - x.minimum(q[0]) / 2))

    data = rod(tensor([0.37, 2])) + 1e-3 * randn(len(x))
    problem = Problem(LINE)
    problem.unknown("edge", 0.6)
    problem.unknown("height", 1.0)
    problem.equation(lambda s: s.u_xx + s.height * (s.x < s.edge))
    problem.condition(lambda s: s.u, on=LINE.boundary)
    problem.observe(x, data)
    solution = solve(problem, tol=1e-8)
    q = best(lambda q: rod(q) - data, [0.6, 1])
    assert_near(tensor([*solution.unknowns.values()]), q, 1e-7)
    assert_near(solution.covariance, covariance(lambda q: rod(q) - data, q), 1e-5)


def test_the_time_of_a_switch_is_fitted():
    problem = Problem(Box(t=(0, 2)))
    problem.unknown("off", 0.5)
    problem.equation(lambda s: s.u_t + s.u - 1.0 * (s.t < s.off))
    problem.condition(lambda s: s.u, on=problem.domain.face(**START))
    problem.observe(TIMES, exp(TIMES.clamp(max=0.83) - TIMES) - exp(-TIMES))
    assert solve(problem, tol=1e-8).unknowns["off"] == pytest.approx(0.83, 1e-7)


def test_a_threshold_is_fitted():
    problem = Problem(Box(t=(0, 2)))
    problem.unknown("level", 0.5)
    problem.equation(lambda s: s.u_t - 1 - 1.0 * (s.u > s.level))
    problem.condition(lambda s: s.u, on=problem.domain.face(**START))
    data = TIMES + (TIMES - 0.9).clamp(min=0) + 1e-3 * randn(len(TIMES))
    problem.observe(TIMES, data)
    solution = solve(problem, tol=1e-6, progress=False)
    late = TIMES > 0.9
    level = (2 * TIMES - data)[late].mean()
    misfits = TIMES + (TIMES - level).clamp(min=0) - data
    error = (misfits.square().sum() / (len(TIMES) - 1) / late.sum()).sqrt()
    assert solution.unknowns["level"] == pytest.approx(level.item(), 1e-5)
    assert solution.standard_errors["level"] == pytest.approx(error.item(), 1e-2)


def test_a_radius_is_fitted():
    """Outside a source within r, u = -r² log(|x|) / 2."""
    disc = Box(x=(-2, 2), y=(-2, 2)) & Ball((0, 0), 1)
    problem = Problem(disc)
    problem.unknown("r", 0.5)
    problem.equation(lambda s: s.lap(s.u) + s.inside(Ball((0, 0), s.r)))
    problem.condition(lambda s: s.u, on=disc.boundary)
    problem.observe([[0.7, 0], [0, 0.8]], -0.045 * np.log([0.7, 0.8]))
    assert solve(problem, tol=1e-6, progress=False).unknowns["r"] == pytest.approx(0.3, 1e-5)


def test_a_fit_with_no_conditions():
    """The constant that fits best is the mean."""
    data = tensor([1, 2, 6], requires_grad=True)
    problem = pose(LINE, lambda s: s.u_x)
    problem.observe([0.1, 0.5, 0.7], data)
    with pytest.warns(UserWarning, match="misses the data"):
        solution = solve(problem, 4)
    assert_near(slope(solution([1.0]), data), torch.full_like(data, 1 / 3), 1e-9)


def test_a_batch_of_fits():
    """The data show a source of 2, so the unknown is 2 / a."""
    problem = Problem(LINE)
    problem.parameter("a", 1.0)
    problem.unknown("load", 1.0)
    problem.equation(lambda s: s.u_xx + s.a * s.load)
    problem.condition(lambda s: s.u, on=LINE.boundary)
    problem.observe([0.25, 0.5], [0.1875, 0.25])
    a = tensor([1, 2, 4], requires_grad=True)
    solutions = Solver(problem, tol=1e-8)(a=a)
    assert solutions.covariance.shape == (3, 1, 1)
    assert_near(slope(solutions.unknown("load").sum(), a), -2 / a.detach() ** 2, 1e-7)


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(ValueError, match=r"speed.*rate"):
        solve(decay(curve([1.7, 0.3])), tol=1e-4).unknown("speed")
