"""What the paper's experiments share: its problems and grids, the test error, and the reports."""

import argparse
import statistics
import sys
from collections.abc import Callable, Sequence
from math import pi
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import bwler
from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier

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
# Its test points are 200 x 200, except here.
TEST_POINTS = {"burgers": (201, 511)}

HATS = {
    "hat": {},
    "hat, forward only": {"differentiate": "net"},
    "hat, derivative only": {"evaluate": "net"},
}


def arguments(
    description: str | None, cases: Sequence[str] = (), has_full: bool = True
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.set_defaults(full=False)
    if has_full:
        parser.add_argument("--full", action="store_true", help="use the paper's settings")
    parser.add_argument("--steps", type=int, help="take this many steps in every run")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--device", default="cpu")
    if cases:
        parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def checkpoint(args: argparse.Namespace, name: str) -> Path:
    """Runs with other flags have other files, so that none resumes from the wrong one."""
    flags = "-full" * args.full + (f"-{args.steps}" if args.steps else "")
    return args.out / f"{name.replace(',', '').replace(' ', '-')}{flags}.checkpoint"


def error_of(
    problem: bwler.Problem, counts: Sequence[int] = (200, 200)
) -> Callable[[Callable[[Tensor], Tensor]], float]:
    """The L2RE of a model on the domain's part of a uniform grid."""
    lines = [
        torch.linspace(*ends, count, dtype=torch.float64)
        for ends, count in zip(problem.domain.bounds.values(), counts, strict=True)
    ]
    points = torch.cartesian_prod(*lines)
    points = points[problem.domain.contains(points)]
    expected = problem.exact(points)

    def error(model: Callable[[Tensor], Tensor]) -> float:
        device = next(model.parameters()).device if isinstance(model, nn.Module) else "cpu"
        with torch.no_grad():
            return ((model(points.to(device)).cpu() - expected).norm() / expected.norm()).item()

    return error


def network(inputs: int, width: int, depth: int, seed: int) -> MLP:
    """With torch's default initialisation, as in the authors' code."""
    torch.manual_seed(seed)
    net = MLP(inputs, width=width, depth=depth)
    for layer in net.modules():
        if isinstance(layer, nn.Linear):
            layer.reset_parameters()
    return net


def model_of(kind: str, axes: Axes, width: int, seed: int = 0) -> nn.Module:
    """The MLP and the hats all start from the same network."""
    if kind == "explicit":
        return BWLer(axes)
    net = network(len(axes), width, 3, seed)
    return net if kind == "MLP" else BWLerHat(net, axes, **HATS[kind])


def sizes(axes: Axes) -> str:
    return " × ".join(str(axis.n) for axis in axes)


def spread(values: Sequence[float]) -> tuple[float, str]:
    """The median, and the range."""
    return statistics.median(values), f"{min(values):.1e} to {max(values):.1e}"


class Report:
    """A Markdown table, printed row by row, and a figure. Both are saved under one name."""

    def __init__(self, args: argparse.Namespace, name: str, *columns: str, panels: int = 1) -> None:
        self.path, self.lines = args.out / name, []
        self.figure = Figure((4.6 * panels + 0.8, 3.9), layout="constrained")
        self.panels = self.figure.subplots(1, panels, squeeze=False)[0]
        settings = "the paper's settings" if args.full else "default settings"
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
