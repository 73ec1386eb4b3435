"""Chooses how the linearised problem is solved, and predicts what that costs."""

import math
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import EXTENSION, cell_weights
from bwler.solver.discretise._jacobian import Jacobian, single
from bwler.solver.discretise._terms import SparseQR
from bwler.solver.linear._cgls import Preconditioner
from bwler.solver.linear._modal import ModalFactor
from bwler.solver.linear._normal import NormalFactor
from bwler.solver.linear._splitting import Splitting, separable
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._spectra import Grid, describe

# A smaller pivot means a singular problem, which is for the verdict to report.
_LEAST_PIVOT = 1e-14


# torch's error is no MemoryError.
OUT_OF_MEMORY = MemoryError, torch.OutOfMemoryError


class Cost(NamedTuple):
    """Of one factorisation, or of one matrix-free solve. The seconds are a laptop's."""

    seconds: float
    bytes: float
    on_host: bool = False  # whether those are the host's, wherever the grid is


def dense_cost(parts: Splitting) -> Cost:
    """The factor, the work of assembling it, the axes' matrices, and vectors on the finer grid."""
    factor = parts.count * parts.size**2
    assembly = 12 * factor / (parts.fields**2 * parts.axes[parts.lead].n)
    matrices = sum(40 * axis.n**2 for axis in parts.axes)
    vectors = 40 * 1.5 ** len(parts.axes) * parts.count * parts.size
    seconds = 0.003 + parts.flops / 5e10 + 1.5e-8 * factor
    return Cost(seconds, 8 * (factor + assembly + matrices + vectors))


def iterative_cost(system: System, axes: Grid) -> Cost:
    unknowns = len(system.fields) * math.prod(axis.n for axis in axes)
    terms = sum(len(set(equation.terms)) for equation in system.equations)
    seconds = 100 * (1e-3 + unknowns * (1e-7 + terms * sum(axis.n for axis in axes) / 5e9))
    return Cost(seconds, 8 * (unknowns * (150 + 10 * terms) + sum(40 * axis.n**2 for axis in axes)))


def frontal_cost(system: System, mesh: Mesh) -> Cost:
    nodes = math.prod(mesh.sizes)
    size, cut = len(system.fields) * nodes, int(mesh.cut.sum())
    faces = [
        sum(max(orders[k], 0) for orders in system.orders) * nodes / n * (panels > 1)
        for k, (n, panels) in enumerate(zip(mesh.sizes, mesh.panels, strict=True))
    ]
    width = size + 2 * sum(faces)
    extra = min(len(system.domain._space) + 0.5, 2.5) * size
    # The λs on the first cut through the mesh. Each level of smaller cuts costs about as much.
    line = min((f * len(mesh) / p for f, p in zip(faces, mesh.panels, strict=True) if f), default=0)
    levels = math.log2(len(mesh))
    flops = 2 * width**2 * (0.8 * width * len(mesh) + extra * cut) + 12 * levels * line**3
    seconds = 0.005 + flops / 4e10 + 2.5e-8 * width * (width * len(mesh) + extra * cut)
    batch = 3 * max(4e6, width * (width + extra * bool(cut)))
    return Cost(
        seconds, 8 * (1.2 * len(mesh) * width**2 + 8 * levels * line**2 + batch), on_host=True
    )


def is_single(system: System, axes: Grid) -> bool:
    whole = system.domain._region is None and all(axis._panels == 1 for axis in axes)
    return whole and not system.is_all_at_once


def direct_cost(system: System, axes: Grid, split: dict[int, str]) -> Cost:
    if is_single(system, axes):
        return dense_cost(Splitting(len(system.fields), axes, split))
    return frontal_cost(system, Mesh(system.domain, axes, torch.device("cpu")))


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    # A container may be allowed less than the machine has.
    for limit in map(
        Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    ):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def check_size(axes: Grid, cost: Cost, device: torch.device) -> None:
    device = torch.device("cpu") if cost.on_host else device
    if cost.bytes > 3e8 and cost.bytes > (free := free_bytes(device)):
        raise MemoryError(
            f"the grid {describe(axes)} needs {cost.bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
            "are free. Use fewer nodes: a smooth solution seldom needs more than 100 along an axis."
        )


def splitting(jacobian: Jacobian) -> Splitting:
    axes = jacobian.grid.mesh.reference
    return Splitting(jacobian.grid.shape[0], axes, separable(single(jacobian.rows), axes))


def factorise(jacobian: Jacobian, damping: float, monitor: Monitor) -> Preconditioner:
    grid = jacobian.grid
    if grid.iterative:
        monitor.show(
            grid.axes, "solving matrix-free", iterative_cost(grid.system, grid.axes).seconds
        )
        axes, modes = (
            grid.mesh.reference,
            {k: "modes" for k, a in enumerate(grid.axes) if a.periodic},
        )
        others = [axis.n for axis in axes if not axis.periodic]
        if len(others) == 1 and others[0] <= 32:  # the same idea, with each cosine beside its sine
            blocks = Splitting(grid.shape[0], axes, modes)
            monitor.spend(10 * dense_cost(blocks).seconds)
            return NormalFactor(jacobian, blocks, damping)
        return ModalFactor(jacobian, damping)
    parts = splitting(jacobian) if grid.mesh.is_single else None
    cost = frontal_cost(grid.system, grid.mesh) if parts is None else dense_cost(parts)
    check_size(grid.axes, cost, grid.device)
    monitor.show(grid.axes, "factorising", cost.seconds)
    monitor.spend(cost.seconds)
    if parts is None:
        least = EXTENSION / 10 if grid.mesh.cut.any() else _LEAST_PIVOT
        least *= cell_weights(grid.mesh).min()
        return SparseQR(jacobian.native, grid.mesh.index, damping, least)
    return NormalFactor(jacobian, parts, damping)
