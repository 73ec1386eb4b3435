"""How far Gauss-Newton takes a network from random weights, given only its grid and a budget."""

import argparse
import statistics
from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import torch
from integrators import burgers_by_etdrk4
from memory import in_new_process, peak_bytes
from timing import machine, seconds
from torch import Tensor, nn

import bwler
from bwler import MLP, BWLerHat, Chebyshev, Fourier, problems

TEST_POINTS = 40_000


def poisson_10d() -> bwler.Problem:
    """Laplace's equation in the unit cube, with the solution of E and Yu (2018)."""
    names = [f"x{k}" for k in range(10)]

    def exact(points: Tensor) -> Tensor:
        return (points[:, ::2] * points[:, 1::2]).sum(1, keepdim=True)

    def on_walls(s: Any) -> Tensor:
        return s.u - exact(torch.stack([getattr(s, name) for name in names], 1))[:, 0]

    problem = bwler.Problem(bwler.Box(**dict.fromkeys(names, (0, 1))))
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(on_walls, on=problem.domain.boundary)
    problem.exact = exact
    return problem


class Case(NamedTuple):
    """A model with `axes` is a hat. The budget is in multiples of ETDRK4's time on Burgers."""

    problem: Callable[[], bwler.Problem]
    depth: int
    width: int
    budget: float
    axes: tuple[Chebyshev | Fourier, ...] = ()
    collocation: str = "nodes"
    points: int | None = None

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        net = MLP(len(self.problem().domain.bounds), width=self.width, depth=self.depth)
        return BWLerHat(net, self.axes) if self.axes else net

    def description(self) -> str:
        size = sum(p.numel() for p in self.model(0).parameters())
        grid = (
            " × ".join(str(axis.n) for axis in self.axes) or f"{self.points:,} {self.collocation}"
        )
        return f"{'hat' if self.axes else 'MLP'}, {self.depth} × {self.width} | {size:,} | {grid}"


def time_axis(n: int) -> Chebyshev:
    return Chebyshev(n, 0, 1)


CASES = {
    "convection": Case(problems.convection, 2, 32, 30, (time_axis(48), Fourier(8))),
    "reaction": Case(problems.reaction, 2, 24, 40, (time_axis(25), Chebyshev(81, 0, 2 * pi))),
    "wave": Case(problems.wave, 2, 32, 80, (time_axis(41), Chebyshev(33, 0, 1))),
    "burgers": Case(problems.burgers, 4, 16, 120, (), "adaptive", 3000),
    "poisson_10d": Case(poisson_10d, 1, 64, 30, (), "uniform", 1000),
}
LARGER = {
    "larger_convection": Case(problems.convection, 3, 56, 450, (time_axis(56), Fourier(8))),
    "narrow_convection": Case(problems.convection, 3, 48, 450, (time_axis(56), Fourier(4))),
    "larger_wave": Case(problems.wave, 3, 40, 450, (time_axis(47), Chebyshev(33, 0, 1))),
    "larger_burgers": Case(problems.burgers, 4, 128, 225, (), "adaptive", 10_000),
}


def error(model: nn.Module, problem: bwler.Problem) -> float:
    """The relative L2 error at random points."""
    lower, upper = torch.tensor([*problem.domain.bounds.values()], dtype=torch.float64).T
    shares = torch.rand(TEST_POINTS, len(lower), generator=torch.Generator().manual_seed(99))
    points = lower + (upper - lower) * shares
    expected = problem.exact(points)
    with torch.no_grad():
        found = model(points.to(next(model.parameters()).device)).cpu()
    return ((found - expected).norm() / expected.norm()).item()


class Outcome(NamedTuple):
    error: float
    steps: int
    seconds: float
    peak_bytes: int


def run(name: str, seed: int, budget: float, device: str) -> Outcome:
    case = (CASES | LARGER)[name]
    problem, model = case.problem(), case.model(seed).to(device)
    options = {"collocation": case.collocation, "points": case.points, "seed": seed}
    history = bwler.train(model, problem, "gauss_newton", budget=budget, progress=False, **options)
    peak = peak_bytes()
    return Outcome(error(model, problem), len(history), history.seconds[-1], peak)


def row(name: str, args: argparse.Namespace) -> str:
    case, outcomes, units = (CASES | LARGER)[name], [], []
    for seed in range(args.seeds):
        units.append(statistics.median(seconds(burgers_by_etdrk4) for _ in range(3)))
        budget = args.share * case.budget * units[-1]
        outcomes.append(in_new_process(run, name, seed, budget, args.device))
    median = Outcome(*map(statistics.median, zip(*outcomes, strict=True)))
    errors = sorted(outcome.error for outcome in outcomes)
    in_units = statistics.median(x.seconds / y for x, y in zip(outcomes, units, strict=True))
    return (
        f"| {name} | {case.description()} | {median.error:.1e} | {errors[0]:.1e}"
        f" to {errors[-1]:.1e} | {median.steps:.0f} | {median.seconds:.0f} | {in_units:.0f}"
        f" | {median.peak_bytes / 1e6:,.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *LARGER], default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1.0, help="of each case's budget")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    print(f"{machine(args.device)}\n")
    print(
        "| Problem | Model | Parameters | Points | L2RE | Range | Steps | Seconds | Y | Peak MB |"
    )
    print("|---|---|--:|---|--:|--:|--:|--:|--:|--:|")
    for name in args.only:
        print(row(name, args), flush=True)


if __name__ == "__main__":
    main()
