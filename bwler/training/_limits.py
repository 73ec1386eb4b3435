"""When a training run is over: after some steps, or some seconds."""

import math
import time
from numbers import Real

import torch

from bwler.models._sampling import check_count
from bwler.training._history import History
from bwler.training._ranks import Ranks

_DEFAULT_STEPS = 1000


class Limits:
    """Both count what a checkpoint has already used. The clock starts when it is made."""

    def __init__(self, steps: int | None, budget: float | None, ranks: Ranks) -> None:
        if steps is not None:
            check_count("steps", steps, 0)
        if budget is not None and not (isinstance(budget, Real) and 0 < budget < math.inf):
            raise ValueError(
                f"budget must be a positive and finite number of seconds, got {budget!r}"
            )
        self.steps = _DEFAULT_STEPS if steps is None and budget is None else steps
        self._budget = budget
        self._ranks = ranks
        self._started = time.perf_counter()
        self._history = History()
        self._set_up = 0.0

    def follow(self, history: History) -> None:
        """To be called just before the first step."""
        self._history = history
        self._set_up = 0.0 if history.seconds else self.seconds()
        self._started -= history.seconds[-1] if history.seconds else 0

    def seconds(self) -> float:
        """With a budget it is the ranks' mean, since they all take decisions by it."""
        own = time.perf_counter() - self._started
        if self._budget is None or self._ranks.count == 1:
            return own
        part = torch.tensor(own, dtype=torch.float64, device=self._ranks.device)
        return self._ranks.total(part).item() / self._ranks.count

    def progress(self) -> float:
        """The share of the run that is over, by whichever limit is nearer."""
        seconds = self._history.seconds
        of_steps = len(self._history) / self.steps if self.steps else 0.0
        of_budget = seconds[-1] / self._budget if self._budget and seconds else 0.0
        return max(of_steps, of_budget)

    def allow_step(self) -> bool:
        """Not if one more step, as long as the last, would pass the budget."""
        if self.steps is not None and len(self._history) >= self.steps:
            return False
        if self._budget is None or not self._history.seconds:
            return True
        *_, before, now = self._set_up, *self._history.seconds[-2:]
        return 2 * now - before <= self._budget
