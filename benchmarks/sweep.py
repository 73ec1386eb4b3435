"""Looks for cliffs on the CPU: a wrong choice of path, or a size slower than its neighbours.

Set BWLER_ISA to sweep another instruction set.
"""

import argparse
import math
import random
import statistics
from functools import partial
from unittest import mock

import torch
from timing import machine, race
from torch import Tensor

import bwler
from bwler import Chebyshev, Fourier
from bwler.axes import Axis
from bwler.ops import _paths, _windowed

DTYPES = (torch.float32, torch.float64)


def _both_ways(values: Tensor, points: Tensor, axes: list[Axis]) -> None:
    samples = bwler.ops.bary_interp(values, points, axes)
    torch.autograd.grad(samples, values, samples)


def _forced(method: _paths.Method, *arguments: object) -> None:
    with mock.patch.object(_paths, "choose", new=lambda *_: method):
        _both_ways(*arguments)


def _describe(axes: list[Axis], dtype: torch.dtype) -> str:
    return " × ".join(f"{a.n}{'F' * a.periodic}" for a in axes) + f", {dtype}"


def paths(cases: int, rounds: int) -> None:
    """Random sizes, bases, dtypes, batches and counts. Each is timed on every path that it has."""
    draw, found = random.Random(0), []
    while len(found) < cases:
        d, dtype = draw.choice([1, 1, 2, 2, 2, 3]), draw.choice(DTYPES)
        sizes = [round(4 * (1500, 100, 14)[d - 1] ** draw.random()) for _ in range(d)]
        axes = [draw.choice([Chebyshev, Fourier])(n, -1, 1) for n in sizes]
        batch, count = draw.choice([1, 1, 1, 3, 16]), round(10 ** draw.uniform(2, 5.3))
        if not 1e6 < batch * count * (math.prod(sizes) + 30) < 4e9:
            continue
        values = torch.randn(batch, *sizes, dtype=dtype, requires_grad=True)
        work = values, torch.rand(count, d, dtype=dtype) * 2 - 1, axes
        windows = [
            w for w in _windowed.WINDOWS[dtype] if batch * math.prod(w.fine_shape(axes)) < 1e7
        ]
        rivals = [partial(_forced, method, *work) for method in ("direct", "product", *windows)]
        chosen, *others = race([partial(_both_ways, *work), *rivals], "cpu", rounds)
        name = f"{_describe(axes, dtype)}, batch {batch}, {count} points"
        found.append((chosen / min(others), name, [f"{t * 1e3:.2f}" for t in others]))
    ratios = sorted(ratio for ratio, *_ in found)
    print(
        f"\nThe chosen path over the best, {cases} cases: median {statistics.median(ratios):.2f},"
    )
    print(f"9 in 10 below {ratios[cases * 9 // 10]:.2f}. The worst, with each path's ms:")
    for ratio, name, times in sorted(found, reverse=True)[:5]:
        print(f"  {ratio:.2f}  {name}: {', '.join(times)}")


def lines(rounds: int) -> None:
    print("\n`differentiate` on 2^19 numbers, in ns each; the range is over 8 sizes in a row\n")
    print("| From n | Axis | float32, last | float32, first | float64, last | float64, first |")
    print("|--:|---|--:|--:|--:|--:|")
    for start in (12, 60, 124, 252, 508, 1020, 4092):
        for kind in (Chebyshev, Fourier):
            cells = []
            for dtype, deriv in ((t, o) for t in DTYPES for o in ((0, 1), (1, 0))):
                rivals = []
                for n in range(start, start + 8):
                    axes = (Chebyshev(2**19 // n), kind(n))[:: 1 if deriv[1] else -1]
                    values = torch.randn([axis.n for axis in axes], dtype=dtype)
                    rivals.append(partial(bwler.ops.differentiate, values, deriv, axes))
                times = [t * 1e9 / 2**19 for t in race(rivals, "cpu", rounds)]
                cells.append(f"{min(times):.1f} to {max(times):.1f}")
            print(f"| {start} | {kind.__name__} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print(machine())
    paths(args.cases, args.rounds)
    lines(args.rounds)


if __name__ == "__main__":
    main()
