"""Evolution problems with only `tol` given, or how closely the clock keeps to a budget."""

import argparse
import statistics
import time

import adaptive_problems
from adaptive_problems import Case
from adaptivity import solved
from evolution_problems import CASES
from integrators import burgers_by_etdrk4
from timing import machine, seconds
from trust import worst_error

import bwler


def row(name: str, rounds: int) -> str:
    """Each round poses the problem anew, and then times the peer."""
    ours, theirs = [], []
    for _ in range(rounds):
        solution, elapsed = solved(case := CASES[name]())
        ours.append(elapsed)
        theirs.append(seconds(burgers_by_etdrk4))
    median = statistics.median(ours)
    return (
        f"| {name} | {case.tol:.0e} | {worst_error(case, solution, 20_000):.1e} | "
        f"{solution.error_estimate:.1e} | {len(solution._values.patches):,} | {median:.2f} | "
        f"{median / statistics.median(theirs):.2f} |"
    )


def against_the_clock(budget: float) -> None:
    """Each problem is asked for more digits than it can reach in time, or at all."""
    print("| Problem | Seconds | Over the budget | Estimate | Ends by the budget |")
    print("|---|--:|--:|--:|---|")
    for name, make in (CASES | adaptive_problems.CASES).items():
        case, begun = make(), time.perf_counter()
        try:
            solution, message = (
                bwler.solve(case.problem, tol=1e-14, budget=budget, progress=False),
                "",
            )
        except bwler.SolveError as error:
            solution, message = error.solution, str(error)
        elapsed = time.perf_counter() - begun
        print(
            f"| {name} | {elapsed:.2f} | {elapsed / budget:.2f} | {solution.error_estimate:.1e} | "
            f"{'yes' if 'budget' in message else 'no'} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--budget", type=float, metavar="SECONDS")
    args = parser.parse_args()
    print(f"{machine()}\n")
    solved(Case(bwler.problems.wave(), 1e-3))
    if args.budget:
        return against_the_clock(args.budget)
    print("| Problem | `tol` | Error | Estimate | Steps | Seconds | Y |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in args.names or CASES:
        print(row(name, args.rounds), flush=True)
    return None


if __name__ == "__main__":
    main()
