"""Unknowns and observations."""

from math import pi

import numpy as np
import pytest
import torch
from evolution_problems import damped_record
from oracle import assert_near, randn, tensor
from posing import LINE, SQUARE, STRIP, error, laplacian
from scipy.integrate import solve_ivp
from torch import cos, exp, sin

from bwler import Ball, Box, BWLer, Chebyshev, Problem, SolveError, problems, solve, train

X = torch.linspace(0.02, 0.98, 20, dtype=torch.float64)


def rod(guess=1.0):
    """u'' = 0 with u(1) = 0 and u'(0) = c, so u = c (x - 1)."""
    problem = Problem(LINE)
    problem.unknown("c", guess)
    problem.equation(lambda s: s.u_xx)
    problem.condition(lambda s: s.u, LINE.face(x=1))
    problem.condition(lambda s: s.u_x - s.c, LINE.face(x=0))
    return problem


@pytest.mark.parametrize("guess", [0, 1, -1, 100])
def test_an_unknown_in_a_condition(guess):
    problem = rod(guess)
    problem.observe([0.5], [-1])
    solution = solve(problem)
    assert solution.unknowns == {"c": pytest.approx(2, abs=1e-13)}
    assert solution([0.5]).dtype == torch.float64
    assert "c = 2 ±" in repr(solution)


@pytest.mark.parametrize("shape", [(20,), (20, 1), (1, 20)])
@pytest.mark.parametrize("kind", [torch.Tensor.tolist, torch.Tensor.numpy, torch.clone])
def test_any_shape_gives_the_estimate_and_error_of_linear_regression(shape, kind):
    problem, y = rod(), 2 * (X - 1) + 0.1 * randn(20)
    problem.observe(kind(X.reshape(shape)), kind(y.reshape(shape)))
    solution, slope = solve(problem, 4), (X - 1) @ y / (X - 1).square().sum()
    scatter = (y - slope * (X - 1)).norm() / 19**0.5
    assert solution.unknowns["c"] == pytest.approx(slope.item(), rel=1e-12)
    assert solution.standard_errors["c"] == pytest.approx(
        (scatter / (X - 1).norm()).item(), rel=1e-9
    )


@pytest.mark.parametrize("optimizer", ["lbfgs", "nncg"])
def test_train_finds_it_too(optimizer):
    problem, model = rod(), BWLer(Chebyshev(4, 0, 1))
    problem.observe([0.5], [-1])
    assert train(model, problem, optimizer, 200).unknowns["c"][-1] == pytest.approx(2, abs=1e-11)


def test_a_viscosity_through_slabs():
    box, points = Box(t=(0, 1), x=(-1, 1)), torch.rand(200, 2, dtype=torch.float64)
    problem = Problem(box)
    problem.unknown("nu", 0.1)
    problem.equation(lambda s: s.u_t + s.u * s.u_x - s.nu * s.u_xx)
    problem.condition(lambda s: s.u + sin(pi * s.x), box.face(t=0))
    problem.condition(lambda s: s.u, box.boundary)
    problem.observe(points, problems.burgers(0.07).exact(points))
    assert solve(problem, tol=1e-5).unknowns["nu"] == pytest.approx(0.07, rel=1e-5)


def test_two_unknowns_and_observed_slopes_on_a_disc():
    domain, points = (
        SQUARE & Ball((0.5, 0.5), 0.5),
        0.3 + 0.4 * torch.rand(9, 2, dtype=torch.float64),
    )
    problem = Problem(domain)
    problem.unknown("a", 1)
    problem.unknown("b", 0)
    problem.equation(lambda s: laplacian(s) - s.a)
    problem.condition(lambda s: s.u - s.x**2 - s.b * s.y, domain.boundary)
    problem.observe(points, 2 * points[:, 0], "u_x")
    problem.observe(points[0], points[0, 0] ** 2 + 3 * points[0, 1])
    assert solve(problem, (5, 5)).unknowns == pytest.approx({"a": 2, "b": 3}, abs=1e-9)


@pytest.mark.parametrize("with_conditions", [True, False])
def test_data_that_cannot_tell_two_unknowns_apart(with_conditions):
    problem = Problem(LINE)
    for name in "abc":
        problem.unknown(name, 1)
    problem.equation(lambda s: s.u_xx - s.a - s.b - s.c * s.x)
    if with_conditions:
        problem.condition(lambda s: s.u, LINE.boundary)
    problem.observe(X, X**3 + X**2 - 2 * X)
    with pytest.raises(SolveError, match="cannot determine a and b:") as caught:
        solve(problem, 6)
    assert caught.value.solution.status == "not_unique"


