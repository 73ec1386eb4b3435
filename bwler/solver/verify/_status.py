"""Decides whether Newton's method has found a solution, and if not, what the user can do."""

from collections.abc import Callable
from typing import NamedTuple

from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, NO_DIGIT, TINY
from bwler.solver.nonlinear._gauss_newton import NewtonResult
from bwler.solver.verify._estimate import LEAST_VIOLATION, Estimate
from bwler.solver.verify._uniqueness import Freedom

# Without a tolerance, a larger error gets a warning.
WARN_ABOVE = 1e-6
# A residual is stubborn if an enriched mesh leaves this share of it.
_STUBBORN = 0.8

_SWITCHES = (
    "switches with the fields. Write an obstacle min(F, u - g) = 0 with a penalty, as "
    "F + k * (s.u - g).clamp(max=0), which is off by about F / k. Start with k = 1e4 in the "
    "problem's own units, and raise it tenfold at a time, with the last solution as the guess."
)
_AT_RESONANCE = (
    "no solution was found: the problem is at a resonance, and its data drive that mode. Move a "
    "coefficient off the resonance, or add some damping."
)


_GUESS = "a guess close to the solution, with initial="


class Status(NamedTuple):
    """`name` is that of `Solution.status`. The message says what went wrong, and the remedy."""

    name: str
    message: str = ""

    @classmethod
    def of_error(cls, error: float, tol: float | None, remedy: str) -> "Status":
        if error <= (NO_DIGIT if tol is None else tol):
            return cls("converged")
        failure = "leaves no digit" if tol is None else f"is above tol={tol:g}"
        return cls("inaccurate", f"the estimated error, {error:.1e}, {failure}. {remedy}.")

    @property
    def is_converged(self) -> bool:
        return self.name == "converged"

    @property
    def has_solution(self) -> bool:
        """Whether there is one solution, from which the error estimate is the distance."""
        return self.name in ("converged", "inaccurate", "unchecked")


def _stalled(system: System, misfit: float, more_nodes: str) -> Status:
    stalled = f"Gauss-Newton stalled at a relative residual of {misfit:.1e}"
    if switching := [r.label for r in system.residuals if r.switches]:
        return Status("stalled", f"{stalled}, and {switching[0]} {_SWITCHES} Or give {_GUESS}.")
    return Status(
        "stalled",
        f"{stalled}, so there may be no solution. If there is one, give {_GUESS}, or use "
        f"{more_nodes}.",
    )


def judge(
    solved: NewtonResult,
    estimate: Estimate,
    why_not_unique: Callable[[], Freedom | None],
    tol: float | None,
) -> Status:
    discretisation = solved.discretisation
    jacobian = solved.jacobian
    left = estimate.after.overall
    mesh = discretisation.mesh
    tails = discretisation.mesh.tails(solved.scaled)
    roughest = mesh.domain.names[tails.index(max(tails))]
    more_nodes = f"more nodes than {mesh}, above all along {roughest}"
    least = LEAST_VIOLATION / MARGIN  # a smaller contradiction only adds to the error estimate
    if not solved.is_converged and not estimate.misfit < least:
        return _stalled(discretisation.system, estimate.misfit, more_nodes)

    # More nodes lower a residual that comes from truncation, but not one from a contradiction.
    is_stubborn = not left < max(_STUBBORN * estimate.misfit, least)
    if not discretisation.is_lost(left) and (freedom := why_not_unique()):
        if freedom.is_resonance and is_stubborn and discretisation.is_contradiction(jacobian, 0.0):
            return Status("no_solution", _AT_RESONANCE)
        return Status("not_unique", freedom.message)
    # Between cells, a contradiction can also turn into noise that meets the conditions.
    is_noise = estimate.error > NO_DIGIT and discretisation.has_extra_conditions()
    excess = left / max(*tails, TINY)
    is_contradiction = is_stubborn and discretisation.is_contradiction(jacobian, excess)
    if any([estimate.is_violated, is_noise, is_contradiction]):
        return Status(
            "no_solution",
            f"no solution was found: the best fit violates {jacobian.most_violated()}. Check that "
            "the conditions agree with each other and with the equations. If they do, use more "
            f"nodes than {mesh}, or for a nonlinear problem give {_GUESS}.",
        )
    is_rounded = estimate.misfit < discretisation.rounding_misfit and not estimate.unseen
    remedy = "Rounding limits it, so raise tol" if is_rounded else f"Use {more_nodes}"
    return Status.of_error(estimate.error, tol, remedy)
