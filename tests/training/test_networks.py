"""Networks to many digits, optimizers of the user's, and budgets."""

import itertools
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from posing import LINE, STRIP, WALLS, Formula, pose
from torch import nn

import bwler
from bwler import MLP, Box, BWLer, BWLerHat, Chebyshev, Fourier, problems, train
from bwler.optim import GaussNewton, _linearisation

X = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]


def rod(scale=1.0):
    return pose(LINE, lambda s: scale * (s.u_xx - s.u), (lambda s: s.u - s.x.exp(), WALLS))


def distance(model):
    return (model(X.to(next(model.parameters()))) - X.exp()).abs().max().item()


def error(model, problem):
    points = torch.rand(500, 2, dtype=torch.float64)
    return (model(points) - problem.exact(points)).abs().max().item()


@pytest.mark.parametrize("collocation", ["nodes", "uniform", "adaptive"])
@pytest.mark.parametrize(
    ("optimizer", "steps", "tolerance"), [("gauss_newton", 40, 1e-8), ("ssbroyden", 300, 1e-6)]
)
def test_an_mlp(optimizer, steps, tolerance, collocation):
    net = MLP(1, width=10, depth=1)
    train(net, rod(), optimizer, steps, collocation, points=60, progress=False)
    assert distance(net) < tolerance


def test_a_hat_on_convection():
    problem = problems.convection(3)
    hat = BWLerHat(MLP(2, width=12, depth=2), (Chebyshev(16, 0, 1), Fourier(4)))
    first = problem.loss(hat).item()
    history = train(hat, problem, "gauss_newton", 100, progress=False)
    assert error(hat, problem) < 1e-9
    assert history.loss[0] == pytest.approx(first)


@pytest.mark.parametrize("largest_order", [4096, 10], ids=["stored", "matrix-free"])
def test_an_explicit_bwler_converges(largest_order, monkeypatch):
    monkeypatch.setattr(_linearisation, "_LARGEST_GRID", largest_order)
    problem, model = problems.convection(3), BWLer((Chebyshev(20, 0, 1), Fourier(4)))
    assert train(model, problem, "gauss_newton", 30, progress=False).status == "converged"
    assert error(model, problem) < 1e-13


def test_float32_ends_at_its_rounding():
    net = MLP(1, width=6, depth=1, dtype=torch.float32)
    assert train(net, rod(), "gauss_newton", points=40, progress=False).status == "converged"
    assert distance(net) < 1e-5


def test_the_units_of_an_equation_change_no_step():
    ends = []
    for scale in 1e-12, 1e12:
        torch.manual_seed(0)
        net = MLP(1, width=5, depth=1)
        train(net, rod(scale), "gauss_newton", 4, points=30)
        ends.append(net(X))
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize(("options", "expected"), [({}, 3 / 4), ({"condition_weight": 2}, 6 / 7)])
def test_weights_that_are_given_hold(options, expected):
    """The equation asks for 0 with the weight 1, and the condition for 1."""
    problem, model = pose(LINE, lambda s: s.u), Formula(lambda x: 1 + 0 * x)
    problem.condition(lambda s: s.u - 1, on=LINE.boundary, weight=3)
    assert train(model, problem, "gauss_newton", points=5, **options).status == "converged"
    assert model.scale.item() == pytest.approx(expected)


def test_a_penalty_keeps_its_weight_beside_the_data():
    problem, model = pose(LINE, lambda s: s.u_x), Formula(lambda x: 1 + 0 * x)
    problem.observe([0.2, 0.4], [1.0, 3.0])
    problem.penalty(lambda s: 2 * s.u, 0.25)
    train(model, problem, "gauss_newton", points=5)
    assert model.scale.item() == pytest.approx(1)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_an_unknown_of_any_size(unit):
    problem = bwler.Problem(Box(t=(0, 1)))
    rate = problem.unknown("rate", 0.3 * unit)
    problem.equation(lambda s: s.u_t - s.rate / unit * s.u)
    problem.observe(X[::7], X[::7, 0].exp())
    train(MLP(1, width=8, depth=1), problem, "gauss_newton", 40, points=30, progress=False)
    assert rate.item() / unit == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("kind", ["coarse", "fine", "hat"])
def test_noisy_data_do_not_bend_the_equation(kind):
    problem = bwler.Problem(STRIP)
    diffusivity = problem.unknown("a", 0.3)
    problem.equation(lambda s: s.u_t - s.a * s.u_xx)
    problem.condition(lambda s: s.u, on=STRIP.boundary)
    problem.condition(lambda s: s.u - (math.pi * s.x).sin(), on=STRIP.face(t=0))

    def exact(points, a):
        return np.exp(-a * math.pi**2 * points[0]) * np.sin(math.pi * points[1])

    draw = np.random.default_rng(0)
    points = draw.random((2, 100))
    data = exact(points, 0.1) + draw.normal(0, 0.01, 100)
    problem.observe(points.T, data)
    axes = [Chebyshev(20 if kind == "fine" else 10, 0, 1)] * 2
    model = BWLerHat(MLP(2, width=12, depth=2), axes) if kind == "hat" else BWLer(axes)
    train(model, problem, "gauss_newton", 60, progress=False)
    (best,), ((variance,),) = scipy.optimize.curve_fit(exact, points, data, 0.1)
    assert abs(diffusivity.item() - best) < 0.1 * variance**0.5


