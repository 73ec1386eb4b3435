"""What neighbouring cells match: each field's lower derivatives, and the equations' fluxes."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.models._autograd import Term
from bwler.pde._fluxes import Fluxes, off_face
from bwler.pde._system import System
from bwler.solver.discretise import _scheme
from bwler.solver.discretise._layout import CutLayout, Layout
from bwler.solver.discretise._mortar import Joint, Mortar, between_cut_cells
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Jumps
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._faces import Faces, faces
from bwler.solver.mesh._mapping import Orders


class _Meeting(NamedTuple):
    """Points on both sides of some faces.

    Attributes:
        normals: From each face's first cell, along each axis that they have a part in.
        values, fluxes: The mortars for the lower half of the derivatives, and for the upper.
        joint: None between cut cells, whose first sides' points come first.
    """

    points: Points
    normals: dict[int, np.ndarray]
    values: Mortar
    fluxes: Mortar
    joint: Joint | None

    def mortar(self, order: int, count: int) -> Mortar:
        return self.values if 2 * order < count else self.fluxes


@dataclass(frozen=True)
class Joints:
    system: System
    layout: Layout
    kinds: tuple[Kind, ...]
    spare: _scheme.Spare

    def blocks(self) -> Iterator[Block]:
        mesh = self.layout.mesh
        if _scheme.is_one_grid(self.system, mesh):
            yield from self._seams()
            return
        found = faces(mesh)
        # The faces across either axis of the plane go together.
        axes = np.where(np.isin(found.normals[:, 0], mesh.mapping.axes), -1, found.normals[:, 0])
        groups = np.stack([axes, found.seams >= 0, mesh.cut[found.cells].any(1)], 1)
        for k, at_seam, is_cut in sorted(set(map(tuple, groups.tolist()))):
            chosen = found.take((groups == (k, at_seam, is_cut)).all(1))
            yield from self._jumps(chosen, mesh.mapping.axes[0] if k < 0 else k, at_seam, is_cut)

    def _seams(self) -> Iterator[Block]:
        """In a single element, a jump is a difference along one axis."""
        layout = self.layout
        for k in self.system.domain.periodic:
            if not layout.mesh.bases[k].periodic and (matching := self.system.matching(k, True)):
                kinds: list[Kind] = ["jump" if j == k else x for j, x in enumerate(self.kinds)]
                points = layout.gridded(np.zeros(1, int), kinds, layout.spans(1))
                yield Block(self.system, matching, (), points)

    def _meetings(self, chosen: Faces, k: int, is_cut: bool, order: int) -> Iterator[_Meeting]:
        mesh = self.layout.mesh
        if is_cut:
            assert isinstance(self.layout, CutLayout)
            for points, mortar in between_cut_cells(self.layout, chosen, k, self.kinds):
                yield _Meeting(points, {k: np.ones(points.count)}, mortar, mortar, None)
            return
        joint = Joint(self.layout, chosen, self.kinds, mesh.domain.names[k] == TIME)
        normals = {k: np.ones(joint.points.count)}
        if k in mesh.mapping.axes:
            normals = dict(
                zip(mesh.mapping.axes, joint.normals()[:, mesh.mapping.axes].T, strict=True)
            )
        yield _Meeting(joint.points, normals, joint.mortar(True), joint.mortar(order < 2), joint)

    def _jumps(self, chosen: Faces, k: int, at_seam: bool, is_cut: bool) -> Iterator[Block]:
        """The derivatives across some faces that are below each field's order."""
        system, mesh, space = self.system, self.layout.mesh, self.system.domain.space
        own = _scheme.orders_in_chart(system, mesh)[:, k]
        if not any(orders := np.maximum(own, at_seam).tolist()):
            return
        kind = "periodicity" if at_seam else "continuity"
        label = f"{kind} in {'the plane' if k in mesh.mapping.axes else system.domain.names[k]}"
        is_isotropic = k in mesh.mapping.axes or (k in space and self.spare == "in equations")
        has_fluxes = bool(system.fluxes) and k in space and own.any()
        counts = system.beside_fluxes(own.tolist(), at_seam) if has_fluxes else orders

        def across(meeting: _Meeting, field: int, order: int) -> dict[Term, Tensor]:
            found = _across(
                meeting.normals, order, len(mesh.bases), space if is_isotropic else (k,)
            )
            zeros = np.zeros(meeting.points.count)
            return {
                (field, orders): meeting.points.tensor(a + zeros) for orders, a in found.items()
            }

        meetings = functools.partial(list[_Meeting], self._meetings(chosen, k, is_cut, max(orders)))
        for meeting in self.layout.kept((k, at_seam, is_cut, max(orders), self.kinds), meetings):
            sums = [
                (across(meeting, field, order), meeting.mortar(order, orders[field]))
                for field, count in enumerate(counts)
                for order in range(count)
            ]
            if sums:
                yield Jumps(system, label, meeting.points, sums)
            if has_fluxes:
                yield self._fluxes(meeting, orders, f"the flux's {label}")

    def _fluxes(self, meeting: _Meeting, orders: list[int], label: str) -> Block:
        """Each side reads the coefficients just within its own cell."""
        system, points, mesh = self.system, meeting.points, self.layout.mesh
        pairs = meeting.joint.pairs() if meeting.joint else np.arange(points.count).reshape(2, -1).T
        opposite, signs = np.empty(points.count, int), np.empty(points.count)
        opposite[pairs], signs[pairs] = pairs[:, ::-1], [-1, 1]
        normals = {k: points.tensor(x) for k, x in meeting.normals.items()}
        residual = Fluxes(system, normals, points.tensor(opposite), orders).residual(label)
        top, depth = max(orders), system.flux_depth
        mortars = [
            meeting.mortar(top - 1 - level, top)
            for level in range(depth)
            for _ in range(residual.outputs // depth)
        ]
        block = Block(system, residual, (), points, mortars=mortars)
        x, room = points.coordinates().copy(), mesh.extents[points.owners][:, [*normals]].min(1) / 4
        for k, normal in meeting.normals.items():
            x[:, k] += signs * normal * np.minimum(off_face(system.domain, [*normals]), room)
        block.coordinates = points.tensor(x)
        return block


def _across(
    normal: dict[int, np.ndarray], order: int, d: int, axes: Sequence[int]
) -> dict[Orders, Any]:
    """The derivative of some order that neighbours match: u, ∂u/∂n, Δu, ∂Δu/∂n and so on.

    With plain normal derivatives, a plate's cells would exert small forces at their corners.
    """
    found: dict[Orders, Any] = defaultdict(int)
    for twice in itertools.product(axes, repeat=order // 2):
        for once, a in normal.items() if order % 2 else [(None, 1)]:
            found[tuple(2 * twice.count(j) + (j == once) for j in range(d))] += a
    return found
