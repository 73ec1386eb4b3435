import math

import numpy as np
import pytest
import torch
from posing import LINE, WALLS, Formula, pose

import bwler
from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier, problems, train

X = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]


def rod():
    return pose(LINE, lambda s: s.u_xx - s.u, (lambda s: s.u - s.x.exp(), WALLS))


def distance(model):
    return (model(X) - X.exp()).abs().max().item()


@pytest.mark.parametrize(
    ("optimizer", "collocation", "n", "options", "tolerance"),
    [
        ("adam", "nodes", 4, {"steps": 600, "lr": 0.2}, 2e-2),
        ("lbfgs", "nodes", 12, {}, 1e-11),
        ("lbfgs", "uniform", 12, {"points": 100}, 1e-11),
        ("nncg", "nodes", 14, {}, 1e-13),
        ("nncg", "chebyshev", 14, {"steps": 10}, 1e-13),
    ],
)
def test_each_optimizer_fits_a_bwler(optimizer, collocation, n, options, tolerance):
    model = BWLer(Chebyshev(n, 0, 1))
    history = train(model, rod(), optimizer, collocation=collocation, progress=False, **options)
    assert distance(model) < tolerance
    assert len(history) == len(history.seconds) > 2


def test_nncg_reaches_rounding_on_convection():
    problem, model = problems.convection(5), BWLer((Chebyshev(24, 0, 1), Fourier(6)))
    assert train(model, problem, "nncg", 60, rank=40, progress=False).status == "converged"
    points = torch.rand(100, 2, dtype=torch.float64)
    assert (model(points) - problem.exact(points)).abs().max() < 1e-13


@pytest.mark.parametrize("hatted", [False, True])
def test_a_network_warm_starts_a_bwler_and_the_solver(hatted):
    net, problem = MLP(1, width=8, depth=1), rod()
    net = BWLerHat(net, Chebyshev(10, 0, 1)) if hatted else net
    train(net, problem, "nncg", 40, points=20, progress=False)
    assert distance(net) < 1e-2
    model = BWLer.from_function(net, Chebyshev(17, 0, 1))
    assert train(model, problem, "nncg", 10, progress=False).loss[0] < 1e-1
    assert distance(model) < 1e-13
    assert distance(bwler.solve(problem, 16, initial=net)) < 1e-13


def test_adams_rate_follows_the_cosine():
    # With a gradient of constant sign and size, each step of Adam is its rate.
    model, path = Formula(lambda x: 1 + 0 * x), [1.0]
    problem = pose(LINE, lambda s: (s.u + 9).sqrt())
    train(
        model, problem, steps=10, callback=lambda _: path.append(model.scale.item()), progress=False
    )
    rates = [1e-6 + (1e-3 - 1e-6) * (1 + math.cos(math.pi * k / 10)) / 2 for k in range(10)]
    assert -np.diff(path) == pytest.approx(rates, rel=1e-6)


@pytest.mark.parametrize("steps", [3, 100])
def test_nan_stops_it_with_the_last_good_parameters(steps):
    model = Formula(lambda x: 1 + 0 * x)
    with pytest.warns(RuntimeWarning, match="not finite after 3 steps"):
        history = train(model, pose(LINE, lambda s: s.u.sqrt()), steps=steps, lr=0.4, final_lr=0.4)
    assert history.status == "nan"
    assert model.scale.item() == pytest.approx(0.2)


def test_the_seed_decides_the_run():
    runs = [
        train(BWLer(Chebyshev(5, 0, 1)), rod(), "adam", 3, "uniform", seed=s).loss
        for s in (0, 0, 1)
    ]
    assert runs[0] == runs[1] != runs[2]


def test_the_bar_and_the_plot(capsys, tmp_path):
    history = train(BWLer(Chebyshev(5, 0, 1)), rod(), steps=4, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert list(history.plot(tmp_path / "loss.png").axes[0].lines[0].get_ydata()) == history.loss
    assert repr(history).startswith("History(4 steps, finished, loss 4.19e+02")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"optimizer": "sgd"}, "got 'sgd'"), ({"steps": 1e3}, "got 1000.0"), ({"rank": 3}, "rank")],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(BWLer(Chebyshev(5, 0, 1)), rod(), **options)
