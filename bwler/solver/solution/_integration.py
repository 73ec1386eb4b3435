"""The integral of a function of a solution: its place, and cells that follow the integrand."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Piecewise
from bwler.axes._axis import as_number
from bwler.geometry import Ball
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Place, Primitive, Shape, crossings_of, fixed
from bwler.pde._inspection import inspected
from bwler.pde._precision import tensors_in
from bwler.pde._residual import Function, Residual
from bwler.pde._shortcuts import with_field_triggers
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON
from bwler.solver.discretise._quadrature import Pieces, around, on_faces
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.solution._cubature import Cubature, Integral, Rule, among_balls, in_cells
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import refusing_geometry, refusing_jumps
from bwler.solver.verify._along import missed_features
from bwler.solver.verify._breakpoints import find_breakpoints, switches
from bwler.solver.verify._features import find_features
from bwler.solver.verify._near import around_features

# The fewest points along an axis of a cell.
_FEWEST_POINTS = 10
# Once this many cells have been made for features, the rule is sure to meet them somewhere.
_MOST_CELLS = 1000


class _Integrand:
    """A user's function, with real outputs. It notes how to put their integrals together."""

    def __init__(self, f: Function) -> None:
        if not callable(f):
            raise TypeError(f"integrate takes a function such as `lambda s: s.u**2`, got {f!r}")
        self._f, self._shape, self.is_complex = f, tuple[int, ...](), False

    def _stacked(self, x: Any, like: Tensor) -> Tensor:
        if isinstance(x, tuple | list):
            return torch.stack([self._stacked(entry, like) for entry in x])
        found = like + (x.to(like) if isinstance(x, Tensor) and x.dtype == torch.bool else x)
        if isinstance(x, Tensor) and x.ndim and x.shape[-1] != len(like):
            raise ValueError(
                f"the integrand must give one number a point, shape {tuple(like.shape)}, but gave "
                f"{tuple(x.shape)}"
            )
        return found

    def __call__(self, state: State) -> list[Tensor]:
        found = self._stacked(self._f(state), torch.zeros_like(state._points[:, 0]))
        self._shape, self.is_complex = tuple(found.shape[:-1]), found.is_complex()
        rows = found.reshape(-1, found.shape[-1])
        return [*rows.real, *rows.imag] if self.is_complex else [*rows]

    def result(self, totals: Tensor) -> Tensor:
        return (torch.complex(*totals.chunk(2)) if self.is_complex else totals).view(self._shape)


def _cut_at(mesh: Mesh, k: int, marks: Sequence[float]) -> Mesh:
    for x in marks:
        crossed = (mesh.lower[:, k] < x) & (x < mesh.upper[:, k])
        above = mesh.take(crossed)
        mesh = mesh.spanning(k, mesh.lower[:, k], np.where(crossed, x, mesh.upper[:, k]))
        mesh = mesh.joined(above.spanning(k, x, above.upper[:, k]))
    return mesh


def _axes(mesh: Mesh, breaks: Sequence[Sequence[float]]) -> list[Piecewise]:
    """With these breaks, and with those of the mesh that reach across the whole box."""
    found = []
    for k, (n, ends, marks) in enumerate(zip(mesh.most, mesh.domain.ends, breaks, strict=True)):
        is_root = (mesh.lineage[:, k] == 1) | (k not in mesh.domain.space)
        own = mesh.lower[is_root & (k in mesh.straight_axes), k].tolist()
        found.append(Piecewise(n, sorted({*ends, *marks, *own})))
    return found


def _on_a_line(mesh: Mesh, domain: Domain, at: Mapping[int, float]) -> Mesh:
    """Boxes that hold the domain's parts of a line in the plane, with the mesh's breaks in time."""
    region = domain.region
    assert region is not None
    (j,) = (j for j, k in enumerate(domain.space) if k not in at)
    k, line = domain.space[j], np.array([[at.get(k, 0.0) for k in domain.space]])
    marks = [
        x for shape in (*region.primitives, *region.inner) for x in crossings_of(shape, j, line)[0]
    ]
    axes = _axes(mesh, [[]] * len(mesh.bases))
    found = _cut_at(Mesh.of_panels(domain.with_region((), ()), axes), k, marks)
    middles = line.repeat(len(found), 0)
    middles[:, j] = found.centres[:, k]
    return found.take(~region.excludes(middles, EPSILON))


def _cells(fields: Fields, system: System, at: Mapping[int, float], error: float) -> Mesh:
    """The solution's own, unless the integrand jumps within them, or shapes cut them."""
    domain, device, space = system.domain, fields.device, system.domain.space
    mesh = functools.reduce(Mesh.joined, (patch.mesh for patch in fields.patches))
    scale = [1 + basis.periodic for basis in mesh.bases]
    mesh = replace(mesh, bases=(Basis(),) * len(scale), counts=mesh.counts * scale)
    found = find_features(system, device)
    breaks = find_breakpoints(system, device, error, found.switches)
    cuts = functools.cache(functools.partial(switches, system, device))
    if domain.is_plane and not at.keys().isdisjoint(space):
        mesh = _on_a_line(mesh, domain, at)
    elif domain.is_plane and (
        not mesh.is_fitted
        or domain.region != mesh.domain.region
        or any(breaks[k] for k in space)
        or any(map(cuts, domain.region.outline.edges))  # type: ignore[union-attr]
    ):
        mesh = fitted_mesh(domain, _axes(mesh, breaks), cuts)
    for k in mesh.straight_axes:
        mesh = _cut_at(mesh, k, breaks[k])
    mesh = mesh.with_counts(mesh.counts.clip(_FEWEST_POINTS)).trimmed()
    free = [k for k in range(len(breaks)) if k not in at]
    return around_features(mesh, found.features, free, mesh.counts.min(0), balances=False)


