"""Where a training loss imposes each residual: on a grid's nodes, or at random points."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Primitive, fixed
from bwler.models._sampling import grid_points, sample_coords
from bwler.pde._residual import Derivatives, Residual
from bwler.pde._system import System

# How often random points are drawn again, where a shape or a `where` keeps few of them.
_MOST_DRAWS = 100
# With more axes, most of the points of a grid lie on its faces.
MOST_GRID_AXES = 4


@dataclass(eq=False)
class Site:
    """A residual at points of one face. With `minus`, it sees the fields' jumps from those points.

    The points may be a grid of `coords`, or the part of one that `mask` keeps. `combine` makes one
    row of an output's values at several points.
    """

    residual: Residual
    face: Face
    points: Tensor
    normals: Tensor | None = None
    coords: Sequence[Tensor] | None = None
    mask: Tensor | None = None
    data: Tensor | None = None  # what to subtract from the residual
    minus: "Site | None" = None
    combine: Callable[[int, Tensor], Tensor] | None = None
    matrices: dict[tuple[int, Axis, int, torch.dtype], Tensor | None] = field(default_factory=dict)

    def kept(self, box: Domain) -> "Site":
        """Without the points that are outside the domain, or that `where` leaves out."""
        if box.region is None and self.residual.where is None:
            return self
        mask = box.clear_of_shapes(self.points)
        if (wanted := self.residual.selected(box, self.face, self.points[mask])) is not None:
            mask = mask.masked_scatter(mask, wanted)
        normals = None if self.normals is None else self.normals[mask]
        return Site(self.residual, self.face, self.points[mask], normals, self.coords, mask)

    def shard(self, rank: int, count: int) -> "Site":
        """Every `count`-th point, unless they are combined."""
        if self.combine is not None:
            return self
        own, mask = slice(rank, None, count), None
        if self.coords is not None:
            mask = (
                self.points.new_ones(len(self.points), dtype=torch.bool)
                if self.mask is None
                else self.mask
            )
            mask = mask & ((mask.cumsum(0) - 1) % count == rank)
        normals, data = (None if x is None else x[own] for x in (self.normals, self.data))
        minus = self.minus and self.minus.shard(rank, count)
        return replace(
            self, points=self.points[own], normals=normals, mask=mask, data=data, minus=minus
        )

    def tensors(self) -> list[Tensor]:
        own = [x for x in (self.points, self.normals, self.data) if x is not None]
        return own + (self.minus.tensors() if self.minus else [])

    def kind(self) -> tuple[Any, ...]:
        """Scattered sites of one kind differ only in the numbers of their tensors."""
        function = self.residual.function
        computes = function.terms if isinstance(function, Derivatives) else self.residual
        return computes, self.face, [x.shape for x in self.tensors()]

    def moved(self, k: int, to: float) -> "Site":
        points = self.points.clone()
        points[:, k] = to
        coords = self.coords and [*self.coords[:k], points.new_tensor([to]), *self.coords[k + 1 :]]
        return Site(self.residual, self.face, points, None, coords, self.mask)


class Nodes:
    """Collocation at the nodes of a grid."""

    def __init__(self, system: System, axes: tuple[Axis, ...], device: torch.device) -> None:
        self.box, self.device = system.domain, device
        self.nodes = sample_coords(axes, device)

    def site(self, residual: Residual, face: Face, at: dict[int, float]) -> Site:
        if not isinstance(face, Primitive):
            coords = [x.new_tensor([at[k]]) if k in at else x for k, x in enumerate(self.nodes)]
            return Site(residual, face, grid_points(coords), coords=coords).kept(self.box)
        space = self.box.space
        surface = self.box.cover(face, max(len(self.nodes[k]) for k in space))
        points, normals = (torch.from_numpy(x).to(self.device) for x in surface)
        for k in set(range(len(self.nodes))) - set(space):
            times = self.nodes[k].repeat_interleave(len(points))[:, None]
            points, normals = (x.repeat(len(self.nodes[k]), 1) for x in (points, normals))
            points = torch.cat([points[:, :k], times, points[:, k:]], 1)
        return Site(residual, face, points, normals).kept(self.box)


class Random:
    """Collocation at `count` random points, and at as many on a face as a grid of them has."""

    def __init__(
        self,
        system: System,
        count: int,
        clustered: bool,
        generator: torch.Generator | None,
        device: torch.device,
    ) -> None:
        self.box, self.count, self.clustered = system.domain, count, clustered
        self.generator, self.device = generator, device

    def _draw(self, residual: Residual, face: Face, at: dict[int, float], count: int) -> Site:
        where, box = self.generator.device if self.generator else "cpu", self.box
        drawn = torch.rand(
            count, len(box.ends), generator=self.generator, dtype=torch.float64, device=where
        )
        points = drawn.cpu().numpy()  # NumPy costs far less a call, and a step makes many
        surface = face._scatter(points[:, box.space]) if isinstance(face, Primitive) else None
        for k, (lower, upper) in enumerate(box.ends):
            if k in at:
                points[:, k] = at[k]
                continue
            share = points[:, k]
            if self.clustered and k not in box.periodic:
                share = share * (math.pi / 2)
                torch.from_numpy(share).sin_()  # NumPy's is not vectorised on most processors
                share *= share
            points[:, k] = np.minimum(lower + (upper - lower) * share, upper)
        if surface is None:
            return Site(residual, face, torch.from_numpy(points).to(self.device))
        assert box.region is not None
        assert isinstance(face, Primitive)
        ends = np.array(box.region.lower), np.array(box.region.upper)
        on_shape, normals = box.region.bounding(face, surface, *ends)
        points = points[: len(on_shape)]
        points[:, box.space] = on_shape
        at_shape, outward = (torch.from_numpy(x).to(self.device) for x in (points, normals))
        return Site(residual, face, at_shape, outward)

    def site(self, residual: Residual, face: Face, at: dict[int, float]) -> Site:
        count = round(
            self.count ** (1 - (len(at) or isinstance(face, Primitive)) / len(self.box.ends))
        )
        if len(self.box.ends) > MOST_GRID_AXES and at:  # all the faces share as many as are inside
            count = min(count, math.ceil(self.count / (2 * len(self.box.ends))))
        parts: list[Site] = []
        while len(parts) < _MOST_DRAWS and sum(len(part.points) for part in parts) < count / 2:
            parts.append(self._draw(residual, face, at, count).kept(self.box))
        if len(parts) == 1:
            return parts[0]
        normals = [part.normals for part in parts if part.normals is not None]
        points = torch.cat([part.points for part in parts])
        return Site(residual, face, points, torch.cat(normals) if normals else None)


def sites(
    system: System, scheme: Nodes | Random, wraps: Sequence[bool], axes: Sequence[Axis] | None
) -> Iterator[Site]:
    """`wraps` tells along which axes the model is periodic by itself, and `axes` are its own."""
    box = system.domain
    for residual in (*system.equations, *system.conditions, *system.penalties):
        on_faces = [
            scheme.site(residual, face, {k: box.ends[k][side] for k, side in fixed(face)})
            for face in residual.faces
        ]
        if not any(len(site.points) for site in on_faces):
            raise ValueError(
                f"{'`where` of ' * bool(residual.where)}{residual.label} selects no collocation "
                f"point on {box}. Widen it, or use more points."
            )
        yield from (site for site in on_faces if len(site.points))

    for observed in system.observations:
        points, values = (x.to(scheme.device) for x in (observed.points, observed.values))
        yield Site(Residual.of_terms([observed.term], "the data"), (), points, data=values)

    yield from _interface_sites(system, scheme, wraps, axes)


def _interface_sites(
    system: System, scheme: Nodes | Random, wraps: Sequence[bool], axes: Sequence[Axis] | None
) -> Iterator[Site]:
    """Yields the sites that match the fields across the axes' breaks and periodic ends."""
    box = system.domain
    for k, (lower, upper) in enumerate(box.ends):
        breaks = [(x, math.nextafter(x, lower)) for x in (axes[k]._breaks[1:-1] if axes else ())]
        seams = [(upper, lower)] * (k in box.periodic and not wraps[k])
        for pairs, at_seam in ((breaks, False), (seams, True)):
            if pairs and (matching := system.matching(k, at_seam, k in box.space)):
                for one, other in pairs:
                    site = scheme.site(matching, (), {k: one})
                    site.minus = site.moved(k, other)
                    yield from [site] * bool(len(site.points))
