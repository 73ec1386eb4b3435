"""Gives each marked cell more nodes, or splits it."""

from dataclasses import replace

import numpy as np

from bwler.solver._thresholds import CLEARLY, MARGIN, SAFETY, SAMPLES
from bwler.solver.adapt._indicators import NOISE, Indicators, without_spill
from bwler.solver.adapt._marking import SINGULAR_RATE, corner_depths
from bwler.solver.adapt._nodes import GRADED_RATE, NodeCounts
from bwler.solver.mesh._corners import graded_to_corners
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import SHARE_OF_A_HALF, largest_in_panels
from bwler.solver.mesh._tree import Grading, balanced, can_split, graded

# The most levels towards an end in one pass.
_MOST_LEVELS = 6


def _is_line(mesh: Mesh) -> bool:
    """Whether only one axis has several nodes. There a pass costs more than extra nodes do."""
    return sum(n > 1 for n in mesh.most) == 1


def _grading(
    signs: Indicators, halved: np.ndarray, wanted: np.ndarray, counts: np.ndarray, nodes: NodeCounts
) -> Grading:
    """Chooses how to split cells: towards an end at which the last modes peak, or else evenly.

    `wanted` are the nodes that the marked cells would need if they stayed whole, and 0 elsewhere.
    """
    mesh = signs.mesh
    to_end = halved & signs.ends.any(2) & (wanted > 0)
    # In curved blocks, noise from the neighbours peaks at the ends too, but along all their axes.
    sideways = np.zeros_like(signs.local)
    for k in mesh.mapping.axes:
        sideways[:, k] = signs.local[:, [j for j in mesh.mapping.axes if j != k]].max(1)
    to_end &= signs.local >= CLEARLY * sideways
    # A singularity δ beyond an end gives the rate √(2δ), and δ = 1 is wanted.
    towards = np.floor(np.log2(2 / signs.rate**2)).clip(1, _MOST_LEVELS)
    evenly = np.ceil(np.log2(mesh.counts / nodes.usual)).clip(1, 2)
    # On a line, a cell is quartered if its quarters would have the most nodes.
    evenly[(wanted > 4 * nodes.most) & _is_line(mesh)] = 2
    levels = (np.where(to_end, towards, evenly) * halved).astype(int)
    return Grading(levels, np.where(to_end[..., None], signs.ends, True), counts, to_end)


def _for_halves(
    signs: Indicators, excess: np.ndarray, nodes: NodeCounts, is_even: bool
) -> np.ndarray:
    """Gives the node counts of the halves of each cell.

    Halving a cell doubles the distance to its singularity, which is about sinh(rate).
    """
    faster = np.arcsinh(2 * np.sinh(np.minimum(signs.rate, 2 * GRADED_RATE)))
    forecast = np.ceil((excess + signs.rate * signs.mesh.counts) / faster)
    if is_even:
        return forecast.clip(nodes.usual, nodes.most if _is_line(signs.mesh) else nodes.usual)
    return forecast.clip(
        nodes.fewest, np.where(signs.rate < SINGULAR_RATE, nodes.usual, nodes.most)
    )


def _thinned(mesh: Mesh, before: Mesh, nodes: NodeCounts) -> Mesh:
    """Gives the node counts to a solid's cells that grading has made, also those made for balance.

    A half of a block keeps its nodes, for the weak singularities of the block's other edges. From
    there they fall by one in two levels, since the singular part's energy does. A cell on the edge
    itself gains from more of them what a level would, and at less cost.
    """
    parents = before.locate(mesh.blocks, (mesh.lower + mesh.upper) / 2)
    levels = np.floor(np.log2(mesh.lineage))
    counts = np.maximum(np.ceil(nodes.usual + (3 - levels) / 2), nodes.fewest + 1)
    corners = mesh.corners()
    assert corners is not None
    is_new = (mesh.lineage != before.lineage[parents]) & (levels > 1)
    is_at_edge = np.zeros(mesh.counts.shape, bool)
    is_at_edge[corners.cells[:, None], corners.axes] = True
    is_at_edge &= (mesh.lineage != before.lineage[parents]).any(1, keepdims=True)
    is_inner = is_new[corners.cells[:, None], corners.axes].all(1)
    counts[corners.cells[is_inner, None], corners.axes[is_inner]] += 2
    return mesh.with_counts(np.where(is_new, counts, before.counts[parents] + 2 * is_at_edge))


