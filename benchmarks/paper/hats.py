"""One network under Adam on a slow convection: as an MLP, with a hat, and with each half of one.

All four have the same initial weights, loss and collocation points. The hat's grid has as many
nodes for each period as the paper's.
"""

from setting import HATS, Report, arguments, error_of, model_of, spread

import bwler

SPEED, WIDTH, RATE, SEEDS = 10, 32, 1e-2, range(3)
AXES = bwler.Chebyshev(21, 0, 1), bwler.Fourier(20)


def main() -> None:
    args = arguments(__doc__, has_full=False)
    report = Report(args, "hats", "Model", "Steps", "Seconds", "Median L2RE", "Range")
    problem, steps = bwler.problems.convection(SPEED), args.steps or 20_000
    for kind in ("MLP", *HATS):
        errors = []
        for seed in SEEDS:
            model = model_of(kind, AXES, WIDTH, seed).to(args.device)
            history = bwler.train(model, problem, "adam", steps, points=AXES, lr=RATE)
            errors.append(error_of(problem)(model))
        report.row(kind, steps, round(history.seconds[-1]), *spread(errors))
        report.panels[0].semilogy(history.loss, label=kind, linewidth=0.6)
    report.panels[0].set(title=f"convection, c={SPEED}", xlabel="step", ylabel="loss")
    report.save()


if __name__ == "__main__":
    main()
