"""The maps from the unit square onto the blocks of a plane domain, and the chain rule for them."""

import functools
import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.geometry._paths import as_pairs, cross
from bwler.solver.mesh._mapping import Mapping, Metric, Orders

# The orders of a derivative along the plane's two axes.
PlaneOrders = tuple[int, int]
# A product of derivatives of the block's coordinates, each as (coordinate, orders).
_Monomial = tuple[tuple[int, PlaneOrders], ...]

# The first derivatives along the plane's two axes.
UNITS: tuple[PlaneOrders, PlaneOrders] = (1, 0), (0, 1)


def added(a: PlaneOrders, b: PlaneOrders) -> PlaneOrders:
    return a[0] + b[0], a[1] + b[1]


@functools.cache
def _faa_di_bruno(orders: PlaneOrders) -> dict[PlaneOrders, Counter[_Monomial]]:
    if not any(orders):
        return {(0, 0): Counter({(): 1})}
    k = int(orders[0] == 0)
    factors: dict[PlaneOrders, Counter[_Monomial]] = defaultdict(Counter)
    for inner, monomials in _faa_di_bruno((orders[0] - 1 + k, orders[1] - k)).items():
        for monomial, count in monomials.items():
            for j, unit in enumerate(UNITS):
                factors[added(inner, unit)][tuple(sorted([*monomial, (j, UNITS[k])]))] += count
            for i, (j, taken) in enumerate(monomial):
                others = *monomial[:i], *monomial[i + 1 :], (j, added(taken, UNITS[k]))
                factors[inner][tuple(sorted(others))] += count
    return factors


def chain_rule(
    orders: PlaneOrders, inverse: Callable[[PlaneOrders], Any], least: int = 0
) -> dict[PlaneOrders, Any]:
    """A derivative in the plane, as a factor for each derivative in a block's coordinates.

    `inverse` gives a derivative of both of those coordinates, as arrays or tensors. Derivatives of
    a total order below `least` are left out.
    """

    def product(monomial: _Monomial, count: int) -> Any:
        factors = [inverse(taken)[j] for j, taken in monomial]
        return functools.reduce(
            operator.mul, factors if count == 1 and factors else [*factors, count]
        )

    return {
        inner: functools.reduce(operator.add, itertools.starmap(product, monomials.items()))
        for inner, monomials in _faa_di_bruno(orders).items()
        if sum(inner) >= least
    }


