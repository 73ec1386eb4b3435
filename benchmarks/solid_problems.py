"""Problems in solids, each with what is known of its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import bwler

CUBE = bwler.Box(x=(-1, 1), y=(-1, 1), z=(-1, 1))
CENTRE = 0.1, 0.2, 0.0
RADIUS = 0.3
MU = 1.0
LAMBDA = 1.5
# The squares of the first zeros of the spherical Bessel functions j0 and j1, which is tan x = x.
BALL_EIGENVALUES = torch.pi**2, *[4.493409457909064**2] * 3


class Case(NamedTuple):
    """`error` gives the relative error of the result, and `limit` is the aim in units of Y."""

    solve: Callable[[], Any]
    error: Callable[[Any], float]
    tol: float
    limit: float


def potential(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return ((x - CENTRE[0]) ** 2 + (y - CENTRE[1]) ** 2 + (z - CENTRE[2]) ** 2).rsqrt()[None]


def round_a_bore(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """It is harmonic, and singular on the bore's axis."""
    return ((x**2 + y**2).log() * (1 + z) / 2 + x.exp() * (0.6 * y).cos() * (0.8 * z).cos())[None]


def kelvin(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """The displacement under a point force along z at the ball's centre."""
    offsets = torch.stack([x - CENTRE[0], y - CENTRE[1], z - CENTRE[2]])
    r = offsets.square().sum(0).sqrt()
    along = torch.stack([0 * r, 0 * r, (LAMBDA + 3 * MU) / (LAMBDA + MU) / r])
    return along + offsets * offsets[2] / r**3


def stress(s: Any) -> Tensor:
    gradient = s.grad((s.u, s.v, s.w))
    identity = torch.eye(3, dtype=gradient.dtype, device=gradient.device)[..., None]
    return MU * (gradient + gradient.transpose(0, 1)) + LAMBDA * identity * s.div((s.u, s.v, s.w))


def laplace(domain: bwler.Box, exact: Callable[..., Tensor]) -> bwler.Problem:
    problem = bwler.Problem(domain)
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(lambda s: s.u - exact(s.x, s.y, s.z)[0], on=domain.boundary)
    return problem


def elasticity() -> bwler.Problem:
    domain = CUBE - bwler.Ball(CENTRE, RADIUS)
    problem = bwler.Problem(domain, fields=("u", "v", "w"))
    problem.equation(lambda s: s.div(stress(s)))
    problem.condition(
        lambda s: torch.stack([s.u, s.v, s.w]) - kelvin(s.x, s.y, s.z), on=domain.boundary
    )
    return problem


def fichera() -> bwler.Problem:
    domain = CUBE - bwler.Box(x=(0, 1), y=(0, 1), z=(0, 1))
    problem = bwler.Problem(domain)
    problem.equation(lambda s: s.lap(s.u) + 1)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return problem


def cantilever() -> bwler.Problem:
    block = bwler.Box(x=(0, 4), y=(0, 1), z=(0, 1))
    problem = bwler.Problem(block, fields=("u", "v", "w"))
    problem.equation(lambda s: s.div(stress(s)) - torch.stack([0 * s.u, 0 * s.u, 1 + 0 * s.u]))
    problem.condition(lambda s: (s.u, s.v, s.w), on=block.face(x=0))
    for wall in {"x": 4}, {"y": 0}, {"y": 1}, {"z": 0}, {"z": 1}:
        problem.condition(lambda s: (stress(s) * s.normal[:, None]).sum(0), on=block.face(**wall))
    return problem


def ball_modes() -> bwler.Problem:
    ball = bwler.Ball((0, 0, 0), 1)
    problem = bwler.Problem(CUBE & ball)
    problem.unknown("lam", guess=0)
    problem.equation(lambda s: s.lap(s.u) + s.lam * s.u)
    problem.condition(lambda s: s.u, on=ball.boundary)
    return problem


def points_in(domain: bwler.Box, count: int = 20_000) -> Tensor:
    uniform = torch.rand(count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (2 * uniform - 1)[domain.contains(2 * uniform - 1)]


def with_exact(
    problem: bwler.Problem, exact: Callable[..., Tensor], tol: float, limit: float
) -> Case:
    def error(solution: Callable[[Tensor], Tensor]) -> float:
        points = points_in(problem.domain)
        expected = exact(*points.T).T
        return ((solution(points) - expected).norm() / expected.norm()).item()

    return Case(lambda: bwler.solve(problem, tol=tol, progress=False), error, tol, limit)


def cases() -> dict[str, Case]:
    holed = CUBE - bwler.Ball(CENTRE, RADIUS)
    bored = CUBE - bwler.Prism(bwler.Ball((0, 0), RADIUS))
    return {
        "ball": with_exact(laplace(holed, potential), potential, 1e-8, 3),
        "bore": with_exact(laplace(bored, round_a_bore), round_a_bore, 1e-8, 4),
        "kelvin": with_exact(elasticity(), kelvin, 1e-6, 8),
        "fichera": Case(
            lambda: bwler.solve(fichera(), tol=1e-5, progress=False),
            lambda solution: abs(solution.integrate(lambda s: s.u).item() / 0.39797 - 1),
            1e-5,
            10,
        ),
        "cantilever": Case(
            lambda: bwler.solve(cantilever(), tol=1e-3, progress=False),
            lambda solution: abs(solution([4.0, 0.5, 0.5])[2].item() / -154.0 - 1),
            1e-3,
            10,
        ),
        "modes": Case(
            lambda: bwler.eigensolve(ball_modes(), 4, tol=1e-8, progress=False),
            lambda modes: max(
                abs(mode.unknowns["lam"] / value - 1)
                for mode, value in zip(modes, BALL_EIGENVALUES, strict=True)
            ),
            1e-8,
            10,
        ),
    }
