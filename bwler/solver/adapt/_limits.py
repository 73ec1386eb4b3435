"""What ends an adaptive loop short of its tolerance."""

import math
from dataclasses import dataclass

from bwler.solver._monitor import OverBudgetError, OverMemoryError
from bwler.solver.adapt._task import Task

ROUNDING_LIMIT = "Rounding limits it, so raise tol"
AMPLIFIED_LIMIT = "Rounding limits it, since the problem amplifies small errors. Raise tol"
DIP_LIMIT = (
    "Rounding limits it, since errors grow by many orders of magnitude along the axis. Name the "
    "axis t and leave out the grid, so that it is integrated from its conditions"
)
FIELD_FEATURE_LIMIT = (
    "A singularity limits it: the fields run through a pole, a kink or a narrow peak of a "
    "coefficient. Smooth it, or move a pole out of their reach, as with K + s.u.abs() for K + s.u"
)


def time_limit(task: Task) -> str:
    return (
        f"Time limits it: going on would pass the budget of {task.allowance:.3g} s, so raise "
        "budget or tol"
    )


def singularity_limit(place: str) -> str:
    """Words the limit that a singularity sets. `place` is such as " near x=0", or empty."""
    return (
        f"A singularity limits it: the solution is not smooth{place}, and refining no longer "
        "lowers the error. Raise tol, or smooth the data or the corner there"
    )


def limit_of(task: Task, error: BaseException) -> str:
    """The limit that an `OverBudgetError` or a failed allocation met, and its remedy."""
    if isinstance(error, OverMemoryError):
        return (
            f"Memory limits it: a finer mesh needs {error.needed / 1e9:.3g} GB, which is above "
            f"memory={task.monitor.work.memory / 1e9:g}, so raise memory or tol"
        )
    if isinstance(error, OverBudgetError):
        return time_limit(task)
    return "Memory limits it: a finer mesh does not fit, so free memory or raise tol"


@dataclass
class Stagnation:
    """Counts the meshes in a row that have not lowered the error by a factor."""

    factor: float
    record: float = math.inf
    idle: float = 0

    def note(self, error: float, weight: float = 1) -> None:
        is_better = error < self.record / self.factor
        self.record, self.idle = (error, 0) if is_better else (self.record, self.idle + weight)
