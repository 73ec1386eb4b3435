"""Gives each marked cell more nodes, or splits it."""

from dataclasses import replace

import numpy as np

from bwler.solver.adapt._indicators import NOISE, Indicators, without_spill
from bwler.solver.adapt._marking import SINGULAR_RATE, corner_depths
from bwler.solver.adapt._nodes import GRADED_RATE, Nodes
from bwler.solver.mesh._corners import corners, graded_to_corners
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import Grading, balanced, can_split, graded

# The forecast of the nodes that a cell needs aims this far below the threshold.
_MARGIN = 2.0
# Nodes are taken away only down to an error this far below it.
_SLACK = 8.0
# No forecast trusts a faster rate.
_FASTEST = 2 * GRADED_RATE
# A layer makes the error across it this many times that along it.
_LAYER = 30
# The most levels towards an end in one pass.
_MOST_LEVELS = 6
# On a line, a cell is quartered if it would need this many times the most nodes.
_FAR_TOO_FEW = 4


def _is_line(mesh: Mesh) -> bool:
    """There one more pass costs more than nodes to spare do."""
    return sum(n > 1 for n in mesh.most) == 1


def _grading(
    found: Indicators, halved: np.ndarray, wanted: np.ndarray, counts: np.ndarray, nodes: Nodes
) -> Grading:
    """Towards an end at which the last modes peak, and otherwise evenly.

    `wanted` are the nodes that the marked cells would need if they stayed whole, and 0 elsewhere.
    """
    mesh, to_end = found.mesh, halved & found.ends.any(2) & (wanted > 0)
    # In curved blocks, noise from the neighbours peaks at the ends too, but along both axes.
    plane, sideways = mesh.mapping.axes, np.zeros_like(found.local)
    sideways[:, plane] = found.local[:, plane[::-1]]
    to_end &= found.local >= _LAYER * sideways
    # A singularity δ beyond an end gives the rate √(2δ), and δ = 1 is wanted.
    towards = np.floor(np.log2(2 / found.rate**2)).clip(1, _MOST_LEVELS)
    evenly = np.ceil(np.log2(mesh.counts / nodes.usual)).clip(1, 2)
    evenly[(wanted > _FAR_TOO_FEW * nodes.most) & _is_line(mesh)] = 2
    levels = (np.where(to_end, towards, evenly) * halved).astype(int)
    return Grading(levels, np.where(to_end[..., None], found.ends, True), counts, to_end)


def _for_halves(found: Indicators, excess: np.ndarray, nodes: Nodes, is_even: bool) -> np.ndarray:
    """Their nodes. Halving a cell doubles the distance to its singularity, about sinh(rate)."""
    faster = np.arcsinh(2 * np.sinh(np.minimum(found.rate, _FASTEST)))
    forecast = np.ceil((excess + found.rate * found.mesh.counts) / faster)
    if is_even:
        return forecast.clip(nodes.usual, nodes.most if _is_line(found.mesh) else nodes.usual)
    return forecast.clip(
        nodes.fewest, np.where(found.rate < SINGULAR_RATE, nodes.usual, nodes.most)
    )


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
    wanted = mesh.counts + np.ceil(excess / np.minimum(rate, _FASTEST)).clip(1).astype(int)
    enough = (found.tails > allowed[..., None] / _SLACK).sum(2) + 1
    fewest = nodes.usual if is_even else nodes.fewest
    counts = np.where(chosen, wanted, np.minimum(np.maximum(enough, fewest), mesh.counts))
    halved = (counts > nodes.most) & can_split(mesh) & (chosen | (len(mesh) == 1))
    counts = np.minimum(counts, np.maximum(nodes.most, mesh.counts))
    if kept is not None:
        counts, halved = np.where(kept, mesh.counts, counts), halved & ~kept

    in_halves = np.where(halved, _for_halves(found, excess, nodes, is_even), nodes.usual)
    grading = _grading(found, halved, wanted * chosen, in_halves.astype(int), nodes)
    depths = np.zeros(0, int)
    if len(mesh.domain.space) == 2 and not any(basis.periodic for basis in mesh.bases):
        depths = corner_depths(found, halved, max(level, NOISE) / _MARGIN)
        cells, points, *_ = corners(mesh)
        grading.levels[np.ix_(cells[depths[points] > 0], mesh.domain.space)] = 0
    for k, basis in enumerate(mesh.bases):  # a Fourier axis is the same in every cell
        if basis.periodic:
            counts[:, k], grading.levels[:, k] = counts[:, k].max(), grading.levels[:, k].max()
    mesh = graded(mesh.with_counts(counts), grading)
    return balanced(graded_to_corners(mesh, depths, nodes.at_depth) if depths.any() else mesh)
