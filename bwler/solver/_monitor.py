"""What a solve tells its user while it runs, and the count of its work."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from bwler._progress import QUIET_SECONDS, StatusLine
from bwler.solver.mesh._spectra import Grid, describe

# The least time between two lines, unless a long wait follows.
_PAUSE_SECONDS = 0.5


class Step(NamedTuple):
    """A Gauss-Newton step: the scaled residual after it and its size, relative to the solution."""

    grid: tuple[int, ...]
    residual: float
    step: float
    seconds: float


class Monitor:
    """Keeps the history. Shows a status line at once, never, or once a run proves long.

    `work` is a model of the seconds that the run has taken on a laptop. Budgets are counted in it,
    so that a result does not depend on how fast or how busy the machine is.
    """

    def __init__(self, progress: bool | None) -> None:
        self.history: list[Step] = []
        self._progress, self._started = progress, time.perf_counter()
        self._line: StatusLine | None = None
        self._shown = -math.inf
        self.work = 0.0
        # For Ctrl-C: a function that gives the best solution so far, and the last mesh and values.
        self.salvage: Callable[[], Any] | None = None
        self.latest: tuple[Any, Any] | None = None

    def silent(self) -> "Monitor":
        """The same monitor for a helper problem, whose steps are left out of the history."""
        helper = copy.copy(self)
        helper.history, helper._progress, helper.spend = [], False, self.spend  # type: ignore[method-assign]
        return helper

    def spend(self, seconds: float) -> None:
        self.work += seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def show(self, axes: Grid, activity: str, expected: float = 0.0) -> None:
        is_long = self.seconds > QUIET_SECONDS or expected > QUIET_SECONDS
        if not (is_long if self._progress is None else self._progress):
            return
        if max(self.seconds - self._shown, expected) < _PAUSE_SECONDS and len(self.history) != 1:
            return
        self._shown = self.seconds
        if self._line is None:
            self._line = StatusLine()
        state = f", residual {self.history[-1].residual:.1e}" if self.history else ""
        self._line.show(f"bwler {self.seconds:.0f} s, grid {describe(axes)}{state}: {activity}")

    def record(self, axes: Grid, residual: float, step: float) -> None:
        self.history.append(Step(tuple(axis.n for axis in axes), residual, step, self.seconds))
        self.spend(0.004 + 3e-7 * math.prod(axis.n for axis in axes))
        self.show(axes, f"step {len(self.history)}")

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
