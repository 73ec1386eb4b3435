"""From the coordinates of a mesh's chart to those of the domain."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bwler._torch_internals import on_host

# The order of a derivative along each axis.
Orders = tuple[int, ...]


class Metric:
    """A mapping's derivatives at the points `chart`, `(M, d)`. These are the identity's."""

    def __init__(self, chart: np.ndarray) -> None:
        self.chart = chart

    @property
    def coordinates(self) -> np.ndarray:
        """The points in the domain."""
        return self.chart

    @property
    def stretching(self) -> np.ndarray:
        """`(M, d)`: the length in the domain of a unit step along each axis of the chart."""
        return np.ones_like(self.chart)

    @property
    def volumes(self) -> np.ndarray:
        """The determinant of the mapping's Jacobian."""
        return np.ones(len(self.chart))

    def areas(self, across: np.ndarray) -> np.ndarray:
        """The same as `volumes`, for the face that the axis `across` each point crosses."""
        return np.ones(len(self.chart))

    def normals(self, across: np.ndarray) -> np.ndarray:
        """`(M, d)`: the unit normals of those faces, which point along those axes."""
        return 1.0 * (across[:, None] == np.arange(self.chart.shape[1]))

    def in_chart(self, orders: Orders) -> dict[Orders, np.ndarray]:
        """A derivative in the domain, as a factor on each derivative in the chart."""
        return {orders: np.ones(len(self.chart))}


class Mapping:
    """The identity, which serves a box. A subclass maps each of several blocks in its own way.

    Attributes:
        axes: The axes that it mixes. It leaves the others as they are.
        count: The number of blocks.
    """

    axes: tuple[int, ...] = ()
    count = 1

    def at(self, blocks: np.ndarray, chart: np.ndarray) -> Metric:
        return Metric(chart)

    def to_chart(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block of each of the points `(M, d)`, and its coordinates in the chart."""
        return np.zeros(len(x), int), x

    def charted(self, points: Tensor, known: "Charted | None") -> "Charted":
        """The same for a tensor, unless it is `known` for this mapping."""
        if known is not None and known.mapping is self:
            return known
        return Charted(self, *self.to_chart(on_host(points.double())))

    def pulled_back(
        self, points: Tensor, blocks: np.ndarray, chart: np.ndarray, orders: Orders
    ) -> tuple[Tensor, dict[Orders, Tensor | int]]:
        """The `chart` of some points and `Metric.in_chart` there, as differentiable tensors."""
        return points, {orders: 1}

    def changes(self, orders: Orders) -> bool:
        """Whether a derivative in the domain differs from the same one in the chart."""
        return any(orders[k] for k in self.axes)

    def is_mixed(self, orders: Orders) -> bool:
        """Whether a derivative in the domain has a mixed one among its parts in the chart."""
        return self.changes(orders) or sum(map(bool, orders)) > 1

    def axes_with(self, k: int) -> tuple[int, ...]:
        """The axes of the domain that axis k of the chart has a part in."""
        return self.axes if k in self.axes else (k,)

    def largest(self, numbers: np.ndarray) -> np.ndarray:
        """From numbers `(..., d)` by axis, to the largest among each axis's `axes_with`."""
        pooled = numbers.astype(float)
        pooled[..., self.axes] = pooled[..., self.axes].max(-1, keepdims=True, initial=-np.inf)
        return pooled

    def to_data(self) -> dict[str, Tensor] | None:
        """Gives what a file holds of it."""
        return None

    def __reduce__(self) -> str | tuple[Any, ...]:
        return "IDENTITY"


IDENTITY = Mapping()


class Charted(NamedTuple):
    """Where some points lie in a mapping's chart, which spares the search for that."""

    mapping: Mapping
    blocks: np.ndarray
    chart: np.ndarray

    def take(self, index: np.ndarray) -> "Charted":
        return Charted(self.mapping, self.blocks[index], self.chart[index])
