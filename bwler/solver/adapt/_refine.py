"""Marks the cells whose error is too large, and gives each more nodes or splits it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.pde._system import System
from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.discretise._scheme import orders_in_chart
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import Grading, balanced, can_split, graded

# The forecast of the nodes that a cell needs aims this far below the threshold.
_MARGIN = 2.0
# Nodes are taken away only down to an error this far below it.
_SLACK = 8.0
# A cell that is as long as its distance from a singularity gains this logarithm a node, at least.
_GRADED_RATE = 1.5
# Coefficients that fall more slowly than this show a singularity at a corner.
_SINGULAR_RATE = 0.6
# The most levels towards an end in one pass, and towards a corner in two dimensions and in more.
_MOST_LEVELS, _MOST_CORNER_LEVELS = 6, (40, 4)
# An error that the coefficients show less of than this has spread from somewhere.
_LEAST_SHOWN = 0.02


class Nodes(NamedTuple):
    """Node counts for each axis of a cell."""

    fewest: np.ndarray
    usual: np.ndarray  # those of a cell that has just been split
    most: np.ndarray

    @classmethod
    def of(cls, system: System, mesh: Mesh, tol: float) -> "Nodes":
        """More for more digits, and fewer where a cell has many axes."""
        d, digits = len(mesh.bases), round(-math.log10(tol))
        orders = orders_in_chart(system, mesh).max(0)
        usual = (
            20 if d == 1 else min(max(digits + 4, 9), 16) if d == 2 else min(max(digits + 2, 7), 12)
        )
        counts = usual + 2 * np.maximum(orders - 2, 0)
        most = counts + (12, 4, 3)[min(d, 3) - 1]
        return cls(
            np.maximum(orders, 2) + (3 if d < 3 else 2),
            counts,
            np.where([b.periodic for b in mesh.bases], 4 * most, most),
        )


def threshold(found: Indicators, tol: float, error: float) -> float:
    """The error that any cell may have along an axis, for the estimate to fall from `error` to `tol`."""
    errors = np.sort(found.errors, None)
    goal = 0.6 * tol * min(max(found.total / error, _LEAST_SHOWN), 1)
    # Those above it come down to it, and the others stay as they are.
    below, above = np.append(0, np.square(errors).cumsum())[:-1], np.arange(len(errors), 0, -1)
    level = math.sqrt(((goal**2 - below) / above).max())
    return min(level, errors[-1] / 2) if error > tol else level


def marked(found: Indicators, level: float, error: float, tol: float) -> np.ndarray:
    """`(cells, axes)`."""
    # What is far from resolved spoils the coefficients everywhere else.
    spoiled = found.errors.max() * (
        0.05 if error > 1e-3 and len(found.mesh) == 1 else 1e-3 if error > 1e-3 else 0
    )
    chosen = found.errors > max(level, spoiled)
    if error > tol and found.total < _LEAST_SHOWN * error:
        chosen |= found.local > found.local.max() / 5
    return chosen & (found.local > NOISE)


def _corner_points(mesh: Mesh, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """In space, for each of some cells, the corner at these ends `(cells, space axes)`."""
    space, chart = list(mesh.domain._space), mesh.lower[cells]
    chart[:, space] = np.where(ends, mesh.upper[cells][:, space], chart[:, space])
    return mesh.physical(cells, chart)[:, space]


def _towards_corners(
    found: Indicators, chosen: np.ndarray, level: float, grading: Grading, nodes: Nodes
) -> None:
    """Grades every cell around each singular point, as deep as its error takes at a slit's tip.

    There the error is in proportion to the cell's size, and at any other corner it falls faster.
    """
    mesh, space = found.mesh, list(found.mesh.domain._space)
    is_slow = (found.rate[:, space] < _SINGULAR_RATE).all(1)
    if not len(singular := np.flatnonzero(found.at_corner & is_slow & chosen[:, space].any(1))):
        return
    depth = np.log2((found.errors[singular].max(1) / level).clip(2))
    depth = np.ceil(depth).clip(max=_MOST_CORNER_LEVELS[len(space) > 2])
    tree = KDTree(_corner_points(mesh, singular, found.ends[singular][:, space, 1]))
    reach, cells = 1e-3 * mesh.extents[:, space].min(1), np.arange(len(mesh))
    for corner in itertools.product((False, True), repeat=len(space)):
        near = tree.query_ball_point(_corner_points(mesh, cells, np.array(corner)), reach)
        for cell in np.flatnonzero([bool(own) for own in near]):
            if not grading.to_corner[cell]:
                grading.levels[cell, space], grading.ends[cell, space] = (
                    depth[near[cell]].max(),
                    False,
                )
                grading.counts[cell, space] = np.minimum(grading.counts[cell], nodes.usual)[
                    space
                ].max()
            grading.to_corner[cell], grading.ends[cell, space, np.array(corner, int)] = True, True


def refined(
    found: Indicators,
    chosen: np.ndarray,
    level: float,
    nodes: Nodes,
    *,
    kept: np.ndarray | None = None,
    is_even: bool = False,
) -> Mesh:
    """More nodes where the coefficients fall fast enough, and otherwise smaller cells.

    Args:
        kept: The axes that stay as they are.
        is_even: Whether cells keep the usual counts at least, as for features that move.
    """
    mesh, rate = found.mesh, found.rate
    allowed = np.maximum(found.allowed(level), NOISE / 2)
    excess = np.log((_MARGIN * found.local / allowed).clip(1))
    wanted = mesh.counts + np.ceil(excess / np.minimum(rate, 2 * _GRADED_RATE)).clip(1, 1e6).astype(
        int
    )
    enough = (found.tails > allowed[..., None] / _SLACK).sum(2)
    fewest = nodes.usual if is_even else nodes.fewest
    counts = np.where(chosen, wanted, np.minimum(np.maximum(enough, fewest), mesh.counts))
    halved = (counts > nodes.most) & can_split(mesh) & (chosen | (len(mesh) == 1))
    counts = np.minimum(counts, np.maximum(nodes.most, mesh.counts))
    if kept is not None:
        counts, halved = np.where(kept, mesh.counts, counts), halved & ~kept

    # Halving a cell doubles the distance to its singularity, which is about sinh(rate).
    faster = np.arcsinh(2 * np.sinh(np.minimum(rate, 5)))
    forecast = np.ceil((excess + rate * mesh.counts) / faster).clip(nodes.fewest, nodes.usual)
    to_end = halved & found.ends.any(2) & chosen
    # A singularity δ beyond an end gives the rate √(2δ), and δ = 1 is wanted.
    towards = np.floor(np.log2(2 / rate**2)).clip(1, _MOST_LEVELS)
    evenly = np.ceil(np.log2(mesh.counts / nodes.usual)).clip(1, 2)
    grading = Grading(
        (np.where(to_end, towards, evenly) * halved).astype(int),
        np.where(to_end[..., None], found.ends, True),
        np.where(halved & (not is_even), forecast, nodes.usual).astype(int),
        np.zeros(len(mesh), bool),
        to_end,
    )
    _towards_corners(found, halved, level, grading, nodes)
    for k, basis in enumerate(mesh.bases):  # a Fourier axis is the same in every cell
        if basis.periodic:
            counts[:, k], grading.levels[:, k] = counts[:, k].max(), grading.levels[:, k].max()
    return balanced(
        graded(mesh.with_counts(counts), grading, nodes.fewest + 2, math.log(2) / _GRADED_RATE)
    )
