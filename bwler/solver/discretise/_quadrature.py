"""Gauss's rule on the parts of a mesh's cells that make up the domain, a face or a slice."""

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import torch

from bwler.geometry._outline import Label
from bwler.geometry._shapes import SNAP, Face, Primitive, Shape, depth_in, fixed
from bwler.solver._thresholds import GENERIC
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rules import Gauss, Kind
from bwler.solver.mesh._bases import grids
from bwler.solver.mesh._block_mesh import BlockMesh
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.mesh._mesh import Mesh

# The most points along an axis of a piece. A cell that needs more is cut into pieces.
MOST_POINTS = 48


class Pieces(NamedTuple):
    """Boxes in the reference elements of some cells.

    Attributes:
        spans: `(pieces, axes, 2)`. Along an axis that is fixed, both ends are the same.
        across: The axis of the chart that crosses its face in space, or -1.
    """

    cells: np.ndarray
    spans: np.ndarray
    across: np.ndarray

    @classmethod
    def whole(cls, mesh: Mesh) -> "Pieces":
        spans = np.tile([-1.0, 1.0], (len(mesh), len(mesh.bases), 1))
        return cls(np.arange(len(mesh)), spans, np.full(len(mesh), -1))

    @classmethod
    def of_sides(cls, mesh: Mesh, is_chosen: np.ndarray) -> "Pieces":
        """Some of the cells' sides `(cells, axes, 2)`."""
        cells, axes, ends = np.nonzero(is_chosen)
        spans = cls.whole(mesh).spans[cells]
        spans[np.arange(len(cells)), axes] = 2 * ends[:, None] - 1
        return cls(cells, spans, axes)

    @classmethod
    def joined(cls, parts: Collection["Pieces"]) -> "Pieces":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> "Pieces":
        return Pieces(*(x[chosen] for x in self))

    @property
    def is_free(self) -> np.ndarray:
        return self.spans[..., 0] != self.spans[..., 1]

    def divided(self, counts: np.ndarray) -> "Pieces":
        """Cuts them into `(pieces, axes)` equal parts along the axes that are free."""
        counts = np.where(self.is_free, counts, 1)
        owners, indices = grids(0 * counts, counts)
        parts = self.take(owners)
        shares = np.stack(indices, 1)[..., None] + [0, 1]
        first, last = parts.spans[..., :1], parts.spans[..., 1:]
        return parts._replace(spans=first + (last - first) * shares / counts[owners, :, None])

    def sliced(self, mesh: Mesh, k: int, x: float) -> "Pieces":
        """Slices them at x along a straight axis k. A break belongs to the cells above it."""
        lower, upper = mesh.lower[self.cells, k], mesh.upper[self.cells, k]
        x = np.clip(x, mesh.lower[:, k].min(), mesh.upper[:, k].max())
        chosen = np.flatnonzero((lower <= x) & ((x < upper) | (upper == mesh.upper[:, k].max())))
        pieces = self.take(chosen)
        pieces.spans[:, k] = (2 * (x - lower) / (upper - lower) - 1)[chosen, None]
        return pieces


