import copy
import itertools
import subprocess
import sys
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn, tensor

from bwler.optim import NNCG
from bwler.optim._lbfgs import ScaledLBFGS

BOTH = pytest.mark.parametrize("make", [NNCG, ScaledLBFGS])


def minimise(function, start, make=NNCG, steps=100, **options):
    """Returns the end point and the optimizer, and checks that the loss never rose."""
    x = start.clone().requires_grad_()
    optimizer, losses = make([x], **options), []
    while len(losses) < steps and optimizer.status == "running":
        losses.append(optimizer.step(lambda: function(x)).item())
    assert all(b <= a for a, b in itertools.pairwise([*losses, function(x).item()]))
    return x.detach(), optimizer


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@BOTH
@pytest.mark.parametrize("scale", [1, 1e-14, 1e14, 1e-100])
def test_the_scale_of_a_quadratic_has_no_effect(make, scale):
    matrix, target = randn(30, 12), randn(12)
    x, _ = minimise(lambda x: scale * (matrix @ (x - target)).square().sum(), 0 * target, make)
    assert_near(x, target, 1e-12)


def test_nncg_takes_the_same_path_at_any_scale():
    ends = [
        minimise(lambda x, s=s: s * rosenbrock(x), tensor([-1.2, 1, 0]), steps=6)[0]
        for s in (1, 1e-14)
    ]
    assert_near(*ends, 1e-8)


@BOTH
def test_a_full_step_that_gives_nan(make):
    x, _ = minimise(lambda x: (x - x.log()).sum(), tensor([10.0]), make)
    assert x.item() == pytest.approx(1, abs=1e-7)


@BOTH
def test_rosenbrock(make):
    assert_near(minimise(rosenbrock, tensor([-1.2, 1]), make)[0], [1.0, 1], 1e-10)


@pytest.mark.parametrize("mu", [None, 1e-2])
def test_a_huge_hessian_of_rank_one(mu):
    direction = randn(20)
    x, optimizer = minimise(lambda x: 1e12 * (direction @ x - 1) ** 2, 0 * direction, rank=5, mu=mu)
    assert (direction @ x).item() == pytest.approx(1, abs=1e-14)
    assert optimizer.status == "converged"


@pytest.mark.parametrize("start", [[0.1, 1, 0.01], [0, 1, 0], [0, 0, 0]])
def test_an_indefinite_hessian_and_its_saddle(start):
    x, _ = minimise(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + (x[2] ** 2 - 4) ** 2, tensor(start)
    )
    assert_near(x.abs(), [1.0, 0, 2], 1e-12)


@given(st.integers(1, 25), st.integers(1, 40), st.integers(0, 8))
def test_any_rank_solves_an_ill_conditioned_quadratic(n, rank, digits):
    rotation, target = torch.linalg.qr(randn(n, n)).Q, randn(n)
    matrix = torch.logspace(0, digits / 2, n, dtype=torch.float64)[:, None] * rotation
    x, _ = minimise(
        lambda x: (matrix @ (x - target)).square().sum(), 0 * target, steps=12, rank=rank
    )
    assert_near(x, target, 1e-10)


def test_the_preconditioner_removes_the_large_eigenvalues():
    stiffness = torch.cat([torch.logspace(3, 8, 30), torch.ones(170)]).double()
    errors = [
        (
            minimise(
                lambda x: stiffness @ (x - 1) ** 2,
                0 * stiffness,
                steps=1,
                rank=r,
                cg_steps=12,
                mu=0,
            )[0]
            - 1
        ).norm()
        for r in (1, 40)
    ]
    assert errors[1] < 1e-6 < 1 < errors[0]


