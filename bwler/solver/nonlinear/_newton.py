"""The loop that all of the solver's variants of Newton's method share."""

import enum
from typing import Protocol, TypeVar

AnyStep = TypeVar("AnyStep")


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    FAILED = enum.auto()
    UNFINISHED = enum.auto()


class Iteration(Protocol[AnyStep]):
    """A way to step, and a rule to stop. It holds the current iterate."""

    def step(self) -> AnyStep | None:
        """Moves the iterate, and describes how. None says that no step can be taken."""

    def judge(self, step: AnyStep) -> Outcome:
        """Decides whether to stop after a step. If not, it prepares for the next one."""


def newton(iteration: Iteration[AnyStep], most_steps: int) -> Outcome:
    """Steps until the rule stops it. The outcome is UNFINISHED if the steps run out first."""
    for _ in range(most_steps):
        if (step := iteration.step()) is None:
            return Outcome.FAILED
        if (outcome := iteration.judge(step)) is not Outcome.UNFINISHED:
            return outcome
    return Outcome.UNFINISHED
