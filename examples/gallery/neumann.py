"""Poisson with Neumann conditions. They leave a constant open, which the mean settles."""

from math import sin
from typing import Any

import torch
from torch import Tensor

import bwler


def exact(s: Any) -> Tensor:
    return torch.sin(s.x + 2 * s.y) + s.x**2


box = bwler.Box(x=(0, 1), y=(0, 1))
problem = bwler.Problem(box)
problem.equation(lambda s: s.lap(s.u) - 2 + 5 * torch.sin(s.x + 2 * s.y))
problem.condition(lambda s: s.u_n - (s.grad(exact(s)) * s.normal).sum(0), on=box.boundary)
problem.integral(lambda s: s.u, equals=(sin(1) + sin(2) - sin(3)) / 2 + 1 / 3)
solution = bwler.solve(problem, tol=1e-11)

squares = solution.integrate(lambda s: ((s.u - exact(s)) ** 2, exact(s) ** 2))
errors = {"u": (squares[0] / squares[1]).sqrt().item()}
print(errors)
