"""Solves Bratu's problem for many rates on a Dask cluster. It needs `dask[distributed]`.

Above a rate of about 3.51 there is no solution. Those solves fail, and the others are kept.
"""

from dask.distributed import Client

import bwler

RATES = [0.5, 1.0, 4.0, 2.0, 3.0]


def bratu(rate: float) -> bwler.Problem:
    line = bwler.Box(x=(0, 1))
    problem = bwler.Problem(line)
    problem.equation(lambda s: s.u_xx + rate * s.u.exp())
    problem.condition(lambda s: s.u, on=line.boundary)
    return problem


def sweep(client: Client, problems: list[bwler.Problem]) -> list[bwler.Solution | BaseException]:
    """Each problem's solution, or the error that its solve raised."""
    futures = client.map(bwler.solve, problems, tol=1e-11, progress=False, pure=False)
    return [future.exception() or future.result() for future in futures]


if __name__ == "__main__":
    # Each worker is a process with one thread. For a cluster, pass its scheduler's address instead.
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        results = sweep(client, [bratu(rate) for rate in RATES])
    for rate, result in zip(RATES, results, strict=True):
        is_solved = isinstance(result, bwler.Solution)
        print(rate, f"u(0.5) = {result([0.5]).item():.11f}" if is_solved else f"failed: {result}")
