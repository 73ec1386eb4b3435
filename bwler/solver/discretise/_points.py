"""Points in some cells, and the linear maps from the cells' coefficients to derivatives at them."""

import enum
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.geometry._shapes import Shape
from bwler.models._autograd import Term
from bwler.ops._dft import unity
from bwler.solver._thresholds import UNRESOLVED
from bwler.solver.discretise._rules import GridLine, Line
from bwler.solver.mesh._bases import grids, multiply, waves
from bwler.solver.mesh._mapping import Metric, Orders
from bwler.solver.mesh._mesh import Mesh

# With more multiply-adds than this for a term, torch's products are faster than the extension's.
_MOST_WORK = 2e6
# They are also faster along an axis with more nodes than this.
_MOST_NODES = 200
# More Fourier modes than this are summed faster by the extension's FFT.
_MOST_WAVES = 50


class _Pooling(enum.IntEnum):
    """The extension's `Sampler::Pooling`."""

    NONE = 0
    MEAN = 1
    MOST = 2


def natively(function: Callable[..., np.ndarray], x: Tensor, *arguments: Any) -> Tensor:
    """Calls the extension, whose memory is the host's."""
    output = function(x.numpy(force=True), *arguments, torch.get_num_threads())
    return torch.from_numpy(output).to(x.device)


