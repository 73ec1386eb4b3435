"""The maps from the unit cube onto the blocks of a solid."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.solver._thresholds import ROUNDING
from bwler.solver.mesh._block_mapping import BlockMapping, BlockMetric
from bwler.solver.mesh._chain_rule import chain_rule, cofactors, units
from bwler.solver.mesh._mapping import Orders


class SolidMetric(BlockMetric):
    """The metric of a `Ruled` mapping. A block may be a mirror image of the cube."""

    def __init__(self, mapping: "Ruled", blocks: np.ndarray, chart: np.ndarray) -> None:
        super().__init__(mapping.axes, chart)
        self._points = functools.partial(mapping.points, blocks, self.local)
        self._derivative = functools.partial(mapping.derivative, blocks, self.local)
        self._inverses: dict[Orders, np.ndarray] = {}

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        return self._with(self.chart, self._points())

    def tangents(self) -> list[np.ndarray]:
        """The derivative `(3, M)` along each of the block's axes."""
        return [np.ascontiguousarray(self._derivative(unit).T) for unit in units(3)]

    @property
    def stretching(self) -> np.ndarray:
        return self._with(super().stretching, np.linalg.norm(self.tangents(), axis=1).T)

    @functools.cached_property
    def _inverted(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients `(3, 3, M)` of the block's coordinates, and the Jacobian's determinant."""
        tangents = self.tangents()
        rows = np.array(cofactors(tangents))
        determinants = (rows[0] * tangents[0]).sum(0)
        with np.errstate(divide="ignore", invalid="ignore"):  # at the tip of a cusp
            return np.divide(rows, determinants, out=rows), determinants

    @property
    def determinants(self) -> np.ndarray:
        return self._inverted[1]

    @property
    def volumes(self) -> np.ndarray:
        return np.abs(self.determinants)

    def _gradients(self, across: np.ndarray) -> np.ndarray:
        """`(M, axes)`: those of the coordinate that crosses each point's face."""
        index = np.searchsorted(self.axes, across).clip(max=2)
        own = self._inverted[0][index, :, np.arange(len(across))]
        return self._with(super().normals(across), own * np.isin(across, self.axes)[:, None])

    def areas(self, across: np.ndarray) -> np.ndarray:
        return self.volumes * np.linalg.norm(self._gradients(across), axis=1)

    def normals(self, across: np.ndarray) -> np.ndarray:
        gradients = self._gradients(across)
        return gradients / np.linalg.norm(gradients, axis=1, keepdims=True)

    def inverse(self, orders: Orders) -> np.ndarray:
        """Beyond the first order, it comes from that of the identity x = map(inverse(x))."""
        gradients = self._inverted[0]
        if sum(orders) == 1:
            return gradients[:, orders.index(1)]
        if orders not in self._inverses:
            factors = chain_rule(orders, self.inverse, least=2).items()
            rest = sum(a * self._derivative(inner).T for inner, a in factors)
            self._inverses[orders] = -(gradients * rest).sum(1)
        return self._inverses[orders]


class Ruled(BlockMapping):
    """Each block is filled by the straight lines between two surfaces, along its last axis.

    Attributes:
        counts: `(blocks, 2)`: the terms of the surfaces' Chebyshev series in the other two axes.
        series: `(terms, 2, 3)`: each block's coefficients in turn, for both surfaces.
        box: The lower and upper corners `(2, 3)` of the domain, which rounding must not pass.
    """

    def __init__(
        self, axes: tuple[int, ...], counts: np.ndarray, series: np.ndarray, box: np.ndarray
    ) -> None:
        self.axes = axes
        self.count = len(counts)
        self.counts = counts
        self.series = series
        self.box = box

    @classmethod
    def of(cls, axes: tuple[int, ...], blocks: Sequence[np.ndarray], box: np.ndarray) -> "Ruled":
        """From the coefficients `(n0, n1, 2, 3)` of each block."""
        counts = np.array([block.shape[:2] for block in blocks])
        return cls(axes, counts, np.concatenate([x.reshape(-1, 2, 3) for x in blocks]), box)

    @functools.cached_property
    def _native(self) -> Any:
        return extension.solver.Ruled(self.counts, self.series)

    def to_data(self) -> dict[str, Tensor] | None:
        return {"counts": torch.from_numpy(self.counts), "series": torch.from_numpy(self.series)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Ruled, (self.axes, self.counts, self.series, self.box)

    def derivative(self, blocks: np.ndarray, local: np.ndarray, orders: Orders) -> np.ndarray:
        """A derivative `(M, 3)` of the map, at the coordinates `(M, 3)` in each point's block."""
        return self._native.at(blocks, local, orders, torch.get_num_threads())

    def points(self, blocks: np.ndarray, local: np.ndarray) -> np.ndarray:
        x = self.derivative(blocks, local, (0, 0, 0))
        slack = ROUNDING / 4 * np.abs(self.box).max(0)
        np.copyto(x, self.box[0], where=x < self.box[0] + slack)
        np.copyto(x, self.box[1], where=x > self.box[1] - slack)
        return x

    def at(self, blocks: np.ndarray, chart: np.ndarray) -> SolidMetric:
        return SolidMetric(self, blocks, chart)

    def to_chart(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chart = x.copy()
        blocks, chart[:, self.axes] = self._native.invert(x[:, self.axes], torch.get_num_threads())
        return blocks, chart
