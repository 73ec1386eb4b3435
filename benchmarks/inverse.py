"""Finds Burgers' viscosity, 0.01/π, from 2,000 scattered samples and a guess 10 times too large."""

import argparse
import time
from math import pi

import torch
from timing import machine

import bwler

NU = 0.01 / pi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--table", help="draw the samples from a file with the columns t, x and usol"
    )
    parser.add_argument("--noise", type=float, nargs="+", default=[0, 0.01])
    args, generator = parser.parse_args(), torch.Generator().manual_seed(0)
    if args.table:
        table = bwler.read_table(args.table)
        rows = torch.randperm(len(table["t"]), generator=generator)[:2000]
        points, values = torch.stack([table["t"], table["x"]], 1)[rows], table["usol"][rows]
    else:
        points = torch.rand(2000, 2, generator=generator, dtype=torch.float64)
        points[:, 1] = 2 * points[:, 1] - 1
        values = bwler.problems.burgers().exact(points)[:, 0]

    print(
        f"{machine()}\n\n| Noise | Relative error of ν | Its standard error | Seconds "
        "|\n|--:|--:|--:|--:|"
    )
    for noise in args.noise:
        box = bwler.Box(t=(0, 1), x=(-1, 1))
        problem = bwler.Problem(box)
        problem.unknown("nu", 10 * NU)
        problem.equation(lambda s: s.u_t + s.u * s.u_x - s.nu * s.u_xx)
        problem.condition(lambda s: s.u + torch.sin(pi * s.x), on=box.face(t=0))
        problem.condition(lambda s: s.u, on=box.boundary)
        problem.observe(
            points, values + noise * values.std() * torch.randn(2000, generator=generator)
        )
        started = time.perf_counter()
        solution = bwler.solve(problem, progress=False)
        error, spread = abs(solution.unknowns["nu"] / NU - 1), solution.standard_errors["nu"] / NU
        print(
            f"| {noise:.0%} | {error:.1e} | {spread:.1e} | {time.perf_counter() - started:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
