"""A mesh whose cells lie in curved blocks, which follow the shapes of a plane or a solid."""

import functools
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._outline import Label
from bwler.geometry._shapes import Face, Primitive, Shape, primitives_of
from bwler.solver.mesh._block_mapping import BlockMapping
from bwler.solver.mesh._mesh import CellSides, Mesh


class Connectivity(NamedTuple):
    """How blocks join. Each array is `(blocks, d, 2)`, by the axis and the end of a block's side.

    Attributes:
        sheets: The line or the surface that the side lies on. Sides meet where they overlap on one.
        banks: 0 or 1, for which bank of that sheet the block is on.
        axes: With one more dimension: the block's axes, with the one that crosses the side first,
            and the others in the order of the sheet's.
        spans: With two more, `(d - 1, 2)`: where the side starts and ends along each of those.
        seams: For a side at an end of a periodic axis, that axis. Otherwise -1.
        labels: The index into `faces` of the domain's faces that the side is part of, or -1.
    """

    sheets: np.ndarray
    banks: np.ndarray
    axes: np.ndarray
    spans: np.ndarray
    seams: np.ndarray
    labels: np.ndarray
    faces: list[tuple[Face, ...]]


@dataclass(frozen=True, eq=False)
class BlockMesh(Mesh):
    """A plane's mesh from a file has no `connectivity`, since it is only evaluated."""

    mapping: BlockMapping
    connectivity: Connectivity | None = None

    @staticmethod
    def roots(
        domain: Domain, axes: Sequence[Axis], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arrays of one cell for each of so many blocks, and for each interval of time."""
        breaks = [(0.0, 1.0) if k in domain.space else axis._breaks for k, axis in enumerate(axes)]
        ends = np.array(list(itertools.product(*map(itertools.pairwise, breaks))))
        lower, upper = (np.tile(ends[..., end], (count, 1)) for end in (0, 1))
        counts = np.tile([axis._panel.n for axis in axes], (len(lower), 1))
        return lower, upper, counts, np.ones_like(counts), np.arange(count).repeat(len(ends))

    @property
    def joins(self) -> Connectivity:
        assert self.connectivity is not None
        return self.connectivity

    @functools.cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(self), bool), np.zeros(len(self), bool)

    @functools.cached_property
    def _product(self) -> tuple[int, ...] | None:
        return None

    @property
    def is_fitted(self) -> bool:
        return True

    def follows_outline_of(self, domain: Domain) -> bool:
        return domain.region == self.domain.region

    def outline_label(self, face: Face) -> Label | None:
        if isinstance(face, Primitive):
            return face
        space = self.domain.space
        walls = [(space.index(k), end) for k, end in face if k in space]
        if len(walls) > 1:
            place = self.domain.describe(face)
            kind = "a point" if len(walls) == len(space) else "an edge"
            raise ValueError(f"{place} is {kind}; evaluate the fields there instead")
        return walls[0] if walls else None

    def as_axes(self) -> list[Axis] | None:
        return None

    def follows(self, shape: Shape) -> bool:
        assert self.domain.region is not None
        return set(primitives_of([shape])) <= set(self.domain.region.inner)

    @functools.cached_property
    def lengths(self) -> list[float]:
        lengths = self.chart_lengths
        corners = self.mapping.corner_points.reshape(-1, len(self.mapping.axes))
        lengths[list(self.mapping.axes)] = np.linalg.norm(corners - corners[0], axis=1).max()
        return lengths.tolist()

    @property
    def proportions(self) -> np.ndarray:
        return self.extents

    def sides(self, k: int, end: int) -> CellSides:
        sides = super().sides(k, end)
        space = list(self.mapping.axes)
        if k not in space:
            return sides
        joins = self.joins
        outer = np.flatnonzero(sides.planes[:, 2] == end)
        at = self.blocks[outer], space.index(k), end
        axes = np.take(space, joins.axes[at])
        first, last = np.moveaxis(joins.spans[at], -1, 0)[..., None]
        along = first + sides.spans[outer[:, None], axes[:, 1:]] * (last - first)
        sides.spans[outer[:, None], space[1:]] = along
        sides.spans[outer, space[0]] = 0, 1
        sides.axes[outer[:, None], space] = axes
        sides.planes[outer, :2] = -1
        sides.planes[outer, 2] = joins.sheets[at]
        sides.banks[outer] = joins.banks[at]
        sides.seams[outer] = joins.seams[at]
        # Within a block too, the first of the space axes crosses the face.
        inner = np.flatnonzero(sides.planes[:, 0] >= 0)[:, None]
        order = [k, *(j for j in space if j != k)]
        sides.axes[inner, space] = order
        sides.spans[inner, space] = sides.spans[inner, order]
        return sides

    def outer_sides(self, k: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        cells = np.flatnonzero((self.lower, self.upper)[end][:, k] == end)
        return cells, np.ones(len(cells))

    def side_labels(self) -> np.ndarray:
        """`(cells, space axes, 2)`: the label of each cell's sides in space, or -1."""
        if "labels" not in self.memo:
            is_outer = np.stack([self.lower == 0, self.upper == 1], -1)[:, self.mapping.axes]
            self.memo["labels"] = np.where(is_outer, self.joins.labels[self.blocks], -1)
        return self.memo["labels"]

    def sides_on(self, faces: Collection[Face]) -> np.ndarray:
        """`(cells, axes, 2)`: the sides that make up some walls."""
        labels = [i for i, own in enumerate(self.joins.faces) if not set(faces).isdisjoint(own)]
        is_on = np.zeros((*self.counts.shape, 2), bool)
        is_on[:, self.mapping.axes] = np.isin(self.side_labels(), labels)
        return is_on

    def near(self, centre: np.ndarray, reach: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """In space, a cell is near if it holds one of a few points on a cross at the centre."""
        space = list(self.mapping.axes)
        steps = np.diag(np.isin(np.arange(len(reach)), space) * reach[space].min())
        cross = centre + np.concatenate([share * steps for share in (-1, -0.3, 0, 0.3, 1)])
        blocks, chart = self.mapping.to_chart(cross)
        chart = chart.clip(0, 1)
        is_within = (self.lower[:, None] <= chart) & (chart <= self.upper[:, None])
        holds = is_within[..., space].all(2) & (self.blocks[:, None] == blocks)
        return super().near(centre, reach, axes) & holds.any(1)
