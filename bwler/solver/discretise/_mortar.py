"""The rows that join cells: the jumps across their faces, tested against polynomials.

Where both sides of a face have the same points, a row is the jump at one of them. Elsewhere the
faces that overlap form a cluster with two mortar sides. A row then belongs to a point of a cell's
side, and is the integral of the jump against that point's cardinal function: a mortar method. The
richer mortar side tests the values and the other one the fluxes, so each gets as many rows as it
would with a conforming neighbour, and no flux is lost between them.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from bwler._native import extension
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE
from bwler.solver.discretise._layout import CutLayout, Layout, layout_of
from bwler.solver.discretise._points import Points, linearly, natively
from bwler.solver.discretise._rules import Gauss, Kind, Line, distinct, rule
from bwler.solver.mesh._bases import grids
from bwler.solver.mesh._faces import Faces


class Mortar:
    """A sparse matrix from numbers at points to rows."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    @classmethod
    def of_entries(
        cls, rows: np.ndarray, points: np.ndarray, values: np.ndarray, count: int
    ) -> "Mortar":
        """Makes a mortar on `count` points from its entries. Rows with no entry are left out."""
        number = (np.bincount(rows) > 0).cumsum() - 1
        return cls(sparse.csr_array((values, (number[rows], points)), (number[-1] + 1, count)))

    @functools.cached_property
    def native(self) -> Any:
        return extension.solver.Mortar(self.matrix.indptr, self.matrix.indices, self.matrix.data)

    def __call__(self, x: Tensor) -> Tensor:
        """Applies the matrix along the last dimension, in a way that autograd can follow."""
        return linearly(lambda x, _: (self.matrix @ x.T).T, lambda y, _: y @ self.matrix, x)

    def transposed(self, y: Tensor) -> Tensor:
        return natively(lambda y, _: y @ self.matrix, y)

    def lengths(self, lengths: np.ndarray) -> np.ndarray:
        """Estimates the lengths of the mortar's rows from the lengths of the rows at its points."""
        return -self.least(-lengths) * np.sqrt(2)

    def least(self, numbers: np.ndarray) -> np.ndarray:
        """For each row, the least of some numbers at its points."""
        return np.minimum.reduceat(numbers[self.matrix.indices], self.matrix.indptr[:-1])

    @property
    def ends(self) -> np.ndarray:
        """`(2, rows)`: a point on each side of each row."""
        return self.matrix.indices[np.stack([self.matrix.indptr[:-1], self.matrix.indptr[1:] - 1])]


