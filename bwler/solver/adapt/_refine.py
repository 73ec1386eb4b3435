"""Marks the cells whose error is too large, and gives each more nodes or splits it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bwler.pde._system import System
from bwler.solver.adapt._indicators import NOISE, Indicators, without_spill
from bwler.solver.discretise._scheme import orders_in_chart
from bwler.solver.mesh._corners import corners, graded_to_corners
from bwler.solver.mesh._faces import largest_beside
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import Grading, balanced, can_split, graded

# The next mesh aims at this share of the tolerance, since nodes cost less than one more pass.
_AIM = 0.4
# The forecast of the nodes that a cell needs aims this far below the threshold.
_MARGIN = 2.0
# Nodes are taken away only down to an error this far below it.
_SLACK = 8.0
# A cell that is as long as its distance from a singularity gains this logarithm a node, at least.
_GRADED_RATE = 1.5
# Coefficients that fall more slowly than this show a singularity at a corner. So do the first
# few, if they fall more slowly than this power of their index.
_SINGULAR_RATE, _SINGULAR_POWER = 0.6, 7
# A layer makes the error across it this many times that along it.
_LAYER = 30
# The most levels in one pass: towards an end, and towards a corner.
_MOST_LEVELS, _MOST_CORNER_LEVELS = 6, 40
# A corner whose cells have been halved this often has been graded before, and not enough.
_GRADED_BEFORE = 4
# Levels beyond the first may make this many times the cells, or the second number in all.
_MOST_GROWTH, _FEW_CELLS = 4, 400
# An error that the coefficients show less of than this has spread from somewhere.
_LEAST_SHOWN = 0.02
# Its cause is then sought in the cells whose own error is at least this share of the largest.
_SUSPECT = 0.2
# Above this error, smaller errors than these shares of the largest may come from it: in a single
# element, and between cells.
_UNRESOLVED, _SPOILS = 1e-3, (0.05, 1e-3)
# For cells with one, two and more axes: the usual nodes beyond the digits asked for, the least and
# the most that this gives, and how many more a cell takes before it is split.
_NODES = (0, 20, 20, 12), (4, 9, 16, 4), (2, 7, 12, 3)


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
        beyond, lowest, highest, more = _NODES[min(d, len(_NODES)) - 1]
        counts = min(max(digits + beyond, lowest), highest) + 2 * np.maximum(orders - 2, 0)
        most = counts + more
        return cls(
            np.maximum(orders, 2) + (3 if d < 3 else 2),
            counts,
            np.where([b.periodic for b in mesh.bases], 4 * most, most),
        )

    def at_depth(self, levels: np.ndarray) -> np.ndarray:
        """Towards a corner, each level's cells count half as much, and so need fewer nodes."""
        counts = np.ceil(self.usual - levels * math.log(2) / _GRADED_RATE)
        return np.maximum(counts, self.fewest + 2).astype(int)


def threshold(found: Indicators, tol: float, error: float) -> float:
    """The error that a cell may have along an axis, for the estimate `error` to fall to `tol`."""
    errors = np.sort(found.errors, None)
    goal = _AIM * tol * min(max(found.total / error, _LEAST_SHOWN), 1)
    # Those above it come down to it, and the others stay as they are.
    below, above = np.append(0, np.square(errors).cumsum())[:-1], np.arange(len(errors), 0, -1)
    level = math.sqrt(((goal**2 - below) / above).max())
    return min(level, errors[-1] / 2) if error > tol else level


def marked(found: Indicators, level: float, error: float, tol: float) -> np.ndarray:
    """`(cells, axes)`."""
    spoiled = found.errors.max() * _SPOILS[len(found.mesh) > 1] * (error > _UNRESOLVED)
    chosen = found.errors > max(level, spoiled)
    if error > tol and found.total < _LEAST_SHOWN * error:
        chosen |= found.local > _SUSPECT * found.local.max()
    return chosen & (found.local > NOISE)


