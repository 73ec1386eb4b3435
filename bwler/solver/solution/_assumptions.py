"""Tests what a solve assumed of the user's functions, by running them on its result.

An affine residual is linearised once, and one that reads no coordinate is run at one place only. So
neither the solve nor its estimate would notice if tracing had been wrong about that.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face
from bwler.ops import bary_interp
from bwler.pde._random_points import faces_to_try, kept_points
from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.discretise._rows import linearised
from bwler.solver.solution._fields import Fields
from bwler.solver.verify._residuals import MOST_SAMPLES


def _holds_at(
    system: System,
    residual: Residual,
    place: tuple[Face, Tensor, Tensor | None],
    compute: Callable[[Term], Tensor],
) -> bool:
    face, points, normals = place
    zeros = torch.zeros_like(points[:, 0])
    state = system.state(face, points, compute, normals)
    outputs = residual(state)
    if state._gave_coordinates and not residual.has_data:
        return False
    if not residual.is_affine:
        return True
    with differentiable():
        at_zero = system.state(face, points, lambda _: zeros.clone().requires_grad_(), normals)
        linear = linearised(residual, at_zero)
    for output, (constant, slopes) in zip(outputs, linear, strict=True):
        parts = torch.stack([-output, constant, *(a * compute(t) for t, a in slopes.items())])
        size = parts.abs().nan_to_num(0, 0, 0).max()
        if (parts.sum(0).abs() > NEGLIGIBLE * size).any():
            return False
    return True


def _sampler(fields: Fields) -> Callable[[Term], Tensor]:
    """Gives the terms at fresh points of the cell in which the fields are largest.

    In a curved cell the derivatives are along its own axes, which saves inverting its map.
    """
    patch = max(fields.patches, key=lambda x: x.coeffs.nan_to_num(0).abs().max().item())
    mesh = patch.mesh
    values = patch._at_nodes()
    cell = int(values.abs().transpose(0, 1).flatten(1).amax(1).argmax())
    sides = zip(mesh.bases, mesh.most, mesh.widths[cell], strict=True)
    axes = [basis.axis(n, 0.0, float(width)) for basis, n, width in sides]
    shares = np.random.default_rng(0).random((MOST_SAMPLES, len(axes)))
    points = values.new_tensor(shares * mesh.widths[cell])
    sample = functools.cache(lambda orders: bary_interp(values[:, cell], points, axes, orders))
    return lambda term: sample(term[1])[term[0]]


def assumptions_hold(system: System, fields: Fields) -> bool:
    """Tells whether every residual is, on these fields, what the solve took it to be."""
    compute = _sampler(fields)
    device = fields.device
    for residual in (r for r in system.residuals if r.is_affine or not r.has_data):
        face = faces_to_try(residual, system.domain)[0]
        if kept := kept_points(residual, system.domain, face, MOST_SAMPLES):
            points, normals = kept
            place = face, points.to(device), None if normals is None else normals.to(device)
            if not _holds_at(system, residual, place, compute):
                return False
    return True
