"""What ends an adaptive loop short of its tolerance."""

import math
from dataclasses import dataclass

from bwler.solver.adapt._solver import MOST_BYTES, Solver

ROUNDING_LIMIT = "Rounding limits it, so raise tol"


def budget_limit(solver: Solver) -> str:
    return (
        f"A finer grid would pass the solver's budget of about {solver.allowance:.3g} s on a "
        f"laptop and {MOST_BYTES / 1e9:.0f} GB, so {solver.remedy}"
    )


@dataclass
class Stagnation:
    """Counts the meshes in a row that have not lowered the error by a factor."""

    factor: float
    record: float = math.inf
    idle: float = 0

    def note(self, error: float, weight: float = 1) -> None:
        is_better = error < self.record / self.factor
        self.record, self.idle = (error, 0) if is_better else (self.record, self.idle + weight)
