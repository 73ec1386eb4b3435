"""The lengths of the time steps that a piece of a batch shares, and the samples that it drops."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import EPSILON, GENERIC, MARGIN, PATIENCE, SAMPLES
from bwler.solver.time._evolution import Evolution


class Pace:
    """Lengths are on a ladder, so that few factors serve.

    Args:
        stops: The times that no step crosses. The last is the end.
        order: The power of the length by which a step's error goes.
        most: A piece that takes more tries than this is given up.
        rungs: The ladder's lengths in each octave.

    Attributes:
        is_alive: Which samples are still being followed.
    """

    def __init__(
        self,
        evolution: Evolution,
        stops: Sequence[float],
        length: float,
        order: float,
        is_alive: Tensor,
        most: int,
        rungs: int = 2,
    ) -> None:
        self.time = self._last_stop = evolution.begin
        self.length = length
        self.is_alive = is_alive
        self._duration = evolution.duration
        self._stops = list(stops)
        self._order = order
        self._rungs = rungs
        self._tries_left = most
        self._was_rejected = False

    def next_ends(self) -> tuple[float, float] | None:
        """Gives None at the end, or once no sample is left."""
        self._tries_left -= 1
        is_short = self.length < SAMPLES * EPSILON * max(abs(self.time), GENERIC * self._duration)
        if self._stops and (self._tries_left < 0 or is_short):
            self.is_alive = torch.zeros_like(self.is_alive)
        if not self._stops or not self.is_alive.any():
            return None
        distance = self._stops[0] - self.time
        # No round frequency is in step with this ladder.
        top = (1 + GENERIC) * self._duration
        length = top * 2 ** (math.floor(self._rungs * math.log2(self.length / top)) / self._rungs)
        if abs(distance) <= self.length:
            return self.time, self._stops[0]
        return self.time, self.time + math.copysign(min(length, abs(distance) / 2), distance)

    def leeway(self, end: float) -> float:
        """The factor by which a step may err more, since it is over so soon after a stop."""
        return max(1.0, math.sqrt(self._duration / abs(end - self._last_stop)) / PATIENCE)

    def judge(self, end: float, excess: Tensor) -> bool:
        """Says whether a step may be taken, from each sample's error over the error allowed.

        A sample that needs far shorter steps than most others is left to a later group.
        """
        length = abs(end - self.time)
        factors = (excess.nan_to_num(torch.inf, torch.inf) ** (-1 / self._order)).cpu().numpy()
        is_alive = self.is_alive.cpu().numpy()
        usual = np.median(factors[is_alive])
        is_alive = is_alive & ~((factors < 1) & (factors < usual / MARGIN) & self._was_rejected)
        self.is_alive = torch.from_numpy(is_alive).to(excess.device)
        least = float(factors[is_alive].min())
        most = 1.0 if self._was_rejected else PATIENCE
        self.length = length * min(max(0.9 * least, 1 / PATIENCE), most)
        self._was_rejected = least < 1
        if least >= 1:
            self.length = max(self.length, length * (1 + EPSILON * SAMPLES))
        return least >= 1

    def limit(self, longest: float) -> None:
        self.length = min(self.length, longest)

    def advance(self, end: float) -> None:
        self.time = end
        if end == self._stops[0]:
            self._last_stop = self._stops.pop(0)

    @property
    def is_done(self) -> bool:
        return not self._stops
