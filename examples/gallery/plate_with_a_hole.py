"""An elastic plate with a hole. It is pulled along x, and the hole is free of traction."""

from typing import Any

import torch
from torch import Tensor

import bwler

MU, POISSON, RADIUS = 1.0, 0.3, 0.3
LAMBDA, KAPPA = 2 * MU * POISSON / (1 - POISSON), (3 - POISSON) / (1 + POISSON)  # plane stress


def stress(s: Any) -> Tensor:
    gradient = s.grad((s.u, s.v))
    identity = torch.eye(2, dtype=torch.float64)[..., None]
    return MU * (gradient + gradient.transpose(0, 1)) + LAMBDA * s.div((s.u, s.v)) * identity


def kirsch(s: Any) -> Tensor:
    """The displacement under a unit stress, from its complex potentials."""
    z = torch.complex(s.x, s.y) / RADIUS
    phi, slope, psi = z / 4 + 1 / (2 * z), 1 / 4 - 1 / (2 * z**2), (-z - 1 / z + 1 / z**3) / 2
    moved = RADIUS * (KAPPA * phi - z * slope.conj() - psi.conj()) / (2 * MU)
    return torch.stack([moved.real, moved.imag])


def misfit(s: Any) -> Tensor:
    return torch.stack([s.u, s.v]) - kirsch(s)


box, hole = bwler.Box(x=(-1, 1), y=(-1, 1)), bwler.Ball((0, 0), RADIUS)
problem = bwler.Problem(box - hole, fields=("u", "v"))
problem.equation(lambda s: s.div(stress(s)))
problem.condition(lambda s: (stress(s) * s.normal).sum(1), on=hole.boundary)
problem.condition(misfit, on=box.boundary)
solution = bwler.solve(problem, tol=5e-11)

squares = solution.integrate(lambda s: (misfit(s) ** 2, kirsch(s) ** 2)).sum(1)
errors = {"u, v": (squares[0] / squares[1]).sqrt().item()}
print(errors)
