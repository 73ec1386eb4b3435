"""The inverse that a batch shares in a time step, from rows `(m, batch, rows)` to unknowns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN, SAMPLES
from bwler.solver.batch._gmres import Map
from bwler.solver.batch._steady import left_inverse
from bwler.solver.galerkin._diagonalised import is_separable
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._radau import Radau, along
from bwler.solver.time.factors._choice import kind_for, kind_on
from bwler.solver.time.factors._galerkin import SeparableStages
from bwler.solver.time.factors._protocol import frozen, weights_of
from bwler.solver.time.factors._schur import Schur


class StepInverse(NamedTuple):
    apply: Map
    bytes: float


def _dense_pairs(linear: Linearisation, radau: Radau, length: float, units: Tensor) -> StepInverse:
    """Least squares for one of each conjugate pair of Radau's eigenvalues, as a dense matrix."""
    lines, grid = linear.lines, linear.lines.grid
    weights = weights_of(linear, radau, length, units)
    pairs = zip(frozen(linear, radau, units.tolist()), weights, strict=True)
    orders = lines.evolution.depth + 1
    groups = [lines.group(rows, False, own) for rows, own in pairs]
    terms = extension.solver.Terms(orders * len(units), groups, 1)
    columns = terms.apply(np.eye(orders * grid.unknowns), torch.get_num_threads())
    used = np.tile(grid.used, len(units))
    parts = units.new_tensor(columns.reshape(orders, grid.unknowns, -1)[:, used]) + 0j
    values, vectors, inverse = (x.cpu() for x in radau.eigen)
    is_upper = values.imag > 0
    powers = (values[is_upper, None] / length) ** torch.arange(orders, device="cpu")
    found = left_inverse(torch.tensordot(powers.to(parts), parts, 1).mT)
    inverses = found.new_zeros(len(found), grid.unknowns, found.shape[2])
    inverses[:, torch.from_numpy(np.flatnonzero(used)).to(grid.device)] = found * torch.cat(weights)
    inverses *= units.repeat_interleave(grid.mesh.size)[:, None]
    to_modes, from_modes = inverse[is_upper].to(parts), 2 * vectors[:, is_upper].to(parts)
    return StepInverse(
        lambda rows: along(from_modes, along(to_modes, rows + 0j) @ inverses.mT).real,
        16 * inverses.numel(),
    )


def inverse_for(
    linear: Linearisation, radau: Radau, length: float, units: Tensor, monitor: Monitor
) -> StepInverse:
    """Schur's form, which is the host's, is left for many stages and for large meshes."""
    grid = linear.lines.grid
    arguments = linear, radau, length, units, monitor
    if isinstance(grid, Galerkin):
        is_modal = len(grid.mesh.domain.space) > 1 and is_separable(grid)
        square = (SeparableStages if is_modal else kind_on(grid, radau.m))(*arguments)
        return StepInverse(square.on_batch(), _cost.LARGE / SAMPLES + 4 * square.cost.bytes)
    kind = kind_for(grid.mesh, grid.system)
    if kind is Schur and radau.m <= MARGIN + 2 and grid.unknowns < SAMPLES:
        return _dense_pairs(linear, radau, length, units)
    factor = kind(*arguments)

    def in_turn(rows: Tensor) -> Tensor:
        return torch.stack([factor(one.contiguous()) for one in rows.unbind(1)], 1)

    apply = in_turn if kind is Schur else torch.vmap(factor, 1, 1)
    return StepInverse(lambda rows: apply(rows).flatten(2), factor.cost.bytes)
