"""What the adaptive loop remembers of its levels: the best, the failures, and its progress."""

import math
from dataclasses import dataclass, field

from bwler.solver._thresholds import MARGIN, PATIENCE
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._limits import Stagnation
from bwler.solver.adapt._refiners import refiner_for

# A solution with a smaller error is a better guess than the first one was.
USABLE = 0.3
# One with a smaller error is resolved: from there on, every refinement should help.
RESOLVED = USABLE / MARGIN
# A failure stands once it has shown on this many meshes in a row.
_MOST_FAILURES = 3


@dataclass
class LoopHistory:
    """The state of one run of the adaptive loop.

    Attributes:
        suspect: A failure in one element, which cells have yet to confirm.
        failures: The levels in a row that have had no one solution.
        stagnation: The levels in a row that have not lowered the error by a third.
    """

    best: Level | None = None
    suspect: Level | None = None
    failures: int = 0
    stagnation: Stagnation = field(default_factory=lambda: Stagnation(1.5))
    last_error: float = math.inf
    was_estimated: bool = True

    @property
    def is_exploring(self) -> bool:
        return self.best is None or refiner_for(self.best.mesh).is_exploring

    @property
    def may_skip_estimate(self) -> bool:
        """Whether the next level is likely to be far from the tolerance, and all goes well."""
        is_far = self.is_exploring or not self.was_estimated or self.last_error > RESOLVED
        return is_far and self.stagnation.idle < 1 and not self.failures

    @property
    def is_settled(self) -> bool:
        """Whether the failure has been seen before, so that one more would make it stand."""
        return self.failures == _MOST_FAILURES - 1

    @property
    def is_hopeless(self) -> bool:
        return self.failures == _MOST_FAILURES

    def _start_anew(self) -> None:
        self.stagnation = Stagnation(self.stagnation.factor)

    def note(self, level: Level, has_failed: bool) -> None:
        if level.is_estimated and not self.was_estimated:  # the earlier errors were only guesses
            self.best = None
            self._start_anew()
        best = self.best
        is_first_with_cells = best is not None and len(level.mesh) > 1 == len(best.mesh)
        if best is None or level.error <= best.error or self.failures or is_first_with_cells:
            self.best = level
        self.was_estimated = level.is_estimated
        self.last_error = level.error
        self.failures = self.failures + 1 if has_failed else 0

    def note_progress(self, level: Level) -> None:
        """Notes whether a level has lowered the error.

        An error that has grown by two digits shows a feature that has just come into sight, so the
        count then starts anew.
        """
        is_unresolved = level.error > refiner_for(level.mesh).unresolved
        if is_unresolved or level.error > MARGIN**2 * self.stagnation.record:
            self._start_anew()
        if not is_unresolved:
            self.stagnation.note(level.error, 1 if level.error < RESOLVED else 1 / PATIENCE)
