"""The exact solve on the functions of low degree, which are a subspace of a mesh's own."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import PATIENCE
from bwler.solver.discretise._space import Space
from bwler.solver.factors._sparse_lu import factorised, forecast_on
from bwler.solver.galerkin._blocks import continuous_on
from bwler.solver.galerkin._continuous import times
from bwler.solver.galerkin._neumann import by_parts
from bwler.solver.galerkin._products import Product
from bwler.solver.mesh._mesh import Mesh

# Its factor may take as long as this many iterations of the whole cycle.
_ITERATIONS = 6


def coarse_mesh(mesh: Mesh, fields: int, stages: int = 1) -> Mesh:
    """The same cells with as many nodes as a cheap factor allows, and three at least.

    A cell keeps more of them along its longer axes, whose modes vary as slowly as its lowest do.
    """
    extents = mesh.extents[:, mesh.domain.space]
    ratios = np.ones(mesh.counts.shape)
    ratios[:, mesh.domain.space] = np.sqrt(extents / extents.min(1, keepdims=True))
    allowed = _ITERATIONS * stages * _cost.two_level_cycle(fields * mesh.size)
    for n in range(max(mesh.most), 2, -1):
        counts = np.minimum(mesh.counts, np.maximum(n, np.round((n - 1) * ratios)))
        flops, entries = forecast_on(coarse := mesh.with_counts(counts), fields * min(stages, 2))
        copies = max(stages / 2, 1)
        if _cost.sparse_lu(copies * flops, copies * entries).seconds < allowed or n < PATIENCE:
            return coarse
    return mesh


class CoarseSolve:
    """It maps rows `(rates, batch, fields, width)` to unknowns.

    Args:
        parts: The products for each order in time, whose rates are complex if there are several.
        row_scales: `(fields, width)`: about one over each row's diagonal.
        least_pivot: See `factorised`.
    """

    def __init__(
        self,
        space: Space,
        parts: Sequence[Sequence[Product]],
        rates: np.ndarray,
        row_scales: np.ndarray,
        monitor: Monitor,
        least_pivot: float,
    ) -> None:
        mesh = space.mesh
        stages = len(rates) * (1 + np.iscomplexobj(rates))
        coarse = space.layout.kept(
            ("coarse", space.shape[0], stages),
            lambda: Space(space.system, coarse_mesh(mesh, space.shape[0], stages), space.device),
        )
        self.counts = coarse.mesh.counts
        places = np.flatnonzero(mesh.within(self.counts)[mesh.within(mesh.counts)])
        averages = sparse.csc_array(continuous_on(space.layout).averages)[:, places]
        self._prolongation = sparse.csr_array(averages @ continuous_on(coarse.layout).basis)
        self._restriction = sparse.csr_array(self._prolongation.T)
        self._scales = 1 / times(self._restriction.power(2), 1 / row_scales)
        powers = rates[:, None] ** np.arange(len(parts))
        mixings = powers[..., None, None]
        if np.iscomplexobj(rates):
            mixings = mixings.real * np.eye(2) + mixings.imag * np.array([[0, -1], [1, 0]])
        self._native, self.cost = factorised(
            coarse, parts, mixings, self._scales, 0, monitor, least_pivot
        )

    def __call__(self, rows: np.ndarray, is_transposed: bool, threads: int) -> np.ndarray:
        """A complex matrix is transposed and conjugated."""
        x = by_parts(partial(times, self._restriction), rows)
        x = x if is_transposed else x * self._scales
        stages = np.stack([x.real, x.imag], 2) if np.iscomplexobj(x) else x[:, :, None]
        by_sample = stages.swapaxes(0, 1)
        solved = self._native.solve(by_sample.reshape(len(by_sample), -1), is_transposed, threads)
        stages = solved.reshape(by_sample.shape).swapaxes(0, 1)
        x = stages[:, :, 0] + 1j * stages[:, :, 1] if np.iscomplexobj(x) else stages[:, :, 0]
        return by_parts(
            partial(times, self._prolongation), x * self._scales if is_transposed else x
        )
