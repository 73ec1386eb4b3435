"""The error of a fit, estimated by one Gauss-Newton correction on a finer grid.

The finer grid sees what collocation cannot: the residual between the nodes, and aliased data. On
one large dense cell its linear problem is not factorised. The fit's own factor preconditions the
modes that both grids hold, and the scaling of the rows takes care of the higher ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation, Rows
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._scaling import Scaling, reach, row_medians, row_weights
from bwler.solver.linear._cgls import Preconditioner, least_squares
from bwler.solver.linear._choice import factorise, splitting
from bwler.solver.mesh._spectra import EPSILON, Grid, multiply, resample, transfer
from bwler.solver.nonlinear._gauss_newton import ROUNDING, Fit
from bwler.solver.verify._uniqueness import SoftModes

# The finer grid has an error too, so the correction is smaller than the error.
SAFETY = 2.0
# A relative error above this is no solution at all.
HOPELESS = 0.1
# About the norm of the scaled Jacobian: no error can be smaller than its residual over this.
_NORM = 3.0
_CHEAP_FLOPS = 1e9
# The points, in all and along one axis, at which the data are screened.
_SCREEN_POINTS, _SCREEN_NODES = 40_000, 4096


class Estimate(NamedTuple):
    """The numbers are relative to the solution. The tensors are on the finer grid, and scaled."""

    error: float
    floor: float  # the part of the error that the correction does not show
    misfit: float  # the scaled residual on the finer grid
    remaining_misfit: float  # and what the correction leaves of it
    misfits: np.ndarray  # those two in each cell
    unseen: bool  # whether the misfits are from data that fall between the points of both grids
    is_violated: bool  # whether a condition that does not hold is most of the error
    size: float  # the solution's root mean square
    values: Tensor
    correction: Tensor
    jacobian: Jacobian
    factor: Preconditioner


def finer(axes: Grid, by_half: bool) -> Grid:
    counts, least = [axis._panel.n for axis in axes], 3 if len(axes) < 3 else 2
    return tuple(
        axis._resized(
            n + (max(n // 2, 5) if by_half else max(n // 6, 6 if axis.periodic else least))
        )
        for axis, n in zip(axes, counts, strict=True)
    )


def _seen_from(fit: Fit, grid: Collocation) -> Jacobian:
    """The fit's linearisation at the points of another grid, with rows scaled as in its own."""
    own, scales = fit.jacobian.grid, fit.jacobian.scaling.fields
    rows = []
    for one in grid.linearise(fit.values, own.mesh):
        # A singular point of the data, or a field that leaves a function's domain, has no say.
        if not one.is_finite():
            good = one.finite()
            slopes = {term: slope.where(good, 0) for term, slope in one.slopes.items()}
            one = Rows(one.block, one.values.where(good, 0), slopes)
        rows.append(one)
    return Jacobian(grid, rows, Scaling(scales, [row_weights(r, scales, own) for r in rows]))


def _two_level(fit: Fit, soft: SoftModes, jacobian: Jacobian, monitor: Monitor) -> Preconditioner:
    coarse, fine = fit.jacobian.grid, jacobian.grid
    pairs = list(zip(coarse.mesh.reference, fine.mesh.reference, strict=True))
    up = [transfer(b, a).to(fine.device) for a, b in pairs]
    down = [transfer(a, b).to(fine.device) for a, b in pairs]
    up_t, down_t = [m.T for m in up], [m.T for m in down]
    density = fine.unknowns / coarse.unknowns
    stiffness = 1.5 ** max(coarse.system.order(k) for k in range(len(up)))
    # A factor is blind to singular values below the square root of its rounding error.
    sigma = soft.singular_values.clamp(EPSILON)
    hidden = (soft.vectors.flatten(1) / sigma[:, None])[sigma < 1e-7]
    direct = factorise(jacobian, 0.0, monitor) if splitting(jacobian).flops < _CHEAP_FLOPS else None

    def precondition(gradient: Tensor) -> Tensor:
        low = multiply(gradient, up_t)
        softest = (low.flatten(1) @ hidden.T @ hidden).reshape(low.shape) / density
        if direct is not None:
            return direct(gradient) + multiply(softest, up)
        high = (gradient - multiply(low, down_t)) / stiffness
        return multiply(fit.factor(low) / density + softest - multiply(high, down), up) + high

    return precondition


def _rounding(grid: Collocation, values: Tensor) -> float:
    """The typical change in the values when each coordinate is rounded to a float."""
    d, mesh = len(grid.axes), grid.mesh
    steps = mesh.tensor(EPSILON / 4 * np.maximum(-mesh.lower, mesh.upper))
    slopes = (grid.squares(values, tuple(int(j == k) for j in range(d))) for k in range(d))
    return sum(
        ((s.sum(0) * steps[:, k] ** 2).sum().sqrt().item() for k, s in enumerate(slopes)), 0.0
    )


