"""The displacement of a plane's curved blocks, from that of the curves along their sides.

A vertex stays on the curves through it. A side goes with its two ends, and then along its normal
onto its curve. Within a block, the sides are blended as they are for the block's own map.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from bwler._implicit import leaf, pointwise_root, pulled
from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import SNAP
from bwler.solver._thresholds import GENERIC, ROUGH
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._chain_rule import units
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.mesh._transfinite import Transfinite
from bwler.solver.motion._borders import Border, BorderRows, OnBorders, on_blocks


class Pin(NamedTuple):
    """Holds some vertices to the places on a wall at which a switch changes its sign."""

    vertices: np.ndarray
    level: Callable[[Tensor], Tensor]  # of their displacements


class Sides:
    """The four sides of each block: those across its first axis, and then across its second."""

    def __init__(self, mesh: Mesh) -> None:
        mapping = mesh.mapping
        assert isinstance(mapping, Transfinite)
        self.mesh = mesh
        self._mapping = mapping
        self.count = 4 * mapping.count
        corners = as_pairs(mapping.corners).reshape(-1, 2)
        self.reach = 8 * SNAP * np.abs(corners).max()
        close = KDTree(corners).query_ball_point(corners, self.reach)
        firsts, numbers = np.unique([*map(min, close)], return_inverse=True)
        self.vertices = corners[firsts]
        by_block = numbers.reshape(-1, 2, 2)
        self.ends = np.concatenate([by_block, by_block.swapaxes(1, 2)], 1).reshape(-1, 2)

    def _derivative(self, s: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        sides = np.arange(self.count).repeat(len(s))
        chart = np.stack([sides % 2 * 1.0, np.tile(s, self.count)], 1)
        chart = np.where((sides % 4 < 2)[:, None], chart, chart[:, ::-1]).copy()
        return self._mapping.derivative(sides // 4, chart, orders).reshape(self.count, -1)

    def at(self, s: Sequence[float] | np.ndarray) -> np.ndarray:
        """The points `(sides, len(s), 2)` at some parameters."""
        return as_pairs(self._derivative(np.array(s), (0, 0)))

    def normals(self, s: np.ndarray) -> np.ndarray:
        first, second = (self._derivative(s.clip(SNAP, 1 - SNAP), unit) for unit in units(2))
        tangents = np.where((np.arange(self.count) % 4 < 2)[:, None], second, first)
        return as_pairs(1j * tangents / np.abs(tangents))

    def wholes(self) -> tuple[np.ndarray, np.ndarray]:
        """A side may be half of a neighbour's. Gives the whole one, and its span in that."""
        gaps, others = KDTree(self.at([0.5])[:, 0]).query(self.vertices)
        wholes = np.arange(self.count)
        spans = np.tile([0.0, 1.0], (self.count, 1))
        for end in 0, 1:
            whole = others[self.ends[:, end]]
            is_shared = self.ends[whole] == self.ends[:, 1 - end, None]
            is_half = (gaps[self.ends[:, end]] < self.reach) & is_shared.any(1)
            wholes[is_half] = whole[is_half]
            spans[is_half, end] = 0.5
            spans[is_half, 1 - end] = is_shared[is_half, 1]
        return wholes, spans

    def between(self, at_vertices: Tensor, s: np.ndarray) -> Tensor:
        """Interpolates along each whole side, from its ends and from any vertex in its middle."""
        wholes, spans = self.wholes()
        gaps, middles = KDTree(self.vertices).query(self.at([0.5])[wholes, 0])
        first, last, middle = (
            at_vertices[torch.from_numpy(x), None] for x in (*self.ends[wholes].T, middles)
        )
        bulges = (middle - (first + last) / 2) * torch.from_numpy(gaps < self.reach)[:, None, None]
        shares = torch.from_numpy(spans[:, :1] + np.diff(spans) * s)[..., None]
        return first + shares * (last - first) + 4 * shares * (1 - shares) * bulges


