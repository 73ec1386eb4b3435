"""What each rule of the solver is worth: the broad family is solved again with it switched off.

Work is the solver's own count, which is the same in every run. A rule that changes neither that nor
any result has no place in the solver.
"""

import argparse
import contextlib
import multiprocessing
import statistics
from functools import partial
from math import inf
from typing import NamedTuple
from unittest import mock

import adaptive_problems
import evolution_problems
import torch
from broad_problems import broad_case
from trust import worst_error

import bwler
from bwler.solver._monitor import Work

NAMED = adaptive_problems.CASES | evolution_problems.CASES
HARD = [
    *("L-shape", "corner of 7π/4", "hole of radius 0.005", "peak", "step on a wall", "Motz"),
    *("front", "Kuramoto-Sivashinsky", "Black-Scholes", "rod with a jump", "predators and prey"),
    *("Robertson", "Allen-Cahn", "drum to t = 100"),
]
# Each constant, within bwler.solver, and the value that switches its rule off.
RULES: dict[str, object] = {
    "adapt._first._FEWER": 0,
    "adapt._indicators._AT_WALLS": 0,
    "adapt._indicators._SPILL": 0,
    "adapt._indicators._THIN": inf,
    "adapt._marking._SMOOTH_RATE": 0.6,
    "adapt._refine._MOST_LEVELS": 1,
    "adapt._sources._NARROW": 0,
    "linear._chords._LEAST_GAIN": inf,
    "time._control.LEAST_GAIN": 0,
    "time._control._LEAST_TREND": 0,
    "time._control._MOST_ORDER": inf,
    "time._errors._LEEWAYS": (0, 0, 0),
    "time._remesh._MARGINS": (1, 1, 1),
    "time._stepper._ITERATIONS_AN_E": 0,
}


class Outcome(NamedTuple):
    work: float
    is_right: bool
    is_stepped: bool


def outcome(rule: str | None, which: int | str) -> Outcome:
    case = NAMED[which]() if isinstance(which, str) else broad_case(which)[1]
    with contextlib.ExitStack() as stack:
        if rule is not None:
            stack.enter_context(mock.patch(f"bwler.solver.{rule}", RULES[rule]))
        stack.enter_context(mock.patch("bwler.solver._posing.Work", return_value=(work := Work())))
        stack.enter_context(mock.patch("bwler.solver.adapt._task._BUDGET", 15))
        solution = bwler.solve(case.problem, tol=case.tol, strict=False, progress=False)
    error = adaptive_problems.true_error if case.focus else worst_error
    is_right = solution.status == "converged" and error(case, solution, 20_000) < 3 * case.tol
    return Outcome(work.spent, is_right, "Radau" in solution.method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", default=[""], help="parts of their names")
    parser.add_argument("--count", type=int, default=200, help="of random problems")
    args = parser.parse_args()
    problems = [*HARD, *range(args.count)]
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        usual = dict(zip(problems, pool.map(partial(outcome, None), problems, 1), strict=True))
        print("| Without | Changed | Their work | Worst | Lost | Won |\n|---|--:|--:|--:|---|---|")
        for rule in (rule for rule in RULES if any(part in rule for part in args.rules)):
            own = [p for p in problems if usual[p].is_stepped == rule.startswith("time")]
            found = dict(zip(own, pool.map(partial(outcome, rule), own, 1), strict=True))
            ratios = [found[p].work / usual[p].work for p in own if found[p] != usual[p]]
            lost, won = (
                [p for p in own if a[p].is_right > b[p].is_right]
                for a, b in ((usual, found), (found, usual))
            )
            mean, worst = statistics.geometric_mean(ratios or [1]), max(ratios, default=1)
            cells = f"{len(ratios)} of {len(own)} | {mean:.2f}× | {worst:.2f}× | {lost} | {won}"
            print(f"| {rule} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
