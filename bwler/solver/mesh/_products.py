"""Meshes whose cells are all the products of some panels along each axis."""

import math
from typing import NamedTuple

import numpy as np

from bwler.solver.mesh._mesh import Mesh

# Half of a cell needs about this share of its nodes.
_SHARE_OF_A_HALF = 0.7


class Panels(NamedTuple):
    """The shortest intervals that cells have along one axis, in order."""

    cells: np.ndarray  # for each of them, a cell that has it
    first: np.ndarray  # for each cell, the first of them that it covers
    last: np.ndarray  # and the one after its last


def panels(mesh: Mesh, k: int) -> Panels:
    breaks = np.union1d(mesh.lower[:, k], mesh.upper[:, k])
    first, last = (np.searchsorted(breaks, x[:, k]) for x in (mesh.lower, mesh.upper))
    cells, own = np.zeros(len(breaks) - 1, int), np.flatnonzero(last == first + 1)
    cells[first[own]] = own
    return Panels(cells, first, last)


def is_product(mesh: Mesh) -> bool:
    """Whether it fills a box, with the same node count in all the cells of a panel."""
    found = [panels(mesh, k) for k in range(len(mesh.bases))]
    return len(mesh) == math.prod(len(own.cells) for own in found) and all(
        (own.last == own.first + 1).all() and (n[own.cells][own.first] == n).all()
        for own, n in zip(found, mesh.counts.T, strict=True)
    )


def as_product(mesh: Mesh, most_cells: int) -> Mesh | None:
    """With each split of a box's cells carried across the box, unless that makes too many."""
    found = [panels(mesh, k) for k in range(len(mesh.bases))]
    if math.prod(len(own.cells) for own in found) > most_cells:
        return None
    index, counts = np.indices([len(own.cells) for own in found]).reshape(len(found), -1), []
    for k, (cells, first, last) in enumerate(found):
        covers = (first[:, None] <= np.arange(len(cells))) & (np.arange(len(cells)) < last[:, None])
        levels = np.log2(mesh.widths[:, k, None] / mesh.widths[cells, k]).round()
        wanted = mesh.counts[:, k, None] * _SHARE_OF_A_HALF**levels
        counts.append(np.ceil((wanted * covers).max(0)).astype(int)[index[k]])
    sources = np.stack([own.cells[i] for own, i in zip(found, index, strict=True)], 1)
    lower, upper, lineage = (
        np.take_along_axis(x, sources, 0) for x in (mesh.lower, mesh.upper, mesh.lineage)
    )
    return Mesh(mesh.domain, mesh.bases, lower, upper, np.stack(counts, 1), lineage, 0 * index[0])