def _graded_further(mesh: Mesh, depths: np.ndarray, nodes: NodeCounts) -> Mesh:
    """Grades towards corners, or towards a solid's edges.

    There a pass adds only so many cells, since edges beside a steep solution only look singular.
    """
    if len(mesh.domain.space) <= 2:
        return balanced(graded_to_corners(mesh, depths, nodes.at_depth))
    most = len(mesh) + SAMPLES
    for deepest in range(depths.max(), 0, -1):
        finer = graded_to_corners(mesh, depths.clip(max=deepest), nodes.at_depth)
        if len(finer) <= most:
            break
    return _thinned(balanced(finer), mesh, nodes)


def refined(
    signs: Indicators,
    chosen: np.ndarray,
    allowed_error: float,
    nodes: NodeCounts,
    *,
    kept: np.ndarray | None = None,
    is_even: bool = False,
    has_layers: bool = False,
) -> Mesh:
    """Gives cells more nodes where their coefficients fall fast enough, and splits the others.

    Args:
        kept: The axes that stay as they are.
        is_even: Whether cells keep the usual counts at least, as for features that move.
        has_layers: Whether thin layers spread. Where two meet, a corner only looks singular.
    """
    given = signs.local
    clean = without_spill(signs)
    signs = replace(signs, ends=clean.ends) if is_even else clean
    mesh = signs.mesh
    rate = signs.rate
    allowed = np.maximum(signs.allowed(allowed_error), NOISE / 2)
    chosen = chosen & (signs.local > np.minimum(allowed, given / 2))
    excess = np.log((SAFETY * signs.local / allowed).clip(1))
    wanted = mesh.counts + np.ceil(excess / np.minimum(rate, 2 * GRADED_RATE)).clip(1).astype(int)
    enough = (signs.tails > allowed[..., None] / MARGIN).sum(2) + 1
    fewest = nodes.usual if is_even else nodes.fewest
    counts = np.where(chosen, wanted, np.minimum(np.maximum(enough, fewest), mesh.counts))
    if len(mesh.mapping.axes) > 2:  # few nodes show too slow a rate, and halves there are dear
        counts = np.where(
            (mesh.counts < nodes.usual) & (rate > SINGULAR_RATE),
            np.minimum(counts, nodes.most),
            counts,
        )
    halved = (counts > nodes.most) & can_split(mesh) & (chosen | (len(mesh) == 1))
    counts = np.minimum(counts, np.maximum(nodes.most, mesh.counts))
    if kept is not None:
        counts = np.where(kept, mesh.counts, counts)
        halved = halved & ~kept

    in_halves = np.where(halved, _for_halves(signs, excess, nodes, is_even), nodes.usual)
    grading = _grading(signs, halved, wanted * chosen, in_halves.astype(int), nodes)
    if nodes.are_shared:
        counts = largest_in_panels(mesh, counts)
        in_halves = np.where(halved, grading.counts, np.ceil(SHARE_OF_A_HALF * counts).astype(int))
        grading = grading._replace(counts=in_halves, ends=grading.ends & halved[..., None])
        if is_even:  # a peak beside a panel's end only looks singular
            grading = grading._replace(levels=grading.levels.clip(max=1))
        grading = Grading(*(largest_in_panels(mesh, x) for x in grading))
    depths = np.zeros(0, int)
    if not any(basis.periodic for basis in mesh.bases) and (corners := mesh.corners()):
        depths = corner_depths(signs, corners, halved, max(allowed_error, NOISE) / SAFETY)
        depths[corners.points[has_layers & ~corners.is_reentrant]] = 0
        is_graded = depths[corners.points] > 0
        grading.levels[corners.cells[is_graded, None], corners.axes[is_graded]] = 0
    for k, basis in enumerate(mesh.bases):  # a Fourier axis is the same in every cell
        if basis.periodic:
            counts[:, k] = counts[:, k].max()
            grading.levels[:, k] = grading.levels[:, k].max()
    mesh = graded(mesh.with_counts(counts), grading)
    if has_layers:  # a layer reaches the larger cells later, when it needs more digits
        least = nodes.usual + 3 - np.log2(mesh.lineage).astype(int)
        mesh = mesh.with_counts(
            np.where(mesh.lineage > 1, np.maximum(mesh.counts, least), mesh.counts)
        )
    return _graded_further(mesh, depths, nodes) if depths.any() else balanced(mesh)
