"""The points of a training loss: the user's own, adaptive ones, and those in many dimensions."""

import pytest
import torch
from oracle import assert_near, tensor
from posing import LINE, SQUARE, WALLS, Formula, pose

from bwler import Ball, Box, BWLer, Chebyshev


@pytest.mark.parametrize("collocation", ["nodes", "uniform"])
@pytest.mark.parametrize("explicit", [False, True])
def test_the_users_points(collocation, explicit):
    problem = pose(SQUARE, lambda s: s.u_x, (lambda s: s.u - s.y + 1, {"x": 1}))
    model = Formula(lambda x, y: x**2 * y)
    if explicit:
        model = BWLer.from_function(model, [Chebyshev(3, 0, 1)] * 2)
    points = torch.rand(25, 2, dtype=torch.float64)
    vector = problem.residuals(model, collocation, points=points, condition_weight=7).detach()
    assert_near(vector[:25], 2 * points.prod(1) / 5, 1e-14)
    assert vector[25:].square().sum().item() == pytest.approx(7)


def test_points_on_a_line_may_be_flat_or_an_array_and_get_gradients():
    problem, model = pose(LINE, lambda s: s.u_x), Formula(lambda x: x**2)
    points = tensor([0.5, 0.25]).requires_grad_()
    assert problem.loss(model, points=points.detach().numpy()).item() == pytest.approx(0.625)
    assert torch.autograd.grad(problem.loss(model, points=points), points)[0].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("collocation", "points", "message"),
    [
        ("nodes", tensor([[0.5, 0.5], [0.5, 2]]), r"point 1, at \(0.5, 2.0\), lies outside"),
        ("nodes", tensor([[0.5, float("nan")]]), "point 0"),
        ("nodes", torch.rand(2, 9), r"shape \(M, 2\).*got torch.float32 of shape \(2, 9\)"),
        ("nodes", torch.rand(0, 2), r"shape \(0, 2\)"),
        ("adaptive", torch.rand(9, 2), "draws its own points"),
        ("adaptive", (3, 3), r"got \(3, 3\)"),
    ],
)
def test_bad_points(collocation, points, message):
    with pytest.raises(ValueError, match=message):
        pose(SQUARE, lambda s: s.u).loss(Formula(torch.add), collocation, points=points)


def test_adaptive_points_gather_where_the_residual_is_and_stay_in_the_domain():
    hole, seen = Ball((0.7, 0.5), 0.2), []
    problem = pose(SQUARE - hole, lambda s: seen.append(torch.stack([s.x, s.y], 1)) or s.u)
    problem.loss(Formula(lambda x, y: (-((x / 0.1) ** 8)).exp()), "adaptive", points=2000)
    # The strip has an eighth of the area, and nearly all of the half that follows the residual.
    assert len(seen[-1].unique(dim=0)) == 2000
    assert 0.35 < (seen[-1][:, 0] < 0.11).double().mean() < 0.6
    assert problem.domain.contains(seen[-1]).all()


def test_adaptive_points_of_an_exact_solution_are_even():
    problem = pose(LINE, lambda s: (s.u_xx, 0 * s.u))
    assert problem.loss(Formula(lambda x: x), "adaptive", points=9).item() == 0


@pytest.mark.parametrize("collocation", ["nodes", "uniform"])
def test_ten_dimensions_have_points_inside_and_not_too_many_on_the_walls(collocation):
    box = Box(**dict.fromkeys("abcefghijk", (0, 1)))
    problem = pose(box, lambda s: s.u, (lambda s: 0 * s.u, WALLS))
    vector = problem.residuals(Formula(lambda a, *_: a * (1 - a)), collocation)
    assert vector.square().sum().item() == pytest.approx(1 / 30, rel=0.05)
    assert len(vector) == pytest.approx(2 * 4096, rel=0.01)
