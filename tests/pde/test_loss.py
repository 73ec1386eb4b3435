from math import pi

import pytest
import torch
from posing import CIRCLE, LINE, SQUARE, START, STRIP, WALLS, Formula, pose

from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier, Problem, problems

AXES = Chebyshev(5, 0, 1), Chebyshev(6, 0, 1)
KINDS = {
    "module": lambda net, axes: net,
    "explicit": BWLer.from_function,
    "hat": BWLerHat,
    "forward only": lambda net, axes: BWLerHat(net, axes, differentiate="net"),
    "derivative only": lambda net, axes: BWLerHat(net, axes, evaluate="net"),
}
SCHEMES = ["nodes", "uniform", "chebyshev"]


@pytest.mark.parametrize("collocation", SCHEMES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_formula_and_one_run_of_the_network(kind, collocation):
    # The four residuals of u = t + x² are the constants -1, 3, 2 and 1.
    problem = pose(STRIP, lambda s: s.u_t - s.u_xx, (lambda s: s.u - s.x**2 + 3, START))
    problem.condition(lambda s: (s.u_n - 2 * s.x + 2, s.u_t), STRIP.boundary, weight=2)
    net = Formula(lambda t, x: t + x**2)
    model = KINDS[kind](net, AXES)
    net.runs = 0
    assert problem.loss(model, collocation, condition_weight=10).item() == pytest.approx(
        1 + 10 * (9 + 2 * 5)
    )
    assert net.runs == (kind != "explicit")


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient(kind):
    net = Formula(lambda t, x: t + x**2)
    model = KINDS[kind](net, AXES)
    pose(STRIP, lambda s: s.u_t - s.u_xx).loss(model).backward()
    (param,) = model.parameters()
    assert (param.grad * param).sum().item() == pytest.approx(2)  # the loss is of degree 2


@pytest.mark.parametrize(
    ("collocation", "points", "mean", "tolerance"),
    [
        ("uniform", 40_000, 1 / 3, 0.01),
        ("chebyshev", 40_000, 3 / 8, 0.01),
        ("nodes", (3,), 5 / 12, 1e-15),
    ],
)
def test_the_distribution_of_the_points(collocation, points, mean, tolerance):
    for model in (lambda x: x, BWLer.from_function(lambda x: x, AXES[0])):
        loss = pose(LINE, lambda s: s.u).loss(model, collocation, points=points)
        assert loss.item() == pytest.approx(mean, abs=tolerance)


def test_a_generator_decides_the_points_alone():
    problem, model = problems.wave(), MLP(2, width=4)
    before, generator = torch.get_rng_state(), torch.Generator().manual_seed(1)
    first, second = (problem.loss(model, "uniform", generator=generator) for _ in range(2))
    assert first != second
    assert problem.loss(model, "uniform", generator=generator.manual_seed(1)) == first
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("collocation", SCHEMES)
@pytest.mark.parametrize("kind", KINDS)
def test_periodic_ends_are_matched_below_the_order(kind, collocation):
    model = KINDS[kind](Formula(lambda x: x**2), Chebyshev(4, 0, 2 * pi))
    loss = pose(CIRCLE, lambda s: s.u_xx - 2).loss(model, collocation, condition_weight=1)
    assert loss.item() == pytest.approx((4 * pi**2) ** 2 + (4 * pi) ** 2)


@pytest.mark.parametrize("points", [None, (30, 31)])
def test_the_exact_solution_has_no_loss(points):
    problem = problems.convection(3)
    model = BWLer.from_function(problem.exact, (Chebyshev(20, 0, 1), Fourier(4)))
    assert problem.loss(model, points=points) < 1e-24
    assert problem.loss(problem.exact, points=points) < 1e-24


@pytest.mark.parametrize("collocation", SCHEMES)
def test_where_and_several_fields(collocation):
    problem = Problem(SQUARE, ("u", "v"))
    problem.equation(lambda s: (s.u_x - 1, s.v_yy))
    problem.condition(
        lambda s: s.v - s.y + (s.y < 0.1) * 2, SQUARE.face(x=0), where=lambda s: s.y < 0.1
    )
    for model in (lambda p: p, BWLer.from_function(lambda p: p, AXES)):
        assert problem.loss(model, collocation).item() == pytest.approx(400)


def test_a_later_residual_counts():
    problem, model = pose(LINE, lambda s: s.u - 1), BWLer(AXES[0])
    with torch.inference_mode():
        assert problem.loss(model) == 1
    problem.condition(lambda s: s.u - 1, LINE.face(x=0))
    assert problem.loss(model) == 101


def test_float32_and_no_grad():
    with torch.no_grad():
        loss = problems.wave().loss(torch.nn.Linear(2, 1))
    assert (loss.dtype, loss.requires_grad) == (torch.float32, False)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (BWLer(AXES, 2), {}, "2 outputs.*outputs=1"),
        (MLP(2, 3, 4), {}, "3 outputs"),
        (BWLer(AXES[0]), {}, "1 axes.*t, x"),
        (BWLer((AXES[0], Chebyshev(4))), {}, "does not span x"),
        (BWLer((AXES[0], Fourier(4, 0, 1))), {}, "periodic but x is not"),
        (BWLer(AXES), {"collocation": "sobol"}, "got 'sobol'"),
        (BWLer(AXES), {"collocation": "uniform", "points": (3, 3)}, "whole number"),
        (BWLer(AXES), {"points": (3,)}, "each of t, x"),
        (BWLer(AXES), {"condition_weight": -1}, "got -1"),
        (3, {}, "module or a function"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problems.wave().loss(model, **options)


@pytest.mark.parametrize("collocation", SCHEMES)
def test_a_where_that_selects_nothing(collocation):
    problem = pose(STRIP, lambda s: s.u_t, (lambda s: s.u, WALLS))
    problem.condition(lambda s: s.u, STRIP.face(t=0), where=lambda s: s.x > 2)
    with pytest.raises(ValueError, match="condition 2 selects no"):
        problem.loss(BWLer(AXES), collocation)
