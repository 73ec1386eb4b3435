"""Follows triggers to their least sizes and their roots, in parameters from 0 to 1."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import lattice
from bwler.pde._triggers import Kind
from bwler.solver.verify._probe import Probe, Sample

# The first points along each of one, two, three or more axes that a trigger depends on.
_POINTS = 2001, 41, 17, 7
# About the largest gap between the points of a first mesh, as a share of the box.
_MESH_SPACING = 0.025
# A parameter that does not matter takes this value, where nothing special is likely to be.
_ANYWHERE = 0.382
# The most minima (along one axis, and more) and roots that are followed, the most moves, and the
# least step.
_MOST_MINIMA, _MOST_ROOTS, _MOST_MOVES, _LEAST_STEP = (1000, 200), 1000, 80, 1e-14
# An exponential's argument that stays beyond this leaves nothing.
FLAT = 50
# Widths are measured on these offsets.
_LADDER = 0.5 ** np.arange(47, 0, -1)
# A ridge goes on for this many widths in one of so many directions. If it is wider than the third
# number, cells that follow it cost less than cells at each of its points.
_ON_RIDGE, _DIRECTIONS, _SEEN_RIDGE = 8, 128, 1e-4
# An island has no tails, so it counts as this many times narrower.
_SHEER = 4
# Each bracket of a sign change is cut into this many parts at a time.
_SECTIONS = 64


class Spots(NamedTuple):
    """Where some triggers that depend on the same axes are small.

    Attributes:
        centres, widths: `(spots, parameters)`, for those that a first mesh may miss.
        dips: The first points at which any is least.
        roots: With one axis, the first parameter past each change of sign of a switch.
    """

    axes: tuple[int, ...]
    centres: np.ndarray
    widths: np.ndarray
    dips: np.ndarray
    roots: list[float]


def grid_along(d: int, axes: Sequence[int], count: int) -> np.ndarray:
    lines = [np.linspace(0, 1, count) if k in axes else np.full(1, _ANYWHERE) for k in range(d)]
    return lattice(lines).reshape(*[count] * len(axes), d)


def _own(sample: Sample, channels: np.ndarray) -> np.ndarray:
    """For points whose first dimension runs over some channels, each one's own trigger."""
    return sample.triggers[channels, np.arange(len(channels))]


