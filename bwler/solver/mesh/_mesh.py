"""A mesh: cells that are boxes in the coordinates of a chart, each with its own node counts.

The chart is the domain's own box, or with shapes the unit square or cube of one of its blocks, with
time beside it. The solver holds a function as coefficients `(fields, size)`, cell after cell.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._outline import Label
from bwler.geometry._shapes import Face, Shape
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._mapping import IDENTITY, Mapping, Metric

# The distance between blocks in the search for a cell, which is more than any within one.
_BLOCKS_APART = 8.0
# The attributes of a mesh that have an entry for each cell.
_OF_CELLS = "lower", "upper", "counts", "lineage", "blocks"


class CellSides(NamedTuple):
    """Sides of cells. Two on one plane, and on opposite `banks` of it, meet if they overlap."""

    cells: np.ndarray
    normals: np.ndarray
    ends: np.ndarray
    planes: np.ndarray  # (sides, 3)
    banks: np.ndarray
    axes: np.ndarray  # (sides, axes)
    spans: np.ndarray  # (sides, axes, 2), in the plane's coordinates
    seams: np.ndarray


class Vertices(NamedTuple):
    """Corners of cells in the plane.

    Attributes:
        places: Where they are, as complex numbers.
        angles: Each cell's angle there.
        is_kept: Whether a solution may be singular there.
        is_on_outline: Whether the angles that meet there add up to one of the domain's.
    """

    places: np.ndarray
    angles: np.ndarray
    is_kept: np.ndarray
    is_on_outline: bool


class Corners(NamedTuple):
    """One entry for each corner of a cell at which a solution may be singular.

    Attributes:
        points: A number that the entries at one point share. Splitting cells keeps it.
        axes, ends: `(entries, 2)`: the axes that span the corner, and the cell's end along each.
        angles: The domain's whole angle at the point.
        is_on_wall: Whether the outline goes straight on there, as where its condition changes.
    """

    cells: np.ndarray
    points: np.ndarray
    axes: np.ndarray
    ends: np.ndarray
    angles: np.ndarray
    is_reentrant: np.ndarray
    is_on_wall: np.ndarray


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells in a box. If the domain has shapes, those cut some of the cells.

    Attributes:
        lower, upper, counts: `(cells, axes)`: the corners in the chart, and the node counts.
        lineage: `(cells, axes)`: 1 for a root of the tree, and 2p and 2p + 1 for the halves of p.
        blocks: Each cell's block. In a box, all are 0.
    """

    domain: Domain
    bases: tuple[Basis, ...]
    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    lineage: np.ndarray
    blocks: np.ndarray
    mapping: Mapping = IDENTITY

    @classmethod
    def of_axes(cls, domain: Domain, axes: Sequence[Axis]) -> "Mesh":
        """The products of the axes' panels that have a part in the domain."""
        return cls.of_panels(domain, axes).trimmed()

    @classmethod
    def of_panels(cls, domain: Domain, axes: Sequence[Axis]) -> "Mesh":
        index = np.indices([axis._panels for axis in axes]).reshape(len(axes), -1)
        lower, upper = (
            np.stack([np.take(a._breaks, i + end) for a, i in zip(axes, index, strict=True)], 1)
            for end in (0, 1)
        )
        counts = np.tile([axis._panel.n for axis in axes], (len(lower), 1))
        bases = tuple(map(Basis.of, axes))
        blocks = np.zeros(len(lower), int)
        return cls(domain, bases, lower, upper, counts, np.ones_like(counts), blocks)

    def __len__(self) -> int:
        return len(self.lower)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, entry.name) for entry in fields(self))

    def take(self, cells: np.ndarray) -> "Mesh":
        return replace(self, **{name: getattr(self, name)[cells] for name in _OF_CELLS})

    def joined(self, other: "Mesh") -> "Mesh":
        both: dict[str, Any] = {
            x: np.concatenate([getattr(self, x), getattr(other, x)]) for x in _OF_CELLS
        }
        return replace(self, **both)

    def with_counts(self, counts: Any) -> "Mesh":
        """A stencil belongs to its node count, so the result has none."""
        counts = np.broadcast_to(counts, self.counts.shape).astype(int)
        mesh = replace(self, counts=counts, bases=tuple(Basis(b.periodic) for b in self.bases))
        for name in vars(self).keys() & {"_classes", "extents", "shares", "_tree", "memo"}:
            vars(mesh)[name] = vars(self)[name]
        return mesh

    def spanning(self, k: int, lower: Any, upper: Any) -> "Mesh":
        """Gives the cells other ends along axis k, as for the next time step."""
        low, high = self.lower.copy(), self.upper.copy()
        low[:, k], high[:, k] = lower, upper
        return replace(self, lower=low, upper=high)

    def has_cells_of(self, other: "Mesh") -> bool:
        return (
            self.mapping is other.mapping
            and all(
                np.array_equal(getattr(self, name), getattr(other, name))
                for name in ("lower", "upper", "blocks")
            )
            and [b.periodic for b in self.bases] == [b.periodic for b in other.bases]
        )

    def covers(self, other: "Mesh") -> bool:
        """Whether it has the other's cells, each with at least as many nodes."""
        return self.has_cells_of(other) and bool((other.counts <= self.counts).all())

    @functools.cached_property
    def memo(self) -> dict[str, Any]:
        """What has been worked out from the cells, whatever their node counts."""
        return {}

    @functools.cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        region, space = self.domain.region, self.domain.space
        if region is None:
            return np.ones(len(self), bool), np.zeros(len(self), bool)
        return region.classify(self.lower[:, space], self.upper[:, space])

    def trimmed(self) -> "Mesh":
        """Drops the cells that lie outside the domain."""
        return self if self._classes[0].all() else self.take(self._classes[0])

    @property
    def cut(self) -> np.ndarray:
        """Whether each cell has a part outside the domain."""
        return self._classes[1]

    @property
    def is_single(self) -> bool:
        """Whether it is one element, which fills a box."""
        return len(self) == 1 and self.domain.region is None

    @property
    def is_fitted(self) -> bool:
        """Whether the domain's boundary is made of sides of cells, however those are split."""
        return self.domain.region is None

    def follows_outline_of(self, domain: Domain) -> bool:
        """Whether its cells were made for that domain's shapes."""
        return False

    def outline_label(self, face: Face) -> Label | None:
        """Gives a face's label, if it is a part of an outline that the cells follow."""
        return None

    def as_axes(self) -> list[Axis] | None:
        """Gives the axes whose product it is, if it is one box."""
        if len(self) > 1:
            return None
        ends = zip(self.bases, self.most, *self.lower.tolist(), *self.upper.tolist(), strict=True)
        return [basis.axis(*rest) for basis, *rest in ends]

    def follows(self, shape: Shape) -> bool:
        """Whether each cell is wholly within a shape or outside it, by construction."""
        return False

    @property
    def straight_axes(self) -> list[int]:
        """The axes along which the chart's coordinates are the domain's."""
        return [k for k in range(len(self.bases)) if k not in self.mapping.axes]

    @property
    def is_split(self) -> np.ndarray:
        """Whether there are faces between cells across each axis."""
        is_split = np.ptp(self.lower, axis=0) > 0
        is_split[list(self.mapping.axes)] = True
        return is_split

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def chart_lengths(self) -> np.ndarray:
        return self.upper.max(0) - self.lower.min(0)

    @functools.cached_property
    def lengths(self) -> list[float]:
        """The length of the whole mesh along each axis."""
        return self.chart_lengths.tolist()

    def metric(self, cells: np.ndarray, chart: np.ndarray) -> Metric:
        """Gives the metric at a point in each of some cells, which lies at `chart`, `(M, axes)`."""
        return self.mapping.at(self.blocks[cells], chart)

    def physical(self, cells: np.ndarray, chart: np.ndarray) -> np.ndarray:
        return self.metric(cells, chart).coordinates

    def _at_centres(self) -> Metric:
        return self.mapping.at(self.blocks, (self.lower + self.upper) / 2)

    @functools.cached_property
    def centres(self) -> np.ndarray:
        return self._at_centres().coordinates

    @functools.cached_property
    def extents(self) -> np.ndarray:
        """`(cells, axes)`: each cell's true length through its centre."""
        return self.widths * self._at_centres().stretching

    @property
    def proportions(self) -> np.ndarray:
        """The extents, in units in which the domain is about as long as it is wide."""
        return self.extents / np.array(self.lengths)

    def sides(self, k: int, end: int) -> CellSides:
        """Every cell's lower or upper side across axis k."""
        count = len(self)
        d = len(self.bases)
        domain = self.domain
        level = (self.upper if end else self.lower)[:, k].copy()
        seams = np.full(count, -1)
        if k in domain.periodic and k in self.straight_axes and not self.bases[k].periodic:
            seams[level == domain.ends[k][end]] = k
            level[seams == k] = domain.ends[k][0]
        spans = np.stack([self.lower, self.upper], -1)
        spans[:, k] = 0, 1
        return CellSides(
            cells=np.arange(count),
            normals=np.full(count, k),
            ends=np.full(count, end),
            planes=np.stack([self.blocks, np.full(count, k), level], 1),
            banks=np.full(count, 1 - end),
            axes=np.tile(np.arange(d), (count, 1)),
            spans=spans,
            seams=seams,
        )

    def outer_sides(self, k: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells whose side may lie on a boundary, and how wide the chart is behind each."""
        return np.arange(len(self)), self.widths[:, k]

    def vertices(self, cells: np.ndarray, ends: np.ndarray, chart: np.ndarray) -> Vertices:
        """Some cells' corners at `ends` along the two space axes, which lie at `chart`."""
        domain = self.domain
        is_kept = np.ones(len(cells), bool)
        for k in set(domain.space) & set(domain.periodic):
            is_kept &= ~np.isin(chart[:, k], domain.ends[k])
        places = chart[:, domain.space] @ [1, 1j]
        return Vertices(places, np.full(len(cells), np.pi / 2), is_kept, False)

    def corners(self) -> Corners | None:
        """In the plane, the outline's corners and the points where its conditions change.

        In a box they are the corners of the first cells, which end where the data jump.
        """
        space = list(self.domain.space)
        if len(space) != 2:
            return None
        lineage = self.lineage[:, space, None] + [0, 1]
        is_outer = lineage & (lineage - 1) == 0
        cells, *both = np.nonzero(is_outer[:, 0, :, None] & is_outer[:, 1, None, :])
        ends = np.stack(both, 1)
        chart = self.lower[cells]
        chart[:, space] = np.where(ends, self.upper[cells][:, space], chart[:, space])
        z, angles, kept, is_on_outline = self.vertices(cells, ends, chart)
        points = np.unique(z[kept], return_inverse=True)[1]
        is_first = (np.delete(chart - self.lower.min(0), space, 1) == 0).all(1)  # in time
        totals = np.bincount(points, (angles * is_first)[kept])[points]
        is_straight = np.isclose(totals, np.pi)
        is_reentrant = is_on_outline & (totals > np.pi) & ~is_straight
        axes = np.tile(space, (len(points), 1))
        return Corners(cells[kept], points, axes, ends[kept], totals, is_reentrant, is_straight)

    def distances_to_walls(self) -> np.ndarray:
        """Estimates the distance from each cell's centre to the nearest wall or corner."""
        space = list(self.domain.space)
        x = self.centres[:, space]
        lower, upper = np.array(self.domain.ends)[space].T
        return np.minimum(x - lower, upper - x).min(1)

    def near(self, centre: np.ndarray, reach: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """Which cells come within `reach` of a point, along some axes."""
        is_close = (self.lower <= centre + reach) & (self.upper >= centre - reach)
        return is_close[:, [k for k in self.straight_axes if k in axes]].all(1)

    def unmatched_axis(self) -> int | None:
        """A periodic axis whose ends a shape cuts differently, so that a part meets nothing."""
        return None

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """About each cell's part of the volume of them all."""
        volumes = (self.extents / self.extents.max(0)).prod(1)
        return volumes / volumes.sum()

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """What each cell's values count for in a 2-norm, with 1 for the largest cell."""
        return np.sqrt(self.shares / self.shares.max())

    @functools.cached_property
    def _tree(self) -> Any:
        places = _BLOCKS_APART * self.blocks[:, None]
        corners = np.hstack([places - 1, self.lower]), np.hstack([places + 1, self.upper])
        return extension.solver.BoxTree(*corners)

    def locate(self, blocks: np.ndarray, chart: np.ndarray) -> np.ndarray:
        """The nearest cell to each point. A point on a face belongs to the cell above it."""
        inside = chart.clip(self.lower.min(0), np.nextafter(self.upper.max(0), -np.inf))
        x = np.hstack([_BLOCKS_APART * blocks[:, None], inside])
        return self._tree.nearest(x, torch.get_num_threads())

    @functools.cached_property
    def size(self) -> int:
        """The coefficients of one field."""
        return int(self.counts.prod(1).sum())

    @functools.cached_property
    def most(self) -> tuple[int, ...]:
        """The largest node count along each axis."""
        return tuple(self.counts.max(0).tolist())

    def indices(self, k: int) -> np.ndarray:
        """The index along axis k of the coefficients of `padded`, in a shape that broadcasts."""
        return np.arange(self.most[k]).reshape(-1, *[1] * (len(self.bases) - 1 - k))

    def per_cell(self, numbers: np.ndarray) -> np.ndarray:
        """A number for each cell, in a shape that broadcasts against `padded`."""
        return numbers.reshape(-1, *[1] * len(self.bases))

    def within(self, counts: np.ndarray) -> np.ndarray:
        """Which of the coefficients of `padded` a mesh with fewer nodes has."""
        masks = (self.indices(k) < self.per_cell(n) for k, n in enumerate(counts.T))
        return functools.reduce(np.logical_and, masks)

    @functools.cached_property
    def _places(self) -> Tensor | None:
        is_full = self.size == len(self) * math.prod(self.most)
        return None if is_full else torch.from_numpy(np.flatnonzero(self.within(self.counts)))

    def padded(self, x: Tensor) -> Tensor:
        """From coefficients `(..., size)` to `(..., cells, *most)`, with zeros where none is."""
        if self._places is not None:
            zeros = x.new_zeros(*x.shape[:-1], len(self) * math.prod(self.most))
            x = zeros.scatter_(-1, self._places.to(x.device).expand_as(x), x)
        return x.unflatten(-1, (len(self), *self.most))

    def packed(self, x: Tensor) -> Tensor:
        """The inverse of `padded`. Coefficients are added or dropped to fit."""
        d = len(self.bases)
        extra = [
            m
            for n, given in zip(self.most[::-1], x.shape[::-1], strict=False)
            for m in (0, n - given)
        ]
        x = (torch.nn.functional.pad(x, extra) if any(extra) else x).flatten(-d - 1)
        if self._places is None:
            return x
        return x.gather(-1, self._places.to(x.device).expand(*x.shape[:-1], -1))

    def tails(self, x: Tensor) -> list[float]:
        """Along each axis, the size of each cell's last few coefficients relative to them all."""
        squares = self.padded(x).square().sum(0).cpu().numpy()
        in_tails = []
        for k, n in enumerate(self.counts.T):
            # Four, so that no symmetry of the function makes them all vanish.
            first = n - np.minimum(np.maximum(4, n // 10), (n + 1) // 2)
            in_tails.append((squares * (self.indices(k) >= self.per_cell(first))).sum())
        return np.sqrt(np.array(in_tails) / (squares.sum() or 1.0)).tolist()

    @functools.cached_property
    def _product(self) -> tuple[int, ...] | None:
        """The nodes along each axis, if the cells are products of panels."""
        columns = zip(
            self.lower.T.tolist(), self.upper.T.tolist(), self.counts.T.tolist(), strict=True
        )
        axes = [sorted(set(zip(*column, strict=True))) for column in columns]
        overlaps = any(a[1] > b[0] for panels in axes for a, b in itertools.pairwise(panels))
        return None if overlaps else tuple(sum(n for *_, n in p) for p in axes)

    @functools.cached_property
    def grid(self) -> tuple[int, ...]:
        """The nodes along each axis, or else along those of a grid with about as many in all."""
        if self._product is not None:
            return self._product
        usual = self.counts.mean(0)
        factor = (self.size / usual.prod()) ** (self.is_split / max(self.is_split.sum(), 1))
        return tuple((usual * factor).round().astype(int).tolist())

    def __str__(self) -> str:
        if self._product is None:
            return f"{len(self)} cell{'s' * (len(self) > 1)} with {self.size:,} nodes"
        return "x".join(map(str, self.grid))

    @property
    def title(self) -> str:
        return f"{'grid' if self._product else 'mesh of'} {self}"
