"""A mesh whose cells lie in curved blocks, which follow the outline of a plane domain."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._outline import Label
from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import Face, Primitive, Shape, primitives_of
from bwler.solver.mesh._mesh import CellSides, Mesh, Vertices
from bwler.solver.mesh._transfinite import UNITS, Transfinite


class Connectivity(NamedTuple):
    """How blocks join. Each array is `(blocks, 2, 2)`, by the axis and the end of a block's side.

    Attributes:
        lines: The line that the side lies on. CellSides meet where they overlap on one line. Both
            ends of a periodic axis k are the line -1 - k.
        banks: 0 or 1, for which bank of that line the block is on.
        spans: With one more dimension: where along the line the side starts and ends.
        labels: The index into `faces` of the domain's faces that the side is part of, or -1.
        kinks: The points at which the outline has a corner, or its conditions change.
    """

    lines: np.ndarray
    banks: np.ndarray
    spans: np.ndarray
    labels: np.ndarray
    faces: list[tuple[Face, ...]]
    kinks: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockMesh(Mesh):
    """A mesh from a file has no `connectivity`, since it is only evaluated."""

    mapping: Transfinite
    connectivity: Connectivity | None = None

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
            raise ValueError(f"{place} is a point; evaluate the fields there instead")
        return walls[0] if walls else None

    def as_axes(self) -> list[Axis] | None:
        return None

    def follows(self, shape: Shape) -> bool:
        assert self.domain.region is not None
        return set(primitives_of([shape])) <= set(self.domain.region.inner)

    @functools.cached_property
    def lengths(self) -> list[float]:
        lengths, corners = self.chart_lengths, self.mapping.corners
        lengths[list(self.mapping.axes)] = np.abs(corners - corners[0, 0, 0]).max()
        return lengths.tolist()

    @property
    def proportions(self) -> np.ndarray:
        return self.extents

    def sides(self, k: int, end: int) -> CellSides:
        sides = super().sides(k, end)
        plane = self.mapping.axes
        if k not in plane:
            return sides
        j = plane.index(k)
        joins = self.joins
        spans = sides.spans
        is_outer = sides.planes[:, 2] == end
        at = self.blocks[is_outer], j, end
        along = plane[1 - j]
        first, last = joins.spans[at].T[..., None]
        spans[is_outer, along] = first + spans[is_outer, along] * (last - first)
        sides.planes[is_outer, :2] = -1
        sides.planes[is_outer, 2] = joins.lines[at]
        sides.banks[is_outer] = joins.banks[at]
        sides.seams[is_outer] = -1 - np.minimum(joins.lines[at], 0)
        if j:  # the first of the plane's axes crosses the face, whichever that is in the block
            sides.axes[:, plane] = plane[::-1]
            spans[:, plane] = spans[:, plane[::-1]]
        return sides

    def outer_sides(self, k: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        cells = np.flatnonzero((self.lower, self.upper)[end][:, k] == end)
        return cells, np.ones(len(cells))

    def side_labels(self) -> np.ndarray:
        """`(cells, 2, 2)`: the label of each cell's sides in the plane, or -1."""
        if "labels" not in self.memo:
            is_outer = np.stack([self.lower == 0, self.upper == 1], -1)[:, self.mapping.axes]
            self.memo["labels"] = np.where(is_outer, self.joins.labels[self.blocks], -1)
        return self.memo["labels"]

    def vertices(self, cells: np.ndarray, ends: np.ndarray, chart: np.ndarray) -> Vertices:
        places = self.mapping.corners[self.blocks[cells], ends[:, 0], ends[:, 1]]
        a, b = map(self.mapping.at(self.blocks[cells], chart).forward, UNITS)
        angles = np.abs(np.angle(b * a.conj() * (1 - 2 * ends).prod(1)))
        return Vertices(places, angles, np.isin(places, self.joins.kinks), True)

    def distances_to_walls(self) -> np.ndarray:
        to_walls = super().distances_to_walls()
        kinks = self.joins.kinks
        if not len(kinks):
            return to_walls
        to_kinks = KDTree(as_pairs(kinks)).query(self.centres[:, self.mapping.axes])[0]
        return np.minimum(to_walls, to_kinks)

    def near(self, centre: np.ndarray, reach: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """In the plane, a cell is near if it holds one of a few points on a cross at the centre."""
        plane = list(self.mapping.axes)
        steps = np.diag(np.isin(np.arange(len(reach)), plane) * reach[plane].min())
        cross = centre + np.concatenate([share * steps for share in (-1, -0.3, 0, 0.3, 1)])
        blocks, chart = self.mapping.to_chart(cross)
        chart = chart.clip(0, 1)
        is_within = (self.lower[:, None] <= chart) & (chart <= self.upper[:, None])
        holds = is_within[..., plane].all(2) & (self.blocks[:, None] == blocks)
        return super().near(centre, reach, axes) & holds.any(1)

    def unmatched_axis(self) -> int | None:
        joins = self.joins
        for k in set(self.mapping.axes) & set(self.domain.periodic):
            spans, banks = (x[joins.lines == -1 - k] for x in (joins.spans, joins.banks))
            # Their lengths, weighted so that their places count too.
            marks = np.exp((spans - spans[:1, :1]) / self.lengths[k])
            lower, upper = (np.abs(np.diff(marks[banks == bank])).sum() for bank in (0, 1))
            if not math.isclose(lower, upper):
                return k
        return None
