"""A disc of k = 1000 in k = 1. Far from it, the temperature has a uniform gradient."""

from typing import Any

import torch
from torch import Tensor

import bwler

K, RADIUS = 1000.0, 0.4
box, core = bwler.Box(x=(-1, 1), y=(-1, 1)), bwler.Ball((0, 0), RADIUS)


def exact(s: Any) -> Tensor:
    return s.x * (1 - (K - 1) / (K + 1) * (RADIUS**2 / (s.x**2 + s.y**2)).clamp(max=1))


problem = bwler.Problem(box)
problem.equation(lambda s: s.div(torch.where(s.inside(core), K, 1.0) * s.grad(s.u)))
problem.condition(lambda s: s.u - exact(s), on=box.boundary)
solution = bwler.solve(problem, tol=1e-10)

squares = solution.integrate(lambda s: ((s.u - exact(s)) ** 2, exact(s) ** 2))
errors = {"u": (squares[0] / squares[1]).sqrt().item()}
print(errors)
