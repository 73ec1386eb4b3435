"""Follows triggers to their least sizes and their roots, in parameters from 0 to 1."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import lattice
from bwler.pde._triggers import Kind
from bwler.solver._thresholds import GENERIC, MOST_PLACES, ROUNDING
from bwler.solver.verify._probe import DataProbe, Readings
from bwler.solver.verify._search import (
    LADDER,
    MOST_SPOTS,
    SATURATED,
    WIDE,
    first_past,
    pattern_search,
    thinned,
)

# The first points along each of one, two, three or more axes. Each makes a few thousand in all.
_POINTS = 2001, 41, 17, 7
# A ridge goes on for this many widths. Over more, a curved one would leave its tangent.
_RIDGE_LENGTH = 8
# Refinement can follow a ridge that is wider than this. A thinner one needs cells at each point.
_THIN_RIDGE = 1e-4
# An island has no tails for a point to meet, so it counts as this many times narrower.
_SHEER = 4


class Spots(NamedTuple):
    """The places where some triggers that depend on the same axes are small.

    Attributes:
        centres, widths: `(spots, parameters)`, for the places that a first mesh may miss.
        dips: The first points at which any trigger is least.
        roots: With one axis, the first parameter past each change of sign of a switch.
    """

    axes: tuple[int, ...]
    centres: np.ndarray
    widths: np.ndarray
    dips: np.ndarray
    roots: list[float]


def grid_along(d: int, axes: Sequence[int], count: int) -> np.ndarray:
    """Spaces points equally along some of d parameters, and holds the others at a generic value."""
    lines = [np.linspace(0, 1, count) if k in axes else np.full(1, GENERIC) for k in range(d)]
    return lattice(lines).reshape(*[count] * len(axes), d)


def _diagonal(readings: Readings, channels: np.ndarray) -> np.ndarray:
    """Takes the trigger `channels[i]` at the points whose first index is i."""
    return readings.triggers[channels, np.arange(len(channels))]


def _minima(g: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tells where |g| is least among its neighbours, and where it may hide something."""
    size = np.nan_to_num(np.abs(g), nan=np.inf, posinf=np.inf)
    kinds = kinds.reshape(-1, *[1] * (g.ndim - 1))
    is_switch = kinds == Kind.SWITCH
    is_least = np.isfinite(size)
    is_crossed = np.zeros_like(is_least)
    is_alone = np.broadcast_to(is_switch, g.shape).copy()
    rise = np.zeros_like(size)
    far_rise = np.zeros_like(size)  # over the spacing of a first mesh, from which it may hide
    for k, shift in itertools.product(range(1, g.ndim), (1, -1)):
        index = np.arange(g.shape[k])
        stride = shift * max(round(WIDE / 2 * g.shape[k]), 1)
        beside = g.take(index + shift, k, mode="clip")
        farther = g.take(index + stride, k, mode="clip")
        is_least &= size <= size.take(index + shift, k, mode="clip")
        rise = np.fmax(rise, np.abs(beside - g))
        far_rise = np.fmax(far_rise, np.fmax(rise, np.abs(farther - g)))
        differs = g * beside < 0
        is_crossed |= differs
        is_alone &= differs | (g == beside)
    # A change of sign that the points show is no island, unless just one of them is on it.
    is_least = (is_least & ~(is_switch & is_crossed)) | (is_alone & is_crossed)
    is_steep = (far_rise > 1) & (size < SATURATED + 2 * rise)
    nears_zero = np.where(is_switch, rise, far_rise) > size / 2
    return is_least, np.where(kinds == Kind.STEEP, is_steep, nears_zero)


def _lowest_points(
    probe: DataProbe, axes: Sequence[int], channels: np.ndarray, starts: np.ndarray, step: float
) -> np.ndarray:
    """Finds where each trigger is least. A switch is followed on into its other sign."""

    def triggers_at(places: np.ndarray, x: np.ndarray) -> np.ndarray:
        points = starts[places, None].repeat(x.shape[1], 1)
        points[..., axes] = x
        return _diagonal(probe(points), channels[places])

    def heights_at(places: np.ndarray, x: np.ndarray) -> np.ndarray:
        g = triggers_at(places, x)
        return np.where(kinds[places, None] == Kind.SWITCH, g * signs[places, None], np.abs(g))

    kinds = probe(starts).kinds[channels]
    first = starts[:, axes]
    neighbours = first[:, None] + step * lattice([np.arange(-1.0, 2.0)] * len(axes))
    around = triggers_at(np.arange(len(starts)), neighbours.clip(0, 1))
    signs = np.sign(np.nansum(np.sign(around), 1))
    bounds = np.zeros_like(first), np.ones_like(first)
    minima = pattern_search(heights_at, kinds, first, np.full(len(first), step), bounds, ROUNDING)
    centres = starts.copy()
    centres[:, axes] = minima.points
    return centres


