"""Gauss-Newton's Jacobians, against plain autograd through `Problem.residuals`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from loss_cases import CASES, inverse, unit
from oracle import assert_near
from posing import LINE, SQUARE, WALLS, pose
from torch import nn

import bwler
from bwler import MLP, Ball, Box, BWLer, BWLerHat, Chebyshev, problems
from bwler.optim._columns import Columns, Sketch
from bwler.optim._hessian import flatten
from bwler.optim._squares import structure_of
from bwler.pde import _batches, _jacobian


def materials():
    core = Ball((0.5, 0.5), 0.3)
    problem = pose(SQUARE, lambda s: s.div((1 + s.inside(core) + s.u**2) * s.grad(s.u)) + 1)
    problem.integral(lambda s: s.u**2, equals=2.0)
    return problem


def complex_wave():
    def equation(s):
        return s.u_xx + s.lam * s.u * s.u.conj()

    return pose(LINE, equation, (lambda s: s.u - 1j, WALLS), dtype=torch.complex128, guess=1 + 2j)


SMALL = {name: case for name, case in CASES.items() if "long" not in name} | {
    "materials": (materials, unit(5, 6), (7, 6)),
    "complex": (complex_wave, unit(6), None),
}


def compare(problem, model, *where, sketch=None, tolerance=1e-11, **options):
    params = [p for p in model.parameters() if p.requires_grad]
    params = list(dict.fromkeys([*params, *problem._system.unknowns.values()]))
    vector = problem.residuals(model, *where, **options)
    units = 1 + torch.rand(len(flatten(params)), dtype=torch.float64)
    columns = Sketch(params, units, sketch, 0) if sketch else Columns(params, units)
    squares = structure_of(vector)(params)
    with torch.no_grad():
        assert_near(squares.residuals(), vector.detach().double(), tolerance)
        matrix = squares.jacobian(columns)
    mixture = torch.randn_like(vector)
    pulled = flatten(torch.autograd.grad(vector, params, mixture, materialize_grads=True)).double()
    directions = columns.expand(torch.eye(columns.count, dtype=torch.float64))
    assert_near(mixture.double() @ matrix, directions @ pulled, tolerance)


@pytest.mark.parametrize("case", SMALL)
@pytest.mark.parametrize("kind", ["MLP", "hat", "explicit"])
def test_each_kind_of_row(case, kind):
    make, axes, points = SMALL[case]
    problem = make()
    net = MLP(len(axes), len(problem._system.fields), width=4, depth=2)
    model = {"MLP": net, "hat": BWLerHat(net, axes), "explicit": BWLer.from_function(net, axes)}
    compare(problem, model[kind], points=points or axes)
    compare(problem, model[kind], "uniform", points=30, sketch=7)


@pytest.mark.parametrize("half", ["evaluate", "differentiate"])
def test_half_a_hat(half):
    compare(inverse(), BWLerHat(MLP(2, width=3, depth=1), unit(4, 5), **{half: "net"}))


@given(st.integers(0, 3), st.integers(0, 3), st.integers(1, 3), st.integers(1, 500))
def test_any_derivative_of_any_depth_in_any_batches(along_x, along_y, depth, batch):
    problem = pose(
        Box(x=(0, 1), y=(0, 1), periodic="x"),
        lambda s: s.d("u", x=along_x, y=along_y) * s.u_x.cos(),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_jacobian, "_BATCH_NUMBERS", batch)
        patch.setattr(_batches, "_BATCH_NUMBERS", batch)
        compare(problem, MLP(2, width=3, depth=depth), points=16)


class Edges(nn.Module):
    """A layer of a Kolmogorov-Arnold network."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.values = nn.Parameter(torch.randn(outputs, inputs, 5) / 3)

    def forward(self, x):
        return bwler.ops.bary_basis(x.tanh(), Chebyshev(5)).flatten(-2) @ self.values.flatten(1).T


class Tied(nn.Module):
    """One layer twice, a plain matrix, a parameter that is frozen, and one that is never read."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)
        self.layer.bias.requires_grad_(False)
        self.last = nn.Parameter(torch.randn(2, 1))
        self.idle = nn.Parameter(torch.ones(3))

    def forward(self, x):
        return (self.layer.weight @ self.layer(x).sin().T).T.sin() @ self.last


NETWORKS = {
    "Kolmogorov-Arnold": lambda: nn.Sequential(Edges(2, 3), Edges(3, 1)),
    "tied": Tied,
    "normalised": lambda: nn.Sequential(
        nn.utils.parametrizations.weight_norm(nn.Linear(2, 4)), nn.SiLU(), nn.Linear(4, 1)
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("hatted", [False, True])
def test_other_networks(name, hatted):
    net = NETWORKS[name]().double()
    compare(inverse(), BWLerHat(net, unit(4, 5)) if hatted else net, points=25)


def test_float32():
    compare(inverse(), BWLerHat(MLP(2, width=4, dtype=torch.float32), unit(4, 5)), tolerance=1e-4)


@pytest.mark.parametrize("sketch", [None, 5])
def test_a_network_that_mixes_its_points_gets_plain_autograd(sketch):
    net = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3, affine=False), MLP(3, width=2)).double()
    with pytest.warns(UserWarning, match="far slower"):
        compare(problems.wave(), BWLerHat(net, unit(4, 5)), sketch=sketch)


def test_a_model_that_reads_an_unknown():
    problem, net = inverse(), MLP(2, width=3)
    rate = problem._system.unknowns["k"]
    net.register_forward_hook(lambda module, given, output: output * rate)
    with pytest.warns(UserWarning, match="far slower"):
        compare(problem, net, points=9)


def test_a_residual_that_calls_the_model_itself():
    net = MLP(1, width=8, depth=2)
    problem = pose(LINE, lambda s: s.u_x - net(s.x / 2)[:, 0], (lambda s: s.u - 1, {"x": 0}))
    with pytest.warns(UserWarning, match="calls a network itself"):
        compare(problem, net, points=9)


@pytest.mark.parametrize("collocation", ["nodes", "uniform", "chebyshev", "adaptive"])
def test_the_squared_norm_is_the_loss(collocation):
    problem, model = inverse(), MLP(2, width=4)
    vector, loss = (
        method(model, collocation, points=40, condition_weight=3, generator=torch.manual_seed(1))
        for method in (problem.residuals, problem.loss)
    )
    assert vector.ndim == 1
    assert vector.square().sum().item() == pytest.approx(loss.item(), rel=1e-13)


def test_a_changed_vector_loses_its_structure():
    vector = problems.wave().residuals(MLP(2, width=2), points=9)
    assert structure_of(vector) is not None
    assert structure_of(2 * vector) is None
    assert structure_of(vector.mul_(2)) is None
