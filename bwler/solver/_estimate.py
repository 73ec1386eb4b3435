"""The error of a fit, estimated by one Gauss-Newton correction on a finer grid.

The finer grid sees what collocation cannot: the residual between the nodes, and aliased data. Its
linear problem is never factorised. The fit's own factor preconditions the modes that both grids
hold, and the scaling of the rows takes care of the higher ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis
from bwler.solver._cgls import least_squares
from bwler.solver._collocation import Collocation
from bwler.solver._gauss_newton import ROUNDING, Fit, first_fault
from bwler.solver._jacobian import Jacobian
from bwler.solver._scaling import Scaling, row_weights
from bwler.solver._spectra import EPSILON, Grid, l2_norm, multiply, resample
from bwler.solver._uniqueness import SoftModes

# The finer grid has an error too, so the correction is smaller than the error.
_SAFETY = 2.0
# About the norm of the scaled Jacobian: no error can be smaller than its residual over this.
_NORM = 3.0


class Estimate(NamedTuple):
    """All are relative to the solution. `correction` is on `axes`, in the fields' own units."""

    error: float
    misfit: float  # the scaled residual on the finer grid
    remaining_misfit: float  # and what the correction leaves of it
    correction: Tensor
    axes: Grid


def _transfer(coarse: Axis, fine: Axis, like: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices that interpolate to the fine axis, and that drop its extra coefficients."""
    identity = torch.eye(fine.n, dtype=like.dtype, device=like.device)
    down = ops.from_coeffs(ops.to_coeffs(identity, fine)[:, : coarse.n], coarse).T
    return resample(identity[: coarse.n, : coarse.n], (coarse,), (fine,)).T, down


def estimate_error(fit: Fit, soft: SoftModes) -> Estimate:
    coarse, units = fit.jacobian.grid, fit.jacobian.units
    axes = tuple(axis._resized(axis.n + max(axis.n // 2, 5)) for axis in coarse.axes)
    fine = Collocation(coarse.problem, axes, coarse.device)
    values = resample(fit.values, coarse.axes, axes)
    rows = fine.linearise(values)
    if first_fault(rows) is not None:
        # A singular point of the data, or a field that leaves a function's domain, has no say.
        for index, (block, residual, slopes) in enumerate(rows):
            good = torch.stack([residual, *slopes.values()]).isfinite().all(0)
            slopes = {term: slope.where(good, 0) for term, slope in slopes.items()}
            rows[index] = rows[index]._replace(
                block=block, values=residual.where(good, 0), slopes=slopes
            )
    scales = fit.jacobian.scaling.fields
    jacobian = Jacobian(
        fine, rows, Scaling(scales, [row_weights(r, scales, coarse.axes) for r in rows])
    )

    up, down = zip(
        *(_transfer(*pair, values) for pair in zip(coarse.axes, axes, strict=True)), strict=True
    )
    up_t, down_t = [m.T for m in up], [m.T for m in down]
    density = fine.unknowns / coarse.unknowns
    stiffness = 1.5 ** max(coarse.problem._order(k) for k in range(len(axes)))

    # The factor is blind to singular values below the square root of its rounding error.
    sigma = soft.singular_values.clamp(EPSILON)
    hidden = (soft.vectors.flatten(1) / sigma[:, None])[sigma < 1e-7]

    def precondition(gradient: Tensor) -> Tensor:
        low = multiply(gradient, up_t)
        high = (gradient - multiply(low, down_t)) / stiffness
        low = fit.factor(low) + (low.flatten(1) @ hidden.T @ hidden).reshape(low.shape)
        return multiply(low / density - multiply(high, down), up) + high

    size = (values / units).norm().item() or math.sqrt(fine.unknowns)
    misfit = jacobian.residual.norm().item() / size
    correction, left = least_squares(
        jacobian,
        jacobian.residual,
        precondition,
        tolerance=1e-2,
        iterations=6 if misfit < 2 * ROUNDING else 30,
    )
    remaining = left.norm().item() / size
    error = l2_norm(correction, axes) / (l2_norm(values / units, axes) or 1.0)
    return Estimate(
        max(_SAFETY * error, remaining / _NORM, EPSILON),
        misfit,
        remaining,
        correction * units,
        axes,
    )
