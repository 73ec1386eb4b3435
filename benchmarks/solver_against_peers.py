"""Times `solve`, given only a tolerance, against classical codes and DeepXDE.

Every run is the first call in a new process, so no side has a warm cache. The integrators keep only
the final time, so both sides' errors are taken there.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import elements
import integrators
import numpy as np
import pinn
from matplotlib.figure import Figure
from memory import in_new_process
from timing import machine

import bwler
from bwler.cli import _l2re, _load

# A run gives its seconds and its relative L2 error.
Run = Callable[[], tuple[float, float]]
CONVECTION = "convection:c=80"


def _gap(found: np.ndarray, problem: bwler.Problem, points: np.ndarray) -> float:
    exact = problem.exact(points)[:, 0].numpy()
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _at_the_end(problem: bwler.Problem) -> np.ndarray:
    x = np.linspace(*problem.domain.bounds["x"], 2001)
    return np.stack([np.ones_like(x), x], 1)


def ours(name: str, tol: float) -> tuple[float, float]:
    begun = time.perf_counter()
    problem = _load(name)[0]
    solution = bwler.solve(problem, tol=tol, progress=False)
    seconds = time.perf_counter() - begun
    if name == "poisson":
        return seconds, _l2re(solution, problem.exact)
    points = _at_the_end(problem)
    return seconds, _gap(solution(points).numpy().ravel(), problem, points)


def integrator(
    name: str, method: Callable[..., integrators.Profile], *settings: float
) -> tuple[float, float]:
    begun = time.perf_counter()
    profile = method(*settings)
    seconds, problem = time.perf_counter() - begun, _load(name)[0]
    points = _at_the_end(problem)
    return seconds, _gap(profile(points[:, 1]), problem, points)


def finite_elements(cells: int) -> tuple[float, float]:
    begun = time.perf_counter()
    found = elements.poisson_by_elements(cells)
    seconds = time.perf_counter() - begun
    points, values = elements.samples(*found)
    return seconds, _gap(values, bwler.problems.poisson(), points)


ETDRK4 = partial(integrator, "burgers", integrators.burgers_by_etdrk4)
DOP853 = partial(integrator, CONVECTION, integrators.convection_by_dop853)
RACES: list[tuple[str, float, str, Run]] = [
    ("burgers", 1e-11, "ETDRK4", ETDRK4),
    (CONVECTION, 1e-12, "DOP853", DOP853),
    ("wave", 1e-12, "DOP853", partial(integrator, "wave", integrators.wave_by_dop853)),
    ("reaction", 1e-12, "DOP853", partial(integrator, "reaction", integrators.reaction_by_dop853)),
    ("poisson", 1e-8, "scikit-fem", partial(finite_elements, 20)),
]
LADDER = [(384, 250), (768, 500), (1024, 1000), (1536, 1500), (2048, 3000), (3072, 6000)]
CURVES: dict[str, tuple[list[float], str, list[Run]]] = {
    "burgers": (
        [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-11],
        "ETDRK4",
        [partial(ETDRK4, *s) for s in LADDER],
    ),
    CONVECTION: (
        [1e-3, 1e-7, 1e-12],
        "DOP853",
        [partial(DOP853, t) for t in (1e-4, 1e-7, 1e-10, 3e-14)],
    ),
    "poisson": (
        [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12],
        "scikit-fem",
        [partial(finite_elements, c) for c in (2, 4, 8, 20, 36, 56)],
    ),
}


def medians(runs: list[Run], rounds: int) -> list[tuple[float, ...]]:
    found = [[in_new_process(run) for run in runs] for _ in range(rounds)]
    return [
        tuple(map(statistics.median, zip(*own, strict=True))) for own in zip(*found, strict=True)
    ]


def table(rounds: int) -> None:
    runs = [run for name, tol, _, peer in RACES for run in (partial(ours, name, tol), peer)]
    found = medians(runs, rounds)
    print("| Problem | tol | bwler, s | L2RE | Peer | Its s | L2RE | Over the peer | Over ETDRK4 |")
    print("|---|--:|--:|--:|---|--:|--:|--:|--:|")
    for (name, tol, peer, _), own, other in zip(RACES, found[::2], found[1::2], strict=True):
        figures = "{:.2f} | {:.0e} | {} | {:.2f} | {:.0e}".format(*own, peer, *other)
        ratios = f"{own[0] / other[0]:.2f} | {own[0] / found[1][0]:.2f}"
        print(f"| {name} | {tol:.0e} | {figures} | {ratios} |", flush=True)


def plot(path: Path, network: tuple[float, float] | None) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(CURVES), sharey=True)
    for panel, (name, (tols, peer, runs)) in zip(panels, CURVES.items(), strict=True):
        found = medians([*(partial(ours, name, tol) for tol in tols), *runs], 1)
        panel.loglog(*zip(*found[: len(tols)], strict=True), "o-", label="bwler")
        panel.loglog(*zip(*found[len(tols) :], strict=True), "s--", label=peer)
        if name == "burgers" and network:
            panel.loglog(*network, "^", label="DeepXDE")
        panel.set(title=name, xlabel="seconds")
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
        network = in_new_process(integrator, "burgers", pinn.burgers_by_deepxde)
        print("\nDeepXDE on burgers: {:.0f} s for an L2RE of {:.1e}".format(*network), flush=True)
    if args.plot:
        plot(args.plot, network)


if __name__ == "__main__":
    main()
