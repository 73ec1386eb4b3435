"""Times the native ops against `bwler.reference`, on the CPU and on CUDA where present."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import torch
from memory import in_new_process, peak_bytes
from timing import machine, race
from torch import Tensor

import bwler
from bwler import Chebyshev, Fourier
from bwler.axes import Axis

GRIDS = [
    (Chebyshev(64),),
    (Chebyshev(41),) * 2,
    (Chebyshev(81),) * 2,
    (Chebyshev(81), Fourier(80)),
    (Chebyshev(17),) * 3,
]
LINES = [(4096, 65), (321, 321), (1024, 1025)]


def interpolate(
    axes: tuple[Axis, ...], values: Tensor, points: Tensor, gradients: int, ops: ModuleType
) -> None:
    """Forward, and then backward to the first `gradients` of values and points."""
    inputs = [x.detach().requires_grad_(k < gradients) for k, x in enumerate((values, points))]
    samples = ops.bary_interp(*inputs, axes)
    if gradients:
        torch.autograd.grad(samples, inputs[:gradients], samples)


def cases(count: int, **where: object) -> Iterator[tuple[str, str, Callable[[ModuleType], object]]]:
    for axes in GRIDS:
        values = torch.randn([axis.n for axis in axes], **where)
        points = torch.rand(count, len(axes), **where) * 2 - 1
        name = " × ".join(f"{axis.n}{'F' * axis.periodic}" for axis in axes)
        for gradients, work in enumerate(["forward", "+ backward", "+ backward, points too"]):
            yield name, work, partial(interpolate, axes, values, points, gradients)
    for lines, n in LINES:
        values = torch.randn(lines, n, **where)
        yield f"{lines} lines of {n}", "differentiate", lambda o, v=values: o.differentiate(v, 1)


def extra_memory(count: int) -> int:
    """Bytes above the bare import, the inputs included, for a forward and backward pass on 81²."""
    before = peak_bytes()
    points = torch.rand(count, 2, dtype=torch.float64)
    interpolate(GRIDS[2], torch.randn(81, 81, dtype=torch.float64), points, 2, bwler.ops)
    return peak_bytes() - before


def main() -> None:
    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=devices, help="the default is each in turn")
    parser.add_argument("--points", type=int, help="the default is 10^5, and 10^6 on CUDA")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    args = parser.parse_args()

    torch.manual_seed(0)
    for device in [args.device] if args.device else devices:
        count = args.points or (10**6 if device == "cuda" else 10**5)
        print(f"\n{machine(device)}; {count} points, {args.dtype}; F is a Fourier axis\n")
        print("| Grid | Work | bwler.ops, ms | bwler.reference, ms | Ratio |")
        print("|---|---|--:|--:|--:|")
        for name, work, run in cases(count, device=device, dtype=getattr(torch, args.dtype)):
            rivals = [partial(run, bwler.ops), partial(run, bwler.reference)]
            ours, theirs = race(rivals, device, args.rounds)
            row = f"{ours * 1e3:.2f} | {theirs * 1e3:.1f} | {theirs / ours:.1f}"
            print(f"| {name} | {work} | {row} |", flush=True)
        if device == "cpu":
            megabytes = in_new_process(extra_memory, 10**7) / 1e6
            print(f"\n10^7 points on 81 × 81, both gradients: {megabytes:.0f} MB above the import")


if __name__ == "__main__":
    main()
