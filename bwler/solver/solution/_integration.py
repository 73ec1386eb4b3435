"""The integral of a function of a solution: its place, and cells that follow the integrand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Uniform
from bwler.geometry._shapes import (
    Place,
    every_primitive,
    held_by,
)
from bwler.pde._inputs import numbers_of, run_examples, shapes_in
from bwler.pde._inspection import inspected
from bwler.pde._jumps import constant_terms
from bwler.pde._mixing import mixing_among
from bwler.pde._parameters import Parameter
from bwler.pde._residual import Function, Residual
from bwler.pde._shortcuts import example_points, with_field_triggers
from bwler.pde._state import State
from bwler.pde._substitutes import substituted
from bwler.pde._system import System
from bwler.pde._triggers import Recorder
from bwler.pde._walls import integrand_on
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.motion._following import Following, note_field_jumps
from bwler.solver.motion._ramps import Ramps, at_no_width, widths_for
from bwler.solver.solution._cubature import (
    Cubature,
    Integral,
    UnboundedCubature,
)
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration_cells import cells_for, meeting_field_features
from bwler.solver.solution._moving import Carrier, Places
from bwler.solver.solution._refusals import refusing
from bwler.solver.solution._support import Support, rules_for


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


def _cubature_type(system: System) -> type[Cubature]:
    return UnboundedCubature if system.domain.stretches else Cubature


def _check_shared(system: System, residual: Residual, batch: dict[str, Parameter]) -> None:
    """An integrand with a trigger may have its features elsewhere in each sample."""
    face, points, normals = example_points(system, residual)
    with torch.no_grad(), Recorder(len(points), reads_tables=False) as recorder:
        residual(system.state(face, points, constant_terms(points, 0.5), normals))
    mixes = mixing_among(replace(system, parameters=batch), [residual]) is not None
    if mixes or recorder.kinds or _cubature_type(system) is not Cubature:
        raise CannotShareError


def _posed(system: System, integrand: _Integrand, support: Support) -> tuple[System, Residual]:
    """Gives a system with this integral alone, and the integrand as inspection finds it."""
    domain = system.domain
    contour = support.contour
    residual = Residual(integrand, "the integrand", support.faces[:1] if contour else support.faces)
    tried_on = domain.cut(contour, 1) if contour else domain
    residual = inspected(residual, tried_on, system.names, needs_field=False)
    shapes = (*(domain.region.inner if domain.region else ()), *residual.shapes, *support.contours)
    placed = replace(residual, shapes=shapes, has_data=residual.has_data and not contour)
    return replace(system, domain=domain.following(shapes), integrals=(placed,)), residual


class _Job(NamedTuple):
    """An integral to be taken. Its system has that integral alone, with a group's parameters mixed.

    Attributes:
        at: The slice, as the user gave it.
        parameters: Those that the integrand reads.
    """

    system: System
    residual: Residual
    support: Support
    at: Mapping[int, Any]
    fields: Fields
    parameters: dict[str, Parameter]
    error: float
    is_complex: bool

    def _mesh(self, may_move: bool, surveyed: System | None = None) -> Mesh:
        fields, system, at = self.fields, self.system, self.support.at
        with torch.no_grad():
            mesh = cells_for(fields, surveyed or system, at, self.error, may_move)
            if self.support.contour:
                return mesh
            straight = {k: x for k, x in at.items() if k in mesh.straight_axes}
            return meeting_field_features(fields, system, mesh, straight, self.error)

    def _fewest_points(self, motions: Sequence[Motion]) -> int:
        """Its gradient has factors that the integrand may lack: a displacement's, or a table's."""
        counts = [max(x.plane.mesh.most) // 2 for x in motions if x.plane]
        tables = [x for x in self.parameters.values() if x.value.requires_grad]
        for parameter in tables if self.residual.interpolates else ():
            counts += [x._panel.n for x in parameter.axes.values() if not isinstance(x, Uniform)]
        return max(counts, default=0)

    def _over(self, mesh: Mesh, carrier: Carrier | None) -> Integral:
        system = replace(self.system, parameters=self.parameters)
        cubature_type = _cubature_type(system)
        motions = [x for x in (carrier.own, self.fields.motion) if x] if carrier else []
        if carrier and (fewest := self._fewest_points(motions)):
            mesh = mesh.with_counts(mesh.counts.clip(fewest))
        parts = []
        for rule, pieces in rules_for(self.system, mesh, self.support):
            for k in self.support.at.keys() & mesh.straight_axes:
                pieces = pieces.sliced(mesh, k, self.support.at[k])
            if len(pieces.cells):
                cubature = cubature_type(system, self.residual, self.fields, mesh, rule, self.error)
                cubature.carrier = carrier if motions else None
                parts.append(cubature.over(pieces, self.is_complex))
        if not parts:
            raise _EmptyError
        values, doubts = zip(*parts, strict=True)
        return Integral(torch.stack(values).sum(0), max(doubts))

    def _by_ramps(self, labels: set[str]) -> Tensor:
        """The limit of the integral with ramps for its jumps, which has the right gradients."""
        centres = np.concatenate([mesh.centres for mesh in self.fields.meshes])
        ramps = Ramps(self.system, labels, centres, self.fields.detached().unchecked)
        widths = widths_for(self.error)[: 1 if len(self.system.domain.names) > 1 else 3]
        totals = []
        for width in widths:
            job = self._replace(
                system=ramps.system(width), residual=ramps.residual(self.residual, width)
            )
            totals.append(job.integral(may_smooth=False).value)
        return at_no_width(widths, totals)

    def integral(self, may_smooth: bool = True) -> Integral:
        fields, support = self.fields, self.support
        if not torch.is_grad_enabled():
            return self._over(self._mesh(False), None)
        system = self.system
        has_tables = self.residual.interpolates and any(
            x.value.requires_grad for x in self.parameters.values()
        )
        places = Places(system, every_primitive(support.contours), self.at, fields, has_tables)
        is_shared = len(fields.coeffs[0]) > len(system.fields)
        mesh = self._mesh(places.may_move, places.nudged())
        following = places.following(mesh, self.error)
        if not support.contour and not is_shared:
            _note_field_jumps(following, system, fields, places.handles)
        held = held_by(support.faces) | support.at.keys()
        value, doubt = self._over(mesh, Carrier(fields, following.motion, held, len(system.fields)))
        if following.rough and may_smooth:
            smooth = self._by_ramps(following.rough)
            value = value.detach() + (smooth - smooth.detach())
        return Integral(refusing(value, following.refusals), doubt)


class _EmptyError(Exception):
    pass


def _note_field_jumps(
    following: Following, system: System, fields: Fields, levels: Sequence[Tensor]
) -> None:
    (integrand,) = system.integrals
    system = replace(system, integrals=(with_field_triggers(system, integrand),))
    tensors = [*fields.coeffs, *run_examples(system), *levels]
    if any(x.requires_grad for x in tensors):
        note_field_jumps(following, system, fields.meshes, fields.detached().unchecked, tensors)


def try_integral(system: System, f: Function, on: Place | None, at: Mapping[str, float]) -> None:
    given = {name: substituted(x) if isinstance(x, Tensor) else x for name, x in at.items()}
    support = Support.of(system.domain, on, given)
    integrand = _Integrand(integrand_on(on and system.domain.place(on), f))
    system = _posed(system, integrand, support)[0]
    numbers_of(None, [*shapes_in(system), *every_primitive(support.contours)])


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
    integrand = _Integrand(integrand_on(on and domain.place(on), f))
    support = Support.of(domain, on, at)
    parameters = system.parameters
    mixed = {name: parameter.mixed() for name, parameter in parameters.items()}
    system, residual = _posed(replace(system, parameters=mixed), integrand, support)
    if samples is not None:
        _check_shared(system, residual, parameters)
    given = {domain.index(name): x for name, x in at.items()}
    job = _Job(system, residual, support, given, fields, parameters, error, integrand.is_complex)
    try:
        total, doubt = job.integral()
    except _EmptyError:
        raise ValueError(f"no part of {on or 'the slice'} lies in the domain {domain}") from None
    if samples is not None and (doubt or not total.isfinite().all()):
        raise CannotShareError
    return Integral(integrand.result(total, samples), doubt)
