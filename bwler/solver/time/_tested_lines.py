"""The method of lines in Galerkin's form, whose rows are sums over the blocks' points."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.galerkin._jacobian import testing_of
from bwler.solver.galerkin._products import Product, products
from bwler.solver.galerkin._summed import Summed, summed
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import check_method, discretise
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.verify._residuals import finite_rows


class TestedLines(Lines):
    """The fixed blocks' outputs are never held at all the stages, which would fill the memory."""

    grid: Galerkin
    is_overdetermined = False

    def _products(self, rows: list[Rows]) -> list[Product]:
        found = products(rows, [1.0] * self.grid.shape[0])
        return [product._replace(trial=self.flat(product.trial)) for product in found]

    def _summed(self, parts: list[Product]) -> Summed:
        return summed(parts, self.grid, (self.evolution.depth + 1) * self.grid.shape[0])

    @functools.cached_property
    def _fixed_products(self) -> list[Product]:
        return self._products(self.fixed)

    @functools.cached_property
    def _fixed_sum(self) -> Summed:
        return self._summed(self._fixed_products)

    def product(self, rows: list[Rows], stages: int) -> Callable[[Tensor], Tensor]:
        if not rows:
            return self._fixed_sum.apply
        return self._summed(self._products(rows) + self._fixed_products).apply

    def _tested(self, rows: list[Rows]) -> Tensor:
        testing = testing_of(self.grid, [one.block for one in rows])
        return testing(torch.cat([one.values for one in rows], 1))

    @functools.cached_property
    def _at_zero(self) -> Tensor:
        return self._tested(self.fixed)

    def _linearisation(self, rows: list[Rows], derivatives: Tensor) -> Linearisation:
        if not self.fixed:
            return Linearisation(self, rows, self._tested(rows))
        residual = self._fixed_sum.apply(derivatives.flatten(1)).add_(self._at_zero)
        return Linearisation(self, rows, residual.add_(self._tested(rows)) if rows else residual)

    def linearise(self, times: np.ndarray, derivatives: Tensor) -> Linearisation:
        return self._linearisation(self.rows_of(self.varying, times, derivatives), derivatives)

    def combined(self, outputs: Tensor) -> Tensor:
        return testing_of(self.grid, self.blocks)(outputs)

    def values_in(self, linear: Linearisation) -> Sequence[Tensor]:
        """Those of the fixed rows are their data alone."""
        return [one.values for one in (*linear.varying, *self.fixed)]

    def cleaned(self, linear: Linearisation, derivatives: Tensor) -> Linearisation:
        return self._linearisation(finite_rows(linear.varying), derivatives)

    @functools.cached_property
    def _with_data(self) -> list[Block]:
        return list(self.grid.placed(self.grid.layout, self.grid.system.with_data))

    def as_typed(self, linear: Linearisation, times: np.ndarray, derivatives: Tensor) -> list[Rows]:
        return self.rows_of(self._with_data, times, derivatives)

    def least_diffusivity(self, times: np.ndarray, derivatives: Tensor) -> float:
        least = 1.0
        for split in (split for split in self.grid.form.splits if split.diffusions):
            blocks = self.grid.placed(self.grid.layout, (split.equation,))
            rows = self.rows_of(blocks, times, derivatives)
            for output, field, sign in split.diffusions:
                pairs = rows[output].coefficients.items()
                for a in (a for (f, orders), a in pairs if f == field and 2 in orders):
                    least = min(least, ((sign * a).min() / a.abs().max()).item())
        return least


def lines_on(evolution: Evolution, mesh: Mesh, device: torch.device) -> Lines:
    grid = discretise(evolution.instant, mesh, device)
    check_method(grid)
    return (TestedLines if isinstance(grid, Galerkin) else Lines)(evolution, grid)
