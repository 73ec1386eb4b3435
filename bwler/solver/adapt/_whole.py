"""The adaptive loop over the whole domain: solve, estimate, mark, refine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from bwler.pde._system import System
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import NO_DIGIT
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._indicators import traced
from bwler.solver.adapt._limits import (
    AMPLIFIED_LIMIT,
    DIP_LIMIT,
    FIELD_FEATURE_LIMIT,
    ROUNDING_LIMIT,
    Stagnation,
    limit_of,
    singularity_limit,
)
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import cheap_modes, grown, longest_at_once
from bwler.solver.adapt._solver import Solver
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.nonlinear._start import Guess
from bwler.solver.verify._estimate import origins
from bwler.solver.verify._limits import without_limit
from bwler.solver.verify._verdict import Verdict

# It gives up after this many meshes in a row that do not lower the error by a third, or that fail.
_PATIENCE, _MOST_FAILURES = 4, 3
# The error that shows an apparent contradiction to be none.
_PROOF = 1e-6
# A solution with a smaller error is a better guess than the first, and one with a far smaller error
# is resolved: from there on, every refinement should help.
_USABLE, _RESOLVED = 0.3, 0.03
# Coefficients below this are too close to rounding for any refinement to lower the error.
_ROUNDED = 1e-13
# An error that is this many times what the coefficients show has another cause than they do.
_UNEXPLAINED = 1e3
# Doubling the nodes against aliasing need not help until every axis has this many.
_MOST_ALIASED = 300
# A mesh that costs too much is tried for a tolerance this many times as large.
_FEWER_DIGITS = 5
# Gauss-Newton goes this far below the tolerance.
_NEWTON_MARGIN = 100
# The count of idle meshes starts again in a single element with a larger error than this, and when
# the error grows by the second number, since a feature has then come into sight.
_COARSE, _SURPRISE = 1e-4, 100


class Outcome(NamedTuple):
    best: Attempt
    limit: str | None = None  # why it stopped short, as a sentence with a remedy


@dataclass
class Whole:
    """
    Attributes:
        system: A variant of the solver's own.
        accepts: It may refuse the next mesh, given the error so far. That ends the loop.
    """

    solver: Solver
    tol: float
    system: System | None = None
    guess: Guess | None = None
    accepts: Callable[[Mesh, float], bool] = lambda *_: True
    _best: Attempt | None = None
    _suspect: Attempt | None = None  # a failure in one element, which cells have yet to confirm
    _failures: int = 0
    _last_error: float = math.inf
    _is_rough: bool = False  # whether the last mesh went without an estimate
    _stagnation: Stagnation = field(default_factory=lambda: Stagnation(1.5))

    def reach(self, first: Mesh | Attempt) -> Outcome:
        outcome = self.judge(
            attempt := self.solve(first, None) if isinstance(first, Mesh) else first
        )
        try:
            while outcome is None:
                if isinstance(better := self.refine(attempt), Outcome):
                    return better
                attempt.release()
                outcome = self.judge(attempt := self.solve(better, attempt))
        except (OverBudgetError, *OUT_OF_MEMORY) as error:
            assert self._best is not None
            # Cells have had no chance to agree with any suspicion.
            is_open = (
                self._suspect is not None and not self._failures and self._best is not self._suspect
            )
            limit = limit_of(self.solver, error)
            return Outcome(self._best, limit) if is_open else self.stop(limit)
        return outcome

    def solve(self, mesh: Mesh, before: Attempt | None) -> Attempt:
        start = self.guess
        if before is not None and before.error < _USABLE and not self._failures:
            # On many cells, a linear solve costs less than carrying a guess over.
            is_needless = not mesh.is_single and self.solver.is_linear(mesh)
            start = None if is_needless else before.patch
        return self.solver.attempt(
            mesh, start, system=self.system, tolerance=self.tol / _NEWTON_MARGIN
        )

    def _status(self, attempt: Attempt) -> str:
        is_first = self._best is None or self._best.grid.mesh.is_single
        if (
            (is_first or self._is_rough or self._last_error > _RESOLVED)
            and not self._stagnation.idle >= 1
            and attempt.skip_estimate_above(self.tol)
            and not self._failures
            and not (is_first and attempt.not_unique)
        ):
            return "inaccurate"
        is_due = (
            attempt.error <= self.tol or attempt.grid.is_one_grid or attempt.estimate.is_violated
        )
        if is_due or self._failures or is_first or not attempt.fit.converged:
            return attempt.verdict(self.tol).status
        return "inaccurate"

    def _is_missing_something(self, attempt: Attempt) -> bool:
        if self.system is None and (wanted := self.solver.missed_by(attempt, self.tol)):
            attempt.reject(wanted)
        return attempt.wanted is not None

    def _weigh_failure(self, attempt: Attempt, status: str) -> Outcome | None:
        """A failure in a single element is only a suspicion, until cells agree with it."""
        is_settled = self._failures == _MOST_FAILURES - 1
        if (
            is_settled
            and _may_be_for_lack_of_cells(attempt, status)
            and self.accepts(attempt.grid.mesh, attempt.error)
        ):
            self._suspect, self._failures = attempt, 0
            self.tol = min(self.tol, _PROOF)
            return None
        if self._suspect and status == "not_unique":
            return Outcome(self._suspect)
        if self._failures == _MOST_FAILURES or (is_settled and attempt.error <= self.tol):
            return Outcome(self._suspect or attempt)
        return None

    def judge(self, attempt: Attempt) -> Outcome | None:
        """Estimates the error. None asks for a better mesh."""
        floor = self.solver.rounding_floor(attempt) if self.system is None else 0.0
        self.tol = max(self.tol, floor)
        status, mesh, best = self._status(attempt), attempt.grid.mesh, self._best
        if status == "converged" and self._is_missing_something(attempt):
            status, best = "inaccurate", None  # the earlier meshes have missed it too
        if floor and (status == "converged" or floor > NO_DIGIT):
            attempt.estimate = attempt.estimate._replace(error=max(attempt.estimate.error, floor))
            return Outcome(attempt, DIP_LIMIT)
        if status == "converged" or without_limit(
            attempt.grid.system, attempt.patch, self.tol, False
        ):
            return Outcome(attempt)
        if self._is_rough and not attempt.is_rough:  # the earlier errors were only guesses
            best, self._stagnation = None, Stagnation(self._stagnation.factor)
        self._is_rough, self._last_error = attempt.is_rough, attempt.error
        if (
            best is None
            or attempt.error <= best.error
            or self._failures
            or len(mesh) > 1 == len(best.grid.mesh)
        ):
            self._best = best = attempt
        if self.system is None and not self.solver.is_trial:
            self.solver.monitor.rescue.best = partial(best.solution, Verdict("inaccurate"))
        self._failures = 0 if status == "inaccurate" else self._failures + 1
        if outcome := self._weigh_failure(attempt, status):
            return outcome
        # Until a mesh resolves the solution at all, more nodes need not help.
        is_coarse = mesh.is_single and attempt.error > _COARSE
        if is_coarse or attempt.error > _SURPRISE * self._stagnation.record:
            self._stagnation = Stagnation(self._stagnation.factor)
        if not is_coarse:
            self._stagnation.note(attempt.error, 1 if attempt.error < _RESOLVED else 1 / _PATIENCE)
        return None

    def _better(self, attempt: Attempt, tol: float) -> Mesh:
        if attempt.wanted is not None:
            return attempt.wanted
        mesh, found = attempt.grid.mesh, attempt.indicators
        if self._failures:
            return mesh.with_counts(mesh.counts + (mesh.counts // 2 if mesh.is_single else 3))
        if attempt.is_traceable and attempt.error < _USABLE:
            found = traced(found, origins(attempt.estimate))
        level = threshold(found, tol, attempt.error)
        nodes = Nodes.of(attempt.grid.system, mesh, tol)
        if attempt is self._suspect:
            cells = refined(found, marked(found, 0, attempt.error), 0, nodes)
            return cells if len(cells) > 1 else split(mesh, can_split(mesh))[0]
        if _is_aliased(attempt):
            return mesh.with_counts(2 * mesh.counts - 1)
        chosen = marked(found, level, attempt.error)
        longest, system = partial(longest_at_once, self.solver), attempt.grid.system
        longer = mesh.is_single and grown(
            system, found, chosen, level / 2, attempt.error, longest, cheap_modes(self.solver, mesh)
        )
        mesh = longer or (refined(found, chosen, level, nodes) if chosen.any() else mesh)
        return self.solver.meeting(mesh, tol)

    def _affordable(self, attempt: Attempt) -> Mesh:
        """The better mesh, or if that would cost too much, one for fewer digits."""
        solver, tol, obstacle = self.solver, self.tol, None
        while met := solver.obstacle(mesh := solver.cheapest(self._better(attempt, tol))):
            obstacle, tol = met, _FEWER_DIGITS * tol
            if tol > attempt.error or self._failures:
                raise obstacle
        if obstacle and attempt.grid.mesh.covers(mesh):
            raise obstacle
        return mesh

    def refine(self, attempt: Attempt) -> Mesh | Outcome:
        """Marks and refines, or else says why that is no use."""
        mesh, idle = self._affordable(attempt), self._stagnation.idle
        if attempt.is_rough and attempt.grid.mesh.covers(mesh):
            attempt.take_estimate()  # which may show what its own coefficients do not
            return self.judge(attempt) or self.refine(attempt)
        is_noise = attempt.indicators.local.max() < _ROUNDED
        is_idle = (idle >= _PATIENCE or (idle and is_noise)) and attempt is not self._suspect
        is_idle = is_idle and not (_is_aliased(attempt) and min(mesh.most) < _MOST_ALIASED)
        if attempt.grid.mesh.covers(mesh) or is_idle:
            assert self._best is not None
            is_missing = not self._best.is_rough and self._is_missing_something(self._best)
            return self.stop(FIELD_FEATURE_LIMIT if is_missing else _why_idle(attempt))
        return mesh if self.accepts(mesh, attempt.error) else self.stop(None)

    def stop(self, limit: str | None) -> Outcome:
        assert self._best is not None
        return Outcome(
            self._suspect if self._suspect and self._best.error > _PROOF else self._best, limit
        )


def _may_be_for_lack_of_cells(attempt: Attempt, status: str) -> bool:
    """In one element, a thin layer looks like a contradiction, and a slender part looks loose."""
    if not attempt.grid.mesh.is_single:
        return False
    freedom = attempt.not_unique if status == "not_unique" else None
    return status == "no_solution" or (freedom is not None and not freedom.is_certain)


def _is_aliased(attempt: Attempt) -> bool:
    """Whether the residual between the points is far above all that the last modes show.

    On equally spaced points a high mode passes for a low one, and leaves the last ones at zero. Nor
    do they show that an integral's weight needs more points.
    """
    is_periodic = any(basis.periodic for basis in attempt.grid.mesh.bases)
    has_weight = any(integral.has_data for integral in attempt.grid.system.integrals)
    if attempt.is_rough or not (is_periodic or has_weight):
        return False
    estimate = attempt.estimate
    shown = max(attempt.indicators.local.max(), _ROUNDED)
    return not estimate.unseen and min(estimate.misfit, estimate.error) > _UNEXPLAINED * shown


def _why_idle(attempt: Attempt) -> str:
    """A singularity shows in the coefficients, and amplified rounding does not."""
    mesh = attempt.grid.mesh
    if attempt.indicators.local.max() < _ROUNDED:
        return AMPLIFIED_LIMIT if attempt.error > _UNEXPLAINED * _ROUNDED else ROUNDING_LIMIT
    if attempt.error > _UNEXPLAINED * attempt.indicators.total:
        return AMPLIFIED_LIMIT
    centre = mesh.domain.stretches.to_axes(mesh.centres[attempt.indicators.local.max(1).argmax()])
    digits = 4 - np.floor(np.log10(mesh.lengths)).astype(int)
    places = (
        f"{name}={round(x, n) + 0:g}"
        for name, x, n in zip(mesh.domain.names, centre, digits, strict=True)
    )
    return singularity_limit(f" near {', '.join(places)}" * (len(mesh) > 1))
