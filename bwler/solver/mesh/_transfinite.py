"""The maps from the unit square onto the blocks of a plane domain."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.geometry._paths import as_pairs, cross
from bwler.solver.mesh._block_mapping import BlockMapping, BlockMetric
from bwler.solver.mesh._chain_rule import chain_rule, units
from bwler.solver.mesh._mapping import Orders


class PlaneMetric(BlockMetric):
    """The metric of a `Transfinite` mapping. Vectors in its plane are complex numbers."""

    def __init__(self, mapping: "Transfinite", blocks: np.ndarray, chart: np.ndarray) -> None:
        super().__init__(mapping.axes, chart)
        self.forward = functools.cache(functools.partial(mapping.derivative, blocks, self.local))
        self._inverses: dict[Orders, np.ndarray] = {}

    @property
    def coordinates(self) -> np.ndarray:
        return self._with(self.chart, as_pairs(self.forward((0, 0))))

    @property
    def stretching(self) -> np.ndarray:
        return self._with(super().stretching, np.abs([*map(self.forward, units(2))]).T)

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return cross(*map(self.forward, units(2)))

    def _tangents(self, across: np.ndarray) -> np.ndarray:
        """Gives the tangent along each face, with the normal on their right."""
        first, second = map(self.forward, units(2))
        return np.where(across == self.axes[0], second, -first)

    def areas(self, across: np.ndarray) -> np.ndarray:
        return np.where(np.isin(across, self.axes), np.abs(self._tangents(across)), self.volumes)

    def normals(self, across: np.ndarray) -> np.ndarray:
        tangents = self._tangents(across)
        with np.errstate(invalid="ignore"):  # at the tip of a cusp
            in_plane = as_pairs(-1j * tangents / np.abs(tangents))
        return self._with(super().normals(across), in_plane * np.isin(across, self.axes)[:, None])

    def inverse(self, orders: Orders) -> np.ndarray:
        """It comes from that of the identity z = map(inverse(z))."""
        if orders not in self._inverses:
            factors = chain_rule(orders, self.inverse, least=2)
            of_identity: dict[Orders, complex] = {(1, 0): 1, (0, 1): 1j}
            rest = of_identity.get(orders, 0) - sum(
                factor * self.forward(inner) for inner, factor in factors.items()
            )
            a, b = map(self.forward, units(2))
            with np.errstate(divide="ignore", invalid="ignore"):  # at the tip of a cusp
                self._inverses[orders] = np.stack([cross(rest, b), cross(a, rest)]) / self.volumes
        return self._inverses[orders]


class Transfinite(BlockMapping):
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

    def derivative(self, blocks: np.ndarray, plane: np.ndarray, orders: Orders) -> np.ndarray:
        """A derivative of the map, at the coordinates `(M, 2)` in each point's block."""
        return self._native.at(blocks, plane, *orders, torch.get_num_threads())

    def points(self, blocks: np.ndarray, local: np.ndarray) -> np.ndarray:
        return as_pairs(self.derivative(blocks, local, (0, 0)))

    def at(self, blocks: np.ndarray, chart: np.ndarray) -> PlaneMetric:
        return PlaneMetric(self, blocks, chart)

    def to_chart(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chart = x.copy()
        z = x[:, self.axes[0]] + 1j * x[:, self.axes[1]]
        blocks, chart[:, self.axes] = self._native.invert(z, torch.get_num_threads())
        return blocks, chart
