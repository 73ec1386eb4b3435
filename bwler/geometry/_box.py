"""Domains, and the places on them where conditions hold."""

import copy
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._calls import is_outside
from bwler._torch_internals import on_host
from bwler.axes import Axis, Chebyshev, Fourier
from bwler.axes._axis import EXACT, interval, is_whole
from bwler.geometry._graphs import Graphs
from bwler.geometry._outline import Label
from bwler.geometry._region import Region
from bwler.geometry._shapes import Face, Place, Primitive, Shape, Surface, primitives_of
from bwler.geometry._stretch import Stretch, Stretches
from bwler.models._sampling import as_points, at_points, check_count, grid_points

TIME = "t"
# Pictures and exports show an unbounded axis up to this many times the scale of its map.
_SHOWN = 2


class Box:
    """A product of intervals, such as `Box(t=(0, 1), x=(0, 2 * pi), periodic="x")`.

    The keywords name the axes, in the order of a point's columns. An axis named `t` is time.
    `periodic` takes one name or several. A space axis may be unbounded, as in `x=(0, math.inf)`.

    `box - shape` and `box & shape` are domains with the same methods. A shape spans the axes other
    than time.
    """

    _graphs = Graphs()

    def __init__(
        self, *, periodic: str | Sequence[str] = (), **bounds: tuple[float, float]
    ) -> None:
        if not bounds:
            raise ValueError("a Box needs at least one axis, as in Box(x=(0, 1))")
        ends, self._stretches = list[tuple[float, float]](), Stretches()
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise TypeError(f"axis {name} needs a pair (lower, upper), got {pair!r}")
            if name != TIME and (stretch := Stretch.between(name, *pair)):
                self._stretches[len(ends)], pair = stretch, stretch.ends
            ends.append(interval(pair[0], pair[1], f"axis {name}"))
        self._names, self._ends = tuple(bounds), tuple(ends)
        wanted = periodic if isinstance(periodic, tuple | list | set | frozenset) else (periodic,)
        self._periodic = tuple(sorted({self._index(name) for name in wanted}))
        for k in self._stretches.keys() & self._periodic:
            raise ValueError(f"axis {self._names[k]} is unbounded, so it cannot be periodic")
        self._space = tuple(k for k, name in enumerate(self._names) if name != TIME)
        self._region: Region | None = None
        self._graphs = Graphs(*bounds.values())

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each axis's name and interval, in the order of a point's columns."""
        own = {k: (stretch.lower, stretch.upper) for k, stretch in self._stretches.items()}
        return {name: own.get(k, self._ends[k]) for k, name in enumerate(self._names)}

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the periodic axes."""
        return tuple(self._names[k] for k in self._periodic)

    @property
    def boundary(self) -> Place:
        """Both faces of every axis that is neither `t` nor periodic, and every shape's boundary."""
        walls = [
            k for k, name in enumerate(self._names) if name != TIME and k not in self._periodic
        ]
        if not walls and not self._shapes:
            raise ValueError(
                f"{self} has no boundary, since every axis is time or periodic. Periodic ends are "
                "matched with no condition; for the start, use box.face(t=...)."
            )
        return Place(self, (*(((k, side),) for k in walls for side in (0, 1)), *self._shapes))

    def face(self, **at: float) -> Place:
        """Where the named axes are at one of their ends: a face, an edge or a corner."""
        if not at:
            raise ValueError(f"face() needs an axis and one of its ends; the box is {self}")
        sides = []
        for name, value in at.items():
            k = self._index(name)
            lower, upper = self.bounds[name]
            gaps = [0.0 if value == end else abs(float(value) - end) for end in (lower, upper)]
            if not min(gaps) <= 1e-12 * (self._ends[k][1] - self._ends[k][0]):
                raise ValueError(
                    f"{name}={value} is not a face of the box; its faces along {name} are "
                    f"{name}={lower} and {name}={upper}"
                )
            sides.append((k, gaps.index(min(gaps))))
        return Place(self, (tuple(sorted(sides)),))

    def _faces(self, place: Place) -> tuple[Face, ...]:
        """The faces of a place that have a part in the domain."""
        if not isinstance(place, Place):
            raise TypeError(f"`on` must be box.boundary or such as box.face(t=0), got {place!r}")
        box = place.box or self
        if ([*box.bounds.items()], box._periodic) != ([*self.bounds.items()], self._periodic):
            raise ValueError(f"`on` is a place of {box}, but the domain is {self}")
        for face in place.faces:
            if isinstance(face, Primitive) and face not in self._shapes:
                raise ValueError(
                    f"{face} is not part of the domain {self}; pose the problem on box - shape "
                    "or box & shape"
                )
        faces = tuple(f for f in place.faces if not self._cuts or len(self._cover(f, 32)[0]))
        if not faces:
            raise ValueError(f"no part of {place} touches the domain {self}")
        return faces

    def __sub__(self, shape: Shape) -> "Box":
        return self._cut(shape, -1)

    def __and__(self, shape: Shape) -> "Box":
        return self._cut(shape, 1)

    __rand__ = __and__

    def _check_shape(self, shape: Shape, use: str) -> None:
        if not isinstance(shape, Shape):
            raise TypeError(f"{use} a Ball, a Polygon or a Curve, got {shape!r}")
        if shape._bounds.shape[1] != len(self._space):
            raise ValueError(
                f"{shape} has {shape._bounds.shape[1]} dimensions, but needs one for each space "
                f"axis of {self}"
            )

    def _with_region(self, cuts: Sequence[tuple[Shape, int]], inner: Sequence[Shape]) -> "Box":
        lower, upper = zip(*(self._ends[k] for k in self._space), strict=True)
        domain = copy.copy(self)
        domain._region = Region(lower, upper, tuple(dict.fromkeys(cuts)), primitives_of(inner))
        domain._region = domain._region if cuts or inner else None
        return domain

    @property
    def _cuts(self) -> tuple[tuple[Shape, int], ...]:
        return self._region.cuts if self._region else ()

    def _following(self, shapes: Sequence[Shape]) -> "Box":
        """The same domain. In the plane, its fitted meshes follow these shapes within it."""
        for shape in shapes:
            self._check_shape(shape, "cells follow")
        inner = self._region.inner if self._region else ()
        is_same = len(self._space) != 2 or self._stretches or not (shapes or inner)
        return self if is_same else self._with_region(self._cuts, shapes)

    def _in_shape(self, shape: Shape, points: Tensor) -> Tensor:
        """Its boundary counts as inside."""
        x = self._stretches.to_axes(on_host(points.double()))[:, self._space]
        slack = 4 * sys.float_info.epsilon * np.abs(shape._bounds).max()
        return torch.from_numpy(shape._depth(x) >= -slack).to(points.device)

    def _cut(self, shape: Shape, sign: int) -> "Box":
        self._check_shape(shape, "a domain is cut by")
        if self._stretches:
            raise ValueError(
                f"{self} is unbounded, so no shape can cut it. Bound it, or for the outside of a "
                "disc use polar coordinates"
            )
        domain = self._with_region((*self._cuts, (shape, sign)), ())
        assert domain._region is not None
        if domain._region.is_empty():
            spans = zip((self._names[k] for k in self._space), *shape._bounds, strict=True)
            where = ", ".join(f"{name} from {a:.6g} to {b:.6g}" for name, a, b in spans)
            raise ValueError(
                f"{domain} is empty: the last shape, which lies within {where}, "
                f"{'covers' if sign < 0 else 'misses'} all that was left. Check its "
                "position and size"
            )
        return domain

    @property
    def _shapes(self) -> tuple[Primitive, ...]:
        return tuple(self._region.primitives) if self._region else ()

    @property
    def _is_plane(self) -> bool:
        """Whether it has shapes in two space axes, and so an outline."""
        return self._region is not None and len(self._space) == 2

    def contains(self, points: Any) -> Tensor:
        """Whether each of the points `(M, d)` is in the domain, or within rounding of it."""
        if not isinstance(points, Tensor):
            points = torch.tensor(points, **EXACT)
        points = as_points(points, len(self._names), None)
        x = points.detach().reshape(-1, len(self._names))
        epsilon = torch.finfo(x.dtype if x.is_floating_point() else torch.float64).eps
        x = self._stretches.to_chart(x)[0]
        inside = self._contains(x) & x.isfinite().all(1)
        for k, ends in enumerate(self._ends):
            if k not in self._periodic:
                inside &= ~is_outside(x[:, k], Chebyshev(1, *ends), epsilon)
        return inside.reshape(points.shape[:-1])

    @property
    def _window(self) -> list[tuple[float, float]]:
        """The bounds of a picture."""
        found = list(self._ends)
        for k, stretch in self._stretches.items():
            reach = _SHOWN * stretch.scale
            found[k] = (stretch.origin + reach * found[k][0], stretch.origin + reach * found[k][1])
        return found

    def _uniform(self, counts: int | Sequence[int] | None, at: Mapping[str, float]) -> list[Tensor]:
        """Equally spaced coordinates along each axis, or the one that `at` gives."""
        given = {self._index(name): float(x) for name, x in at.items()}
        free = [k for k in range(len(self._names)) if k not in given]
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
            k: torch.linspace(*self._window[k], n, **EXACT)
            for k, n in zip(free, counts, strict=True)
        }
        return [
            lines[k] if k in lines else torch.tensor([given[k]], **EXACT)
            for k in range(len(self._names))
        ]

    def _sample(self, function: Callable[[Tensor], Any], coords: Sequence[Tensor]) -> Tensor:
        """A function on a grid, as `(outputs, m1, ..., md)`, with NaN outside the domain."""
        points = grid_points(coords)
        inside = self._contains(points)
        found = at_points(function, points[inside])
        columns = found.new_full((len(points), found.shape[1]), math.nan)
        columns[inside] = found
        return columns.T.reshape(-1, *map(len, coords))

    def _within(self, points: Tensor) -> Tensor:
        """Points that it `contains`, wrapped round periodic axes and moved in by their rounding."""
        columns = []
        for k, (lower, upper) in enumerate(self.bounds.values()):
            x = points[:, k]
            if k in self._periodic:
                x = x.where((lower <= x) & (x <= upper), lower + (x - lower) % (upper - lower))
            columns.append(x.clamp(lower, upper))
        return torch.stack(columns, 1)

    def _contains(self, points: Tensor) -> Tensor:
        """Whether no shape excludes each point by more than rounding. NaN is not excluded."""
        if self._region is None:
            return torch.ones(len(points), dtype=torch.bool, device=points.device)
        x = on_host(points.double()).copy()
        for k, (lower, upper) in enumerate(self._ends):
            if k in self._periodic:
                beyond = (x[:, k] < lower) | (x[:, k] > upper)
                x[beyond, k] = lower + np.nan_to_num(x[beyond, k] - lower) % (upper - lower)
        epsilon = torch.finfo(points.dtype if points.is_floating_point() else torch.float64).eps
        outside = self._region.excludes(x[:, self._space], epsilon)
        return torch.from_numpy(~outside).to(points.device)

    def _cover(self, face: Face, count: int) -> Surface:
        """Space coordinates that cover a face of a domain with shapes, and a shape's normals."""
        region = self._region
        assert region is not None
        label: Label | None
        if isinstance(face, Primitive):
            found, label = region.surface(face, region.lower, region.upper, count), face
        else:
            sides = [(self._space.index(k), side) for k, side in face if k in self._space]
            points = region.fill(region.lower, region.upper, (count,) * len(self._space), sides)[0]
            found, label = (points, np.zeros_like(points)), sides[0] if len(sides) == 1 else None
        if not len(found[0]) and self._is_plane and label is not None:
            return region.on_outline(label, count)  # the samples may miss a very short part
        return found

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise ValueError(f"there is no axis {name!r}; the axes are {', '.join(self._names)}")
        return self._names.index(name)

    def _check_axis(self, k: int, axis: Axis) -> None:
        name, ends = self._names[k], self._ends[k]
        if k in self._stretches and (axis.lower, axis.upper) != ends:
            raise ValueError(f"{name} is unbounded, so no axis spans it; give a node count")
        if math.dist((axis.lower, axis.upper), ends) > axis._slack(sys.float_info.epsilon):
            raise ValueError(f"{axis} does not span {name}={ends}; give it the box's bounds")
        if axis.periodic and k not in self._periodic:
            raise ValueError(f'{axis} is periodic but {name} is not; pass periodic="{name}" to Box')

    def _axes(self, entries: Sequence[Any], argument: str) -> tuple[Axis, ...]:
        """A grid on the box, from a node count or an axis for each direction."""
        if len(entries) != len(self._names):
            raise ValueError(
                f"{argument} needs a node count or an axis for each of {', '.join(self._names)}; "
                f"got {', '.join(map(repr, entries))}"
            )
        axes = []
        for k, entry in enumerate(entries):
            if is_whole(entry):
                entry = (Fourier if k in self._periodic else Chebyshev)(entry, *self._ends[k])
            elif not isinstance(entry, Axis):
                raise TypeError(
                    f"the {argument} along {self._names[k]} must be a node count or an axis, "
                    f"got {entry!r}"
                )
            self._check_axis(k, entry)
            axes.append(entry)
        return tuple(axes)

    def _describe(self, face: Face) -> str:
        if isinstance(face, Primitive):
            return f"the boundary of {face}"
        return ", ".join(
            f"{self._names[k]}={self.bounds[self._names[k]][side]:g}" for k, side in face
        )

    def _describe_point(self, point: Any) -> str:
        pairs = zip(self._names, self._stretches.to_axes(np.asarray(point)).tolist(), strict=True)
        return ", ".join(f"{name}={x:g}" for name, x in pairs)

    def _identity(self) -> tuple[object, ...]:
        return tuple(self.bounds.items()), self.periodic, tuple(self._cuts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        parts = [f"{name}={ends}" for name, ends in self.bounds.items()]
        box = f"Box({', '.join(parts + [f'periodic={self.periodic}'] * bool(self._periodic))})"
        for shape, sign in self._cuts:
            box = f"({box} & {shape})" if sign > 0 else f"{box} - {shape}"
        return box
