"""Times the ops against NUFFT libraries, a matrix product and `bwler.reference`, in float64."""

import argparse
import math
from functools import partial
from unittest import mock

import nufft
import numpy as np
import torch
from kernels import interpolate
from timing import machine, race
from torch import Tensor

import bwler
from bwler.ops import _paths

GRIDS = [(1025,), (81, 81), (321, 321), (33, 33, 33)]
LINES = [(321, 321), (4096, 65), (1024, 1025), (256, 4097)]
COUNT, CHECKED = 10**5, 300


def _randn(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _points(count: int, d: int) -> Tensor:
    return torch.rand(count, d, dtype=torch.float64) * 2 - 1


def _cardinal_functions(n: int, x: np.ndarray) -> np.ndarray:
    """In extended precision, by the barycentric formula."""
    j = np.arange(n, dtype=np.longdouble)
    nodes = np.sin((2 * j + 1 - n) * np.arcsin(np.longdouble(1)) / (n - 1))
    terms = (-1) ** j * np.where((j == 0) | (j == n - 1), 0.5, 1) / (x[:, None] - nodes)
    return terms / terms.sum(1, keepdims=True)


def _error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found.ravel() - exact.ravel()) / np.linalg.norm(exact))


def scattered(shape: tuple[int, ...], rounds: int) -> None:
    """The errors are those at the first few points, for random values."""
    values, points, samples = _randn(*shape), _points(COUNT, len(shape)), _randn(COUNT)
    threads, x, leaf = torch.get_num_threads(), points.numpy(), values.clone().requires_grad_()
    result = bwler.ops.bary_interp(leaf, points)
    matrix = np.ones((CHECKED, 1), np.longdouble)
    for k, n in enumerate(shape):
        matrix = matrix[..., None] * _cardinal_functions(n, x[:CHECKED, k])[:, None]
        matrix = matrix.reshape(CHECKED, -1)

    def pull_back(weights: Tensor) -> np.ndarray:
        return torch.autograd.grad(result, leaf, weights, retain_graph=True)[0].numpy()

    def peer_adjoint(library: str, weights: Tensor) -> np.ndarray:
        return nufft.adjoint(library, weights.numpy(), x, shape, threads)

    forwards = [lambda: bwler.ops.bary_interp(values, points).numpy()]
    forwards += [partial(nufft.interpolate, p, values.numpy(), x, threads) for p in nufft.LIBRARIES]
    adjoints = [pull_back, *(partial(peer_adjoint, library) for library in nufft.LIBRARIES)]
    few = samples * (torch.arange(COUNT) < CHECKED)
    for work, rivals, errors in (
        (
            "forward",
            forwards,
            [_error(run()[:CHECKED], matrix @ values.numpy().ravel()) for run in forwards],
        ),
        (
            "adjoint",
            [partial(run, samples) for run in adjoints],
            [_error(run(few), few[:CHECKED].numpy() @ matrix) for run in adjoints],
        ),
    ):
        times = race(rivals, "cpu", rounds)
        cells = " | ".join(f"{t * 1e3:.1f} ({e:.0e})" for t, e in zip(times, errors, strict=True))
        name = " × ".join(map(str, shape))
        print(f"| {name} | {work} | {cells} | {min(times[1:]) / times[0]:.1f} |", flush=True)


def gradients(shape: tuple[int, ...], rounds: int) -> None:
    axes = tuple(map(bwler.Chebyshev, shape))
    run = partial(interpolate, axes, _randn(*shape), _points(COUNT, len(shape)), ops=bwler.ops)
    alone, both = race([partial(run, 0), partial(run, 2)], "cpu", rounds)
    name = " × ".join(map(str, shape))
    print(f"| {name} | {alone * 1e3:.1f} | {both * 1e3:.1f} | {both / alone:.1f} |", flush=True)


def direct_kernel(rounds: int) -> None:
    values, points, matrix = _randn(41, 41), _points(COUNT, 2), _randn(1500, 1500)
    with mock.patch.object(_paths, "choose", return_value="direct"):
        rivals = [partial(bwler.ops.bary_interp, values, points), partial(torch.mm, matrix, matrix)]
        ours, theirs = race(rivals, "cpu", rounds)
    ours, theirs = 2e-9 * COUNT * 41 * 42 / ours, 2e-9 * math.pow(1500, 3) / theirs
    print(f"\nThe direct kernel on 41 × 41: {ours:.0f} GFLOP/s in its contraction alone, which is")
    print(f"{ours / theirs:.0%} of the {theirs:.0f} of a 1500 × 1500 matrix product.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    torch.manual_seed(0)

    print(f"{machine()}; {COUNT} points; ms, with the relative L2 error\n")
    print("| Grid | Work | bwler | FINUFFT | ducc0 | The faster peer over bwler |")
    print("|---|---|--:|--:|--:|--:|")
    for shape in GRIDS:
        scattered(shape, rounds)

    print("\n| Grid | Forward, ms | With both gradients, ms | Ratio |\n|---|--:|--:|--:|")
    for shape in GRIDS[0], (41, 41), *GRIDS[1:]:
        gradients(shape, rounds)

    print("\n| Lines | `differentiate`, ms | Two DCT-I of ducc0, ms | bwler over ducc0 |")
    print("|---|--:|--:|--:|")
    for count, n in LINES:
        lines = _randn(count, n)
        peer = partial(nufft.two_transforms, lines.numpy(), torch.get_num_threads())
        ours, theirs = race([partial(bwler.ops.differentiate, lines, 1), peer], "cpu", rounds)
        print(f"| {count} of {n} | {ours * 1e3:.2f} | {theirs * 1e3:.2f} | {ours / theirs:.2f} |")

    direct_kernel(rounds)
    tiny = _randn(16), _points(8, 1)
    rivals = [partial(ops.bary_interp, *tiny) for ops in (bwler.ops, bwler.reference)]
    ours, theirs = race(rivals, "cpu", rounds)
    print(f"\n16 nodes and 8 points: {ours * 1e6:.0f} µs, against {theirs * 1e6:.0f} µs.")


if __name__ == "__main__":
    main()
