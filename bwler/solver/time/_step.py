"""The goal of one slab of time: it is shortened, and refined in space, until it is good enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._indicators import NOISE, Indicators, tails_of
from bwler.solver.adapt._loop import Goal, Outcome, Stagnation
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import grown
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch
from bwler.solver.mesh._tree import balanced, siblings, unions
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.verify._estimate import HOPELESS

# The Gauss-Newton steps after which a shorter slab is the better remedy.
STEPS = 12
# Coefficients in time that fall more slowly than this, per index, show no smooth function.
_RINGING = 0.5
_MOST_TRIES = 60
# A slab whose own coefficients are this many times too large needs no estimate.
_CLEARLY = 3
# After this many meshes that gain nothing, a slab is taken if its error is below that.
_GOOD_ENOUGH = (3, 1e-9), (6, 1e-3)
# A solution with a smaller error is a better guess than the last slab's end.
_USABLE = 0.01
# Two cells merge if their union's error is this far below the threshold.
_MERGE_MARGIN = 30


@dataclass(kw_only=True)
class Step(Goal):
    """
    Attributes:
        first_guess: For the first mesh, which `guess` is for any later one that needs it.
        sizes: The least root mean square that each field is known to reach over all of time.
        stretched: Gives a mesh about this length in time, from the same start.
    """

    k: int
    guess: Guess | None
    first_guess: Guess | None
    sizes: Tensor
    stretched: Callable[[Mesh, float], Mesh]
    last: Attempt | None = None
    limit: str | None = None
    _tries: int = 0
    _cuts: int = 0
    _stagnation: Stagnation = field(default_factory=lambda: Stagnation(1.3))

    def _leeway(self, mesh: Mesh, width: np.ndarray | float = 0.0) -> np.ndarray:
        """A singular start is over so soon that its error counts for little.

        That is not so in a cell whose `width` is much of the domain, where an error lasts.
        """
        lower, upper = mesh.domain._ends[self.k]
        elapsed = (mesh.upper[0, self.k] - lower) / (upper - lower)
        return np.maximum(
            np.minimum(0.1 / np.maximum(math.sqrt(elapsed), width / 10), 0.01 / self.tol), 1
        )

    def solve(self, mesh: Mesh, before: Attempt | None) -> Attempt:
        start = self.first_guess if before is None else self.guess
        if before is not None and before.fit.converged and before.error < _USABLE:
            start = before.patch
        self._tries += 1
        self.last = self._attempt(mesh, start, self.tol)
        return self.last

    def _assess(self, attempt: Attempt) -> None:
        mesh, size = attempt.grid.mesh, attempt.size
        larger = (
            (self.sizes / attempt.fit.jacobian.scaling.fields).min().item() / size if size else 1.0
        )
        # The error that it may have, relative to its own part of the solution.
        self.allowed = min(self.tol * float(self._leeway(mesh)) * max(larger, 1), 1e3)
        attempt.skip_estimate_above(_CLEARLY * self.allowed)
        self.found, self.error = attempt.indicators, attempt.error
        self.in_time = float(np.hypot.reduce(self.found.errors[:, self.k]))
        self.level = threshold(self.found, self.allowed, self.error)
        if len(mesh) > 1 and self._leeway(mesh) > 1:
            factors = self._leeway(mesh) / self._leeway(mesh, mesh.extents / mesh.lengths)
            factors[:, self.k] = 1
            self.found = self.found.weighed(factors)
            self.error = max(self.error, self.in_space)

    @property
    def in_space(self) -> float:
        return float(np.hypot.reduce(np.delete(self.found.errors, self.k, 1), None, initial=0))

    def judge(self, attempt: Attempt) -> Outcome | None:
        if not attempt.fit.converged:
            return None
        self._assess(attempt)
        self._stagnation.note(self.error / self.allowed)
        idle = self._stagnation.idle
        if self.error <= self.allowed or any(idle >= n and self.error < x for n, x in _GOOD_ENOUGH):
            return Outcome(attempt)
        return (
            Outcome(None) if idle >= _GOOD_ENOUGH[0][0] and attempt.estimate.is_violated else None
        )

    @property
    def time_level(self) -> float:
        """The error that the slab's length may add."""
        return self.allowed * min(max(self.found.total / self.error, 0.01), 1) / 3

    def stretch(self, target: float) -> float:
        """The factor on the slab's length that brings its error in time to `target`."""
        return (max(target, NOISE) / max(self.in_time, NOISE / 100)) ** (
            1 / self.found.mesh.most[self.k]
        )

    @property
    def is_ringing(self) -> bool:
        """Whether the error in time is that of the mesh in space, ringing too fast for any slab."""
        rate = self.found.rate[self.found.errors[:, self.k].argmax(), self.k]
        return rate < _RINGING and self.in_time < 30 * self.in_space

    def _in_space(self, attempt: Attempt, found: Indicators, level: float) -> Mesh:
        mesh, kept = found.mesh, np.arange(len(found.mesh.bases)) == self.k
        chosen = marked(found, level, self.error, self.allowed) & ~kept
        if mesh.is_single and (longer := grown(self.solver, attempt, found, chosen, level / 2)):
            return longer
        nodes = Nodes.of(self.solver.system, mesh, self.tol * 10)
        return (
            refined(found, chosen, level, nodes, kept=kept, is_even=True) if chosen.any() else mesh
        )

    def refine(self, attempt: Attempt) -> Mesh | Outcome:
        mesh, k = attempt.grid.mesh, self.k
        (lower, upper), length = mesh.domain._ends[k], mesh.widths[0, k]
        if self._tries == _MOST_TRIES or length < 1e-13 * max(
            abs(mesh.lower[0, k]), 1e-6 * (upper - lower)
        ):
            return Outcome(None)
        if not attempt.fit.converged:
            return self.stretched(mesh, length / 4)
        worst, target = max(self.in_time, self.in_space), min(self.time_level, self.found.total / 3)
        if mesh.lower[0, k] > lower and self.is_ringing:
            better = self._in_space(attempt, self.found, min(self.level, worst / 100))
            return self.stop(None) if _is_same(better, mesh) else better
        # A slab that is far too long spoils what it says about space.
        is_rough = self.in_time > max(1e-5, worst / 2) and (
            attempt.is_rough or not attempt.estimate.unseen
        )
        better = mesh if is_rough else self._in_space(attempt, self.found, self.level)
        is_incidental = not _is_same(better, mesh) and self.in_time < worst / (
            3 if self.error > 1e-6 else 30
        )
        if self.in_time > max(target, NOISE) and not is_incidental:
            factor = min(
                max(0.9 * self.stretch(target / 2), 0.2), 0.75, max(1 / (1 + self._cuts**2), 0.1)
            )
            self._cuts += 1
            return self.stretched(better, length * factor)
        return self.stop(None) if _is_same(better, mesh) else better

    def stop(self, limit: str | None) -> Outcome:
        assert self.last is not None
        return Outcome(
            self.last if self.last.fit.converged and self.error < HOPELESS else None, limit
        )

    def ahead(self, attempt: Attempt) -> Mesh:
        """The cells for the next slab, if the errors go on growing as they have."""
        growth = self.found.growth.copy()
        growth[:, self.k] = 1
        mesh = self._in_space(attempt, self.found.weighed(growth), self.level / 2)
        if mesh.domain._region is not None and not mesh.mapped:
            return mesh
        level = self.level / float(self._leeway(mesh)) / _MERGE_MARGIN
        for k in mesh.domain._space:
            mesh = self._merged(attempt, mesh, k, level)
        return mesh

    def _merged(self, attempt: Attempt, mesh: Mesh, k: int, level: float) -> Mesh:
        if len(mesh) < 3 or not len(pairs := siblings(mesh, k)):
            return mesh
        estimate, whole = attempt.estimate, unions(mesh, k, pairs)
        whole.counts[:, k] = Nodes.of(self.solver.system, mesh, self.tol * 10).usual[k]
        probe = whole.with_counts(whole.counts + 4 * (np.arange(len(mesh.bases)) == k))
        patch = Patch(
            estimate.jacobian.grid.mesh,
            (estimate.values + estimate.correction) / (estimate.size or 1),
        )
        local = tails_of(probe, transferred(patch, probe))[:, k, whole.most[k]]
        is_smooth = local < np.maximum(level / np.sqrt(mesh.shares[pairs].sum(1)), NOISE)
        if not is_smooth.any():
            return mesh
        rest = mesh.take(np.setdiff1d(np.arange(len(mesh)), pairs[is_smooth]))
        return balanced(rest.joined(whole.take(is_smooth)))


def _is_same(a: Mesh, b: Mesh) -> bool:
    return a.has_cells_of(b) and bool((a.counts <= b.counts).all())
