"""Whether the solver's verdicts and error estimates can be trusted, on a broad family of problems.

Seeds below 400,000 are for tuning the solver. Published figures come from the seeds that start at
400,000, which are the default, and on which nothing may be tuned. With --gradients, it tries the
gradients of solves in place of their values.
"""

import argparse
import functools
import itertools
import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import families
import gradients
import numpy as np
import torch
from adaptive_problems import Case
from families.trial import Trial
from timing import machine

import bwler

FIRST_PUBLISHED_SEED = 400_000


class Outcome(NamedTuple):
    """What became of one seed. The status is the solver's, or `crashed` after an exception."""

    seed: int
    kind: str
    name: str
    status: str
    space_axes: int = 0
    tol: float = math.nan
    error: float = math.nan
    estimate: float = math.nan
    seconds: float = 0.0
    reference_error: float = 0.0
    exception: str = ""

    @property
    def is_converged(self) -> bool:
        return self.status == "converged"

    @property
    def is_crash(self) -> bool:
        return self.status == "crashed"

    @property
    def is_false_verdict(self) -> bool:
        """Every problem has one solution, so either verdict is false."""
        return self.status in ("not_unique", "no_solution")

    @property
    def misses_tol(self) -> bool:
        return self.is_converged and not self.error <= 3 * self.tol

    @property
    def misses_estimate(self) -> bool:
        return self.is_converged and not self.error <= 10 * self.estimate + self.reference_error

    @property
    def is_good(self) -> bool:
        return self.is_converged and not (self.misses_tol or self.misses_estimate)

    def __str__(self) -> str:
        figures = f"tol {self.tol:.0e}, error {self.error:.1e}, estimate {self.estimate:.1e}"
        return (
            f"seed {self.seed}, {self.kind}, {self.name}: {self.status} in {self.seconds:.1f} s; "
            f"{self.exception or figures}{'; WRONG' * self.misses_tol}"
        )


def worst_error(case: Case, solution: bwler.Solution, count: int = 40_000) -> float:
    """Returns the relative L2 error of the worst field, on uniformly random points."""
    ends = np.array([*case.problem.domain.bounds.values()])
    x = torch.from_numpy(np.random.default_rng(1).uniform(*ends.T, (count, len(ends))))
    exact = case.problem.exact(x := x[case.problem.domain.contains(x)])
    return ((solution(x) - exact).norm(dim=0) / exact.norm(dim=0)).max().item()


def _solutions(trial: Trial, budget: float | None) -> Sequence[bwler.Solution]:
    options = {"tol": trial.tol, "strict": False, "progress": False}
    if trial.modes:
        return bwler.eigensolve(trial.problem, trial.modes, **options)
    return [bwler.solve(trial.problem, budget=budget, **options)]


def _described(exception: Exception) -> str:
    first_line = str(exception).partition("\n")[0]
    return f"{type(exception).__name__}: {first_line}"


def judge(seed: int, kind: str, trial: Trial, budget: float | None = None) -> Outcome:
    """Solves a trial and measures its error. The time is that of the solve alone."""
    result = Outcome(seed, kind, trial.name, "crashed", trial.space_axes, trial.tol)
    begun = time.perf_counter()
    try:
        solutions = _solutions(trial, budget)
    except Exception as exception:
        return result._replace(seconds=time.perf_counter() - begun, exception=_described(exception))
    failures = [solution.status for solution in solutions if solution.status != "converged"]
    result = result._replace(
        status=failures[0] if failures else "converged",
        estimate=max((solution.error_estimate for solution in solutions), default=math.inf),
        seconds=time.perf_counter() - begun,
        reference_error=trial.reference_error,
    )
    try:
        return result._replace(error=trial.measure(*solutions))
    except Exception as exception:
        # An attempt that admits its failure need not have values, but a solution must.
        status = "crashed" if result.is_converged else result.status
        return result._replace(status=status, exception=_described(exception))


def outcome(seed: int, budget: float | None = None) -> Outcome:
    """Poses and solves a seed's problem. An exception at either stage is an outcome too."""
    kind, variant = families.variant_of(seed)
    try:
        trial = families.trial_of(seed)
    except Exception as exception:
        name = f"posing {variant.__name__}"
        return Outcome(seed, kind, name, "crashed", exception=_described(exception))
    return judge(seed, kind, trial, budget)


