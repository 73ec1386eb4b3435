"""Corners, holes, peaks and fronts with only `tol` given, or a random family of such problems."""

import argparse
import statistics
import time
from collections import Counter

from adaptive_problems import CASES, Case, true_error
from integrators import burgers_by_etdrk4
from memory import in_new_process, peak_bytes
from random_problems import random_case
from timing import machine, seconds

import bwler


def solved(case: Case) -> tuple[bwler.Solution, float]:
    begun = time.perf_counter()
    solution = bwler.solve(case.problem, tol=case.tol, strict=False, progress=False)
    return solution, time.perf_counter() - begun


def row(name: str, rounds: int) -> str:
    """Each round poses the problem anew, so that meshing counts, and then times the peer."""
    solved(Case(bwler.problems.poisson(), 1e-3))
    before, ours, theirs = peak_bytes(), [], []
    for count in range(rounds):
        solution, elapsed = solved(case := CASES[name]())
        if count == 0:
            added, whole = peak_bytes() - before, peak_bytes()
        ours.append(elapsed)
        theirs.append(seconds(burgers_by_etdrk4))
    median, mesh = statistics.median(ours), solution._mesh
    return (
        f"| {name} | {case.tol:.0e} | {true_error(case, solution):.1e} | "
        f"{solution.error_estimate:.1e} | {len(mesh):,} | {mesh.size:,} | {median:.2f} | "
        f"{median / statistics.median(theirs):.2f} | {added / 1e6:,.0f} ({whole / 1e6:,.0f}) |"
    )


def family(seeds: range) -> None:
    times, counts = [], Counter[str]()
    for seed in seeds:
        name, case = random_case(seed)
        solution, elapsed = solved(case)
        error, is_claimed = true_error(case, solution, 40_000), solution.status == "converged"
        times.append(elapsed)
        checks = {
            "converged and meet tol": is_claimed and error <= case.tol,
            "converged but miss tol": is_claimed and not error <= case.tol,
            "have an error over 10 times the estimate": error > 10 * solution.error_estimate,
        }
        counts.update({text: int(holds) for text, holds in checks.items()})
        if list(checks.values()) != [True, False, False]:
            print(
                f"seed {seed}, {name}, tol {case.tol:.0e}, error {error:.1e}: {solution}",
                flush=True,
            )
    print(f"Of {len(seeds)}:", "; ".join(f"{count} {text}" for text, count in counts.items()))
    print(f"Seconds: median {statistics.median(times):.2f}, longest {max(times):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--family", type=int, metavar="COUNT", help="solve random problems instead")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    print(f"{machine()}\n")
    if args.family:
        return family(range(args.first_seed, args.first_seed + args.family))
    print("| Problem | `tol` | Error | Estimate | Cells | Nodes | Seconds | Y | MB (process) |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name in args.names or CASES:
        print(in_new_process(row, name, args.rounds), flush=True)
    return None


if __name__ == "__main__":
    main()
