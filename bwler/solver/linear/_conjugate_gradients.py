"""Preconditioned conjugate gradients for least squares (CGLS), and for the least norm (Craig).

Both yield each iterate, and leave it to their caller when to stop.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver.linear._operator import Operator

# An approximate inverse of AᵀA, which applies to a batch of unknowns.
Preconditioner = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    x: Tensor
    left: Tensor  # the residual that x leaves
    update: Tensor  # the last change of x
    moved: float  # the norm of the last change of the residual
    fall: float  # how far the preconditioned gradient had fallen before that change


def least_squares_iterates(
    operator: Operator, residual: Tensor, precondition: Preconditioner, damping: float
) -> Iterator[Iterate]:
    """Approaches the x that minimises |residual + A x|² + damping² |x|²."""
    x = operator.zeros()
    left = residual
    direction = torch.zeros_like(x)
    first_slope = 0.0
    last_slope = 1.0
    while True:
        gradient = operator.adjoint(left) + damping**2 * x
        descent = -precondition(gradient[None])[0]
        slope = -(gradient * descent).sum().item()
        if not slope > 0:
            return
        direction = descent + slope / last_slope * direction
        first_slope = first_slope or slope
        last_slope = slope
        image = operator.apply(direction)
        curvature = (image.square().sum() + damping**2 * direction.square().sum()).item()
        if not curvature > 0:
            return
        # An exact line search keeps the iteration stable after it has reached rounding level.
        length = -(gradient * direction).sum().item() / curvature
        update = length * direction
        x = x + update
        left = left + length * image
        moved = abs(length) * math.sqrt(curvature)
        yield Iterate(x, left, update, moved, math.sqrt(slope / first_slope))


def least_norm_iterates(
    operator: Operator, wanted: Tensor, precondition: Preconditioner
) -> Iterator[tuple[Tensor, float]]:
    """Approaches the shortest z with Aᵀz = wanted. Each comes with the `fall` before it."""
    left = operator.restricted(wanted)
    z = image = wanted.new_zeros(())
    first_slope = 0.0
    last_slope = 1.0
    while True:
        descent = precondition(left[None])[0]
        slope = (left * descent).sum().item()
        if not slope > 0:
            return
        image = operator.apply(descent) + slope / last_slope * image
        first_slope = first_slope or slope
        last_slope = slope
        length = slope / image.square().sum().item()
        z = z + length * image
        left = left - length * operator.adjoint(image)
        yield z, math.sqrt(slope / first_slope)
