"""Preconditioned conjugate gradients for linear least squares."""

from collections.abc import Callable

import torch
from torch import Tensor

from bwler.solver._jacobian import Jacobian

Preconditioner = Callable[[Tensor], Tensor]


def least_squares(
    jacobian: Jacobian,
    residual: Tensor,
    precondition: Preconditioner,
    *,
    damping: float = 0.0,
    tolerance: float,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """The x that minimises |residual + J x|² + damping² |x|², and residual + J x.

    It stops when an update is below `tolerance` times x.
    """
    size = residual.abs().max().item() or 1.0
    x, left = jacobian.grid.zeros(), residual / size
    direction, before = torch.zeros_like(x), 1.0
    for _ in range(iterations):
        gradient = jacobian.adjoint(left) + damping**2 * x
        descent = -precondition(gradient[None])[0]
        slope = -(gradient * descent).sum().item()
        if not slope > 0:
            break
        direction, before = descent + slope / before * direction, slope
        image = jacobian.apply(direction)
        curvature = (image.square().sum() + damping**2 * direction.square().sum()).item()
        if not curvature > 0:
            break
        # An exact line search keeps the iteration stable after it has reached rounding level.
        length = -(gradient * direction).sum().item() / curvature
        x, left = x + length * direction, left + length * image
        if abs(length) * direction.norm() <= tolerance * x.norm():
            break
    return x * size, left * size