def _violation(jacobian: Jacobian, values: Tensor) -> float:
    """How far the worst condition is from holding on most of its face.

    A thin panel can absorb a contradiction, which then hardly shows in any norm over the domain.
    """
    worst, grid = 0.0, jacobian.grid
    every = zip(jacobian.rows, jacobian.terms(values), jacobian.scaling.weights, strict=True)
    for rows, terms, weight in every:
        points = rows.block.points
        if rows.block.face and terms and not points.listed:
            unscaled = rows._replace(slopes={t: a / weight for t, a in rows.slopes.items()})
            usual = weight * sum(reach(unscaled, grid.axes).values()) + sum(map(torch.abs, terms))
            excess = (rows.values.abs() - 10 * ROUNDING * rows.block.row_weight).clamp(0)
            ratios = row_medians((excess / usual).flatten(1))
            along = [len(rules.local) > 1 for rules in points.sides[0].rules]
            areas = grid.mesh.stretch[points.sides[0].cells][:, along].prod(1)
            order = np.argsort(found := ratios.cpu().numpy())
            worst = max(
                worst, found[order[np.searchsorted(areas[order].cumsum(), areas.sum() / 2)]]
            )
    return float(worst)


def _screening_axes(grid: Collocation) -> Grid:
    """Axes whose points are everywhere about as close as those of a fixed grid on the domain."""
    count = min(round(_SCREEN_POINTS ** (1 / len(grid.axes))), _SCREEN_NODES)
    widest = (grid.mesh.upper - grid.mesh.lower).max(0)
    shares = [
        width / (b - a) for width, (a, b) in zip(widest, grid.system.domain._ends, strict=True)
    ]
    return tuple(
        axis._resized(max(n, min(math.ceil(count * share), 3 * count // axis._panels)))
        for axis, n, share in zip(grid.axes, grid.mesh.sizes, shares, strict=True)
    )


def estimate_error(fit: Fit, soft: Callable[[], SoftModes], monitor: Monitor) -> Estimate:
    coarse, units = fit.jacobian.grid, fit.jacobian.units
    is_dense = coarse.mesh.is_single and not coarse.iterative
    jacobian = _seen_from(fit, coarse.on(finer(coarse.axes, is_dense)))
    fine, scaled = jacobian.grid, fit.values / units
    values = resample(scaled, coarse.mesh.reference, fine.mesh.reference)
    typical = coarse.visible(scaled).square().mean().sqrt().item()

    def by_cell(owner: Jacobian, residual: Tensor) -> np.ndarray:
        found = owner.by_cell(residual).sqrt().cpu().numpy()
        return found / typical if typical else (found > 0).astype(float)

    def overall(misfits: np.ndarray) -> float:
        return math.sqrt(coarse.mesh.shares @ misfits**2)

    before = by_cell(jacobian, jacobian.residual)
    factor = (
        _two_level(fit, soft(), jacobian, monitor)
        if is_dense
        else factorise(jacobian, 0.0, monitor)
    )
    iterations = 6 if overall(before) < 2 * ROUNDING else 30
    correction, left = least_squares(
        jacobian, jacobian.residual, factor, monitor, tolerance=1e-2, iterations=iterations
    )
    after, size = by_cell(jacobian, left), fine.norm(values)
    change, rounding = SAFETY * fine.norm(correction), _rounding(fine, values)
    floor = max(rounding / (size or 1.0), overall(after) / _NORM, EPSILON)
    if not coarse.mesh.is_single:  # a few more nodes gain little on a singularity
        change *= 1 + 2 * min(overall(after) / (overall(before) or 1.0), 1) ** 2
    violation = 0.0 if coarse.mesh.is_single else _violation(fit.jacobian, scaled)
    is_violated = violation > max(1e-9, change / (size or 1.0))
    floor = max(floor, violation)
    error, unseen = max((change + rounding) / (size or change or 1.0), floor), False

    # A narrow feature of the data can fall between the points of both grids.
    axes = _screening_axes(fine)
    is_closer = any(axis.n > 1.5 * own.n for axis, own in zip(axes, fine.axes, strict=True))
    if error < HOPELESS and is_closer and (close := coarse.on(axes, only_data=True)).blocks:
        screen = _seen_from(fit, close)
        monitor.spend(0.01 + 2e-7 * len(screen.residual))
        missed = by_cell(screen, screen.residual)
        if unseen := overall(missed) > 30 * max(overall(before), ROUNDING):
            floor = min(overall(missed) / (soft().singular_values[-1].item() or EPSILON), 1.0)
            error, before = max(error, floor), missed
    misfits = np.stack([before, after])
    return Estimate(
        error,
        floor,
        overall(before),
        overall(after),
        misfits,
        unseen,
        is_violated,
        size,
        values,
        correction,
        jacobian,
        factor,
    )
