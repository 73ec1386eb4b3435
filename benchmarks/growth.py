"""How time and memory grow with ten times the points, or ten times the unknowns."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from memory import in_new_process, peak_bytes
from timing import machine

import bwler


def interpolation(n: int, count: int) -> Callable[[], object]:
    values = torch.randn(n, n, dtype=torch.float64, requires_grad=True)
    points = torch.rand(count, 2, dtype=torch.float64)
    return lambda: bwler.ops.bary_interp(values, points).sum().backward()


def solve(name: str, *grid: int | bwler.Piecewise) -> Callable[[], object]:
    return partial(bwler.solve, getattr(bwler.problems, name)(), grid, tol=0.1, progress=False)


def dense(n: int) -> Callable[[], object]:
    """With no Fourier axis, which would decouple."""
    grid = n, bwler.Chebyshev(n, 0, 2 * np.pi)
    return partial(bwler.solve, bwler.problems.convection(10), grid, tol=0.1, progress=False)


def on_panels(count: int) -> Callable[[], object]:
    return solve("helmholtz", *[bwler.Piecewise(12, np.linspace(-1, 1, count + 1))] * 2)


def in_a_solid(count: int) -> Callable[[], object]:
    return solve("poisson_3d", *[bwler.Piecewise(7, np.linspace(-1, 1, count + 1))] * 3)


# A name, a function that prepares the work, and its arguments for the small size and the large.
CASES = [
    (
        "`bary_interp` and its adjoint on 321²: 10⁵ to 10⁶ points",
        interpolation,
        (321, 10**5),
        (321, 10**6),
    ),
    ("The same at 10⁶ points: 321² to 1025² nodes", interpolation, (321, 10**6), (1025, 10**6)),
    (
        "`solve`, matrix-free: poisson_3d, 30³ to 64³",
        partial(solve, "poisson_3d"),
        (30,) * 3,
        (64,) * 3,
    ),
    ("`solve`, on panels: helmholtz, 10² to 32² cells of 12²", on_panels, (10,), (32,)),
    ("`solve`, on panels: poisson_3d, 6³ to 13³ cells of 7³", in_a_solid, (6,), (13,)),
    ("`solve`, one cell: convection, 32² to 101²", dense, (32,), (101,)),
]


def measure(prepare: Callable[..., Callable[[], object]], *sizes: int) -> tuple[float, float]:
    """The seconds of a first call, and the megabytes that it adds to the process's peak."""
    interpolation(4, 4)()
    before, run = peak_bytes(), prepare(*sizes)
    begun = time.perf_counter()
    run()
    return time.perf_counter() - begun, (peak_bytes() - before) / 1e6


def main() -> None:
    print(f"{machine()}; medians of 3 first calls\n")
    print("| Work | Seconds | Growth | MB | Growth |\n|---|--:|--:|--:|--:|")
    for name, prepare, *both in CASES:
        found = [[in_new_process(measure, prepare, *sizes) for sizes in both] for _ in range(3)]
        cells = []
        for k, form in enumerate((".3g", ".0f")):
            small, large = (statistics.median(r[i][k] for r in found) for i in (0, 1))
            cells.append(f"{small:{form}} to {large:{form}} | {large / small:.1f}×")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
