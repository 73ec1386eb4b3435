"""The error of a fit, estimated by one Gauss-Newton correction with more nodes in every cell.

The finer grid sees what collocation cannot: the residual between the nodes, and aliased data. On
one large dense element its linear problem is not factorised. The fit's own factor preconditions the
modes that both grids hold, and the scaling of the rows takes care of the higher ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON, NO_DIGIT, ROUNDING
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._cgls import Preconditioner, least_squares
from bwler.solver.linear._choice import factorise
from bwler.solver.linear._chords import Factored
from bwler.solver.linear._normal import NormalFactor
from bwler.solver.linear._splitting import splitting_of
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import Fit
from bwler.solver.verify._residuals import (
    FALSE_SOURCE,
    WEAKER,
    Misfits,
    finite_rows,
    imbalance,
    scaled_like,
    screen,
    violation,
)
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._uniqueness import SoftModes

# The finer grid has an error too, so the correction is smaller than the error.
SAFETY = 2.0
# A condition that misses by less than this may only be short of nodes.
LEAST_VIOLATION = 1e-9
# About the norm of the scaled Jacobian: no error can be smaller than its residual over this.
_NORM = 3.0
# A factorisation of fewer operations costs less than the iterations that it saves.
_CHEAP_FLOPS = 1e9
# A dense element's finer grid has this many times its nodes along each axis.
_FINER = 1.5
# Cholesky's factor is blind to singular values below about the square root of its rounding error.
_HIDDEN = 1e-7
# The data are unseen if their misfit is this many times that on the finer grid.
UNSEEN = 30
# The correction's relative accuracy, and its most iterations: usually, and near rounding.
ACCURACY, ITERATIONS, _FEW_ITERATIONS = 1e-2, 30, 6
# The finer grid has at least this many more Fourier modes, and more nodes in a dense element.
_MORE_MODES, _MORE_IF_DENSE = 6, 5
# Otherwise it has one more node for this many: in a single element, and on cells.
_ONE_MORE_IN = 6, 10


class Estimate(NamedTuple):
    """The numbers are relative to the solution. The tensors are on the finer grid, and scaled."""

    error: float
    floor: float  # the part of the error that the correction does not show
    before: Misfits  # the scaled residual on the finer grid, or if `unseen` at the screen's points
    misfit: float  # on the finer grid
    after: Misfits  # what the correction leaves of that
    unseen: bool  # whether data fall between the points of both grids
    is_violated: bool  # whether a condition that does not hold is most of the error
    measure: Measure
    values: Tensor
    correction: Tensor
    jacobian: Jacobian
    factored: Factored


def origins(estimate: Estimate) -> np.ndarray:
    """The part of the relative error that each cell's residual causes, wherever that error lies.

    These are the residuals weighted by the solution of the adjoint problem (Becker and Rannacher).
    """
    jacobian, grid = estimate.jacobian, estimate.jacobian.grid
    (factors, size), correction = estimate.measure, estimate.correction
    old, factor = estimate.factored
    adjoint = old.apply(factor(grid.integrals(correction * factors**2)[None])[0])
    parts = np.abs(jacobian.cell_sums(adjoint * jacobian.residual))
    return parts / (np.hypot.reduce(parts) or 1) * grid.norm(correction * factors) / (size or 1)


def finer(mesh: Mesh, by_half: bool) -> Mesh:
    """At least two more nodes, so that no symmetry of the function hides the gain."""
    counts, is_small = mesh.counts, len(mesh) == 1 and len(mesh.bases) < 3
    least = [_MORE_MODES if basis.periodic else 2 + is_small for basis in mesh.bases]
    more = np.maximum(counts // _ONE_MORE_IN[len(mesh) > 1], least)
    if by_half:
        more = np.maximum(counts // 2, _MORE_IF_DENSE)
    return mesh.with_counts(mesh.counts + more)


def _two_level(fit: Fit, soft: SoftModes, jacobian: Jacobian, monitor: Monitor) -> Preconditioner:
    coarse, fine = fit.jacobian.grid.mesh, jacobian.grid.mesh
    density = fine.size / coarse.size
    stiffness = _FINER ** max(map(jacobian.grid.system.order, range(len(fine.bases))))
    sigma = soft.singular_values.clamp(EPSILON)
    hidden = (soft.vectors.flatten(1) / sigma[:, None])[sigma < _HIDDEN]
    is_cheap = splitting_of(jacobian).flops < _CHEAP_FLOPS
    direct = factorise(jacobian, 0.0, monitor) if is_cheap else None

    def up(x: Tensor) -> Tensor:
        return fine.packed(coarse.padded(x))

    def precondition(gradient: Tensor) -> Tensor:
        low = coarse.packed(fine.padded(gradient))
        softest = (low.flatten(1) @ hidden.T @ hidden).reshape(low.shape)
        if direct is not None:
            return direct(gradient) + up(softest) / density
        return (up(fit.factor(low) + softest - low / stiffness) + gradient / stiffness) / density

    return precondition


def _rounding(fit: Fit, values: Tensor) -> float:
    """The typical change in the values when each coordinate is rounded to a float."""
    grid, d = fit.jacobian.grid, len(fit.jacobian.grid.mesh.bases)
    steps = EPSILON / 4 * (np.abs(grid.mesh.centres) + grid.mesh.extents / 2)
    slopes = (grid.squares(values, tuple(int(j == k) for j in range(d))) for k in range(d))
    return sum(math.sqrt(s.sum(0) @ steps[:, k] ** 2) for k, s in enumerate(slopes))


def _amplified(soft: SoftModes, values: Tensor) -> float:
    """The typical change along the softest mode when the sums in each row are rounded."""
    jacobian = soft.jacobian
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, *values.shape))
    sums = jacobian.apply(values * values.new_tensor(signs)).square().mean(0).sqrt()
    image = jacobian.apply(soft.vectors[-1])
    return EPSILON / 4 * (image * sums).norm().item() / max(image.square().sum().item(), EPSILON**2)


def _stubborn_imbalance(fit: Fit, fine: Jacobian, values: Tensor, left: Tensor) -> float:
    """That which more nodes do not halve. An integral or a limit may be a condition too many."""
    own = imbalance(fit.jacobian, fit.values / fit.jacobian.units, fit.jacobian.residual)
    return own if own and imbalance(fine, values, left) > own / 2 else 0.0


def estimate_error(
    fit: Fit,
    measure: Measure,
    soft: Callable[[], SoftModes],
    monitor: Monitor,
    known: Estimate | None = None,
) -> Estimate:
    """`known` is that of a fit with the same factor. Its own then serves again too."""
    coarse, scaled = fit.jacobian.grid, fit.values / fit.jacobian.units
    is_dense = NormalFactor.takes(coarse)
    if known is None:
        fine = coarse.on(finer(coarse.mesh, is_dense))
    else:
        fine = coarse.on(known.jacobian.grid.mesh, known.jacobian.grid.layout)
    values = fine.mesh.packed(coarse.mesh.padded(scaled))
    jacobian = scaled_like(fit, fine, finite_rows(fine.linearise(values * fit.jacobian.units)))
    before = Misfits.of(fit, jacobian, jacobian.residual, fine.mesh.counts)
    old = known and known.factored
    is_alike = old and old.has_chords and old.jacobian.residual.shape == jacobian.residual.shape
    if old and is_alike and (found := old.solve(jacobian, monitor, ACCURACY)):
        factored, (correction, left) = old, found
    else:
        factor = (
            _two_level(fit, soft(), jacobian, monitor)
            if is_dense
            else factorise(jacobian, 0.0, monitor)
        )
        factored = Factored(jacobian, factor)
        iterations = _FEW_ITERATIONS if before.overall < 2 * ROUNDING else ITERATIONS
        correction, left = least_squares(
            jacobian, jacobian.residual, factor, monitor, tolerance=ACCURACY, iterations=iterations
        )
    after = Misfits.of(fit, jacobian, left, fine.mesh.counts)
    factors, size = measure
    change, rounding = SAFETY * fine.norm(correction * factors), _rounding(fit, scaled * factors)
    rounding += _amplified(soft(), scaled) if is_dense else 0
    floor, violated = max(rounding / (size or 1.0), after.overall / _NORM, EPSILON), 0.0
    if not coarse.is_one_grid:  # a few more nodes gain little on a singularity
        change *= 1 + 2 * min(after.overall / (before.overall or 1.0), 1) ** 2
        violated = violation(fit)
    is_violated = violated > max(LEAST_VIOLATION, change / (size or 1.0))
    if not coarse.is_one_grid and (coarse.system.integrals or coarse.system.domain.stretches):
        stubborn = _stubborn_imbalance(fit, jacobian, values + correction, left)
        is_violated |= stubborn > max(FALSE_SOURCE, change / (size or 1.0))
        floor = max(floor, stubborn / WEAKER)
    floor, misfit = max(floor, violated), before.overall
    error = max((change + rounding) / (size or change or 1.0), floor)
    return Estimate(
        error,
        floor,
        before,
        misfit,
        after,
        False,
        is_violated,
        measure,
        values,
        correction,
        jacobian,
        factored,
    )


def screened(
    estimate: Estimate, fit: Fit, soft: Callable[[], SoftModes], monitor: Monitor
) -> Estimate:
    """A narrow feature of the data can fall between the points of both grids."""
    missed = (
        screen(fit, estimate.jacobian.grid.mesh, monitor) if estimate.error < NO_DIGIT else None
    )
    if not (missed and missed.overall > UNSEEN * max(estimate.misfit, ROUNDING)):
        return estimate
    floor = min(missed.overall / (soft().singular_values[-1].item() or EPSILON), 1.0)
    return estimate._replace(
        error=max(estimate.error, floor), floor=floor, before=missed, unseen=True
    )
