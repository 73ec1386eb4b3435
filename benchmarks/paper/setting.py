"""What the paper's experiments share: its problems and grids, the test error, and the reports."""

import argparse
import sys
from collections.abc import Callable, Sequence
from math import pi
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import bwler
from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier, problems

sys.path.append(str(Path(__file__).parent.parent))
from timing import machine

Axes = tuple[Chebyshev | Fourier, ...]

GRIDS: dict[str, Axes] = {
    "convection": (Chebyshev(81, 0, 1), Fourier(80)),
    "reaction": (Chebyshev(81, 0, 1), Chebyshev(81, 0, 2 * pi)),
    "wave": (Chebyshev(41, 0, 1), Chebyshev(41, 0, 1)),
    "burgers": (Chebyshev(321, 0, 1), Chebyshev(321)),
}
# The authors' code imposes these two on a finer grid than the model's.
COLLOCATION = {"reaction": (161, Chebyshev(161, 0, 2 * pi)), "wave": (161, 161)}

HATS = {
    "hat": {},
    "hat, forward only": {"differentiate": "net"},
    "hat, derivative only": {"evaluate": "net"},
}


def arguments(description: str | None, cases: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="use the paper's settings")
    parser.add_argument("--steps", type=int, help="take this many steps in every run")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--device", default="cpu")
    if cases:
        parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    return parser.parse_args()


def error_of(problem: bwler.Problem) -> Callable[[Callable[[Tensor], Tensor]], float]:
    """The L2RE of a model on the domain's part of a uniform 200 x 200 grid."""
    lines = [
        torch.linspace(*ends, 200, dtype=torch.float64) for ends in problem.domain.bounds.values()
    ]
    points = torch.cartesian_prod(*lines)
    points = points[problem.domain.contains(points)]
    expected = problem.exact(points)

    def error(model: Callable[[Tensor], Tensor]) -> float:
        device = next(model.parameters()).device if isinstance(model, nn.Module) else "cpu"
        with torch.no_grad():
            return ((model(points.to(device)).cpu() - expected).norm() / expected.norm()).item()

    return error


def train_with_adam(
    name: str, kind: str, args: argparse.Namespace, short_steps: int
) -> tuple[nn.Module, bwler.Problem, bwler.training.History, str]:
    """One of the three models on one problem. Also describes the model that was really used."""
    axes, width = GRIDS[name], 256 if args.full else 32
    if name == "burgers" and not args.full:
        axes = Chebyshev(41, 0, 1), Chebyshev(161)
    torch.manual_seed(0)
    grid, net = " × ".join(str(axis.n) for axis in axes), MLP(2, width=width)
    if kind == "explicit":
        model, size = BWLer(axes), grid
    elif kind == "MLP":
        model, size = net, f"3 × {width}"
    else:
        model, size = BWLerHat(net, axes, **HATS[kind]), f"3 × {width} on {grid}"
    problem, steps = getattr(problems, name)(), args.steps or (10**6 if args.full else short_steps)
    # The short runs sample: autograd through a network at every node would take most of an hour.
    scheme = {"points": COLLOCATION.get(name, axes)} if args.full else {"points": 1024}
    collocation = "nodes" if args.full else "chebyshev"
    history = bwler.train(model.to(args.device), problem, "adam", steps, collocation, **scheme)
    return model, problem, history, size


class Report:
    """A Markdown table, printed row by row, and a figure. Both are saved under one name."""

    def __init__(self, args: argparse.Namespace, name: str, *columns: str, panels: int = 1) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        self.path, self.lines = args.out / name, []
        self.figure = Figure((4.6 * panels + 0.8, 3.9), layout="constrained")
        self.panels = self.figure.subplots(1, panels, squeeze=False)[0]
        settings = "the paper's settings" if args.full else "short settings"
        self._add(f"{machine(args.device)}; {settings}\n")
        self.row(*columns)
        self._add("|" + "---|" * len(columns))

    def _add(self, line: str) -> None:
        print(line, flush=True)
        self.lines.append(line)
        self.path.with_suffix(".md").write_text("\n".join(self.lines) + "\n", "utf-8")

    def row(self, *cells: object) -> None:
        texts = [f"{cell:.2e}" if isinstance(cell, float) else str(cell) for cell in cells]
        self._add(f"| {' | '.join(texts)} |")

    def save(self) -> None:
        for panel in self.panels:
            panel.grid(alpha=0.3)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize="small")
        self.figure.savefig(self.path.with_suffix(".png"), dpi=130)
        print(f"\nwrote {self.path}.md and {self.path}.png")
