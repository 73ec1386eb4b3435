"""The cost of training an explicit BWLer: a step of Adam, and a Hessian product of NNCG."""

import argparse
import functools
import warnings
from collections.abc import Callable
from math import pi
from typing import Any

import torch
from timing import machine, race

from bwler import BWLer, Chebyshev, Fourier, problems, train
from bwler.ops import _backend
from bwler.optim._cg import newton_step
from bwler.optim._hessian import Hessian
from bwler.optim._nystrom import sketch
from bwler.pde import _collocation, _loss
from bwler.training._explicit import ExplicitLoss

# The model's axes, and the paper's collocation points.
CASES = {
    "convection": ((Chebyshev(81, 0, 1), Fourier(80)), None),
    "reaction": ((Chebyshev(81, 0, 1), Chebyshev(81, 0, 2 * pi)), (161, Chebyshev(161, 0, 2 * pi))),
    "wave": ((Chebyshev(41, 0, 1), Chebyshev(41, 0, 1)), (161, 161)),
}
RANDOM = {"collocation": "chebyshev", "points": 10_000}
# Runs are this long, so that what train does once hardly counts.
STEPS_AT_NODES, STEPS_AT_RANDOM, ITERATIONS = 500, 100, 100
RANK = 20


def adam(name: str, steps: int, device: str, native: bool, looped: bool, **loss: Any) -> None:
    """By `train`, or in a user's own loop."""
    problem, model = getattr(problems, name)(), BWLer(CASES[name][0], device=device)
    # With no device listed, every op takes the route of a device that has no kernels.
    listed, _backend._NATIVE_DEVICES = _backend._NATIVE_DEVICES, (device,) if native else ()
    if looped:
        optimizer = torch.optim.Adam(model.parameters())
        for _ in range(steps):
            optimizer.zero_grad()
            problem.loss(model, **loss).backward()
            optimizer.step()
    else:
        train(model, problem, "adam", steps, progress=False, **loss)
    _backend._NATIVE_DEVICES = listed


def at_nodes(name: str, device: str) -> tuple[list[Callable[[], Any]], list[int]]:
    run = functools.partial(adam, name, STEPS_AT_NODES, device, True)
    return [functools.partial(run, looped) for looped in (False, True)], [STEPS_AT_NODES] * 2


def at_random(name: str, device: str) -> tuple[list[Callable[[], Any]], list[int]]:
    run = functools.partial(adam, name, STEPS_AT_RANDOM, device, **RANDOM)
    ways = (True, False), (True, True), (False, False)
    return [functools.partial(run, *way) for way in ways], [STEPS_AT_RANDOM] * 3


def products(name: str, device: str) -> tuple[list[Callable[[], Any]], list[int]]:
    (axes, points), problem = CASES[name], getattr(problems, name)()
    model = BWLer(axes, device=device)
    params = [model.values]
    sites = _loss.weighted_sites(
        _collocation.choose_sites(problem._system, model, "nodes", points, None), 100
    )
    stored = ExplicitLoss(problem._system, model, sites, params, is_fixed=False).hessian()
    twice = Hessian(lambda: problem.loss(model, points=points), params)
    precondition = sketch(stored, RANK, torch.Generator()).inverse(0.0)
    x = torch.randn_like(stored.gradient)
    cg = functools.partial(newton_step, stored, x, 0.0, precondition, ITERATIONS)
    return [lambda: stored(x), cg, lambda: twice(x)], [1, ITERATIONS, 1]


TABLES = {
    "Adam at the nodes": (at_nodes, "train", "Own loop"),
    "Adam on 10⁴ random points": (at_random, "train", "Own loop", "train on bwler.reference"),
    "A Hessian product": (products, "Stored", "With the rest of CG", "Double backward"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "bwler has no native kernels")
    print(f"{machine(args.device)}; medians of {args.rounds} interleaved rounds, in ms")
    for title, (make, *columns) in TABLES.items():
        print(f"\n| {title} | {' | '.join(columns)} | Last over first |")
        print("|---|" + "--:|" * (len(columns) + 1))
        for name in CASES:
            rivals, counts = make(name, args.device)
            times = [
                t / n for t, n in zip(race(rivals, args.device, args.rounds), counts, strict=True)
            ]
            cells = " | ".join(f"{1e3 * t:.2f}" for t in times)
            print(f"| {name} | {cells} | {times[-1] / times[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