class Blocks(OnBorders):
    """Moves the blocks of a mesh with some borders, the first of which have their way.

    Args:
        base: The motion of a solution that is integrated on the mesh.
        handles: All that the pins depend on.
    """

    def __init__(
        self,
        sides: Sides,
        borders: Sequence[Border],
        base: Motion | None,
        handles: Sequence[Tensor],
    ) -> None:
        super().__init__(borders, base)
        self.sides = sides
        self._handles = handles
        probes = sides.at([GENERIC, 1 - GENERIC]).reshape(-1, 2)
        holds = np.array([border.holds(probes).reshape(-1, 2).all(1) for border in borders])
        self._on_borders, self._on_sides = np.nonzero(holds)

    def _at_vertices(self) -> tuple[np.ndarray, BorderRows]:
        sides = self.sides
        vertices = sides.ends[self._on_sides].ravel()
        near = sides.at([ROUGH, 1 - ROUGH])[self._on_sides].reshape(-1, 2)
        return vertices, BorderRows(self._on_borders.repeat(2), sides.vertices[vertices], near)

    def _two_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each vertex on a border: its first row, and one that crosses it if any does."""
        vertices, rows = self._at_vertices()
        zeros = leaf(torch.from_numpy(0 * rows.x))
        (slopes,) = pulled([self._levels(rows, zeros, self.inputs)], [zeros], [zeros.new_ones(())])
        assert slopes is not None
        normals = slopes.numpy()
        held, firsts, owners = np.unique(vertices, return_index=True, return_inverse=True)
        others = normals[firsts[owners]]
        sines = np.abs(normals[:, 0] * others[:, 1] - normals[:, 1] * others[:, 0])
        crosses = sines > ROUGH**2
        order = np.lexsort([np.where(crosses, rows.borders, 0), ~crosses, owners])
        seconds = order[np.searchsorted(owners[order], np.arange(len(held)))]
        return held, firsts, seconds

    def smooth_vertices(self) -> np.ndarray:
        """Those that could slide along their one curve."""
        held, firsts, seconds = self._two_rows()
        return held[firsts == seconds]

    def vertex_shifts(self, pins: Sequence[Pin]) -> Tensor:
        vertices, rows = self._at_vertices()
        held, firsts, seconds = self._two_rows()
        both = rows.take(np.stack([firsts, seconds], 1).ravel())

        def levels(shifts: Tensor, *inputs: Tensor) -> Tensor:
            found = self._levels(both, shifts.repeat_interleave(2, 0), inputs).view(-1, 2)
            for pin in pins:
                index = torch.from_numpy(np.searchsorted(held, pin.vertices))
                found = found.index_put((index, torch.ones_like(index)), pin.level(shifts[index]))
            return found

        zeros = torch.from_numpy(0 * self.sides.vertices)
        index = torch.from_numpy(held)
        found = pointwise_root(levels, zeros[index], self.inputs, self._handles if pins else ())
        shifts = zeros.index_put((index,), found)
        self._note_gaps(rows, shifts[torch.from_numpy(vertices)])
        return shifts

    def side_shifts(self, at_vertices: Tensor, n: int) -> Tensor:
        """Gives `(sides, n, 2)`, at Chebyshev's nodes."""
        sides = self.sides
        s = Basis().axis(n, 0, 1).nodes(device="cpu").numpy()
        shifts = sides.between(at_vertices, s)
        x, near = (
            sides.at(t)[self._on_sides].reshape(-1, 2) for t in (s, s.clip(ROUGH, 1 - ROUGH))
        )
        rows = BorderRows(self._on_borders.repeat(n), x, near)
        curved, firsts = np.unique(self._on_sides, return_index=True)
        first = rows.take((firsts[:, None] * n + np.arange(n)).ravel())
        normals = torch.from_numpy(sides.normals(s)[curved].reshape(-1, 2))
        index = torch.from_numpy(curved)

        def levels(heights: Tensor, straight: Tensor, *inputs: Tensor) -> Tensor:
            return self._levels(first, straight + heights * normals, inputs)[:, None]

        straight = shifts[index].flatten(0, 1)
        heights = pointwise_root(levels, 0 * normals[:, :1], [straight, *self.inputs])
        shifts = shifts.index_add(0, index, (heights * normals).view(-1, n, 2))
        if len(curved) < len(self._on_sides):
            self._note_gaps(rows, shifts[torch.from_numpy(self._on_sides)].flatten(0, 1))
        return shifts


def blended(mesh: Mesh, shifts: Tensor, device: torch.device) -> GridFunction:
    """The displacement within the blocks, from that of their sides (Gordon and Hall, 1973)."""
    n = shifts.shape[1]
    s = Basis().axis(n, 0, 1).nodes(device="cpu")
    hats = torch.stack([1 - s, s])
    first, second = shifts.unflatten(0, (-1, 2, 2)).movedim(-1, 0).unbind(2)
    inner = second - second[..., [0, -1]] @ hats
    values = hats.T @ first + inner.mT @ hats
    return on_blocks(mesh, values, device)
