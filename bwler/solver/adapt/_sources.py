"""Refines a first mesh around narrow sources, which takes samples of them and no solve."""

import math

import numpy as np
import torch
from torch import Tensor

from bwler.solver.adapt._indicators import indicators, root_mean_square
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._solver import Solver
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._scaling import reach
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import interpolated
from bwler.solver.verify._residuals import MOST_SAMPLES, finite_rows, screen_counts

# Beyond this relative error, only a solve can tell how much a source matters.
_ROUGH = 3e-3
# A source is looked for if it adds more than this share of that error to the whole solution.
_VISIBLE = 1e-3
_TINY = 1e-300
_MOST_PASSES = 16
# The samples along an axis of a cell are at least this many more than its nodes.
_EXTRA = 4
# Sources are narrow if one element would need this many times the nodes of the cells.
_NARROW = 6


def _stiffness(rows: Rows, mesh: Mesh) -> dict[int, np.ndarray]:
    """About how much each mode of each field changes the rows."""
    points, found = rows.block.points, dict[int, np.ndarray]()
    shape, is_mode = (len(mesh), *mesh.most), mesh.within(mesh.counts)
    for (field, orders), a in points.in_chart(rows.coefficients).items():
        typical = np.bincount(points.owners, a.abs().cpu().numpy()) / points.sizes
        rates = (
            (mesh.indices(k).clip(1) * mesh.per_cell(2 / mesh.widths[:, k])) ** order
            for k, order in enumerate(orders)
        )
        own = np.broadcast_to(math.prod(rates, start=mesh.per_cell(typical)), shape)[is_mode]
        found[field] = found.get(field, 0) + own
    return found


def _sizes_on_walls(solver: Solver, mesh: Mesh) -> np.ndarray:
    """About the size that the conditions give each field."""
    grid = Collocation(solver.system, mesh, solver.device)
    sizes = np.zeros(len(solver.system.fields))
    for block in grid.placed(grid.layout, solver.system.conditions):
        for rows in finite_rows(block.linearise(grid.zeros())):
            for field, response in reach(rows, mesh).items():
                sizes[field] = max(sizes[field], rows.values.abs().mean().item() / response)
    return sizes


def _responses(solver: Solver, mesh: Mesh, least: np.ndarray) -> Tensor:
    """About what each source adds within its own cell, relative to the field that it moves least.

    A field is as large as any source makes it, or `least`. So a source of rounding errors is small.
    """
    system, rows = solver.system, list[Rows]()
    zeros = torch.zeros(len(system.fields), mesh.size, dtype=torch.float64, device=solver.device)

    def sources(points: Points) -> Tensor:
        for equation in system.equations:
            if equation.has_data:
                rows.extend(finite_rows(Block(system, equation, (), points).linearise(zeros)))
        return torch.stack([one.values for one in rows])

    coeffs, sizes, options = interpolated(mesh, solver.device, sources).cpu(), least.clip(_TINY), []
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
    chosen = (min(own, key=lambda option: option[0] / sizes[option[1]]) for own in options)
    return torch.stack([x / sizes[field] for _, field, x in chosen])


def _resolved(solver: Solver, mesh: Mesh, tol: float, least: np.ndarray, is_even: bool) -> Mesh:
    nodes = Nodes.of(solver.system, mesh, tol)
    for _ in range(_MOST_PASSES):
        fine = mesh.with_counts(
            np.maximum(screen_counts(mesh).clip(max=MOST_SAMPLES), mesh.counts + _EXTRA)
        )
        found = indicators(mesh, fine, _responses(solver, fine, least), spreads=not is_even)
        if found.total <= tol:
            break
        level = threshold(found, tol, found.total)
        better = refined(found, marked(found, level, found.total), level, nodes, is_even=is_even)
        if not solver.can_afford(solver.cheapest(better)):
            break
        mesh = better
    return mesh


def around_sources(solver: Solver, first: Mesh, tol: float) -> Mesh:
    """A single element stays, for its fast solvers, unless the sources are narrow."""
    system = solver.system
    if (
        system.time_axis is not None
        or first.cut.any()
        or not any(e.has_data for e in system.equations)
    ):
        return first
    least = _sizes_on_walls(solver, first)
    mesh = _resolved(solver, first, max(tol, _ROUGH), least * _VISIBLE, is_even=True)
    density = (mesh.counts / mesh.widths).max(0) * mesh.lengths
    if len(mesh) == len(first) or (first.is_single and density.prod() < _NARROW * mesh.size):
        return first
    return solver.cheapest(_resolved(solver, mesh, tol / 4, least, is_even=False))
