"""Meshes whose cells are all the products of some panels along each axis."""

import math
from typing import NamedTuple

import numpy as np

from bwler.solver.mesh._mesh import Mesh

# Half of a cell needs about this share of its nodes, as the count for a layer grows as a root.
SHARE_OF_A_HALF = 0.7


class Panels(NamedTuple):
    """The shortest intervals that cells have along one axis, in order."""

    cells: np.ndarray  # for each of them, a cell that has it
    first: np.ndarray  # for each cell, the first of them that it covers
    last: np.ndarray  # and the one after its last


def panels(mesh: Mesh, k: int) -> Panels:
    breaks = np.union1d(mesh.lower[:, k], mesh.upper[:, k])
    first, last = (np.searchsorted(breaks, x[:, k]) for x in (mesh.lower, mesh.upper))
    cells = np.zeros(len(breaks) - 1, int)
    shortest = np.flatnonzero(last == first + 1)
    cells[first[shortest]] = shortest
    return Panels(cells, first, last)


def is_product(mesh: Mesh) -> bool:
    """Whether it fills a box, with the same node count in all the cells of a panel."""
    by_axis = [panels(mesh, k) for k in range(len(mesh.bases))]
    return len(mesh) == math.prod(len(axis.cells) for axis in by_axis) and all(
        (axis.last == axis.first + 1).all() and (n[axis.cells][axis.first] == n).all()
        for axis, n in zip(by_axis, mesh.counts.T, strict=True)
    )


def largest_in_panels(mesh: Mesh, numbers: np.ndarray) -> np.ndarray:
    """In a product, gives each entry of `(cells, axes, ...)` the largest of its panel's."""
    pooled = np.empty_like(numbers)
    for k in range(len(mesh.bases)):
        cells, first, _ = panels(mesh, k)
        largest = numbers[cells, k]
        np.maximum.at(largest, first, numbers[:, k])
        pooled[:, k] = largest[first]
    return pooled


def as_product(mesh: Mesh, most_cells: int) -> Mesh | None:
    """Carries each split of a box's cells across the box, unless that makes too many."""
    by_axis = [panels(mesh, k) for k in range(len(mesh.bases))]
    if math.prod(len(axis.cells) for axis in by_axis) > most_cells:
        return None
    index = np.indices([len(axis.cells) for axis in by_axis]).reshape(len(by_axis), -1)
    counts = []
    for k, (cells, first, last) in enumerate(by_axis):
        covers = (first[:, None] <= np.arange(len(cells))) & (np.arange(len(cells)) < last[:, None])
        levels = np.log2(mesh.widths[:, k, None] / mesh.widths[cells, k]).round()
        wanted = mesh.counts[:, k, None] * SHARE_OF_A_HALF**levels
        counts.append(np.ceil((wanted * covers).max(0)).astype(int)[index[k]])
    sources = np.stack([axis.cells[i] for axis, i in zip(by_axis, index, strict=True)], 1)
    lower, upper, lineage = (
        np.take_along_axis(x, sources, 0) for x in (mesh.lower, mesh.upper, mesh.lineage)
    )
    return Mesh(mesh.domain, mesh.bases, lower, upper, np.stack(counts, 1), lineage, 0 * index[0])
