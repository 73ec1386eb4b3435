"""Two layers. A flux of 1 passes through conductivities of 300 and 1.5."""

from typing import Any

import torch
from torch import Tensor

import bwler


def flux(s: Any) -> Tensor:
    return torch.where(s.x > 1, 300.0, 1.5) * s.u_x


box = bwler.Box(x=(0, 2))
problem = bwler.Problem(box)
problem.equation(lambda s: s.d(flux(s), x=1))
problem.condition(lambda s: s.u, on=box.face(x=0))
problem.condition(lambda s: flux(s) - 1, on=box.face(x=2))
solution = bwler.solve(problem, tol=1e-10)


def exact(s: Any) -> Tensor:
    return s.x.clamp(max=1) / 1.5 + (s.x - 1).clamp(min=0) / 300


squares = solution.integrate(lambda s: ((s.u - exact(s)) ** 2, exact(s) ** 2))
errors = {"u": (squares[0] / squares[1]).sqrt().item()}
print(errors)
