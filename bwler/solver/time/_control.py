"""The length of the next slab: Gustafsson's predictive controller, as in Radau IIA codes.

K. Gustafsson, "Control-theoretic techniques for stepsize selection in implicit Runge-Kutta
methods", ACM Transactions on Mathematical Software 20 (1994).
"""

import math
from dataclasses import dataclass

from bwler.solver.time._stepper import MOST_NEWTON_STEPS

# The share of the longest length that the error allows, at best.
_SAFETY = 0.9
# The most that a slab grows, and shrinks, from one try to the next.
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 1e-2
# A change within these factors is not worth new factorisations.
_HELD = 0.9, 1.35
# A slab of high order spans much of a feature, so the last two foretell little more than this.
_LEAST_TREND = 0.75
# The factor after Newton's method has failed. It is squared for each further failure in a row.
_AFTER_FAILURE = 0.4
# In a slab that is long enough for more stages than this, the error grows as this power of it.
_MOST_ORDER = 20
# An error that falls as a lower power of the length is still taken to fall as this one.
_LEAST_ORDER = 0.25
# So few slabs from a stop, they are made equal.
_EVEN_SLABS = 8


@dataclass
class Controller:
    """An `excess` is the error in time over the error allowed. It goes as `length**order`."""

    order: int
    length: float
    _accepted: tuple[float, float, float] | None = None  # the last length, excess and elapsed time
    _rejected: tuple[float, float] | None = None
    _failures: int = 0

    def towards(self, distance: float) -> float:
        """The next slab's length, so that no sliver is left before a stop."""
        count = math.ceil(distance / self.length / (1 + (1 - _SAFETY) / 2))
        return distance / count if count <= _EVEN_SLABS else self.length

    def fail(self, length: float) -> None:
        self._failures += 1
        self.length = length * max(_AFTER_FAILURE**self._failures, _MOST_SHRINKING)

    def reject(self, length: float, excess: float) -> None:
        """At a singularity the error falls more slowly, which two rejections in a row show."""
        order = float(self.order)
        if self._rejected is not None and length < self._rejected[0]:
            seen = math.log(excess / self._rejected[1]) / math.log(length / self._rejected[0])
            order = min(max(seen, _LEAST_ORDER), order)
        self._rejected = length, excess
        self.length = length * max(_SAFETY * (_SAFETY / excess) ** (1 / order), _MOST_SHRINKING)

    def accept(self, length: float, excess: float, steps: int, elapsed: float) -> None:
        """`steps` are Newton's, and `elapsed` is the time since the data last jumped."""
        excess = max(excess, _MOST_GROWTH**-self.order)
        safety = _SAFETY * min((2 * MOST_NEWTON_STEPS + 4) / (2 * MOST_NEWTON_STEPS + steps), 1)
        factor = safety * excess ** (-1 / min(self.order, _MOST_ORDER))
        if self._accepted is not None:
            # The best length goes on changing as it has, but grows no faster than time elapses.
            before, excess_before, earlier = self._accepted
            trend = length / before * (excess_before / excess) ** (1 / self.order)
            factor *= max(min(trend, max(elapsed / earlier, 1)), _LEAST_TREND)
        if self._failures or (self._rejected and length < elapsed):
            factor = min(factor, 1)
        self._accepted, self._rejected, self._failures = (length, excess, elapsed), None, 0
        self.length = length * (1 if _HELD[0] < factor < _HELD[1] else min(factor, _MOST_GROWTH))