@functools.lru_cache(maxsize=1024)
def _tests(
    periodic: bool, kind: Kind, n: int, first: float, last: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries (cell's point, quadrature point, value) along one axis of a cell with n nodes.

    The quadrature has `count` points from `first` to `last`. With none, the sides conform.
    """
    cell_rule = rule(periodic, kind, n, first, last) if first == last else rule(periodic, kind, n)
    if not count:
        index = np.arange(len(cell_rule.points))
        return index, index, np.ones(len(index))
    x = cell_rule.points[~cell_rule.is_extra]
    quadrature = rule(False, Gauss(0), count, first, last)
    cardinal = np.linalg.inv(legvander(x, len(x) - 1))  # in Legendre's polynomials
    matrix = (legvander(quadrature.points, len(x) - 1) @ cardinal / cardinal[0]).T
    matrix *= quadrature.weights * abs(last - first) / 2
    i, q = np.nonzero(np.abs(matrix) > NEGLIGIBLE / MARGIN)
    return i, q, matrix[i, q]


class Interface:
    """The points on both sides of some faces between whole cells, and their mortars."""

    def __init__(
        self, layout: Layout, faces: Faces, kinds: Sequence[Kind], is_in_time: bool
    ) -> None:
        mesh = layout.mesh
        self.faces = faces
        self.kinds = kinds
        self._nodes = np.take_along_axis(layout.counts[faces.cells], faces.axes, 2)
        first, last = np.moveaxis(faces.spans, -1, 0)
        # The points that each side's cell has along each axis.
        self._point_counts = np.ones_like(self._nodes)
        for k, (basis, kind) in enumerate(zip(mesh.bases, kinds, strict=True)):
            counts, index = np.unique(self._nodes[..., k], return_inverse=True)
            sizes = [(~rule(basis.periodic, kind, n).is_extra).sum() for n in counts.tolist()]
            self._point_counts[..., k] = np.where(
                first[..., k] == last[..., k], 1, np.take(sizes, index).reshape(-1, 2)
            )
        conforms = (first == last).all(1) | (
            (np.abs(last - first) == 2).all(1) & (self._nodes[:, 0] == self._nodes[:, 1])
        )
        self._quadrature = np.where(conforms, 0, self._point_counts.max(1))

        # From the order in which the sides' axes match, back to each cell's own.
        both = np.stack([self._quadrature] * 2, 1)
        columns = [
            np.take_along_axis(x, faces.axes, 2).reshape(-1, len(kinds))
            for x in (self._nodes, first, last, both)
        ]
        lines = []
        for k, (basis, kind) in enumerate(zip(mesh.bases, kinds, strict=True)):
            keys, index = distinct(*(x[:, k] for x in columns))
            rules = [
                rule(False, Gauss(0), q, a, b) if q else rule(basis.periodic, kind, n, a, b)
                for n, a, b, q in keys
            ]
            lines.append(Line(basis, rules, index, kind))
        self.points = Points(mesh, layout.device, faces.cells.ravel(), lines)
        self._all_conform = bool(conforms.all())
        self._is_in_time = is_in_time
        self._mortars: dict[bool, Mortar] = {}

    @functools.cached_property
    def _sides(self) -> np.ndarray:
        """`(faces, 2)`: a number for each side of a cell. A face may be only part of one."""
        faces = self.faces
        across = faces.spans[..., 0][faces.axes == faces.normals[..., None]].reshape(-1, 2)
        codes = (faces.cells * len(self.kinds) + faces.normals) * 2 + (across > 0)
        return np.unique(codes, return_inverse=True)[1].reshape(-1, 2)

    @functools.cached_property
    def _richer(self) -> np.ndarray:
        """For each face, the mortar side that has more points. In time, it is the later one."""
        sides = self._sides
        if self._is_in_time or self._all_conform:
            return np.ones(len(sides), int)
        count = sides.max() + 1
        excess = np.zeros(sides.max() + 1)
        graph = sparse.coo_array((np.ones(len(sides)), tuple(sides.T)), (count, count))
        clusters = connected_components(graph, directed=False)[1]
        excess[sides] = self._point_counts.prod(2) * [-1, 1]
        return (np.bincount(clusters, excess) >= 0)[clusters[sides[:, 0]]].astype(int)

    def mortar(self, for_values: bool) -> Mortar:
        if (key := for_values or self._all_conform) not in self._mortars:
            self._mortars[key] = self._build(self._richer if key else 1 - self._richer)
        return self._mortars[key]

    def _build(self, testing_side: np.ndarray) -> Mortar:
        faces = self.faces
        points = self.points
        tester = (np.arange(len(testing_side)), testing_side)
        tables = []
        starts = []
        counts = []
        for k, (basis, kind) in enumerate(zip(points.mesh.bases, self.kinds, strict=True)):
            spans = faces.spans[tester][:, k]
            keys, index = distinct(self._nodes[tester][:, k], *spans.T, self._quadrature[:, k])
            entries = [_tests(basis.periodic, kind, *key) for key in keys]
            lengths = np.array([len(i) for i, _, _ in entries])
            tables.append([np.concatenate(column) for column in zip(*entries, strict=True)])
            starts.append((lengths.cumsum() - lengths)[index])
            counts.append(lengths[index])
        face, indices = grids(np.stack(starts, 1), np.stack(counts, 1))

        rows = self._sides[tester][face]
        values = np.ones(len(face))
        places = []
        for (i, q, weights), index in zip(tables, indices, strict=True):
            rows = rows * (i.max() + 1) + i[index]
            values = values * weights[index]
            places.append(q[index])
        columns = self._pairs(face, places)
        return Mortar.of_entries(
            rows.repeat(2), columns.ravel(), np.outer(values, [1, -1]).ravel(), points.count
        )

    def _pairs(self, face: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
        """`(count, 2)`: the points on both sides, from their face and their place on it."""
        points = self.points
        axes = self.faces.axes
        strides = points.sizes[:, None] // points.counts.cumprod(1)
        strides = np.take_along_axis(strides.reshape(axes.shape), axes, 2)
        pairs = (points.sizes.cumsum() - points.sizes).reshape(-1, 2)[face]
        for k, place in enumerate(places):
            pairs += strides[face, :, k] * place[:, None]
        return pairs

    def pairs(self) -> np.ndarray:
        """`(count, 2)`: each point of a face's first cell, and the same point of its second."""
        counts = np.take_along_axis(self.points.counts[::2], self.faces.axes[:, 0], 1)
        return self._pairs(*grids(0 * counts, counts))

    def normals(self) -> np.ndarray:
        """`(points, axes)`: the unit normal from each face's first cell."""
        faces = self.faces
        points = self.points
        ends = faces.spans[..., 0][faces.axes == faces.normals[..., None]].reshape(-1, 2)
        signs = points.of_elements((ends * [1, -1]).ravel())
        return points.metric.normals(points.of_elements(faces.normals.ravel())) * signs[:, None]


def between_cut_cells(
    layout: CutLayout, faces: Faces, k: int, kinds: Sequence[Kind]
) -> Iterator[tuple[Points, Mortar]]:
    """The jumps at points of the faces across axis k that have the domain on both sides."""
    mesh = layout.mesh
    region = layout.region
    space = list(layout.space)
    assert region is not None
    below, above = [], []
    for (a, b), lower, upper in zip(
        faces.cells, mesh.lower[faces.cells].max(1), mesh.upper[faces.cells].min(1), strict=True
    ):
        lower[k] = mesh.lower[a, k]
        upper[k] = mesh.upper[a, k]
        here = layout.fill(lower, upper, layout.counts[[a, b]].max(0), ((k, 1),))[0]
        there = here.copy()
        if k in space:
            j = space.index(k)
            there[:, j] = (
                mesh.lower[b, k] + region.nudges(mesh.lower[b, space], mesh.upper[b, space])[j]
            )
            here, there = (x[region.depth(there) > 0] for x in (here, there))
            there[:, j] = mesh.lower[b, k]
        below.append(here)
        above.append(there)
    # Along time, both sides take the same number of points.
    even = layout_of(mesh, layout.device, np.broadcast_to(layout.counts.max(0), mesh.counts.shape))
    for points in even.listed(
        faces.cells.T.ravel(), kinds, np.concatenate(faces.spans.swapaxes(0, 1)), below + above
    ):
        half = points.count // 2
        rows = np.tile(np.arange(half), 2)
        signs = np.repeat([1.0, -1.0], half)
        yield points, Mortar.of_entries(rows, np.arange(2 * half), signs, 2 * half)
