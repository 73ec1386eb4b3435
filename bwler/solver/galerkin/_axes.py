"""The continuous functions along one axis of a product of panels."""

import functools

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import EPSILON, HALF_DIGITS
from bwler.solver.galerkin._blocks import Rule
from bwler.solver.galerkin._continuous import has_hats, shape_table
from bwler.solver.galerkin._shapes import shapes
from bwler.solver.mesh._bases import runs
from bwler.solver.mesh._products import panels


class PanelAxis:
    """The continuous functions along one axis, at the points of all its panels in turn.

    Attributes:
        places: For each of the cells' points, its place among those.
    """

    def __init__(self, rule: Rule, k: int) -> None:
        mesh = rule.points.mesh
        line = rule.points.lines[k]
        along = panels(mesh, k)
        counts = mesh.counts[along.cells, k]
        points = line.counts[along.cells]
        self.k = k
        self.has_hats = has_hats(mesh, k)
        self._counts = counts
        self.length = mesh.lengths[k]
        owners, indices = runs(counts)
        # A panel's functions follow its lower hat, and the next panel's lower hat follows them.
        if self.has_hats:
            local = np.where(indices == 1, counts[owners] - 1, np.maximum(indices - 1, 0))
            indices = ((counts - 1).cumsum() - counts + 1)[owners] + local
            indices %= indices.max() + (k not in mesh.domain.periodic)
        self.size = indices.max() + 1
        self.indices = indices
        self.starts = (counts.cumsum() - counts)[along.first]
        self._tables = np.zeros((2, points.sum(), self.size))
        firsts = points.cumsum() - points
        for order, table in enumerate(self._tables):
            whole = shape_table(mesh, k, line, order)
            for panel, cell in enumerate(along.cells):
                rows = firsts[panel] + np.arange(points[panel])
                part = whole[line.starts[cell] : line.starts[cell] + points[panel], : counts[panel]]
                part = part * (2 / mesh.widths[cell, k]) ** order
                np.add.at(table, np.ix_(rows, indices[owners == panel]), part)
        elements, places = runs(line.counts)
        self.places = rule.points.outer({k: firsts[along.first][elements] + places})

    def summed(self, factors: np.ndarray) -> np.ndarray:
        """Sums numbers at the cells' points over the other axes."""
        return np.bincount(self.places, factors, self._tables.shape[1])

    def matrix(self, weights: np.ndarray, order: int) -> Tensor:
        table = torch.from_numpy(self._tables[order])
        positive = weights.clip(HALF_DIGITS * EPSILON * weights.max())
        return (table.T * torch.from_numpy(positive)) @ table

    @functools.cached_property
    def nearest_points(self) -> np.ndarray:
        """`(2, size)`: a point close to each node, from either side. The two mostly agree."""
        owners = runs(self._counts)[0]
        nodes = (np.arange(len(owners)) - owners) % self.size
        nearest = np.empty((2, self.size), int)
        nearest[0, nodes] = np.arange(len(owners))
        nearest[1, nodes[::-1]] = np.arange(len(owners))[::-1]
        return nearest

    def to_nodes(self) -> tuple[Tensor, Tensor]:
        """The matrix from the unknowns to the values at Chebyshev's nodes, and its inverse."""
        matrix = np.zeros((self.size, self.size))
        ends = self._counts.cumsum()
        for panel, (end, n) in enumerate(zip(ends.tolist(), self._counts.tolist(), strict=True)):
            values = shapes(-np.cos(np.pi * np.arange(n) / (n - 1)), n, 0)
            nodes = (np.arange(end - n, end) - panel) % self.size
            matrix[nodes] = values @ np.eye(self.size)[self.indices[end - n : end]]
        inverse = np.linalg.inv(matrix)
        hats = self.indices[(ends - self._counts)[:, None] + [0, 1]].ravel()
        inverse[hats] = matrix[hats]  # exactly, or a penalty would leak into the other rows
        return torch.from_numpy(matrix), torch.from_numpy(inverse)
