"""Thin layers and small islands of a material whose jumps no face follows.

Quadrature would take a layer between its points for a slight change in the mean, though an
insulating one can change everything. So a mesh must resolve it, wherever it may run.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bwler.pde._jumps import SAME, flux_samples
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, PATIENCE
from bwler.solver.verify._search import WIDE


class Sliver(NamedTuple):
    """A short stretch of a line between two jumps."""

    centre: np.ndarray
    width: float
    is_island: bool


def _is_island(system: System, k: int, centre: np.ndarray, width: float) -> bool:
    """Whether the material at a point is nowhere on circles of a few widths around it."""
    angles = np.linspace(0, 2 * math.pi, MARGIN**2)[:, None]
    axes = np.eye(len(centre))[list(system.domain.space)]
    circles = [np.cos(angles) * a + np.sin(angles) * b for a, b in itertools.combinations(axes, 2)]
    step = width * np.eye(len(centre))[k]
    points = centre + np.vstack([0 * step, step, *(PATIENCE * width * x for x in circles)])
    samples = flux_samples(system, k, points)
    from_inside, from_outside = (np.abs(samples[:, 2:] - samples[:, [i]]).sum(0) for i in (0, 1))
    return bool(circles) and not (from_inside < from_outside).any()


def slivers(system: System, k: int, jumps: np.ndarray) -> Iterator[Sliver]:
    """Finds them among the jumps on some lines along axis k."""
    length = np.diff(system.domain.ends[k])[0]
    lines = np.delete(jumps, k, 1)
    ordered = jumps[np.lexsort((jumps[:, k], *lines.T))]
    for below, above in itertools.pairwise(ordered):
        width = above[k] - below[k]
        if np.count_nonzero(above - below) == 1 and SAME < width / length < 2 * WIDE:
            centre = (below + above) / 2
            yield Sliver(centre, width, _is_island(system, k, centre, width))
