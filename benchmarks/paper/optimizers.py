"""An MLP and a hat under each optimizer, with the same network, start, points and time."""

import warnings

from setting import Report, arguments, error_of, spread

# isort: split
from networks import CASES

import bwler

OPTIMIZERS = "adam", "lbfgs", "nncg", "ssbroyden", "gauss_newton"
PROBLEMS = "convection", "reaction"
SECONDS = 15
SEEDS = range(3)


def main() -> None:
    args = arguments(__doc__, PROBLEMS, has_full=False)
    columns = "Problem", "Optimizer", "Model", "Steps", "Median L2RE", "Range"
    report = Report(args, "optimizers", *columns, panels=len(args.only))
    warnings.filterwarnings("ignore", ".* stalled")
    for name, panel in zip(args.only, report.panels, strict=True):
        case = CASES[name]
        problem = case.problem()
        for colour, optimizer in enumerate(OPTIMIZERS):
            errors = {"MLP": [], "hat": []}
            histories = {}
            for seed in SEEDS:
                for kind, found in errors.items():
                    hat = case.model(seed).to(args.device)
                    model = hat if kind == "hat" else hat.net
                    options = {"budget": SECONDS, "points": case.axes, "progress": False}
                    histories[kind] = bwler.train(model, problem, optimizer, args.steps, **options)
                    found.append(error_of(problem)(model))
            for kind, history in histories.items():
                report.row(name, optimizer, kind, len(history), *spread(errors[kind]))
                style = f"C{colour}{'-' if kind == 'hat' else ':'}"
                panel.semilogy(history.seconds, history.loss, style, label=f"{optimizer}, {kind}")
        panel.set(title=name, xlabel="seconds", ylabel="loss")
    report.save()


if __name__ == "__main__":
    main()
