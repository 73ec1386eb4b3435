"""The integral of a function of a solution: its place, and cells that follow the integrand."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Piecewise
from bwler.axes._axis import as_number
from bwler.geometry import Ball
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Place, Primitive, Shape, crossings_of, fixed
from bwler.pde._inspection import inspected
from bwler.pde._jumps import constant_terms
from bwler.pde._mixing import mixing_among
from bwler.pde._parameters import Parameter
from bwler.pde._precision import tensors_in
from bwler.pde._residual import Function, Residual
from bwler.pde._shortcuts import example_points, with_field_triggers
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.pde._triggers import Recorder
from bwler.solver._thresholds import EPSILON
from bwler.solver.discretise._quadrature import Pieces, around, on_faces
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.solution._cubature import (
    Cubature,
    CubatureRule,
    Integral,
    UnboundedCubature,
    among_balls,
    in_cells,
)
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import refusing_geometry, refusing_jumps
from bwler.solver.verify._along import missed_features
from bwler.solver.verify._breakpoints import find_breakpoints, switches
from bwler.solver.verify._features import find_features
from bwler.solver.verify._near import MOST_NEW_CELLS, around_features

# The fewest points along an axis of a cell. With fewer, the two rules may agree by chance.
_FEWEST_POINTS = 10


class _Integrand:
    """A user's function, with real outputs. It notes how to put their integrals together."""

    def __init__(self, f: Function) -> None:
        if not callable(f):
            raise TypeError(f"integrate takes a function such as `lambda s: s.u**2`, got {f!r}")
        self._f = f
        self._shape: tuple[int, ...] = ()
        self.is_complex = False

    def _stacked(self, x: Any, like: Tensor) -> Tensor:
        if isinstance(x, tuple | list):
            return torch.stack([self._stacked(entry, like) for entry in x])
        values = like + (x.to(like) if isinstance(x, Tensor) and x.dtype == torch.bool else x)
        if isinstance(x, Tensor) and x.ndim and x.shape[-1] != len(like):
            raise ValueError(
                f"the integrand must give one number a point, shape {tuple(like.shape)}, but gave "
                f"{tuple(x.shape)}"
            )
        return values

    def __call__(self, state: State) -> list[Tensor]:
        values = self._stacked(self._f(state), torch.zeros_like(state._points[:, 0]))
        self._shape = tuple(values.shape[:-1])
        self.is_complex = values.is_complex()
        rows = values.reshape(-1, values.shape[-1])
        return [*rows.real, *rows.imag] if self.is_complex else [*rows]

    def result(self, totals: Tensor, samples: int | None) -> Tensor:
        whole = torch.complex(*totals.chunk(2)) if self.is_complex else totals
        if samples is None:
            return whole.view(self._shape)
        return whole.view(*self._shape, samples).movedim(-1, 0)


class CannotShareError(Exception):
    """The samples of a group need a rule each."""


def _check_shared(
    system: System, residual: Residual, cubature_type: type[Cubature], batch: dict[str, Parameter]
) -> None:
    """An integrand with a trigger may have its features elsewhere in each sample."""
    face, points, normals = example_points(system, residual)
    with torch.no_grad(), Recorder(len(points), reads_tables=False) as recorder:
        residual(system.state(face, points, constant_terms(points, 0.5), normals))
    mixes = mixing_among(replace(system, parameters=batch), [residual]) is not None
    if mixes or recorder.kinds or cubature_type is not Cubature:
        raise CannotShareError


def _cut_at(mesh: Mesh, k: int, marks: Sequence[float]) -> Mesh:
    for x in marks:
        crossed = (mesh.lower[:, k] < x) & (x < mesh.upper[:, k])
        above = mesh.take(crossed)
        mesh = mesh.spanning(k, mesh.lower[:, k], np.where(crossed, x, mesh.upper[:, k]))
        mesh = mesh.joined(above.spanning(k, x, above.upper[:, k]))
    return mesh


def _axes(mesh: Mesh, breaks: Sequence[Sequence[float]]) -> list[Piecewise]:
    """Makes axes with these breaks, and with those of the mesh that reach across the whole box."""
    axes = []
    for k, (n, ends, marks) in enumerate(zip(mesh.most, mesh.domain.ends, breaks, strict=True)):
        is_root = (mesh.lineage[:, k] == 1) | (k not in mesh.domain.space)
        of_mesh = mesh.lower[is_root & (k in mesh.straight_axes), k].tolist()
        axes.append(Piecewise(n, sorted({*ends, *marks, *of_mesh})))
    return axes


