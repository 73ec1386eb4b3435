"""What goes on beside a solve: its progress, the count of its work, and what Ctrl-C can rescue."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bwler._progress import QUIET_SECONDS, StatusLine
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch

# The least time between two lines, unless a long wait follows.
_PAUSE_SECONDS = 0.5


class Step(NamedTuple):
    """A Gauss-Newton step: the scaled residual after it and its size, relative to the solution."""

    grid: tuple[int, ...]
    residual: float
    step: float
    seconds: float


class Progress:
    """Keeps the history. Shows a status line at once, never, or once a run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        self.history: list[Step] = []
        self._wanted, self._started = wanted, time.perf_counter()
        self._line: StatusLine | None = None
        self._shown = -math.inf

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
        self._line.show(f"bwler {self.seconds:.0f} s, {mesh.title}{state}: {activity}")

    def record(self, mesh: Mesh, residual: float, step: float) -> None:
        self.history.append(Step(mesh.grid, residual, step, self.seconds))
        self.show(mesh, f"step {len(self.history)}")

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None


@dataclass
class Work:
    """A model of the seconds that the run has taken on a laptop.

    Budgets are counted in it, so that a result does not depend on how fast or busy the machine is.
    """

    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        self.spent += seconds


@dataclass
class Rescue:
    """A function that gives the best solution so far, and otherwise the last iterate."""

    best: Callable[[], Any] | None = None
    latest: Patch | None = None


@dataclass(frozen=True)
class Monitor:
    progress: Progress
    work: Work = field(default_factory=Work)
    rescue: Rescue = field(default_factory=Rescue)

    def silent(self) -> "Monitor":
        """For a helper problem, whose work counts but whose steps are no result."""
        return Monitor(Progress(False), self.work)
