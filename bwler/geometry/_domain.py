"""A domain as the rest of bwler reads it. `Box` is the user's view of one."""

import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._calls import is_outside
from bwler._torch_internals import on_host
from bwler.axes import Axis, Chebyshev, Fourier
from bwler.axes._axis import EXACT, is_whole
from bwler.geometry._graphs import Graphs
from bwler.geometry._outline import Label
from bwler.geometry._region import Region
from bwler.geometry._shapes import (
    Face,
    Place,
    Primitive,
    Shape,
    Surface,
    fixed,
    primitives_of,
)
from bwler.geometry._sketches import AnyShape, Frame, Prism, Sketch, box_in, placed
from bwler.geometry._stretch import Stretches
from bwler.models._sampling import as_points, at_points, check_count, grid_points

TIME = "t"
# Pictures and exports show an unbounded axis up to this many times the scale of its map.
_SHOWN = 2


@dataclass(frozen=True, repr=False)
class Domain:
    """A product of intervals, and the shapes that cut it. Axes go by their indices.

    Attributes:
        ends: Each axis's interval. An unbounded axis has the bounded one that is mapped onto it.
        stretches: The maps of the unbounded axes.
        region: The shapes, if there are any, in the space axes.
    """

    names: tuple[str, ...]
    ends: tuple[tuple[float, float], ...]
    periodic: tuple[int, ...] = ()
    stretches: Stretches = field(default_factory=Stretches, hash=False)
    region: Region | None = None
    graphs: Graphs = field(default_factory=Graphs, compare=False)

    @functools.cached_property
    def space(self) -> tuple[int, ...]:
        """All the axes but time."""
        return tuple(k for k, name in enumerate(self.names) if name != TIME)

    @property
    def periodic_names(self) -> tuple[str, ...]:
        return tuple(self.names[k] for k in self.periodic)

    def with_region(self, cuts: Sequence[tuple[Shape, int]], inner: Sequence[Shape]) -> "Domain":
        if not cuts and not inner:
            return replace(self, region=None)
        lower, upper = zip(*(self.ends[k] for k in self.space), strict=True)
        region = Region(lower, upper, tuple(dict.fromkeys(cuts)), primitives_of(inner))
        return replace(self, region=region)

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each axis's name and interval, in the order of a point's columns."""
        own = {k: (stretch.lower, stretch.upper) for k, stretch in self.stretches.items()}
        return {name: own.get(k, self.ends[k]) for k, name in enumerate(self.names)}

    @functools.cached_property
    def _frame(self) -> Frame:
        return tuple(axis for axis in self.bounds.items() if axis[0] != TIME)

    def _live_bounds(self) -> Mapping[str, Any]:
        """The bounds, with the graphs of those that were given as tensors."""
        numbers = self.graphs.numbers
        return self.bounds if numbers is None else dict(zip(self.names, numbers, strict=True))

    def as_shape(self, frame: Frame) -> Shape:
        """The same as a shape, in another domain's space axes."""
        if TIME in self.names:
            raise ValueError(f"a shape is the same at all times, so leave t out of {self}")
        shape: Shape = box_in(frame, self, self._live_bounds())
        others = [name for name, _ in frame if name not in self.names]
        is_in_order = [name for name, _ in frame if name in self.names] == [*self.names]
        can_sweep = (len(others), len(frame)) == (1, 3)
        if self.cuts and not (is_in_order and (can_sweep or not others)):
            names = ", ".join(name for name, _ in frame)
            raise ValueError(f"{self} has shapes, so give it the axes {names}, in that order")
        for cut, sign in self.cuts:
            part = placed(Prism(cut, others[0]), frame) if others else cut
            shape = shape & part if sign > 0 else shape - part
        return shape

    def place(self, place: Place) -> Place:
        """The same place. That of a prism or another box becomes that of a shape in these axes."""
        if not isinstance(place, Place):
            raise TypeError(f"`on` must be box.boundary or such as box.face(t=0), got {place!r}")
        if isinstance(place.shape, Sketch):
            return self.shape(place.shape, "`on` takes").boundary
        owner = place.domain or self
        if ([*owner.bounds.items()], owner.periodic) == ([*self.bounds.items()], self.periodic):
            return place
        is_shape = {*owner.names} <= {*self.names} - {TIME} and not owner.periodic
        if not is_shape or len(fixed(place.faces[0])) > 1:
            raise ValueError(f"`on` is a place of {owner}, but the domain is {self}")
        if len(place.faces) > 1:
            return owner.as_shape(self._frame).boundary
        ((k, side),) = fixed(place.faces[0])
        box = owner.with_region((), ()).as_shape(self._frame)
        return replace(box.boundary, wall=(self.space.index(self.index(owner.names[k])), side))

    def faces(self, given: Place) -> tuple[Face, ...]:
        """The faces of a place that have a part in the domain."""
        place = self.place(given)
        if given.domain and place is not given and place.faces[0] not in self.shapes:
            raise ValueError(f"`on` is a place of {given.domain}, but the domain is {self}")
        for face in place.faces:
            if isinstance(face, Primitive) and face not in self.shapes:
                raise ValueError(
                    f"{face} is not part of the domain {self}; pose the problem on box - shape "
                    "or box & shape"
                )
        faces = tuple(f for f in place.faces if not self.cuts or len(self.cover(f, 32)[0]))
        if faces and place.wall:
            faces *= bool(place.is_on_wall(self.cover(faces[0], 32)[0]).any())
        if not faces:
            raise ValueError(f"no part of {given} touches the domain {self}")
        return faces

    def shape(self, given: AnyShape, use: str) -> Shape:
        """Checks a user's shape, and gives it in these axes."""
        if not isinstance(given, AnyShape):
            raise TypeError(f"{use} a Ball, a Polygon, a Curve, a Prism or a Box, got {given!r}")
        shape = placed(given, self._frame)
        if shape._bounds.shape[1] != len(self.space):
            is_flat = (shape._bounds.shape[1], len(self.space)) == (2, 3)
            raise ValueError(
                f"{shape} has {shape._bounds.shape[1]} dimensions, but needs one for each space "
                f"axis of {self}" + is_flat * ". Prism(shape) sweeps it along the third"
            )
        return shape

    @property
    def cuts(self) -> tuple[tuple[Shape, int], ...]:
        return self.region.cuts if self.region else ()

    def following(self, shapes: Sequence[Shape]) -> "Domain":
        """The same domain. Its fitted meshes follow these shapes within it."""
        shapes = [self.shape(shape, "cells follow") for shape in shapes]
        inner = self.region.inner if self.region else ()
        is_same = len(self.space) not in (2, 3) or self.stretches or not (shapes or inner)
        return self if is_same else self.with_region(self.cuts, shapes)

    def in_shape(self, shape: Shape, points: Tensor) -> Tensor:
        """Its boundary counts as inside."""
        x = self.stretches.to_axes(on_host(points.double()))[:, self.space]
        slack = 4 * sys.float_info.epsilon * np.abs(shape._bounds).max()
        return torch.from_numpy(shape._depth(x) >= -slack).to(points.device)

    def cut(self, given: AnyShape, sign: int) -> "Domain":
        shape = self.shape(given, "a domain is cut by")
        if self.stretches:
            raise ValueError(
                f"{self} is unbounded, so no shape can cut it. Bound it, or for the outside of a "
                "disc use polar coordinates"
            )
        domain = self.with_region((*self.cuts, (shape, sign)), ())
        assert domain.region is not None
        if domain.region.is_empty():
            spans = zip((self.names[k] for k in self.space), *shape._bounds, strict=True)
            where = ", ".join(f"{name} from {a:.6g} to {b:.6g}" for name, a, b in spans)
            raise ValueError(
                f"{domain} is empty: the last shape, which lies within {where}, "
                f"{'covers' if sign < 0 else 'misses'} all that was left. Check its "
                "position and size"
            )
        return domain

    @property
    def shapes(self) -> tuple[Primitive, ...]:
        return tuple(self.region.primitives) if self.region else ()

    @property
    def is_plane(self) -> bool:
        """Whether it has shapes in two space axes, and so an outline."""
        return self.region is not None and len(self.space) == 2

    @property
    def is_solid(self) -> bool:
        """Whether it has shapes in three space axes."""
        return self.region is not None and len(self.space) == 3

    def contains(self, points: Any) -> Tensor:
        """Whether each of the points `(M, d)` is in the domain, or within rounding of it."""
        if not isinstance(points, Tensor):
            points = torch.tensor(points, **EXACT)
        points = as_points(points, len(self.names), None)
        x = points.detach().reshape(-1, len(self.names))
        epsilon = torch.finfo(x.dtype if x.is_floating_point() else torch.float64).eps
        x = self.stretches.to_chart(x)[0]
        inside = self.clear_of_shapes(x) & x.isfinite().all(1)
        for k, ends in enumerate(self.ends):
            if k not in self.periodic:
                inside &= ~is_outside(x[:, k], Chebyshev(1, *ends), epsilon)
        return inside.reshape(points.shape[:-1])

    @property
    def window(self) -> list[tuple[float, float]]:
        """The bounds of a picture."""
        found = list(self.ends)
        for k, stretch in self.stretches.items():
            reach = _SHOWN * stretch.scale
            found[k] = (stretch.origin + reach * found[k][0], stretch.origin + reach * found[k][1])
        return found

    def uniform(self, counts: int | Sequence[int] | None, at: Mapping[str, float]) -> list[Tensor]:
        """Equally spaced coordinates along each axis, or the one that `at` gives."""
        given = {self.index(name): float(x) for name, x in at.items()}
        free = [k for k in range(len(self.names)) if k not in given]
        if not isinstance(counts, Sequence):
            counts = [
                (201, 201, 51, 21)[min(len(free), 4) - 1] if counts is None else counts
            ] * len(free)
        if len(counts) != len(free):
            raise ValueError(
                f"counts needs one number for each of {len(free)} axes, got {counts!r}"
            )
        for count in counts:
            check_count("each of counts", count, 2)
        lines = {
            k: torch.linspace(*self.window[k], n, **EXACT)
            for k, n in zip(free, counts, strict=True)
        }
        return [
            lines[k] if k in lines else torch.tensor([given[k]], **EXACT)
            for k in range(len(self.names))
        ]

    def sample(self, function: Callable[[Tensor], Any], coords: Sequence[Tensor]) -> Tensor:
        """A function on a grid, as `(outputs, m1, ..., md)`, with NaN outside the domain."""
        points = grid_points(coords)
        inside = self.clear_of_shapes(points)
        found = at_points(function, points[inside])
        columns = found.new_full((len(points), found.shape[1]), math.nan)
        columns[inside] = found
        return columns.T.reshape(-1, *map(len, coords))

    def within(self, points: Tensor) -> Tensor:
        """Points that it `contains`, wrapped round periodic axes and moved in by their rounding."""
        columns = []
        for k, (lower, upper) in enumerate(self.bounds.values()):
            x = points[:, k]
            if k in self.periodic:
                x = x.where((lower <= x) & (x <= upper), lower + (x - lower) % (upper - lower))
            columns.append(x.clamp(lower, upper))
        return torch.stack(columns, 1)

    def clear_of_shapes(self, points: Tensor) -> Tensor:
        """Whether no shape excludes each point by more than rounding. NaN is not excluded."""
        if self.region is None:
            return torch.ones(len(points), dtype=torch.bool, device=points.device)
        x = on_host(points.double()).copy()
        for k, (lower, upper) in enumerate(self.ends):
            if k in self.periodic:
                beyond = (x[:, k] < lower) | (x[:, k] > upper)
                x[beyond, k] = lower + np.nan_to_num(x[beyond, k] - lower) % (upper - lower)
        epsilon = torch.finfo(points.dtype if points.is_floating_point() else torch.float64).eps
        outside = self.region.excludes(x[:, self.space], epsilon)
        return torch.from_numpy(~outside).to(points.device)

    @functools.cached_property
    def _covers(self) -> dict[tuple[Face, int], Surface]:
        return {}

    def cover(self, face: Face, count: int) -> Surface:
        """Space coordinates that cover a face of a domain with shapes, and a shape's normals."""
        if (face, count) not in self._covers:
            self._covers[face, count] = self._new_cover(face, count)
        return self._covers[face, count]

    def _new_cover(self, face: Face, count: int) -> Surface:
        region = self.region
        assert region is not None
        label: Label | None
        if isinstance(face, Primitive):
            found, label = region.surface(face, region.lower, region.upper, count), face
        else:
            sides = [(self.space.index(k), side) for k, side in face if k in self.space]
            points = region.fill(region.lower, region.upper, (count,) * len(self.space), sides)[0]
            found, label = (points, np.zeros_like(points)), sides[0] if len(sides) == 1 else None
        if not len(found[0]) and self.is_plane and label is not None:
            return region.on_outline(label, count)  # the samples may miss a very short part
        return found

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"there is no axis {name!r}; the axes are {', '.join(self.names)}")
        return self.names.index(name)

    def check_axis(self, k: int, axis: Axis) -> None:
        name, ends = self.names[k], self.ends[k]
        if k in self.stretches and (axis.lower, axis.upper) != ends:
            raise ValueError(f"{name} is unbounded, so no axis spans it; give a node count")
        if math.dist((axis.lower, axis.upper), ends) > axis._slack(sys.float_info.epsilon):
            raise ValueError(f"{axis} does not span {name}={ends}; give it the box's bounds")
        if axis.periodic and k not in self.periodic:
            raise ValueError(f'{axis} is periodic but {name} is not; pass periodic="{name}" to Box')

    def axes(self, entries: Sequence[Any], argument: str) -> tuple[Axis, ...]:
        """A grid on the box, from a node count or an axis for each direction."""
        if len(entries) != len(self.names):
            raise ValueError(
                f"{argument} needs a node count or an axis for each of {', '.join(self.names)}; "
                f"got {', '.join(map(repr, entries))}"
            )
        axes = []
        for k, entry in enumerate(entries):
            if is_whole(entry):
                entry = (Fourier if k in self.periodic else Chebyshev)(entry, *self.ends[k])
            elif not isinstance(entry, Axis):
                raise TypeError(
                    f"the {argument} along {self.names[k]} must be a node count or an axis, "
                    f"got {entry!r}"
                )
            self.check_axis(k, entry)
            axes.append(entry)
        return tuple(axes)

    @property
    def infinite_ends(self) -> list[tuple[int, int]]:
        """Each is an axis and a side."""
        return [(k, side) for k in self.stretches for side in (0, 1) if self.ends[k][side]]

    @property
    def is_interval(self) -> bool:
        return len(self.names) == 1 and self.region is None and not self.stretches

    @property
    def is_unbounded_line(self) -> bool:
        return len(self.names) == 1 and bool(self.stretches)

    def is_at_infinity(self, face: Face) -> bool:
        return not set(fixed(face)).isdisjoint(self.infinite_ends)

    def describe(self, face: Face) -> str:
        if isinstance(face, Primitive):
            return f"the boundary of {face}"
        return ", ".join(
            f"{self.names[k]}={self.bounds[self.names[k]][side]:g}" for k, side in face
        )

    def describe_point(self, point: Any) -> str:
        pairs = zip(self.names, self.stretches.to_axes(np.asarray(point)).tolist(), strict=True)
        return ", ".join(f"{name}={x:g}" for name, x in pairs)

    def __repr__(self) -> str:
        parts = [f"{name}={ends}" for name, ends in self.bounds.items()]
        parts += [f"periodic={self.periodic_names}"] * bool(self.periodic)
        box = f"Box({', '.join(parts)})"
        for shape, sign in self.cuts:
            box = f"({box} & {shape})" if sign > 0 else f"{box} - {shape}"
        return box
