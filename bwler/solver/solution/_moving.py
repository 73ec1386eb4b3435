"""How the points of an integral move: with the solution's mesh, and with the integral's own places.

Those are its slice, its contour and the jumps of its integrand. If it has any, its cells
take a motion of their own, which follows those too.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import leaf
from bwler.geometry._shapes import Primitive, graph_of
from bwler.pde._chain import Variable
from bwler.pde._inputs import Inputs, shapes_in
from bwler.pde._system import System
from bwler.solver.mesh._mapping import Charted
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion, Moved, Slide
from bwler.solver.motion._borders import Border
from bwler.solver.motion._builder import TOUCHING, Builder, UnfollowedError, lines_of
from bwler.solver.motion._following import Following, check_cells, check_slopes, note_unfollowed
from bwler.solver.motion._places import Claim, change_of, matches, of_interval
from bwler.solver.motion._switches import OnFace, with_switches
from bwler.solver.solution._fields import Fields
from bwler.solver.verify._hidden import Hidden

_ACROSS_CELLS = (
    "in a solid's shapes through an integral that no cells follow, as over an edge or a slice that "
    "cuts a ball off its centre. Sum the solution's values at points of your own instead"
)


@dataclass(frozen=True)
class Carried:
    """Points that move by an integral's `own` motion, and have the solution's terms there."""

    own: Moved
    term: Callable[[Any], Tensor]

    def variable(self, key: Variable, fixed: Callable[[Variable], Tensor]) -> Tensor:
        return self.own.variable(key, fixed) if isinstance(key, int) else self.term(key)

    def normals(self, normals: Tensor) -> Tensor:
        return self.own.normals(normals)

    def measure(self, normals: Tensor | None) -> Tensor | float:
        return self.own.measure(normals)

    def take(self, index: Tensor) -> "Carried":
        return Carried(self.own.take(index), lambda key: self.term(key)[index])


@dataclass(frozen=True)
class Carrier:
    """
    Attributes:
        held: The straight axes that the integral does not go along.
        count: The fields of one sample.
    """

    fields: Fields
    own: Motion | None
    held: Collection[int]
    count: int

    def at(self, chart: np.ndarray, samples: int, known: Charted | None) -> Moved | Carried:
        fields = self.fields
        x = torch.from_numpy(fields.domain.stretches.to_axes(chart)).to(fields.device)
        motion = self.own or fields.motion
        assert motion is not None
        moved = replace(motion.at(x, known), held=self.held)
        if self.own is None:
            return moved.repeated(samples)
        sample = functools.cache(fields.at(moved.shifted(x)))
        return Carried(
            moved.repeated(samples),
            lambda term: sample(term[1])[:, term[0] :: self.count].T.flatten(),
        )


class Places:
    """The places of a system's one integral.

    Args:
        at: The coordinates that a slice fixes, as the user gave them.

    Attributes:
        tensors: Those of them that have a graph.
    """

    def __init__(
        self,
        system: System,
        contours: Sequence[Primitive],
        at: Mapping[int, Any],
        fields: Fields,
        has_live_tables: bool,
    ) -> None:
        self._has_live_tables = has_live_tables
        self._system = system
        self._at = {
            k: torch.as_tensor(x, dtype=torch.float64).cpu().squeeze() for k, x in at.items()
        }
        self._fields = fields
        self._inputs = Inputs.of(system, None)
        with self._inputs.in_use():
            self._shapes = [*shapes_in(system), *contours]
            self._runs: list[OnFace] = [*with_switches(system, with_kinks=False)]
            operands = [x for run in self._runs for y in run.example() for x in y.operands]
        numbers = [x for x in map(graph_of, self._shapes) if x is not None]
        self.tensors = [*operands, *numbers, *(x for x in self._at.values() if x.requires_grad)]

    @property
    def handles(self) -> list[Tensor]:
        """All that the integrand uses, and that has a graph."""
        return self._inputs.handles

    @property
    def may_move(self) -> bool:
        """Whether the integral's cells need a motion of their own."""
        has_any = self._at or self._shapes or self._runs
        return bool(self.tensors or (has_any and self._fields.motion))

    def nudged(self) -> System | None:
        """The system whose features the cells must meet, if a gradient needs more than its own."""
        system = self._system
        parameters = {
            name: x.holding(leaf(x.value)) for name, x in system.parameters.items() if x.axes
        }
        handles = [*self._inputs.handles, *(x.value for x in parameters.values())]
        if not system.with_data or not (self._inputs.handles or self._has_live_tables):
            return None
        with self._inputs.in_use():
            return Hidden(
                replace(system, parameters=system.parameters | parameters), handles
            ).system

    def _builder(self, mesh: Mesh) -> Builder:
        domain = mesh.domain
        knots = [lines_of([mesh], k) for k in range(len(domain.names))]
        builder = Builder(mesh, knots, self._inputs.handles, self._fields.motion)
        for k in self._at.keys() - set(mesh.straight_axes):
            index = matches(domain, k, knots[k], self._at[k].numpy(force=True)[None])
            builder.claims[k].append(Claim(index, change_of(self._at[k][None])))
        if len(domain.space) == 1:
            (k,) = domain.space
            builder.claims[k] += [of_interval(domain, x, knots[k]) for x in self._shapes]
        builder.add_switches(self._runs)
        return builder

    def _slides(self, builder: Builder) -> dict[int, Slide]:
        """A knot that the integral does not claim goes along with the solution."""
        base, device = self._fields.motion, self._fields.device
        slides = {}
        for k in builder.mesh.straight_axes:
            is_claimed = builder.is_claimed(k)
            is_claimed[[0, -1]] = False
            places = builder.places(k)
            shifts = builder.shifts(k)[0].to(device)
            carried = torch.zeros_like(shifts.detach())
            if base is not None and k in base.slides:
                carried = base.slides[k].at(shifts.new_tensor(places), places)[0]
            slides[k] = builder.slide(k, shifts.where(shifts.new_tensor(is_claimed) > 0, carried))
        for k in self._at.keys() & slides.keys():
            slides[k] = Slide(np.zeros(1), change_of(self._at[k][None]).to(device))
        kept = base.slides if base else {}
        return {k: x for k, x in slides.items() if x.shifts.requires_grad or k in kept}

    def _borders(self, builder: Builder) -> list[Border]:
        """The solution's own lines and shapes give way to the integral's."""
        domain = builder.domain
        assert domain.region is not None
        own = [builder.shape(shape, is_live=True) for shape in self._shapes]
        others = [builder.shape(shape, is_live=False) for shape in domain.region.inner]
        for k in domain.space:
            pairs = zip(builder.is_claimed(k), builder.shifts(k)[0], strict=True)
            for knot, (is_claimed, shift) in enumerate(pairs):
                if is_claimed:
                    own.append(builder.line(k, knot, shift))
                elif builder.stays_straight(k, knot):
                    others.append(builder.line(k, knot))
        return [
            *(x._replace(is_carried=True) for x in builder.outline(domain.shapes, is_live=False)),
            *own,
            *(border._replace(is_carried=True, yields=True) for border in others),
        ]

    def following(self, mesh: Mesh, tol: float) -> Following:
        """The mesh has cells that end at all the places."""
        base = self._fields.motion
        following = Following()
        try:
            with self._inputs.in_use():
                if base or self.tensors:
                    check_slopes(self._system)
                if base and base.plane and not mesh.follows_outline_of(mesh.domain):
                    raise UnfollowedError(_ACROSS_CELLS)
                if not self.may_move:
                    return following
                builder = self._builder(mesh)
                check_cells(self._system, builder, self._shapes)
                if not builder.do_claims_agree():
                    raise UnfollowedError(TOUCHING)
                borders = functools.partial(self._borders, builder)
                following.motion = builder.motion(
                    self._slides(builder), borders, self._fields.device, tol
                )
                note_unfollowed(following, builder, self._runs, [mesh])
        except UnfollowedError as error:
            return Following(
                refusals=[(str(error), [*self.tensors, *(base.tensors if base else ())])]
            )
        return following
