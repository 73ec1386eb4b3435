"""Rectangular domains, and the places on them where conditions hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bwler.axes._axis import interval

TIME = "t"

# The axes that a face fixes, each with its side: 0 for the lower end and 1 for the upper.
Face = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Place:
    """A union of faces, edges or corners of a box."""

    box: "Box"
    faces: tuple[Face, ...]

    def __repr__(self) -> str:
        return " and ".join(self.box._describe(face) for face in self.faces)


class Box:
    """A product of intervals, such as `Box(t=(0, 1), x=(0, 2 * pi), periodic="x")`.

    The keywords name the axes, in the order of a point's columns. An axis named `t` is time.
    `periodic` takes one name or several.
    """

    def __init__(
        self, *, periodic: str | Sequence[str] = (), **bounds: tuple[float, float]
    ) -> None:
        if not bounds:
            raise ValueError("a Box needs at least one axis, as in Box(x=(0, 1))")
        ends = []
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise TypeError(f"axis {name} needs a pair (lower, upper), got {pair!r}")
            ends.append(interval(pair[0], pair[1], f"axis {name}"))
        self._names, self._ends = tuple(bounds), tuple(ends)
        wanted = periodic if isinstance(periodic, tuple | list | set | frozenset) else (periodic,)
        self._periodic = tuple(sorted({self._index(name) for name in wanted}))

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each axis's name and interval, in the order of a point's columns."""
        return dict(zip(self._names, self._ends, strict=True))

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the periodic axes."""
        return tuple(self._names[k] for k in self._periodic)

    @property
    def boundary(self) -> Place:
        """Both faces of every axis that is neither `t` nor periodic."""
        walls = [
            k for k, name in enumerate(self._names) if name != TIME and k not in self._periodic
        ]
        if not walls:
            raise ValueError(
                f"{self} has no boundary, since every axis is time or periodic. Periodic ends are "
                "matched with no condition; for the start, use box.face(t=...)."
            )
        return Place(self, tuple(((k, side),) for k in walls for side in (0, 1)))

    def face(self, **at: float) -> Place:
        """Where the named axes are at one of their ends: a face, an edge or a corner."""
        if not at:
            raise ValueError(f"face() needs an axis and one of its ends; the box is {self}")
        fixed = []
        for name, value in at.items():
            k = self._index(name)
            lower, upper = self._ends[k]
            gaps = [abs(float(value) - end) for end in (lower, upper)]
            if not min(gaps) <= 1e-12 * (upper - lower):
                raise ValueError(
                    f"{name}={value} is not a face of the box; its faces along {name} are "
                    f"{name}={lower} and {name}={upper}"
                )
            fixed.append((k, gaps.index(min(gaps))))
        return Place(self, (tuple(sorted(fixed)),))

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise ValueError(f"there is no axis {name!r}; the axes are {', '.join(self._names)}")
        return self._names.index(name)

    def _describe(self, face: Face) -> str:
        return ", ".join(f"{self._names[k]}={self._ends[k][side]:g}" for k, side in face)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        parts = [f"{name}={ends}" for name, ends in self.bounds.items()]
        return f"Box({', '.join(parts + [f'periodic={self.periodic}'] * bool(self._periodic))})"
