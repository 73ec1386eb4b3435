"""The diagnostics, and the paper's theory by fitted rates."""

import math

import numpy as np
import pytest
import torch
from oracle import assert_near, cardinal, inside, randn, tensor
from posing import LINE, WALLS, pose

from bwler import BWLer, Chebyshev, Fourier
from bwler.diagnostics import collocation_condition, hessian_spectrum, interpolation_condition


def spectrum_of(eigenvalues, **options):
    x = randn(len(eigenvalues), requires_grad=True)
    return hessian_spectrum(lambda: eigenvalues @ x**2 / 2, [x], **options)


def test_a_few_distinct_eigenvalues_are_found_with_their_shares():
    spectrum = spectrum_of(tensor([-2.0] * 10 + [1.0] * 60 + [1e4] * 30), probes=1)
    assert_near(spectrum.values, [-2, 1, 1e4], 1e-12)
    assert_near(spectrum.weights, [0.1, 0.6, 0.3], 1e-12)
    assert_near(spectrum.density([-2, 1, 100]) * 0.1 * math.sqrt(2 * math.pi), [0.1, 0.6, 0], 1e-9)


def test_the_moments_of_a_dense_hessian():
    root, x = randn(300, 300), randn(300, requires_grad=True)
    spectrum = hessian_spectrum(lambda: (root @ x).square().sum() / 2, [x], steps=60, probes=20)
    eigenvalues = np.linalg.eigvalsh(root.T @ root)
    assert spectrum.largest == pytest.approx(eigenvalues[-1], rel=1e-6)
    assert spectrum.mean == pytest.approx(eigenvalues.mean(), rel=0.05)


def test_the_interpolation_matrix():
    axes = Chebyshev(6, 0, 2), Fourier(5)
    points = inside(axes, 80)
    assert interpolation_condition(axes, points) == pytest.approx(
        np.linalg.cond(cardinal(axes, points))
    )
    assert interpolation_condition(axes[0], axes[0].nodes()) == pytest.approx(1)
    assert interpolation_condition(axes, points[:29]) == math.inf


def test_the_collocation_matrix_of_a_nonlinear_problem():
    axis = Chebyshev(9, 0, 1)
    problem, x = (
        pose(LINE, lambda s: s.u_xx + s.u**2, (lambda s: s.u - 1, WALLS)),
        axis.nodes()[:, None],
    )
    equations = (cardinal([axis], x, [2]) + 2 * x.exp() * torch.eye(9)) / 3
    matrix = torch.cat([equations, torch.eye(9)[[0, 8]].double() * math.sqrt(100 / 2)])
    found = collocation_condition(problem, BWLer.from_function(torch.exp, axis))
    assert found == pytest.approx(np.linalg.cond(matrix))


@pytest.mark.parametrize("stencil", [None, 3])
def test_a_second_derivative_on_chebyshev_nodes_is_conditioned_like_n_to_the_fourth(stencil):
    problem, counts = pose(LINE, lambda s: s.u_xx, (lambda s: s.u, WALLS)), [32, 64, 128]
    found = [collocation_condition(problem, Chebyshev(n, 0, 1, stencil=stencil)) for n in counts]
    assert np.polyfit(np.log(counts), np.log(found), 1)[0] == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("pole", [0.2, 0.5])
def test_convergence_is_geometric_at_the_rate_of_the_bernstein_ellipse(pole):
    def runge(x):
        return 1 / (x**2 + pole**2)

    x, counts = torch.linspace(-1, 1, 2001, dtype=torch.float64)[:, None], range(15, 60, 8)
    errors = [
        (BWLer.from_function(runge, Chebyshev(n))(x) - runge(x)).abs().max().item() for n in counts
    ]
    assert -np.polyfit(counts, np.log(errors), 1)[0] == pytest.approx(math.asinh(pole), rel=0.02)


@pytest.mark.parametrize("kind", ["interpolation", "collocation"])
def test_gradient_descent_contracts_by_one_minus_one_over_kappa_squared(kind):
    model = BWLer(Chebyshev(6 if kind == "interpolation" else 4, 0, 1))
    if kind == "interpolation":
        x = torch.linspace(0.02, 0.98, 15, dtype=torch.float64)[:, None]
        kappa = interpolation_condition(model.axes, x)

        def loss():
            return (model(x) - x).square().mean()
    else:
        problem = pose(LINE, lambda s: s.u_x - 1, (lambda s: s.u, {"x": 0}))
        kappa = collocation_condition(problem, model, condition_weight=10)

        def loss():
            return problem.loss(model, condition_weight=10)

    optimizer = torch.optim.SGD(
        model.parameters(), 1 / hessian_spectrum(loss, model.parameters()).largest
    )
    errors = []
    for _ in range(round(8 * kappa**2)):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        errors.append((model.values - model.axes[0].nodes()).norm().item())
    late = np.log(errors[-len(errors) // 4 :])
    assert np.polyfit(range(len(late)), late, 1)[0] == pytest.approx(
        math.log(1 - kappa**-2), rel=0.02
    )
