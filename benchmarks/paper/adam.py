"""An explicit BWLer after the paper's million steps of Adam. --full adds its MLP and its hats.

A run that is stopped goes on from its checkpoint.
"""

from setting import (
    COLLOCATION,
    GRIDS,
    TEST_POINTS,
    Report,
    arguments,
    checkpoint,
    error_of,
    model_of,
)

import bwler

PAPER = {
    "convection": {
        "explicit": 4.07e-4,
        "MLP": 1.14,
        "hat": 3.91e-2,
        "hat, forward only": 9.59e-1,
        "hat, derivative only": 9.59e-1,
    },
    "reaction": {"explicit": 7.10e-2, "MLP": 4.02e-3, "hat": 3.91e-4},
    "wave": {"explicit": 9.99e-1, "MLP": 5.22e-1, "hat": 2.88e-4},
    "burgers": {"explicit": 9.49e-1, "MLP": 4.99e-3, "hat": 2.43e-1},
}


def main() -> None:
    args = arguments(__doc__, list(PAPER))
    columns = "Problem", "Model", "Steps", "Seconds", "L2RE", "The paper, 10⁶ steps"
    report = Report(args, "adam", *columns, panels=len(args.only))
    for name, panel in zip(args.only, report.panels, strict=True):
        problem = getattr(bwler.problems, name)()
        error = error_of(problem, TEST_POINTS.get(name, (200, 200)))
        for kind in PAPER[name] if args.full else ["explicit"]:
            model = model_of(kind, GRIDS[name], 256).to(args.device)
            history = bwler.train(
                model,
                problem,
                "adam",
                args.steps or 10**6,
                checkpoint=checkpoint(args, f"adam-{name}-{kind}"),
                points=COLLOCATION.get(name, GRIDS[name]),
            )
            seconds = round(history.seconds[-1])
            report.row(name, kind, len(history), seconds, error(model), PAPER[name][kind])
            panel.semilogy(history.loss, label=kind, linewidth=0.6)
        panel.set(title=name, xlabel="step", ylabel="loss")
    report.save()


if __name__ == "__main__":
    main()
