"""Least squares in boxes that the domain's shapes cut."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.solver._thresholds import MARGIN
from bwler.solver.discretise._interfaces import CutInterfaces
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block
from bwler.solver.factors._sparse_qr import LEAST_PIVOT, SparseQR
from bwler.solver.schemes._elements import Elements

# The weight of a cut cell's rows beside a whole cell's, since it has far more rows than unknowns.
_CUT_WEIGHT = 1e-2


class CutCells(Elements):
    """A cut cell has a list of points within the domain, over twice as many as it has nodes."""

    description = "least-squares collocation on cells that the shapes cut"
    is_traceable = False
    # Nothing else determines a cut cell's values outside the domain. A weaker pull would drown in
    # the rounding of the factorisation, and a stronger one would bias the solution.
    regularisation = MARGIN * LEAST_PIVOT

    def interfaces(self) -> Iterator[Block]:
        return CutInterfaces(self.system, self.layout, self.kinds(None)).blocks()

    def constraints(self) -> Iterator[Block]:
        system = self.system
        layout = self.layout
        d = len(self.mesh.bases)
        for integral in system.integrals:
            is_solid = len(system.domain.space) > 2
            remedy = "Fix a value at a point" if is_solid else "Leave out the grid"
            raise NotImplementedError(
                f"{integral.label} cannot be taken over cells that a shape cuts. {remedy}"
            )
        cells = np.flatnonzero(self.mesh.cut)
        terms = [(f, (0,) * d) for f in range(self.shape[0])]
        pull = Residual.of_terms(terms, "the extension", weight=self.regularisation**2)
        yield Block(
            system, pull, (), layout.gridded(cells, ["nodes"] * d, layout.spans(len(cells)))
        )

    @functools.cached_property
    def _cell_weights(self) -> np.ndarray:
        """The weight of each cell's rows. A cut cell counts for more if it is thin."""
        cut = self.mesh.cut
        widths = self.mesh.widths[:, self.mesh.domain.space]
        thinness = widths.max(1) / widths.min(1)
        return np.where(cut, thinness / thinness.max() * (1 if cut.all() else _CUT_WEIGHT), 1)

    def _point_weights(self, points: Points) -> np.ndarray:
        in_cut = self._cell_weights[points.owners]
        in_whole = super()._point_weights(points)
        return np.where(self.mesh.cut[points.owners], in_cut, in_whole)

    def visible(self, x: Tensor) -> Tensor:
        samples = torch.cat([points.values(x) for points, _ in self.quadrature], 1)
        return samples * math.sqrt(len(self.mesh) / samples.shape[1])

    def rounding_size(self, x: Tensor) -> float:
        return max(super().rounding_size(x), x.norm().item())

    def _fronts(self, unknowns: np.ndarray, interfaces: np.ndarray) -> tuple[np.ndarray, float]:
        return 2.5 * unknowns * self.mesh.cut, 1.0

    def _planned(self, jacobian: Jacobian, damping: float) -> SparseQR:
        least_pivot = LEAST_PIVOT * self._cell_weights.min()
        return SparseQR(jacobian, damping, least_pivot, has_chords=False)

    def plain_error(self, tol: float) -> float:
        """No error is plain, since the coefficients of a cut cell say nothing of it."""
        return math.inf