def test_a_fixed_mu_is_the_damped_newton_step():
    stiffness = tensor([1, 2, 5])
    x, _ = minimise(lambda x: stiffness @ (x - 1) ** 2 / 2, 0 * stiffness, steps=1, mu=0.5)
    assert_near(x, stiffness / (stiffness + 0.5), 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_dtypes_groups_and_unused_or_frozen_parameters(dtype):
    x, unused, y = (torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in (3, 2, (2, 2)))
    target, frozen = torch.randn(3, dtype=dtype), torch.ones(1, dtype=dtype)
    optimizer, before = (
        NNCG([{"params": [x, unused]}, {"params": [frozen, y]}]),
        torch.get_rng_state(),
    )
    for _ in range(8):
        optimizer.step(lambda: sum((r * r.conj()).real.sum() for r in (x - target, y - frozen)))
    assert_near(torch.cat([x - target, unused, (y - 1).flatten()]).abs(), [0.0] * 9, 1e-6)
    assert optimizer.state[x]["vectors"].dtype == x.real.dtype
    assert torch.equal(torch.get_rng_state(), before)


def test_a_stall_is_reported():
    class Misleading(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x.clone())
        backward = staticmethod(lambda _, grad: -grad)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x, optimizer = minimise(lambda x: Misleading.apply(x).square().sum(), tensor([1.0]))
    assert (x.item(), optimizer.status) == (1, "stalled")
    assert "NNCG stalled at a loss of 1.000e+00" in str(caught[-1].message)


def test_an_interrupted_step_changes_nothing():
    x, calls = tensor([3.0], requires_grad=True), itertools.count()

    def closure():
        if next(calls):
            raise KeyboardInterrupt
        return x.square().sum()

    with pytest.raises(KeyboardInterrupt):
        NNCG([x]).step(closure)
    assert x.item() == 3


RUN = """
import sys, torch, bwler

def run(steps, mu, state=None):
    torch.manual_seed(0)
    model, generator = bwler.MLP(2, width=6, depth=2), torch.Generator().manual_seed(3)
    optimizer = bwler.optim.NNCG(model.parameters(), 8, mu=mu, refresh=3, cg_steps=5)
    loss = bwler.problems.reaction().loss
    if state:
        model.load_state_dict(state[0])
        optimizer.load_state_dict(state[1])
        generator.set_state(state[2])
    for _ in range(steps):
        at = generator.get_state()
        optimizer.step(lambda: loss(model, "uniform", points=50, generator=generator.set_state(at)))
    return model.state_dict(), optimizer.state_dict(), generator.get_state()
"""


def test_five_steps_and_five_more_in_a_new_process_are_ten(tmp_path):
    exec(RUN, names := {})
    path, dampings = tmp_path / "state.pt", (None, 0.1)
    torch.save({mu: names["run"](5, mu) for mu in dampings}, path)
    more = (
        "torch.save({mu: run(5, mu, s) for mu, s in torch.load(sys.argv[1]).items()}, sys.argv[1])"
    )
    threads = f"torch.set_num_threads({torch.get_num_threads()})\n"
    subprocess.run([sys.executable, "-c", RUN + threads + more, path], check=True)
    for mu in dampings:
        whole, resumed = names["run"](10, mu), torch.load(path)[mu]
        torch.testing.assert_close(resumed[0], whole[0], rtol=0, atol=0)
        assert torch.equal(resumed[2], whole[2])


def test_a_state_dict_is_a_snapshot():
    _, optimizer = minimise(rosenbrock, tensor([-1.2, 1]), steps=2)
    snapshot = optimizer.state_dict()["state"][0]
    copied = copy.deepcopy(snapshot)
    optimizer.step(lambda: rosenbrock(optimizer.param_groups[0]["params"][0]))
    assert (snapshot["steps"], snapshot["damping"]) == (2, copied["damping"])


@pytest.mark.parametrize(
    ("options", "closure", "message"),
    [
        ({"rank": 0}, None, "rank must be .* got 0"),
        ({"mu": -1}, None, "mu must be .* got -1"),
        ({}, None, "needs a closure"),
        ({}, lambda x: x, "one number"),
        ({}, lambda x: x.sum().detach(), "no gradient"),
        ({}, lambda x: (-x).log().sum(), "the loss is nan"),
        ({}, lambda x: [loss := x.square().sum(), loss.backward()][0], "without calling backward"),
    ],
)
def test_bad_use(options, closure, message):
    x = tensor([1, 2], requires_grad=True)
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        NNCG([x], **options).step(closure and (lambda: closure(x)))
