"""How a mesh moves with the tensors that place its walls, shapes and jumps.

Each point x goes to x + V(x). The displacement V is zero, but it has a graph. So the residuals on
the moved mesh have the derivatives that its movement adds, and a solution's coefficients have those
at points that go along with it. This is the material derivative of shape optimisation.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import Graph, leaf, root_of
from bwler.geometry._domain import Domain
from bwler.pde._chain import Variable
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.mesh._chain_rule import chain_rule, cofactors, in_all_axes, units
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mapping import Charted, Orders

# Gives a derivative `(space axes, points)` of the displacement of curved blocks.
Jets = Callable[[Orders], Tensor]


class Slide(NamedTuple):
    """The displacement along a straight axis, which is linear between some knots.

    Attributes:
        knots: In ascending order. On an unbounded axis, the displacement is constant beyond them.
    """

    knots: np.ndarray
    shifts: Tensor

    def _on_pieces(self, within: np.ndarray) -> tuple[Tensor, Tensor]:
        """The displacement is the first of these, plus the second times the coordinate."""
        knots, shifts = self.knots, self.shifts
        slack = NEGLIGIBLE * np.abs(knots).max() if len(knots) > 1 else 0.0
        pieces = np.searchsorted([knots[0] - slack, *knots[1:]], within, side="right")
        pieces[(pieces > 1) & (pieces == len(knots)) & (within <= knots[-1] + slack)] -= 1
        first = (pieces - 1).clip(0)
        index = torch.from_numpy(np.stack([pieces, first])).to(shifts.device)
        slopes = torch.nn.functional.pad(shifts.diff() / shifts.new_tensor(np.diff(knots)), (1, 1))
        slopes = slopes[index[0]]
        return shifts[index[1]] - slopes * shifts.new_tensor(knots[first]), slopes

    def at(self, x: Tensor, within: np.ndarray) -> tuple[Tensor, Tensor]:
        """The displacement, and the factor on lengths. Each point is on its piece of `within`."""
        offsets, slopes = self._on_pieces(within)
        return offsets + slopes * x, 1 + slopes

    def back(self, x: Tensor) -> Tensor:
        """The points that move to x."""
        offsets, slopes = self._on_pieces(x.numpy(force=True))
        return (x - offsets) / (1 + slopes)


@dataclass(frozen=True, eq=False)
class Moved:
    """A motion at some points.

    Attributes:
        slides: The displacement and the factor on lengths, along each straight axis that has any.
        jets: The displacement of curved blocks, if there are any.
        held: The straight axes that its `measure` leaves out, since the points lie across them.
    """

    domain: Domain
    slides: Mapping[int, tuple[Tensor, Tensor]]
    jets: Jets | None
    held: Collection[int] = ()
    _inverses: dict[Orders, Tensor] = field(default_factory=dict, init=False)

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Moved":
        slides = {k: (change(shift), change(scale)) for k, (shift, scale) in self.slides.items()}
        jets = self.jets
        return replace(
            self, slides=slides, jets=jets and functools.cache(lambda orders: change(jets(orders)))
        )

    def take(self, index: Tensor) -> "Moved":
        return self._changed(lambda x: x[..., index])

    def repeated(self, copies: int) -> "Moved":
        return self if copies == 1 else self._changed(lambda x: x.tile(copies))

    def shift(self, k: int) -> Tensor | float:
        if k in self.slides:
            return self.slides[k][0]
        space = self.domain.space
        return self.jets((0,) * len(space))[space.index(k)] if self.jets and k in space else 0.0

    def shifted(self, x: Tensor) -> Tensor:
        return torch.stack([column + self.shift(k) for k, column in enumerate(x.unbind(1))], 1)

    def _forward(self, orders: Orders) -> Tensor:
        assert self.jets is not None
        jet = self.jets(orders)
        return jet + jet.new_tensor(orders)[:, None] if sum(orders) == 1 else jet

    @functools.cached_property
    def _inverted(self) -> tuple[Tensor, Tensor]:
        """The inverse `(space axes, space axes, points)` of the Jacobian, and its determinant."""
        columns = [*map(self._forward, units(len(self.domain.space)))]
        rows = torch.stack([*map(torch.stack, cofactors(columns))])
        volume = (rows[0] * columns[0]).sum(0)
        return rows / volume, volume

    def _inverse(self, orders: Orders) -> Tensor:
        """A derivative of the inverse map, from that of x = map(inverse(x))."""
        gradients = self._inverted[0]
        if sum(orders) == 1:
            return gradients[:, orders.index(1)]
        if orders not in self._inverses:
            factors = chain_rule(orders, self._inverse, least=2).items()
            rest = sum(factor * self._forward(inner) for inner, factor in factors)
            self._inverses[orders] = -(gradients * rest).sum(1)
        return self._inverses[orders]

    def factors(self, orders: Orders) -> dict[Orders, Any]:
        """A derivative on the moved mesh, as a factor on each derivative where the mesh stands."""
        factors: dict[Orders, Any] = {orders: 1}
        if self.jets is not None:
            factors = in_all_axes(orders, self.domain.space, self._inverse)
        for k in (k for k in self.slides if orders[k]):
            scale = self.slides[k][1] ** -orders[k]
            factors = {inner: a * scale for inner, a in factors.items()}
        return factors

    def variable(self, key: Variable, fixed: Callable[[Any], Tensor]) -> Tensor:
        if isinstance(key, int):
            return fixed(key) + self.shift(key)
        terms = ((a, fixed((key[0], inner))) for inner, a in self.factors(key[1]).items())
        return functools.reduce(torch.add, ((a * x.flatten()).view(x.shape) for a, x in terms))

    def _scales(self, axes: Collection[int]) -> dict[int, Tensor]:
        return {k: x for k, (_, x) in self.slides.items() if k in axes and k not in self.held}

    def _gradients(self, normals: Tensor) -> Tensor:
        """Those of the functions whose gradients were the normals, before they moved."""
        space = self.domain.space
        if self.jets is not None:
            return (self._inverted[0] * normals.T[:, None]).sum(0).T
        scales = self._scales(space)
        return torch.stack([x / scales.get(k, 1) for k, x in zip(space, normals.T, strict=True)], 1)

    def _lengths(self, normals: Tensor) -> Tensor:
        return (self._gradients(normals).square().sum(1) + ~normals.any(1)).sqrt()

    def normals(self, normals: Tensor) -> Tensor:
        if not normals.numel():
            return normals
        return self._gradients(normals) / self._lengths(normals)[:, None]

    def measure(self, normals: Tensor | None) -> Tensor | float:
        volume: Any = 1.0 if self.jets is None else self._inverted[1]
        for scale in self._scales(self.slides).values():
            volume = volume * scale
        return volume if normals is None or not normals.numel() else volume * self._lengths(normals)

    def pulled_back(self, flux: Sequence[Tensor]) -> list[Tensor]:
        """Piola's transform of a flux, without the factor on the volume."""
        if self.jets is None:
            scales = self._scales(self.domain.space)
            return [x / scales.get(k, 1) for k, x in zip(self.domain.space, flux, strict=True)]
        return [*(self._inverted[0] * torch.stack([*flux])).sum(1)]


