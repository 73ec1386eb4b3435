"""The cells of an integral: the solution's, cut where the integrand jumps and finer at spikes."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from bwler.axes import Piecewise
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import (
    crossings_of,
    fixed,
)
from bwler.pde._jumps import SAME
from bwler.pde._shortcuts import with_field_triggers
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON, PATIENCE, SAMPLES
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.motion._builder import lines_of
from bwler.solver.motion._places import matches
from bwler.solver.solids._first import solid_mesh
from bwler.solver.solids._surfaces import CannotFollowError
from bwler.solver.solution._fields import Fields
from bwler.solver.verify._along import missed_features
from bwler.solver.verify._breakpoints import distinct, find_breakpoints, switches
from bwler.solver.verify._features import find_features
from bwler.solver.verify._near import MOST_NEW_CELLS, around_features

# The fewest points along an axis of a cell. With fewer, the two rules may agree by chance.
_FEWEST_POINTS = 10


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


def _are_followed(mesh: Mesh, k: int, places: Sequence[float]) -> bool:
    """Whether no cell reaches across any of some planes."""
    lines = lines_of([mesh], k)
    return bool((matches(mesh.domain, k, lines, np.array(places)) >= 0).all())


def _in_a_solid(
    mesh: Mesh, system: System, breaks: Sequence[Sequence[float]], at: Mapping[int, float]
) -> Mesh:
    """Gives curved cells that follow the integral's shapes, slice and jumps, or else boxes."""
    domain = system.domain
    (integrand,) = system.integrals
    walls = [sum(k in domain.space for k, _ in fixed(face)) for face in integrand.faces]
    planes = [
        sorted({*x, *([at[k]] if k in at else ())} - {*domain.ends[k]})
        for k, x in enumerate(breaks)
    ]

    def follows(cells: Mesh) -> bool:
        return all(_are_followed(cells, k, planes[k]) for k in domain.space if planes[k])

    if max(walls) + sum(k in domain.space for k in at) < 2:
        if mesh.follows_outline_of(domain) and follows(mesh):
            return mesh
        with contextlib.suppress(CannotFollowError):
            wanted = [x if k in domain.space else [] for k, x in enumerate(planes)]
            if follows(curved := solid_mesh(domain, _axes(mesh, wanted))):
                return curved.with_counts(curved.counts.clip(max=2 * _FEWEST_POINTS))
    if mesh.straight_axes == [*range(len(breaks))]:
        return mesh
    boxes = Mesh.of_axes(domain, _axes(mesh, [[]] * len(breaks)))
    return boxes.with_counts(boxes.counts.clip(max=2 * _FEWEST_POINTS))


def _add_lines(
    breaks: list[list[float]], mesh: Mesh, domain: Domain, at: Mapping[int, float]
) -> None:
    """Adds those of the slice and of the solution's mesh, if the plane is to be meshed anew."""
    if any(breaks[k] or k in at for k in domain.space) or not mesh.follows_outline_of(domain):
        for k in domain.space:
            wanted = [*([at[k]] if k in at else []), *breaks[k], *lines_of([mesh], k)]
            breaks[k] = sorted(distinct(wanted, [], domain.ends[k], SAME))


def _fewest_points(mesh: Mesh, system: System) -> int:
    """On many cells, or on a solid's, the two rules do not all agree by chance."""
    is_fine = len(mesh) > SAMPLES or len(mesh.mapping.axes) > 2
    return PATIENCE if is_fine and not system.with_data else _FEWEST_POINTS


def cells_for(
    fields: Fields, system: System, at: Mapping[int, float], error: float, may_move: bool
) -> Mesh:
    """Takes the solution's cells, unless the integrand jumps within them, or shapes cut them.

    Cells that `may_move` also follow a slice of a plane, and keep the solution's lines.
    """
    domain = system.domain
    mesh = functools.reduce(Mesh.joined, (patch.mesh for patch in fields.patches))
    scale = [1 + basis.periodic for basis in mesh.bases]
    mesh = replace(mesh, bases=(Basis(),) * len(scale), counts=mesh.counts * scale)
    findings = find_features(system, fields.device)
    breaks = find_breakpoints(system, fields.device, error, findings.switches)
    if domain.is_plane and may_move:
        _add_lines(breaks, fields.meshes[0], domain, at)
    if domain.is_plane and not may_move and not at.keys().isdisjoint(domain.space):
        mesh = _on_a_line(mesh, domain, at)
    elif domain.is_plane:
        mesh = _following_jumps(mesh, system, breaks, fields.device)
    elif domain.is_solid:
        mesh = _in_a_solid(mesh, system, breaks, at)
    for k in mesh.straight_axes:
        mesh = _cut_at(mesh, k, breaks[k])
    mesh = mesh.with_counts(mesh.counts.clip(_fewest_points(mesh, system))).trimmed()
    free = [k for k in range(len(breaks)) if k not in at]
    return around_features(mesh, findings.features, free, mesh.counts.min(0), balances=False)


def meeting_field_features(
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
