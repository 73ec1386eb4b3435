"""Writes a data set of Darcy's flow through random media, in shards, on a Dask cluster.

    python examples/data_set.py darcy --shards 40 --samples 250

Run it again after a kill, and it makes only the shards that are missing. Each shard is a .npz file
with the `conductivity` and the `pressure` on 64 × 64 points, and each sample's `status` and
`error_estimate`. It needs `dask[distributed]`.
"""

import argparse
from pathlib import Path

import numpy as np
from dask.distributed import Client, as_completed

import bwler

POINTS, MODES, TOL = 64, 6, 1e-5


def random_media(shard: int, samples: int) -> np.ndarray:
    """Smooth log-normal fields. The shard's number is their seed."""
    k = np.arange(MODES)
    amplitudes = np.random.default_rng(shard).normal(size=(samples, MODES, MODES))
    amplitudes *= 3 / (3 + k[:, None] ** 2 + k**2)
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, POINTS), k))
    return np.exp(waves @ amplitudes @ waves.T / 2)


def darcy() -> bwler.Problem:
    square, axis = bwler.Box(x=(0, 1), y=(0, 1)), bwler.Uniform(POINTS)
    problem = bwler.Problem(square, fields="p")
    problem.parameter("k", np.ones((POINTS, POINTS)), x=axis, y=axis)
    problem.equation(lambda s: s.div(s.k * s.grad(s.p)) + 1)
    problem.condition(lambda s: s.p, on=square.boundary)
    return problem


def path_of(folder: Path, shard: int) -> Path:
    return folder / f"shard-{shard:05}.npz"


def write_shard(folder: Path, shard: int, samples: int) -> str:
    """A sample that fails is kept, with its status. A file gets its name only once it is whole."""
    media = random_media(shard, samples)
    solutions = bwler.Solver(darcy(), tol=TOL, strict=False, progress=False)(k=media)
    line = np.linspace(0, 1, POINTS)
    points = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    path = path_of(folder, shard)
    unfinished = path.with_suffix(".part")
    with unfinished.open("wb") as stream:
        np.savez(
            stream,
            conductivity=media,
            pressure=solutions(points).numpy().reshape(media.shape),
            status=solutions.status,
            error_estimate=solutions.error_estimate.numpy(),
        )
    unfinished.replace(path)
    return f"{path.name}: {solutions}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="which all the workers can reach")
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--samples", type=int, default=100, help="in each new shard")
    parser.add_argument("--scheduler", help="its address; by default, two processes are started")
    args = parser.parse_args()
    folder = args.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    missing = [shard for shard in range(args.shards) if not path_of(folder, shard).exists()]
    print(f"{len(missing)} of {args.shards} shards are to be made", flush=True)
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        futures = [client.submit(write_shard, folder, shard, args.samples) for shard in missing]
        for future in as_completed(futures):
            print(future.result(), flush=True)


if __name__ == "__main__":
    main()
