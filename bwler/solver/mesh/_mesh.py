"""A grid as a set of cells: the products of its axes' panels that have a part in the domain.

The solver holds a function as values of shape `(fields, cells, n1, ..., nd)`.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from bwler.geometry import Box
from bwler.solver.mesh._spectra import Grid


class Mesh:
    """
    Attributes:
        standard: For each direction, the axis that every panel is a stretched copy of.
        index, lower, upper, stretch: For each cell and axis: its panel, its ends, and its length
            over that of the standard axis.
        cut: Whether each cell has a part outside the domain.
        number: The cell at each combination of panels, or -1.
    """

    def __init__(
        self, domain: Box, axes: Grid, device: torch.device, has_data: bool = False
    ) -> None:
        self._has_data = has_data
        self.domain, self.axes, self.device = domain, axes, device
        self.reference = tuple(axis._standard for axis in axes)
        self.sizes = tuple(axis.n for axis in self.reference)
        self.panels = tuple(axis._panels for axis in axes)
        index = np.indices(self.panels).reshape(len(axes), -1).T
        lower, upper = (
            np.stack([np.array(axis._breaks)[index[:, k] + side] for k, axis in enumerate(axes)], 1)
            for side in (0, 1)
        )
        active, cut = np.ones(len(index), bool), np.zeros(len(index), bool)
        if domain._region is not None:
            active, cut = domain._region.classify(lower[:, domain._space], upper[:, domain._space])
        self.index, self.lower, self.upper, self.cut = (
            x[active] for x in (index, lower, upper, cut)
        )
        self.number = np.where(active, active.cumsum() - 1, -1).reshape(self.panels)
        self.stretch = (self.upper - self.lower) / [axis._length for axis in self.reference]
        self.origin = self.lower - self.stretch * [axis.lower for axis in self.reference]

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_single(self) -> bool:
        """Whether it is one whole cell, in which all points will form grids."""
        return self.number.size == 1 and not self.cut.any() and not self._has_data

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Each cell's part of the volume of them all."""
        volumes = (self.stretch / self.stretch.max(0)).prod(1)
        return volumes / volumes.sum()

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    def to_cells(self, values: Tensor) -> Tensor:
        """From `(fields, *node counts of the axes)`."""
        d = len(self.axes)
        split = values.reshape(
            -1, *(n for pair in zip(self.panels, self.sizes, strict=True) for n in pair)
        )
        cells = split.permute(0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2)).flatten(1, d)
        return cells[:, self.tensor(np.flatnonzero(self.number >= 0))]

    def to_grid(self, values: Tensor) -> Tensor:
        """The inverse of `to_cells`, with zeros where there is no cell."""
        d = len(self.axes)
        cells = values.new_zeros(len(values), math.prod(self.panels), *self.sizes)
        cells[:, self.tensor(np.flatnonzero(self.number >= 0))] = values
        order = (dim for k in range(d) for dim in (1 + k, 1 + d + k))
        return (
            cells.unflatten(1, self.panels)
            .permute(0, *order)
            .reshape(-1, *(a.n for a in self.axes))
        )

    def physical(self, cells: np.ndarray, k: int, local: np.ndarray) -> np.ndarray:
        """Coordinates on standard axis k, in each of the cells. The ends are exact."""
        axis, lower, upper = (
            self.reference[k],
            self.lower[cells, k, None],
            self.upper[cells, k, None],
        )
        inner = self.origin[cells, k, None] + self.stretch[cells, k, None] * local
        return np.where(local <= axis.lower, lower, np.where(local >= axis.upper, upper, inner))

    def local(self, cells: np.ndarray, k: int, physical: np.ndarray) -> np.ndarray:
        return (physical - self.origin[cells, k, None]) / self.stretch[cells, k, None]
