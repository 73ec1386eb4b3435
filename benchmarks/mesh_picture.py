"""Draws docs/mesh.png: an adapted mesh, and the collocation points of one cell."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bwler
from bwler.solver.discretise._rules import Gauss, rule

NODES = 8


def outlines() -> np.ndarray:
    box = bwler.Box(x=(-1, 1), y=(-1, 1))
    notch = bwler.Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])
    problem = bwler.Problem(box - notch - bwler.Ball((-0.45, 0.45), 0.2))
    problem.equation(lambda s: s.lap(s.u) + 1)
    problem.condition(lambda s: s.u, on=problem.domain.boundary)
    return np.array(bwler.solve(problem, tol=1e-6)._wires({}))


def main() -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    whole, cell = figure.subplots(1, 2)
    whole.plot(*outlines().T, color="black", linewidth=0.5)
    whole.set(title="The mesh for −Δu = 1, at tol=1e-6", aspect="equal", xlabel="x", ylabel="y")

    x = rule(False, Gauss(2), NODES).points
    ends = np.ones_like(x)
    cell.plot([-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1], color="black", linewidth=0.5)
    cell.scatter(*np.meshgrid(x, x), label="equation")
    cell.scatter([-ends, x], [x, -ends], marker="s", label="condition, on a wall")
    cell.scatter([ends, x], [x, ends], marker="D", label="jump, to a neighbour")
    title = f"The rows of a cell with {NODES} × {NODES} nodes"
    cell.set(title=title, aspect="equal", xlabel="ξ₁", ylabel="ξ₂")
    cell.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "mesh.png", dpi=100)


if __name__ == "__main__":
    main()