def _corner_depths(found: Indicators, halved: np.ndarray, level: float) -> np.ndarray:
    """For each point of `corners`, the levels that its error takes. A smooth one takes none.

    In an angle ω the solution goes as r^λ with λ = π/ω, and the error as the cells' size to the
    power min(2λ, 1 + λ). Where that has not been enough, the power is a slit's, which is 1.
    """
    mesh, space = found.mesh, list(found.mesh.domain._space)
    cells, points, angles = corners(mesh)
    local = found.local[:, space].max(1)
    is_slow = (found.rate < np.maximum(_SINGULAR_RATE, _SINGULAR_POWER / mesh.counts))[cells][
        :, space
    ]
    is_convex = (angles < np.pi) & ~np.isclose(angles, np.pi)
    # A cell at several convex corners does not tell which of them it is.
    is_singular = np.where(
        is_convex, is_slow.all(1) & (np.bincount(cells)[cells] == 1), is_slow.any(1)
    )
    is_singular &= (halved[:, space].any(1) & (local > largest_beside(mesh, local) / 2))[cells]
    exponents = np.pi / angles
    is_again = mesh.lineage[cells][:, space].min(1) >= 2**_GRADED_BEFORE
    powers = np.where(is_again, 1, np.minimum(2 * exponents, 1 + exponents))
    levels = np.ceil(np.log2((_MARGIN * found.errors[cells].max(1) / level).clip(2)) / powers)
    depths = np.zeros(points.max(initial=-1) + 1, int)
    np.maximum.at(depths, points, (levels.clip(max=_MOST_CORNER_LEVELS) * is_singular).astype(int))
    return depths


def _within_reason(grading: Grading) -> Grading:
    """With fewer levels, if a forecast from rough coefficients would multiply the cells."""
    levels, both = grading.levels, grading.ends.all(2)
    while levels.max() > 1:
        parts = np.where(grading.to_end, (1 + both) * levels + 1, 2.0**levels).prod(1)
        if parts.sum() <= max(_MOST_GROWTH * len(levels), _FEW_CELLS):
            break
        levels = levels.clip(max=levels.max() - 1)
    return grading._replace(levels=levels)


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
    given, clean = found.local, without_spill(found)
    found = replace(found, ends=clean.ends) if is_even else clean
    mesh, rate = found.mesh, found.rate
    allowed = np.maximum(found.allowed(level), NOISE / 2)
    chosen = chosen & (found.local > np.minimum(allowed, given / 2))
    excess = np.log((_MARGIN * found.local / allowed).clip(1))
    wanted = mesh.counts + np.ceil(excess / np.minimum(rate, 2 * _GRADED_RATE)).clip(1).astype(int)
    enough = (found.tails > allowed[..., None] / _SLACK).sum(2) + 1
    fewest = nodes.usual if is_even else nodes.fewest
    counts = np.where(chosen, wanted, np.minimum(np.maximum(enough, fewest), mesh.counts))
    halved = (counts > nodes.most) & can_split(mesh) & (chosen | (len(mesh) == 1))
    counts = np.minimum(counts, np.maximum(nodes.most, mesh.counts))
    if kept is not None:
        counts, halved = np.where(kept, mesh.counts, counts), halved & ~kept

    # Halving a cell doubles the distance to its singularity, which is about sinh(rate).
    faster = np.arcsinh(2 * np.sinh(np.minimum(rate, 2 * _GRADED_RATE)))
    forecast = np.ceil((excess + rate * mesh.counts) / faster)
    forecast = forecast.clip(nodes.fewest, np.where(rate < _SINGULAR_RATE, nodes.usual, nodes.most))
    to_end = halved & found.ends.any(2) & chosen
    if mesh.mapped:  # noise from the neighbours peaks at the ends too, but along both axes
        to_end &= found.local >= _LAYER * found.local[:, mesh.mapped].min(1, keepdims=True)
    # A singularity δ beyond an end gives the rate √(2δ), and δ = 1 is wanted.
    towards = np.floor(np.log2(2 / rate**2)).clip(1, _MOST_LEVELS)
    evenly = np.ceil(np.log2(mesh.counts / nodes.usual)).clip(1, 2)
    grading = Grading(
        (np.where(to_end, towards, evenly) * halved).astype(int),
        np.where(to_end[..., None], found.ends, True),
        np.where(halved & (not is_even), forecast, nodes.usual).astype(int),
        to_end,
    )
    depths = np.zeros(0, int)
    if len(mesh.domain._space) == 2 and not any(basis.periodic for basis in mesh.bases):
        depths = _corner_depths(found, halved, max(level, NOISE))
        cells, points, _ = corners(mesh)
        grading.levels[np.ix_(cells[depths[points] > 0], mesh.domain._space)] = 0
    for k, basis in enumerate(mesh.bases):  # a Fourier axis is the same in every cell
        if basis.periodic:
            counts[:, k], grading.levels[:, k] = counts[:, k].max(), grading.levels[:, k].max()
    mesh = graded(mesh.with_counts(counts), _within_reason(grading))
    return balanced(graded_to_corners(mesh, depths, nodes.at_depth) if depths.any() else mesh)
