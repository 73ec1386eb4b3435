"""The continuous functions on a mesh, as a subspace of its cells' coefficients."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from bwler._native import extension
from bwler.solver._thresholds import EPSILON, MARGIN, NEGLIGIBLE, SAMPLES
from bwler.solver.discretise._padded import Tables
from bwler.solver.discretise._points import Points, linearly
from bwler.solver.discretise._rules import Line, distinct
from bwler.solver.galerkin import _shapes
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.mesh._bases import grids
from bwler.solver.mesh._faces import Faces, faces
from bwler.solver.mesh._mesh import Mesh


def has_hats(mesh: Mesh, k: int) -> bool:
    """Fourier modes are continuous as they are, and so is the one constant of an instant."""
    return not mesh.bases[k].periodic and mesh.most[k] > 1


def _spans(mesh: Mesh, between: Faces) -> np.ndarray:
    """The faces' spans, without the rounding that small cells leave in them."""
    sizes = np.maximum(np.abs(mesh.lower), np.abs(mesh.upper))
    sizes[:, mesh.mapping.axes] = 1
    blur = 2 * MARGIN * EPSILON * (sizes / mesh.widths).max(1)[between.cells].max(1) + NEGLIGIBLE
    quarters = np.round(2 * between.spans) / 2
    is_close = np.abs(quarters - between.spans) < blur[:, None, None, None]
    return np.where(is_close, quarters, between.spans)


def _ties(mesh: Mesh) -> tuple[np.ndarray, ...]:
    """The arguments of the extension's `ContinuousBasis`, after the node counts.

    In the plane, a cell that hangs on a longer one matches only as many functions as it has. It
    would otherwise hold the whole of that side to its own degree.
    """
    between = faces(mesh)
    spans = _spans(mesh, between)
    widths = np.abs(np.diff(spans)[..., 0])
    if not np.isin(widths.max(1), (0, 2)).all():
        raise UnsuitedError("the sides of two cells overlap, and neither lies within the other")
    counts = np.take_along_axis(mesh.counts[between.cells], between.axes, 2)
    may_match_fewer = len(mesh.domain.space) < 3
    lengths = np.where((widths < 2) & may_match_fewer, 0, counts).max(1)
    lengths[widths[:, 0] == 0] = 1
    n = max(*mesh.most, 2)
    keys, kinds = distinct(spans[..., 0].ravel(), spans[..., 1].ravel())
    restrictions = np.reshape([_shapes.restriction(n, *key) for key in keys], (-1, n, n))
    return between.cells, between.axes, kinds, lengths, restrictions


def times(matrix: sparse.sparray, batch: np.ndarray) -> np.ndarray:
    """Applies a matrix to each row. Long rows go one by one, since transposing them is slow."""
    if len(batch) == 1:
        return (matrix @ batch[0])[None]
    if batch.shape[1] < SAMPLES * len(batch):
        return (matrix @ batch.T).T
    found = np.empty((len(batch), matrix.shape[0]))
    for row, given in zip(found, batch, strict=True):
        row[:] = matrix @ given
    return found


def cellwise(mesh: Mesh, matrix_for: Callable[[int], np.ndarray]) -> Tables:
    """A Kronecker product of square matrices in each cell. They depend on the node counts alone."""
    tables = []
    starts = np.empty_like(mesh.counts)
    for k, most in enumerate(mesh.most):
        counts, index = np.unique(mesh.counts[:, k], return_inverse=True)
        firsts = counts.cumsum() - counts
        table = np.zeros((counts.sum(), most))
        for first, n in zip(firsts.tolist(), counts.tolist(), strict=True):
            table[first : first + n, :n] = matrix_for(n) if has_hats(mesh, k) else np.eye(n)
        tables.append(table)
        starts[:, k] = firsts[index]
    return Tables(mesh, np.arange(len(mesh)), starts, mesh.counts, lambda k, _: tables[k])


class _Cellwise:
    def __init__(self, mesh: Mesh, matrix_for: Callable[[int], np.ndarray]) -> None:
        sampler = cellwise(mesh, matrix_for).native(0)
        self.apply = functools.partial(sampler.transform, False)
        self.adjoint = functools.partial(sampler.transform, True)


