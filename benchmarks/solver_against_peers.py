"""Times `solve`, given only a tolerance, against classical codes and DeepXDE.

Every run of the table has a new process. It times its first call, which has no warm cache, and then
a second. The integrators keep only the final time, so both sides' errors are taken there.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from math import pi
from pathlib import Path
from typing import Any, NamedTuple

import adaptive_problems
import elements
import evolution_problems
import integrators
import numpy as np
import pinn
import torch
from matplotlib.figure import Figure
from memory import in_new_process
from timing import machine

import bwler

POSED: dict[str, Callable[[], bwler.Problem]] = {
    "burgers": bwler.problems.burgers,
    "convection, c = 80": partial(bwler.problems.convection, 80),
    "wave": bwler.problems.wave,
    "reaction": bwler.problems.reaction,
    "Kuramoto-Sivashinsky": lambda: evolution_problems.kuramoto_sivashinsky().problem,
    "L-shape": lambda: adaptive_problems.CASES["L-shape"]().problem,
    "corner of 7π/4": lambda: adaptive_problems.CASES["corner of 7π/4"]().problem,
    "four holes": bwler.problems.poisson,
    "twelve holes": lambda: adaptive_problems.holes(4, 3).problem,
    "layer": lambda: adaptive_problems.layer().problem,
}


class Result(NamedTuple):
    first: float  # seconds
    second: float
    error: float  # relative, in L2


Run = Callable[[], Result]


def _twice(work: Callable[[], Any]) -> tuple[float, float, Any]:
    begun = time.perf_counter()
    work()
    between, found = time.perf_counter(), work()
    return between - begun, time.perf_counter() - between, found


def _gap(name: str, points: np.ndarray, found: np.ndarray) -> float:
    exact = POSED[name]().exact(torch.from_numpy(points))[:, 0].numpy()
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _points(name: str) -> np.ndarray:
    """Uniform in space, at the final time if there is one."""
    domain = POSED[name]().domain
    if "y" in domain.bounds:
        points = np.random.default_rng(0).uniform(
            *np.array([*domain.bounds.values()]).T, (20000, 2)
        )
        return points[domain.contains(torch.from_numpy(points)).numpy()]
    x = np.linspace(*domain.bounds["x"], 2001)
    return np.stack([np.ones_like(x), x] if "t" in domain.bounds else [x], 1)


def ours(name: str, tol: float) -> Result:
    *seconds, solution = _twice(lambda: bwler.solve(POSED[name](), tol=tol, progress=False))
    points = _points(name)
    return Result(*seconds, _gap(name, points, solution(points).numpy().ravel()))


def integrator(name: str, method: Callable[..., integrators.Profile], *settings: float) -> Result:
    *seconds, profile = _twice(partial(method, *settings))
    points = _points(name)
    return Result(*seconds, _gap(name, points, profile(points[:, -1])))


def ngsolve(name: str, method: Callable[..., Any], *settings: Any) -> Result:
    *seconds, found = _twice(partial(method, *settings))
    return Result(*seconds, _gap(name, *elements.samples(found)))


def deepxde() -> tuple[float, float]:
    begun, profile = time.perf_counter(), pinn.burgers_by_deepxde()
    seconds, points = time.perf_counter() - begun, _points("burgers")
    return seconds, _gap("burgers", points, profile(points[:, -1]))


PEERS = {"ETDRK4": integrator, "DOP853": integrator, "solve_bvp": integrator, "NGSolve": ngsolve}
LATTICE = adaptive_problems.jittered_lattice(4, 3)
# For each problem: our tolerance, and the peer with its method and settings.
RACES: dict[str, tuple[float, str, tuple[Any, ...]]] = {
    "burgers": (1e-11, "ETDRK4", (integrators.burgers_by_etdrk4,)),
    "convection, c = 80": (1e-12, "DOP853", (integrators.convection_by_dop853,)),
    "wave": (1e-12, "DOP853", (integrators.wave_by_dop853,)),
    "reaction": (1e-12, "DOP853", (integrators.reaction_by_dop853,)),
    "Kuramoto-Sivashinsky": (1e-7, "ETDRK4", (integrators.kuramoto_sivashinsky_by_etdrk4,)),
    "L-shape": (1e-10, "NGSolve", (elements.corner, 3 * pi / 2, 13, 0.5, 24, 0.4)),
    "corner of 7π/4": (1e-10, "NGSolve", (elements.corner, 7 * pi / 4, 13, 0.5, 24, 0.4)),
    "four holes": (1e-10, "NGSolve", (elements.four_holes, 13, 0.5, 0.1)),
    "twelve holes": (1e-10, "NGSolve", (elements.logarithms, LATTICE, 11, 0.15, 0.05)),
    "layer": (1e-10, "solve_bvp", (integrators.layer_by_solve_bvp,)),
}
# For some of them: our tolerances, and the peer's settings, from loose to tight.
CURVES: dict[str, tuple[list[float], list[tuple[float, ...]]]] = {
    "burgers": (
        [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-11],
        [(384, 250), (768, 500), (1024, 1000), (1536, 1500), (2048, 3000), (3072, 6000)],
    ),
    "convection, c = 80": ([1e-3, 1e-7, 1e-12], [(1e-4,), (1e-7,), (1e-10,), (3e-14,)]),
    "four holes": (
        [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12],
        [(degree, 0.5, 0.1) for degree in (2, 4, 7, 10, 13, 16)],
    ),
}


def medians(runs: list[Run], rounds: int) -> list[Result]:
    found = [[in_new_process(run) for run in runs] for _ in range(rounds)]
    return [
        Result(*map(statistics.median, zip(*own, strict=True))) for own in zip(*found, strict=True)
    ]


def table(rounds: int) -> None:
    runs: list[Run] = []
    for name, (tol, peer, settings) in RACES.items():
        runs += [partial(ours, name, tol), partial(PEERS[peer], name, *settings)]
    found = medians(runs, rounds)
    print("| Problem | tol | bwler, s | L2RE | Peer | Its s | L2RE | Over the peer |")
    print("|---|--:|--:|--:|---|--:|--:|--:|")
    for name, own, other in zip(RACES, found[::2], found[1::2], strict=True):
        tol, peer, _ = RACES[name]
        cells = [f"{run.second:.3f} ({run.first:.2f}) | {run.error:.0e}" for run in (own, other)]
        ratio = own.second / other.second
        print(f"| {name} | {tol:.0e} | {cells[0]} | {peer} | {cells[1]} | {ratio:.2f} |")
    print("\nIn brackets is the first call of a process.", flush=True)


def plot(path: Path, network: tuple[float, float] | None) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(CURVES), sharey=True)
    for panel, (name, (tols, ladder)) in zip(panels, CURVES.items(), strict=True):
        _, peer, (method, *_) = RACES[name]
        own = [ours(name, tol) for tol in tols]
        other = [PEERS[peer](name, method, *rung) for rung in ladder]
        for found, style, label in (own, "o-", "bwler"), (other, "s--", peer):
            panel.loglog([r.second for r in found], [r.error for r in found], style, label=label)
        if name == "burgers" and network:
            panel.loglog(*network, "^", label="DeepXDE")
        panel.set(title=name, xlabel="seconds")
        panel.tick_params(which="minor", labelbottom=False)
        panel.grid(alpha=0.3)
        panel.legend(fontsize="small", loc="lower left")
    panels[0].set_ylabel("relative L2 error")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--deepxde", action="store_true", help="also train DeepXDE, for minutes")
    parser.add_argument("--plot", type=Path, help="also draw error against time in this file")
    args, network = parser.parse_args(), None

    print(f"{machine()}; medians of {args.rounds} rounds\n")
    table(args.rounds)
    if args.deepxde:
        network = in_new_process(deepxde)
        print("\nDeepXDE on burgers: {:.0f} s for an L2RE of {:.1e}".format(*network), flush=True)
    if args.plot:
        plot(args.plot, network)


if __name__ == "__main__":
    main()
