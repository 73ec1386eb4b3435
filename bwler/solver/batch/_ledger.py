"""What a call on a batch has found so far, and what it tells the user of that."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from bwler._progress import QUIET_SECONDS, StatusLine
from bwler.pde._system import System
from bwler.solver._salvage import nothing
from bwler.solver._thresholds import PATIENCE
from bwler.solver.batch._samples import Samples
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.solution._solution import Solution
from bwler.solver.solution._solutions import Group, Solutions
from bwler.solver.verify._status import Status


def named(indices: Sequence[int]) -> str:
    shown = ", ".join(map(str, indices[: 2 * PATIENCE]))
    more = f" and {len(indices) - 2 * PATIENCE} more" if len(indices) > 2 * PATIENCE else ""
    return f"sample{'s' * (len(indices) > 1)} {shown}{more}"


class Ledger:
    """
    Attributes:
        failures: The message of each sample that has failed.
        doubts: The warning of each sample that has one.
    """

    def __init__(self, samples: Samples, progress: bool | None) -> None:
        self.samples = samples
        self.failures: dict[int, str] = {}
        self.doubts: dict[int, str] = {}
        self.is_interrupted = False
        self._groups: list[Group] = []
        self._done: set[int] = set()
        self._progress = progress
        self._line: StatusLine | None = None
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def pending(self) -> list[int]:
        return [i for i in range(len(self.samples)) if i not in self._done]

    def _add(self, group: Group, status: Status) -> None:
        self._groups.append(group)
        self._done.update(group.indices)
        if status.name not in ("converged", "unchecked"):
            self.failures |= dict.fromkeys(group.indices, status.message)
        if self.seconds > QUIET_SECONDS if self._progress is None else self._progress:
            self._line = self._line or StatusLine()
            done = f"{len(self._done):,} of {len(self.samples):,} samples"
            self._line.show(f"bwler {self.seconds:.0f} s, {done}")

    def add_one(self, index: int, solution: Solution, status: Status) -> None:
        self._add(Group([index], [solution.error_estimate], solution), status)

    def add(
        self, indices: Sequence[int], system: System, result: Result, errors: list[float]
    ) -> None:
        """The result has the fields of these samples, and the `errors` are their own."""
        system = replace(system, parameters=dict(self.samples.take(indices).parameters))
        shared = Solution(result, system.fields, [], system)
        self._add(Group(list(indices), errors, shared), result.status)

    def give_up(self, indices: Sequence[int], system: System, status: Status) -> None:
        """Their fields are NaN."""
        if indices:
            patch = nothing(system.domain, len(indices) * len(system.fields), self.samples.device)
            result = Result(Fields(system.domain, [patch]), None, status, math.inf, "not solved.")
            self.add(indices, system, result, [math.inf] * len(indices))

    def close(self) -> None:
        if self._line is not None:
            self._line.close()

    def solutions(self) -> Solutions:
        return Solutions(self._groups)

    def complaint(self) -> str:
        failed = sorted(self.failures)
        return (
            f"{named(failed)} of {len(self.samples)} failed. This error's .solution has all the "
            f"samples, each with its status. In sample {failed[0]}, {self.failures[failed[0]]}"
        )
