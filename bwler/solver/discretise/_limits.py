"""Removable singularities: where data are 0/0, as sin(r)/r is at r = 0, they take their limit."""

import functools
import math

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from bwler.geometry._shapes import fixed
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.solver._thresholds import MOST_PLACES

# A limit is extrapolated from this many of Chebyshev's points on a ray. More magnify rounding.
_POINTS = 10
# The rays' lengths as shares of the box, down to rounding. Long rays miss detail and short ones
# magnify rounding, so the limit is taken where two lengths first agree best.
_LENGTHS = 0.25 ** np.arange(1, 25)
# A limit exists if two lengths agree to this share of the values on the longest ray. Data that
# cancel to second order leave about that.
_AGREEMENT = 1e-7


@functools.cache
def _extrapolation() -> tuple[np.ndarray, np.ndarray]:
    """Gives points between 0 and 1, and the weights that extrapolate from them to 0."""
    places = (1 - np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)) / 2
    to_coeffs = np.linalg.inv(chebvander(2 * places - 1, _POINTS - 1))
    return places, (-1.0) ** np.arange(_POINTS) @ to_coeffs


def _at(residual: Residual, state: State, index: Tensor, points: Tensor) -> Tensor:
    """Gives the outputs with the terms of the points `index`, but at other coordinates."""
    normals = None if state._normals is None else state._normals[index]
    moved = state._with(points, lambda term: state._term(term)[index], normals)
    if state._moved is not None:
        moved._moved = state._moved.take(index)
        moved._measure = (state._measure + torch.zeros_like(state._points[:, 0]))[index]
    return torch.stack(residual(moved))


def _rays(state: State, points: Tensor) -> Tensor:
    """Gives the rays `(tries, points, axes)` along the face, if it has any, and into the box."""
    lower, upper = points.new_tensor(state._domain.ends).T
    # The slopes differ, so that no ray follows a diagonal on which the data may be 0/0 too.
    slopes = 1 / (1 + torch.arange(len(lower), device=points.device).to(points) / math.e)
    rays = (upper - lower) * slopes * (1 - 2 * (2 * points > lower + upper))
    if (walls := [k for k, _ in fixed(state._face)]) and len(walls) < len(lower):
        along = rays.index_fill(1, points.new_tensor(walls, dtype=torch.long), 0)
        return torch.stack([along, rays])
    return rays[None]


def _limit(residual: Residual, state: State, index: Tensor, rays: Tensor) -> Tensor:
    """Extrapolates the outputs to some points along their rays. NaN says that there is no limit."""
    places, weights = _extrapolation()
    points = state._points[index]
    distances = points.new_tensor(np.outer(_LENGTHS, places))
    on_rays = points[:, None, None] + rays[:, None, None] * distances[..., None]
    with torch.no_grad():
        values = _at(
            residual, state, index.repeat_interleave(distances.numel()), on_rays.flatten(0, 2)
        ).unflatten(1, on_rays.shape[:3])
        sizes = values[:, :, 0].abs().amax(-1, keepdim=True).clamp(1e-300)
        gaps = ((values @ values.new_tensor(weights)).diff().abs() / sizes).amax(0)
        # Cancellation can leave short rays with values that are wrong, but the same on all.
        gaps = torch.nn.functional.pad(gaps.nan_to_num(math.inf), (0, 1), value=math.inf)
        is_best = (gaps[:, :-1] < _AGREEMENT) & (gaps[:, :-1] <= gaps[:, 1:])
        best = is_best.byte().argmax(1)
    chosen = on_rays[torch.arange(len(index), device=index.device), best + 1].flatten(0, 1)
    values = _at(residual, state, index.repeat_interleave(_POINTS), chosen)
    limits = values.unflatten(1, (-1, _POINTS)) @ values.new_tensor(weights)
    return limits + torch.where(is_best.any(1), 0, math.nan)


def with_limits(residual: Residual, state: State) -> tuple[Tensor, ...]:
    """Runs the residual, with limits in place of 0/0. A pole stays, and so does a field's NaN."""
    outputs = residual(state)
    if not residual.has_data or not any(math.isnan(output.sum().item()) for output in outputs):
        return outputs
    is_nan = torch.stack(outputs).isnan().any(0)
    if len(bad := is_nan.nonzero()[:, 0]) > MOST_PLACES:
        return outputs
    for rays in _rays(state, state._points[bad]):
        if (limits := _limit(residual, state, bad, rays)).isfinite().all():
            # Anew without the bad points, whose NaN would reach the gradients.
            good = (~is_nan).nonzero()[:, 0]
            rest = _at(residual, state, good, state._points[good])
            return torch.cat([rest, limits], 1)[:, torch.cat([good, bad]).argsort()].unbind()
    return outputs
