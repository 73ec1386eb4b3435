import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn, tensor

from bwler.optim import SSBroyden
from bwler.optim._line_search import Sample, wolfe_search
from bwler.optim._ssbroyden import _update


def minimise(function, start, steps=500):
    x = start.clone().requires_grad_()
    optimizer, losses = SSBroyden([x]), []
    while len(losses) < steps and optimizer.status == "running":
        losses.append(optimizer.step(lambda: function(x)).item())
    assert all(b <= a for a, b in itertools.pairwise(losses))
    assert optimizer.status == "converged"
    return x.detach()


@given(st.integers(1, 8), st.floats(-3, 3))
def test_an_update_meets_the_secant_equation_and_stays_positive(n, decades):
    roots = randn(2, n, n)
    inverse, hessian = roots @ roots.mT + 0.1 * torch.eye(n)
    step = randn(n)
    change = 10**decades * hessian @ step
    b = step @ torch.linalg.solve(inverse, step) / (step @ change)
    _update(inverse, step, change, b.item())
    assert_near(inverse @ change, step, 1e-9)
    assert_near(inverse, inverse.T, 1e-12)
    assert torch.linalg.eigvalsh(inverse)[0] > 0


@given(st.floats(-6, 4))
def test_the_search_meets_wolfes_conditions(decades):
    def sample(length):
        x = length * 10**decades
        if x >= 2:
            return Sample(length, math.nan, math.nan, None)
        return Sample(length, -math.log(2 - x) - 3 * x, (1 / (2 - x) - 3) * 10**decades, None)

    start = sample(0)
    end = wolfe_search(sample, start)
    assert end.loss <= start.loss + 1e-4 * end.length * start.slope
    assert abs(end.slope) <= 0.9 * abs(start.slope)


@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
def test_rosenbrock_at_any_scale(scale):
    def rosenbrock(x):
        return scale * (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    assert_near(minimise(rosenbrock, tensor([-1.2, 1, 0])), [1.0] * 3, 1e-10)


def test_a_quadratic_whose_curvatures_span_ten_decades():
    matrix = torch.linalg.qr(randn(20, 20)).Q * torch.logspace(0, 5, 20, dtype=torch.float64)
    target = randn(20)
    assert_near(
        minimise(lambda x: ((x - target) @ matrix).square().sum(), 0 * target), target, 1e-9
    )


def test_a_closure_may_change_between_steps():
    x, centre = tensor([0.0, 0.0]).requires_grad_(), tensor([1.0, 2.0])
    optimizer = SSBroyden([x])

    def closure():
        return (x - centre).square().sum()

    for _ in range(2):
        centre += 1
        before = closure().item()
        assert optimizer.step(closure).item() == before


def test_a_closure_that_calls_backward():
    def closure():
        (loss := x.square().sum()).backward()
        return loss

    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="without calling backward"):
        SSBroyden([x]).step(closure)


def test_too_many_parameters():
    x = torch.ones(30_000, requires_grad=True)
    with pytest.raises(ValueError, match="got 30,000"):
        SSBroyden([x]).step(x.sum)
