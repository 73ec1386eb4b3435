"""The faces between cells. They may hang: one side of a cell can meet several cells."""

from typing import NamedTuple

import numpy as np

from bwler.solver._thresholds import ROUGH
from bwler.solver.mesh._bases import runs
from bwler.solver.mesh._mesh import CellSides, Mesh


class Faces(NamedTuple):
    """Each face lies between two cells. Along a box's axis the lower one comes first.

    Attributes:
        cells, normals: `(faces, 2)`: the cells, and the axis of each that crosses the face.
        axes: `(faces, 2, axes)`: each cell's axes, in the order in which they match the other's.
        spans: `(faces, 2, axes, 2)`: in that order, where the face starts and ends in the
            reference element. Across the face both are -1 or 1.
        seams: For a face across which the domain is periodic, that axis. Otherwise -1.
    """

    cells: np.ndarray
    normals: np.ndarray
    axes: np.ndarray
    spans: np.ndarray
    seams: np.ndarray

    def take(self, chosen: np.ndarray) -> "Faces":
        return Faces(*(x[chosen] for x in self))


def _find(mesh: Mesh) -> Faces:
    parts = [mesh.sides(k, end) for k in range(len(mesh.bases)) for end in (0, 1)]
    sides = CellSides(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((sides.banks, *sides.planes.T))
    planes, banks = sides.planes[order], sides.banks[order]
    group = np.append(0, (planes[1:] != planes[:-1]).any(1).cumsum())
    # Every side on bank 0 is paired with every side on bank 1 of its plane.
    opposite = np.bincount(group, banks).astype(int)
    starts = np.bincount(group).cumsum() - opposite
    first_side, place = runs(opposite[group] * (banks == 0))
    pairs = order[np.stack([first_side, starts[group[first_side]] + place], 1)]

    low, high = sides.spans.min(2), sides.spans.max(2)
    for k in range(len(mesh.bases)):
        a, b = low[pairs.T, k], high[pairs.T, k]
        # Sides that share less than this only touch, but for rounding.
        pairs = pairs[np.minimum(*b) - np.maximum(*a) > ROUGH * np.minimum(*(b - a))]
    shared = np.stack([low[pairs].max(1), high[pairs].min(1)], -1)[:, None]
    first, last = sides.spans[pairs][..., :1], sides.spans[pairs][..., 1:]
    spans = (2 * (shared - first) / (last - first) - 1).clip(-1, 1)
    axes = sides.axes[pairs]
    across = axes == sides.normals[pairs][..., None]
    spans[across] = (2.0 * sides.ends[pairs] - 1).reshape(-1, 1)
    return Faces(sides.cells[pairs], sides.normals[pairs], axes, spans, sides.seams[pairs[:, 0]])


def faces(mesh: Mesh) -> Faces:
    if "faces" not in mesh.memo:
        mesh.memo["faces"] = _find(mesh)
    return mesh.memo["faces"]


def largest_beside(mesh: Mesh, numbers: np.ndarray) -> np.ndarray:
    """For each cell, the largest of its neighbours' numbers, or 0."""
    largest = np.zeros(len(mesh))
    pairs = faces(mesh).cells
    np.maximum.at(largest, pairs.ravel(), numbers[pairs[:, ::-1].ravel()])
    return largest
