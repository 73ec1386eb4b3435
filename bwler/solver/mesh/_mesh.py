"""A mesh: cells that are boxes in the coordinates of a chart, each with its own node counts.

The chart is the domain's own box, or on a plane domain the unit square of one of its blocks, with
time beside it. The solver holds a function as coefficients `(fields, size)`, cell after cell.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.axes import Axis
from bwler.geometry import Box
from bwler.geometry._shapes import Face
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._maps import UNITS, Maps, Metric

# The distance between blocks in the search for a cell, which is more than any within one.
_BLOCKS_APART = 8.0
_OF_CELLS = "lower", "upper", "counts", "lineage", "blocks"


class Seams(NamedTuple):
    """How blocks join. Each array is `(blocks, 2, 2)`, by the axis and the end of a block's side.

    Attributes:
        lines: The line that the side lies on. Sides meet where they overlap on one line. Both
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
class Mesh:
    """
    Attributes:
        lower, upper, counts: `(cells, axes)`: the corners in the chart, and the node counts.
        lineage: `(cells, axes)`: 1 for a root of the tree, and 2p and 2p + 1 for the halves of p.
        blocks: Each cell's block. All are 0 if there are no `maps`.
        seams: A mesh from a file has none, since it is only evaluated.
    """

    domain: Box
    bases: tuple[Basis, ...]
    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    lineage: np.ndarray
    blocks: np.ndarray
    maps: Maps | None = None
    seams: Seams | None = None

    @classmethod
    def of_axes(cls, domain: Box, axes: Sequence[Axis]) -> "Mesh":
        """The products of the axes' panels that have a part in the domain."""
        return cls.of_panels(domain, axes).trimmed()

    @classmethod
    def of_panels(cls, domain: Box, axes: Sequence[Axis]) -> "Mesh":
        index = np.indices([axis._panels for axis in axes]).reshape(len(axes), -1)
        lower, upper = (
            np.stack([np.take(a._breaks, i + end) for a, i in zip(axes, index, strict=True)], 1)
            for end in (0, 1)
        )
        counts = np.tile([axis._panel.n for axis in axes], (len(lower), 1))
        bases, blocks = tuple(map(Basis.of, axes)), np.zeros(len(lower), int)
        return cls(domain, bases, lower, upper, counts, np.ones_like(counts), blocks)

    def __len__(self) -> int:
        return len(self.lower)

    def __reduce__(self) -> tuple[Any, ...]:
        cells = self.lower, self.upper, self.counts, self.lineage, self.blocks
        return Mesh, (self.domain, self.bases, *cells, self.maps, self.seams)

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
        """With other ends along axis k, as for the next slab of time."""
        low, high = self.lower.copy(), self.upper.copy()
        low[:, k], high[:, k] = lower, upper
        return replace(self, lower=low, upper=high)

    def has_cells_of(self, other: "Mesh") -> bool:
        return (
            self.maps is other.maps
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
        region, space = self.domain._region, self.domain._space
        if region is None or self.maps is not None:
            return np.ones(len(self), bool), np.zeros(len(self), bool)
        return region.classify(self.lower[:, space], self.upper[:, space])

    def trimmed(self) -> "Mesh":
        """Without the cells that lie outside the domain."""
        return self if self._classes[0].all() else self.take(self._classes[0])

    @property
    def cut(self) -> np.ndarray:
        """Whether each cell has a part outside the domain."""
        return self._classes[1]

    @property
    def is_single(self) -> bool:
        """Whether it is one element, which fills a box."""
        return len(self) == 1 and self.domain._region is None

    @property
    def mapped(self) -> tuple[int, ...]:
        """The axes along which the chart's coordinates are a block's."""
        return () if self.maps is None else self.domain._space

    @property
    def is_split(self) -> np.ndarray:
        """Whether there are faces between cells across each axis."""
        return (np.ptp(self.lower, axis=0) > 0) | np.isin(np.arange(len(self.bases)), self.mapped)

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    @functools.cached_property
    def lengths(self) -> list[float]:
        """The whole mesh's along each axis."""
        found = (self.upper.max(0) - self.lower.min(0)).tolist()
        for k in self.mapped:
            assert self.maps is not None
            found[k] = float(np.abs(self.maps.corners - self.maps.corners[0, 0, 0]).max())
        return found

    def metric(self, cells: np.ndarray, chart: np.ndarray) -> Metric:
        assert self.maps is not None
        return Metric(self.maps, self.blocks[cells], np.ascontiguousarray(chart[:, self.mapped]))

    def physical(self, cells: np.ndarray, chart: np.ndarray) -> np.ndarray:
        """From the chart's coordinates `(M, axes)` of a point in each of some cells."""
        if self.maps is None:
            return chart
        z, found = self.metric(cells, chart).forward((0, 0)), chart.copy()
        found[:, self.mapped[0]], found[:, self.mapped[1]] = z.real, z.imag
        return found

    @functools.cached_property
    def centres(self) -> np.ndarray:
        return self.physical(np.arange(len(self)), (self.lower + self.upper) / 2)

    @functools.cached_property
    def extents(self) -> np.ndarray:
        """`(cells, axes)`: each cell's true length through its centre."""
        found = self.widths
        if self.maps is not None:
            metric = self.metric(np.arange(len(self)), (self.lower + self.upper) / 2)
            found[:, self.mapped] *= np.abs([metric.forward(unit) for unit in UNITS]).T
        return found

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

    def to_chart(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block of each of the points `(M, axes)`, and its coordinates in the chart."""
        if self.maps is None:
            return np.zeros(len(x), int), x
        chart, (i, j) = x.copy(), self.mapped
        blocks, chart[:, self.mapped] = self.maps.invert(x[:, i] + 1j * x[:, j])
        return blocks, chart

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
            x = zeros.index_copy(-1, self._places.to(x.device), x)
        return x.unflatten(-1, (len(self), *self.most))

    def packed(self, x: Tensor) -> Tensor:
        """The inverse of `padded`. Coefficients are added or dropped to fit."""
        d = len(self.bases)
        extra = [
            m for n, own in zip(self.most[::-1], x.shape[::-1], strict=False) for m in (0, n - own)
        ]
        x = (torch.nn.functional.pad(x, extra) if any(extra) else x).flatten(-d - 1)
        return x if self._places is None else x.index_select(-1, self._places.to(x.device))

    def tails(self, x: Tensor) -> list[float]:
        """Along each axis, the size of each cell's last few coefficients relative to them all."""
        squares, found = self.padded(x).square().sum(0).cpu().numpy(), []
        for k, n in enumerate(self.counts.T):
            # Four, so that no symmetry of the function makes them all vanish.
            first = n - np.minimum(np.maximum(4, n // 10), (n + 1) // 2)
            found.append((squares * (self.indices(k) >= self.per_cell(first))).sum())
        return np.sqrt(np.array(found) / (squares.sum() or 1.0)).tolist()

    @functools.cached_property
    def _product(self) -> tuple[int, ...] | None:
        """The nodes along each axis, if the cells are products of panels."""
        columns = zip(
            self.lower.T.tolist(), self.upper.T.tolist(), self.counts.T.tolist(), strict=True
        )
        axes = [sorted(set(zip(*column, strict=True))) for column in columns]
        overlaps = any(a[1] > b[0] for panels in axes for a, b in itertools.pairwise(panels))
        return None if overlaps or self.maps else tuple(sum(n for *_, n in p) for p in axes)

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
