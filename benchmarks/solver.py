"""Solves the catalogue from a tolerance, and on fixed grids, each time in a new process."""

import argparse
import statistics
import time

from memory import in_new_process, peak_bytes
from timing import machine

import bwler
from bwler.cli import _l2re, _load

Grid = tuple[int, ...] | None

# The problem, and either a tolerance or a grid.
CASES: list[tuple[str, float | None, Grid]] = [
    ("convection:c=40", 1e-12, None),
    ("convection:c=80", 1e-12, None),
    ("reaction", 1e-12, None),
    ("wave", 1e-12, None),
    ("burgers", 1e-10, None),
    ("poisson", 1e-8, None),
    ("poisson", 1e-12, None),
    ("allen_cahn", 1e-8, None),
    ("kovasznay", 1e-11, None),
    ("helmholtz", 1e-12, None),
    ("heat", 1e-10, None),
    ("poisson_3d", 1e-10, None),
    ("convection:c=40", None, (81, 80)),
    ("convection:c=80", None, (161, 160)),
    ("wave", None, (41, 41)),
    ("reaction", None, (81, 81)),
    ("poisson", None, (51, 51)),
    ("poisson_3d", None, (64, 64, 64)),
]


def measure(name: str, tol: float | None, grid: Grid) -> tuple[str, float, float, float, int]:
    problem, _ = _load(name)
    started = time.perf_counter()
    solution = bwler.solve(problem, grid, tol=tol or 0.1, progress=False)
    seconds, peak = time.perf_counter() - started, peak_bytes()
    return solution._where, _l2re(solution, problem.exact), solution.error_estimate, seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds

    print(f"{machine()}; medians of {rounds} first calls; memory is that of the whole process\n")
    print("| Problem | tol | Nodes | L2RE | Estimate | Seconds | Peak MB |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for name, tol, grid in CASES:
        places, *columns = zip(
            *(in_new_process(measure, name, tol, grid) for _ in range(rounds)), strict=True
        )
        error, estimate, seconds, peak = map(statistics.median, columns)
        nodes = places[0].removeprefix("grid ").removeprefix("mesh of ").replace("x", " × ")
        figures = f"{error:.1e} | {estimate:.1e} | {seconds:.2f} | {peak / 1e6:.0f}"
        print(
            f"| {name} | {f'{tol:.0e}' if tol else 'fixed grid'} | {nodes} | {figures} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