def _row(label: str, outcomes: Sequence[Outcome]) -> str:
    cells = [
        label,
        len(outcomes),
        f"{statistics.mean(result.space_axes == 2 for result in outcomes):.0%}",
        sum(result.is_converged for result in outcomes),
        sum(result.misses_tol for result in outcomes),
        sum(result.is_false_verdict for result in outcomes),
        sum(result.is_crash for result in outcomes),
        f"{statistics.mean(result.seconds for result in outcomes):.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def report(outcomes: Sequence[Outcome]) -> str:
    """Returns a table by kind, and a summary."""
    by_kind = {kind: [r for r in outcomes if r.kind == kind] for kind in families.KINDS}
    converged = [result for result in outcomes if result.is_converged]
    worst = max((result.error / result.tol for result in converged), default=math.nan)
    times = [result.seconds for result in outcomes]
    lines = [
        "| Kind | Problems | 2-D | Converged | Over 3× tol | False verdicts | Crashes | Mean s |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
        *(_row(kind, members) for kind, members in by_kind.items() if members),
        _row("all", outcomes),
        "",
        f"Of {len(outcomes)}, {len(converged)} converge. Of those, "
        f"{sum(result.misses_tol for result in outcomes)} have an error over 3 times tol, and "
        f"{sum(result.misses_estimate for result in outcomes)} over 10 times the estimate.",
        f"{sum(result.is_false_verdict for result in outcomes)} get a false not_unique or "
        f"no_solution, and {sum(result.is_crash for result in outcomes)} crash.",
        f"The largest error over tol is {worst:.3g}.",
        f"Seconds: median {statistics.median(times):.2f}, longest {max(times):.1f}",
    ]
    return "\n".join(lines)


def _outcomes(run: Callable[[int], Any], seeds: Sequence[int], jobs: int) -> Iterator[Any]:
    if jobs == 1:
        torch.set_num_threads(1)
        yield from map(run, seeds)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap_unordered(run, seeds)


def _is_of_kind(family: Any, seed: int, names: Sequence[str] | None) -> bool:
    kind, variant = family.variant_of(seed)
    return not names or kind in names or variant.__name__ in names


def _arguments() -> argparse.Namespace:
    kinds = [*families.KINDS.items(), *gradients.KINDS.items()]
    names = [x for kind, group in kinds for x in (kind, *(variant.__name__ for variant in group))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000, help="of problems")
    parser.add_argument("--gradients", action="store_true", help="try gradients, not values")
    parser.add_argument("--first-seed", type=int, default=FIRST_PUBLISHED_SEED)
    selection = parser.add_mutually_exclusive_group()
    selection.add_argument("--seeds", type=int, nargs="+", help="run these, and list each one")
    selection.add_argument(
        "--kind",
        nargs="+",
        choices=[*dict.fromkeys(names)],
        metavar="KIND",
        help="skip the seeds of other kinds or variants: %(choices)s",
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--slow", type=float, default=math.inf, help="also list longer solves")
    parser.add_argument("--budget", type=float, help="seconds for each `solve`, to cut a run short")
    args = parser.parse_args()
    if min(args.count, args.jobs) < 1 or min(args.seeds or [args.first_seed]) < 0:
        parser.error("the count and the jobs must be positive, and no seed negative")
    family = gradients if args.gradients else families
    if not any(_is_of_kind(family, seed, args.kind) for seed in range(1000)):
        parser.error(
            f"{args.kind} is only found {'without' if args.gradients else 'with'} --gradients"
        )
    return args


def main() -> None:
    args = _arguments()
    family = gradients if args.gradients else families
    run = gradients.outcome if args.gradients else functools.partial(outcome, budget=args.budget)
    candidates = (x for x in itertools.count(args.first_seed) if _is_of_kind(family, x, args.kind))
    seeds = args.seeds or list(itertools.islice(candidates, args.count))
    print(f"{machine()}\n")
    outcomes = []
    for result in _outcomes(run, seeds, args.jobs):
        outcomes.append(result)
        if args.seeds or not result.is_good or result.seconds > args.slow:
            print(result, flush=True)
    print(f"\n{(gradients.report if args.gradients else report)(outcomes)}")


if __name__ == "__main__":
    main()
