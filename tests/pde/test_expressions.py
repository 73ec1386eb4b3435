"""Derivatives of expressions, normals and shapes in a residual."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from posing import LINE, SQUARE, STRIP, WALLS, Formula, pose

import bwler
from bwler import Ball, Box, Piecewise, Problem

FIELD = Formula(lambda x, y: (x + 2 * y).sin() + x**2)
TABLE = bwler.Chebyshev(4).nodes(torch.float64)  # which interpolates to x
DISC = Ball((0.5, 0.5), 0.3)


def loss(residual, box=SQUARE, model=FIELD, on=None):
    problem = Problem(box)
    problem.equation(residual) if on is None else problem.condition(residual, on=on)
    return problem.loss(model, points=50)


@pytest.mark.parametrize(
    "difference",
    [
        lambda s: s.d(s.x * s.u**2, x=1) - s.u**2 - 2 * s.x * s.u * s.u_x,
        lambda s: s.d(s.u_x.exp(), y=2) - s.u_x.exp() * (s.u_xy**2 + s.u_xyy),
        lambda s: s.d(s.u * s.y, x=1, y=1) - s.u_x - s.y * s.u_xy,
        lambda s: s.d(s.u) - s.u,
        lambda s: s.d(3.0, x=1) + s.d(s.y**2, x=1) + 0 * s.u,
        lambda s: s.grad(s.u) - torch.stack([s.u_x, s.u_y]),
        lambda s: s.grad("u")[1] - s.u_y,
        lambda s: s.div((s.u, 0)) - s.u_x,
        lambda s: s.div([s.x * s.u, s.u_x]) - s.u - s.x * s.u_x - s.u_xy,
        lambda s: s.div(s.u * s.grad(s.u)) - s.lap(s.u**2) / 2,
        lambda s: s.lap(s.lap(s.u) / 25) - s.u + s.x**2,
        lambda s: s.lap((s.u, s.x * s.u))[1] - s.x * s.lap(s.u) - 2 * s.u_x,
        lambda s: s.d(s.u.mul_(3), x=1) - 3 * s.u_x,
        lambda s: s.div(s.grad(s.u).mul_(s.x)) - s.x * s.lap(s.u) - s.u_x,
        lambda s: s.d(bwler.ops.bary_interp(TABLE, s.x[:, None]) * s.u, x=1) - s.u - s.x * s.u_x,
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_the_chain_rule(difference, mode):
    with mode():
        assert loss(difference) < 1e-26


@given(st.integers(0, 3), st.integers(0, 2), st.integers(1, 3), st.floats(-2, 2))
def test_a_derivative_of_a_product_is_that_of_its_formula(p, q, order, rate):
    def formula(x):
        return x**p * (rate * x).exp() * x.sin() ** q * x.cos()

    def expected(x):
        with torch.enable_grad():
            found = formula(x := x.detach().requires_grad_())
            for _ in range(order):
                (found,) = torch.autograd.grad(found.sum(), x, create_graph=True)
        return found.detach()

    def residual(s):
        return s.d(s.x**p * (rate * s.x).exp() * s.u**q * s.u_x, x=order) - expected(s.x)

    assert loss(residual, LINE, Formula(torch.sin)) < 1e-22


def test_time_is_no_part_of_a_gradient():
    model = Formula(lambda t, x: t.exp() * x**3)
    assert loss(lambda s: s.lap(s.u * s.t) - 6 * s.t * s.t.exp() * s.x, STRIP, model) < 1e-26
    assert loss(lambda s: s.d(s.t * s.u, t=1) - (1 + s.t) * s.u, STRIP, model) < 1e-26


def test_normals_point_out_of_the_domain():
    def from_centre(s):
        return torch.stack([s.x, s.y]) - 0.5 + 0 * s.u

    assert loss(lambda s: s.normal + from_centre(s) / 0.3, SQUARE - DISC, on=DISC.boundary) < 1e-26
    assert loss(lambda s: s.normal - from_centre(s) / 0.3, SQUARE & DISC, on=DISC.boundary) < 1e-26
    assert loss(lambda s: (s.normal * from_centre(s)).sum(0) - 0.5, on=SQUARE.boundary) < 1e-26


def test_inside_is_the_shape():
    assert loss(lambda s: s.u * (s.inside(DISC) != (torch.hypot(s.x - 0.5, s.y - 0.5) < 0.3))) == 0


@pytest.mark.parametrize("name", ["grad", "div", "lap", "normal", "inside"])
def test_the_users_own_names_come_first(name):
    def own(s):
        return getattr(s, name)

    assert pose(LINE, lambda s: own(s) - s.x, fields=name).loss(Formula(lambda x: x)) == 0
    assert pose(Box(**{name: (0, 1)}), lambda s: s.u - own(s)).loss(Formula(lambda x: x)) == 0
    problem = Problem(LINE)
    problem.unknown(name, 2.0)
    problem.equation(lambda s: s.u - own(s) * s.x)
    assert problem.loss(Formula(lambda x: 2 * x)) == 0


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda s: s.div(s.u), "one entry for each of x, y.*shape"),
        (lambda s: s.div((s.u, s.u, s.u)), "3 entries"),
        (lambda s: s.d(None, x=1), "None"),
        (lambda s: s.d(s.u[:3], x=1), r"shape \(3,\)"),
        (lambda s: s.u * s.normal[0], "an equation"),
        (lambda s: s.u * s.inside((0, 1)), "s.inside takes a"),
        (lambda s: s.u * s.inside(Ball(0, 1)), "1 dimensions"),
        (
            lambda s: s.d(torch.from_numpy(np.sin(s.x.detach().numpy())) * s.u_x, x=1),
            "data along x",
        ),
        (lambda s: s.d(s.y * s.y.detach() * s.u, y=1), "data along y"),
    ],
)
def test_bad_expressions_are_refused(residual, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        Problem(SQUARE).equation(residual)


def conductivity(s):
    return torch.where(s.x > 1, 300.0, 1.5)


@pytest.mark.parametrize(
    ("box", "residual"),
    [
        (Box(x=(0, 2)), lambda s: conductivity(s) * s.u_xx),
        (Box(t=(0, 1), x=(0, 2)), lambda s: s.u_t - conductivity(s) * s.lap(s.u)),
        (SQUARE, lambda s: (1 + s.x + s.inside(Ball((0.3, 0.6), 0.001))) * s.lap(s.u)),
    ],
)
def test_a_jump_outside_the_derivative_gets_a_warning(box, residual):
    with pytest.warns(
        UserWarning, match=r"equation 1.*jumps.*flux.*s\.div\(k \* s\.grad\(s\.u\)\)"
    ):
        Problem(box).equation(residual)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "residual",
    [
        lambda s: s.u_t - s.div(conductivity(s) * s.grad(s.u)) / conductivity(s),
        lambda s: s.u_t / conductivity(s) - s.u_xx - conductivity(s) * s.u_x,
        lambda s: s.u_t - (2 + torch.tanh(1e4 * (s.x - 1)) + (s.x - 0.3).abs()) * s.u_xx,
        lambda s: s.u_t - torch.where(s.t > 0.5, 2.0, 1.0) * s.u_xx,
        lambda s: s.u_t - s.u_xx / (s.x - 0.77),
    ],
)
def test_other_forms_get_no_warning(residual):
    problem = Problem(Box(t=(0, 1), x=(0, 2)))
    problem.equation(residual)
    assert "equations=1" in repr(problem)


@pytest.mark.parametrize("k", [conductivity, lambda s: 1.5 + 298.5 * s.inside(Ball(1.5, 0.5))])
def test_training_matches_the_flux_and_meets_an_integral(k):
    problem = pose(
        Box(x=(0, 2)), lambda s: s.div(k(s) * s.grad(s.u)), (lambda s: k(s) * s.u_x - 1, WALLS)
    )
    problem.integral(lambda s: s.u, equals=1 + 1 / 600)
    model = bwler.BWLer([Piecewise(5, [0, 1, 2])]).double()
    bwler.train(model, problem, "nncg", steps=15, progress=False)
    found = model(torch.tensor([[0.0], [1], [2]], dtype=torch.float64))[:, 0]
    assert found.tolist() == pytest.approx([0, 1 / 1.5, 1 / 1.5 + 1 / 300], abs=1e-10)


@pytest.mark.parametrize("collocation", ["nodes", "uniform"])
def test_the_loss_of_any_model_has_the_flux_across_a_shape(collocation):
    def exact(x, y):
        return (x - 0.5) * (
            1 - 0.5 * (0.09 / ((x - 0.5) ** 2 + (y - 0.5) ** 2 + 1e-30)).clamp(max=1)
        )

    problem = pose(SQUARE, lambda s: s.div((1.0 + 2 * s.inside(DISC)) * s.grad(s.u)))
    assert problem.loss(Formula(exact), collocation, points=300) < 1e-20
    # With one slope on both sides, the flux jumps by 2 cos θ.
    straight = problem.loss(Formula(lambda x, y: x), collocation, points=300)
    assert straight.item() == pytest.approx(100 * 2, rel=0.05)


def test_training_refuses_what_it_cannot_take():
    curved = pose(SQUARE, lambda s: s.div((1.0 + (s.x**2 + s.y**2 < 0.5)) * s.grad(s.u)))
    with pytest.raises(ValueError, match=r"s\.inside"):
        curved.loss(FIELD)
    holed = pose(SQUARE - DISC, lambda s: s.lap(s.u))
    holed.integral(lambda s: s.u)
    with pytest.raises(NotImplementedError, match="integral 1"):
        holed.loss(FIELD)
    with pytest.raises(NotImplementedError, match="bounds"):
        pose(Box(x=(0, np.inf)), lambda s: s.u_x).loss(Formula(torch.sin))


def test_an_integral_in_a_loss_holds_at_each_time():
    problem = Problem(STRIP)
    problem.equation(lambda s: s.u_xx)
    problem.integral(lambda s: s.u_n + s.u, on=STRIP.boundary, equals=2)
    assert problem.loss(Formula(lambda t, x: 1 + t * (x - 0.5))) < 1e-26
    # The mean over both walls is 1 too large.
    assert problem.loss(Formula(lambda t, x: 2 + 0 * x)).item() == pytest.approx(100)
