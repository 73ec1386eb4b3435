"""The error of a solution, estimated by one Gauss-Newton correction with more nodes in every cell.

The enriched mesh sees what collocation cannot: the residual between the nodes, and aliased data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import (
    CLEARLY,
    EPSILON,
    MARGIN,
    MOST_STEPS,
    NO_DIGIT,
    ROUNDING,
    SAFETY,
    TWO_DIGITS,
)
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._singular_vectors import SingularVectors
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import is_closer
from bwler.solver.linear._factor import Factor
from bwler.solver.nonlinear._gauss_newton import NewtonResult
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.verify._residuals import Misfits, finite_rows, scaled_like, screen, screen_counts
from bwler.solver.verify._sizes import Measure

# A condition that misses by less than this may only be short of nodes.
LEAST_VIOLATION = 1e-9
# An equation that misses by this share of its terms, on two meshes, has no solution. A field that
# grows as a logarithm, and is given a limit, misses by 3%.
FALSE_SOURCE = 0.02
# About the norm of the scaled Jacobian: no error can be smaller than its residual over this.
_NORM = 3.0

GetSingularVectors = Callable[[], SingularVectors]


class Correction(NamedTuple):
    """A Gauss-Newton step on the enriched mesh. The tensors are on that mesh, and are scaled.

    Attributes:
        values: The solution that it starts from.
        factor: None once it has been freed.
    """

    discretisation: Discretisation
    jacobian: Jacobian
    factor: Factor | None
    values: Tensor
    step: Tensor


class Estimate(NamedTuple):
    """An error estimate and the residuals behind it. The numbers are relative to the solution."""

    error: float
    before: Misfits  # the scaled residual on the enriched mesh, or if `unseen` at the screen
    misfit: float  # the size of the scaled residual on the enriched mesh
    after: Misfits  # what the correction leaves of that residual
    unseen: bool  # whether data fall between the points of both meshes
    is_violated: bool  # whether a condition that does not hold is most of the error
    measure: Measure
    correction: Correction


def origins(estimate: Estimate) -> np.ndarray:
    """The part of the relative error that each cell's residual causes, wherever that error lies.

    These are the residuals weighted by the solution of the adjoint problem (Becker and Rannacher).
    """
    fine, jacobian, factor, _, step = estimate.correction
    factors, size = estimate.measure
    adjoint = jacobian.residual
    if factor is not None:
        adjoint = factor.solve_transposed(fine.integrals(step * factors**2))
    parts = np.abs(jacobian.cell_sums(adjoint * jacobian.residual))
    return parts / (np.hypot.reduce(parts) or 1) * fine.norm(step * factors) / (size or 1)


def _corrected(
    solved: NewtonResult,
    singular_vectors: GetSingularVectors,
    monitor: Monitor,
    warm_start: Correction | None,
) -> tuple[Correction, Tensor, Misfits]:
    """Computes the correction, the residual that it leaves, and the misfits before it."""
    coarse = solved.discretisation
    if warm_start is None:
        fine = coarse.on(coarse.enriched_mesh())
    else:
        fine = coarse.on(warm_start.discretisation.mesh, warm_start.discretisation.layout)
    values = fine.mesh.packed(coarse.mesh.padded(solved.scaled))
    closing = fine.closing(values)
    rows = finite_rows(fine.linearise((values + closing) * solved.jacobian.units))
    jacobian = scaled_like(solved, fine, rows)
    residual = jacobian.residual
    before = Misfits.of(solved, jacobian, residual, fine.mesh.counts)
    factor = (
        warm_start.factor
        if warm_start and warm_start.jacobian.residual.shape == residual.shape
        else None
    )
    step = factor.chords(jacobian, residual, monitor, TWO_DIGITS) if factor else None
    if step is None:
        factor = coarse.correction_factor(solved.factor, singular_vectors, fine, jacobian, monitor)
        # Near rounding, further iterations only add noise.
        most = MOST_STEPS // (MARGIN if before.overall < 2 * ROUNDING else 2)
        step = factor.least_squares(
            jacobian, residual, monitor, factor.rough_accuracy, iterations=most
        )
    return Correction(fine, jacobian, factor, values, closing + step.x), step.left, before


def _rounding(space: Space, values: Tensor) -> float:
    """The typical change in the values when each coordinate is rounded to a float."""
    mesh = space.mesh
    d = len(space.mesh.bases)
    steps = EPSILON / 4 * (np.abs(mesh.centres) + mesh.extents / 2)
    derivatives = (space.squares(values, tuple(int(j == k) for j in range(d))) for k in range(d))
    return sum(math.sqrt(s.sum(0) @ steps[:, k] ** 2) for k, s in enumerate(derivatives))


def _stubborn_imbalance(solved: NewtonResult, correction: Correction, left: Tensor) -> float:
    """Gives the equations' imbalance if more nodes do not halve it, and otherwise 0."""
    coarse = solved.discretisation
    jacobian = solved.jacobian
    if not coarse.has_constraints():
        return 0.0
    before = coarse.imbalance(jacobian, solved.scaled, jacobian.residual)
    better = correction.values + correction.step
    fine = correction.discretisation
    is_stubborn = before and fine.imbalance(correction.jacobian, better, left) > before / 2
    return before if is_stubborn else 0.0


