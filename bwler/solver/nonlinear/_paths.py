"""Follows a path of problems, from an easy one to the one that is wanted."""

from collections.abc import Callable

from bwler.solver._thresholds import MARGIN, MOST_STEPS

# A stride that takes more steps of Newton's method than this was too long.
STAGE_STEPS = 10
# A stride grows by this factor after a success.
_LONGER = 1.3


def follow_path(reach: Callable[[float], bool], length: float, stride: float) -> bool:
    """Says whether the path is followed from 0 to `length`.

    `reach` tries to get to a place from the last that it reached, and says whether it did.
    """
    reached = 0.0
    shortest = stride / MARGIN**2
    for _ in range(MOST_STEPS // 2):
        place = min(reached + stride, length)
        if reach(place):
            reached = place
            stride = _LONGER * stride
        else:
            stride = (place - reached) / 3
        if reached == length or stride < shortest:
            break
    return reached == length
