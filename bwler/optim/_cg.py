"""Preconditioned conjugate gradients for a Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.ops._cg import advance, conjugate

# Each call returns a new tensor, which the caller may overwrite.
Operator = Callable[[Tensor], Tensor]


class Newton(NamedTuple):
    step: Tensor
    direction: Tensor | None  # the last one, if the iteration could go on from it
    curvature: float  # of H + damping along a direction where that is negative, and else 0


def newton_step(
    hessian: Operator,
    gradient: Tensor,
    damping: float,
    precondition: Operator,
    iterations: int,
    *,
    start: Tensor | None = None,
    previous: Tensor | None = None,
) -> Newton:
    """Solves (H + damping) step = -gradient from `start`, until the curvature turns negative.

    The first direction is made conjugate to `previous`. On a quadratic loss, consecutive Newton
    steps then form one unbroken run of CG, which converges far faster than a restarted one.
    """
    # These two scales keep every product near 1, whatever the scale of the loss.
    size = gradient.abs().max().item()
    residual = -gradient / size
    stiffness = hessian(residual).abs().max().item() + damping or size

    def times(x: Tensor) -> Tensor:
        return hessian(x).add_(x, alpha=damping).div_(stiffness)

    enough = 4 * torch.finfo(gradient.dtype).eps * residual.norm().item()
    step = torch.zeros_like(gradient)
    if start is not None:
        step = start * (stiffness / size)
        residual = residual - times(step)
    direction, image, curvature = step, step, 0.0  # with no curvature, these two are not read
    if previous is not None:
        direction, image = previous, times(previous)
        curvature = direction.dot(image).item()

    for _ in range(iterations):
        descent = precondition(residual)
        conjugate(descent, direction, image, curvature)
        direction, image = descent, hessian(descent)
        curvature, slope, left = advance(direction, image, step, residual, damping, stiffness)
        if not curvature > 0:
            # The model falls without limit here, so go as far as if it curved the other way.
            negative = curvature if curvature < 0 else -1.0
            step = step.add(
                direction.nan_to_num(0), alpha=-slope / negative if slope == slope else 0
            )
            return Newton(step * (size / stiffness), None, negative * stiffness)
        if left <= enough:
            return Newton(step * (size / stiffness), None, 0.0)
    return Newton(step * (size / stiffness), direction, 0.0)
