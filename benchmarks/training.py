"""One Adam step of an explicit BWLer on 10⁴ random points, native against bwler.reference."""

import argparse
import warnings
from collections.abc import Callable
from math import pi

import torch
from timing import machine, race

from bwler import BWLer, Chebyshev, Fourier, problems
from bwler.ops import _backend

CASES = {
    "convection": (Chebyshev(81, 0, 1), Fourier(80)),
    "reaction": (Chebyshev(81, 0, 1), Chebyshev(81, 0, 2 * pi)),
    "wave": (Chebyshev(41, 0, 1), Chebyshev(41, 0, 1)),
}


def stepper(name: str, native: bool, device: str) -> Callable[[], None]:
    problem, model = getattr(problems, name)(), BWLer(CASES[name], device=device)
    optimizer, generator = torch.optim.Adam(model.parameters()), torch.Generator().manual_seed(0)

    def step() -> None:
        # With no device listed, every op takes the route of a device that has no kernels.
        _backend._NATIVE_DEVICES = (device,) if native else ()
        optimizer.zero_grad()
        problem.loss(model, "chebyshev", points=10_000, generator=generator).backward()
        optimizer.step()

    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=41)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "bwler has no native kernels")
    print(f"{machine(args.device)}; medians of {args.rounds} interleaved rounds\n")
    print("| Problem | Grid | bwler.ops, ms | bwler.reference, ms | Ratio |\n|---|---|--:|--:|--:|")
    for name, axes in CASES.items():
        rivals = [stepper(name, native, args.device) for native in (True, False)]
        ours, theirs = race(rivals, args.device, args.rounds)
        grid = " × ".join(str(axis.n) for axis in axes)
        print(f"| {name} | {grid} | {1e3 * ours:.1f} | {1e3 * theirs:.1f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    main()
