"""Draws the README's picture: the paper's five problems as solved, above their true errors."""

import sys

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import bwler

TOLERANCES = {
    "convection": 1e-12,
    "reaction": 1e-12,
    "wave": 1e-12,
    "burgers": 1e-10,
    "poisson": 1e-12,
}

figure = Figure(figsize=(10, 3.9), layout="constrained")
panels = figure.subplots(2, len(TOLERANCES))
for (above, below), (name, tol) in zip(panels.T, TOLERANCES.items(), strict=True):
    problem = getattr(bwler.problems, name)()
    solution, bounds = bwler.solve(problem, tol=tol), problem.domain.bounds
    points = torch.cartesian_prod(
        *(torch.linspace(*ends, 200, dtype=torch.float64) for ends in bounds.values())
    )
    inside = problem.domain.contains(points)
    found, exact = torch.full((2, len(points)), torch.nan, dtype=torch.float64)
    found[inside], exact[inside] = (f(points[inside])[:, 0] for f in (solution, problem.exact))
    above.imshow(found.view(200, 200).T, origin="lower")
    errors = (found - exact).abs().clamp(1e-16).view(200, 200).T
    image = below.imshow(errors, "magma", LogNorm(1e-16, 1e-8), origin="lower")
    across, up = bounds
    above.set(title=name, ylabel=up, xticks=[], yticks=[])
    below.set(xlabel=across, ylabel=up, xticks=[], yticks=[])
figure.colorbar(image, ax=panels[1], label="|error|", pad=0.01)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "solutions.png", dpi=100)