def _is_same(kinds: np.ndarray, g: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Tells whether a function has about the same value at two values of its trigger."""
    changes = [np.abs(g - other), np.abs(np.log(np.abs(g / other))), 1.0 * (g * other <= 0)]
    return np.choose(kinds, changes) < 1


def _is_ridge(
    probe: DataProbe,
    axes: Sequence[int],
    channels: np.ndarray,
    centres: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Tells whether each spot in a plane goes on in some direction."""
    count = round(4 * math.pi * _RIDGE_LENGTH)  # on a circle, half a width apart
    circle = _RIDGE_LENGTH * as_pairs(np.exp(2j * np.pi * np.arange(count) / count))
    points = centres[:, None].repeat(count, 1)
    points[..., axes] += widths.min(1)[:, None, None] * circle
    at_centres = probe(centres)
    here = _diagonal(at_centres, channels)[:, None]
    around = _diagonal(probe(points.clip(0, 1)), channels)
    is_inside = ((points >= 0) & (points <= 1)).all(2)
    return (_is_same(at_centres.kinds[channels, None], around, here) & is_inside).any(1)


def _is_reached_by_refinement(
    probe: DataProbe,
    axes: Sequence[int],
    channels: np.ndarray,
    centres: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Once the mesh meets a ridge at its highest spot, refinement follows it to the others."""
    is_reached = _is_ridge(probe, axes, channels, centres, widths.clip(max=1))
    is_reached &= widths.min(1) > _THIN_RIDGE
    order = np.argsort(np.abs(_diagonal(probe(centres), channels)), kind="stable")
    highest = order[np.unique(channels[order], return_index=True)[1]]
    is_reached[highest] = False
    return is_reached


def _widths(
    probe: DataProbe, axes: Sequence[int], channels: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Measures how far to either side each function stays the same, as `(centres, parameters)`."""
    offsets = LADDER[::-1]
    at_centres = probe(centres)
    kinds = at_centres.kinds[channels, None, None]
    here = _diagonal(at_centres, channels)[:, None, None]
    widths = np.full(centres.shape, np.inf)
    for k in axes:
        points = np.tile(centres[:, None, None], (1, 2, len(offsets), 1))
        points[..., k] += np.outer([-1, 1], offsets)
        is_beyond = (points[..., k] < 0) | (points[..., k] > 1)
        g = _diagonal(probe(points.clip(0, 1)), channels)
        is_same = _is_same(kinds, g, here) & ~is_beyond
        widths[:, k] = np.where(is_same.all(2), np.inf, offsets[is_same.argmin(2)]).max(1)
    is_island = (kinds[..., 0] == Kind.SWITCH) & (widths > offsets[0])
    return np.where(is_island, widths / _SHEER, widths)


def _roots(probe: DataProbe, k: int, channels: np.ndarray, line: np.ndarray) -> list[float]:
    """Gives the first parameter past each change of sign along a sorted line of points."""
    g = probe(line).triggers[channels]
    which, index = np.nonzero(np.isfinite(g[:, 1:] + g[:, :-1]) & np.diff(g > 0, axis=1))
    if not 0 < len(index) <= MOST_PLACES:
        return []

    def is_past(x: np.ndarray) -> np.ndarray:
        points = np.tile(line[0], (*x.shape, 1))
        points[..., k] = x
        return (_diagonal(probe(points), channels[which]) > 0) != (g[which, index, None] > 0)

    return first_past(is_past, line[index, k], line[index + 1, k]).tolist()


def _islands(roots: Sequence[float], k: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Gives the centres and the widths of the intervals between roots along parameter k."""
    ends = np.unique(roots)[:, None]
    gaps = np.diff(ends, axis=0)
    is_along = np.arange(d) == k
    centres = np.where(is_along, ends[1:] - gaps / 2, GENERIC)
    return centres, np.where(is_along, gaps / _SHEER, np.inf)


def follow(probe: DataProbe, axes: tuple[int, ...], channels: np.ndarray) -> Spots:
    """Finds the spots of the triggers with these indices, which all depend on the same axes."""
    domain = probe.system.domain
    count = _POINTS[min(len(axes), len(_POINTS)) - 1]
    grid = grid_along(len(domain.names), axes, count)
    readings = probe(grid)
    kinds = readings.kinds[channels]
    is_least, may_hide = _minima(readings.triggers[channels], kinds)
    most = MOST_PLACES if len(axes) == 1 else MOST_SPOTS
    which, *index = thinned(np.argwhere(is_least & may_hide), most).T
    centres = widths = grid[tuple(index)]
    if len(which):
        centres = _lowest_points(probe, axes, channels[which], centres, 1 / (count - 1))
        widths = _widths(probe, axes, channels[which], centres)
    if len(which) and axes == domain.space and len(axes) == 2:
        widths[_is_reached_by_refinement(probe, axes, channels[which], centres, widths)] = np.inf
    roots: list[float] = []
    if len(axes) == 1 and (kinds == Kind.SWITCH).any():
        line = np.unique(np.concatenate([grid, centres]), axis=0)
        roots = _roots(probe, axes[0], channels[kinds == Kind.SWITCH], line)
        island_centres, island_widths = _islands(roots, axes[0], len(domain.names))
        centres = np.vstack([centres, island_centres])
        widths = np.vstack([widths, island_widths])
    has_width = widths.min(1) > LADDER[-1]  # or else it is a singular point, which is wide
    return Spots(axes, centres[has_width], widths[has_width], grid[is_least.any(0)], roots)
