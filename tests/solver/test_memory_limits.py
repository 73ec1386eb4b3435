"""Limits on memory from control groups and from `ulimit`."""

import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import torch
from posing import SQUARE, WALLS, pose

from bwler import solve
from bwler.solver.linear import _memory_limits
from bwler.solver.linear._memory import free_bytes

CPU = torch.device("cpu")
MB = 10**6
AVAILABLE = 64_000 * MB
UNLIMITED_V1 = 9223372036854771712


def v2(limit, usage=0, cache=0):
    stat = f"anon 5\nfile {3 * cache}\nactive_file {cache // 4}\ninactive_file {3 * cache // 4}"
    return {"memory.max": limit, "memory.current": usage, "memory.stat": stat}


def v1(limit, usage=0, cache=0):
    stat = f"inactive_file 7\ntotal_active_file {cache // 2}\ntotal_inactive_file {cache // 2}"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": usage, "memory.stat": stat}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the process's `cgroup` and `mountinfo`, and the files of some groups."""
    monkeypatch.setattr(_memory_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=AVAILABLE))
    monkeypatch.setattr("bwler.solver.linear._memory.room_in_rlimits", tuple)

    def write(membership, groups, root="/"):
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(
            "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"30 22 0:26 {root} {tmp_path}/v2 rw shared:4 - cgroup2 cgroup2 rw\n"
            f"31 22 0:27 {root} {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
            f"32 22 0:28 {root} {tmp_path}/v1 rw - cgroup cgroup rw,memory\n"
        )
        for directory, files in groups.items():
            (tmp_path / directory).mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (tmp_path / directory / name).write_text(f"{text}\n")

    return write


CASES = {
    "no limit": ("0::/a/b", {"v2/a": v2("max"), "v2/a/b": v2("max")}, "/", AVAILABLE),
    "a container": ("0::/", {"v2": v2(900 * MB, 200 * MB)}, "/", 700 * MB),
    "systemd": ("0::/a.slice/b:c.scope", {"v2/a.slice/b:c.scope": v2(500 * MB)}, "/", 500 * MB),
    "Slurm's limit on the job": (
        "0::/slurm/job/step/task",
        {"v2/slurm/job": v2(800 * MB, 300 * MB), "v2/slurm/job/step/task": v2("max")},
        "/",
        500 * MB,
    ),
    "a larger ancestor that is fuller": (
        "0::/a/b",
        {"v2/a": v2(2000 * MB, 1900 * MB), "v2/a/b": v2(500 * MB, 100 * MB), "v2/a/c": v2(1)},
        "/",
        100 * MB,
    ),
    "cached files": ("0::/a", {"v2/a": v2(900 * MB, 900 * MB, 400 * MB)}, "/", 400 * MB),
    "over the limit": ("0::/a", {"v2/a": v2(100 * MB, 101 * MB)}, "/", 0),
    "version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/",
        {
            "v1": v1(UNLIMITED_V1),
            "v1/other": v1(1),
            "v1/slurm/job": v1(800 * MB, 500 * MB, 100 * MB),
            "v1/slurm/job/step": v1(UNLIMITED_V1),
        },
        "/",
        400 * MB,
    ),
    "within a container's part of the tree": (
        "4:memory:/docker/abc/job",
        {"v1": v1(900 * MB), "v1/job": v1(600 * MB)},
        "/docker/abc",
        600 * MB,
    ),
    "outside the namespace": ("0::/../x", {"v2": v2(900 * MB), "x": v2(1)}, "/", 900 * MB),
    "missing directories": ("0::/a/b", {}, "/", AVAILABLE),
}


@pytest.mark.parametrize("name", CASES)
def test_the_tightest_group_decides(machine, name):
    *files, expected = CASES[name]
    machine(*files)
    assert free_bytes(CPU) == expected


def test_a_system_without_control_groups_has_what_is_available(machine):
    assert free_bytes(CPU) == AVAILABLE


def test_a_group_that_hides_its_usage_is_charged_with_this_process(machine):
    machine("0::/a", {"v2/a": {"memory.max": AVAILABLE}})
    used = psutil.Process().memory_info().rss
    assert AVAILABLE - free_bytes(CPU) == pytest.approx(used, rel=0.1)


def test_a_grid_beyond_a_groups_limit_is_refused(machine):
    machine("0::/job/step", {"v2/job": v2(400 * MB, 300 * MB)})
    problem = pose(SQUARE, lambda s: s.lap(s.u) + s.u_xy + s.u**3 - 1, (lambda s: s.u, WALLS))
    with pytest.raises(MemoryError, match=r"0\.1 GB are free"):
        solve(problem, (500, 500))


PROGRAM = """
import resource, psutil, torch, bwler

torch.set_num_threads(1)
box = bwler.Box(x=(0, 1), y=(0, 1))
problem = bwler.Problem(box)
problem.equation(lambda s: s.lap(s.u) + s.u_xy + s.u**3 - 1)
problem.condition(lambda s: s.u, on=box.boundary)
for limit, size in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    before = resource.getrlimit(limit)
    used = getattr(psutil.Process().memory_info(), size)
    resource.setrlimit(limit, (used + 340_000_000, before[1]))
    try:
        bwler.solve(problem, (500, 500))
    except MemoryError as error:
        print(error)
    resource.setrlimit(limit, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_a_grid_beyond_a_resource_limit_is_refused():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert run.stdout.count("0.3 GB are free") == 2, run.stdout + run.stderr
