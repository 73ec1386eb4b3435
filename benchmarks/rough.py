"""Rough coefficients, slender parts, degenerate fronts and solids, with only `tol` given."""

import argparse
import statistics

from adaptive_problems import Case, true_error
from adaptivity import solved
from integrators import burgers_by_etdrk4
from memory import in_new_process, peak_bytes
from rough_problems import CASES, SAG
from timing import machine, seconds
from trust import worst_error

import bwler


def error_of(case: Case, solution: bwler.Solution) -> float:
    if case.problem.exact is None:
        return abs(solution([[10, 0.5]])[0, 1].item() / SAG - 1)
    return true_error(case, solution) if case.focus else worst_error(case, solution, 20_000)


def row(name: str, rounds: int) -> str:
    """Each round poses the problem anew, and then times the peer."""
    solved(Case(bwler.problems.poisson(), 1e-3))
    ours, theirs = [], []
    for count in range(rounds):
        solution = None  # so that two are never held at once
        solution, elapsed = solved(case := CASES[name]())
        if count == 0:
            peak = peak_bytes()
        ours.append(elapsed)
        theirs.append(seconds(burgers_by_etdrk4))
    median = statistics.median(ours)
    return (
        f"| {name} | {case.tol:.0e} | {error_of(case, solution):.1e} | "
        f"{solution.error_estimate:.1e} | {median:.2f} | "
        f"{median / statistics.median(theirs):.2f} | {peak / 1e6:,.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(f"{machine()}\n")
    print("| Problem | `tol` | Error | Estimate | Seconds | Y | Peak MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in args.names or CASES:
        print(in_new_process(row, name, args.rounds), flush=True)


if __name__ == "__main__":
    main()
