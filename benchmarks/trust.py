"""Whether `converged` and the error estimate can be trusted, on a broad family of problems."""

import argparse
import multiprocessing
import statistics
import time
from typing import NamedTuple

import numpy as np
import torch
from adaptive_problems import Case
from broad_problems import broad_case
from timing import machine

import bwler

# An error below this is the reference's own rounding.
ROUNDING = 2e-14


class Outcome(NamedTuple):
    seed: int
    name: str
    tol: float
    status: str
    error: float
    estimate: float
    seconds: float

    @property
    def is_converged(self) -> bool:
        return self.status == "converged"

    @property
    def misses_tol(self) -> bool:
        return self.is_converged and not self.error <= 3 * self.tol

    @property
    def misses_estimate(self) -> bool:
        return self.is_converged and not self.error <= 10 * self.estimate + ROUNDING

    def __str__(self) -> str:
        return (
            f"seed {self.seed}, {self.name}: {self.status} in {self.seconds:.1f} s; "
            f"tol {self.tol:.0e}, error {self.error:.1e}, estimate {self.estimate:.1e}"
        )


def worst_error(case: Case, solution: bwler.Solution, count: int = 40_000) -> float:
    """The relative L2 error of the worst field, on uniformly random points."""
    ends = np.array([*case.problem.domain.bounds.values()])
    x = torch.from_numpy(np.random.default_rng(1).uniform(*ends.T, (count, len(ends))))
    exact = case.problem.exact(x := x[case.problem.domain.contains(x)])
    return ((solution(x) - exact).norm(dim=0) / exact.norm(dim=0)).max().item()


def outcome(seed: int) -> Outcome:
    (name, case), begun = broad_case(seed), time.perf_counter()
    solution = bwler.solve(case.problem, tol=case.tol, strict=False, progress=False)
    seconds, error = time.perf_counter() - begun, worst_error(case, solution)
    return Outcome(seed, name, case.tol, solution.status, error, solution.error_estimate, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--slow", type=float, default=np.inf, help="also list longer solves")
    args, found = parser.parse_args(), []
    print(f"{machine()}\n")
    with multiprocessing.get_context("spawn").Pool(args.jobs, torch.set_num_threads, (1,)) as pool:
        for own in pool.imap_unordered(
            outcome, range(args.first_seed, args.first_seed + args.count)
        ):
            found.append(own)
            is_good = own.is_converged and not (own.misses_tol or own.misses_estimate)
            if not is_good or own.seconds > args.slow:
                print(own, flush=True)
    converged, times = [own for own in found if own.is_converged], [own.seconds for own in found]
    print(
        f"Of {len(found)}, {len(converged)} converge. Of those, "
        f"{sum(own.misses_tol for own in found)} have an error over 3 times tol, and "
        f"{sum(own.misses_estimate for own in found)} over 10 times the estimate.\n"
        f"The largest error over tol is {max(own.error / own.tol for own in converged):.2f}.\n"
        f"Seconds: median {statistics.median(times):.2f}, longest {max(times):.1f}"
    )


if __name__ == "__main__":
    main()
