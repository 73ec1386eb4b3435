"""What an integral is taken over, and the rules for its pieces."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bwler.axes._axis import as_number
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import (
    Face,
    Place,
    Primitive,
    Shape,
    fixed,
)
from bwler.pde._system import System
from bwler.solver.discretise._quadrature import Pieces, around, on_faces, on_line
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._cubature import (
    CubatureRule,
    among_shapes,
    in_cells,
)


def _slice(domain: Domain, faces: Sequence[Any], at: Mapping[str, float]) -> dict[int, float]:
    """Checks `at`, and gives it by the axes' indices, in the chart."""
    in_chart = {}
    for name, x in at.items():
        k = domain.index(name)
        in_chart[k] = domain.stretches.chart_of(k, as_number(x))
        lower, upper = domain.bounds[name]
        if not lower <= x <= upper:
            raise ValueError(f"at has {name}={x:g}, which lies outside {domain}")
        if k in domain.space and any(isinstance(face, Primitive) for face in faces):
            raise ValueError(
                f"`at` cannot fix {name} on a shape's boundary; leave it out, and weight the "
                f"integrand by a function of s.{name}"
            )
        if any(k in dict(fixed(face)) for face in faces):
            raise ValueError(f"`on` and `at` both fix {name}; leave it out of one")
    in_plane = sum(k in domain.space for k in in_chart) * domain.is_plane
    if in_plane and (in_plane > 1 or any(k in domain.space for f in faces for k, _ in fixed(f))):
        raise ValueError(f"at={dict(at)} leaves only points; evaluate the solution there instead")
    return in_chart


class Support(NamedTuple):
    """What an integral is taken over.

    Attributes:
        faces: Faces of the domain, or the primitives of the contour.
        contour: A shape whose boundary it is, if that is not part of the domain's.
        at: The coordinates in the chart that a slice fixes, by axis.
    """

    faces: tuple[Face, ...]
    contour: Shape | None
    at: Mapping[int, float]

    @classmethod
    def of(cls, domain: Domain, on: Place | None, at: Mapping[str, float]) -> "Support":
        if on is None:
            return cls(((),), None, _slice(domain, (), at))
        place = domain.place(on)
        if place.shape and not set(place.faces) <= set(domain.shapes):
            contour = domain.shape(place.shape, "`on` takes")
            return cls(place.faces, contour, _slice(domain, place.faces, at))
        return cls(domain.faces(on), None, _slice(domain, place.faces, at))

    @property
    def contours(self) -> list[Shape]:
        return [self.contour] if self.contour else []


def rules_for(
    system: System, mesh: Mesh, support: Support
) -> Iterator[tuple[CubatureRule, Pieces]]:
    """Gives the pieces of the support before it is sliced, in groups that share a rule."""
    faces, contour, at = support
    (integrand,) = system.integrals
    for k in at.keys() & mesh.mapping.axes:
        pieces = on_line(mesh, k, at[k])
        for j, end in fixed(faces[0]):
            pieces = pieces.sliced(mesh, j, system.domain.ends[j][end])
        yield functools.partial(in_cells, mesh), pieces
        return
    has_shapes = system.domain.region or integrand.shapes
    if len(system.domain.space) <= 2 or not has_shapes or mesh.follows_outline_of(system.domain):
        pieces = around(mesh, contour) if contour else on_faces(mesh, faces)
        yield functools.partial(in_cells, mesh), pieces
        return
    if flat := [face for face in faces if not isinstance(face, Primitive)]:
        yield functools.partial(among_shapes, system, mesh, None, None), on_faces(mesh, flat)
    for shape in (face for face in faces if isinstance(face, Primitive)):
        yield functools.partial(among_shapes, system, mesh, shape, contour), Pieces.whole(mesh)
