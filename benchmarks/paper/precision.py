"""The paper's high-precision table: an explicit BWLer trained by NNCG, with `solve` beside it."""

import time
from typing import Any, NamedTuple

from setting import COLLOCATION, GRIDS, Axes, Report, arguments, error_of

import bwler
from bwler import BWLer, Chebyshev, Fourier, problems


class Case(NamedTuple):
    problem: bwler.Problem
    axes: Axes
    paper: float
    steps: int
    rank: int
    cg_steps: int
    short: dict[str, int]  # what a short run changes
    loss: dict[str, Any]


CASES = {
    "convection": Case(
        problems.convection(40), GRIDS["convection"], 2.04e-13, 350, 1000, 100, {}, {}
    ),
    "convection-80": Case(
        problems.convection(80),
        (Chebyshev(161, 0, 1), Fourier(160)),
        1.10e-12,
        2500,
        1000,
        100,
        {"steps": 30, "rank": 100},
        {},
    ),
    "wave": Case(
        problems.wave(),
        GRIDS["wave"],
        1.26e-11,
        200,
        1000,
        1000,
        {},
        {"points": COLLOCATION["wave"]},
    ),
    "reaction": Case(
        problems.reaction(),
        GRIDS["reaction"],
        6.94e-11,
        250_000,
        16,
        16,
        {"steps": 400},
        {"points": COLLOCATION["reaction"]},
    ),
    "burgers": Case(
        problems.burgers(),
        (Chebyshev(321, 0, 1, stencil=3), Chebyshev(321)),
        4.63e-3,
        850,
        1000,
        2000,
        {"steps": 20, "rank": 20, "cg_steps": 100},
        {},
    ),
    "poisson": Case(
        problems.poisson(),
        (Chebyshev(51, -0.5, 0.5),) * 2,
        1.08e-2,
        51_000,
        1000,
        64,
        {"steps": 150},
        {"condition_weight": 10},
    ),
}


def main() -> None:
    args = arguments(__doc__, list(CASES))
    columns = "Problem", "Grid", "Rank", "CG steps", "Steps", "Seconds", "NNCG's L2RE"
    report = Report(args, "precision", *columns, "The paper (steps)", "solve's L2RE", "Seconds")
    for name in args.only:
        case = CASES[name]
        run = case if args.full else case._replace(**case.short)
        model, error, errors = BWLer(case.axes, device=args.device), error_of(case.problem), []
        history = bwler.train(
            model,
            case.problem,
            "nncg",
            args.steps or run.steps,
            rank=run.rank,
            cg_steps=run.cg_steps,
            callback=lambda _, model=model, error=error, errors=errors: errors.append(error(model)),
            **case.loss,
        )
        started = time.perf_counter()
        solution = bwler.solve(case.problem, device=args.device, strict=False, progress=False)
        seconds = time.perf_counter() - started
        report.row(
            name,
            " × ".join(str(axis.n) for axis in case.axes),
            run.rank,
            run.cg_steps,
            f"{len(history)}, {history.status}",
            round(history.seconds[-1]),
            errors[-1],
            f"{case.paper:.2e} ({case.steps:,})",
            error(solution),
            f"{seconds:.1f}",
        )
        (line,) = report.panels[0].loglog(history.seconds, errors, label=name)
        report.panels[0].plot(seconds, error(solution), "*", color=line.get_color(), markersize=10)
    report.panels[0].set(title="NNCG (lines) and solve (stars)", xlabel="seconds", ylabel="L2RE")
    report.save()


if __name__ == "__main__":
    main()
