"""The paper's high-precision table: an explicit BWLer trained by NNCG, with `solve` beside it.

The first stage starts from zero, and each later one from the one before. The last has the paper's
grid. A run that is stopped goes on from its checkpoints.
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


class Stage(NamedTuple):
    axes: Axes
    steps: int  # at most
    options: dict[str, Any]  # of train


class Case(NamedTuple):
    problem: bwler.Problem
    paper: float
    published: tuple[int, int, int]  # the paper's steps, rank and CG steps
    loss: dict[str, Any]
    coarse: list[Stage]
    last: Stage


def stage(axes: Axes, steps: int, cg_steps: int, refresh: int = 20, **loss: Any) -> Stage:
    return Stage(axes, steps, {"rank": 1000, "cg_steps": cg_steps, "refresh": refresh, **loss})


def for_reaction(times: int, places: int, steps: int, cg_steps: int, refresh: int) -> Stage:
    axes = Chebyshev(times, 0, 1), Chebyshev(places, 0, 2 * pi)
    points = 2 * times - 1, Chebyshev(2 * places - 1, 0, 2 * pi)
    return stage(axes, steps, cg_steps, refresh, points=points)


CASES = {
    "convection": Case(
        problems.convection(40),
        2.04e-13,
        (350, 1000, 100),
        {},
        [],
        stage(GRIDS["convection"], 90, 100),
    ),
    "wave": Case(
        problems.wave(),
        1.26e-11,
        (200, 1000, 1000),
        {"points": COLLOCATION["wave"]},
        [],
        Stage(GRIDS["wave"], 100, {}),
    ),
    "convection-80": Case(
        problems.convection(80),
        1.10e-12,
        (2500, 1000, 100),
        {},
        [],
        Stage((Chebyshev(161, 0, 1), Fourier(160)), 150, {}),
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
        ],
        Stage(GRIDS["reaction"], 100, {}),
    ),
    "poisson": Case(
        problems.poisson(),
        1.08e-2,
        (51_000, 1000, 64),
        {"condition_weight": 10},
        [stage((Chebyshev(31, -0.5, 0.5),) * 2, 30, 100, points=(51, 51))],
        Stage((Chebyshev(51, -0.5, 0.5),) * 2, 50, {}),
    ),
    "burgers": Case(
        problems.burgers(),
        4.63e-3,
        (850, 1000, 2000),
        {},
        [
            stage((Chebyshev(15, 0, 1), Chebyshev(65)), 30, 30, 2),
            stage((Chebyshev(21, 0, 1), Chebyshev(161)), 30, 100, 5),
            stage((Chebyshev(41, 0, 1), Chebyshev(321)), 40, 1000, 10),
        ],
        Stage((Chebyshev(321, 0, 1, stencil=3), Chebyshev(321)), 20, {}),
    ),
}


def stages_of(case: Case, full: bool) -> list[Stage]:
    if not full:
        return [*case.coarse, case.last]
    steps, rank, cg_steps = case.published
    return [Stage(case.last.axes, steps, {"rank": rank, "cg_steps": cg_steps})]


def run(name: str, args: argparse.Namespace) -> tuple[BWLer, list[bwler.training.History]]:
    case, histories = CASES[name], []
    stages = stages_of(case, args.full)
    model = BWLer(stages[0].axes, device=args.device)
    for k, (axes, steps, options) in enumerate(stages, 1):
        model = BWLer.from_function(model, axes, device=args.device)
        file, options = checkpoint(args, f"precision-{name}-{k}"), case.loss | options
        histories.append(
            bwler.train(
                model, case.problem, "nncg", args.steps or steps, checkpoint=file, **options
            )
        )
    return model, histories


def main() -> None:
    args = arguments(__doc__, list(CASES))
    columns = "Problem", "Stages (steps)", "Seconds", "NNCG's L2RE", "The paper (steps)"
    report = Report(args, "precision", *columns, "solve's L2RE", "Seconds")
    for name in args.only:
        case, (model, histories) = CASES[name], run(name, args)
        seconds, losses, stages = [0.0], [], []
        for stage, history in zip(stages_of(case, args.full), histories, strict=True):
            seconds += [seconds[-1] + spent for spent in history.seconds]
            losses += history.loss
            stages.append(f"{sizes(stage.axes)} ({len(history)})")
        started = time.perf_counter()
        solution = bwler.solve(case.problem, device=args.device, strict=False, progress=False)
        solving = time.perf_counter() - started
        error = error_of(case.problem, TEST_POINTS.get(name, (200, 200)))
        report.row(
            name,
            ", ".join(stages),
            round(seconds[-1]),
            error(model),
            f"{case.paper:.2e} ({case.published[0]:,})",
            error(solution),
            f"{solving:.1f}",
        )
        report.panels[0].loglog(seconds[1:], losses, label=name)
    report.panels[0].set(title="NNCG", xlabel="seconds", ylabel="loss")
    report.save()


if __name__ == "__main__":
    main()
