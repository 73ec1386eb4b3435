"""What goes on beside a solve: its progress, the count of its work, and what Ctrl-C can rescue."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bwler._progress import QUIET_SECONDS, StatusLine
from bwler.solver import _cost
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh

# The least time between two lines, unless a long wait follows.
_PAUSE_SECONDS = 0.5
# The clock and the count of work may differ by this factor before the clock is believed.
_CLOCK_LEAD = 1.3
# The work may be this many times the total, so that a step that is nearly done can end.
_OVERRUN = 1.1
# The bytes that a chosen mesh may take, unless the user says otherwise. Any laptop has them.
DEFAULT_MEMORY = 4e9


class StepRecord(NamedTuple):
    """A Gauss-Newton step: the scaled residual after it and its size, relative to the solution."""

    grid: tuple[int, ...]
    residual: float
    step: float
    seconds: float


class Progress:
    """Keeps the history. Shows a status line at once, never, or once a run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        self.history: list[StepRecord] = []
        self._wanted = wanted
        self._started = time.perf_counter()
        self._line: StatusLine | None = None
        self._shown = -math.inf
        self.reached: tuple[float, float] | None = None  # the time so far, and the last time

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def show(self, mesh: Mesh, activity: str, expected: float = 0.0) -> None:
        is_long = self.seconds > QUIET_SECONDS or expected > QUIET_SECONDS
        if not (is_long if self._wanted is None else self._wanted):
            return
        if max(self.seconds - self._shown, expected) < _PAUSE_SECONDS and len(self.history) != 1:
            return
        self._shown = self.seconds
        if self._line is None:
            self._line = StatusLine()
        state = f", residual {self.history[-1].residual:.1e}" if self.history else ""
        when = "t={:.4g} of {:.4g}, ".format(*self.reached) if self.reached else ""
        self._line.show(f"bwler {self.seconds:.0f} s, {when}{mesh.title}{state}: {activity}")

    def record(self, mesh: Mesh, residual: float, step: float) -> None:
        self.history.append(StepRecord(mesh.grid, residual, step, self.seconds))
        self.show(mesh, f"step {len(self.history)}")

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None


class OverBudgetError(Exception):
    """It would take more work than is left."""


class OverMemoryError(OverBudgetError):
    """A mesh would take more memory than the solve may use."""

    def __init__(self, needed: float) -> None:
        super().__init__()
        self.needed = needed  # in bytes


class Work:
    """A model of the seconds that the run has taken on a laptop.

    Budgets are counted in it, so that a result does not depend on how fast or busy the machine is.
    Only a `total` that the user gives also minds the clock, if that runs well ahead or behind.
    No mesh that the solver chooses may take more bytes than `memory`.
    """

    def __init__(self, total: float = math.inf, memory: float = DEFAULT_MEMORY) -> None:
        self.total = total
        self._stop = _OVERRUN * total
        self.memory = memory
        self._counted = 0.0
        self._started = time.perf_counter()

    @property
    def spent(self) -> float:
        if math.isinf(self.total):
            return self._counted
        clock = time.perf_counter() - self._started
        return min(max(self._counted, clock / _CLOCK_LEAD), clock * _CLOCK_LEAD)

    def forecast(self, seconds: float) -> float:
        """What some more of the model's seconds will add to `spent`, at the pace so far."""
        warm_up = 2 * _cost.CHEAP  # less work tells little about the machine's pace
        return seconds * (self.spent + warm_up) / (self._counted + warm_up)

    def spend(self, seconds: float) -> None:
        """Counts work, and raises `OverBudgetError` if that goes well past the total.

        It raises only once, so that the best result so far can still be reported.
        """
        self._counted += seconds
        if self.spent > self._stop:
            self.finish()
            raise OverBudgetError

    def expect(self, seconds: float, budget: float) -> None:
        if self.spent + seconds > min(budget, self.total):
            raise OverBudgetError

    def expect_memory(self, needed: float) -> None:
        if needed > self.memory:
            raise OverMemoryError(needed)

    def finish(self) -> None:
        self._stop = math.inf


@dataclass
class Rescue:
    """Holds a function that gives the best result so far, and the last iterate as a fallback."""

    best: Callable[[], Any] | None = None
    latest: GridFunction | None = None


@dataclass(frozen=True)
class Monitor:
    progress: Progress
    work: Work = field(default_factory=Work)
    rescue: Rescue = field(default_factory=Rescue)

    def silent(self) -> "Monitor":
        """Gives a monitor for a helper problem, whose work counts but whose steps are no result."""
        return Monitor(Progress(False), self.work)
