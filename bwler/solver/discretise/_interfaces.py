"""What neighbouring cells match: each field's lower derivatives, and the equations' fluxes."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.models._autograd import Term
from bwler.pde._fluxes import Fluxes, off_face
from bwler.pde._system import System
from bwler.solver.discretise._layout import CutLayout, Layout
from bwler.solver.discretise._mortar import Interface, Mortar, between_cut_cells
from bwler.solver.discretise._orders import orders_in_chart
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Jumps
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._faces import Faces, faces
from bwler.solver.mesh._mapping import Orders


class _BothSides(NamedTuple):
    """Points on both sides of some faces.

    Attributes:
        normals: From each face's first cell, along each axis that they have a part in.
        values, fluxes: The mortars for the lower half of the derivatives, and for the upper.
        pairs: Gives each point of a face's first cell with the same point of its second.
    """

    points: Points
    normals: dict[int, np.ndarray]
    values: Mortar
    fluxes: Mortar
    pairs: Callable[[], np.ndarray]

    def mortar(self, order: int, count: int) -> Mortar:
        return self.values if 2 * order < count else self.fluxes

    def matched(self, field: int, order: int, axes: Sequence[int]) -> dict[Term, Tensor]:
        """The factor on each term of a field's derivative across the faces."""
        points = self.points
        zeros = np.zeros(self.points.count)
        factors = _across(self.normals, order, len(points.lines), axes)
        return {(field, orders): points.tensor(a + zeros) for orders, a in factors.items()}


@dataclass(frozen=True)
class Interfaces:
    """The rows on the faces between whole cells.

    Attributes:
        isotropic: The axes whose derivatives go together into those that are matched.
    """

    system: System
    layout: Layout
    kinds: tuple[Kind, ...]
    isotropic: tuple[int, ...] = ()

    def _groups(self, between: Faces) -> np.ndarray:
        """Gives a row of labels for each face. Faces with the same labels share their points."""
        mesh = self.layout.mesh
        firsts = np.array([mesh.mapping.axes_with(k)[0] for k in range(len(mesh.bases))])
        return np.stack([firsts[between.normals[:, 0]], between.seams >= 0], 1)

    def blocks(self) -> Iterator[Block]:
        between = faces(self.layout.mesh)
        groups = self._groups(between)
        for group in sorted(set(map(tuple, groups.tolist()))):
            yield from self._jumps(between.take((groups == group).all(1)), group)

    def _sides(self, chosen: Faces, group: tuple[int, ...], order: int) -> Iterator[_BothSides]:
        mesh = self.layout.mesh
        k = group[0]
        interface = Interface(self.layout, chosen, self.kinds, mesh.domain.names[k] == TIME)
        normals = interface.normals()
        yield _BothSides(
            interface.points,
            {j: normals[:, j] for j in mesh.mapping.axes_with(k)},
            interface.mortar(True),
            interface.mortar(order < 2),
            interface.pairs,
        )

    def _jumps(self, chosen: Faces, group: tuple[int, ...]) -> Iterator[Block]:
        """Yields the blocks that match the derivatives below each field's order across faces."""
        system = self.system
        mesh = self.layout.mesh
        k, is_periodic = group[:2]
        across = orders_in_chart(system, mesh)[:, k]
        if not any(orders := np.maximum(across, is_periodic).tolist()):
            return
        axes = mesh.mapping.axes_with(k)
        place = "the plane" if len(axes) > 1 else system.domain.names[k]
        label = f"{'periodicity' if is_periodic else 'continuity'} in {place}"
        has_fluxes = bool(system.fluxes) and k in system.domain.space and across.any()
        counts = system.beside_fluxes(across.tolist(), bool(is_periodic)) if has_fluxes else orders
        axes = self.isotropic if k in self.isotropic else axes
        make = functools.partial(list[_BothSides], self._sides(chosen, group, max(orders)))
        for sides in self.layout.kept((group, max(orders), self.kinds), make):
            sums = [
                (sides.matched(field, order, axes), sides.mortar(order, orders[field]))
                for field, count in enumerate(counts)
                for order in range(count)
            ]
            if sums:
                yield Jumps(system, label, sides.points, sums)
            if has_fluxes:
                yield self._fluxes(sides, orders, f"the flux's {label}")

    def _fluxes(self, sides: _BothSides, orders: list[int], label: str) -> Block:
        """Matches the fluxes. Each side reads the equation's coefficients just within its cell."""
        system = self.system
        points = sides.points
        mesh = self.layout.mesh
        pairs = sides.pairs()
        opposite = np.empty(points.count, int)
        signs = np.empty(points.count)
        opposite[pairs] = pairs[:, ::-1]
        signs[pairs] = [-1, 1]
        normals = {k: points.tensor(x) for k, x in sides.normals.items()}
        residual = Fluxes(system, normals, points.tensor(opposite), orders).residual(label)
        top = max(orders)
        depth = system.flux_depth
        mortars = [
            sides.mortar(top - 1 - level, top)
            for level in range(depth)
            for _ in range(residual.outputs // depth)
        ]
        block = Block(system, residual, (), points, mortars=mortars)
        x = points.coordinates().copy()
        room = mesh.extents[points.owners][:, [*normals]].min(1) / 4
        for k, normal in sides.normals.items():
            x[:, k] += signs * normal * np.minimum(off_face(system.domain, [*normals]), room)
        block.coordinates = points.tensor(x)
        return block


class CutInterfaces(Interfaces):
    """Beside a cut cell, the jumps are taken at a list of points."""

    layout: CutLayout

    def _groups(self, between: Faces) -> np.ndarray:
        is_cut = self.layout.mesh.cut[between.cells].any(1)
        return np.column_stack([super()._groups(between), is_cut])

    def _sides(self, chosen: Faces, group: tuple[int, ...], order: int) -> Iterator[_BothSides]:
        k, _, is_cut = group
        if not is_cut:
            yield from super()._sides(chosen, group, order)
            return
        for points, mortar in between_cut_cells(self.layout, chosen, k, self.kinds):
            pairs = np.arange(points.count).reshape(2, -1).transpose
            yield _BothSides(points, {k: np.ones(points.count)}, mortar, mortar, pairs)


def _across(
    normal: dict[int, np.ndarray], order: int, d: int, axes: Sequence[int]
) -> dict[Orders, Any]:
    """The derivative of some order that neighbours match: u, ∂u/∂n, Δu, ∂Δu/∂n and so on.

    With plain normal derivatives, a plate's cells would exert small forces at their corners.
    """
    factors: dict[Orders, Any] = defaultdict(int)
    for twice in itertools.product(axes, repeat=order // 2):
        for once, a in normal.items() if order % 2 else [(None, 1)]:
            factors[tuple(2 * twice.count(j) + (j == once) for j in range(d))] += a
    return factors
