"""The error of a fit, estimated by one Gauss-Newton correction on a finer grid.

The finer grid sees what collocation cannot: the residual between the nodes, and aliased data. Its
linear problem is factorised only if that is cheap. Otherwise the fit's own factor preconditions the
modes that both grids hold, and the scaling of the rows takes care of the higher ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis
from bwler.solver._cgls import Preconditioner, least_squares
from bwler.solver._collocation import Collocation, Rows
from bwler.solver._gauss_newton import ROUNDING, Fit
from bwler.solver._jacobian import Jacobian
from bwler.solver._normal import NormalFactor
from bwler.solver._scaling import Scaling, row_weights
from bwler.solver._spectra import EPSILON, Grid, l2_norm, multiply, resample
from bwler.solver._splitting import Splitting, separable
from bwler.solver._uniqueness import SoftModes

# The finer grid has an error too, so the correction is smaller than the error.
_SAFETY = 2.0
# About the norm of the scaled Jacobian: no error can be smaller than its residual over this.
_NORM = 3.0
_CHEAP_FLOPS = 1e9
# The points, in all and along one axis, at which the data are screened.
_SCREEN_POINTS, _SCREEN_NODES = 40_000, 4096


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


def _seen_from(fit: Fit, axes: Grid) -> Jacobian:
    """The fit's linearisation at the points of another grid, with rows scaled as in its own."""
    own, scales = fit.jacobian.grid, fit.jacobian.scaling.fields
    grid, rows = Collocation(own.problem, axes, own.device), []
    for one in grid.linearise(fit.values, own.axes):
        # A singular point of the data, or a field that leaves a function's domain, has no say.
        good = one.finite()
        slopes = {term: slope.where(good, 0) for term, slope in one.slopes.items()}
        rows.append(Rows(one.block, one.values.where(good, 0), slopes))
    return Jacobian(grid, rows, Scaling(scales, [row_weights(r, scales, own.axes) for r in rows]))


def _misfit(fit: Fit, residual: Tensor, grid: Collocation) -> float:
    """The root mean square of a scaled residual, over that of the scaled solution."""
    size = (fit.values / fit.jacobian.units).square().mean().sqrt().item()
    misfit = residual.norm().item() / math.sqrt(grid.unknowns)
    return misfit / size if size else float(misfit > 0)


def _preconditioner(fit: Fit, soft: SoftModes, jacobian: Jacobian) -> Preconditioner:
    coarse, fine = fit.jacobian.grid, jacobian.grid
    pairs = [_transfer(*axes, fit.values) for axes in zip(coarse.axes, fine.axes, strict=True)]
    up, down = zip(*pairs, strict=True)
    up_t, down_t = [m.T for m in up], [m.T for m in down]
    density = fine.unknowns / coarse.unknowns
    stiffness = 1.5 ** max(coarse.problem._order(k) for k in range(len(up)))
    # A factor is blind to singular values below the square root of its rounding error.
    sigma = soft.singular_values.clamp(EPSILON)
    hidden = (soft.vectors.flatten(1) / sigma[:, None])[sigma < 1e-7]
    parts = Splitting(fine.shape[0], fine.axes, separable(jacobian.rows, fine.axes))
    direct = NormalFactor(jacobian, parts) if parts.flops < _CHEAP_FLOPS else None

    def precondition(gradient: Tensor) -> Tensor:
        low = multiply(gradient, up_t)
        softest = (low.flatten(1) @ hidden.T @ hidden).reshape(low.shape) / density
        if direct is not None:
            return direct(gradient) + multiply(softest, up)
        high = (gradient - multiply(low, down_t)) / stiffness
        return multiply(fit.factor(low) / density + softest - multiply(high, down), up) + high

    return precondition


def _rounding(values: Tensor, axes: Grid) -> float:
    """The typical change in the values when each coordinate is rounded to a float."""
    slopes = (
        ops.differentiate(values, [int(j == k) for j in range(len(axes))], axes)
        for k in range(len(axes))
    )
    return sum(
        l2_norm(slope * (EPSILON / 4 * max(-axis.lower, axis.upper)), axes)
        for slope, axis in zip(slopes, axes, strict=True)
    )


def estimate_error(fit: Fit, soft: SoftModes) -> Estimate:
    coarse, units = fit.jacobian.grid, fit.jacobian.units
    axes = tuple(axis._resized(axis.n + max(axis.n // 2, 5)) for axis in coarse.axes)
    jacobian = _seen_from(fit, axes)
    fine, values = jacobian.grid, resample(fit.values, coarse.axes, axes)

    misfit = _misfit(fit, jacobian.residual, fine)
    correction, left = least_squares(
        jacobian,
        jacobian.residual,
        _preconditioner(fit, soft, jacobian),
        tolerance=1e-2,
        iterations=6 if misfit < 2 * ROUNDING else 30,
    )
    remaining = _misfit(fit, left, fine)
    change = _SAFETY * l2_norm(correction, axes) + _rounding(values / units, axes)
    size = l2_norm(values / units, axes)
    error = max(change / (size or change or 1.0), remaining / _NORM, EPSILON)

    # A narrow feature of the data can fall between the points of both grids.
    count = min(round(_SCREEN_POINTS ** (1 / len(axes))), _SCREEN_NODES)
    if any(axis.n < count for axis in axes):
        screen = _seen_from(fit, tuple(axis._resized(max(axis.n, count)) for axis in axes))
        unseen = _misfit(fit, screen.residual, screen.grid)
        if unseen > 30 * max(misfit, ROUNDING):
            error, misfit = (
                max(error, min(unseen / (soft.singular_values[-1].item() or EPSILON), 1.0)),
                unseen,
            )
    return Estimate(error, misfit, remaining, correction * units, axes)