def estimate_error(
    solved: NewtonResult,
    measure: Measure,
    singular_vectors: GetSingularVectors,
    monitor: Monitor,
    warm_start: Correction | None = None,
) -> Estimate:
    """Estimates the error of a solution.

    `warm_start` is the correction of a solution with the same factor. That correction's factor may
    then serve too.
    """
    coarse = solved.discretisation
    factors, size = measure
    correction, left, before = _corrected(solved, singular_vectors, monitor, warm_start)
    fine = correction.discretisation
    after = Misfits.of(solved, correction.jacobian, left, fine.mesh.counts)
    change = SAFETY * fine.norm(correction.step * factors)
    change *= coarse.saturation(after.overall / (before.overall or 1.0))
    rounding = _rounding(coarse, solved.scaled * factors)
    rounding += coarse.amplified_rounding(singular_vectors, solved.scaled)
    violated = coarse.violation(solved.jacobian, solved.values)
    stubborn = _stubborn_imbalance(solved, correction, left)
    # Where a false source cancels the true one, the solution is nothing but rounding.
    false_source = coarse.false_source(solved.jacobian, solved.scaled)
    size = max(size, false_source)
    relative = change / (size or 1.0)
    least_source = LEAST_VIOLATION if false_source else FALSE_SOURCE  # the former is exact
    is_violated = violated > max(LEAST_VIOLATION, relative) or stubborn > max(
        least_source, relative
    )
    # In a square system, what a step has mostly removed is only left of its iteration.
    is_spent = isinstance(coarse, Galerkin) and after.overall < before.overall / 2
    left_over = 0.0 if is_spent else after.overall / _NORM
    floors = rounding / (size or 1.0), left_over, stubborn / CLEARLY, violated, EPSILON
    error = max((change + rounding) / (size or change or 1.0), *floors)
    return Estimate(error, before, before.overall, after, False, is_violated, measure, correction)


def _with_closer_rules(estimate: Estimate, solved: NewtonResult, monitor: Monitor) -> Estimate:
    """Adds the change that comes of integrating the data with the screen's many points."""
    fine, jacobian, factor, values, _ = estimate.correction
    assert isinstance(fine, Galerkin)
    assert factor is not None
    counts = screen_counts(fine.mesh)
    layout = fine.layout.kept("screen", lambda: layout_of(fine.mesh, fine.device, counts))
    if not (estimate.error < NO_DIGIT and fine.system.with_data and is_closer(layout).any()):
        return estimate
    missed = fine.missed_integrals(jacobian, values * jacobian.units, layout, monitor)
    if missed.abs().max() <= EPSILON * estimate.measure.size:
        return estimate
    change = factor.least_squares(jacobian, missed, monitor, NO_DIGIT).x
    factors, size = estimate.measure
    error = SAFETY * fine.norm(change * factors) / size if size else float(bool(change.any()))
    if not error > estimate.error:
        return estimate._replace(error=math.hypot(estimate.error, error))
    misfits = Misfits.of(solved, jacobian, missed, fine.mesh.counts)
    return estimate._replace(error=estimate.error + error, before=misfits, unseen=True)


def screened(
    estimate: Estimate, solved: NewtonResult, singular_vectors: GetSingularVectors, monitor: Monitor
) -> Estimate:
    """Raises an estimate if the oversampled residual is clearly above what it has seen.

    A narrow feature of the data can fall between the points of both meshes.
    """
    if isinstance(solved.discretisation, Galerkin):
        return _with_closer_rules(estimate, solved, monitor)
    fine = estimate.correction.discretisation.mesh
    missed = screen(solved, fine, monitor) if estimate.error < NO_DIGIT else None
    if not (missed and missed.overall > CLEARLY * max(estimate.misfit, ROUNDING)):
        return estimate
    least = min(missed.overall / (singular_vectors().values[-1].item() or EPSILON), 1.0)
    return estimate._replace(error=max(estimate.error, least), before=missed, unseen=True)
