"""Samples a batch's start on a grid that resolves it."""

from typing import NamedTuple

from torch import Tensor

from bwler.solver._thresholds import MARGIN, POINTS_AT_ONCE, SAMPLES
from bwler.solver.batch._guards import TriggerGuard
from bwler.solver.batch._plan import Yardstick
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._grid import Counts, next_count
from bwler.solver.batch.torus._plan import Grids


class Begun(NamedTuple):
    """The start on a grid, and its twin's, which was sampled at other points.

    Attributes:
        values: What the conditions give at the grid's points.
        is_resolved: For each sample.
    """

    counts: Counts
    values: Tensor
    spectra: Tensor
    twin: Tensor
    is_resolved: Tensor


def most_nodes(axes: int) -> int:
    """Along one axis."""
    return next_count(min((8 * POINTS_AT_ONCE) ** (1 / axes), 8 * SAMPLES))


def first_counts(grids: Grids, samples: Samples) -> Counts:
    """They meet every node of every table."""
    domain = grids.split.evolution.instant.domain
    counts = dict.fromkeys(domain.space, (64, 32, 16)[min(len(domain.space), 3) - 1])
    for k, axis in (pair for x in samples.parameters.values() for pair in x.axes.items()):
        if k in counts:
            counts[k] = max(counts[k], axis.n + 1 if axis.periodic else 2 * axis.n)
    return tuple(map(next_count, counts.values()))


def begun(grids: Grids, samples: Samples, yardstick: Yardstick) -> Begun:
    """Doubles the nodes for as long as the two samplings differ, or a trigger is abrupt."""
    counts = first_counts(grids, samples)
    while True:
        start, grid = grids.start(counts, False), grids.on(counts, False).grid
        values = start.values(samples)
        spectra = grids.first(values, counts, False)
        twin = grids.first(grids.start(counts, True).values(samples), counts, True)
        size = grid.squares(spectra).sqrt().amax(0)
        is_resolved = grid.squares(spectra - twin).sqrt().amax(0) <= yardstick.goal / MARGIN * size
        for block in start.blocks:
            guard = TriggerGuard(block.block, samples, sees_all=True)
            is_resolved &= ~guard.flags(samples, [0.0], start.reader(values))
        is_open = ~is_resolved & size.isfinite()
        if not is_open.any() or 2 * max(counts) > most_nodes(len(counts)):
            return Begun(counts, values, spectra, twin, is_resolved)
        counts = tuple(2 * n for n in counts)
