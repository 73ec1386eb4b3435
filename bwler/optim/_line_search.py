"""A step length that meets Wolfe's conditions."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

# The usual constants of the two conditions, for quasi-Newton methods.
_DECREASE = 1e-4
_CURVATURE = 0.9
_MOST_TRIALS = 30


class Sample(NamedTuple):
    """The loss at some length along a line, its slope along that, and its gradient."""

    length: float
    loss: float
    slope: float
    gradient: Tensor


def _between(near: Sample, far: Sample) -> float:
    """The least point of a parabola through both, kept away from the ends."""
    width = far.length - near.length
    bend = far.loss - near.loss - near.slope * width
    share = -near.slope * width / (2 * bend) if 0 < bend < math.inf else 0.0
    return near.length + width * min(max(share, 0.1), 0.9)


def wolfe_search(sample: Callable[[float], Sample], start: Sample) -> Sample:
    """It tries the length 1 first. If none will do, it gives the best, which may be `start`."""
    best, far, length = start, None, 1.0
    for _ in range(_MOST_TRIALS):
        trial = sample(length)
        enough = start.loss + _DECREASE * length * start.slope
        is_finite = math.isfinite(trial.loss + trial.slope)
        if not (is_finite and trial.loss <= enough and trial.loss < best.loss):
            far = trial
        elif abs(trial.slope) <= -_CURVATURE * start.slope:
            return trial
        else:
            if trial.slope * (trial.length - best.length) > 0:  # it has passed the least point
                far = best
            best = trial
        length = 4 * length if far is None else _between(best, far)
    return best
