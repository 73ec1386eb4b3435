"""Batches of solves with only `tol` given, beside codes in plain PyTorch at an equal error."""

import argparse
import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import batch_peers
import torch
from batch_problems import BATCHES, Batch, with_a_network
from integrators import burgers_by_etdrk4
from memory import in_new_process, peak_bytes
from timing import machine, race, seconds
from torch import Tensor

import bwler


class Peer(NamedTuple):
    """A code with the sizes to try, the cheapest first, and those that give the reference.

    Attributes:
        lines: The coordinates of the grid on which it gives its solutions.
        checked: The samples whose errors are measured.
    """

    solve: Callable[..., Tensor]
    tries: Sequence[tuple[int, int]]
    reference: tuple[int, int]
    lines: Sequence[Tensor]
    checked: int = 1000


def _line(lower: float, upper: float, count: int) -> Tensor:
    return torch.linspace(lower, upper, count, dtype=torch.float64)


def _by_cost(counts: Sequence[int], steps: Sequence[int], power: int) -> list[tuple[int, int]]:
    return sorted(((n, m) for n in counts for m in steps), key=lambda x: x[0] ** power * x[1])


SQUARE = [_line(0, 1, 65)] * 2
PEERS = {
    "smooth_darcy": Peer(
        batch_peers.smooth_darcy,
        _by_cost([40, 48, 56, 64, 72, 96], [25, 30], 3),
        (200, 45),
        SQUARE,
        100,
    ),
    "pixel_darcy": Peer(
        batch_peers.pixel_darcy, _by_cost([2, 3, 4, 6, 8], [8], 3), (24, 12), SQUARE, 10
    ),
    "burgers": Peer(
        batch_peers.burgers,
        _by_cost([320, 384, 512], [400, 500, 600, 800, 1000, 1400], 1),
        (1024, 4000),
        [_line(0, 1, 11), _line(0, 255 / 256, 256)],
    ),
    "vorticity": Peer(
        batch_peers.vorticity,
        _by_cost([48, 64], [20, 30, 40, 50, 70, 100], 2),
        (96, 200),
        [_line(0, 10, 11), *[_line(0, 63 / 64, 64)] * 2],
    ),
}


def _worst(found: Tensor, reference: Tensor) -> float:
    flat = reference.flatten(1).cpu()
    return ((found.flatten(1).cpu() - flat).norm(dim=1) / flat.norm(dim=1)).max().item()


def _solved(batch: Batch, device: str) -> bwler.Solutions:
    solver = bwler.Solver(batch.problem, tol=batch.tol, strict=False, progress=False)
    return solver(a=batch.values.to(device))


def _alone(batch: Batch, solutions: bwler.Solutions) -> float:
    """With no peer, the error is that against single solves to a hundredth of `tol`."""
    points = torch.rand(4000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points = (points - 0.5)[batch.problem.domain.contains(points - 0.5)]
    solver = bwler.Solver(batch.problem, tol=batch.tol / 100, progress=False)
    return _worst(
        solutions[:10](points), torch.stack([solver(a=a)(points) for a in batch.values[:10]])
    )


def _rival(
    name: str, batch: Batch, solutions: bwler.Solutions
) -> tuple[float, Callable[[], Tensor] | None]:
    """Gives bwler's largest error, and the cheapest run of the peer that has none larger."""
    if (peer := PEERS.get(name)) is None:
        return _alone(batch, solutions), None
    some = batch.values[: peer.checked]
    reference = peer.solve(some, *peer.reference)
    error = _worst(solutions[: len(some)](torch.cartesian_prod(*peer.lines))[..., 0], reference)
    fits = (x for x in peer.tries if _worst(peer.solve(some, *x), reference) <= error)
    sizes = next(fits, peer.tries[-1])
    return error, lambda: peer.solve(batch.values, *sizes)


def row(name: str, rounds: int, share: float, device: str, has_peers: bool) -> str:
    bwler.solve(bwler.problems.poisson(), tol=1e-3)
    batch = BATCHES[name](round(share * (100 if name == "vorticity" else 1000)))
    solutions = _solved(batch, device)
    peak, estimate = peak_bytes(), solutions.error_estimate.max()
    error, rival = _rival(name, batch, solutions) if has_peers else (math.nan, None)
    del solutions
    runs = [lambda: _solved(batch, device), burgers_by_etdrk4, *([rival] if rival else [])]
    times = [[seconds(run) for run in runs] for _ in range(rounds)]
    ours, unit, *theirs = map(statistics.median, zip(*times, strict=True))
    against = f"{theirs[0]:.2f} | {ours / theirs[0]:.1f}" if theirs else " | "
    return (
        f"| {name} | {len(batch.values):,} | {batch.tol:.0e} | {error:.1e} | {estimate:.1e} | "
        f"{ours:.1f} | {ours / unit:.1f} | {against} | {peak / 1e6:,.0f} |"
    )


def frozen(rounds: int, device: str) -> str:
    """A step of training: a solve on 16 × 16, its backward pass, and Adam's update."""
    problem, network = with_a_network(device)
    solver = bwler.Solver(problem, (16, 16), tol=1e-2)
    points = torch.rand(100, 2, dtype=torch.float64, device=device)
    wanted = solver()(points).detach() / 2
    solver.freeze()
    optimizer = torch.optim.Adam(network.parameters())

    def step() -> None:
        optimizer.zero_grad()
        (solver()(points) - wanted).square().sum().backward()
        optimizer.step()

    ours, unit = race([lambda: [step() for _ in range(20)], burgers_by_etdrk4], "cpu", rounds)
    return f"A frozen step takes {1e3 * ours / 20:.1f} ms, which is {ours / 20 / unit:.4f} Y."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(BATCHES)}, frozen")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1, help="of the usual number of samples")
    parser.add_argument("--device", default="cpu", help="bwler's; the peers run on the CPU")
    parser.add_argument("--no-peers", action="store_true", help="which leaves out the errors too")
    args = parser.parse_args()
    names = args.names or [*BATCHES, "frozen"]
    print(f"{machine(args.device)}\n")
    print("| Problem | Samples | `tol` | Error | Estimate | Seconds | Y | Peer, s | Ratio | MB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name in (name for name in names if name != "frozen"):
        options = args.rounds, args.share, args.device, not args.no_peers
        print(in_new_process(row, name, *options), flush=True)
    if "frozen" in names:
        print(f"\n{frozen(args.rounds, args.device)}")


if __name__ == "__main__":
    main()
