"""Poisson problems with corners, holes, peaks and fronts, after NIST's adaptive benchmarks.

W. F. Mitchell, "A collection of 2D elliptic problems for testing adaptive grid refinement
algorithms", Applied Mathematics and Computation 220 (2013).
"""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon

Formula = Callable[..., Tensor]

SQUARE, UNIT = Box(x=(-1, 1), y=(-1, 1)), Box(x=(0, 1), y=(0, 1))


class Case(NamedTuple):
    problem: bwler.Problem
    tol: float
    # A point around which the error must be sampled at every scale.
    focus: tuple[float, ...] | None = None


def poisson(domain: Box, exact: Formula, source: Formula | None = None) -> bwler.Problem:
    """Δu = source, with Dirichlet data from the exact solution."""
    problem, names = bwler.Problem(domain), list(domain.bounds)

    def place(s: object) -> list[Tensor]:
        return [getattr(s, name) for name in names]

    problem.equation(lambda s: s.lap(s.u) if source is None else s.lap(s.u) - source(*place(s)))
    problem.condition(lambda s: s.u - exact(*place(s)), on=domain.boundary)
    problem.exact = lambda points: exact(*points.T)[:, None]
    return problem


def corner(removed: Polygon, power: float) -> Case:
    def exact(x: Tensor, y: Tensor) -> Tensor:
        return torch.hypot(x, y) ** power * torch.sin(power * (torch.atan2(y, x) % (2 * pi)))

    return Case(poisson(SQUARE - removed, exact), 1e-10, (0, 0))


def discs(domain: Box, centres: list[tuple[float, float]], radius: float) -> Case:
    """The solution is the sum of the logarithms of the distances from the centres."""
    for centre in centres:
        domain = domain - Ball(centre, radius)
    a, b = torch.tensor(centres, dtype=torch.float64).T

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return sum(torch.hypot(x - p, y - q).log() for p, q in zip(a, b, strict=True))

    return Case(poisson(domain, exact), 1e-10, centres[0])


def jittered_lattice(columns: int, rows: int) -> list[tuple[float, float]]:
    jitter = np.random.default_rng(0).uniform(-0.08, 0.08, (columns, rows, 2))
    return [
        (-0.75 + i / 2 + jitter[i, j, 0], -2 / 3 + 2 * j / 3 + jitter[i, j, 1])
        for i, j in np.ndindex(columns, rows)
    ]


def holes(columns: int, rows: int) -> Case:
    """Discs of radius 0.08. Twelve of them fill [-1, 1]²."""
    box = Box(x=(-1, columns / 2 - 1), y=(-1, 2 * rows / 3 - 1))
    return discs(box, jittered_lattice(columns, rows), 0.08)


def peak(domain: Box, centre: tuple[float, ...], steepness: float, tol: float) -> Case:
    def squared(*x: Tensor) -> Tensor:
        return steepness * sum((own - c) ** 2 for own, c in zip(x, centre, strict=True))

    def source(*x: Tensor) -> Tensor:
        return steepness * (4 * squared(*x) - 2 * len(x)) * torch.exp(-squared(*x))

    return Case(poisson(domain, lambda *x: torch.exp(-squared(*x)), source), tol, centre)


def front(steepness: float = 1000) -> Case:
    def exact(x: Tensor, y: Tensor) -> Tensor:
        return torch.atan(steepness * (torch.hypot(x + 0.05, y + 0.05) - 0.7))

    def source(x: Tensor, y: Tensor) -> Tensor:
        r = torch.hypot(x + 0.05, y + 0.05)
        slope = steepness / (1 + (steepness * (r - 0.7)) ** 2)
        return slope / r - 2 * steepness * (r - 0.7) * slope**2

    return Case(poisson(UNIT, exact, source), 1e-6)


def step_on_a_wall() -> Case:
    return Case(
        poisson(Box(x=(-1, 1), y=(0, 1)), lambda x, y: torch.atan2(y.abs(), x)), 1e-6, (0, 0)
    )


def motz() -> Case:
    """The condition changes from Dirichlet's to Neumann's in the middle of a straight wall."""
    problem = bwler.Problem(box := Box(x=(-1, 1), y=(0, 1)))

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return torch.complex(x, y.abs()).sqrt().real

    problem.equation(lambda s: s.u_xx + s.u_yy)
    for wall in box.face(x=-1), box.face(x=1), box.face(y=1):
        problem.condition(lambda s: s.u - exact(s.x, s.y), wall)
    problem.condition(lambda s: s.u, box.face(y=0), where=lambda s: s.x < 0)
    problem.condition(lambda s: s.u_n, box.face(y=0), where=lambda s: s.x >= 0)
    problem.exact = lambda points: exact(*points.T)[:, None]
    return Case(problem, 1e-8, (0, 0))


def layer(eps: float = 1e-4) -> Case:
    """Hemker's problem, with an inner layer of width √(2 eps) at a turning point."""
    problem = bwler.Problem(line := Box(x=(-1, 1)))

    def source(x: Tensor) -> Tensor:
        return eps * pi**2 * torch.cos(pi * x) + pi * x * torch.sin(pi * x)

    problem.equation(lambda s: eps * s.u_xx + s.x * s.u_x + source(s.x))
    problem.condition(lambda s: s.u - (s.x - 1), on=line.boundary)
    problem.exact = lambda x: torch.cos(pi * x) + torch.erf(x / (2 * eps) ** 0.5)
    return Case(problem, 1e-10)


CASES: dict[str, Callable[[], Case]] = {
    "L-shape": lambda: corner(Polygon([(0, 0), (1, 0), (1, -1), (0, -1)]), 2 / 3),
    "corner of 7π/4": lambda: corner(Polygon([(0, 0), (1, 0), (1, -1)]), 4 / 7),
    "step on a wall": step_on_a_wall,
    "Motz": motz,
    "hole of radius 0.005": lambda: discs(SQUARE, [(0.3, 0.2)], 0.005),
    "twelve holes": lambda: holes(4, 3),
    "peak": lambda: peak(UNIT, (0.51, 0.117), 1e5, 1e-8),
    "front": front,
    "peak in a cube": lambda: peak(
        Box(x=(0, 1), y=(0, 1), z=(0, 1)), (0.51, 0.317, 0.643), 1e4, 1e-6
    ),
    "120 holes": lambda: holes(12, 10),
}


def true_error(case: Case, solution: bwler.Solution, count: int = 200_000) -> float:
    """The relative L2 error, by sampling that knows nothing of the mesh.

    Half of the points are uniform. With a focus, the others are uniform in the logarithm of their
    distance from it, and each is weighted by the density of both kinds.
    """
    draw, ends = np.random.default_rng(1), np.array([*case.problem.domain.bounds.values()])
    d, volume = len(ends), np.diff(ends).prod()
    points, density = draw.uniform(*ends.T, (count, d)), 1 / volume
    if case.focus is not None:
        directions, radii = draw.normal(size=(count // 2, d)), 10 ** draw.uniform(-6, 0, count // 2)
        points[::2] = (
            case.focus + directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        )
        r = np.linalg.norm(points - case.focus, axis=1)
        density += (r < 1) / (6 * np.log(10) * 2 * pi * (d - 1) * r**d)
    x = torch.from_numpy(points)
    inside = case.problem.domain.contains(x)
    weights = torch.from_numpy(np.ones(count) / density)[inside, None].sqrt()
    exact = case.problem.exact(x[inside])
    return ((weights * (solution(x[inside]) - exact)).norm() / (weights * exact).norm()).item()
