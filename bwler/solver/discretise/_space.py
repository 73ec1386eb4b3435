"""The unknowns of a system on a mesh, and their norms over the domain."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver.discretise._layout import Layout, layout_of
from bwler.solver.discretise._mortar import Mortar
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh

# The weight of the rows at oversampling points, beside the others. See `Gauss`.
_OVERSAMPLING_WEIGHT = 1e-4


class Space:
    """The space of coefficients `(fields, size)`, and how much each counts.

    It may share its `layout` with another space on the same mesh.

    Attributes:
        regularisation: How hard any row that belongs to no residual pulls the fields to zero.
        memo: What has been worked out from its blocks.
    """

    regularisation = 0.0

    def __init__(
        self, system: System, mesh: Mesh, device: torch.device, layout: Layout | None = None
    ) -> None:
        self.system = system
        self.mesh = mesh
        self.device = device
        self.layout = layout or layout_of(mesh, device)
        self.shape = len(system.fields), mesh.size
        self.memo: dict[Hashable, Any] = {}

    @functools.cached_property
    def used(self) -> np.ndarray:
        """Which of a field's coefficients are unknowns. The others are zero."""
        return np.ones(self.mesh.size, bool)

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64, device=self.device)

    def constant(self, value: float) -> Tensor:
        coeffs = self.zeros()
        sizes = self.mesh.counts.prod(1)
        coeffs[:, torch.from_numpy(sizes.cumsum() - sizes).to(self.device)] = value
        return coeffs

    def restricted(self, x: Tensor) -> Tensor:
        """Gives the function that stands for x among those that the scheme has."""
        return x

    def closing(self, x: Tensor) -> Tensor:
        """Gives the change that closes any gaps between cells, which x had with fewer nodes."""
        return torch.zeros_like(x)

    def as_typed(self, rows: list[Rows]) -> list[Rows]:
        """Gives rows whose coefficients are those of the equations as the user typed them."""
        return rows

    def _point_weights(self, points: Points) -> np.ndarray:
        return np.where(points.is_extra, _OVERSAMPLING_WEIGHT, 1.0)

    def importance(self, block: Block, mortar: Mortar | None = None) -> Tensor:
        """How much each of a block's rows counts, once all have the same length."""
        if mortar not in block.importances:
            weights = self._point_weights(block.points)
            weights = mortar.least(weights) if mortar else weights
            block.importances[mortar] = block.points.tensor(weights)
        return block.importances[mortar]

    def row_lengths(self, points: Points, terms: list[tuple[Orders, np.ndarray]]) -> np.ndarray:
        """About the length of each row of a sum of derivatives in the chart."""
        return points.lengths(terms, self.mesh, level=False)

    def rounding_size(self, x: Tensor) -> float:
        """The size that the rounding errors of the rows are relative to."""
        return self.visible(x).norm().item()

    @property
    def quadrature(self) -> list[tuple[Points, Tensor]]:
        return self.layout.kept("quadrature", self.layout.quadrature)

    @functools.cached_property
    def _leniency(self) -> Tensor:
        by_size = self.mesh.weights.repeat(self.mesh.counts.prod(1))
        factors = np.where(self.system.strictness[:, None] < 1, by_size, 1)
        return torch.from_numpy(factors).to(self.device)

    def visible(self, x: Tensor) -> Tensor:
        """Numbers whose norm is about that of the fields within the domain.

        A field that is judged leniently may be unbounded, so its small cells count for little.
        """
        return x * self._leniency if self.system.tolerances else x

    def squares(self, x: Tensor, orders: Orders | None = None) -> np.ndarray:
        """Each field's mean square over the domain, in parts `(fields, cells)` that sum to it."""
        parts = np.zeros((len(x), len(self.mesh)))
        for points, weights in self.quadrature:
            for part, squares in zip(
                parts, (points.values(x, orders).square() * weights).cpu().numpy(), strict=True
            ):
                part += np.bincount(points.owners, squares, len(part))
        return parts

    def norm(self, x: Tensor) -> float:
        """The root mean square over the domain, with the fields' squares added up."""
        return math.sqrt(self.squares(x).sum())

    def integrals(self, x: Tensor) -> Tensor:
        """The mean over the domain of each field times each basis function."""
        parts = (points.adjoint(points.values(x) * weights) for points, weights in self.quadrature)
        return functools.reduce(torch.add, parts)