Map = Callable[..., np.ndarray]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Map, transpose: Map) -> Tensor:
        ctx.function = function
        ctx.transpose = transpose
        return natively(function, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return linearly(ctx.transpose, ctx.function, grad), None, None


def linearly(function: Map, transpose: Map, x: Tensor) -> Tensor:
    """Calls the extension as `natively` does, for a linear map that autograd may follow."""
    return _Linear.apply(x, function, transpose) if x.requires_grad else natively(function, x)


@functools.lru_cache(maxsize=32)
def _roots(n: int) -> np.ndarray:
    return unity(np.arange(n), n).astype(complex).view(float)


class Points:
    """Elements, each a grid of points in one cell, with all their points in one vector.

    The derivatives of the maps of coefficients are taken in the chart. `sample` and `in_chart` turn
    them into derivatives in the domain.

    Args:
        exact: The coordinates of each element along some axes, which the chart's would only round.
    """

    def __init__(
        self,
        mesh: Mesh,
        device: torch.device,
        cells: np.ndarray,
        lines: Sequence[Line],
        exact: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.mesh = mesh
        self.device = device
        self.cells = cells
        self.lines = tuple(lines)
        self.exact = exact or {}
        self.counts = np.stack([line.counts for line in lines], 1)
        self.sizes = self.counts.prod(1)
        self.count = int(self.sizes.sum())
        self.is_grid = len(cells) == len(mesh) == 1
        longer = list(map(max, self.counts[0].tolist(), mesh.most))
        is_small = math.prod(longer) * sum(longer) <= _MOST_WORK and max(longer) <= _MOST_NODES
        self.is_native = not self.is_grid or (is_small and device.type == "cpu")
        self._samplers: dict[bool, tuple[Orders, Any]] = {}
        self._maps: dict[Orders, Any] = {}
        self._products: dict[Orders, Callable[[Tensor], Tensor]] = {}
        self._factors: dict[Orders, dict[Orders, Tensor]] = {}

    @functools.cached_property
    def extrapolated(self) -> "Points":
        """These points with their oversampling ones extrapolated, if those settle corner modes."""
        is_oversampled = [bool(line.table.is_extra.any()) for line in self.lines]
        if sum(is_oversampled) < 2:
            return self
        pairs = zip(self.lines, is_oversampled, strict=True)
        lines = [line.extrapolated() if has else line for line, has in pairs]
        return Points(self.mesh, self.device, self.cells, lines, self.exact)

    def forget(self, also_factors: bool = True) -> None:
        """Frees what it has worked out for each point, which it can work out again."""
        for name in "metric", "chart", "_indices":
            vars(self).pop(name, None)
        self._maps = {}
        self._factors = {} if also_factors else self._factors

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    @functools.cached_property
    def _indices(self) -> list[np.ndarray] | None:
        if (self.counts == self.counts[0]).all():
            return None
        return grids(self.counts.cumsum(0) - self.counts, self.counts)[1]

    def outer(self, factors: Mapping[int, np.ndarray], product: Any = np.multiply) -> np.ndarray:
        """At each point, the product of some axes' numbers, given for their lines' `entries`."""
        if self._indices is not None:
            return functools.reduce(product, (x[self._indices[k]] for k, x in factors.items()))
        shape = len(self.cells), *self.counts[0]
        parts = (
            x.reshape(shape[0], *[1] * k, -1, *[1] * (len(shape) - k - 2))
            for k, x in factors.items()
        )
        return np.broadcast_to(functools.reduce(product, parts), shape).flatten()

    def of_elements(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.repeat(self.sizes, 0)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """Each point's cell."""
        return self.of_elements(self.cells)

    @functools.cached_property
    def chart(self) -> np.ndarray:
        columns = []
        for k, line in enumerate(self.lines):
            owners, rows = line.entries
            x = line.table.points[rows]
            cells = self.cells[owners]
            lower, upper = self.mesh.lower[cells, k], self.mesh.upper[cells, k]
            half = (upper - lower) / 2
            x = np.where(x < 0, lower + (1 + x) * half, upper - (1 - x) * half)
            if line.kind == "nodes" or getattr(line.kind, "radau", False):
                # Data may jump at a break, or between two time steps.
                first, last = self.mesh.domain.ends[k]
                is_run = line.counts[owners] > 1
                x = np.where(is_run & (x == lower) & (x > first), np.nextafter(x, upper), x)
                x = np.where(is_run & (x == upper) & (x < last), np.nextafter(x, lower), x)
            columns.append(
                self.of_elements(self.exact[k]) if k in self.exact else self.outer({k: x})
            )
        return np.stack(columns, 1)

    @functools.cached_property
    def metric(self) -> Metric:
        return self.mesh.metric(self.owners, self.chart)

    def coordinates(self) -> np.ndarray:
        return self.metric.coordinates

    def inside(self, shape: Shape) -> Tensor:
        """Says which points are in a shape. One on its boundary is on the side of its cell."""
        mesh = self.mesh
        if mesh.follows(shape):
            centres = torch.from_numpy(mesh.centres[self.cells])
            return self.tensor(self.of_elements(mesh.domain.in_shape(shape, centres).numpy()))
        # The side is read a little way towards the centre of the cell.
        inward = (mesh.lower + mesh.upper)[self.owners] / 2 - self.chart
        x = mesh.physical(self.owners, self.chart + UNRESOLVED * inward)
        return mesh.domain.in_shape(shape, self.tensor(x))

    def _from_tables(self, name: str, product: Any = np.multiply) -> np.ndarray:
        by_axis = {
            k: getattr(line.table, name)[line.entries[1]] for k, line in enumerate(self.lines)
        }
        return self.outer(by_axis, product)

    @property
    def is_extra(self) -> np.ndarray:
        """Which points oversample along some axis."""
        return self._from_tables("is_extra", np.logical_or)

    @property
    def shares(self) -> np.ndarray:
        """Each point's part of its element."""
        return self._from_tables("weights")

    @functools.cached_property
    def grid_lines(self) -> tuple[GridLine, ...]:
        return tuple(
            GridLine(*pair, self.device) for pair in zip(self.lines, self.mesh.most, strict=True)
        )

    def metric_factor(self, orders: Orders) -> float:
        """Gives the factor from a reference derivative to the true one, in a single element."""
        return math.prod(
            (2 / w) ** n for w, n in zip(self.mesh.widths[0].tolist(), orders, strict=True)
        )

    @functools.cached_property
    def _fft_axes(self) -> list[int]:
        lines = enumerate(self.grid_lines if self.is_grid else ())
        return [k for k, line in lines if line.is_fourier_grid and line.n > _MOST_WAVES]

    def native(self, wanted: Collection[Orders], by_fft: bool = False) -> Any:
        """The extension's sampler, with tables for at least these derivatives.

        One that may go `by_fft` serves only for several stages at once.
        """
        by_fft = by_fft and bool(self._fft_axes)
        tabulated, sampler = self._samplers.get(by_fft, ((0,) * len(self.lines), None))
        if (
            highest := tuple(map(max, tabulated, tabulated, *wanted))
        ) != tabulated or sampler is None:
            mesh = self.mesh
            tables = [
                [_roots(n)] * (top + 1)
                if by_fft and k in self._fft_axes
                else [line.modes(n, order) for order in range(top + 1)]
                for k, (line, n, top) in enumerate(zip(self.lines, mesh.most, highest, strict=True))
            ]
            starts = np.transpose([x.starts for x in self.lines])
            metric = 2 / mesh.widths[self.cells]
            sampler = extension.solver.Sampler(
                mesh.counts, self.cells, starts, self.counts, metric, tables
            )
            self._samplers[by_fft] = highest, sampler
        return sampler

    def in_domain(self, orders: Orders) -> dict[Orders, Tensor] | None:
        """A derivative in the domain, as factors on those in the chart. None if it is the same."""
        if not self.mesh.mapping.changes(orders):
            return None
        if orders not in self._factors:
            factors = self.metric.in_chart(orders).items()
            self._factors[orders] = {inner: self.tensor(a) for inner, a in factors if a.any()}
        return self._factors[orders]

    def in_chart(self, coefficients: Mapping[Term, Tensor]) -> dict[Term, Tensor]:
        """Rewrites a sum of terms with derivatives in the chart."""
        in_chart: dict[Term, Tensor] = {}
        for (field, orders), a in coefficients.items():
            factors = self.in_domain(orders)
            for inner, b in [(orders, None)] if factors is None else factors.items():
                part = a if b is None else a * b
                in_chart[field, inner] = (
                    in_chart[field, inner] + part if (field, inner) in in_chart else part
                )
        return in_chart

    def sample(self, x: Tensor, terms: Collection[Term]) -> dict[Term, Tensor]:
        """Some derivatives at every point, from coefficients `(fields, size)` or a batch."""
        rules = {term: self.in_domain(term[1]) for term in terms}
        inner = list(
            {
                (f, o): None
                for (f, term_orders), rule in rules.items()
                for o in rule or [term_orders]
            }
        )
        wanted = [orders for _, orders in inner]
        if x.ndim == 3:
            samples: Any = natively(self.native(wanted, len(x) > 1).sample, x, inner).unbind()
        elif self.is_native:
            samples = natively(self.native(wanted).sample, x[None], inner)[:, 0].unbind()
        else:
            samples = [self.apply(x[field], orders) for field, orders in inner]
        in_chart = dict(zip(inner, samples, strict=True))
        return {
            term: in_chart[term]
            if rule is None
            else functools.reduce(
                torch.Tensor.add_, (b * in_chart[term[0], o] for o, b in rule.items())
            )
            for term, rule in rules.items()
        }

    def values(self, x: Tensor, orders: Orders | None = None) -> Tensor:
        """One derivative of every field, as `(fields, points)`."""
        terms = [(field, orders or (0,) * len(self.lines)) for field in range(len(x))]
        return torch.stack(list(self.sample(x, terms).values()))

    def _map(self, orders: Orders) -> Any:
        if orders not in self._maps:
            ones = np.ones(self.count)
            rows = (sampler := self.native([orders])), [(0, orders, ones, sampler)], ones, None
            self._maps[orders] = extension.solver.Terms(1, [rows], 1)
        return self._maps[orders]

    def apply(self, x: Tensor, orders: Orders) -> Tensor:
        """From coefficients `(..., size)` to a derivative in the chart, `(..., points)`."""
        if self.mesh.size == self.count == 1 and not any(orders):
            return x
        if not self.is_grid:
            term_map = self._map(orders)
            derivative = linearly(term_map.apply, term_map.adjoint, x.reshape(-1, x.shape[-1]))
            return derivative.view(*x.shape[:-1], self.count)
        if orders not in self._products:
            self._products[orders] = self._on_grid(orders)
        return self._products[orders](x)

    def _on_grid(self, orders: Orders) -> Callable[[Tensor], Tensor]:
        lines = list(zip(self.grid_lines, orders, strict=True))
        factor = self.metric_factor(orders)
        lines = [(line, n) for line, n in lines if not line.is_identity(n)]
        if len(lines) == 1 and not lines[0][0].by_fft:
            matrix = lines[0][0].matrix(lines[0][1]).T * factor
            return lambda x: x @ matrix
        matrices = [None if line.by_fft else line.matrix(n) for line, n in lines]

        def apply(x: Tensor) -> Tensor:
            x = multiply(x.unflatten(-1, [line.n for line, _ in lines]), matrices)
            for dim, (line, order) in enumerate(lines, -len(lines)):
                x = waves(x, dim, order) if line.by_fft else x
            return x.flatten(-len(lines)) * factor

        return apply

    def transposed(self, y: Tensor, orders: Orders) -> Tensor:
        """The transpose of `apply`."""
        if self.is_native:
            term_map = self._map(orders)
            coeffs = linearly(term_map.adjoint, term_map.apply, y.reshape(-1, self.count))
            return coeffs.view(*y.shape[:-1], self.mesh.size)
        matrices = [line.matrix(n).T for line, n in zip(self.grid_lines, orders, strict=True)]
        coeffs = multiply(y.unflatten(-1, self.counts[0].tolist()), matrices)
        return coeffs.flatten(-len(orders)) * self.metric_factor(orders)

    def adjoint(self, y: Tensor) -> Tensor:
        """The transpose of `values`, from `(fields, points)` to `(fields, size)`."""
        return self.transposed(y, (0,) * len(self.lines))

    def lengths(
        self, terms: list[tuple[Orders, np.ndarray]], mesh: Mesh, level: bool
    ) -> np.ndarray:
        """Estimates each row's length for a sum of derivatives in the chart, on `mesh`'s nodes.

        With `level`, rows count as the longest one, over the root of their quadrature weight. Along
        a Fourier axis they count as their mean, which keeps the modes uncoupled.
        """
        polynomial = _Pooling.MOST if level else _Pooling.NONE
        pooling = [_Pooling.MEAN if x.basis.periodic and x.kind else polynomial for x in self.lines]
        lengths = self.native([orders for orders, _ in terms]).lengths(terms, mesh.counts, pooling)
        levelled = {k: line for k, line in enumerate(self.lines) if pooling[k] == _Pooling.MOST}
        weights = {k: line.table.weights[line.entries[1]] for k, line in levelled.items()}
        if weights:
            lengths *= self.outer({k: np.sqrt(w.max() / w) for k, w in weights.items()})
        return lengths
