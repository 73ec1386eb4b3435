"""Precision against conditioning: convection with finite differences of several widths in time."""

from setting import Report, arguments, error_of

import bwler
from bwler import BWLer, Chebyshev, Fourier
from bwler.diagnostics import collocation_condition

CLAIM = {3: "fastest at first, saturates highest", None: "slowest at first, most precise"}


def main() -> None:
    args = arguments(__doc__)
    c, times, places, rank = (40, 81, 80, 1000) if args.full else (10, 41, 16, 50)
    steps = args.steps or (350 if args.full else 150)
    problem = bwler.problems.convection(c)
    error = error_of(problem)
    columns = (
        "Stencil",
        "Condition number",
        "Steps to halve the error",
        "Steps",
        "L2RE",
        "The paper",
    )
    report = Report(args, "stencils", *columns)
    for stencil in (3, 5, 7, 11, 15, None):
        model = BWLer(
            (Chebyshev(times, 0, 1, stencil=stencil), Fourier(places)), device=args.device
        )
        errors: list[float] = []
        bwler.train(
            model,
            problem,
            "nncg",
            steps,
            rank=rank,
            cg_steps=100 if args.full else 20,
            callback=lambda _, model=model, errors=errors: errors.append(error(model)),
        )
        halved = next((step for step, e in enumerate(errors, 1) if e < 0.5), "never")
        label, condition = stencil or "spectral", collocation_condition(problem, model)
        report.row(label, condition, halved, len(errors), errors[-1], CLAIM.get(stencil, ""))
        report.panels[0].semilogy(range(1, len(errors) + 1), errors, label=str(label))
    report.panels[0].set(title=f"c = {c} on {times} × {places}", xlabel="NNCG step", ylabel="L2RE")
    report.save()


if __name__ == "__main__":
    main()
