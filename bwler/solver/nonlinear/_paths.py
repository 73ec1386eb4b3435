"""Follows a path of problems, from an easy one to the one that is wanted."""

from collections.abc import Callable

from bwler.solver._thresholds import MOST_STEPS, TWO_DIGITS

# A stride that takes more steps of Newton's method than this was too long.
STRIDE_STEPS = 10
# A stride grows by this factor after a success.
_LONGER = 1.3


def follow_path(reach: Callable[[float], bool], length: float, stride: float) -> bool:
    """Whether it gets from 0 to `length`. `reach` tries a place, from the last that it reached.

    A stride that fails is cut to a third.
    """
    reached, shortest = 0.0, TWO_DIGITS * stride
    for _ in range(MOST_STEPS // 2):
        place = min(reached + stride, length)
        if reach(place):
            reached, stride = place, _LONGER * stride
        else:
            stride = (place - reached) / 3
        if reached == length or stride < shortest:
            break
    return reached == length
