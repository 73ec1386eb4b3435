"""The catalogue's reference solutions, against other methods."""

from math import pi

import numpy as np
import pytest
import torch
from oracle import assert_near, tensor
from scipy import integrate, special

from bwler import problems


@pytest.mark.parametrize("nu", [0.1, 1, 5])
def test_burgers_against_its_bessel_series(nu):
    t, x = np.random.default_rng(0).uniform((0, -1), (1, 1), (50, 2)).T
    k = np.arange(1, 60)[:, None]
    terms = (-1) ** k * special.ive(k, 1 / (2 * pi * nu)) * np.exp(-nu * (k * pi) ** 2 * t)
    total = special.ive(0, 1 / (2 * pi * nu)) + 2 * (terms * np.cos(k * pi * x)).sum(0)
    expected = 4 * pi * nu * (k * terms * np.sin(k * pi * x)).sum(0) / total
    assert_near(problems.burgers(nu).exact(np.stack([t, x], 1))[:, 0], expected, 1e-14)


@pytest.mark.parametrize(
    ("t", "x"), [(0.01, 0.4), (0.4, 0.001), (0.5, -0.01), (1, 0.003), (1, 0.9)]
)
def test_burgers_at_the_front_against_gauss_panels(t, x):
    nu = 0.01 / pi

    def weight(y):
        return np.exp(-np.cos(pi * y) / (2 * pi * nu) - (x - y) ** 2 / (4 * nu * t))

    def integral(f):
        edges = np.linspace(-1.5, 1.5, 61) + x
        return sum(integrate.fixed_quad(f, a, a + 0.05, n=50)[0] for a in edges[:-1])

    expected = -integral(lambda y: np.sin(pi * y) * weight(y)) / integral(weight)
    assert problems.burgers().exact([[t, x]]).item() == pytest.approx(expected, abs=1e-13)


def test_burgers_at_the_start():
    x = torch.linspace(-1, 1, 9, dtype=torch.float64)
    assert_near(problems.burgers().exact(torch.stack([0 * x, x], 1))[:, 0], -(pi * x).sin(), 1e-15)
    assert problems.burgers().exact(tensor([]).reshape(0, 2)).shape == (0, 1)


def test_the_harmonic_series_meets_its_conditions_and_has_the_mean_value_property():
    exact, turn = problems.poisson().exact, torch.rand(500, dtype=torch.float64)
    circle = torch.stack([(2 * pi * turn).cos(), (2 * pi * turn).sin()], 1)
    assert_near(exact(tensor([-0.3, 0.3]) + 0.1 * circle), [[0.0]] * 500, 1e-13)
    assert_near(exact(torch.stack([turn - 0.5, 0 * turn - 0.5], 1)), [[1.0]] * 500, 1e-13)
    angles = torch.arange(64).double() * (2 * pi / 64)
    ring = tensor([0.1, 0]) + 0.1 * torch.stack([angles.cos(), angles.sin()], 1)
    assert_near(exact(ring).mean(0), exact([0.1, 0]), 1e-14)


@pytest.mark.parametrize("name", ["kovasznay", "helmholtz", "heat", "poisson_3d"])
def test_a_closed_form_satisfies_its_problem(name):
    problem = getattr(problems, name)()
    assert problem.loss(problem.exact, "uniform", points=100) < 1e-24
