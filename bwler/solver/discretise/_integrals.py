"""The rows of an integral constraint: its mean over space, at each of some times."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import held_by
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver.discretise._layout import Layout
from bwler.solver.discretise._mortar import Mortar
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._quadrature import MOST_POINTS, Pieces, Quadrature, on_faces
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._rules import Line
from bwler.solver.mesh._bases import runs
from bwler.solver.mesh._mesh import Mesh

# Gauss's rule takes this many more points than a cell has nodes.
_MORE_POINTS = 2


class Mean(Mortar):
    """A mortar that takes means: each row's entries are positive, and add up to 1."""

    def lengths(self, lengths: np.ndarray) -> np.ndarray:
        return self.matrix @ lengths


def _in_intervals(pieces: Pieces, mesh: Mesh, k: int) -> tuple[Pieces, np.ndarray]:
    """Cuts pieces wherever any cell ends along axis k, and gives each new piece's interval."""
    lower, upper = mesh.lower[pieces.cells, k], mesh.upper[pieces.cells, k]
    breaks = np.union1d(lower, upper)
    first, last = np.searchsorted(breaks, [lower, upper])
    owners, places = runs(last - first)
    cut_pieces = pieces.take(owners)
    intervals = first[owners] + places
    ends = breaks[intervals[:, None] + [0, 1]]
    cut_pieces.spans[:, k] = 2 * (ends - lower[owners, None]) / (upper - lower)[owners, None] - 1
    return cut_pieces, intervals


def integral_block(system: System, integral: Residual, layout: Layout) -> Block:
    mesh = layout.mesh
    time = system.free_time(integral)
    # A Fourier mode takes more of Gauss's points than a polynomial does.
    wanted = (mesh.counts + _MORE_POINTS) * [1 + 2 * basis.periodic for basis in mesh.bases]
    parts = -(-wanted // MOST_POINTS)
    pieces = on_faces(mesh, integral.faces)
    counts = np.where(parts > 1, MOST_POINTS, wanted)
    if time is not None:
        parts[:, time] = 1
        counts[:, time] = mesh.most[time]
    pieces = pieces.divided(parts[pieces.cells])
    pieces, intervals = (
        (pieces, 0 * pieces.cells) if time is None else _in_intervals(pieces, mesh, time)
    )
    points, weights, normals = Quadrature.on(pieces, mesh, layout.device, counts, time)
    rows = points.of_elements(intervals)
    if time is not None:
        rows = rows * mesh.most[time] + points.outer({time: runs(points.lines[time].counts)[1]})
    measure = weights[rows == 0].sum()
    mean = Mean.of_entries(rows, np.arange(points.count), weights / measure, points.count)

    def misfit(state: State) -> list[Tensor]:
        outputs = enumerate(integral(state))
        return [x * state._measure - integral.total(i, x) / measure for i, x in outputs]

    residual = replace(integral, function=misfit, differentiates=False, needs_double=False)
    block = Block(system, residual, (), points, normals, mortars=[mean] * integral.outputs)
    block.held = held_by(integral.faces) | ({time} if time is not None else set())
    return block


def averaged(rows: Rows) -> Rows:
    """Approximates an integral's rows by rows on a grid in a single element.

    They are exact for one over the whole element, with constant coefficients.
    """
    mean = rows.mortar
    assert mean is not None
    block = rows.block
    mesh = rows.block.points.mesh
    time = block.system.free_time(block.residual)
    whole = np.array([[-1.0, 1.0]])
    lines = [
        Line.of_kind(line.basis, line.kind if k == time else "mean", mesh.counts[:, k], whole)  # type: ignore[arg-type]
        for k, line in enumerate(block.points.lines)
    ]
    points = Points(mesh, block.points.device, np.zeros(1, int), lines)
    coefficients = {t: torch.copysign(mean(a.abs()), mean(a)) for t, a in rows.coefficients.items()}
    return Rows(Block(block.system, block.residual, (), points), rows.values, coefficients)
