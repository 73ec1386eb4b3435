"""Solving again after a coefficient has changed by 1%."""

import argparse
import statistics
import time
from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import torch
from adaptive_problems import SQUARE, UNIT, layer
from timing import machine
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon


def with_walls_at_zero(domain: Box, equation: Callable[..., object]) -> bwler.Problem:
    problem = bwler.Problem(domain)
    problem.equation(equation)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return problem


def holes(k: float) -> bwler.Problem:
    domain = SQUARE
    for centre in [(x, y) for x in (-0.6, 0.6) for y in (-0.6, 0.6)]:
        domain = domain - Ball(centre, 0.2)
    return with_walls_at_zero(domain, lambda s: s.u_xx + s.u_yy + 5 * k * s.u_x + 1)


def corner(k: float) -> bwler.Problem:
    domain = SQUARE - Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
    return with_walls_at_zero(domain, lambda s: k * s.u_xx + s.u_yy + 1)


def bratu(k: float) -> bwler.Problem:
    return with_walls_at_zero(UNIT, lambda s: s.u_xx + s.u_yy + 5 * k * s.u.exp())


def kovasznay(re: Tensor) -> bwler.Problem:
    """That of the catalogue, with data that follow the Reynolds number as it changes."""

    def misses(s: Any) -> tuple[Tensor, Tensor, Tensor]:
        rate = re / 2 - (re**2 / 4 + 4 * pi**2) ** 0.5
        wake, angle = torch.exp(rate * s.x), 2 * pi * s.y
        u, v = 1 - wake * angle.cos(), rate / (2 * pi) * wake * angle.sin()
        return s.u - u, s.v - v, s.p - (1 - wake**2) / 2

    box = Box(x=(-0.5, 1), y=(-0.5, 1.5))
    problem = bwler.Problem(box, fields=("u", "v", "p"))
    problem.equation(lambda s: s.u * s.u_x + s.v * s.u_y + s.p_x - (s.u_xx + s.u_yy) / re)
    problem.equation(lambda s: s.u * s.v_x + s.v * s.v_y + s.p_y - (s.v_xx + s.v_yy) / re)
    problem.equation(lambda s: s.u_x + s.v_y)
    problem.condition(lambda s: misses(s)[:2], on=box.boundary)
    problem.condition(lambda s: misses(s)[2], on=box.face(x=1, y=1.5))
    return problem


# Each poses a problem from a coefficient, and has that coefficient's value and a tolerance.
FAMILIES: dict[str, tuple[Callable[[Any], bwler.Problem], float, float]] = {
    "drift around four holes": (holes, 1, 1e-10),
    "anisotropic L-shape": (corner, 1, 1e-8),
    "Bratu in a square": (bratu, 1, 1e-9),
    "kovasznay": (kovasznay, 40, 1e-11),
    "layer": (lambda eps: layer(eps).problem, 1e-4, 1e-10),
    "burgers": (bwler.problems.burgers, 0.01 / pi, 1e-11),
    "convection, c = 80": (bwler.problems.convection, 80, 1e-12),
}


def seconds(
    pose: Callable[[Any], bwler.Problem], value: float, tol: float
) -> tuple[float, float, float]:
    """Those of a `Solver`'s first call, of its second, and of `solve` from its first solution."""
    k, marks = torch.tensor(value, dtype=torch.float64), [time.perf_counter()]
    solver = bwler.Solver(pose(k), tol=tol, progress=False)
    first = solver()
    marks.append(time.perf_counter())
    k *= 1.01
    solver()
    marks.append(time.perf_counter())
    bwler.solve(pose(k), tol=tol, initial=first, progress=False)
    marks.append(time.perf_counter())
    return tuple(np.diff(marks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(f"{machine()}; medians of {rounds} rounds\n")
    print("| Problem | tol | First, s | Again, s | Ratio | By `initial=`, s |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, (pose, value, tol) in FAMILIES.items():
        times = [seconds(pose, value, tol) for _ in range(rounds)]
        first, again, anew = map(statistics.median, zip(*times, strict=True))
        cells = f"{first:.3f} | {again:.3f} | {again / first:.2f} | {anew:.3f}"
        print(f"| {name} | {tol:.0e} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