@dataclass(frozen=True, eq=False)
class Motion:
    """A displacement that is continuous, and smooth within each cell.

    Attributes:
        periods: The change of each periodic axis's length.
        plane: Its parts along the axes of curved blocks, on a mesh with one cell for each block.
        has_jumps: Whether it may move a jump within the domain.
        memo: What has been worked out for some points.
    """

    domain: Domain
    slides: Mapping[int, Slide]
    periods: Mapping[int, Tensor]
    plane: GridFunction | None = None
    has_jumps: bool = False
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def tensors(self) -> list[Tensor]:
        in_plane = [self.plane.coeffs] if self.plane else []
        return [
            *(slide.shifts for slide in self.slides.values()),
            *self.periods.values(),
            *in_plane,
        ]

    def holding(self, tensors: Sequence[Tensor]) -> "Motion":
        each = iter(tensors)
        slides = {k: slide._replace(shifts=next(each)) for k, slide in self.slides.items()}
        periods = {k: next(each) for k in self.periods}
        plane = self.plane and replace(self.plane, coeffs=next(each))
        return Motion(self.domain, slides, periods, plane, self.has_jumps)

    def _in_all_axes(self, orders: Orders) -> Orders:
        in_plane = dict(zip(self.domain.space, orders, strict=True))
        return tuple(in_plane.get(k, 0) for k in range(len(self.domain.names)))

    def _slid(self, x: Tensor, within: np.ndarray) -> dict[int, tuple[Tensor, Tensor]]:
        return {k: slide.at(x[:, k], within[:, k]) for k, slide in self.slides.items()}

    def at(self, x: Tensor, known: Charted | None = None) -> Moved:
        """At any points of the domain. They may have a graph."""
        jets: Jets | None = None
        if (plane := self.plane) is not None:
            known = plane.mesh.mapping.charted(x, known)
            jets = functools.cache(
                lambda orders: plane(x, self._in_all_axes(orders), known=known).T
            )
        return Moved(self.domain, self._slid(x, x.numpy(force=True)), jets)

    def in_blocks(self, blocks: np.ndarray, chart: np.ndarray) -> Jets | None:
        """The displacement of curved blocks, at points whose blocks and charts are known."""
        if (plane := self.plane) is None:
            return None
        metric = plane.mesh.mapping.at(blocks, chart)
        x = plane.coeffs.new_tensor(chart)
        in_chart = functools.cache(lambda orders: plane.in_cells(blocks, x, orders).T)

        @functools.cache
        def jets(orders: Orders) -> Tensor:
            factors = metric.in_chart(self._in_all_axes(orders)).items()
            with torch.enable_grad():
                parts = (in_chart(inner) * x.new_tensor(a) for inner, a in factors)
                return functools.reduce(torch.add, parts)

        return jets

    def in_cells(self, x: Tensor, centres: np.ndarray, jets: Jets | None) -> Moved:
        """At points that may lie on faces, each of which belongs to the cell with that centre."""
        return Moved(self.domain, self._slid(x, centres), jets)

    def back(self, x: Tensor) -> Tensor:
        """The points that move to x."""
        columns = [*x.double().unbind(1)]
        for k in self.domain.periodic:
            lower, upper = self.domain.ends[k]
            turns = ((columns[k].detach() - lower) / (upper - lower)).floor() * (
                columns[k] != upper
            )
            columns[k] = columns[k] - turns * (upper - lower + self.periods.get(k, 0))
        for k, slide in self.slides.items():
            columns[k] = slide.back(columns[k])
        x = torch.stack(columns, 1)
        if self.plane is None:
            return x
        handles = start, end, coeffs = leaf(x), leaf(x), leaf(self.plane.coeffs)
        moved = Motion(self.domain, {}, {}, replace(self.plane, coeffs=coeffs)).at(start)
        gaps = Graph(handles, [moved.shifted(start) - end])
        return root_of(gaps, lambda b, _: b, [x, self.plane.coeffs])

    def following(
        self, function: Callable[[Tensor, Orders], Tensor], x: Tensor, orders: Orders
    ) -> Tensor:
        """A derivative `(points, fields)` of a function that moves, at points that go along."""
        factors = self.at(x).factors(orders).items()
        return functools.reduce(torch.add, ((function(x, inner).T * a).T for inner, a in factors))
