"""The user's view of a domain, and of the places on it where conditions hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from bwler.axes._axis import as_number, interval
from bwler.geometry._domain import TIME, Domain
from bwler.geometry._graphs import Graphs, uniform
from bwler.geometry._shapes import Place, Shape
from bwler.geometry._sketches import AnyShape, Frame, Sketch, has_live_numbers
from bwler.geometry._stretch import Stretch, Stretches


class Box(Sketch):
    """A product of intervals, such as `Box(t=(0, 1), x=(0, 2 * pi), periodic="x")`.

    The keywords name the axes, in the order of a point's columns. An axis named `t` is time.
    `periodic` takes one name or several. A space axis may be unbounded, as in `x=(0, math.inf)`.

    `box - shape` and `box & shape` are domains with the same methods. A shape spans the axes other
    than time. A Box is a shape too, which spans the axes that it leaves out.
    """

    def __init__(
        self, *, periodic: str | Sequence[str] = (), **bounds: tuple[float, float]
    ) -> None:
        if not bounds:
            raise ValueError("a Box needs at least one axis, as in Box(x=(0, 1))")
        ends, stretches = list[tuple[float, float]](), Stretches()
        given = []
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise TypeError(f"axis {name} needs a pair (lower, upper), got {pair!r}")
            pair = uniform(pair[0], f"axis {name}"), uniform(pair[1], f"axis {name}")
            given.append(pair)
            if name != TIME and (stretch := Stretch.between(name, *pair)):
                stretches[len(ends)], pair = stretch, stretch.ends
            ends.append(interval(pair[0], pair[1], f"axis {name}"))
        domain = Domain(tuple(bounds), tuple(ends), (), stretches, None, Graphs.of(given))
        wanted = periodic if isinstance(periodic, tuple | list | set | frozenset) else (periodic,)
        axes = tuple(sorted({domain.index(name) for name in wanted}))
        for k in stretches.keys() & axes:
            raise ValueError(f"axis {domain.names[k]} is unbounded, so it cannot be periodic")
        self._domain = replace(domain, periodic=axes)

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each axis's name and interval, in the order of a point's columns."""
        return self._domain.bounds

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the periodic axes."""
        return self._domain.periodic_names

    @property
    def boundary(self) -> Place:
        """Both faces of every axis that is neither `t` nor periodic, and every shape's boundary."""
        domain = self._domain
        walls = [((k, side),) for k in domain.space if k not in domain.periodic for side in (0, 1)]
        if not walls and not domain.shapes:
            raise ValueError(
                f"{self} has no boundary, since every axis is time or periodic. Periodic ends are "
                "matched with no condition; for the start, use box.face(t=...)."
            )
        return Place(domain, (*walls, *domain.shapes))

    def face(self, **at: float) -> Place:
        """Where the named axes are at one of their ends: a face, an edge or a corner."""
        if not at:
            raise ValueError(f"face() needs an axis and one of its ends; the box is {self}")
        sides = []
        for name, value in at.items():
            k = self._domain.index(name)
            lower, upper = self.bounds[name]
            gaps = [0.0 if value == end else abs(as_number(value) - end) for end in (lower, upper)]
            first, last = self._domain.ends[k]
            if not min(gaps) <= 1e-12 * (last - first):
                raise ValueError(
                    f"{name}={value} is not a face of the box; its faces along {name} are "
                    f"{name}={lower} and {name}={upper}"
                )
            sides.append((k, gaps.index(min(gaps))))
        return Place(self._domain, (tuple(sorted(sides)),))

    def contains(self, points: Any) -> Tensor:
        """Whether each of the points `(M, d)` is in the domain, or within rounding of it."""
        return self._domain.contains(points)

    def _in_frame(self, frame: Frame) -> Shape:
        return self._domain.as_shape(frame)

    @property
    def _has_graph(self) -> bool:
        domain = self._domain
        return domain.graphs.numbers is not None or any(has_live_numbers(x) for x, _ in domain.cuts)

    def __sub__(self, shape: AnyShape) -> "Box":
        return box_of(self._domain.cut(shape, -1))

    def __and__(self, shape: AnyShape) -> "Box":
        return box_of(self._domain.cut(shape, 1))

    def __rand__(self, shape: AnyShape) -> Any:
        """It is a domain, unless the box leaves out some of the shape's axes."""
        try:
            self._domain.shape(shape, "a domain is cut by")
        except ValueError:
            return super().__rand__(shape)
        return self & shape

    def _identity(self) -> tuple[object, ...]:
        return tuple(self.bounds.items()), self.periodic, tuple(self._domain.cuts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return repr(self._domain)


def box_of(domain: Domain) -> Box:
    box = object.__new__(Box)
    box._domain = domain
    return box


def domain_of(box: Box) -> Domain:
    return box._domain
