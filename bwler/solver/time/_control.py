"""The length of the next time step: Gustafsson's predictive controller, as in Radau IIA codes.

K. Gustafsson, "Control-theoretic techniques for stepsize selection in implicit Runge-Kutta
methods", ACM Transactions on Mathematical Software 20 (1994).
RADAU5 is Hairer and Wanner's code.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bwler.solver._thresholds import EPSILON
from bwler.solver.time._newton import MOST_NEWTON_STEPS

# A step takes at most this share of the length that its error allows, as in RADAU5.
_SAFETY = 0.9
# A step grows by at most this factor, as is usual in ODE codes. It shrinks by at most the square.
_MOST_GROWTH = 10.0
# A step, a mesh or its error must be better by this factor to be worth new factorisations.
# Following every change of length would triple the work of a long wave.
LEAST_GAIN = 1.35
# A step of high order spans much of a feature, so the trend of the last two shortens the next by at
# most this factor. Without the bound, the steps beside a kink take up to twice the work.
_LEAST_TREND = 0.75
# The factor after a failure. It is measured: halving takes more work in the hardest problems.
_AFTER_FAILURE = 0.4
# A step that is long enough for more stages than this has an error that grows as only this power of
# its length. Without the bound, the steps in a layer take up to twice the work.
_MOST_ORDER = 20


class _Tried(NamedTuple):
    length: float
    excess: float
    elapsed: float = 0.0
    order: int = 0


@dataclass
class Controller:
    """Chooses the lengths of time steps.

    An `excess` is the error in time over the error allowed. It goes as `length**order`.
    """

    order: int
    length: float
    _accepted: _Tried | None = None
    _rejected: _Tried | None = None
    _failures: int = 0

    def towards(self, distance: float) -> float:
        """Returns the next length. The steps to a stop are equal, so that no sliver is left."""
        count = math.ceil(distance / self.length - (1 - _SAFETY))
        return distance / max(count, 1)

    def _shorten(self, length: float, factor: float) -> None:
        self.length = length * max(factor, _MOST_GROWTH**-2)

    def fail(self, length: float) -> None:
        """Shortens a step that has no error estimate, and by more for each such step in a row."""
        self._failures += 1
        self._shorten(length, _AFTER_FAILURE**self._failures)

    def reject(self, length: float, excess: float, least_order: float = EPSILON) -> None:
        """At a singularity the error falls more slowly, which two rejections in a row show."""
        order, last = float(self.order), self._rejected
        if last is not None and length < last.length and last.order == self.order:
            seen = math.log(excess / last.excess) / math.log(length / last.length)
            order = min(max(seen, least_order), order)
        self._rejected = _Tried(length, excess, order=self.order)
        self._shorten(length, _SAFETY * (_SAFETY / excess) ** (1 / order))

    def accept(self, length: float, excess: float, newton_steps: int, elapsed: float) -> None:
        """`elapsed` is the time since the data last jumped."""
        excess = max(excess, _MOST_GROWTH**-self.order)
        # As in RADAU5, a step that took many Newton steps is followed by a shorter one.
        ease = (2 * MOST_NEWTON_STEPS + 4) / (2 * MOST_NEWTON_STEPS + newton_steps)
        factor = _SAFETY * min(ease, 1) * excess ** (-1 / min(self.order, _MOST_ORDER))
        if (last := self._accepted) is not None:
            # The best length goes on changing as it has, but grows no faster than time elapses.
            trend = length / last.length * (last.excess / excess) ** (1 / self.order)
            factor *= max(min(trend, max(elapsed / last.elapsed, 1)), _LEAST_TREND)
        if self._failures or (self._rejected and length < elapsed):
            factor = min(factor, 1)
        self._accepted = _Tried(length, excess, elapsed)
        self._rejected = None
        self._failures = 0
        is_held = _SAFETY < factor < LEAST_GAIN
        self.length = length if is_held else length * min(factor, _MOST_GROWTH)
