"""Preconditioned conjugate gradients for linear least squares."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._protocol import Factor

Preconditioner = Callable[[Tensor], Tensor]

# Matrix-free, a solve that needs more iterations than this is left to a factorisation.
_MOST_ITERATIONS = 600
# An iteration on a laptop: its seconds for each group of rows, and for each row with a factor and
# matrix-free.
_GROUP_SECONDS, _ROW_SECONDS = 1.5e-4, (3e-7, 1e-7)
# An update below this share of the residual leaves it as it is.
UNMOVED = 1e-3
# With an exact factor, updates go on shrinking at no less than this many times their last ratio.
_SLOWING = 100
# The adjoint's iterations after a factorisation, and the fall of its squared gradient at which it
# stops. In a cut cell it stops at the last number, below which there are only rounding errors.
_ADJOINT_ITERATIONS, _SOLVED, _SOLVED_IF_CUT = 60, 1e-24, 1e-18


class SlowConvergenceError(ArithmeticError):
    """The matrix-free preconditioner does not suit the problem."""


def iteration_seconds(jacobian: Jacobian) -> float:
    row_seconds = _ROW_SECONDS[jacobian.grid.iterative]
    return _GROUP_SECONDS * len(jacobian.rows) + row_seconds * len(jacobian.residual)


def least_squares(
    jacobian: Jacobian,
    residual: Tensor,
    precondition: Preconditioner,
    monitor: Monitor,
    *,
    damping: float = 0.0,
    tolerance: float,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """The x that minimises |residual + J x|² + damping² |x|², and residual + J x.

    After a factorisation, it stops when an update, or the forecast of the next, is below
    `tolerance` times x. Matrix-free, where small updates can add up, it stops when the gradient has
    fallen by that factor.
    """
    size = residual.abs().max().item() or 1.0
    x, left = jacobian.grid.zeros(), residual / size
    direction, before = torch.zeros_like(x), 1.0
    grid, first, update = jacobian.grid, 0.0, math.inf
    is_exact = isinstance(precondition, Factor) and precondition.is_exact
    for count in range(_MOST_ITERATIONS + 1 if grid.iterative else iterations):
        if count == _MOST_ITERATIONS:
            raise SlowConvergenceError
        monitor.work.spend(iteration_seconds(jacobian))
        gradient = jacobian.adjoint(left) + damping**2 * x
        descent = -precondition(gradient[None])[0]
        slope = -(gradient * descent).sum().item()
        first = first or slope
        if not slope > (tolerance**2 * first if grid.iterative else 0):
            break
        direction, before = descent + slope / before * direction, slope
        image = jacobian.apply(direction)
        curvature = (image.square().sum() + damping**2 * direction.square().sum()).item()
        if not curvature > 0:
            break
        # An exact line search keeps the iteration stable after it has reached rounding level.
        length = -(gradient * direction).sum().item() / curvature
        x, left = x + length * direction, left + length * image
        if grid.iterative:
            continue
        last, update = update, abs(length) * grid.visible(direction).norm().item()
        share = min(_SLOWING * update / last, 1) if is_exact and 0 < last < math.inf else 1
        if share * update <= tolerance * grid.visible(x).norm():
            break
        # If the factor hides no direction, an update that leaves the residual ends the search.
        if is_exact and abs(length) * math.sqrt(curvature) < UNMOVED * left.norm():
            break
    return x * size, left * size


def least_norm(jacobian: Jacobian, wanted: Tensor, precondition: Preconditioner) -> Tensor:
    """The shortest z with Jᵀz = wanted, by Craig's method. It is the adjoint of least squares."""
    size, z = wanted.abs().max().item() or 1.0, torch.zeros_like(jacobian.residual)
    if not math.isfinite(size):
        return z + math.nan
    left, image, before, first = jacobian.grid.restricted(wanted) / size, z, 1.0, 0.0
    for _ in range(3 * _MOST_ITERATIONS if jacobian.grid.iterative else _ADJOINT_ITERATIONS):
        descent = precondition(left[None])[0]
        slope = (left * descent).sum().item()
        first = first or slope
        if not slope > _SOLVED * first:
            return z * size
        image, before = jacobian.apply(descent) + slope / before * image, slope
        length = slope / image.square().sum().item()
        z, left = z + length * image, left - length * jacobian.adjoint(image)
        if jacobian.grid.mesh.cut.any() and slope < _SOLVED_IF_CUT * first:
            break
    if jacobian.grid.iterative:
        raise SlowConvergenceError
    return z * size
