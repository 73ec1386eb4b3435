"""An MLP, a hat and an explicit BWLer under Adam, with the hat's two ablations on convection."""

from setting import Report, arguments, error_of, train_with_adam

# The paper's L2RE after a million steps.
PAPER = {
    "convection": {
        "MLP": 1.14,
        "hat": 3.91e-2,
        "explicit": 4.07e-4,
        "hat, forward only": 9.59e-1,
        "hat, derivative only": 9.59e-1,
    },
    "reaction": {"MLP": 4.02e-3, "hat": 3.91e-4, "explicit": 7.10e-2},
    "wave": {"MLP": 5.22e-1, "hat": 2.88e-4, "explicit": 9.99e-1},
    "burgers": {"MLP": 4.99e-3, "hat": 2.43e-1, "explicit": 9.49e-1},
}


def main() -> None:
    args = arguments(__doc__, list(PAPER))
    columns = "Problem", "Model", "Size", "Steps", "Seconds", "L2RE", "The paper, 10⁶ steps"
    report = Report(args, "adam", *columns, panels=len(args.only))
    for name, panel in zip(args.only, report.panels, strict=True):
        for kind, paper in PAPER[name].items():
            model, problem, history, size = train_with_adam(name, kind, args, 1500)
            seconds = round(history.seconds[-1])
            report.row(name, kind, size, len(history), seconds, error_of(problem)(model), paper)
            panel.semilogy(history.loss, label=kind, linewidth=0.6)
        panel.set(title=name, xlabel="step", ylabel="loss")
    report.save()


if __name__ == "__main__":
    main()