def _on_a_line(mesh: Mesh, domain: Domain, at: Mapping[int, float]) -> Mesh:
    """Makes boxes on the domain's parts of a line in the plane, with the mesh's breaks in time."""
    region = domain.region
    assert region is not None
    (j,) = (j for j, k in enumerate(domain.space) if k not in at)
    k = domain.space[j]
    line = np.array([[at.get(k, 0.0) for k in domain.space]])
    marks = [
        x for shape in (*region.primitives, *region.inner) for x in crossings_of(shape, j, line)[0]
    ]
    axes = _axes(mesh, [[]] * len(mesh.bases))
    boxes = _cut_at(Mesh.of_panels(domain.with_region((), ()), axes), k, marks)
    middles = line.repeat(len(boxes), 0)
    middles[:, j] = boxes.centres[:, k]
    return boxes.take(~region.excludes(middles, EPSILON))


def _following_jumps(
    mesh: Mesh, system: System, breaks: Sequence[Sequence[float]], device: torch.device
) -> Mesh:
    """Meshes a plane domain anew, unless the cells follow its shapes and the integrand's jumps."""
    domain = system.domain
    assert domain.region is not None
    cuts = functools.partial(switches, system, device)
    follows_shapes = mesh.follows_outline_of(domain)
    has_breaks = any(breaks[k] for k in domain.space)
    if follows_shapes and not has_breaks and not any(cuts(domain.region.outline.edges)):
        return mesh
    return fitted_mesh(domain, _axes(mesh, breaks), cuts)


def _cells(fields: Fields, system: System, at: Mapping[int, float], error: float) -> Mesh:
    """Takes the solution's cells, unless the integrand jumps within them, or shapes cut them."""
    domain = system.domain
    mesh = functools.reduce(Mesh.joined, (patch.mesh for patch in fields.patches))
    scale = [1 + basis.periodic for basis in mesh.bases]
    mesh = replace(mesh, bases=(Basis(),) * len(scale), counts=mesh.counts * scale)
    findings = find_features(system, fields.device)
    breaks = find_breakpoints(system, fields.device, error, findings.switches)
    if domain.is_plane and not at.keys().isdisjoint(domain.space):
        mesh = _on_a_line(mesh, domain, at)
    elif domain.is_plane:
        mesh = _following_jumps(mesh, system, breaks, fields.device)
    for k in mesh.straight_axes:
        mesh = _cut_at(mesh, k, breaks[k])
    mesh = mesh.with_counts(mesh.counts.clip(_FEWEST_POINTS)).trimmed()
    free = [k for k in range(len(breaks)) if k not in at]
    return around_features(mesh, findings.features, free, mesh.counts.min(0), balances=False)


def _meeting_field_features(
    fields: Fields, system: System, mesh: Mesh, at: Mapping[int, float], error: float
) -> Mesh:
    """Halves cells until their points meet the integrand's features in the fields' values."""
    (integrand,) = system.integrals
    integrand = with_field_triggers(system, integrand)
    if not integrand.field_triggers:
        return mesh
    if at:  # only the cells that the slice passes through count
        holds = [(mesh.lower[:, k] <= x) & (x <= mesh.upper[:, k]) for k, x in at.items()]
        mesh = mesh.take(np.all(holds, 0))
    is_free = [k not in at for k in range(len(mesh.bases))]
    most = len(mesh) + MOST_NEW_CELLS
    while len(mesh) < most:
        missed = missed_features(system, [integrand], mesh, fields.unchecked, fields.device, error)
        if not (halved := missed & is_free & can_split(mesh)).any():
            break
        mesh = split(mesh, halved)[0]
    return mesh


def _slice(domain: Domain, faces: Sequence[Any], at: Mapping[str, float]) -> dict[int, float]:
    """Checks `at`, and gives it by the axes' indices, in the chart."""
    in_chart = {}
    for name, x in at.items():
        k = domain.index(name)
        in_chart[k] = domain.stretches.chart_of(k, as_number(x))
        lower, upper = domain.bounds[name]
        if not lower <= x <= upper:
            raise ValueError(f"at has {name}={x:g}, which lies outside {domain}")
        if any(
            k in dict(fixed(face)) or (k in domain.space and isinstance(face, Primitive))
            for face in faces
        ):
            raise ValueError(f"`on` and `at` both fix {name}; leave it out of one")
    in_plane = sum(k in domain.space for k in in_chart) * domain.is_plane
    if in_plane and (in_plane > 1 or any(k in domain.space for f in faces for k, _ in fixed(f))):
        raise ValueError(f"at={dict(at)} leaves only points; evaluate the solution there instead")
    return in_chart


