"""The catalogue: benchmark problems, each with its reference solution as `exact(points)`."""

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.pde import Box, Problem

__all__ = ["convection", "reaction", "wave"]


def _of_points(formula: Callable[..., Tensor]) -> Callable[[Any], Tensor]:
    """Makes a formula in the coordinates a function from points `(M, d)` to `(M, 1)`."""

    def exact(points: Any) -> Tensor:
        device = points.device if isinstance(points, Tensor) else None
        coordinates = torch.as_tensor(points, dtype=torch.float64, device=device).unbind(-1)
        return formula(*coordinates).unsqueeze(-1)

    return exact


def convection(c: float = 40) -> Problem:
    """u_t + c u_x = 0, periodic on [0, 2π], from sin x."""
    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    problem = Problem(box)
    problem.equation(lambda s: s.u_t + c * s.u_x)
    problem.condition(lambda s: s.u - torch.sin(s.x), on=box.face(t=0))
    problem.exact = _of_points(lambda t, x: torch.sin(x - c * t))
    return problem


def reaction(rho: float = 5) -> Problem:
    """u_t = rho u (1 - u), periodic on [0, 2π], from a Gaussian bump."""

    def bump(x: Tensor) -> Tensor:
        return torch.exp(-8 * (x / pi - 1) ** 2)

    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - rho * s.u * (1 - s.u))
    problem.condition(lambda s: s.u - bump(s.x), on=box.face(t=0))
    problem.exact = _of_points(lambda t, x: 1 / (1 + (1 / bump(x) - 1) * torch.exp(-rho * t)))
    return problem


def wave(beta: int = 5) -> Problem:
    """u_tt = 4 u_xx on [0, 1] with fixed ends, from sin πx + sin(beta πx) / 2 at rest."""
    if beta % 1:
        raise ValueError(f"beta must be a whole number for the ends to stay fixed, got {beta!r}")

    def string(t: Tensor, x: Tensor) -> Tensor:
        overtone = torch.sin(beta * pi * x) * torch.cos(2 * beta * pi * t)
        return torch.sin(pi * x) * torch.cos(2 * pi * t) + overtone / 2

    box = Box(t=(0, 1), x=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_tt - 4 * s.u_xx)
    problem.condition(
        lambda s: s.u - torch.sin(pi * s.x) - torch.sin(beta * pi * s.x) / 2, on=box.face(t=0)
    )
    problem.condition(lambda s: s.u_t, on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.exact = _of_points(string)
    return problem


class _Entry(NamedTuple):
    make: Callable[[], Problem]
    grid: tuple[int, ...]


# What the command line offers, each with the grid that the paper uses.
_CATALOGUE = {
    "convection": _Entry(convection, (81, 80)),
    "reaction": _Entry(reaction, (81, 81)),
    "wave": _Entry(wave, (41, 41)),
}