def _meeting_field_features(
    fields: Fields, system: System, mesh: Mesh, at: Mapping[int, float], error: float
) -> Mesh:
    """With cells halved until their points meet the integrand's features in the fields' values."""
    (integrand,) = system.integrals
    integrand = with_field_triggers(system, integrand)
    if mesh.cut.any() or not integrand.field_triggers:
        return mesh
    if at:  # only the cells that the slice passes through count
        holds = [(mesh.lower[:, k] <= x) & (x <= mesh.upper[:, k]) for k, x in at.items()]
        mesh = mesh.take(np.all(holds, 0))
    is_free = [k not in at for k in range(len(mesh.bases))]
    most = len(mesh) + _MOST_CELLS
    while len(mesh) < most:
        missed = missed_features(system, [integrand], mesh, fields.unchecked, fields.device, error)
        if not (halved := missed & is_free & can_split(mesh)).any():
            break
        mesh = split(mesh, halved)[0]
    return mesh


def _slice(domain: Domain, faces: Sequence[Any], at: Mapping[str, float]) -> dict[int, float]:
    found = {}
    for name, x in at.items():
        k = domain.index(name)
        found[k], (lower, upper) = domain.stretches.chart_of(k, as_number(x)), domain.bounds[name]
        if not lower <= x <= upper:
            raise ValueError(f"at has {name}={x:g}, which lies outside {domain}")
        if any(
            k in dict(fixed(face)) or (k in domain.space and isinstance(face, Primitive))
            for face in faces
        ):
            raise ValueError(f"`on` and `at` both fix {name}; leave it out of one")
    in_plane = sum(k in domain.space for k in found) * domain.is_plane
    if in_plane and (in_plane > 1 or any(k in domain.space for f in faces for k, _ in fixed(f))):
        raise ValueError(f"at={dict(at)} leaves only points; evaluate the solution there instead")
    return found


def _among_balls(
    system: System, mesh: Mesh, faces: Sequence[Face], contour: Sequence[Shape]
) -> Iterator[tuple[Rule, Pieces]]:
    if flat := [face for face in faces if not isinstance(face, Primitive)]:
        yield functools.partial(among_balls, system, mesh, None, None), on_faces(mesh, flat)
    for ball in (face for face in faces if isinstance(face, Ball)):
        rule = functools.partial(among_balls, system, mesh, ball, next(iter(contour), None))
        yield rule, Pieces.whole(mesh)


def integrate(
    system: System,
    fields: Fields,
    f: Function,
    on: Place | None,
    at: Mapping[str, float],
    error: float,
) -> Integral:
    """`system` has the solution's names, and `error` is its relative error."""
    domain, integrand, contour = system.domain, _Integrand(f), list[Shape]()
    if isinstance(on, Place) and on.shape and not set(on.faces) <= set(domain.shapes):
        domain.check_shape(on.shape, "`on` takes")
        contour.append(on.shape)
    faces = ((),) if on is None or contour else domain.faces(on)
    fixes = _slice(domain, on.faces if on else (), at)
    tried = domain.cut(contour[0], 1) if contour else domain
    residual = Residual(integrand, "the integrand", on.faces[:1] if on and contour else faces)
    residual = inspected(residual, tried, (system.fields, system.unknowns), needs_field=False)
    shapes = [*(domain.region.inner if domain.region else ()), *residual.shapes, *contour]
    placed = replace(residual, shapes=tuple(shapes), has_data=residual.has_data and not contour)
    system = replace(system, domain=domain.following(shapes), integrals=(placed,))
    with torch.no_grad():
        mesh = _cells(fields, system, fixes, error)
        if not contour:
            mesh = _meeting_field_features(fields, system, mesh, fixes, error)
    parts: list[tuple[Rule, Pieces]] = []
    if len(domain.space) > 2 and (domain.region or shapes):
        parts += _among_balls(system, mesh, on.faces if on else faces, contour)
    else:
        pieces = around(mesh, contour[0]) if contour else on_faces(mesh, faces)
        parts.append((functools.partial(in_cells, mesh), pieces))
    totals = []
    for rule, pieces in parts:
        for k, x in fixes.items():
            pieces = pieces.sliced(mesh, k, x)
        if len(pieces.cells):
            totals.append(
                Cubature(system, residual, fields, mesh, rule, error).over(
                    pieces, integrand.is_complex
                )
            )
    if not totals:
        raise ValueError(f"no part of {on or 'the slice'} lies in the domain {domain}")
    values, doubts = zip(*totals, strict=True)
    total = torch.stack(values).sum(0)
    if torch.is_grad_enabled():
        places = tensors_in([*at.values()])
        total = refusing_geometry(total, domain, [*residual.shapes, *contour], *places)
        if not contour:
            total = refusing_jumps(total, system, with_field_triggers(system, residual), fields)
    return Integral(integrand.result(total), max(doubts))