class _Support(NamedTuple):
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
    def of(cls, domain: Domain, on: Place | None, at: Mapping[str, float]) -> "_Support":
        if on is None:
            return cls(((),), None, _slice(domain, (), at))
        if isinstance(on, Place) and on.shape and not set(on.faces) <= set(domain.shapes):
            domain.check_shape(on.shape, "`on` takes")
            return cls(on.faces, on.shape, _slice(domain, on.faces, at))
        return cls(domain.faces(on), None, _slice(domain, on.faces, at))

    @property
    def contours(self) -> list[Shape]:
        return [self.contour] if self.contour else []


def _posed(system: System, integrand: _Integrand, support: _Support) -> tuple[System, Residual]:
    """Gives a system with this integral alone, and the integrand as inspection finds it."""
    domain = system.domain
    contour = support.contour
    residual = Residual(integrand, "the integrand", support.faces[:1] if contour else support.faces)
    tried_on = domain.cut(contour, 1) if contour else domain
    residual = inspected(residual, tried_on, system.names, needs_field=False)
    shapes = (*(domain.region.inner if domain.region else ()), *residual.shapes, *support.contours)
    placed = replace(residual, shapes=shapes, has_data=residual.has_data and not contour)
    return replace(system, domain=domain.following(shapes), integrals=(placed,)), residual


def _rules(system: System, mesh: Mesh, support: _Support) -> Iterator[tuple[CubatureRule, Pieces]]:
    """Gives the pieces of the support before it is sliced, in groups that share a rule."""
    faces, contour, _ = support
    (integrand,) = system.integrals
    if len(system.domain.space) <= 2 or not (system.domain.region or integrand.shapes):
        pieces = around(mesh, contour) if contour else on_faces(mesh, faces)
        yield functools.partial(in_cells, mesh), pieces
        return
    if flat := [face for face in faces if not isinstance(face, Primitive)]:
        yield functools.partial(among_balls, system, mesh, None, None), on_faces(mesh, flat)
    for ball in (face for face in faces if isinstance(face, Ball)):
        yield functools.partial(among_balls, system, mesh, ball, contour), Pieces.whole(mesh)


def integrate(
    system: System,
    fields: Fields,
    f: Function,
    on: Place | None,
    at: Mapping[str, float],
    error: float,
    samples: int | None = None,
) -> Integral:
    """`system` has the solution's names, and `error` is its relative error.

    Args:
        samples: How many the fields and the parameters hold, if they are a group's.
    """
    domain = system.domain
    integrand = _Integrand(f)
    support = _Support.of(domain, on, at)
    parameters = system.parameters
    mixed = {name: parameter.mixed() for name, parameter in parameters.items()}
    system, residual = _posed(replace(system, parameters=mixed), integrand, support)
    cubature_type = UnboundedCubature if domain.stretches else Cubature
    if samples is not None:
        _check_shared(system, residual, cubature_type, parameters)
    with torch.no_grad():
        mesh = _cells(fields, system, support.at, error)
        if not support.contour:
            mesh = _meeting_field_features(fields, system, mesh, support.at, error)
    parts = []
    for rule, pieces in _rules(system, mesh, support):
        for k, x in support.at.items():
            pieces = pieces.sliced(mesh, k, x)
        if len(pieces.cells):
            cubature = cubature_type(
                replace(system, parameters=parameters), residual, fields, mesh, rule, error
            )
            parts.append(cubature.over(pieces, integrand.is_complex))
    if not parts:
        raise ValueError(f"no part of {on or 'the slice'} lies in the domain {domain}")
    values, doubts = zip(*parts, strict=True)
    total = torch.stack(values).sum(0)
    if samples is not None and (max(doubts) or not total.isfinite().all()):
        raise CannotShareError
    if torch.is_grad_enabled():
        shapes = [*residual.shapes, *support.contours]
        total = refusing_geometry(total, domain, shapes, *tensors_in([*at.values()]))
        if not support.contour:
            total = refusing_jumps(total, system, with_field_triggers(system, residual), fields)
    return Integral(integrand.result(total, samples), max(doubts))
