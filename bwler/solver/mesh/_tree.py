"""Splitting cells, grading them towards an end, balancing, and merging."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bwler.solver._thresholds import CLOSER, EPSILON
from bwler.solver.mesh._bases import Basis, grids
from bwler.solver.mesh._faces import faces
from bwler.solver.mesh._mesh import Mesh

# A cell is at least this many floats wide, so that its nodes are distinct near its ends.
_LEAST_FLOATS = 500
# `Mesh.lineage` has a bit for each level, and a half's must fit into an int64.
_DEEPEST = 2**61
# A neighbour may be twice as long. Rounding adds a few of the `_LEAST_FLOATS` to that.
_BALANCE = 2.02


class Grading(NamedTuple):
    """How to split each cell. The arrays are `(cells, axes)`.

    Attributes:
        levels: How often to halve it.
        ends: After the first time, whether to go on with the lower half and with the upper, in
            one more dimension.
        counts: The node counts that its halves get.
        to_end: Whether each half goes on only towards its own end, if it has one.
    """

    levels: np.ndarray
    ends: np.ndarray
    counts: np.ndarray
    to_end: np.ndarray


def can_split(mesh: Mesh) -> np.ndarray:
    """`(cells, axes)`: whether rounding leaves room for halves, in the chart and in the domain."""
    least = _LEAST_FLOATS * EPSILON
    sizes = mesh.mapping.largest(np.abs(mesh.centres))
    far = np.maximum(-mesh.lower, mesh.upper)
    far[:, mesh.mapping.axes] = 1  # a neighbouring block may count from the other end
    return (mesh.widths > least * far) & (mesh.extents > least * sizes) & (mesh.lineage < _DEEPEST)


def split(mesh: Mesh, halved: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """Halves cells along some axes. Also gives each new cell's parent, and which half it is."""
    parents, indices = grids(np.zeros_like(mesh.counts), 1 + halved)
    halves = np.stack(indices, 1)
    halved = halved[parents]
    new = mesh.take(parents)
    middle = (new.lower + new.upper) / 2
    bases = (Basis() if cut else b for b, cut in zip(mesh.bases, halved.any(0), strict=True))
    new = replace(
        new,
        bases=tuple(bases),
        lower=np.where(halves == 1, middle, new.lower),
        upper=np.where(halved & (halves == 0), middle, new.upper),
        lineage=np.where(halved, 2 * new.lineage + halves, new.lineage),
    )
    return new, parents, halves


def graded(mesh: Mesh, grading: Grading) -> Mesh:
    while (halved := (grading.levels > 0) & can_split(mesh)).any():
        mesh, parents, halves = split(mesh, halved)
        levels, ends, counts, to_end, halved = (x[parents] for x in (*grading, halved))
        mesh = replace(mesh, counts=np.where(halved, counts, mesh.counts))
        goes_on = np.take_along_axis(ends, halves[..., None], 2)[..., 0] & halved
        ends = np.where(to_end[..., None], halves[..., None] == [0, 1], ends)
        grading = Grading((levels - 1) * goes_on, ends, counts, to_end)
    return mesh.trimmed()


def balanced(mesh: Mesh) -> Mesh:
    """Splits cells until none is more than twice as long as a neighbour along their face.

    In a solid, two sides may each be the longer along one axis. One of them is halved then, since
    a function that is continuous across them would have to be one polynomial on both.
    """
    while len(mesh) > 1:
        between = faces(mesh)
        lengths = np.abs(np.diff(between.spans)[..., 0])
        is_long = _BALANCE * lengths < lengths[:, ::-1]
        is_longer = (_BALANCE * lengths < CLOSER * lengths[:, ::-1])[..., mesh.domain.space]
        if len(mesh.domain.space) > 2:
            is_long[:, 0, mesh.domain.space] |= is_longer[:, 0] & is_longer[:, 1].any(
                1, keepdims=True
            )
        face, side, k = np.nonzero(is_long)
        halved = np.zeros(mesh.counts.shape, bool)
        halved[between.cells[face, side], between.axes[face, side, k]] = True
        if not (halved := halved & can_split(mesh)).any():
            break
        mesh = split(mesh, halved)[0].trimmed()
    return mesh


def siblings(mesh: Mesh, k: int) -> np.ndarray:
    """`(pairs, 2)`: the cells that are the lower and upper halves of one cell along axis k."""
    between = faces(mesh)
    others = np.arange(len(mesh.bases)) != k
    a, b = between.cells[(between.normals == k).all(1) & (between.seams < 0)].T
    same = (mesh.lower[a] == mesh.lower[b]) & (mesh.upper[a] == mesh.upper[b])
    is_pair = (mesh.lineage[a, k] % 2 == 0) & (mesh.lineage[a, k] + 1 == mesh.lineage[b, k])
    return np.stack([a, b], 1)[
        is_pair & same[:, others].all(1) & (mesh.blocks[a] == mesh.blocks[b])
    ]


def unions(mesh: Mesh, k: int, pairs: np.ndarray) -> Mesh:
    """The cells whose halves along axis k are these pairs."""
    whole = mesh.take(pairs[:, 0])
    whole.upper[:, k] = mesh.upper[pairs[:, 1], k]
    whole.lineage[:, k] //= 2
    return replace(whole, counts=mesh.counts[pairs].max(1))


def covering(meshes: Sequence[Mesh]) -> Mesh:
    """A mesh that is everywhere as fine as each of some with the same roots."""
    mesh = max(meshes, key=len)
    for other in meshes:
        while True:
            owners = mesh.locate(other.blocks, (other.lower + other.upper) / 2)
            halved = np.zeros(mesh.counts.shape, bool)
            np.logical_or.at(halved, owners, 3 * other.widths < 2 * mesh.widths[owners])
            if not (halved := halved & can_split(mesh)).any():
                break
            mesh = split(mesh, halved)[0]
    counts = mesh.counts
    for other in (other for other in meshes if other.bases == mesh.bases):
        owners = other.locate(mesh.blocks, (mesh.lower + mesh.upper) / 2)
        is_same = 2 * other.widths[owners] < 3 * mesh.widths
        counts = np.maximum(counts, other.counts[owners] * is_same)
    return balanced(mesh.with_counts(counts))
