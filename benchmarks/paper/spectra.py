"""The Hessian's spectral density for the three models, after training with Adam."""

import functools

import torch
from setting import COLLOCATION, GRIDS, Report, arguments, model_of

import bwler
from bwler.diagnostics import hessian_spectrum

# What the paper finds for the hat, relative to the MLP.
CLAIMS = {
    "convection": "above the MLP",
    "reaction": "largest 10 times, mean 5 to 10 times below the MLP",
    "wave": "largest 10 times, mean 5 to 10 times below the MLP",
}


def main() -> None:
    args = arguments(__doc__, list(CLAIMS))
    columns = "Problem", "Model", "Steps", "Largest eigenvalue", "Mean", "The paper"
    report = Report(args, "spectra", *columns, panels=len(args.only))
    x = torch.logspace(-4, 15, 600, dtype=torch.float64)
    for name, panel in zip(args.only, report.panels, strict=True):
        for kind in ("MLP", "hat", "explicit"):
            problem = getattr(bwler.problems, name)()
            model = model_of(kind, GRIDS[name], 256 if args.full else 32).to(args.device)
            # Autograd through a network at every node would take hours, so a short run samples.
            nodes = {"steps": 10**6, "points": COLLOCATION.get(name, GRIDS[name])}
            sampled = {"steps": 1000, "points": 1024, "collocation": "chebyshev"}
            options = (nodes if args.full else sampled) | (
                {"steps": args.steps} if args.steps else {}
            )
            history = bwler.train(model, problem, "adam", **options)
            effort = {} if args.full else {"steps": min(len(history), 50), "probes": 3}
            closure = functools.partial(problem.loss, model)
            spectrum = hessian_spectrum(closure, model.parameters(), **effort)
            claim = CLAIMS[name] if kind == "hat" else ""
            report.row(name, kind, len(history), spectrum.largest, spectrum.mean, claim)
            panel.loglog(x, spectrum.density(x, 0.2).clamp(1e-12), label=kind)
        panel.set(title=name, xlabel="eigenvalue", ylabel="share per decade", ylim=(1e-7, 10))
    report.save()


if __name__ == "__main__":
    main()
