"""eigensolve."""

from math import inf, pi, sqrt

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from posing import CIRCLE, LINE, SQUARE, WALLS, error, pose
from scipy.optimize import brentq
from scipy.special import jn_zeros

import bwler
from bwler import Ball, Box, SolveError, eigensolve

DISC = Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1)
FIXED, FREE = (lambda s: s.u, WALLS), (lambda s: s.u_n, WALLS)
COMPLEX = torch.complex128


def helmholtz(s):
    return s.lap(s.u) + s.lam * s.u


def values(modes):
    return [mode.unknowns["lam"] for mode in modes]


def bessel(n, k=1):
    return jn_zeros(n, k)[-1] ** 2


STEPPED = brentq(lambda k: 2 * np.cos(k / 2) * np.sin(k) + np.cos(k) * np.sin(k / 2), 1, 3) ** 2
CASES = {
    "a string": (pose(LINE, helmholtz, FIXED, guess=0), [(pi * k) ** 2 for k in range(1, 21)]),
    "a guess on one": (pose(LINE, helmholtz, FIXED, guess=4 * pi**2), [4 * pi**2, pi**2]),
    "a high one": (pose(LINE, helmholtz, FIXED, guess=1e5), [(101 * pi) ** 2, (100 * pi) ** 2]),
    "nanometres": (pose(Box(x=(0, 1e-9)), helmholtz, FIXED, guess=0), [pi**2 * 1e18]),
    "zero": (pose(LINE, helmholtz, FREE, guess=0), [0, pi**2]),
    "a square": (pose(SQUARE, helmholtz, FIXED, guess=0), [pi**2 * k for k in (2, 5, 5, 8, 10)]),
    "a triple one": (pose(SQUARE, helmholtz, FIXED, guess=490), [50 * pi**2] * 3 + [52 * pi**2]),
    "a circle": (pose(CIRCLE, helmholtz, guess=-1), [0, 1, 1, 4, 4]),
    "a disc": (pose(DISC, helmholtz, FIXED, guess=0), [bessel(0), bessel(1), bessel(1), bessel(2)]),
    "in a condition": (
        pose(DISC, lambda s: s.lap(s.u), (lambda s: s.u_n - s.lam * s.u, WALLS), guess=0),
        [0, 1, 1, 2, 2],
    ),
    "a singular end": (
        pose(Box(x=(-1, 1)), lambda s: s.d((1 - s.x**2) * s.u_x, x=1) + s.lam * s.u, guess=-1),
        [0, 2, 6, 12],
    ),
    "two materials": (
        pose(
            Box(x=(0, 2)),
            lambda s: s.d((1.0 + 3 * (s.x > 1)) * s.u_x, x=1) + s.lam * s.u,
            FIXED,
            guess=0,
        ),
        [STEPPED],
    ),
    "a system": (
        pose(LINE, lambda s: (s.u_x - s.v, s.v_x + s.lam * s.u), FIXED, fields=("u", "v"), guess=0),
        [pi**2, 4 * pi**2],
    ),
    "a square of it": (pose(LINE, lambda s: s.u_xx + s.lam**2 * s.u, FIXED, guess=4), [pi, 2 * pi]),
    "damped": (
        pose(LINE, lambda s: s.u_xx - (s.lam**2 + s.lam) * s.u, FIXED, dtype=COMPLEX, guess=3j),
        [-0.5 + 1j * sqrt(pi**2 - 0.25)],
    ),
    "first order": (
        pose(CIRCLE, lambda s: s.u_x - s.lam * s.u, dtype=COMPLEX, guess=0.3j),
        [0, 1j, -1j, 2j],
    ),
    "an oscillator": (
        pose(Box(x=(-inf, inf)), lambda s: helmholtz(s) - s.x**2 * s.u, FIXED, guess=0),
        [1, 3, 5, 7],
    ),
    "hydrogen": (
        pose(Box(x=(0, inf)), lambda s: s.u_xx / 2 + (1 / s.x + s.lam) * s.u, FIXED, guess=-1),
        [-1 / 2, -1 / 8, -1 / 18],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_nearest_eigenvalues_come_in_order_with_unit_modes(name):
    problem, expected = CASES[name]
    modes = eigensolve(problem, len(expected), tol=1e-9)
    assert values(modes) == pytest.approx(expected, rel=1e-9, abs=1e-9 * (0 in expected))
    assert all(mode.status == "converged" and mode.error_estimate <= 1e-9 for mode in modes)
    square = modes[-1].integrate(lambda s: sum(getattr(s, f).abs() ** 2 for f in problem.fields))
    assert square.item() == pytest.approx(1, rel=1e-9)


@settings(max_examples=10)
@given(st.floats(-50, 3000), st.integers(1, 5), st.floats(-3, 3))
def test_none_is_missed_or_spurious(guess, count, drift):
    problem = pose(LINE, lambda s: helmholtz(s) + 2 * drift * s.u_x, FIXED, guess=guess)
    exact = sorted((pi * np.arange(1, 40)) ** 2 + drift**2, key=lambda x: abs(x - guess))
    assert values(eigensolve(problem, count, tol=1e-9)) == pytest.approx(exact[:count], rel=1e-9)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.rounding
def test_tol_bounds_the_mode(tol):
    (mode,) = eigensolve(pose(LINE, helmholtz, FIXED, guess=480), tol=tol)
    sign = mode([0.5 / 7]).sign().item()
    assert error(mode, lambda x: sign * sqrt(2) * (7 * pi * x).sin()) <= tol


@pytest.mark.parametrize("dtype", [torch.float64, COMPLEX])
def test_the_modes_of_a_multiple_eigenvalue_are_orthonormal(dtype):
    modes = eigensolve(pose(SQUARE, helmholtz, FIXED, dtype=dtype, guess=490), 3, tol=1e-9)
    # The midpoint rule is exact for these sines.
    x = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    samples = torch.cat([mode(torch.cartesian_prod(x, x)) for mode in modes], 1) / 40
    assert (samples.mH @ samples - torch.eye(3)).abs().max() < 1e-9


def test_a_stokes_eigenvalue_with_a_mean_pressure():
    def stokes(s):
        w = torch.stack([s.u, s.v])
        return s.lap(w) - s.grad(s.p) + s.lam * w, s.div(w)

    problem = pose(DISC, stokes, (lambda s: (s.u, s.v), WALLS), fields=("u", "v", "p"), guess=0)
    problem.integral(lambda s: s.p)
    assert values(eigensolve(problem, tol=1e-5)) == pytest.approx([bessel(1)], rel=1e-5)


def test_a_mode_is_a_solution_like_any_other(tmp_path):
    problem = pose(LINE, helmholtz, FIXED, guess=0)
    (mode,) = eigensolve(problem)
    assert mode([0.5]).item() == pytest.approx(sqrt(2), rel=1e-12)
    assert isinstance(mode.unknowns["lam"], float)
    mode.plot(tmp_path / "mode.png")
    mode.save(tmp_path / "mode")
    assert bwler.load(tmp_path / "mode").unknowns == mode.unknowns
    assert problem._system.unknowns["lam"] == 0


@pytest.mark.parametrize(
    ("equation", "condition", "options", "message"),
    [
        (lambda s: helmholtz(s) + s.u**3, FIXED, {}, "equation 1 is not linear"),
        (lambda s: helmholtz(s) + s.u.abs(), FIXED, {}, "equation 1 is not linear"),
        (
            lambda s: helmholtz(s) + s.u.conj(),
            FIXED,
            {"dtype": COMPLEX},
            "equation 1 is not linear",
        ),
        (lambda s: helmholtz(s) - 1e-9 * s.x, FIXED, {}, "equation 1 is not homogeneous"),
        (helmholtz, (lambda s: s.u - s.x, WALLS), {}, "condition 1 is not homogeneous"),
        (helmholtz, (lambda s: s.u_n + s.u**2, WALLS), {}, "condition 1 is not linear"),
        (lambda s: s.u_xx + s.lam.exp() * s.u, FIXED, {}, "equation 1 is no polynomial"),
        (lambda s: s.u_xx, FIXED, {}, r"no residual uses the eigenvalue, s\.lam"),
        (lambda s: s.u_xx, FIXED, {"guess": None}, "one unknown"),
        (lambda s: s.u_xx - (s.lam**2 + s.lam) * s.u, FIXED, {}, "complex128"),
    ],
)
def test_other_problems_are_refused(equation, condition, options, message):
    with pytest.raises(ValueError, match=message):
        eigensolve(pose(LINE, equation, condition, **{"guess": 0} | options))


@pytest.mark.parametrize(
    "options", [{"count": 0}, {"count": 1.5}, {"tol": 2}, {"tol": {"u": 1e-3}}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        eigensolve(CASES["a string"][0], **options)


@pytest.mark.parametrize("length", 1 + 0.013 * np.arange(8))
@pytest.mark.rounding
def test_a_missing_condition_is_reported(length):
    # The factor is singular, so rounding decides what its solves give. Some lengths give zero.
    problem = pose(Box(x=(0, length)), helmholtz, (lambda s: s.u, {"x": 0}), guess=0)
    with pytest.raises(SolveError, match=r"box\.face\(x=1") as raised:
        eigensolve(problem, tol=1e-3)
    assert raised.value.solution.status == "not_unique"


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
@pytest.mark.parametrize("box", [LINE, SQUARE])
def test_a_condition_too_many_leaves_no_eigenvalue(box, tol):
    problem = pose(box, helmholtz, FIXED, (lambda s: s.u_n, {"x": 0}), guess=0)
    with pytest.raises(SolveError, match="one too many"):
        eigensolve(problem, tol=tol)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.rounding
def test_a_defective_eigenvalue_comes_once_with_its_one_mode(tol):
    def coupled(s):
        return s.u_xx + s.lam * s.u + s.v, s.v_xx + s.lam * s.v

    problem = pose(LINE, coupled, (lambda s: (s.u, s.v), WALLS), fields=("u", "v"), guess=0)
    modes = eigensolve(problem, 2, tol=tol)
    assert values(modes) == pytest.approx([pi**2, 4 * pi**2], rel=tol)
    assert error(modes[0], lambda x: (sqrt(2) * (pi * x).sin(), 0 * x)) <= tol


@pytest.mark.rounding
def test_an_eigenvalue_at_one_end_is_the_only_one():
    ends = (lambda s: s.u, {"x": 0}), (lambda s: s.u_x - s.lam * s.u, {"x": 1})
    problem = pose(LINE, lambda s: s.u_xx - s.u, *ends, guess=0)
    assert values(eigensolve(problem, tol=1e-11)) == pytest.approx([1 / np.tanh(1)], rel=1e-11)
    with pytest.raises(SolveError):
        eigensolve(problem, 2, tol=1e-3)


def test_a_continuous_spectrum_gives_no_eigenvalue():
    with pytest.raises(SolveError, match="limit"):
        eigensolve(pose(Box(x=(-inf, inf)), helmholtz, FIXED, guess=1), tol=1e-4)