def test_points_that_require_gradients():
    net, points = MLP(1, width=10, depth=1), X.clone().requires_grad_()
    train(net, rod(), "gauss_newton", 40, points=points, progress=False)
    assert distance(net) < 1e-8


def test_too_few_random_points_do_not_pass_for_convergence():
    model = BWLer(Chebyshev(14, 0, 1))
    history = train(model, rod(), "gauss_newton", 100, "uniform", points=10, progress=False)
    assert min(history.loss) < 1e-20
    assert (len(history), history.status) == (100, "finished")


def test_the_users_own_loop():
    problem, net = rod(), MLP(1, width=10, depth=1)
    optimizer = GaussNewton(net.parameters())
    for _ in range(40):
        optimizer.step(lambda: problem.residuals(net, "uniform", points=60))
    assert distance(net) < 1e-8


def test_a_function_that_wraps_a_network():
    problem, net = rod(), MLP(1, width=10, depth=1)

    def model(x):
        return 1 + x * net(x)

    optimizer = GaussNewton(net.parameters())
    for _ in range(40):
        optimizer.step(lambda: problem.residuals(model, points=40))
    assert (model(X) - X.exp()).abs().max() < 1e-8


class Signs(torch.optim.Optimizer):
    """Its step takes no closure, and it has the modes of a schedule-free optimizer."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def train(self):
        self.is_training = True

    def eval(self):
        self.param_groups[0]["params"][0].data.neg_()

    def step(self):
        assert self.is_training
        for param in self.param_groups[0]["params"]:
            param.data -= self.param_groups[0]["lr"] * param.grad.sign()


def test_a_class_of_the_users():
    model = Formula(lambda x: 1 + 0 * x)
    train(model, pose(LINE, lambda s: s.u), Signs, 2, lr=0.2, final_lr=0.0)
    assert model.scale.item() == pytest.approx(-0.7)


@pytest.mark.parametrize("kind", [torch.optim.RMSprop, torch.optim.LBFGS])
def test_torchs_classes_step_as_in_a_plain_loop(kind):
    nets = MLP(1, width=3, depth=1), MLP(1, width=3, depth=1)
    nets[1].load_state_dict(nets[0].state_dict())
    problem, optimizer = rod(), kind(nets[1].parameters(), lr=0.01)

    def closure():
        optimizer.zero_grad()
        (loss := problem.loss(nets[1], points=9)).backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(3)]
    assert train(nets[0], problem, kind, 3, points=9, lr=0.01).loss == pytest.approx(losses)
    torch.testing.assert_close(nets[0](X), nets[1](X))


@pytest.fixture
def clock(monkeypatch):
    """Each reading of it takes a second."""
    ticks = itertools.count()
    fake = type("Clock", (), {"perf_counter": staticmethod(lambda: float(next(ticks)))})
    monkeypatch.setattr("bwler.training._limits.time", fake)


def test_a_budget_lifts_the_default_steps_and_is_resumed(clock, tmp_path):
    def run(**options):
        model = BWLer(Chebyshev(3, 0, 1))
        return train(model, rod(), checkpoint=tmp_path / "run", progress=False, **options)

    assert len(run(steps=5, budget=100)) == 5
    history = run(budget=1100.5)
    assert (len(history), history.seconds[-1], history.status) == (1099, 1100, "finished")
    assert run(budget=1100.5) == history


def test_setting_up_is_not_taken_for_the_length_of_a_step(clock):
    assert train(BWLer(Chebyshev(3, 0, 1)), rod(), budget=3).seconds == [2, 3]


def test_adams_rate_falls_over_a_budget(clock):
    model, path = Formula(lambda x: 1 + 0 * x), [1.0]
    problem = pose(LINE, lambda s: (s.u + 9).sqrt())
    train(model, problem, budget=10, final_lr=0, callback=lambda _: path.append(model.scale.item()))
    rates = [1e-3 * (1 + math.cos(math.pi * k / 10)) / 2 for k in [0, *range(2, 10)]]
    assert -np.diff(path) == pytest.approx(rates, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be.*got 0"),
        ({"budget": "1 min"}, "got '1 min'"),
        ({"optimizer": "gauss_newton", "lr": 1}, "no options.*'lr'"),
        ({"optimizer": nn.Linear}, "subclass of torch.optim.Optimizer, got <class"),
        ({"optimizer": torch.optim.SGD([torch.ones(1)])}, "an instance of SGD"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(BWLer(Chebyshev(5, 0, 1)), rod(), **options)