def _sides(mesh: Mesh, is_on: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Pieces:
    """Gives the sides of cells that `is_on` accepts, at two points each.

    It is given those points, and points behind them within the cell's block. The mesh follows the
    curve in question, so a block lies wholly on one side of it.
    """
    space = list(mesh.domain.space)
    shares = np.array([GENERIC, 1 - GENERIC])

    def placed(cells: np.ndarray, chart: np.ndarray) -> np.ndarray:
        return mesh.domain.stretches.to_axes(mesh.physical(cells, chart))[:, space]

    parts = []
    for k, end in itertools.product(space, (0, 1)):
        outer, widths = mesh.outer_sides(k, end)
        sides = Pieces.whole(mesh).take(outer)
        sides.spans[:, k] = 2 * end - 1
        sides.across[:] = k
        cells = outer.repeat(len(shares))
        on_side = mesh.lower[cells] + mesh.widths[cells] * np.resize(shares, len(cells))[:, None]
        on_side[:, k] = (mesh.lower, mesh.upper)[end][cells, k]
        behind = on_side.copy()
        behind[:, k] += (1 - 2 * end) * GENERIC * widths.repeat(len(shares))
        is_accepted = is_on(placed(cells, on_side), placed(cells, behind))
        parts.append(sides.take(np.flatnonzero(is_accepted.reshape(-1, len(shares)).all(1))))
    return Pieces.joined(parts)


def _reach(mesh: Mesh) -> float:
    """Rounding may leave a side this far from its curve."""
    return 8 * SNAP * np.abs(np.take(mesh.domain.ends, mesh.domain.space, 0)).max()


def around(mesh: Mesh, shape: Shape) -> Pieces:
    """Gives the boundary of a shape that the cells follow, seen from within it."""
    return _sides(
        mesh, lambda x, y: (np.abs(depth_in(shape, x)) < _reach(mesh)) & (depth_in(shape, y) > 0)
    )


def on_line(mesh: Mesh, k: int, place: float) -> Pieces:
    """Gives a line across axis k that the cells of a plane follow."""
    j = mesh.domain.space.index(k)
    sign = 1 if place < mesh.domain.ends[k][1] else -1
    return _sides(
        mesh, lambda x, y: (np.abs(x[:, j] - place) < _reach(mesh)) & (sign * (y[:, j] - place) > 0)
    )


def _on_outline(mesh: Mesh, labels: Collection[object]) -> Pieces:
    region = mesh.domain.region
    assert region is not None
    edges = [edge for edge in region.outline.edges if not set(labels).isdisjoint(edge.labels)]
    return _sides(mesh, lambda x, _: region.on_edges(x, _reach(mesh), edges))


def _on_walls(mesh: Mesh, labels: Collection[Label]) -> Pieces:
    assert isinstance(mesh, BlockMesh)
    return Pieces.of_sides(mesh, mesh.sides_on(faces_of(mesh.domain, [*labels])))


def _at_ends(mesh: Mesh, interval: Primitive) -> Pieces:
    region = mesh.domain.region
    reach = _reach(mesh)
    assert region is not None
    return _sides(
        mesh, lambda x, _: np.maximum(abs(depth_in(interval, x)), region.depth(x)) < reach
    )


def _walls(mesh: Mesh, face: Face) -> list[tuple[int, int]]:
    return [(k, end) for k, end in fixed(face) if k in mesh.domain.space]


def _in_box(mesh: Mesh, face: Face) -> Pieces:
    if isinstance(face, Primitive):
        return _at_ends(mesh, face)
    pieces = Pieces.whole(mesh)
    for k, end in _walls(mesh, face):
        ends = (mesh.lower, mesh.upper)[end][pieces.cells, k]
        pieces = pieces.take(ends == mesh.domain.ends[k][end])
        pieces.spans[:, k], pieces.across[:] = 2 * end - 1, k
    return pieces


def on_faces(mesh: Mesh, faces: Collection[Face]) -> Pieces:
    """The faces must all fix time in the same way. With no fixed axis, a face is the domain."""
    domain = mesh.domain
    labels = {face: mesh.outline_label(face) for face in faces}
    parts = [_in_box(mesh, face) for face, label in labels.items() if label is None]
    if on_outline := [label for label in labels.values() if label is not None]:
        parts.append((_on_walls if domain.is_solid else _on_outline)(mesh, on_outline))
    pieces = Pieces.joined(parts)
    for k, end in (wall for wall in fixed(next(iter(faces))) if wall[0] not in domain.space):
        pieces = pieces.sliced(mesh, k, domain.ends[k][end])
    return pieces


class Quadrature(NamedTuple):
    """`normals` are the outward ones of the pieces' cells, with a column for each space axis."""

    points: Points
    weights: np.ndarray
    normals: np.ndarray

    @classmethod
    def on(
        cls,
        pieces: Pieces,
        mesh: Mesh,
        device: torch.device,
        counts: np.ndarray,
        time: int | None = None,
    ) -> "Quadrature":
        """`counts` are the points `(cells, axes)`. The weights leave out the axis `time`."""
        kinds: list[Kind] = [
            "nodes" if k == time and basis.periodic else Gauss(0, integrates=True)
            for k, basis in enumerate(mesh.bases)
        ]
        points = layout_of(mesh, device, counts).gridded(pieces.cells, kinds, pieces.spans)
        lengths = mesh.widths[pieces.cells] * np.diff(pieces.spans)[..., 0] / 2
        lengths = np.where(pieces.is_free, lengths, 1)
        weights = points.outer(
            {
                k: (line.table.weights[line.entries[1]] * lengths[line.entries[0], k])
                ** (k != time)
                for k, line in enumerate(points.lines)
            }
        )
        for k, stretch in mesh.domain.stretches.items():
            is_free = points.of_elements(pieces.is_free[:, k])
            weights = weights * np.where(is_free, stretch.slope(points.chart[:, k]), 1)
        if (pieces.across < 0).all():
            nothing = np.zeros((points.count, len(mesh.domain.space)))
            return cls(points, weights * points.metric.volumes, nothing)
        across = points.of_elements(pieces.across)
        signs = points.of_elements(pieces.spans[np.arange(len(pieces.cells)), pieces.across, 0])
        normals = points.metric.normals(across)[:, mesh.domain.space] * signs[:, None]
        return cls(points, weights * points.metric.areas(across), normals)
