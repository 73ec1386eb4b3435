"""Refines a first mesh around narrow sources, which takes samples of them and no solve."""

import math

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import ROUGH, TINY
from bwler.solver.adapt._indicators import root_mean_square
from bwler.solver.adapt._resolve import resolve
from bwler.solver.adapt._single import longest_in_a_solid
from bwler.solver.adapt._task import Task
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._scaling import reach
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import interpolated
from bwler.solver.schemes._choice import candidate
from bwler.solver.verify._residuals import MOST_SAMPLES, finite_rows, screen_counts

# Sources are narrow if one element would need this many times the nodes of the cells.
_NARROW = 6


def _stiffness(rows: Rows, mesh: Mesh) -> dict[int, np.ndarray]:
    """Estimates how much each mode of each field changes the rows."""
    points = rows.block.points
    by_field = dict[int, np.ndarray]()
    shape = (len(mesh), *mesh.most)
    is_mode = mesh.within(mesh.counts)
    for (field, orders), a in points.in_chart(rows.coefficients).items():
        typical = np.bincount(points.owners, a.abs().cpu().numpy()) / points.sizes
        rates = (
            (mesh.indices(k).clip(1) * mesh.per_cell(2 / mesh.widths[:, k])) ** order
            for k, order in enumerate(orders)
        )
        of_term = np.broadcast_to(math.prod(rates, start=mesh.per_cell(typical)), shape)[is_mode]
        by_field[field] = by_field.get(field, 0) + of_term
    return by_field


def _sizes_on_walls(task: Task, mesh: Mesh) -> np.ndarray:
    """Estimates the size that the conditions give each field."""
    discretisation = candidate(task.system, mesh, task.device)
    sizes = np.zeros(len(task.system.fields))
    for block in discretisation.placed(discretisation.layout, task.system.conditions):
        for rows in finite_rows(block.linearise(discretisation.zeros())):
            for field, response in reach(rows, mesh).items():
                sizes[field] = max(sizes[field], rows.values.abs().mean().item() / response)
    return sizes


def _responses(task: Task, mesh: Mesh, least: np.ndarray) -> Tensor:
    """Estimates what each source adds in its cell, relative to the field that it moves least.

    A field is as large as any source makes it, or `least`. So a source of rounding errors is small.
    """
    system = task.system
    rows = list[Rows]()
    zeros = torch.zeros(len(system.fields), mesh.size, dtype=torch.float64, device=task.device)

    def sources(points: Points) -> Tensor:
        for equation in system.equations:
            if equation.has_data:
                rows.extend(finite_rows(Block(system, equation, (), points).linearise(zeros)))
        return torch.stack([one.values for one in rows])

    coeffs = interpolated(mesh, task.device, sources).cpu()
    sizes = least.clip(TINY**2)
    options = []
    if not coeffs.any():
        return coeffs
    for source, one in zip(coeffs, rows, strict=True):
        options.append([(0.0, 0, 0 * source)] * (not one.coefficients))
        for field, stiffness in _stiffness(one, mesh).items():
            x = (source / torch.from_numpy(stiffness)).nan_to_num(0, 0, 0)
            peak = x.abs().max().item() or 1.0  # whose square may underflow
            size = peak * root_mean_square(mesh, x[None] / peak)
            sizes[field] = max(sizes[field], size)
            options[-1].append((size, field, x))
    chosen = (
        min(of_source, key=lambda option: option[0] / sizes[option[1]]) for of_source in options
    )
    return torch.stack([x / sizes[field] for _, field, x in chosen])


def _resolved(task: Task, mesh: Mesh, tol: float, least: np.ndarray, is_even: bool) -> Mesh:
    def sample(coarse: Mesh) -> tuple[Mesh, Tensor]:
        screened = screen_counts(coarse).clip(max=MOST_SAMPLES)
        dense = coarse.with_counts(np.maximum(screened, coarse.counts + 4))
        return dense, _responses(task, dense, least)

    return resolve(task, mesh, sample, tol, tol, is_even)


def around_sources(task: Task, first: Mesh, tol: float) -> Mesh:
    """Refines the first mesh until it resolves the sources.

    A single element stays, for its fast solvers, unless the sources are narrow. They are first
    found roughly, since beyond that only a solve can tell how much they matter.
    """
    system = task.system
    if system.time_axis is not None or not any(e.has_data for e in system.equations):
        return first
    least = _sizes_on_walls(task, first)
    mesh = _resolved(task, first, max(tol, 3 * ROUGH), ROUGH * least, is_even=True)
    density = (mesh.counts / mesh.widths).max(0) * mesh.lengths
    is_wide = density.prod() < _NARROW * mesh.size
    if len(first) == 1 and len(mesh.bases) > 2:
        is_wide &= density.max() <= longest_in_a_solid(task, first)
    if len(mesh) == len(first) or (len(first) == 1 and is_wide):
        return first
    return _resolved(task, mesh, tol / 4, least, is_even=False)
