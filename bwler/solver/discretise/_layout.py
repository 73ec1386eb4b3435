"""Where the points go: inside the cells, on the domain's faces, and on its shapes.

A whole cell gets a grid of points. A cell that a shape cuts gets a list of points in the domain.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, Flat, Primitive, fixed
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rules import Gauss, Kind, Line
from bwler.solver.mesh._mesh import Mesh

# Points on one face of the domain. On a shape, each has the domain's outward normal.
Placed = tuple[Face, Points, np.ndarray | None]
Kept = TypeVar("Kept")


class Layout:
    """`counts` are the node counts that set the numbers of points; by default the mesh's."""

    def __init__(self, mesh: Mesh, device: torch.device, counts: np.ndarray | None = None) -> None:
        self.mesh, self.device = mesh, device
        self.counts = mesh.counts if counts is None else counts
        self.space, self.region = mesh.domain._space, mesh.domain._region
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Points depend on no problem's data, so those who share a layout share them."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def forget(self, key: Hashable) -> None:
        self._kept.pop(key, None)

    def spans(self, count: int, face: Flat = ()) -> np.ndarray:
        """`(count, axes, 2)`: all of the reference element, or one of its faces."""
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
        """In each of some cells, a list of space coordinates, which may be empty."""
        if counts := [len(part) for part in parts] if any(map(len, parts)) else None:
            cells, spans = cells.repeat(counts), spans.repeat(counts, 0)
            exact = dict(zip(self.space, np.concatenate(parts).T, strict=True))
            lines = [
                self._local(k, cells, exact[k]) if k in exact else self._line(k, kind, cells, spans)
                for k, kind in enumerate(kinds)
            ]
            yield Points(self.mesh, self.device, cells, lines, exact)

    def at(self, x: np.ndarray) -> Points:
        """Given points `(M, axes)`."""
        blocks, chart = self.mesh.to_chart(x)
        cells = self.mesh.locate(blocks, chart)
        lines = [self._local(k, cells, column) for k, column in enumerate(chart.T)]
        return Points(self.mesh, self.device, cells, lines, dict(enumerate(chart.T)))

    def fill(
        self, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, face: Flat
    ) -> tuple[np.ndarray, np.ndarray]:
        """The domain's part of a box, or of one of its faces."""
        assert self.region is not None
        sides = [(self.space.index(k), end) for k, end in face if k in self.space]
        low, high, many = (tuple(x[list(self.space)].tolist()) for x in (lower, upper, counts + 1))
        return self.region.fill(low, high, many, sides)

    def _filled(self, cells: np.ndarray, face: Flat) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            self.fill(self.mesh.lower[c], self.mesh.upper[c], self.counts[c], face) for c in cells
        ]

    def _touching(self, face: Flat) -> np.ndarray:
        """Whether each cell reaches the ends of the mesh that a face names, but for mapped axes."""
        mesh, found = self.mesh, np.ones(len(self.mesh), bool)
        for k, end in face:
            if k not in mesh.mapped:
                bounds = (mesh.lower, mesh.upper)[end][:, k]
                outer = (bounds.min(), bounds.max())[end]  # in time, those of this slab
                found &= bounds == (mesh.domain._ends[k][end] if k in self.space else outer)
        return found

    def in_box(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Points]:
        """On a face that fixes no mapped axis, with `kinds` along it. No face is the inside."""
        touching, cut = self._touching(face), self.mesh.cut
        if len(cells := np.flatnonzero(touching & ~cut)):
            yield self.gridded(cells, kinds, self.spans(len(cells), face))
        if len(cells := np.flatnonzero(touching & cut)):
            parts = [points for points, _ in self._filled(cells, face)]
            yield from self.listed(cells, kinds, self.spans(len(cells), face), parts)

    def _on_cutting_shape(self, shape: Primitive, kinds: Sequence[Kind]) -> Iterator[Placed]:
        assert self.region is not None
        lower, upper = self.mesh.lower[:, self.space], self.mesh.upper[:, self.space]
        reach = 0.51 * np.linalg.norm(upper - lower, axis=1)
        cells = np.flatnonzero(np.abs(shape._depth((lower + upper) / 2)) <= reach)
        counts = self.counts[:, self.space].max(1) + 2
        found = [
            self.region.surface(shape, tuple(lower[c]), tuple(upper[c]), counts[c]) for c in cells
        ]
        for points in self.listed(cells, kinds, self.spans(len(cells)), [x for x, _ in found]):
            yield shape, points, points.of_elements(np.concatenate([n for _, n in found]))

    def _outer_sides(self) -> np.ndarray:
        """`(cells, 2, 2)`: the label of each cell's sides in the plane, or -1."""
        mesh = self.mesh
        assert mesh.seams is not None
        if "labels" not in mesh.memo:
            is_outer = np.stack([mesh.lower == 0, mesh.upper == 1], -1)[:, mesh.mapped]
            mesh.memo["labels"] = np.where(is_outer, mesh.seams.labels[mesh.blocks], -1)
        return mesh.memo["labels"]

    def _on_sides(self, chosen: np.ndarray, face: Face, kinds: Sequence[Kind]) -> Iterator[Placed]:
        cells, axes, ends = np.nonzero(chosen & self._touching(fixed(face))[:, None, None])
        if len(cells):
            spans = self.spans(len(cells), tuple(x for x in fixed(face) if x[0] not in self.space))
            spans[np.arange(len(cells)), np.take(self.space, axes)] = 2 * ends[:, None] - 1
            points, normals = self.gridded(cells, kinds, spans), None
            if isinstance(face, Primitive):
                signs = points.of_elements(2 * ends - 1)[:, None]
                normals = points.metric.normals(points.of_elements(axes)) * signs
            yield face, points, normals

    def _at_vertex(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Placed]:
        """At a corner of the box, in one of the blocks that have it."""
        mesh, ends = self.mesh, dict(face)
        assert mesh.maps is not None
        vertex = complex(*(mesh.domain._ends[k][ends[k]] for k in self.space))
        gaps = np.abs(mesh.maps.corners - vertex)
        block, *corner = np.unravel_index(gaps.argmin(), gaps.shape)
        chosen = self._touching(face) & (mesh.blocks == block)
        for k, end in zip(self.space, map(int, corner), strict=True):
            chosen &= (mesh.lower, mesh.upper)[end][:, k] == end
            ends[k] = end
        cells = np.flatnonzero(chosen)
        yield face, self.gridded(cells, kinds, self.spans(len(cells), tuple(ends.items()))), None

    def on(self, faces: Collection[Face], kinds: Sequence[Kind]) -> Iterator[Placed]:
        """On some of the domain's faces. On a fitted mesh, one set of points has all the shapes."""
        mesh, shapes = self.mesh, [face for face in faces if isinstance(face, Primitive)]
        covered: set[int] = set()

        def sides_of(wanted: set[Face], is_whole: bool) -> np.ndarray:
            assert mesh.seams is not None
            labels = {
                i for i, own in enumerate(mesh.seams.faces) if not wanted.isdisjoint(own)
            } - covered
            covered.update(labels if is_whole else ())
            return np.isin(self._outer_sides(), list(labels))

        for face in (face for face in faces if not isinstance(face, Primitive)):
            walls = tuple(wall for wall in face if wall[0] in mesh.mapped)
            if len(walls) == 2:
                yield from self._at_vertex(face, kinds)
            elif walls:
                yield from self._on_sides(sides_of({walls}, walls == face), face, kinds)
            else:
                yield from ((face, points, None) for points in self.in_box(face, kinds))
        if mesh.mapped and shapes:
            yield from self._on_sides(sides_of(set(shapes), True), shapes[0], kinds)
        for shape in () if mesh.mapped else shapes:
            yield from self._on_cutting_shape(shape, kinds)

    def quadrature(self) -> list[tuple[Points, Tensor]]:
        """Points in the domain, with weights that sum to 1."""
        mesh, rules = self.mesh, []
        kinds: list[Kind] = ["nodes" if basis.periodic else Gauss(0) for basis in mesh.bases]
        for points in self.in_box((), kinds):
            gridded = [k for k in range(len(kinds)) if k not in points.exact]
            volumes = mesh.widths[points.cells][:, gridded].prod(1)
            if points.exact:
                volumes *= np.concatenate(
                    [w for _, w in self._filled(np.flatnonzero(mesh.cut), ())]
                )
            weights = points.shares * points.of_elements(volumes)
            rules.append((points, weights * points.metric.determinant if mesh.mapped else weights))
        total = sum(weights.sum() for _, weights in rules)
        return [(points, points.tensor(weights / total)) for points, weights in rules]
