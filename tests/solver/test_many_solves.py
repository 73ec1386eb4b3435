"""Problems, solutions and errors travel between processes."""

import math
import os
import runpy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import torch
from posing import LINE, SQUARE, START, STRIP, WALLS, equals, error, laplacian, pose
from scipy.optimize import brentq

from bwler import Ball, Box, SolveError, solve

EXAMPLE = Path(__file__).parents[2] / "examples" / "sweep.py"


def sent(thing):
    return cloudpickle.loads(cloudpickle.dumps(thing))


def saddle(x, y):
    return x * x - y * y


def decay(t, x):
    return (-t).exp() * x.sin()


def falling(x):
    return (-x).exp()


KINDS = {
    "shape": (SQUARE - Ball((0.5, 0.5), 0.2), laplacian, saddle, [WALLS]),
    "evolution": (STRIP, lambda s: s.u_t - s.u_xx, decay, [WALLS, START]),
    "unbounded": (Box(x=(0, math.inf)), lambda s: s.u_x + s.u, falling, [{"x": 0}]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_problem_and_its_solution_travel(kind):
    box, equation, exact, places = KINDS[kind]
    problem = pose(box, equation, *((equals(exact), place) for place in places))
    solution = sent(solve(sent(problem), tol=1e-9))
    assert solution.status == "converged"
    assert error(solution, exact) < 1e-9
    assert error(solve(sent(problem), tol=1e-9, initial=solution), exact) < 1e-9


def test_an_error_travels_with_its_best_attempt():
    problem = pose(LINE, lambda s: s.u_xx, (lambda s: s.u - 1, {"x": 0}))
    with pytest.raises(SolveError) as caught:
        solve(problem)
    found = sent(caught.value)
    assert (type(found), str(found)) == (SolveError, str(caught.value))
    assert found.solution.status == "not_unique"
    assert found.solution([0.0]).item() == pytest.approx(1)


def bratu_at_the_middle(rate):
    root = brentq(lambda c: c - math.sqrt(2 * rate) * math.cosh(c / 4), 0, 4.79, xtol=1e-15)
    return 2 * math.log(math.cosh(root / 4))


def test_a_sweep_on_dask_is_a_plain_loop_and_survives_a_failure(threads):
    example, x = runpy.run_path(str(EXAMPLE)), torch.linspace(0, 1, 9, dtype=torch.float64)
    problems = [example["bratu"](rate) for rate in example["RATES"]]
    with example["Client"](n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        results = example["sweep"](client, problems)
    assert [isinstance(result, SolveError) for result in results] == [0, 0, 1, 0, 0]
    threads(1)
    for rate, problem, result in zip(example["RATES"], problems, results, strict=True):
        if not isinstance(result, SolveError):
            assert torch.equal(result(x), solve(problem, tol=1e-11)(x))
            assert result([0.5]).item() == pytest.approx(bratu_at_the_middle(rate), rel=1e-10)


def test_solves_on_several_threads():
    bratu, rates = runpy.run_path(str(EXAMPLE))["bratu"], [0.5, 1.0, 2.0, 3.0]

    def twice(rate):
        return solve(bratu(rate), tol=1e-11, initial=solve(bratu(0.99 * rate), tol=1e-11))

    with ThreadPoolExecutor(4) as pool:
        found = [solution([0.5]).item() for solution in pool.map(twice, rates)]
    assert found == pytest.approx([*map(bratu_at_the_middle, rates)], rel=1e-10)


def test_the_data_set_resumes_after_a_kill(tmp_path):
    script = EXAMPLE.with_name("data_set.py")
    command = [sys.executable, script, tmp_path, "--shards", "5", "--samples", "6"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as first:
        assert b"5 of 5 shards" in first.stdout.readline()
        assert b"6 converged" in first.stdout.readline()
        os.killpg(first.pid, signal.SIGKILL)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    (tmp_path / "shard-00004.part").write_bytes(b"cut short")
    again = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"{5 - len(kept)} of 5 shards" in again.stdout
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert len(list(tmp_path.glob("*.npz"))) == 5
    with np.load(tmp_path / "shard-00004.npz") as shard:
        assert (shard["error_estimate"] <= 1e-5).all()
        k, p = shard["conductivity"][5], shard["pressure"][5]
    # Central differences of div(k grad p), away from the corners.
    along_x = np.diff((k[1:] + k[:-1]) / 2 * np.diff(p, axis=0), axis=0)[:, 1:-1]
    along_y = np.diff((k[:, 1:] + k[:, :-1]) / 2 * np.diff(p, axis=1), axis=1)[1:-1]
    assert np.abs(63**2 * (along_x + along_y) + 1)[5:-5, 5:-5].max() < 0.05
