"""Refuses a factorisation that would not fit."""

import psutil
import torch

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.linear._memory_limits import room_in_cgroups, room_in_rlimits
from bwler.solver.mesh._mesh import Mesh

# torch's error is no MemoryError.
OUT_OF_MEMORY = MemoryError, torch.OutOfMemoryError


def free_bytes(device: torch.device) -> int:
    """The bytes that this process can still take on a device, within any limit set on it."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min([psutil.virtual_memory().available, *room_in_cgroups(), *room_in_rlimits()]), 0)


def check_size(mesh: Mesh, device: torch.device, cost: Cost) -> None:
    device = torch.device("cpu") if cost.on_host else device
    is_worth_asking = cost.bytes > _cost.LARGE / 4
    if is_worth_asking and cost.bytes > (free := free_bytes(device)):
        raise MemoryError(
            f"the {mesh.title} needs {cost.bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
            "are free. Use fewer nodes: a smooth solution seldom needs more than 100 along an axis."
        )


def begin_factorising(mesh: Mesh, device: torch.device, cost: Cost, monitor: Monitor) -> None:
    check_size(mesh, device, cost)
    monitor.progress.show(mesh, "factorising", cost.seconds)
    monitor.work.spend(cost.seconds)
