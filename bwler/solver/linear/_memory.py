"""Refuses a factorisation that would not fit."""

from pathlib import Path

import psutil
import torch

from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._protocol import Cost

# torch's error is no MemoryError.
OUT_OF_MEMORY = MemoryError, torch.OutOfMemoryError
# Less than this is not worth asking the system about.
_ALWAYS_FITS = 3e8
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for limit in map(Path, _CONTAINER_LIMITS):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def check_size(grid: Collocation, cost: Cost) -> None:
    device = torch.device("cpu") if cost.on_host else grid.device
    if cost.bytes > _ALWAYS_FITS and cost.bytes > (free := free_bytes(device)):
        raise MemoryError(
            f"the {grid.mesh.title} needs {cost.bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
            "are free. Use fewer nodes: a smooth solution seldom needs more than 100 along an axis."
        )


def begin_factorising(grid: Collocation, cost: Cost, monitor: Monitor) -> None:
    check_size(grid, cost)
    monitor.progress.show(grid.mesh, "factorising", cost.seconds)
    monitor.work.spend(cost.seconds)
