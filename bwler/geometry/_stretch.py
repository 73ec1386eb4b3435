"""The map from a bounded chart onto an unbounded axis, and the chain rule for it.

It is x = origin + scale · ξ / gap(ξ), where the gap is 1 - ξ, 1 + ξ or their product, and vanishes
at the infinite ends. A field that falls as a power of x is a polynomial in ξ (Boyd, 1987).
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from bwler.models._sampling import at_points

# An infinite end lies at this many times the scale, where data such as x exp(-x) have settled.
_FARTHEST = 1e30


@functools.cache
def _numerators(ends: tuple[float, float], order: int, growth: int) -> dict[int, Polynomial]:
    """Gives the polynomial P of `Stretch.factors` for each derivative in the chart."""
    if order == 0:
        return {0: Polynomial([1])}
    gap = Polynomial([1, -ends[0]]) * Polynomial([1, -ends[1]])
    bend = gap - Polynomial([0, 1]) * gap.deriv()
    numerators = {j: Polynomial([0]) for j in range(order + 1)}
    for j, p in _numerators(ends, order - 1, growth).items():
        numerators[j] += ((order - 1 + j - growth) * gap.deriv() * p + gap * p.deriv()) * bend
        numerators[j] -= 2 * (order - 1) * gap * p * bend.deriv()
        numerators[j + 1] += p * bend
    return {j: p.trim() for j, p in numerators.items() if p.coef.any()}


@dataclass(frozen=True)
class Stretch:
    """The map onto one unbounded axis. Its methods take arrays or tensors.

    Attributes:
        growth: For each field, the power of x with which it grows. The solver holds it times that
            power of the gap.
    """

    lower: float
    upper: float
    scale: float = 1.0
    growth: tuple[int, ...] = ()

    @classmethod
    def between(cls, name: str, lower: Any, upper: Any) -> "Stretch | None":
        """None unless one of the bounds is infinite."""
        ends = [x.item() if hasattr(x, "item") else x for x in (lower, upper)]
        if not all(isinstance(x, Real) for x in ends) or not any(map(math.isinf, ends)):
            return None
        if not ends[0] < ends[1]:
            raise ValueError(f"axis {name} needs bounds with lower < upper, got {tuple(ends)}")
        return cls(float(ends[0]), float(ends[1]))

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of the chart."""
        return -1.0 * math.isinf(self.lower) + 0.0, 1.0 * math.isinf(self.upper)

    @property
    def origin(self) -> float:
        return next((x for x in (self.lower, self.upper) if math.isfinite(x)), 0.0)

    def power(self, field: int) -> int:
        return self.growth[field] if field < len(self.growth) else 0

    def gap(self, chart: Any) -> Any:
        return (1 - self.ends[0] * chart) * (1 - self.ends[1] * chart)

    def _bend(self, chart: Any) -> Any:
        return 1 + all(self.ends) * chart**2

    def to_axis(self, chart: Any) -> Any:
        return self.origin + self.scale * chart / self.gap(chart).clip(1 / _FARTHEST)

    def slope(self, chart: Any) -> Any:
        return self.scale * self._bend(chart) / self.gap(chart).clip(1 / _FARTHEST) ** 2

    def to_chart(self, x: Any) -> tuple[Any, Any]:
        """Gives the chart's coordinate, and the gap, which that coordinate would round."""
        y = ((x - self.origin) / self.scale).clip(-_FARTHEST, _FARTHEST)
        if all(self.ends):
            gap = 2 / (1 + (1 + 4 * y**2) ** 0.5)
        else:  # a point beyond the finite end stays beyond it
            gap = 1 / (1 + sum(self.ends) * y).clip(0.5)
        return y * gap, gap

    def factors(self, chart: Any, gap: Any, order: int, field: int) -> dict[int, Any]:
        """A derivative along the axis, as a factor on each derivative j in the chart.

        That is gap^(order + j - growth) P(ξ) / (scale · bend(ξ)²)^order, for a polynomial P.
        """
        growth = self.power(field)
        factors = {}
        for j, p in _numerators(self.ends, order, growth).items():
            power = order + j - growth
            value = functools.reduce(lambda total, c: total * chart + c, p.coef.tolist()[::-1], 0)
            of_gap = (gap if power >= 0 else gap.clip(1 / _FARTHEST)) ** power
            factors[j] = of_gap * value / (self.scale * self._bend(chart) ** 2) ** order
        return factors


class Stretches(dict[int, Stretch]):
    """The maps of a box's unbounded axes, by axis."""

    def to_axes(self, chart: np.ndarray) -> np.ndarray:
        """Maps points from the chart, in which the solver sees a bounded box."""
        x = chart.copy() if self else chart
        for k, stretch in self.items():
            x[..., k] = stretch.to_axis(chart[..., k])
        return x

    def to_chart(self, x: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """Maps points into the chart, and gives the gap along each unbounded axis."""
        if not self:
            return x, {}
        columns = list(x.double().unbind(-1))
        gaps = {}
        for k, stretch in self.items():
            columns[k], gaps[k] = stretch.to_chart(columns[k])
        return torch.stack(columns, -1), gaps

    def held(self, function: Callable[[Tensor], Any]) -> Callable[[Tensor], Any]:
        """Gives fields as the solver holds them: in the chart, and without their growth."""

        def in_chart(chart: Tensor) -> Tensor:
            values = at_points(function, chart.new_tensor(self.to_axes(chart.cpu().numpy())))
            for k, stretch in self.items():
                powers = values.new_tensor([*map(stretch.power, range(values.shape[1]))])
                values = values * stretch.gap(chart[:, k, None]) ** powers
            return values

        return in_chart if self else function

    def chart_of(self, k: int, x: float) -> float:
        return float(self[k].to_chart(np.array(x))[0]) if k in self else x

    def factors(
        self, term: tuple[int, tuple[int, ...]], chart: Any, gaps: Mapping[int, Any]
    ) -> dict[tuple[int, ...], Any]:
        """A field's derivative along the axes, as factors on those in the chart."""
        field, orders = term
        products: dict[tuple[int, ...], Any] = {orders: 1.0}
        for k, stretch in self.items():
            factors = stretch.factors(chart[:, k], gaps[k], orders[k], field)
            products = {
                (*inner[:k], j, *inner[k + 1 :]): a * b
                for inner, a in products.items()
                for j, b in factors.items()
            }
        return products

    def derivative(
        self,
        in_chart: Callable[[Tensor, tuple[int, ...]], Tensor],
        fields: int,
        x: Tensor,
        orders: tuple[int, ...],
    ) -> Tensor:
        """Gives a derivative `(M, fields)` at points x, from a function that gives the chart's."""
        if not self:
            return in_chart(x, orders)
        chart, gaps = self.to_chart(x)
        sample = functools.cache(functools.partial(in_chart, chart))
        columns = []
        for field in range(fields):
            factors = self.factors((field, orders), chart, gaps)
            terms = (factor * sample(inner)[:, field] for inner, factor in factors.items())
            columns.append(functools.reduce(torch.add, terms))
        return torch.stack(columns, 1)
