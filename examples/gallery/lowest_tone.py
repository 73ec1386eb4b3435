"""The drum of a given area with the lowest tone. From a curve of 16 numbers, it finds the disc."""

from math import pi

import torch
from scipy.optimize import minimize
from torch import Tensor

import bwler

n = torch.arange(2.0, 10, dtype=torch.float64)  # the wavenumber 1 would only shift a disc
units = (20 * n.repeat(2)) ** -0.5  # in which the tone has about the same curvature in each number


def lowest_mode(p: Tensor) -> bwler.Solution:
    def outline(s: Tensor) -> tuple[Tensor, Tensor]:
        angles = 2 * pi * torch.outer(s, n)
        radius = (1 + torch.cat([angles.cos(), angles.sin()], 1) @ p) / (1 + p @ p / 2).sqrt()
        return radius * torch.cos(2 * pi * s), radius * torch.sin(2 * pi * s)  # the area is π

    domain = bwler.Box(x=(-1.5, 1.5), y=(-1.5, 1.5)) & bwler.Curve(outline)
    problem = bwler.Problem(domain)
    problem.unknown("lam", guess=0)
    problem.equation(lambda s: s.lap(s.u) + s.lam * s.u)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return bwler.eigensolve(problem, tol=min(1e-3, 1e-9 + p.norm().item() / 100))[0]


def tone(numbers: list[float]) -> tuple[float, Tensor]:
    q = torch.tensor(numbers, requires_grad=True)
    value = lowest_mode(units * q).unknown("lam")
    return value.item(), torch.autograd.grad(value, q)[0]


start = 3 * torch.arange(16).cos() / n.repeat(2) ** 1.5
best = torch.tensor(minimize(tone, start, jac=True, method="BFGS", tol=1e-7).x)
first, solution = lowest_mode(units * start), lowest_mode(units * best)
errors = {"radius": (units * best).abs().sum().item()}
print(errors)
