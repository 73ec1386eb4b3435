"""The catalogue: benchmark problems, each with its reference solution as `exact(points)`."""

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler import _references
from bwler.geometry import Ball, Box
from bwler.pde import Problem

__all__ = [
    "allen_cahn",
    "burgers",
    "convection",
    "heat",
    "helmholtz",
    "kovasznay",
    "poisson",
    "poisson_3d",
    "reaction",
    "wave",
]


def _of_points(formula: Callable[..., Any]) -> Callable[[Any], Tensor]:
    """Makes a formula in the coordinates a function from points `(M, d)` to `(M, fields)`."""

    def exact(points: Any) -> Tensor:
        device = points.device if isinstance(points, Tensor) else None
        coordinates = torch.as_tensor(points, dtype=torch.float64, device=device).unbind(-1)
        found = formula(*coordinates)
        return torch.stack(found if isinstance(found, tuple) else (found,), -1)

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


def burgers(nu: float = 0.01 / pi) -> Problem:
    """u_t + u u_x = nu u_xx on [-1, 1] with fixed ends, from -sin πx. A front forms at x = 0."""
    if not nu > 0:
        raise ValueError(f"the viscosity nu must be positive, got {nu!r}")
    box = Box(t=(0, 1), x=(-1, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t + s.u * s.u_x - nu * s.u_xx)
    problem.condition(lambda s: s.u + torch.sin(pi * s.x), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.exact = _of_points(lambda t, x: _references.cole_hopf(t, x, nu))
    return problem


def poisson() -> Problem:
    """Δu = 0 on a square with four round holes: u = 1 on its sides, and 0 on the holes."""
    box = domain = Box(x=(-0.5, 0.5), y=(-0.5, 0.5))
    holes = [Ball((x, y), 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
    for hole in holes:
        domain = domain - hole
    problem = Problem(domain)
    problem.equation(lambda s: s.u_xx + s.u_yy)
    problem.condition(lambda s: s.u - 1, on=box.boundary)
    for hole in holes:
        problem.condition(lambda s: s.u, on=hole.boundary)
    problem.exact = _of_points(_references.four_holes)
    return problem


def allen_cahn() -> Problem:
    """u_t = 1e-4 u_xx + 5u - 5u³, periodic on [-1, 1], from x² cos πx."""
    box = Box(t=(0, 1), x=(-1, 1), periodic="x")
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - 1e-4 * s.u_xx - 5 * s.u + 5 * s.u**3)
    problem.condition(lambda s: s.u - s.x**2 * torch.cos(pi * s.x), on=box.face(t=0))
    problem.exact = _of_points(_references.allen_cahn)
    return problem


def kovasznay(re: float = 40) -> Problem:
    """Steady Navier-Stokes flow (u, v, p) behind a grid, at the Reynolds number re."""
    if not re > 0:
        raise ValueError(f"the Reynolds number re must be positive, got {re!r}")
    rate = re / 2 - (re**2 / 4 + 4 * pi**2) ** 0.5

    def flow(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        wake = torch.exp(rate * x)
        u, v = 1 - wake * torch.cos(2 * pi * y), rate / (2 * pi) * wake * torch.sin(2 * pi * y)
        return u, v, (1 - wake**2) / 2

    box = Box(x=(-0.5, 1), y=(-0.5, 1.5))
    problem = Problem(box, fields=("u", "v", "p"))
    problem.equation(lambda s: s.u * s.u_x + s.v * s.u_y + s.p_x - (s.u_xx + s.u_yy) / re)
    problem.equation(lambda s: s.u * s.v_x + s.v * s.v_y + s.p_y - (s.v_xx + s.v_yy) / re)
    problem.equation(lambda s: s.u_x + s.v_y)
    problem.condition(lambda s: (s.u - flow(s.x, s.y)[0], s.v - flow(s.x, s.y)[1]), on=box.boundary)
    problem.condition(lambda s: s.p - flow(s.x, s.y)[2], on=box.face(x=1, y=1.5))
    problem.exact = _of_points(flow)
    return problem


def helmholtz(k: float = 1) -> Problem:
    """Δu + k² u = f on [-1, 1]², zero on its sides, with the solution sin πx sin 4πy."""

    def waves(x: Tensor, y: Tensor) -> Tensor:
        return torch.sin(pi * x) * torch.sin(4 * pi * y)

    box = Box(x=(-1, 1), y=(-1, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_xx + s.u_yy + k**2 * s.u - (k**2 - 17 * pi**2) * waves(s.x, s.y))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.exact = _of_points(waves)
    return problem


def heat() -> Problem:
    """u_t = Δu + f on the unit square, with the solution exp(xy - t) sin(5x + 3y - 4t)."""

    def u(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.exp(x * y - t) * torch.sin(5 * x + 3 * y - 4 * t)

    def source(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        ahead = torch.exp(x * y - t) * torch.cos(5 * x + 3 * y - 4 * t)
        return (33 - x**2 - y**2) * u(t, x, y) - (4 + 6 * x + 10 * y) * ahead

    box = Box(t=(0, 1), x=(0, 1), y=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - s.u_xx - s.u_yy - source(s.t, s.x, s.y))
    for place in (box.face(t=0), box.boundary):
        problem.condition(lambda s: s.u - u(s.t, s.x, s.y), on=place)
    problem.exact = _of_points(u)
    return problem


def poisson_3d() -> Problem:
    """∇·(a ∇u) = f on [-1, 1]³, for a = 2 + sin(x + yz) and the solution exp(xy) sin(2x + 3z)."""

    def u(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.exp(x * y) * torch.sin(2 * x + 3 * z)

    def divergence(s: Any, laplacian: Tensor, u_x: Tensor, u_y: Tensor, u_z: Tensor) -> Tensor:
        angle = s.x + s.y * s.z
        return (2 + angle.sin()) * laplacian + angle.cos() * (u_x + s.z * u_y + s.y * u_z)

    def source(s: Any) -> Tensor:
        sine, cosine = u(s.x, s.y, s.z), torch.exp(s.x * s.y) * torch.cos(2 * s.x + 3 * s.z)
        laplacian = (s.x**2 + s.y**2 - 13) * sine + 4 * s.y * cosine
        return divergence(s, laplacian, s.y * sine + 2 * cosine, s.x * sine, 3 * cosine)

    box = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1))
    problem = Problem(box)
    problem.equation(
        lambda s: divergence(s, s.u_xx + s.u_yy + s.u_zz, s.u_x, s.u_y, s.u_z) - source(s)
    )
    problem.condition(lambda s: s.u - u(s.x, s.y, s.z), on=box.boundary)
    problem.exact = _of_points(u)
    return problem


class _Entry(NamedTuple):
    make: Callable[[], Problem]
    grid: tuple[int, ...] | None = None


# What the command line offers, each with the paper's grid where that resolves it.
_CATALOGUE = {
    "convection": _Entry(convection, (81, 80)),
    "reaction": _Entry(reaction, (81, 81)),
    "wave": _Entry(wave, (41, 41)),
    "burgers": _Entry(burgers),
    "poisson": _Entry(poisson),
    "allen_cahn": _Entry(allen_cahn),
    "kovasznay": _Entry(kovasznay),
    "helmholtz": _Entry(helmholtz),
    "heat": _Entry(heat),
    "poisson_3d": _Entry(poisson_3d),
}
