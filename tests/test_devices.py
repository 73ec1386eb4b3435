"""Everything follows its tensors' device, and nothing is made on the default device by accident."""

import warnings
from math import pi

import pytest
import torch
from oracle import assert_near
from posing import START, WALLS, error, pose
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

import bwler
from bwler import Box, BWLer, Chebyshev, Fourier, solve
from bwler.ops import _backend

CPU, OTHER = torch.device("cpu"), torch.device("mps")


class SecondDevice(TorchFunctionMode):
    """Pretends that some CPU tensors are on another device, and refuses to mix the two kinds."""

    storages = WeakIdKeyDictionary()  # for all instances, since bwler keeps some tensors

    def holds(self, tensor):
        return tensor.untyped_storage() in self.storages

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.device:
            return func(*args, **(kwargs or {}))
        name = getattr(getattr(func, "__self__", None), "__name__", func.__name__)
        leaves = tree_leaves((args, kwargs or {}))
        tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
        there = any(self.holds(x) for x in tensors)
        if there and name in ("device", "is_cpu"):
            return OTHER if name == "device" else False
        named = [
            torch.device(x)
            for x in leaves
            if isinstance(x, torch.device) or (isinstance(x, str) and x == "cpu")
        ]
        moves = name in ("to", "cpu") or named
        if moves:
            there = named[0] == OTHER if named else name == "to" and self.holds(tensors[-1])
        elif there and (name == "numpy" or any(x.ndim and not self.holds(x) for x in tensors)):
            raise RuntimeError(f"{name} got tensors on two devices")
        args, kwargs = tree_map(
            lambda x: CPU if isinstance(x, torch.device) else x, (args, kwargs or {})
        )
        result = func(*args, **kwargs)
        if moves and tensors and result is tensors[0] and there != self.holds(result):
            result = result.clone()
        for x in tree_leaves(result):
            if there and isinstance(x, torch.Tensor):
                self.storages[x.untyped_storage()] = True
        return result


@pytest.fixture(params=["default is meta", "simulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if request.param == "simulated":
        monkeypatch.setattr(_backend, "_warn_once", lambda _: None)
        with SecondDevice():
            yield OTHER
    else:
        with torch.device("meta"):
            yield torch.device("cuda", 0) if request.param == "gpu" else CPU


def test_the_simulation_refuses_to_mix_devices():
    with SecondDevice(), pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device=OTHER) + torch.ones(2)


@pytest.mark.parametrize("module", [bwler.ops, bwler.reference])
@pytest.mark.parametrize("n", [9, 1100])
def test_ops(device, module, n):
    axes = Chebyshev(n, 0, 1.25), Fourier(6)
    t, x = (axis.nodes(device=device) for axis in axes)
    values = (t[:, None] ** 2 * x.sin()).requires_grad_()
    points = torch.full((300, 2), 0.5, dtype=torch.float64, device=device, requires_grad=True)
    slopes = module.from_coeffs(
        module.to_coeffs(module.differentiate(values, (1, 0), axes), axes), axes
    )
    total = (
        module.bary_interp(slopes, points, axes, (0, 1), outside="nan").mean()
        + module.bary_interp_grid(values, [[1.0], [pi / 2]], axes).sum()
        + module.integrate(values, axes)
    )
    assert [r.device for r in (total, *torch.autograd.grad(total, (values, points)))] == [
        device
    ] * 3
    assert total.item() == pytest.approx(1 + 0.8775825618903728, abs=1e-9)


def test_models(device):
    model = BWLer.from_function(lambda p: p**2, Chebyshev(3), device=device)
    assert model([0.5]).device == device
    assert model.derivative([0.5], 1).item() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["periodic", "nonlinear"])
def test_the_solver_goes_where_the_residuals_tensors_are(device, kind, tmp_path):
    rate = torch.ones(1, dtype=torch.float64, device=device)
    if kind == "periodic":
        box, grid = Box(t=(0, 1), x=(0, 2 * pi), periodic="x"), (14, 4)
        problem = pose(box, lambda s: s.u_t + rate * s.u_x, (lambda s: s.u - s.x.sin(), START))
    else:
        box, grid = Box(t=(0, 1), x=(0, 1)), (20, 3)
        problem = pose(box, lambda s: s.u_t + rate * s.u * s.u_x, (lambda s: s.u - s.x, START))
        problem.condition(lambda s: s.u, box.boundary, where=lambda s: s.x < 0.5)
    solution = solve(problem, grid)
    assert solution([[0.5, 0.5]]).device == device
    exact = {"periodic": lambda t, x: (x - t).sin(), "nonlinear": lambda t, x: x / (1 + t)}[kind]
    assert error(solution, exact) < 1e-13
    assert solution.plot(tmp_path / "u.png").axes


def test_the_solver_takes_a_device(device):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx - 2, (lambda s: s.u - s.x, WALLS))
    solution = solve(problem, device=device)
    assert solution([0.5]).device == device
    assert solution([0.5]).item() == pytest.approx(0.25, abs=1e-14)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "nncg"])
def test_training_follows_the_model(device, optimizer):
    problem = pose(Box(x=(0, 1)), lambda s: s.u_xx - 2, (lambda s: s.u - s.x, WALLS))
    model = BWLer(Chebyshev(4, 0, 1, stencil=3), device=device)
    if device == OTHER:  # autograd's own tensors escape the simulation
        assert problem.loss(model, "uniform").device == problem.loss(model).device == device
        return
    history = bwler.train(model, problem, optimizer, 3, "uniform", progress=False)
    assert problem.loss(model) < history.loss[0]


def test_panels_and_shapes(device):
    problem = pose(
        Box(x=(-1, 1)) - bwler.Ball(0.9, 0.4), lambda s: s.u_xx - 2, (lambda s: s.u - s.x**2, WALLS)
    )
    solution = solve(problem, bwler.Piecewise(4, [-1, 0, 0.7, 1]), device=device)
    assert solution([0.3]).device == device
    assert solution([0.3]).item() == pytest.approx(0.09, abs=1e-11)


def test_a_device_with_no_kernels_warns_once():
    _backend._warn_once.cache_clear()
    with SecondDevice(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nodes = Chebyshev(4).nodes(device=OTHER)
        results = bwler.ops.differentiate(nodes**2, 1), 2 * bwler.ops.bary_interp(nodes, nodes)
        assert_near(results[0], results[1], 1e-15)
    assert ["no native kernels for mps" in str(warning.message) for warning in caught] == [True]
