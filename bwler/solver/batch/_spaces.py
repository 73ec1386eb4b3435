"""A scheme's unknowns `(..., fields, width)`, with the linear maps that a batch needs of them."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._padded import DenseSampler, Sampler, SparseMap, Tables, sampler_for
from bwler.solver.discretise._points import Points
from bwler.solver.galerkin import _shapes
from bwler.solver.galerkin._blocks import continuous_on
from bwler.solver.galerkin._continuous import cellwise, shape_tables
from bwler.solver.mesh._mapping import Orders
from bwler.solver.schemes._galerkin import Galerkin


class Unknowns:
    """Those of collocation, which are the cells' coefficients."""

    def __init__(self, grid: Discretisation) -> None:
        self.grid = grid
        self.mesh = grid.mesh
        self.width = grid.mesh.size
        self.zero: Orders = (0,) * len(grid.mesh.bases)
        self.modes = functools.cache(self._new_modes)
        self.sampler = self.modes  # it applies to what `in_cells` gives

    def _new_modes(self, points: Points) -> Sampler:
        is_dense = points.is_grid and len(self.zero) > 1
        return points if is_dense else sampler_for(Tables.at(points), self.grid.device)

    @functools.cached_property
    def used(self) -> Tensor | None:
        """1 for each that the scheme solves for, unless it does for all."""
        used = self.grid.used
        return None if used.all() else torch.from_numpy(used * 1.0).to(self.grid.device)

    def in_cells(self, z: Tensor) -> Tensor:
        return z

    def coefficients(self, z: Tensor) -> Tensor:
        """Those in which the solver holds a function."""
        return z

    def of(self, coeffs: Tensor, is_continuous: bool = True) -> Tensor:
        """The inverse of `coefficients`, which is a projection for any other function."""
        return coeffs

    def terms(self, points: Points, cells: Tensor) -> Callable[[Term], Tensor]:
        """Gives derivatives in the domain, from what `in_cells` gives."""
        sampler = self.sampler(points)

        @functools.cache
        def in_chart(field: int, orders: Orders) -> Tensor:
            return sampler.apply(cells[..., field, :], orders)

        def term(key: Term) -> Tensor:
            if (factors := points.in_domain(key[1])) is None:
                return in_chart(*key)
            parts = (a * in_chart(key[0], orders) for orders, a in factors.items())
            return functools.reduce(torch.add, parts)

        return term

    def squares_of(self, coeffs: Tensor) -> Tensor:
        """The mean squares over the domain, of any functions on the mesh."""
        parts = (
            self.modes(points).apply(coeffs, self.zero).square() @ weights
            for points, weights in self.grid.quadrature
        )
        return functools.reduce(torch.add, parts)


class ContinuousUnknowns(Unknowns):
    """Those of Galerkin's form. In the cells they are coefficients of its shape functions."""

    def __init__(self, grid: Galerkin) -> None:
        super().__init__(grid)
        continuous = continuous_on(grid.layout)
        self.width = continuous.width
        self._spread = SparseMap(continuous.basis, grid.device)
        self.gathered = SparseMap(continuous.basis.T, grid.device)
        self._averages = SparseMap(continuous.averages, grid.device)
        self._cellwise = functools.cache(self._new_cellwise)
        self.sampler = functools.cache(self._new_shapes)

    def _new_cellwise(self, matrix_for: Callable[[int], np.ndarray]) -> Callable[[Tensor], Tensor]:
        sampler = sampler_for(cellwise(self.mesh, matrix_for), self.grid.device)
        return lambda x: sampler.apply(x, self.zero)

    def _new_shapes(self, points: Points) -> Sampler:
        is_on_sides = (points.counts[:, self.mesh.domain.space] == 1).any(1).all()
        return (DenseSampler if is_on_sides else sampler_for)(
            shape_tables(points), self.grid.device
        )

    def in_cells(self, z: Tensor) -> Tensor:
        return self._spread(z)

    def coefficients(self, z: Tensor) -> Tensor:
        return self._cellwise(_shapes.to_chebyshev)(self._spread(z))

    def of(self, coeffs: Tensor, is_continuous: bool = True) -> Tensor:
        """The projection is that of `Continuous.projected`."""
        given = self._cellwise(_shapes.from_chebyshev)(coeffs)
        z = self._averages(given)
        if is_continuous:
            return z
        return z - self._averages(self._cellwise(_shapes.same_moments)(self._spread(z) - given))


def unknowns_of(grid: Discretisation) -> Unknowns:
    return ContinuousUnknowns(grid) if isinstance(grid, Galerkin) else Unknowns(grid)
