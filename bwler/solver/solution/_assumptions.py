"""Tests what a solve assumed of the user's functions, by running them on its result.

An affine residual is linearised once, and one that reads no coordinate is run at one place only. So
neither the solve nor its estimate would notice if tracing had been wrong about that.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from bwler.geometry._shapes import Face
from bwler.pde._inspection import faces_to_try, kept_points
from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.discretise._rows import linearised
from bwler.solver.solution._fields import Fields

# The points inside the domain, and on each face.
_INSIDE, _ON_A_FACE = 512, 64
# An affine residual differs from its linearisation by less than this share of its terms.
_ROUNDING = 1e-12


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
        if (parts.sum(0).abs() > _ROUNDING * size).any():
            return False
    return True


def _places(system: System, residual: Residual) -> list[tuple[Face, Tensor, Tensor | None]]:
    """Fresh points on each of its flat faces, and on the first of its shapes."""
    places = []
    for face in faces_to_try(residual, system.domain):
        if found := kept_points(residual, system.domain, face, _ON_A_FACE if face else _INSIDE):
            places.append((face, *found))
    return places


def assumptions_hold(system: System, fields: Fields) -> bool:
    """Whether every residual is, along these fields, what the solve took it to be."""
    assumed = [r for r in system.residuals if r.is_affine or not r.has_data]
    pairs = [(residual, place) for residual in assumed for place in _places(system, residual)]
    if not pairs:
        return True
    device, counts = fields.device, [len(points) for _, (_, points, _) in pairs]
    everywhere = torch.cat([points for _, (_, points, _) in pairs]).to(device)
    sample = functools.cache(lambda orders: fields.unchecked(everywhere, orders).split(counts))

    def term_at(i: int, term: Term) -> Tensor:
        return sample(term[1])[i][:, term[0]]

    for i, (residual, (face, points, normals)) in enumerate(pairs):
        place = face, points.to(device), None if normals is None else normals.to(device)
        if not _holds_at(system, residual, place, functools.partial(term_at, i)):
            return False
    return True