class Continuous:
    """Its maps take NumPy arrays `(batch, numbers)`, and the threads that they may use.

    Attributes:
        basis: From the unknowns of one field to each cell's coefficients of the `shapes`.
        hangs: Whether some cell's side is only a part of its neighbour's.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._native = extension.solver.ContinuousBasis(mesh.counts, *_ties(mesh))
        self.width: int = self._native.width
        self.basis = sparse.csr_array(self._native.arrays(), (mesh.size, self.width))
        self.hangs = bool((np.abs(self.basis.data) != 1).any())
        self._transposed = self.basis.T
        self._chebyshev = _Cellwise(mesh, _shapes.to_chebyshev)
        self._sizes = mesh.counts.prod(1)

    @functools.cached_property
    def dissection(self) -> Any:
        return extension.solver.Dissection(self._native, np.append(0, self._sizes.cumsum()))

    def spread(self, unknowns: np.ndarray) -> np.ndarray:
        """Gives the cells' coefficients of the `shapes`."""
        return times(self.basis, unknowns)

    def gathered(self, by_cell: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        return times(self._transposed, by_cell)

    def coefficients(self, unknowns: np.ndarray, threads: int) -> np.ndarray:
        """Gives Chebyshev's coefficients, in which the solver holds a function."""
        return self._chebyshev.apply(self.spread(unknowns), threads)

    def moments(self, coefficients: np.ndarray, threads: int) -> np.ndarray:
        """The transpose of `coefficients`."""
        return self.gathered(self._chebyshev.adjoint(coefficients, threads))

    def sizes(self, squares: np.ndarray) -> np.ndarray:
        """From the energies of the cells' functions, to about those of the unknowns'."""
        return (self._transposed.power(2) @ squares.T).T

    @functools.cached_property
    def is_highest(self) -> np.ndarray:
        """The unknowns without which every cell has one degree less along each axis."""
        mesh = self.mesh
        owners, indices = grids(0 * mesh.counts, mesh.counts)
        is_last = [
            (indices[k] == mesh.counts[owners, k] - 1) & has_hats(mesh, k)
            for k in mesh.domain.space
        ]
        return self.sizes(1.0 * np.any(is_last, 0)[None])[0] > 0

    def lowered(self, x: Tensor) -> Tensor:
        """Takes those out of continuous functions `(..., size)`."""
        to_shapes = _Cellwise(self.mesh, _shapes.from_chebyshev)

        def apply(y: np.ndarray, threads: int) -> np.ndarray:
            unknowns = times(self.averages, to_shapes.apply(y, threads))
            return y - self.coefficients(unknowns * self.is_highest, threads)

        def adjoint(y: np.ndarray, threads: int) -> np.ndarray:
            moments = self.moments(y, threads) * self.is_highest
            return y - to_shapes.adjoint(times(self.averages.T, moments), threads)

        return linearly(apply, adjoint, x.reshape(-1, x.shape[-1])).view(x.shape)

    @functools.cached_property
    def shares(self) -> sparse.csr_array:
        """`(cells, unknowns)`: each unknown, shared out among the cells that have it."""
        weights = np.abs(self.basis.data)
        weights /= np.bincount(self.basis.indices, weights)[self.basis.indices]
        starts = self.basis.indptr[np.append(0, self._sizes.cumsum())]
        return sparse.csr_array((weights, self.basis.indices, starts), (len(self.mesh), self.width))

    def weighted_averages(self, says: np.ndarray) -> sparse.csr_array:
        """A left inverse of `basis`, in which each of the cells' functions has so much say."""
        basis = self.basis
        entries = np.diff(basis.indptr)
        weights = (says * (entries == 1)).repeat(entries)
        weights /= np.bincount(basis.indices, weights * basis.data**2)[basis.indices]
        return sparse.csr_array((weights * basis.data, basis.indices, basis.indptr), basis.shape).T

    @functools.cached_property
    def averages(self) -> sparse.csr_array:
        """The one in which a larger cell has more say."""
        return self.weighted_averages(self.mesh.shares.repeat(self._sizes))

    @functools.cached_property
    def _projection(self) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        to_shapes = _Cellwise(self.mesh, _shapes.from_chebyshev)
        inner = _Cellwise(self.mesh, _shapes.same_moments)

        def apply(x: np.ndarray, threads: int) -> np.ndarray:
            given = to_shapes.apply(x, threads)
            change = self.spread(times(self.averages, given)) - given
            return x + self._chebyshev.apply(change - inner.apply(change, threads), threads)

        def adjoint(y: np.ndarray, threads: int) -> np.ndarray:
            change = self._chebyshev.adjoint(y, threads)
            change -= inner.adjoint(change, threads)
            return y + to_shapes.adjoint(
                times(self.averages.T, self.gathered(change)) - change, threads
            )

        return apply, adjoint

    def projected(self, x: Tensor) -> Tensor:
        """Makes functions `(..., size)` continuous. Within each cell they keep their moments."""
        return linearly(*self._projection, x.reshape(-1, x.shape[-1])).view(x.shape)


def shape_table(mesh: Mesh, k: int, line: Line, order: int) -> np.ndarray:
    if not has_hats(mesh, k):
        return line.modes(mesh.most[k], order)
    return _shapes.table(line.table.points.tobytes(), mesh.most[k], order)


def shape_tables(points: Points, coarser: Mesh | None = None) -> Tables:
    """Those of the points' mesh, or of the same cells with fewer nodes."""
    mesh = coarser or points.mesh
    tables = Tables.at(points, lambda k, order: shape_table(mesh, k, points.lines[k], order))
    return tables._replace(mesh=mesh)
