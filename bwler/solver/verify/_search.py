"""The searches that close in on a change of sign and on a least value, and how data are sampled.

Each search follows many places at once, since a call of the user's function costs far more than a
point does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bwler.geometry._shapes import lattice
from bwler.pde._triggers import Kind
from bwler.solver._thresholds import MOST_HALVINGS, MOST_STEPS, ROUNDING, SAMPLES

# The lines along each axis on which data are sampled. A plane must cross two of them to count.
LINES = 5
# A first mesh has about two points in this share of the box, so it meets any wider feature.
WIDE = 0.05
# A search for a peak along a line shrinks its step by this factor in each call.
ZOOM = 8
# The same over several axes together, where each place takes calls of its own.
MOST_SPOTS = 200
# An exponential of a larger argument is below 1e-21, or has reached its limit to as many digits.
SATURATED = 50
# A function jumps if it changes by more than this many times its size, per unit of a tiny step.
# A lower slope would take a steep but smooth function for a jump.
STEEPEST = 1e3
# The offsets at which widths are measured, which halve from 1/2 down to rounding.
LADDER = 0.5 ** np.arange(1, -math.log2(ROUNDING))


class Minima(NamedTuple):
    """The results of a `pattern_search`, with one entry for each place."""

    points: np.ndarray
    heights: np.ndarray
    is_unresolved: np.ndarray  # whether the finest step still left room for something to hide


def thinned(x: np.ndarray, most: int) -> np.ndarray:
    """Takes at most so many entries, evenly spaced."""
    return x[np.unique(np.linspace(0, len(x) - 1, min(len(x), most)).astype(int))]


def first_past(
    is_past: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Gives the first float in each bracket at which a test holds.

    The test fails at `lower` and holds at `upper`. It takes an array `(brackets, samples)`.
    """
    rows = np.arange(len(lower))
    sections = max(SAMPLES // max(len(lower), 1), 2)
    for _ in range(math.ceil(MOST_HALVINGS / math.log2(sections))):
        if (np.nextafter(lower, upper) == upper).all():
            break
        x = np.linspace(lower, upper, sections + 1, axis=1)
        passed = np.column_stack([is_past(x[:, 1:-1]), np.ones(len(x), bool)])
        first = passed.argmax(1)
        lower, upper = x[rows, first], x[rows, first + 1]
    return upper


def may_hide(kinds: np.ndarray, least: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Tells whether a function of a trigger may be much larger between some samples than at them.

    The trigger's size there is `least` at the lowest, and grows by `rise` to the others.
    """
    is_steep = (rise > 1) & (least < SATURATED + 2 * rise)
    return np.where(kinds == Kind.STEEP, is_steep, rise > least / 2)


def pattern_search(
    heights_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    kinds: np.ndarray,
    starts: np.ndarray,
    spacing: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    finest: np.ndarray | float,
) -> Minima:
    """Moves each place to the lowest point of a stencil, which shrinks until nothing can hide.

    Args:
        heights_at: From the indices of some places and points `(places, tries, axes)`, to the
            size of each place's trigger there.
        kinds: The kind of each place's trigger.
        starts: The first points, `(places, axes)`.
        spacing: How far each first stencil reaches.
        bounds: The lower and upper limits of the points, each shaped like `starts`.
        finest: The step at which a search ends at the latest.
    """
    count, d = starts.shape
    reach = ZOOM if d == 1 else 2  # a stencil has (2 reach + 1)^d points
    stencil = lattice([np.arange(-reach, reach + 1.0)] * d)
    stencil = stencil[np.argsort(np.abs(stencil).sum(1), kind="stable")]  # so ties stay in place
    minima = Minima(starts.copy(), np.zeros(count), np.ones(count, bool))
    steps = spacing / reach
    active = np.arange(count)
    for _ in range(MOST_STEPS):
        if not len(active):
            break
        points = minima.points[active, None] + steps[active, None, None] * stencil
        points = points.clip(bounds[0][active, None], bounds[1][active, None])
        heights = heights_at(active, points)
        best = np.nan_to_num(heights, nan=np.inf).argmin(1)
        least = heights[np.arange(len(active)), best]
        rise = np.fmax.reduce(heights, 1) - least
        minima.points[active] = points[np.arange(len(active)), best]
        minima.heights[active] = least
        minima.is_unresolved[active] = may_hide(kinds[active], np.abs(least), rise)
        steps[active] /= np.where(np.abs(stencil[best]).max(1) < reach, reach, 1)
        active = np.flatnonzero(minima.is_unresolved & (steps > finest))
    return minima
