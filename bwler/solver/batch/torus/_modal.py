"""An evolution on one Fourier grid, as y′ = L y + G N(y) for the spectra of its evolving fields."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from bwler.models._autograd import Term
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, ROUNDING, TINY
from bwler.solver.batch._blocks import Read
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._exponential import Slab, Table, from_matrices, slab, weights_for
from bwler.solver.batch.torus._grid import FourierGrid, one_element
from bwler.solver.batch.torus._split import Coefficients, Split, blocks_on, outputs_of
from bwler.solver.discretise._rows import Outputs
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.time._radau import along


def _solved(matrices: Tensor, columns: Tensor) -> Tensor:
    """A matrix that is singular gives what is not finite."""
    if matrices.shape[-1] == 1:
        return columns / matrices
    matrices, columns = (
        x.expand(*torch.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2]), -1, -1)
        for x in (matrices, columns)
    )
    return torch.linalg.solve_ex(matrices, columns).result


@functools.lru_cache(maxsize=16)
def to_series(steps: int, device: torch.device) -> Tensor:
    """From values after each of some equal steps, and before them, to Chebyshev's coefficients."""
    return torch.from_numpy(np.linalg.inv(chebvander(np.linspace(-1, 1, steps + 1), steps))).to(
        device
    )


def mixed(matrix: Tensor, spectra: Tensor) -> Tensor:
    """Applies a real matrix to the first dimension."""
    return torch.view_as_complex(along(matrix, torch.view_as_real(spectra)))


class OnGrid:
    """A split evolution's residuals at a grid's points.

    Attributes:
        whole: Them as they are typed.
        rest: Those with evolving outputs, without their linear terms, and which outputs those are.
    """

    def __init__(self, split: Split, grid: FourierGrid) -> None:
        self.split = split
        self.grid = grid
        self.whole = blocks_on(grid, split.evolution, split.residuals)
        owners = [(i, j) for i, x in enumerate(split.residuals) for j in range(x.outputs)]
        evolving = [owners[i] for i in split.evolving]
        blocks = blocks_on(grid, split.evolution, split.residuals, split.absent)
        rest = [(x, [j for i, j in evolving if i == own]) for own, x in enumerate(blocks)]
        self.rest = [(block, outputs) for block, outputs in rest if outputs]


