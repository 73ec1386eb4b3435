"""Solves the paper's problems on the paper's grids, each time in a new process."""

import argparse
import statistics
import time
from math import pi

from memory import in_new_process, peak_bytes
from timing import machine

import bwler
from bwler.cli import _l2re, _load

# The problem, its grid, and the error that the paper reports.
CASES = [
    ("convection:c=40", (81, 80), 2.04e-13),
    ("convection:c=80", (161, 160), 1.10e-12),
    ("wave", (41, 41), 1.26e-11),
    ("reaction", (81, 81), 6.94e-11),
    # Without a Fourier axis nothing decouples, so this is the cost of a general problem.
    ("convection:c=40", (81, bwler.Chebyshev(80, 0, 2 * pi)), None),
]


def measure(name: str, grid: tuple[int | bwler.Chebyshev, ...]) -> tuple[float, float, float, int]:
    problem, _ = _load(name)
    started = time.perf_counter()
    solution = bwler.solve(problem, grid, progress=False)
    seconds = time.perf_counter() - started
    return _l2re(solution, problem.exact), solution.error_estimate, seconds, peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds

    print(f"{machine()}; medians of {rounds} first calls; memory is that of the whole process\n")
    print("| Problem | Grid | L2RE | Estimate | Seconds | Peak MB | The paper's L2RE |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, grid, paper in CASES:
        runs = [in_new_process(measure, name, grid) for _ in range(rounds)]
        error, estimate, seconds, peak = map(statistics.median, zip(*runs, strict=True))
        sizes = " × ".join(str(n) if isinstance(n, int) else f"{n.n}, both Chebyshev" for n in grid)
        figures = f"{error:.1e} | {estimate:.1e} | {seconds:.1f} | {peak / 1e6:.0f}"
        print(f"| {name} | {sizes} | {figures} | {f'{paper:.2e}' if paper else ''} |", flush=True)


if __name__ == "__main__":
    main()
