"""The paper's high-precision table: an explicit BWLer trained by NNCG, with `solve` beside it.

The paper's method goes in stages. The first starts from zero, each later one from the one before,
and the last has the paper's grid. NNCG's defaults start from zero on that grid. A run that is
stopped goes on from its checkpoints.
"""

import argparse
import time
from math import pi
from typing import Any, NamedTuple

from setting import (
    COLLOCATION,
    GRIDS,
    TEST_POINTS,
    Axes,
    Report,
    arguments,
    checkpoint,
    error_of,
    sizes,
)

import bwler
from bwler import BWLer, Chebyshev, Fourier, problems
from bwler.training import History


class Stage(NamedTuple):
    axes: Axes
    steps: int  # at most
    options: dict[str, Any]  # of train


class Case(NamedTuple):
    problem: bwler.Problem
    paper: float
    published: tuple[int, int, int]  # the paper's steps, rank and CG steps
    loss: dict[str, Any]
    stages: list[Stage]
    default_steps: int = 100  # at most, with NNCG's defaults


def stage(axes: Axes, steps: int, rank: int, cg_steps: int, **options: Any) -> Stage:
    return Stage(axes, steps, {"rank": rank, "cg_steps": cg_steps, **options})


def for_reaction(times: int, places: int, steps: int, cg_steps: int, refresh: int) -> Stage:
    axes = Chebyshev(times, 0, 1), Chebyshev(places, 0, 2 * pi)
    points = 2 * times - 1, Chebyshev(2 * places - 1, 0, 2 * pi)
    return stage(axes, steps, 1000, cg_steps, refresh=refresh, points=points)


CASES = {
    "convection": Case(
        problems.convection(40),
        2.04e-13,
        (350, 1000, 100),
        {},
        [
            stage((Chebyshev(61, 0, 1), Fourier(16)), 20, 1000, 100),
            stage(GRIDS["convection"], 20, 1000, 100),
        ],
    ),
    "wave": Case(
        problems.wave(),
        1.26e-11,
        (200, 1000, 1000),
        {"points": COLLOCATION["wave"]},
        [stage(GRIDS["wave"], 100, 1000, 1000)],
    ),
    "convection-80": Case(
        problems.convection(80),
        1.10e-12,
        (2500, 1000, 100),
        {},
        [stage((Chebyshev(161, 0, 1), Fourier(160)), 150, 20, 1000)],
    ),
    "reaction": Case(
        problems.reaction(),
        6.94e-11,
        (250_000, 16, 16),
        {"points": COLLOCATION["reaction"]},
        [
            for_reaction(15, 21, 200, 30, 2),
            for_reaction(21, 41, 100, 100, 5),
            for_reaction(31, 81, 100, 1000, 20),
            stage(GRIDS["reaction"], 100, 20, 1000),
        ],
    ),
    "poisson": Case(
        problems.poisson(),
        1.08e-2,
        (51_000, 1000, 64),
        {"condition_weight": 10},
        [
            stage((Chebyshev(31, -0.5, 0.5),) * 2, 30, 1000, 100, points=(51, 51)),
            stage((Chebyshev(51, -0.5, 0.5),) * 2, 50, 1000, 1000),
        ],
    ),
    "burgers": Case(
        problems.burgers(),
        4.63e-3,
        (850, 1000, 2000),
        {},
        [
            stage((Chebyshev(15, 0, 1), Chebyshev(65)), 30, 1000, 30, refresh=2),
            stage((Chebyshev(21, 0, 1), Chebyshev(161)), 30, 1000, 100, refresh=5),
            stage((Chebyshev(41, 0, 1), Chebyshev(321)), 40, 1000, 1000, refresh=10),
            stage((Chebyshev(321, 0, 1, stencil=3), Chebyshev(321)), 20, 20, 1000),
        ],
        40,
    ),
}


def run(
    case: Case, stages: list[Stage], label: str, args: argparse.Namespace
) -> tuple[BWLer, list[History]]:
    model, histories = BWLer(stages[0].axes, device=args.device), []
    for k, (axes, steps, options) in enumerate(stages, 1):
        model = BWLer.from_function(model, axes, device=args.device)
        options = case.loss | options | {"checkpoint": checkpoint(args, f"precision-{label}-{k}")}
        histories.append(bwler.train(model, case.problem, "nncg", args.steps or steps, **options))
    return model, histories


def main() -> None:
    args = arguments(__doc__, list(CASES))
    columns = "Problem", "Method", "Stages (steps)", "Seconds", "L2RE", "The paper (steps)"
    report = Report(args, "precision", *columns, panels=2)
    for name in args.only:
        case = CASES[name]
        error = error_of(case.problem, TEST_POINTS.get(name, (200, 200)))
        grid = case.stages[-1].axes
        methods = {
            "Nyström": [stage(grid, *case.published)] if args.full else case.stages,
            "defaults": [Stage(grid, case.default_steps, {})],
        }
        for panel, (method, stages) in zip(report.panels, methods.items(), strict=True):
            model, histories = run(case, stages, f"{name}-{method[0]}", args)
            seconds, losses, taken = [0.0], [], []
            for (axes, *_), history in zip(stages, histories, strict=True):
                seconds += [seconds[-1] + spent for spent in history.seconds]
                losses += history.loss
                taken.append(f"{sizes(axes)} ({len(history)})")
            found, paper = f"{error(model):.3e}", f"{case.paper:.2e} ({case.published[0]:,})"
            report.row(name, method, ", ".join(taken), round(seconds[-1]), found, paper)
            panel.loglog(seconds[1:], losses, label=name)
            panel.set(title=method, xlabel="seconds", ylabel="loss")
        started = time.perf_counter()
        solution = bwler.solve(case.problem, device=args.device, strict=False, progress=False)
        report.row(name, "solve", "", f"{time.perf_counter() - started:.1f}", error(solution), "")
    report.save()


if __name__ == "__main__":
    main()
