"""Solving again from the last solution, after a coefficient has changed by 1%.

The times include posing the problem, as a learning loop would.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from math import pi

from adaptive_problems import SQUARE, UNIT, layer
from timing import machine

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


# Each poses a problem with its coefficient times k, and has a tolerance.
FAMILIES: dict[str, tuple[Callable[[float], bwler.Problem], float]] = {
    "drift around four holes": (holes, 1e-10),
    "anisotropic L-shape": (corner, 1e-8),
    "Bratu in a square": (bratu, 1e-9),
    "kovasznay": (lambda k: bwler.problems.kovasznay(40 * k), 1e-11),
    "layer": (lambda k: layer(1e-4 * k).problem, 1e-10),
    "burgers": (lambda k: bwler.problems.burgers(0.01 / pi * k), 1e-11),
    "convection, c = 80": (lambda k: bwler.problems.convection(80 * k), 1e-12),
}


def seconds(pose: Callable[[float], bwler.Problem], tol: float) -> tuple[float, float]:
    begun = time.perf_counter()
    first = bwler.solve(pose(1), tol=tol, progress=False)
    between = time.perf_counter()
    bwler.solve(pose(1.01), tol=tol, initial=first, progress=False)
    return between - begun, time.perf_counter() - between


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(f"{machine()}; medians of {rounds} rounds\n")
    print("| Problem | tol | First, s | Again, s | Ratio |\n|---|--:|--:|--:|--:|")
    for name, (pose, tol) in FAMILIES.items():
        found = [seconds(pose, tol) for _ in range(rounds)]
        first, again = map(statistics.median, zip(*found, strict=True))
        print(
            f"| {name} | {tol:.0e} | {first:.3f} | {again:.3f} | {again / first:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
