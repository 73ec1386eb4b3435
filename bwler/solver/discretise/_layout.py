"""Where the points go: inside the cells, on the domain's faces, and on its shapes."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, Flat, Primitive, depth_in, fixed
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rules import Gauss, Kind, Line
from bwler.solver.mesh._block_mesh import BlockMesh
from bwler.solver.mesh._mesh import Mesh

# Points on one face of the domain. On a shape, each has the domain's outward normal.
Placed = tuple[Face, Points, np.ndarray | None]
Kept = TypeVar("Kept")


class Layout:
    """Places points in a box.

    `counts` are the node counts that set the numbers of points. The default is the mesh's.
    """

    def __init__(self, mesh: Mesh, device: torch.device, counts: np.ndarray | None = None) -> None:
        self.mesh = mesh
        self.device = device
        self.counts = mesh.counts if counts is None else counts
        self.space = mesh.domain.space
        self.region = mesh.domain.region
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Gives what is kept under a key, and makes it on first use.

        Points depend on no problem's data, so all who share a layout share them.
        """
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def forget(self, key: Hashable) -> None:
        self._kept.pop(key, None)

    def spans(self, count: int, face: Flat = ()) -> np.ndarray:
        """Gives `(count, axes, 2)` spans of the whole reference element, or of one of its faces."""
        spans = np.tile([-1.0, 1.0], (count, len(self.mesh.bases), 1))
        for k, end in face:
            spans[:, k] = 2 * end - 1
        return spans

    def _line(self, k: int, kind: Kind, cells: np.ndarray, spans: np.ndarray) -> Line:
        return Line.of_kind(self.mesh.bases[k], kind, self.counts[cells, k], spans[:, k])

    def gridded(self, cells: np.ndarray, kinds: Sequence[Kind], spans: np.ndarray) -> Points:
        lines = [self._line(k, kind, cells, spans) for k, kind in enumerate(kinds)]
        return Points(self.mesh, self.device, cells, lines)

    def _local(self, k: int, cells: np.ndarray, x: np.ndarray) -> Line:
        lower, upper = self.mesh.lower[cells, k], self.mesh.upper[cells, k]
        return Line.listed(self.mesh.bases[k], 2 * (x - lower) / (upper - lower) - 1)

    def listed(
        self, cells: np.ndarray, kinds: Sequence[Kind], spans: np.ndarray, parts: list[np.ndarray]
    ) -> Iterator[Points]:
        """Yields points at a list of space coordinates in each cell. A list may be empty."""
        if any(map(len, parts)):
            counts = [len(part) for part in parts]
            cells = cells.repeat(counts)
            spans = spans.repeat(counts, 0)
            exact = dict(zip(self.space, np.concatenate(parts).T, strict=True))
            lines = [
                self._local(k, cells, exact[k]) if k in exact else self._line(k, kind, cells, spans)
                for k, kind in enumerate(kinds)
            ]
            yield Points(self.mesh, self.device, cells, lines, exact)

    def at(self, x: np.ndarray) -> Points:
        """Locates points with the given coordinates `(M, axes)`."""
        blocks, chart = self.mesh.mapping.to_chart(x)
        cells = self.mesh.locate(blocks, chart)
        lines = [self._local(k, cells, column) for k, column in enumerate(chart.T)]
        return Points(self.mesh, self.device, cells, lines, dict(enumerate(chart.T)))

    def _touching(self, face: Flat) -> np.ndarray:
        """Whether each cell reaches the ends of the mesh that a face names, along straight axes."""
        mesh = self.mesh
        is_touching = np.ones(len(self.mesh), bool)
        for k in dict(face).keys() & mesh.straight_axes:
            end = dict(face)[k]
            bounds = (mesh.lower, mesh.upper)[end][:, k]
            outer = (bounds.min(), bounds.max())[end]  # in time, those of this step
            is_touching &= bounds == (mesh.domain.ends[k][end] if k in self.space else outer)
        return is_touching

    def sides_on(self, face: Face) -> np.ndarray:
        """`(cells, axes, 2)`: the sides that make up a wall."""
        ((k, end),) = fixed(face)
        is_on = np.zeros((*self.counts.shape, 2), bool)
        is_on[:, k, end] = self._touching(((k, end),))
        return is_on

    def in_box(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Points]:
        """Yields the points on a face that fixes straight axes. The empty face is the inside."""
        if len(cells := np.flatnonzero(self._touching(face))):
            yield self.gridded(cells, kinds, self.spans(len(cells), face))

    def on(self, faces: Collection[Face], kinds: Sequence[Kind]) -> Iterator[Placed]:
        """Yields the points on some of the domain's faces."""
        for face in faces:
            if not isinstance(face, Primitive):
                yield from ((face, points, None) for points in self.in_box(face, kinds))

    def _volumes(self, points: Points) -> np.ndarray:
        """The volume that each point would have if it were alone in its element."""
        return points.of_elements(self.mesh.widths[points.cells].prod(1))

    def quadrature(self) -> list[tuple[Points, Tensor]]:
        """Points in the domain, with weights that sum to 1."""
        kinds: list[Kind] = ["nodes" if basis.periodic else Gauss(0) for basis in self.mesh.bases]
        rules = [(x, x.shares * self._volumes(x)) for x in self.in_box((), kinds)]
        total = sum(weights.sum() for _, weights in rules)
        return [(points, points.tensor(weights / total)) for points, weights in rules]