def test_noise_that_swamps_an_unknown_gives_a_warning():
    problem = rod(0)
    problem.observe([0.5, 0.5], [1, -1.01])
    with pytest.warns(UserWarning, match="hardly determine c"):
        solve(problem, 4)


def test_an_eigenvalue_needs_no_data():
    problem = Problem(LINE)
    problem.unknown("k", 7)
    problem.equation(lambda s: s.u_xx + s.k * s.u)
    problem.condition(lambda s: s.u, LINE.boundary)
    problem.condition(lambda s: s.u_x - 1, LINE.face(x=0))
    assert solve(problem).unknowns["k"] == pytest.approx(pi**2, rel=1e-11)


def test_data_in_place_of_conditions_are_regressed_while_the_equation_holds():
    problem, y = Problem(LINE), X**2 + 0.1 * randn(20)
    problem.unknown("a", 1)
    problem.equation(lambda s: s.u_xx - 2 * s.a)
    problem.observe(X, y)
    solution, (coeffs, covariance) = solve(problem), np.polyfit(X, y, 2, cov=True)
    assert_near(solution(X)[:, 0], np.polyval(coeffs, X), 1e-7)
    assert_near(solution.derivative(X, 2)[:, 0], [2 * solution.unknowns["a"]] * 20, 1e-7)
    assert solution.standard_errors["a"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)


def test_a_diffusivity_with_no_initial_condition():
    def exact(t, x):
        return exp(-0.1 * pi**2 * t) * sin(pi * x) + exp(-0.4 * pi**2 * t) * sin(2 * pi * x)

    problem, points = Problem(STRIP), torch.rand(400, 2, dtype=torch.float64)
    problem.unknown("nu", 0.3)
    problem.equation(lambda s: s.u_t - s.nu * s.u_xx)
    problem.condition(lambda s: s.u, STRIP.boundary)
    problem.observe({"X": points[:, 1], "t (s)": points[:, 0], " U": exact(*points.T)})
    solution = solve(problem, tol=1e-6)
    assert solution.unknowns["nu"] == pytest.approx(0.1, rel=1e-7)
    assert error(solution, exact) < 1e-6


def source_field(noise, penalty):
    problem, x = (
        Problem(LINE, ("u", "f")),
        (1 - cos(torch.linspace(0, pi, 200, dtype=torch.float64))) / 2,
    )
    problem.equation(lambda s: s.u_xx + s.f)
    problem.condition(lambda s: s.u, LINE.boundary)
    problem.observe(x, (x - x**3) / 6 + noise * randn(200))
    if penalty:
        problem.penalty(lambda s: s.f_xx, penalty)
    return (solve(problem, 16, tol=0.5, strict=False)(X)[:, 1] - X).abs().max()


def test_an_unknown_field_and_its_penalty():
    assert source_field(0, None) < 1e-8
    assert source_field(1e-3, 1e-5) < 0.05 < 0.5 < source_field(1e-3, None)


def test_too_few_data_for_an_unknown_field():
    problem = Problem(LINE, ("u", "f"))
    problem.equation(lambda s: s.u_xx + s.f)
    problem.observe(X[::2], sin(pi * X[::2]))
    with pytest.raises(SolveError, match=r"cannot determine.* f"):
        solve(problem)


def test_a_frequency_whose_guess_is_in_another_valley():
    box = Box(t=(0, 1))
    problem = Problem(box)
    problem.unknown("w", 3)
    problem.equation(lambda s: s.u_tt + s.w**2 * s.u)
    problem.condition(lambda s: (s.u - 1, s.u_t), box.face(t=0))
    problem.observe(X, cos(14 * X))
    assert solve(problem, tol=1e-6).unknowns["w"] == pytest.approx(14, rel=1e-6)


def test_an_unknown_conductivity():
    problem = Problem(LINE, ("u", "k"))
    problem.equation(lambda s: s.k * s.u_xx + s.k_x * s.u_x)
    problem.condition(lambda s: s.k - 1, LINE.face(x=0))
    x = torch.linspace(0, 1, 80, dtype=torch.float64)
    problem.observe(x, torch.log1p(x))
    assert_near(solve(problem, 20)(X)[:, 1], 1 + X, 1e-8)


