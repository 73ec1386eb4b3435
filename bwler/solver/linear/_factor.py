"""The protocol of a linear solver, and its three kinds: approximate, exact and matrix-free.

A new solver is a subclass that defines either `solve` and `solve_transposed`, or `solve_normal`.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import (
    HALF_DIGITS,
    MARGIN,
    MOST_STEPS,
    NEGLIGIBLE,
    ROUGH,
    ROUNDING,
    TWO_DIGITS,
)
from bwler.solver.linear._chords import chord_method
from bwler.solver.linear._conjugate_gradients import (
    Iterate,
    Preconditioner,
    least_norm_iterates,
    least_squares_iterates,
)
from bwler.solver.linear._operator import Operator

# Matrix-free, a solve that needs more iterations than this is left to a factorisation.
_MOST_ITERATIONS = 600


class SlowConvergenceError(ArithmeticError):
    """A matrix-free preconditioner does not suit the problem."""


class LinearSolution(NamedTuple):
    x: Tensor
    left: Tensor  # the residual that x leaves
    is_converged: bool = True


class Factor:
    """An approximate pseudo-inverse A⁺ of the operator that it was made for.

    It preconditions conjugate gradients on that operator, or on one that is close to it.

    Attributes:
        description: What it is, in words for `Solution.method`.
        staleness: It serves until the operator has changed by this share.
        full_accuracy: The `tolerance` at which `least_squares` gives all the digits.
        direct_accuracy: One `least_squares` can be trusted to solve a problem to this accuracy.
        rough_accuracy: The `tolerance` that gives the size of an error.
    """

    description = "a preconditioner"
    staleness = 0.05
    full_accuracy = HALF_DIGITS
    direct_accuracy = math.inf
    rough_accuracy = TWO_DIGITS

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def solve(self, rows: Tensor) -> Tensor:
        """Gives A⁺ rows."""
        return self.solve_normal(self.operator.adjoint(rows)[None])[0]

    def solve_transposed(self, x: Tensor) -> Tensor:
        """Gives the transpose of A⁺ times x."""
        return self.operator.apply(self.solve_normal(x[None])[0])

    def solve_normal(self, batch: Tensor) -> Tensor:
        """Gives (AᵀA)⁻¹ times each of a batch of unknowns."""
        return torch.stack([self.solve(self.solve_transposed(x)) for x in batch])

    def iteration_seconds(self, operator: Operator, rows: int) -> float:
        return operator.seconds + _cost.substitution(rows)

    def _allowed(self, iterates: Iterator[Iterate], most: int) -> Iterator[Iterate]:
        return itertools.islice(iterates, most)

    def _is_enough(
        self, operator: Operator, iterate: Iterate, last: Iterate | None, tolerance: float
    ) -> bool:
        return operator.norm(iterate.update) <= tolerance * operator.norm(iterate.x)

    def least_squares(
        self,
        operator: Operator,
        residual: Tensor,
        monitor: Monitor,
        tolerance: float,
        damping: float = 0.0,
        iterations: int = MOST_STEPS // 2,
    ) -> LinearSolution:
        """Finds the x that minimises |residual + A x|² + damping² |x|², to a relative tolerance."""
        scale = residual.abs().max().item() or 1.0
        iterates = least_squares_iterates(operator, residual / scale, self.solve_normal, damping)
        last = None
        count = 0
        for iterate in self._allowed(iterates, iterations):
            monitor.work.spend(self.iteration_seconds(operator, len(residual)))
            is_enough = self._is_enough(operator, iterate, last, tolerance)
            last = iterate
            count = count + 1
            if is_enough:
                break
        if last is None:
            return LinearSolution(operator.zeros(), residual)
        return LinearSolution(last.x * scale, last.left * scale, count != iterations)

    def least_norm(self, operator: Operator, wanted: Tensor) -> Tensor:
        """Finds the shortest z with Aᵀz = wanted. It is the adjoint of `least_squares`."""
        scale = wanted.abs().max().item() or 1.0
        z = operator.apply(operator.zeros())
        if not math.isfinite(scale):
            return z + math.nan
        iterates = least_norm_iterates(operator, wanted / scale, self.solve_normal)
        for count, (better, fall) in enumerate(iterates, 1):
            z = better
            if self._has_least_norm(count, fall):
                break
        return z * scale

    def _has_least_norm(self, count: int, fall: float) -> bool:
        return fall <= NEGLIGIBLE or count == MOST_STEPS

    def chords(
        self,
        operator: Operator,
        residual: Tensor,
        monitor: Monitor,
        accuracy: float,
        enough: float = 0.0,
    ) -> LinearSolution | None:
        """Solves for a nearby operator by `chord_method`. None if it cannot, or is slow."""
        return None

    def transposed_chords(self, operator: Operator, wanted: Tensor) -> Tensor | None:
        """Finds a z with Aᵀz = wanted for a nearby operator, in the same way."""
        return None

    def serves(self, change: float) -> bool:
        """Whether it is worth keeping for another problem whose operator differs by this share."""
        return change <= self.staleness


class Preconditioned(Factor):
    """A factor made of any approximate inverse of AᵀA."""

    def __init__(self, operator: Operator, precondition: Preconditioner) -> None:
        super().__init__(operator)
        self._precondition = precondition

    def solve_normal(self, batch: Tensor) -> Tensor:
        return self._precondition(batch)


class ExactFactor(Factor):
    """A factor that is accurate in every direction, unlike one of AᵀA.

    Forming AᵀA loses the smallest singular values.

    Attributes:
        has_chords: Whether the rows can all be met, which the chord method needs.
        stiff: If one inverse iteration leaves a larger residual, no mode is free.
    """

    staleness = 0.2
    direct_accuracy = 0.0
    has_chords = True
    stiff = math.inf

    def _is_enough(
        self, operator: Operator, iterate: Iterate, last: Iterate | None, tolerance: float
    ) -> bool:
        """Forecasts the next update from the last two, with a margin of two digits."""
        update = operator.norm(iterate.update)
        before = operator.norm(last.update) if last else 0.0
        share = min(MARGIN**2 * update / before, 1) if before else 1
        # Since it hides no direction, an update that leaves the residual ends the search.
        is_unmoved = iterate.moved < ROUGH * iterate.left.norm().item()
        return share * update <= tolerance * operator.norm(iterate.x) or is_unmoved

    def _has_least_norm(self, count: int, fall: float) -> bool:
        """Stops earlier, since the update after `fall` has gained at least three more digits."""
        return super()._has_least_norm(count, ROUGH * fall)

    def chords(
        self,
        operator: Operator,
        residual: Tensor,
        monitor: Monitor,
        accuracy: float,
        enough: float = 0.0,
    ) -> LinearSolution | None:
        def update_for(left: Tensor) -> Tensor:
            monitor.work.spend(self.iteration_seconds(operator, len(left)))
            return -self.solve(left)

        if not self.has_chords:
            return None
        total = chord_method(update_for, operator.apply, operator.norm, residual, accuracy, enough)
        return None if total is None else LinearSolution(*total)

    def transposed_chords(self, operator: Operator, wanted: Tensor) -> Tensor | None:
        def update_for(left: Tensor) -> Tensor:
            return -self.solve_transposed(left)

        def norm(z: Tensor) -> float:
            return z.norm().item()

        if not self.has_chords:
            return None
        start = -operator.restricted(wanted)
        total = chord_method(update_for, operator.adjoint, norm, start, MARGIN * NEGLIGIBLE, 0.0)
        return None if total is None else total[0]


class MatrixFreeFactor(Factor):
    """A factor with memory in proportion to the unknowns, which takes many iterations.

    Small updates can then add up, so it goes by the gradient. If that falls too slowly, it raises
    `SlowConvergenceError`.
    """

    full_accuracy = 2 * ROUNDING

    def iteration_seconds(self, operator: Operator, rows: int) -> float:
        return operator.seconds

    def _allowed(self, iterates: Iterator[Iterate], most: int) -> Iterator[Iterate]:
        for count, iterate in enumerate(iterates):
            if count == _MOST_ITERATIONS:
                raise SlowConvergenceError
            yield iterate

    def _is_enough(
        self, operator: Operator, iterate: Iterate, last: Iterate | None, tolerance: float
    ) -> bool:
        return iterate.fall <= tolerance

    def _has_least_norm(self, count: int, fall: float) -> bool:
        """Allows three times the iterations of a Newton step, for three times the digits."""
        if count > 3 * _MOST_ITERATIONS:
            raise SlowConvergenceError
        return fall <= NEGLIGIBLE

    def serves(self, change: float) -> bool:
        return False