class PlaneMetric(Metric):
    """The metric of a `Transfinite` mapping. Vectors in its plane are complex numbers."""

    def __init__(self, mapping: "Transfinite", blocks: np.ndarray, chart: np.ndarray) -> None:
        super().__init__(chart)
        self.axes = mapping.axes
        self.plane = np.ascontiguousarray(chart[:, self.axes])
        self.forward = functools.cache(functools.partial(mapping.derivative, blocks, self.plane))
        self._inverses: dict[PlaneOrders, np.ndarray] = {}

    def _with(self, others: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        combined = others.copy()
        combined[:, self.axes] = pairs
        return combined

    @property
    def coordinates(self) -> np.ndarray:
        return self._with(self.chart, as_pairs(self.forward((0, 0))))

    @property
    def stretching(self) -> np.ndarray:
        return self._with(super().stretching, np.abs([*map(self.forward, UNITS)]).T)

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return cross(*map(self.forward, UNITS))

    def _tangents(self, across: np.ndarray) -> np.ndarray:
        """Gives the tangent along each face, with the normal on their right."""
        first, second = map(self.forward, UNITS)
        return np.where(across == self.axes[0], second, -first)

    def areas(self, across: np.ndarray) -> np.ndarray:
        return np.where(np.isin(across, self.axes), np.abs(self._tangents(across)), self.volumes)

    def normals(self, across: np.ndarray) -> np.ndarray:
        tangents = self._tangents(across)
        with np.errstate(invalid="ignore"):  # at the tip of a cusp
            in_plane = as_pairs(-1j * tangents / np.abs(tangents))
        return self._with(super().normals(across), in_plane * np.isin(across, self.axes)[:, None])

    def inverse(self, orders: PlaneOrders) -> np.ndarray:
        """A derivative `(2, M)` of the inverse, from that of the identity z = map(inverse(z))."""
        if orders not in self._inverses:
            factors = chain_rule(orders, self.inverse, least=2)
            rest = {UNITS[0]: 1, UNITS[1]: 1j}.get(orders, 0) - sum(
                factor * self.forward(inner) for inner, factor in factors.items()
            )
            a, b = map(self.forward, UNITS)
            with np.errstate(divide="ignore", invalid="ignore"):  # at the tip of a cusp
                self._inverses[orders] = np.stack([cross(rest, b), cross(a, rest)]) / self.volumes
        return self._inverses[orders]

    def in_chart(self, orders: Orders) -> dict[Orders, np.ndarray]:
        return in_all_axes(orders, self.axes, self.inverse)


def in_all_axes(
    orders: Orders, axes: tuple[int, ...], inverse: Callable[[PlaneOrders], Any]
) -> dict[Orders, Any]:
    """`chain_rule`, for the orders along all the axes, of which `axes` span the plane."""
    factors = {}
    for inner, factor in chain_rule((orders[axes[0]], orders[axes[1]]), inverse).items():
        in_plane = dict(zip(axes, inner, strict=True))
        factors[tuple(in_plane.get(k, order) for k, order in enumerate(orders))] = factor
    return factors


class _Inverse(torch.autograd.Function):
    """A derivative `(2, M)` of a block's coordinates, as a function of the points `(M, 2)`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(points: Tensor, metric: PlaneMetric, orders: PlaneOrders) -> Tensor:
        derivative = metric.inverse(orders) if any(orders) else metric.plane.T
        return torch.from_numpy(derivative.copy()).to(points.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.metric, ctx.orders = inputs[1:]

    @staticmethod
    def _slopes(ctx: Any) -> Tensor:
        (points,) = ctx.saved_tensors
        return torch.stack(
            [_Inverse.apply(points, ctx.metric, added(ctx.orders, u)) for u in UNITS], -1
        )

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return (_Inverse._slopes(ctx) * grad[..., None]).sum(0), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return (_Inverse._slopes(ctx) * tangent).sum(-1)


class Transfinite(Mapping):
    """Transfinite interpolation between each block's four sides (Gordon and Hall, 1973).

    Attributes:
        corners: `(blocks, 2, 2)`, as complex numbers.
        deviations: `(blocks, 2, 2, terms)`. Where coordinate k is 0 or 1, the Chebyshev series in
            the other coordinate of that side less its chord.
    """

    def __init__(self, axes: tuple[int, ...], corners: np.ndarray, deviations: np.ndarray) -> None:
        self.axes = axes
        self.count = len(corners)
        self.corners = corners
        self.deviations = deviations

    @functools.cached_property
    def _native(self) -> Any:
        return extension.solver.Maps(self.corners, self.deviations)

    def to_data(self) -> dict[str, Tensor] | None:
        arrays = {"corners": self.corners, "bulges": self.deviations}
        return {name: torch.from_numpy(as_pairs(z)) for name, z in arrays.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return Transfinite, (self.axes, self.corners, self.deviations)

    def derivative(self, blocks: np.ndarray, plane: np.ndarray, orders: PlaneOrders) -> np.ndarray:
        """A derivative of the map, at the coordinates `(M, 2)` in each point's block."""
        return self._native.at(blocks, plane, *orders, torch.get_num_threads())

    def at(self, blocks: np.ndarray, chart: np.ndarray) -> PlaneMetric:
        return PlaneMetric(self, blocks, chart)

    def to_chart(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chart = x.copy()
        z = x[:, self.axes[0]] + 1j * x[:, self.axes[1]]
        blocks, chart[:, self.axes] = self._native.invert(z, torch.get_num_threads())
        return blocks, chart

    def pulled_back(
        self, points: Tensor, blocks: np.ndarray, chart: np.ndarray, orders: Orders
    ) -> tuple[Tensor, dict[Orders, Tensor | int]]:
        plane = points[:, list(self.axes)]
        columns = list(points.unbind(1))
        inverse = functools.cache(functools.partial(_Inverse.apply, plane, self.at(blocks, chart)))
        columns[self.axes[0]], columns[self.axes[1]] = inverse((0, 0))
        return torch.stack(columns, 1), in_all_axes(orders, self.axes, inverse)
