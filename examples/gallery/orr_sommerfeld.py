"""The Orr-Sommerfeld equation. Plane Poiseuille flow has one growing wave at Re = 10⁴."""

from typing import Any

import torch
from torch import Tensor

import bwler

REYNOLDS, ALPHA = 1e4, 1.0


def orr_sommerfeld(s: Any) -> Tensor:
    vorticity = s.v_yy - ALPHA**2 * s.v
    viscous = (s.d(vorticity, y=2) - ALPHA**2 * vorticity) / (1j * ALPHA * REYNOLDS)
    return (1 - s.y**2 - s.c) * vorticity + 2 * s.v - viscous


box = bwler.Box(y=(-1, 1))
problem = bwler.Problem(box, "v", dtype=torch.complex128)
problem.unknown("c", guess=0.25)
problem.equation(orr_sommerfeld)
problem.condition(lambda s: (s.v, s.v_y), on=box.boundary)
(solution,) = bwler.eigensolve(problem, tol=1e-9)

errors = {"c": abs(solution.unknowns["c"] / (0.23752648882047 + 0.00373967062298j) - 1)}
print(errors)
