"""Decides whether a fit is a solution, and if not, what the user can do about it."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from bwler.geometry._shapes import Face, fixed
from bwler.solver._thresholds import NO_DIGIT, ROUNDING
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.nonlinear._gauss_newton import Fit
from bwler.solver.verify._estimate import Estimate
from bwler.solver.verify._uniqueness import Freedom

# Without a tolerance, a larger error gets a warning.
WARN_ABOVE = 1e-6
# A contradiction below this only adds to the error estimate.
_NEGLIGIBLE = 1e-10
# A residual is stubborn if a finer grid leaves this share of it.
_STUBBORN = 0.8
# Truncation leaves at most this many times the last coefficients.
_TRUNCATION = 100
# Below the first, a residual may be rounding error. Below the second it is.
_NOISE, _FLOOR = 1e3 * ROUNDING, 5 * ROUNDING
# A residual's differences are about twice its size for each axis along which its sign alternates.
_SMOOTH = 1.3

_SWITCHES = (
    "switches with the fields. Write an obstacle min(F, u - g) = 0 with a penalty, as "
    "F + k * (s.u - g).clamp(max=0), which is off by about F / k. Start with k = 1e4 in the "
    "problem's own units, and raise it tenfold at a time, with the last solution as the guess."
)
_AT_RESONANCE = (
    "no solution was found: the problem is at a resonance, and its data drive that mode. Move a "
    "coefficient off the resonance, or add some damping."
)


class Verdict(NamedTuple):
    status: str
    message: str = ""

    @classmethod
    def of_error(cls, error: float, tol: float | None, remedy: str) -> "Verdict":
        if error <= (NO_DIGIT if tol is None else tol):
            return cls("converged")
        failure = "leaves no digit" if tol is None else f"is above tol={tol:g}"
        return cls("inaccurate", f"the estimated error, {error:.1e}, {failure}. {remedy}.")


def _is_smooth(fit: Fit) -> bool:
    """Whether the equations' residual changes little from point to point.

    At a least-squares fit, the weighted residual solves the adjoint problem with no data. After
    truncation it oscillates as fast as the grid allows. After a contradiction it is smooth.
    """
    size = roughness = 0.0
    for rows, weight in zip(fit.jacobian.rows, fit.jacobian.scaling.weights, strict=True):
        if rows.block.residual.is_equation:
            adjoint = (rows.values * weight**2 / weight.max()).view(
                rows.block.points.counts[0].tolist()
            )
            size = math.hypot(size, adjoint.norm())
            roughness = math.hypot(
                roughness, *(adjoint.diff(dim=k).norm() for k in range(adjoint.ndim))
            )
    return size > _NOISE and roughness < _SMOOTH * size


def has_extra_conditions(grid: Collocation) -> bool:
    """Whether some wall has more conditions than an elliptic system takes."""
    system, counts = grid.system, Counter[Face]()
    for condition in (c for c in system.conditions if c.where is None):
        counts.update(dict.fromkeys(condition.faces, condition.outputs))
    walls = (n for face, n in counts.items() if system.time_axis not in dict(fixed(face)))
    is_elliptic = grid.spare != "everywhere" and len(system.domain.space) > 1
    return is_elliptic and 2 * max(walls, default=0) > sum(system.space_orders)


def _most_violated(fit: Fit) -> str:
    sizes = [part.abs().max().item() for part in fit.jacobian.split(fit.jacobian.residual)]
    return fit.jacobian.rows[sizes.index(max(sizes))].block.label


def judge(
    fit: Fit, estimate: Estimate, why_not_unique: Callable[[], Freedom | None], tol: float | None
) -> Verdict:
    grid = fit.jacobian.grid
    decay = grid.mesh.tails(fit.values / fit.jacobian.units)
    roughest = grid.system.domain.names[decay.index(max(decay))]
    refine = f"more nodes than {grid.mesh}, above all along {roughest}"
    guess = "a guess close to the solution, with initial="

    if not fit.converged and not estimate.misfit < _NEGLIGIBLE:
        stalled = f"Gauss-Newton stalled at a relative residual of {estimate.misfit:.1e}"
        if switching := [r.label for r in grid.system.residuals if r.switches]:
            return Verdict("stalled", f"{stalled}, and {switching[0]} {_SWITCHES} Or give {guess}.")
        return Verdict(
            "stalled",
            f"{stalled}, so there may be no solution. If there is one, give {guess}, or use "
            f"{refine}.",
        )
    # A finer grid lowers a residual that comes from truncation, but not one from a contradiction.
    stubborn = not estimate.after.overall < max(_STUBBORN * estimate.misfit, _NEGLIGIBLE)
    is_hopeless = grid.is_one_grid and not estimate.after.overall < 1
    if not is_hopeless and (freedom := why_not_unique()):
        if freedom.is_resonance and stubborn and grid.is_one_grid and _is_smooth(fit):
            return Verdict("no_solution", _AT_RESONANCE)
        return Verdict("not_unique", freedom.message)
    # Between cells, a contradiction can also turn into noise that meets the conditions.
    is_noise = estimate.error > NO_DIGIT and has_extra_conditions(grid)
    if (
        estimate.is_violated
        or is_noise
        or (
            stubborn
            and grid.is_one_grid
            and (estimate.after.overall > _TRUNCATION * max(decay) or _is_smooth(fit))
        )
    ):
        return Verdict(
            "no_solution",
            f"no solution was found: the best fit violates {_most_violated(fit)}. Check that the "
            "conditions agree with each other and with the equations. If they do, use more nodes "
            f"than {grid.mesh}, or for a nonlinear problem give {guess}.",
        )
    at_floor = estimate.misfit < _FLOOR and not (grid.iterative or estimate.unseen)
    remedy = "Rounding limits it, so raise tol" if at_floor else f"Use {refine}"
    return Verdict.of_error(estimate.error, tol, remedy)
