"""The adaptive loop: solve, estimate, mark, refine."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bwler.pde._system import System
from bwler.solver.adapt._attempt import MOST_BYTES, Attempt, OverBudgetError, Solver
from bwler.solver.linear._memory import OUT_OF_MEMORY
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import MOST_STEPS
from bwler.solver.nonlinear._start import Guess

ROUNDING_LIMIT = "Rounding limits it, so raise tol"


class Outcome(NamedTuple):
    best: Attempt | None
    limit: str | None = None  # why it stopped short, as a sentence with a remedy


@dataclass
class Goal(ABC):
    """What the loop is after, over the whole domain or in one slab of time.

    Attributes:
        system: A variant of the solver's own, such as one slab of it.
        steps: The most Gauss-Newton steps on one mesh.
    """

    solver: Solver
    tol: float
    system: System | None = None
    steps: int = MOST_STEPS

    @abstractmethod
    def solve(self, mesh: Mesh, before: Attempt | None) -> Attempt: ...

    @abstractmethod
    def judge(self, attempt: Attempt) -> Outcome | None:
        """Estimates the error. None asks for a better mesh."""

    @abstractmethod
    def refine(self, attempt: Attempt) -> Mesh | Outcome:
        """Marks and refines, or else says why that is no use."""

    @abstractmethod
    def stop(self, limit: str) -> Outcome: ...

    def _attempt(self, mesh: Mesh, guess: Guess | None, tolerance: float) -> Attempt:
        return self.solver.attempt(
            mesh, guess, system=self.system, tolerance=tolerance, steps=self.steps
        )


def budget_limit(solver: Solver) -> str:
    return (
        f"A finer grid would pass the solver's budget of about {solver.allowance:.0f} s on a "
        f"laptop and {MOST_BYTES / 1e9:.0f} GB, so raise tol, or choose a grid"
    )


def _affordable(solver: Solver, before: Mesh, mesh: Mesh) -> Mesh:
    """The mesh, or if it would cost too much, with fewer of the nodes that it adds."""
    mesh = solver.cheapest(mesh)
    while not solver.can_afford(mesh):
        fewer = (
            (mesh.counts - before.counts).clip(0) // 3 if mesh.has_cells_of(before) else np.zeros(1)
        )
        if not fewer.any():
            raise OverBudgetError
        mesh = mesh.with_counts(mesh.counts - fewer)
    return mesh


def adapt(goal: Goal, mesh: Mesh) -> Outcome:
    attempt = goal.solve(mesh, None)
    outcome = goal.judge(attempt)
    while outcome is None:
        if isinstance(better := goal.refine(attempt), Outcome):
            return better
        attempt.release()
        try:
            attempt = goal.solve(_affordable(goal.solver, attempt.grid.mesh, better), attempt)
            outcome = goal.judge(attempt)
        except OverBudgetError:
            return goal.stop(budget_limit(goal.solver))
        except OUT_OF_MEMORY:
            return goal.stop("A finer grid does not fit in the free memory, so raise tol")
    return outcome


@dataclass
class Stagnation:
    """Counts the meshes in a row that have not lowered the error by a factor."""

    factor: float
    record: float = math.inf
    idle: float = 0

    def note(self, error: float, weight: float = 1) -> None:
        is_better = error < self.record / self.factor
        self.record, self.idle = (error, 0) if is_better else (self.record, self.idle + weight)
