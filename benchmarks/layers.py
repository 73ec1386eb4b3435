"""Times the ops at the sizes that layers have, against the strongest plain PyTorch.

A ratio is bwler's time over the rival's, so below 1 bwler is faster.
"""

import argparse
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from plain import Plain
from timing import machine, race
from torch import Tensor

from bwler import Chebyshev
from bwler.ops import bary_basis, bary_interp

Layer = Callable[[Tensor, Tensor], Tensor]
WORK = ["forward", "backward in values", "backward in both"]


class Case(NamedTuple):
    name: str
    ours: Layer
    rivals: list[Layer]
    values: Tensor
    points: Tensor


def interpolation(
    n: int, d: int, channels: int, count: int, dtype: torch.dtype, device: str
) -> Case:
    plain, axes = Plain(n, dtype, device), (Chebyshev(n),) * d
    values = torch.randn(channels, *[n] * d, dtype=dtype, device=device)
    points = torch.rand(count, d, dtype=dtype, device=device) * 2 - 1
    grid, places = " × ".join([str(n)] * d), f"{count:,} point{'s' * (count > 1)}"
    name = f"{channels} × {grid}, {places}, {str(dtype).removeprefix('torch.')}"
    ours = partial(bary_interp, axes=axes)
    if d == 1:
        return Case(name, ours, [plain.on_line], values.squeeze(0), points[:, 0])
    # Each of the two forms is left out where its temporary would be the far larger one.
    rivals = [plain.on_square] * (4 * channels >= n) + [plain.on_square_by_axes] * (
        channels <= 4 * n
    )
    return Case(name, ours, rivals, values, points)


def kolmogorov_arnold(device: str) -> Case:
    plain, axis = Plain(8, torch.float32, device), Chebyshev(8)
    return Case(
        "Kolmogorov-Arnold layer, 64 to 64, 8 nodes, batch 1,024, float32",
        lambda values, x: bary_basis(x, axis).flatten(1) @ values.flatten(1).T,
        [lambda values, x: torch.einsum("bik,oik->bo", plain.basis(x), values)],
        torch.randn(64, 64, 8, device=device),
        torch.rand(1024, 64, device=device) * 2 - 1,
    )


def times(case: Case, layers: Sequence[Layer], gradients: int, rounds: int) -> list[float]:
    """Forward, and then backward to the first `gradients` of values and points."""
    inputs = [x.clone().requires_grad_(k < gradients) for k, x in enumerate(case[-2:])]
    weights = torch.randn_like(case.ours(*inputs))

    def run(layer: Layer) -> None:
        result = layer(*inputs)
        if gradients:
            torch.autograd.grad(result, inputs[:gradients], weights)

    return race([partial(run, layer) for layer in layers], weights.device.type, rounds)


def headline(device: str, rounds: int) -> None:
    cases = [interpolation(16, 1, 1, count, torch.float64, device) for count in (1, 100)]
    cases += [interpolation(16, 2, 256, 2000, torch.float32, device), kolmogorov_arnold(device)]
    print("| Channels × nodes | Work | bwler, µs | Plain, µs | Ratio | Compiled, µs | Ratio |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for case, gradients in itertools.product(cases, range(3)):
        torch.compiler.reset()
        layers = [case.ours, case.rivals[0], torch.compile(case.rivals[0], dynamic=False)]
        ours, *theirs = times(case, layers, gradients, rounds)
        cells = " | ".join(f"{time * 1e6:,.0f} | {ours / time:.2f}" for time in theirs)
        print(f"| {case.name} | {WORK[gradients]} | {ours * 1e6:,.0f} | {cells} |", flush=True)


def _sizes() -> Iterator[tuple[int, int, int, int]]:
    grids = [(4, 1), (16, 1), (128, 1), (1024, 1), (4, 2), (16, 2), (64, 2)]
    for (n, d), channels, count in itertools.product(
        grids, (1, 8, 64, 1024), (1, 30, 1000, 100_000)
    ):
        if channels * count * n**d < 2e9 and count * max(channels, n**d) < 5e7:
            yield n, d, channels, count


def sweep(device: str, rounds: int, compiled: bool) -> None:
    """Every size, in both dtypes, against the fastest of its rivals."""
    every = list(itertools.product(_sizes(), (torch.float32, torch.float64)))
    chosen = every[::13] if compiled else every  # each size takes seconds to compile
    found: dict[int, list[tuple[float, str]]] = {0: [], 2: []}
    for sizes, dtype in chosen:
        case = interpolation(*sizes, dtype, device)
        torch.compiler.reset()
        rivals = [torch.compile(f, dynamic=False) for f in case.rivals] if compiled else case.rivals
        for gradients, ratios in found.items():
            ours, *theirs = times(case, [case.ours, *rivals], gradients, rounds)
            ratios.append((ours / min(theirs), case.name))
    print(f"Against {'compiled' if compiled else 'eager'} PyTorch, at {len(found[0])} sizes:")
    for gradients, ratios in found.items():
        ratios.sort()
        slower, median = sum(r > 1 for r, _ in ratios), statistics.median(r for r, _ in ratios)
        print(
            f"{WORK[gradients]}: median {median:.2f}, slower at {slower}; the best and the worst:"
        )
        for ratio, name in ratios[:1] + ratios[-min(max(slower, 1), 12) :]:
            print(f"  {ratio:.3f}  {name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--sweep", choices=["eager", "compiled"], help="all sizes, not a few")
    args = parser.parse_args()
    torch.manual_seed(0)
    print(machine(args.device), end="\n\n")
    if args.sweep:
        sweep(args.device, args.rounds, args.sweep == "compiled")
    else:
        headline(args.device, args.rounds)


if __name__ == "__main__":
    main()