def test_the_penalty_and_the_data_in_the_loss():
    problem, model = Problem(LINE), BWLer.from_function(lambda x: x**2, Chebyshev(3, 0, 1))
    problem.equation(lambda s: s.u_xx - 2)
    problem.observe([0, 1], [1, 4])
    problem.penalty(lambda s: s.u_xx, 0.25)
    assert problem.loss(model, condition_weight=2).item() == pytest.approx(2 * (5 + 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.unknown("u", 1), "used twice"),
        (lambda p: p.unknown("u_x", 1), "already means"),
        (lambda p: p.unknown("k", float("nan")), "finite"),
        (lambda p: p.equation(lambda s: s.u - s.k), "s.k does not exist.*declared so far are: c"),
        (lambda p: p.observe([0.1, 0.2], [1]), r"\(2,\) and \(1,\)"),
        (lambda p: p.observe([0.1, 2], [1, 1]), r"observation 1, at \(2\.0,\), lies outside"),
        (lambda p: p.observe([0.1, 0.2], [1, np.nan]), r"values\[1\] is nan"),
        (lambda p: p.observe([0.1], [1], "v"), "no field 'v'"),
        (
            lambda p: p.observe({"x": tensor([0.1]), "usol": tensor([1])}),
            "no column matches u.*usol",
        ),
        (lambda p: p.observe({"X": [0.1], "x ": [0.1], "x  ": [0], "u": [1]}), "could each be 'x'"),
        (lambda p: p.penalty(lambda s: s.u, 0), "positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call(rod())


@pytest.mark.parametrize("guess", [1e-3, 1, 1e4])
def test_a_damped_record_with_no_conditions(guess):
    solution = solve(damped_record(guess).problem, tol=1e-9)
    assert solution.unknowns == pytest.approx({"c": 6, "k": 634}, rel=1e-8)
    assert solution.standard_errors.keys() == {"c", "k"}


def lorenz(u, v, w, a, b, c):
    return a * (v - u), u * (b - w) - v, u * v - c * w


@pytest.mark.parametrize(
    ("observed", "noise", "has_start", "factor"),
    [("uvw", 0, True, 1e3), ("uvw", 0.1, False, 1e-3), ("u", 0, True, 1e3)],
    ids=["clean", "noisy, with no start", "one field"],
)
def test_a_chaotic_record_from_guesses_that_are_far_off(observed, noise, has_start, factor):
    true, start, t = {"a": 10, "b": 28, "c": 8 / 3}, [-8, 7, 27], np.linspace(0, 3, 120)
    path = solve_ivp(
        lambda _, y: lorenz(*y, **true), (0, 3), start, "DOP853", t, rtol=1e-11, atol=0
    )
    problem = Problem(Box(t=(0, 3)), ("u", "v", "w"))
    for name, value in true.items():
        problem.unknown(name, value * factor)

    def equations(s):
        rates = lorenz(s.u, s.v, s.w, s.a, s.b, s.c)
        return s.u_t - rates[0], s.v_t - rates[1], s.w_t - rates[2]

    problem.equation(equations)
    if has_start:
        problem.condition(lambda s: (s.u + 8, s.v - 7, s.w - 27), problem.domain.face(t=0))
    for field, values in zip(observed, tensor(path.y) + noise * randn(3, 120), strict=False):
        problem.observe(t, values, field)
    solution = solve(problem, tol=1e-6, progress=False)
    assert solution.unknowns == pytest.approx(true, rel=max(noise / 10, 1e-5))
    for name, value in true.items() if noise else ():
        assert (
            abs(solution.unknowns[name] - value) < 4 * solution.standard_errors[name] < value / 30
        )


def test_a_wave_speed_from_scattered_data_and_a_guess_that_is_far_off():
    box, points = Box(t=(0, 3), x=(0, 1)), torch.rand(500, 2, dtype=torch.float64) * tensor([3, 1])
    problem = Problem(box)
    problem.unknown("c", 3e3)
    problem.equation(lambda s: s.u_tt - s.c**2 * s.u_xx)
    problem.condition(lambda s: s.u, box.boundary)
    problem.condition(lambda s: (s.u - sin(pi * s.x), s.u_t), box.face(t=0))
    problem.observe(points, sin(pi * points[:, 1]) * cos(3 * pi * points[:, 0]))
    assert solve(problem, tol=1e-7, progress=False).unknowns["c"] == pytest.approx(3, rel=1e-7)
