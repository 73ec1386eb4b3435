import copy
import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn, tensor

from bwler.optim import GaussNewton, _linearisation
from bwler.optim._forms import Dual, MatrixFree, Primal
from bwler.optim._products import Products
from bwler.optim._squares import ALONE


def minimise(function, *starts, steps=200):
    """Returns the status and the end point, and checks that the loss never rose."""
    params = [x.clone().requires_grad_() for x in starts]
    optimizer, losses = GaussNewton(params), []
    while len(losses) < steps and optimizer.status == "running":
        losses.append(optimizer.step(lambda: function(*params)).item())
    assert all(b <= a for a, b in itertools.pairwise(losses))
    return optimizer.status, *(x.detach() for x in params)


def valley(x):
    return torch.cat([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


@given(st.integers(1, 250), st.integers(1, 250), st.sampled_from([1.0, 1e-6]))
def test_the_forms_solve_the_damped_problem(rows, columns, damping):
    matrix, residuals, step = randn(rows, columns), randn(rows), randn(columns)
    matrix /= matrix.norm()
    stacked = np.vstack([matrix, math.sqrt(damping) * np.eye(columns)])
    expected = scipy.linalg.lstsq(stacked, np.pad(matrix @ step - residuals, (0, columns)))[0]
    x = randn(columns).requires_grad_()
    ones = torch.ones_like(residuals), torch.ones_like(step)
    matrix_free = MatrixFree(Products(matrix @ x, [x]), *ones, (1, columns), ALONE)
    for form in Primal(matrix, ALONE), Dual(matrix, ALONE), matrix_free:
        assert_near(form.damped(damping)(residuals, step), expected, 1e-8)
        assert_near(form.times(step), matrix @ step, 1e-13)


@pytest.mark.parametrize("shape", [(90, 30), (40, 30), (30, 40)])
def test_singular_values_that_a_gram_matrix_would_lose(shape):
    left, right = (torch.linalg.qr(randn(n, 30)).Q for n in shape)
    matrix = left * torch.logspace(0, -12, 30, dtype=torch.float64) @ right.T
    target = right @ randn(30)
    status, x = minimise(lambda x: matrix @ (x - target), 0 * target)
    assert status == "converged"
    assert (right.T @ (x - target)).abs().max() < 1e-3


@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
def test_a_curved_valley_at_any_scale(scale):
    status, x = minimise(lambda x: scale * valley(x), tensor([-1.2, 1, -1.2, 1]))
    assert status == "converged"
    assert_near(x, [1.0] * 4, 1e-14)


def test_a_noisy_fit_whose_numbers_differ_by_many_decades():
    t = torch.linspace(0, 3e6, 40, dtype=torch.float64)
    data = 2e9 * (-1e-6 * t).exp() * (1 + 0.01 * randn(40))
    expected = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t),
        t.numpy() / 1e6,
        data.numpy() / 1e9,
        xtol=1e-14,
        ftol=1e-14,
    )[0]
    status, a, b = minimise(lambda a, b: a * (-b * t).exp() - data, tensor(1e8), tensor(1e-5))
    assert status == "converged"
    assert [a.item() / 1e9, b.item() * 1e6] == pytest.approx(expected, rel=1e-6)


def test_complex_numbers_and_a_step_that_gives_nan():
    status, z, x = minimise(
        lambda z, x: torch.cat([z**2 - 2j, x.log() + 5]), tensor([2.0]) + 0.5j, tensor([10.0])
    )
    assert (status, z.item(), x.item()) == (
        "converged",
        pytest.approx(1 + 1j),
        pytest.approx(math.exp(-5)),
    )


def test_a_sketch_grows_until_it_holds_the_rank(monkeypatch):
    monkeypatch.setattr("bwler.optim._gauss_newton.FIRST_SKETCH", 4)
    matrix, target = randn(300, 12) @ randn(12, 400), randn(400)
    x = torch.zeros_like(target, requires_grad=True)
    optimizer = GaussNewton([x])
    for _ in range(20):
        optimizer.step(lambda: matrix @ (x - target))
    assert (matrix @ (x - target)).norm() < 1e-10
    assert 12 < optimizer.state[x]["sketch"] < 150


def test_no_jacobian_passes_the_limit_of_memory(monkeypatch):
    class Noting(Primal):
        def __init__(self, jacobian, group):
            shapes.append(jacobian.shape)
            super().__init__(jacobian, group)

    shapes, matrix = [], randn(50, 3) @ randn(3, 40)
    monkeypatch.setattr(_linearisation, "_MOST_NUMBERS", 500)
    monkeypatch.setattr(_linearisation, "Primal", Noting)
    x = minimise(lambda x: matrix @ (x - 1), torch.zeros(40).double(), steps=8)[1]
    assert set(shapes) == {(50, 10)}
    assert (matrix @ (x - 1)).norm() < 1e-10


def test_a_wrong_slope_stalls_with_a_warning():
    with pytest.warns(RuntimeWarning, match="GaussNewton stalled"):
        status, x = minimise(lambda x: 2 * x.detach() - x, tensor([1.0]))
    assert (status, x.item()) == ("stalled", 1)


def test_its_state_resumes_it():
    x = tensor([-1.2, 1]).requires_grad_()
    first = GaussNewton([x])
    first.step(lambda: valley(x))
    y = x.detach().clone().requires_grad_()
    second = GaussNewton([y])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    first.step(lambda: valley(x))
    second.step(lambda: valley(y))
    assert torch.equal(x, y)


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (lambda x: x.sum(), TypeError, "not their sum of squares"),
        (lambda x: x + torch.rand(1), ValueError, "gave different residuals"),
        (lambda x: x.detach(), ValueError, "no gradient"),
        (lambda x: (x - 2).log(), FloatingPointError, "loss is nan"),
        (lambda x: (x - 1).sqrt(), FloatingPointError, "no finite slope"),
    ],
)
def test_bad_closures(function, kind, message):
    with pytest.raises(kind, match=message):
        minimise(function, tensor([1.0]))
