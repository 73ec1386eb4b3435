"""Times `Uniform` axes against torch's `grid_sample`, forward and with both gradients."""

import argparse
from functools import partial

import torch
from kernels import interpolate
from timing import machine, race
from torch import Tensor
from torch.nn.functional import grid_sample

import bwler

# Channels, the grid, and points.
SIZES = [
    (16, (64, 64), 50_000),
    (1, (64, 64), 50_000),
    (3, (32, 32), 1_000),
    (256, (16, 16), 10_000),
    (3, (512, 512), 250_000),
    (16, (512, 512), 50_000),
    (1, (1024, 1024), 50_000),
    (1, (2048, 2048), 50_000),
    (1, (4096, 4096), 1_000_000),
    (16, (32, 32, 32), 50_000),
    (1, (128, 128, 128), 50_000),
    (4, (128, 128, 128), 1_000_000),
    (1, (256, 256, 256), 1_000_000),
]
# In three dimensions `grid_sample` has only the second, which it then takes to mean trilinear.
MODES = {3: "bicubic", 1: "bilinear"}


def peer(mode: str, values: Tensor, points: Tensor, gradients: int) -> None:
    inputs = [x.detach().requires_grad_(k < gradients) for k, x in enumerate((values, points))]
    samples = grid_sample(*inputs, mode, "border", align_corners=True)
    if gradients:
        torch.autograd.grad(samples, inputs[:gradients], samples)


def row(channels: int, shape: tuple[int, ...], count: int, args: argparse.Namespace) -> str:
    where = {"device": args.device, "dtype": getattr(torch, args.dtype)}
    values = torch.randn(channels, *shape, **where)
    points = torch.rand(count, len(shape), **where) * 2 - 1
    theirs = values[None], points.flip(1).view(*[1] * len(shape), count, len(shape))
    cells = [" × ".join(map(str, (channels, *shape))), f"{count:,}"]
    for degree, mode in MODES.items():
        axes = tuple(bwler.Uniform(n, -1, 1, degree=degree) for n in shape)
        rivals = [partial(interpolate, axes, values, points, args.gradients, bwler.ops)]
        if len(shape) == 2 or degree == 1:
            rivals.append(partial(peer, mode, *theirs, args.gradients))
        ours, *others = race(rivals, args.device, args.rounds)
        cells += [f"{ours * 1e3:.3g}", f"{ours / others[0]:.2f}" if others else ""]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--gradients", type=int, choices=[0, 1, 2], default=2)
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()

    torch.manual_seed(0)
    print(f"{machine(args.device)}; {args.dtype}\n")
    print("| Values | Points | Degree 3, ms | Over bicubic | Degree 1, ms | Over linear |")
    print("|---|--:|--:|--:|--:|--:|")
    for size in SIZES:
        print(row(*size, args), flush=True)


if __name__ == "__main__":
    main()
