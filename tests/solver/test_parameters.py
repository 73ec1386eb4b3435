"""Numbers and fields that a problem declares, and that each call may give anew."""

from math import pi

import numpy as np
import pytest
import torch

import bwler
from bwler import Box, Chebyshev, Fourier, Problem, Solver, Uniform

LINE = Box(x=(0, 1))
X = torch.linspace(0, 1, 11, dtype=torch.float64)


def rod(value, residual, **axes):
    problem = Problem(LINE)
    problem.parameter("a", value, **axes)
    problem.equation(residual)
    problem.condition(lambda s: s.u, on=LINE.boundary)
    return problem


def test_a_call_gives_a_value_for_itself_alone():
    solver = Solver(rod(2, lambda s: s.u_xx + s.a), tol=1e-10)
    for given, a in ({}, 2), ({"a": 6}, 6), ({}, 2), ({"a": np.float32(0.5)}, 0.5):
        torch.testing.assert_close(solver(**given)(X)[:, 0], a * X * (1 - X) / 2)


@pytest.mark.parametrize("axis", [Chebyshev(4, 0, 1), Uniform(9), Uniform(7, -1, 2, degree=5)])
@pytest.mark.parametrize(
    "second",
    [
        lambda s: s.a_xx,
        lambda s: s.d("a", x=2),
        lambda s: s.lap(s.a),
        lambda s: s.d(s.a_x, x=1),
    ],
)
def test_a_field_has_derivatives(axis, second):
    """With a = c x³, u is c (x³ - x). A batch reads them in another way."""
    cubic = axis.nodes() ** 3
    solver = Solver(rod(cubic, lambda s: s.u_xx - second(s), x=axis), tol=1e-9)
    torch.testing.assert_close(solver()(X)[:, 0], X**3 - X)
    c = torch.arange(1.0, 7.0, dtype=torch.float64)[:, None]
    torch.testing.assert_close(solver(a=c * cubic)(X)[..., 0], c * (X**3 - X))


def test_a_field_s_dimensions_go_in_the_order_of_its_axes():
    box = Box(x=(0, 1), y=(0, 2 * pi), periodic="y")
    along_y, along_x = Fourier(5), Chebyshev(3, 0, 1)
    values = torch.outer(along_y.nodes().sin(), along_x.nodes() ** 2)
    problem = Problem(box)
    problem.parameter("a", values, y=along_y, x=along_x)
    problem.equation(lambda s: s.u - s.a - s.a_x - s.d("a", y=1))
    x, y = 0.3, 1.0
    exact = np.sin(y) * (x**2 + 2 * x) + np.cos(y) * x**2
    found = Solver(problem, tol=1e-10)(a=torch.stack([c * values for c in range(1, 7)]))
    assert found([[x, y]])[:, 0, 0].tolist() == pytest.approx(exact * np.arange(1, 7))


def test_a_gradient_reaches_the_declared_tensor_and_its_changes_count():
    a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    solver = Solver(rod(a, lambda s: s.a * s.u_xx + 1), tol=1e-10)
    with torch.no_grad():
        a *= 2
    solver()([0.5]).backward()
    assert a.grad.item() == pytest.approx(-1 / 8 / 4**2)


def test_equal_pixels_have_their_gradient():
    """(k u′)′ = 0 with u = x at the ends, so u(0.7) = 1 - 0.3 / (0.4 / k₁ + 0.6)."""
    problem = Problem(LINE)
    pixels = torch.ones(5, dtype=torch.float64, requires_grad=True)
    problem.parameter("k", pixels, x=Uniform(5, degree=0))
    problem.equation(lambda s: s.d(s.k * s.u_x, x=1))
    problem.condition(lambda s: s.u - s.x, on=LINE.boundary)
    bwler.solve(problem, tol=1e-9)([0.7]).backward()
    assert pixels.grad[:2].sum().item() == pytest.approx(-0.12)


def test_an_integrand_a_loss_and_an_eigenproblem_read_it():
    problem = rod(3.0, lambda s: s.u_xx + s.a)
    assert bwler.solve(problem).integrate(lambda s: s.a * s.u).item() == pytest.approx(9 / 12)
    zero = bwler.BWLer([Chebyshev(5, 0, 1)])
    assert problem.loss(zero).item() == pytest.approx(9)
    modes = Problem(LINE)
    modes.parameter("a", 3.0)
    modes.unknown("k", 20)
    modes.equation(lambda s: s.a * s.u_xx + s.k * s.u)
    modes.condition(lambda s: s.u, on=LINE.boundary)
    assert bwler.eigensolve(modes, 1)[0].unknowns["k"] == pytest.approx(3 * pi**2)


@pytest.mark.parametrize(
    ("name", "value", "axes", "message"),
    [
        ("x", 1, {}, "used twice"),
        ("u_x", 1, {}, "already means a derivative"),
        ("initial", 1, {}, "another use"),
        ("a", [1, 2], {}, r"needs the shape \(\).*got \(2,\)"),
        ("a", [1, 2], {"x": Chebyshev(3, 0, 1)}, r"needs the shape \(3,\)"),
        ("a", [1, 2], {"x": Chebyshev(2, 0, 0.5)}, "does not cover the domain's 0 to 1"),
        ("a", [1, 2], {"x": 2}, "needs an axis for x"),
        ("a", [1, 2], {"y": Chebyshev(2)}, "y"),
        ("a", [1, np.nan], {"x": Chebyshev(2, 0, 1)}, r"a\[1\] is nan"),
        ("a", 1j, {}, "must be real"),
        ("a", "one", {}, "must be a number"),
    ],
)
def test_a_bad_declaration_is_refused(name, value, axes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(LINE).parameter(name, value, **axes)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": 1}, "no parameter 'c'; it has a, b"),
        ({"a": torch.ones(2, 2)}, r"a needs the shape \(\).*got \(2, 2\)"),
        ({"a": torch.ones(2), "b": torch.ones(3)}, "2 for a, 3 for b"),
        ({"a": torch.ones(0)}, "at least one"),
        ({"a": np.inf}, "a is inf"),
    ],
)
def test_a_bad_call_is_refused(given, message):
    problem = rod(1, lambda s: s.u_xx + s.a)
    problem.parameter("b", 1)
    with pytest.raises((TypeError, ValueError), match=message):
        Solver(problem)(**given)
