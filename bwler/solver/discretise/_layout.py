"""Where the points go: inside the cells, on faces and shapes, and between neighbouring cells.

A whole cell gets a grid of points. A cell that a shape cuts gets a list of points in the domain.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Flat, Shape
from bwler.solver.discretise._points import Points, Side
from bwler.solver.discretise._rules import Kind, Rule, shared_rule
from bwler.solver.mesh._fields import in_active_cells
from bwler.solver.mesh._mesh import Mesh

ENDS: tuple[Kind, Kind] = "lower", "upper"


def _padded(parts: Sequence[np.ndarray], mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
    found = np.zeros((len(parts), max(map(len, parts)), *parts[0].shape[1:]))
    for row, x in zip(found, parts, strict=True):
        row[: len(x)], row[len(x) :] = x, x[-1] if mode == "edge" else 0
    return found


class Layout:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.space, self.region = mesh, mesh.domain._space, mesh.domain._region
        self._stations = functools.cache(
            lambda k, kind: shared_rule(mesh.reference[k], mesh.device, kind)
        )

    def gridded(self, cells: np.ndarray, kinds: Sequence[Kind], sign: float = 1.0) -> Side:
        return Side(cells, tuple(self._stations(*pair) for pair in enumerate(kinds)), sign)

    def _listed_side(self, side: Side, x: np.ndarray) -> Side:
        rules, mesh = list(side.rules), self.mesh
        for j, k in enumerate(self.space):
            local = mesh.local(side.cells, k, x[..., j])
            if rules[k].kind in ENDS:
                local = np.full_like(local, rules[k].local[0])
            rules[k] = Rule(mesh.reference[k], mesh.device, torch.from_numpy(local))
        return side._replace(rules=tuple(rules))

    def _listed(
        self,
        sides: Sequence[Side],
        parts: list[np.ndarray],
        normals: list[np.ndarray] | None = None,
    ) -> Iterator[Points]:
        """Points with a list of space coordinates for each element, which may be empty."""
        kept = [i for i, part in enumerate(parts) if len(part)]
        if kept:
            x, counts = _padded([parts[i] for i in kept]), np.array([len(parts[i]) for i in kept])
            sides = [self._listed_side(side._replace(cells=side.cells[kept]), x) for side in sides]
            padding = np.arange(x.shape[1]) >= counts[:, None]
            outward = None if normals is None else _padded([normals[i] for i in kept])
            yield Points(self.mesh, sides, self.space, x, padding, outward)

    def _fill(self, cell: int, face: Flat) -> tuple[np.ndarray, np.ndarray]:
        """The domain's part of a cell, or of one of its faces."""
        assert self.region is not None
        lower, upper = (tuple(x[cell, self.space]) for x in (self.mesh.lower, self.mesh.upper))
        sides = [(self.space.index(k), side) for k, side in face if k in self.space]
        return self.region.fill(
            lower, upper, tuple(self.mesh.sizes[k] + 1 for k in self.space), sides
        )

    def on_face(self, face: Flat, kinds: Sequence[Kind]) -> Iterator[Points]:
        """On a face of the box, with `kinds` along it. The empty face is the inside."""
        mesh, kinds, touching = self.mesh, list(kinds), np.ones(len(self.mesh), bool)
        for k, side in face:
            kinds[k] = ENDS[side]
            touching &= mesh.index[:, k] == side * (mesh.panels[k] - 1)
        if len(whole := np.flatnonzero(touching & ~mesh.cut)):
            yield Points(mesh, [self.gridded(whole, kinds)])
        cut = np.flatnonzero(touching & mesh.cut)
        yield from self._listed(
            [self.gridded(cut, kinds)], [self._fill(c, face)[0] for c in cut.tolist()]
        )

    def on_shape(self, shape: Shape, kinds: Sequence[Kind]) -> Iterator[Points]:
        assert self.region is not None
        mesh = self.mesh
        lower, upper = mesh.lower[:, self.space], mesh.upper[:, self.space]
        reach = 0.51 * np.linalg.norm(upper - lower, axis=1)
        cells = np.flatnonzero(np.abs(shape._depth((lower + upper) / 2)) <= reach)
        count = max(mesh.sizes[k] for k in self.space) + 2
        found = [self.region.surface(shape, tuple(lower[c]), tuple(upper[c]), count) for c in cells]
        points, normals = [x for x, _ in found], [n for _, n in found]
        yield from self._listed([self.gridded(cells, kinds)], points, normals)

    def at(self, x: np.ndarray) -> tuple[Points, np.ndarray]:
        """Given points `(M, d)`, and the order in which the result has them."""
        mesh = self.mesh
        moved = in_active_cells(x, mesh.axes, mesh.number >= 0)
        index = [
            np.searchsorted(axis._breaks[1:-1], moved[:, k], "right")
            for k, axis in enumerate(mesh.axes)
        ]
        owners = mesh.number[tuple(index)]
        order, (cells, counts) = (
            np.argsort(owners, kind="stable"),
            np.unique(owners, return_counts=True),
        )
        lists = _padded(np.split(x[order], counts.cumsum()[:-1]))
        rules = tuple(
            Rule(axis, mesh.device, torch.from_numpy(mesh.local(cells, k, lists[..., k])))
            for k, axis in enumerate(mesh.reference)
        )
        padding = np.arange(lists.shape[1]) >= counts[:, None]
        return Points(mesh, [Side(cells, rules)], tuple(range(len(index))), lists, padding), order

    def between(self, k: int, at_seam: bool, along: Sequence[Kind]) -> Iterator[Points]:
        """The jumps from each cell to the next along axis k, or from the last to the first."""
        mesh = self.mesh
        pairs = np.stack([mesh.number, np.roll(mesh.number, -1, k)], -1)
        pairs = pairs.take([-1] if at_seam else range(mesh.panels[k] - 1), k).reshape(-1, 2)
        pairs = pairs[(pairs >= 0).all(1)]
        is_cut = mesh.cut[pairs].any(1)

        def kinds(own: Kind) -> list[Kind]:
            return [own if j == k else kind for j, kind in enumerate(along)]

        def sides(chosen: np.ndarray) -> list[Side]:
            return [
                self.gridded(chosen[:, 0], kinds("upper")),
                self.gridded(chosen[:, 1], kinds("lower"), -1.0),
            ]

        if len(whole := pairs[~is_cut]):
            one_cell = mesh.panels[k] == 1
            yield Points(
                mesh, [self.gridded(whole[:, 0], kinds("jump"))] if one_cell else sides(whole)
            )
        yield from self._listed(
            sides(pairs[is_cut]), [self._shared(k, *pair) for pair in pairs[is_cut]]
        )

    def _shared(self, k: int, below: int, above: int) -> np.ndarray:
        """The part of the face between two cells that has the domain on both sides."""
        assert self.region is not None
        points = self._fill(below, ((k, 1),))[0]
        if k not in self.space:
            return points
        lower, upper, j = (
            self.mesh.lower[above, self.space],
            self.mesh.upper[above, self.space],
            self.space.index(k),
        )
        beyond = points.copy()
        beyond[:, j] = lower[j] + self.region.nudges(lower, upper)[j]
        return points[self.region.depth(beyond) > 0]

    def quadrature(self) -> list[tuple[Points, Tensor]]:
        """Points in the domain, with weights that sum to 1."""
        mesh, rules = self.mesh, []
        along = [axis._quadrature().abs().numpy() for axis in mesh.reference]
        for points in self.on_face((), ["nodes"] * len(along)):
            cells = points.sides[0].cells
            weights = np.ones(points.shape)
            for k in set(range(len(along))) - set(points.listed):
                weights *= (mesh.stretch[cells, k, None] * along[k]).reshape(
                    points.along(k, len(cells))
                )
            if points.listed:
                own = _padded([self._fill(c, ())[1] for c in cells], "constant")
                weights *= own.reshape(points.along(self.space[0], len(cells)))
            rules.append((points, weights))
        total = sum(weights.sum() for _, weights in rules)
        return [(points, mesh.tensor(weights / total)) for points, weights in rules]
