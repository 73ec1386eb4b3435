"""A shape that is swept along one more axis: a prism, or a box in three or more dimensions."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._graphs import Graphs
from bwler.geometry._paths import Path, chebyshev_points
from bwler.geometry._polygon import Polygon
from bwler.geometry._shapes import Primitive, Surface, joined, lattice


def rectangle(ends: np.ndarray | Tensor) -> Polygon:
    """From the interval of each of two axes."""
    (left, right), (bottom, top) = ends
    return Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


@dataclass(frozen=True, repr=False)
class Swept(Primitive):
    """The points whose coordinate `axis` lies `between` two ends, and whose others lie in `base`.

    Attributes:
        name: That of the axis, for messages.
    """

    base: Primitive
    axis: int
    between: tuple[float, float]
    name: str = field(default="", compare=False)

    @classmethod
    def of(cls, base: Primitive, axis: int, between: np.ndarray | Tensor, name: str) -> "Swept":
        """It keeps the graphs of the base's numbers and of the ends."""
        lower, upper = between.tolist()
        swept = cls(base, axis, (lower, upper), name)
        of_base = base._graphs.numbers
        parts = [
            torch.as_tensor(x, dtype=torch.float64, device="cpu").flatten()
            for x in (base._constants if of_base is None else of_base, between)
        ]
        object.__setattr__(swept, "_graphs", Graphs.of(torch.cat(parts)))
        return swept

    def __repr__(self) -> str:
        return f"Prism({self.base}, along={self.name!r}, between={self.between})"

    @functools.cached_property
    def is_box(self) -> bool:
        base = self.base
        if isinstance(base, Swept):
            return base.is_box
        return isinstance(base, Polygon) and set(base.vertices) == set(
            rectangle(base._bounds.T).vertices
        )

    def along(self, axis: int) -> tuple[Primitive, tuple[float, float]]:
        """Its base and its ends in three dimensions. A box is a prism along any axis."""
        if axis == self.axis:
            return self.base, self.between
        assert self.is_box
        lower, upper = self._bounds[:, axis].tolist()
        return rectangle(np.delete(self._bounds, axis, 1).T), (lower, upper)

    def _across(self, x: np.ndarray) -> np.ndarray:
        return np.delete(x, self.axis, -1)

    def _lifted(self, x: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return np.insert(x, self.axis, heights, -1)

    def _depth_along(self, points: np.ndarray) -> np.ndarray:
        heights = points[:, self.axis]
        return np.minimum(heights - self.between[0], self.between[1] - heights)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        return self._lifted(self.base._bounds, np.array(self.between))

    @property
    def _pieces(self) -> list[list[Path]]:
        raise TypeError(f"{self} is not a plane shape")

    @functools.cached_property
    def _constants(self) -> np.ndarray:
        return np.append(self.base._constants, self.between)

    def _level(self, numbers: Tensor, x: Tensor, near: np.ndarray) -> Tensor:
        across = self._across(near)
        is_on_side = np.abs(self.base._depth(across)) < np.abs(self._depth_along(near))
        is_upper = near[:, self.axis] > np.mean(self.between)
        levels = x[:, self.axis] - numbers[(is_upper - 2).tolist()]
        if not is_on_side.any():
            return levels
        mask = torch.from_numpy(is_on_side).to(x.device)
        in_base = x[mask][:, self._across(np.arange(x.shape[1])).tolist()]
        of_base = numbers[:-2].view(self.base._constants.shape)
        return levels.masked_scatter(mask, self.base._level(of_base, in_base, across[is_on_side]))

    def _depth(self, points: np.ndarray) -> np.ndarray:
        across, along = self.base._depth(self._across(points)), self._depth_along(points)
        return np.where(
            (across < 0) & (along < 0), -np.hypot(across, along), np.minimum(across, along)
        )

    def _distance(self, point: np.ndarray) -> float:
        across, along = self.base._distance(self._across(point)), self._depth_along(point[None])[0]
        if self.base._depth(self._across(point)[None])[0] > 0:
            return abs(min(across, along))
        return math.hypot(across, min(along, 0))

    def _crossings(self, k: int, points: np.ndarray) -> np.ndarray:
        across = self._across(points)
        if k == self.axis:
            return np.where(self.base._depth(across)[:, None] > 0, self.between, np.nan)
        crossings = self.base._crossings(k - (k > self.axis), across)
        return np.where(self._depth_along(points)[:, None] >= 0, crossings, np.nan)

    def _on_end(self, side: int, x: np.ndarray) -> Surface:
        """The points of an end that lie over those of x which are in the base."""
        x = x[self.base._depth(x) > 0]
        return self._lifted(x, self.between[side]), self._lifted(0 * x, 2 * side - 1)

    def _surface(self, lower: np.ndarray, upper: np.ndarray, count: int) -> Surface:
        start, end = np.maximum(lower, self._bounds[0]), np.minimum(upper, self._bounds[1])
        if (start > end).any():
            return joined([], len(lower))
        lines = [a + (b - a) * chebyshev_points(count) for a, b in zip(start, end, strict=True)]
        heights = lines.pop(self.axis)
        outline, normals = self.base._surface(self._across(lower), self._across(upper), count)
        side = (
            self._lifted(outline.repeat(count, 0), np.tile(heights, len(outline))),
            self._lifted(normals.repeat(count, 0), 0.0),
        )
        # Points just within the outline meet a base that is too slender for the lattice.
        inward = outline - np.ptp(self.base._bounds, axis=0).min() / count**3 * normals
        is_in_box = ((self._across(lower) <= inward) & (inward <= self._across(upper))).all(1)
        within = np.vstack([lattice(lines), inward[is_in_box]])
        sides = [i for i, x in enumerate(self.between) if lower[self.axis] <= x <= upper[self.axis]]
        return joined([side, *(self._on_end(i, within) for i in sides)], len(lower))

    def _scatter(self, uniform: np.ndarray) -> Surface:
        """The side and the ends share the points as those of a box would. Some miss the ends."""
        lengths = np.ptp(self._bounds, axis=0)
        on_ends = 1 / lengths[self.axis] / (1 / lengths).sum()
        shares, others = uniform[:, self.axis], self._across(uniform)
        is_on_side = shares >= on_ends
        outline, normals = self.base._scatter(others[is_on_side])
        heights = np.interp(shares[is_on_side], [on_ends, 1], self.between)
        parts = [(self._lifted(outline, heights), self._lifted(normals, 0.0))]
        lower, upper = self.base._bounds
        for side in 0, 1:
            is_on_end = (2 * shares / on_ends).astype(int) == side
            parts.append(self._on_end(side, lower + (upper - lower) * others[is_on_end]))
        return joined(parts, uniform.shape[1])