class Modal:
    """The same for a piece of a batch, with the tables that its coefficients give."""

    def __init__(self, on_grid: OnGrid, samples: Samples, coefficients: Coefficients) -> None:
        self._on_grid = on_grid
        self.split = split = on_grid.split
        self.grid = grid = on_grid.grid
        self._samples = samples
        self._coefficients = coefficients
        orders = split.evolution.orders
        self.evolving = [f for f, order in enumerate(orders) if order]
        self._to_fields = self._fields_table()
        rates, rest = (self._matrices(split.evolving, order) @ self._to_fields for order in (1, 0))
        identity = torch.eye(len(self.evolving), dtype=rates.dtype, device=grid.device)
        self._linear = Table.of(from_matrices(-_solved(rates, rest)))
        scale = grid.phases.conj() / grid.size
        self._forcing = Table.of(from_matrices(-_solved(rates, identity)) * scale)
        self._fields = Table.of(from_matrices(self._to_fields))
        rows = [
            self._to_fields[..., f, :] * (grid.symbol(x) * grid.phases)[..., None]
            for f, x in split.live
        ]
        self._terms = Table(from_matrices(torch.stack(rows, -2))) if rows else None

    def _matrices(self, outputs: Sequence[int], order: int) -> Tensor:
        """`(samples, *modes, outputs, fields)`: the linear terms with one order in time."""
        grid, evolution = self.grid, self.split.evolution
        zero = torch.zeros_like(grid.phases)[None]
        entries = []
        for i in outputs:
            row = [zero] * len(evolution.orders)
            for (field, orders), a in self._coefficients[i].items():
                if orders[evolution.k] == order:
                    row[field] = row[field] + a.view(-1, *[1] * len(grid.dims)) * grid.symbol(
                        orders
                    )
            entries += [x * grid.is_mean for x in row] if i >= len(row) else row
        return torch.stack(torch.broadcast_tensors(*entries), -1).unflatten(-1, (len(outputs), -1))

    def _fields_table(self) -> Tensor:
        """`(samples, *modes, fields, evolving fields)`. The others follow by least squares."""
        orders, grid = self.split.evolution.orders, self.grid
        identity = torch.eye(len(orders), dtype=torch.complex128, device=grid.device)
        given = identity[:, self.evolving].expand(1, *grid.phases.shape, -1, -1)
        if all(orders):
            return given
        others = [i for i in range(len(self._coefficients)) if i not in self.split.evolving]
        matrices = self._matrices(others, 0)
        algebraic = identity[:, [f for f, order in enumerate(orders) if not order]]
        own = matrices @ algebraic
        return given - algebraic @ _solved(own.mH @ own, own.mH @ matrices @ given)

    def fields(self, y: Tensor) -> Tensor:
        """From the spectra of the evolving fields to those of all, along the first dimension."""
        return y if len(y) == len(self.split.evolution.orders) else self._fields.times(y)

    def forced(self, y: Tensor, time: float) -> Tensor:
        """N: the sums of the evolving outputs, without their linear terms."""
        values = self.grid.values(self._terms.times(y)).flatten(1).unbind() if self._terms else ()
        terms = dict(zip(self.split.live, values, strict=True))
        outputs: list[Any] = [
            found[j]
            for block, own in self._on_grid.rest
            for found in [block.flat_outputs(self._samples, time, terms)]
            for j in own
        ]
        joined = torch.stack(outputs) if len(outputs) > 1 else outputs[0]
        return self.grid.sums(joined.view(len(outputs), -1, self.grid.size))

    def slab(self, ends: tuple[float, float], steps: int, y: Tensor, first: Tensor | None) -> Slab:
        """Its first and last times are just within its ends, at which the data may jump."""
        begin, end = ends
        times = np.linspace(begin, end, steps + 1)
        gap = np.copysign(ROUNDING * max(abs(begin), abs(end), abs(end - begin)), end - begin)
        times[[0, -1]] += gap, -gap
        self._weights = weights_for(self._linear, self._forcing, (end - begin) / steps)
        return slab(self.forced, self._weights, times.tolist(), y, first)

    def step_errors(self, taken: Slab) -> Tensor:
        """The larger mean squares `(fields, samples)` of the errors in its last slab's steps."""
        errors = (self.fields(self._weights.last.times(x - y)) for x, y in taken.errors)
        return functools.reduce(torch.maximum, map(self.grid.squares, errors))

    def reader(self, y: Tensor, rates: Tensor | None = None) -> Read:
        """Gives terms from spectra `(fields, ..., *modes)`. Without `rates`, those are zero."""
        k, grid = self.split.evolution.k, self.grid
        spectra = [y, torch.zeros_like(y) if rates is None else rates]

        def read(term: Term) -> Tensor:
            field, orders = term
            return grid.values(spectra[orders[k]][field] * (grid.symbol(orders) * grid.phases))

        return read

    def typed(self, y: Tensor, time: float) -> tuple[Outputs, Tensor]:
        """Runs the residuals as they are typed, with the rates that the split gives.

        Gives the equations' outputs with their slopes, and whether all the residuals vanish.
        """
        rates = self._forcing.times(self.forced(y, time), self._linear.times(y))
        read = functools.cache(self.reader(self.fields(y), self.fields(rates)))
        outputs = outputs_of(self._on_grid.whole, self._samples, [time], read, has_slopes=True)
        count = len(self.split.evolution.orders)
        holds = []
        for i, (output, slopes) in enumerate(outputs):
            size = sum((a * read(term)).abs().amax(2)[0] for term, a in slopes.items()) + TINY
            misfit = self.grid.squares(self.grid.spectrum(output[0])).sqrt()
            holds.append(
                (misfit if i < count else output[0].mean(1).abs()) <= HALF_DIGITS / MARGIN * size
            )
        return outputs[:count], torch.stack(holds).all(0)

    def patch(self, ends: tuple[float, float], series: Tensor) -> GridFunction:
        """From the spectra `(terms, evolving fields, samples, *modes)` of a series in time."""
        grid, k = self.grid, self.split.evolution.k
        if ends[1] < ends[0]:
            series = torch.stack([x * (-1) ** n for n, x in enumerate(series)])
        spectra = (
            torch.stack([self.fields(x) for x in series])
            if series.shape[1] < len(self.split.evolution.orders)
            else series
        )
        coeffs = (
            grid.coefficients(spectra).permute(2, 1, 0, *range(3, series.ndim)).movedim(2, 2 + k)
        )
        mesh = one_element(grid.domain, [n - 1 for n in grid.counts], len(series))
        return GridFunction(mesh.spanning(k, *sorted(ends)), coeffs.reshape(-1, mesh.size))