class BlockLayout(Layout):
    """Places points in curved blocks. One set of points covers all the shapes."""

    mesh: BlockMesh

    def sides_on(self, face: Face) -> np.ndarray:
        return self.mesh.sides_on([face])

    def _on_sides(self, chosen: np.ndarray, face: Face, kinds: Sequence[Kind]) -> Iterator[Placed]:
        cells, axes, ends = np.nonzero(chosen & self._touching(fixed(face))[:, None, None])
        if len(cells):
            spans = self.spans(len(cells), tuple(x for x in fixed(face) if x[0] not in self.space))
            across = np.take(self.space, axes)
            signs = 2 * ends - 1
            spans[np.arange(len(cells)), across] = signs[:, None]
            points = self.gridded(cells, kinds, spans)
            normals = None
            if isinstance(face, Primitive):
                normals = points.metric.normals(points.of_elements(across))[:, self.space]
                normals = normals * points.of_elements(signs)[:, None]
            yield face, points, normals

    def _at_vertex(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Placed]:
        """Yields the points at a corner of the box, in one of the blocks that have that corner."""
        mesh = self.mesh
        ends = dict(face)
        vertex = [mesh.domain.ends[k][ends[k]] for k in self.space]
        gaps = np.linalg.norm(mesh.mapping.corner_points - vertex, axis=-1)
        block, *corner = np.unravel_index(gaps.argmin(), gaps.shape)
        chosen = self._touching(face) & (mesh.blocks == block)
        for k, end in zip(self.space, map(int, corner), strict=True):
            chosen &= (mesh.lower, mesh.upper)[end][:, k] == end
            ends[k] = end
        cells = np.flatnonzero(chosen)
        yield face, self.gridded(cells, kinds, self.spans(len(cells), tuple(ends.items()))), None

    def on(self, faces: Collection[Face], kinds: Sequence[Kind]) -> Iterator[Placed]:
        covered: set[int] = set()

        def sides_of(wanted: set[Face], is_whole: bool) -> np.ndarray:
            by_label = enumerate(self.mesh.joins.faces)
            labels = {i for i, its_faces in by_label if not wanted.isdisjoint(its_faces)} - covered
            covered.update(labels if is_whole else ())
            return np.isin(self.mesh.side_labels(), list(labels))

        for face in (face for face in faces if not isinstance(face, Primitive)):
            walls = tuple(wall for wall in face if wall[0] in self.space)
            if len(walls) == len(self.space):
                yield from self._at_vertex(face, kinds)
            elif walls:
                yield from self._on_sides(sides_of({walls}, walls == face), face, kinds)
            else:
                yield from super().on([face], kinds)
        if shapes := [face for face in faces if isinstance(face, Primitive)]:
            yield from self._on_sides(sides_of(set(shapes), True), shapes[0], kinds)

    def _volumes(self, points: Points) -> np.ndarray:
        return super()._volumes(points) * points.metric.volumes


class CutLayout(Layout):
    """Places points in a box with shapes. A cut cell gets a list of points in the domain."""

    def fill(
        self, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, face: Flat
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives points and weights in the domain's part of a box, or of one of the box's faces."""
        assert self.region is not None
        sides = [(self.space.index(k), end) for k, end in face if k in self.space]
        low, high, many = (tuple(x[list(self.space)].tolist()) for x in (lower, upper, counts + 1))
        return self.region.fill(low, high, many, sides)

    def _filled(self, cells: np.ndarray, face: Flat) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            self.fill(self.mesh.lower[c], self.mesh.upper[c], self.counts[c], face) for c in cells
        ]

    def in_box(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Points]:
        touching = self._touching(face)
        cut = self.mesh.cut
        if len(cells := np.flatnonzero(touching & ~cut)):
            yield self.gridded(cells, kinds, self.spans(len(cells), face))
        if len(cells := np.flatnonzero(touching & cut)):
            parts = [points for points, _ in self._filled(cells, face)]
            yield from self.listed(cells, kinds, self.spans(len(cells), face), parts)

    def _on_shape(self, shape: Primitive, kinds: Sequence[Kind]) -> Iterator[Placed]:
        assert self.region is not None
        lower, upper = self.mesh.lower[:, self.space], self.mesh.upper[:, self.space]
        reach = 0.51 * np.linalg.norm(upper - lower, axis=1)
        cells = np.flatnonzero(np.abs(depth_in(shape, (lower + upper) / 2)) <= reach)
        counts = self.counts[:, self.space].max(1) + 2
        surfaces = [
            self.region.surface(shape, tuple(lower[c]), tuple(upper[c]), counts[c]) for c in cells
        ]
        for points in self.listed(cells, kinds, self.spans(len(cells)), [x for x, _ in surfaces]):
            yield shape, points, points.of_elements(np.concatenate([n for _, n in surfaces]))

    def on(self, faces: Collection[Face], kinds: Sequence[Kind]) -> Iterator[Placed]:
        yield from super().on(faces, kinds)
        for face in faces:
            if isinstance(face, Primitive):
                yield from self._on_shape(face, kinds)

    def _volumes(self, points: Points) -> np.ndarray:
        if not points.exact:
            return super()._volumes(points)
        in_space = np.concatenate([w for _, w in self._filled(np.flatnonzero(self.mesh.cut), ())])
        durations = np.delete(self.mesh.widths[points.cells], self.space, 1).prod(1)
        return points.of_elements(durations * in_space)


def layout_of(mesh: Mesh, device: torch.device, counts: np.ndarray | None = None) -> Layout:
    kind = BlockLayout if isinstance(mesh, BlockMesh) else Layout if mesh.is_fitted else CutLayout
    return kind(mesh, device, counts)