def _minima(g: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where |g| is least among its neighbours, and where it changes enough to hide something."""
    size = np.nan_to_num(np.abs(g), nan=np.inf, posinf=np.inf)
    found, rise = np.isfinite(size), np.zeros_like(size)
    reach = np.zeros_like(size)
    is_switch, is_steep = (
        (kinds == kind).reshape(-1, *[1] * (g.ndim - 1)) for kind in (Kind.SWITCH, Kind.STEEP)
    )
    is_crossed, is_alone = np.zeros_like(found), np.broadcast_to(is_switch, g.shape).copy()
    for k, shift in itertools.product(range(1, g.ndim), (1, -1)):
        index = (np.arange(g.shape[k]) + shift).clip(0, g.shape[k] - 1)
        found &= size <= size.take(index, k)
        differs, rise = g * (other := g.take(index, k)) < 0, np.fmax(rise, np.abs(other - g))
        # It is the points of a mesh that it may hide from, and they are farther apart than these.
        stride = shift * max(round(_MESH_SPACING * g.shape[k]), 1)
        farther = (np.arange(g.shape[k]) + stride).clip(0, g.shape[k] - 1)
        reach = np.fmax(reach, np.fmax(rise, np.abs(g.take(farther, k) - g)))
        is_crossed, is_alone = is_crossed | differs, is_alone & (differs | (g == other))
    # A change of sign that the points show is no island, unless just one of them is on it.
    found = (found & ~(is_switch & is_crossed)) | (is_alone & is_crossed)
    return found, np.where(
        is_steep,
        (reach > 1) & (size < FLAT + 2 * rise),
        np.where(is_switch, rise, reach) > size / 2,
    )


def _zoom(
    probe: Probe, axes: Sequence[int], channels: np.ndarray, centres: np.ndarray, step: float
) -> np.ndarray:
    """A pattern search for each trigger's least size. A switch goes on into its other sign."""
    reach = 8 if len(axes) == 1 else 2
    offsets = grid_along(centres.shape[1], axes, 2 * reach + 1).reshape(-1, centres.shape[1])
    offsets = (2 * offsets - 1) * reach * np.isin(np.arange(centres.shape[1]), axes)
    offsets = offsets[np.argsort(np.abs(offsets).sum(1), kind="stable")]  # ties stay where they are
    first, steps = probe(centres), np.full(len(centres), step / reach)
    around = _own(probe((centres[:, None] + step * np.sign(offsets)).clip(0, 1)), channels)
    kinds, signs = first.kinds[channels], np.sign(np.nansum(np.sign(around), 1))[:, None]
    centres, active = centres.copy(), np.arange(len(centres))
    for _ in range(_MOST_MOVES):
        points = (centres[active, None] + steps[active, None, None] * offsets).clip(0, 1)
        g, own = _own(probe(points), channels[active]), kinds[active]
        g = np.where(own[:, None] == Kind.SWITCH, g * signs[active], np.abs(g))
        best = np.nan_to_num(g, nan=np.inf).argmin(1)
        least = g[np.arange(len(g)), best]
        rise, centres[active] = np.fmax.reduce(g, 1) - least, points[np.arange(len(g)), best]
        steps[active] /= np.where(np.abs(offsets[best]).max(1) < reach, reach, 1)
        is_open = np.where(
            own == Kind.STEEP, (rise > 1) & (least < FLAT + 2 * rise), rise > np.abs(least) / 2
        )
        if not len(active := active[is_open & (steps[active] > _LEAST_STEP)]):
            break
    return centres


def _is_same(kinds: np.ndarray, g: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether a function has about the same value at both of its triggers."""
    changes = [np.abs(g - other), np.abs(np.log(np.abs(g / other))), 1.0 * (g * other <= 0)]
    return np.choose(kinds, changes) < 1


def _is_ridge(
    probe: Probe, axes: Sequence[int], channels: np.ndarray, centres: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """In a plane, whether each goes on in some direction."""
    first, points = probe(centres), np.tile(centres[:, None], (1, _DIRECTIONS, 1))
    turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    points[..., axes] += _ON_RIDGE * widths.min(1)[:, None, None] * as_pairs(turns)
    g, here = _own(probe(points.clip(0, 1)), channels), _own(first, channels)[:, None]
    is_inside = ((points >= 0) & (points <= 1)).all(2)
    return (_is_same(first.kinds[channels, None], g, here) & is_inside).any(1)


def _widths(
    probe: Probe, axes: Sequence[int], channels: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """`(centres, parameters)`: how far to either side each one's function stays the same."""
    found, first = np.full(centres.shape, np.inf), probe(centres)
    kinds, here = first.kinds[channels, None, None], _own(first, channels)[:, None, None]
    for k in axes:
        points = np.tile(centres[:, None, None], (1, 2, len(_LADDER), 1))
        points[..., k] += np.outer([-1, 1], _LADDER)
        is_beyond = (points[..., k] < 0) | (points[..., k] > 1)
        g = _own(probe(points.clip(0, 1)), channels)
        is_same = _is_same(kinds, g, here) & ~is_beyond
        found[:, k] = np.where(is_same.all(2), np.inf, _LADDER[is_same.argmin(2)]).max(1)
    return np.where((kinds[..., 0] == Kind.SWITCH) & (found > _LADDER[0]), found / _SHEER, found)


def _roots(probe: Probe, k: int, channels: np.ndarray, line: np.ndarray) -> list[float]:
    """The first parameter past each change of sign along a sorted line of points."""
    g = probe(line).triggers[channels]
    which, index = np.nonzero(np.isfinite(g[:, 1:] + g[:, :-1]) & np.diff(g > 0, axis=1))
    lower, upper, rows = line[index, k], line[index + 1, k], np.arange(len(index))
    if not 0 < len(index) <= _MOST_ROOTS:
        return []
    points = np.tile(line[:1, None], (len(index), _SECTIONS + 1, 1))
    for _ in range(math.ceil(-math.log(_LEAST_STEP, _SECTIONS))):
        points[..., k] = np.linspace(lower, upper, _SECTIONS + 1, axis=1)
        first = np.diff(_own(probe(points), channels[which]) > 0, axis=1).argmax(1)
        lower, upper = points[rows, first, k], points[rows, first + 1, k]
    return upper.tolist()


def thinned(x: np.ndarray, most: int) -> np.ndarray:
    return x[np.unique(np.linspace(0, len(x) - 1, min(len(x), most)).astype(int))]


def follow(probe: Probe, axes: tuple[int, ...], channels: np.ndarray) -> Spots:
    d, count = len(probe.system.domain.names), _POINTS[min(len(axes), len(_POINTS)) - 1]
    sample = probe(grid := grid_along(d, axes, count))
    kinds, roots = sample.kinds[channels], []
    is_least, is_steep = _minima(sample.triggers[channels], kinds)
    which, *index = thinned(np.argwhere(is_least & is_steep), _MOST_MINIMA[len(axes) > 1]).T
    centres = widths = grid[tuple(index)]
    if len(which):
        centres = _zoom(probe, axes, channels[which], centres, 1 / (count - 1))
        widths = _widths(probe, axes, channels[which], centres)
    if len(axes) == 1 and (kinds == Kind.SWITCH).any():
        line = np.unique(np.concatenate([grid, centres]), axis=0)
        roots = _roots(probe, axes[0], channels[kinds == Kind.SWITCH], line)
        ends, is_own = np.unique(roots)[:, None], np.arange(d) == axes[0]
        gaps = np.diff(ends, axis=0)  # each may be an island
        centres = np.vstack([centres, np.where(is_own, ends[1:] - gaps / 2, _ANYWHERE)])
        widths = np.vstack([widths, np.where(is_own, gaps / _SHEER, np.inf)])
    if len(which) and axes == probe.system.domain.space and len(axes) == 2:
        is_ridge = _is_ridge(probe, axes, channels[which], centres, widths.clip(max=1))
        is_spare = is_ridge & (widths.min(1) > _SEEN_RIDGE)
        # Once the mesh meets a ridge at its highest point, refinement follows it from there.
        order = np.argsort(np.abs(_own(probe(centres), channels[which])), kind="stable")
        is_spare[order[np.unique(which[order], return_index=True)[1]]] = False
        widths[is_spare] = np.inf
    has_width = widths.min(1) > _LADDER[0]  # or else it is a singular point, which is wide
    return Spots(axes, centres[has_width], widths[has_width], grid[is_least.any(0)], roots)
