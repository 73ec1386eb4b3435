"""A system on a mesh: its rows, their linearisation, and norms over the domain."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver.discretise import _scheme
from bwler.solver.discretise._integrals import integral_block
from bwler.solver.discretise._joints import Joints
from bwler.solver.discretise._layout import Layout, Placed, layout_of
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh

# Nothing else determines a cut cell's values outside the domain, so they are pulled to zero this
# weakly. Less would drown in the rounding of the factorisation, and more would bias the solution.
EXTENSION = 1e-13


class Collocation:
    """Equations are imposed inside, conditions on their faces, and continuity between cells.

    An `iterative` one is solved matrix-free. In one element its rows are then weighted differently.

    Attributes:
        used: Which coefficients are unknowns. The others are zero.
    """

    def __init__(
        self,
        system: System,
        mesh: Mesh,
        device: torch.device,
        iterative: bool = False,
        layout: Layout | None = None,
    ) -> None:
        """`layout` is that of another on the same mesh."""
        self.system, self.mesh, self.device, self.iterative = system, mesh, device, iterative
        self.layout, self.shape = layout or layout_of(mesh, device), (len(system.fields), mesh.size)
        self.is_one_grid = _scheme.is_one_grid(system, mesh)
        self.spare = _scheme.spare_points(system, mesh)
        self._last: tuple[Tensor, list[Rows]] | None = None

    @functools.cached_property
    def blocks(self) -> list[Block]:
        if self.spare == "nowhere":
            found = list(self._blocks())
            rows = sum(block.height for block in found)
            if rows >= self.shape[0] * _scheme.unknown_modes(self.system, self.mesh).sum():
                return found
            self.spare = "everywhere"  # where an equation degenerates, it takes no condition
        return list(self._blocks())

    @functools.cached_property
    def used(self) -> np.ndarray:
        if self.blocks and self.spare == "nowhere":
            return _scheme.unknown_modes(self.system, self.mesh)
        return np.ones(self.mesh.size, bool)

    @functools.cached_property
    def _drops_some(self) -> bool:
        return not self.used.all()

    def _kinds(self, residual: Residual | None) -> tuple[Kind, ...]:
        return _scheme.kinds(self.system, self.mesh, residual, self.spare)

    def placed(self, layout: Layout, residuals: tuple[Residual, ...]) -> Iterator[Block]:
        """Equations and conditions at the points of a layout."""
        for residual in residuals:
            key = residual.faces, self._kinds(residual)
            for found in layout.kept(key, functools.partial(list[Placed], layout.on(*key))):
                if (block := Block(self.system, residual, *found)).count:
                    yield block

    def _blocks(self) -> Iterator[Block]:
        system, mesh, d = self.system, self.mesh, len(self.mesh.bases)
        yield from self.placed(self.layout, (*system.equations, *system.conditions))
        yield from Joints(system, self.layout, self._kinds(None), self.spare).blocks()
        yield from (integral_block(system, own, self.layout) for own in system.integrals)
        if len(cut := np.flatnonzero(mesh.cut)):
            terms = [(f, (0,) * d) for f in range(self.shape[0])]
            nodes = self.layout.gridded(cut, ["nodes"] * d, self.layout.spans(len(cut)))
            yield Block(
                system, Residual.of_terms(terms, "the extension", weight=EXTENSION**2), (), nodes
            )
        if system.data_weight is not None and system.observations:
            yield from self._data(system.data_weight)

    def _data(self, weight: float) -> Iterator[Block]:
        system, total = self.system, sum(len(o.values) for o in self.system.observations)
        for observed in system.observations:
            points = self.layout.at(
                system.domain.stretches.to_chart(observed.points.detach())[0].numpy()
            )
            values = observed.values.detach().to(self.device)
            misfit = Residual(
                functools.partial(_misfit, observed.term, values), "the data", outputs=1
            )
            weights = torch.full_like(values, weight / system.unit(observed))
            yield Block(system, misfit, (), points, weights=weights, is_data=True)
        unit = weight / system.unit(system.observations[0])
        for penalty in system.penalties:
            for points, rule in self.quadrature:
                weights = unit * (rule * total * (penalty.weight or 1)).sqrt()
                yield Block(system, penalty, (), points, weights=weights)

    def forget(self, also_factors: bool = True) -> None:
        self.layout.forget("quadrature")
        for block in self.blocks:
            block.points.forget(also_factors)

    def on(self, mesh: Mesh, layout: Layout | None = None) -> "Collocation":
        return Collocation(self.system, mesh, self.device, self.iterative, layout)

    @functools.cached_property
    def is_affine(self) -> bool:
        return all(block.residual.is_affine for block in self.blocks)

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64, device=self.device)

    def constant(self, value: float) -> Tensor:
        found, sizes = self.zeros(), self.mesh.counts.prod(1)
        found[:, torch.from_numpy(sizes.cumsum() - sizes).to(self.device)] = value
        return found

    def restricted(self, x: Tensor) -> Tensor:
        """Without the coefficients that are no unknowns."""
        return x * torch.from_numpy(self.used).to(x.device) if self._drops_some else x

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    def linearise(self, x: Tensor) -> list[Rows]:
        """The last result is kept, since a guess is checked before it is used."""
        if self._last is None or self._last[0] is not x:
            self._last = x, [rows for block in self.blocks for rows in block.linearise(x)]
        return self._last[1]

    def residual(self, x: Tensor) -> Tensor:
        """The values of all the rows in one vector, with their graph."""
        return torch.cat([output for block in self.blocks for output in block.outputs(x)])

    @property
    def quadrature(self) -> list[tuple[Points, Tensor]]:
        return self.layout.kept("quadrature", self.layout.quadrature)

    @functools.cached_property
    def _leniency(self) -> Tensor:
        by_size = self.mesh.weights.repeat(self.mesh.counts.prod(1))
        found = np.where(self.system.strictness[:, None] < 1, by_size, 1)
        return torch.from_numpy(found).to(self.device)

    def visible(self, x: Tensor) -> Tensor:
        """The coefficients, or if cells are cut, samples of about their norm within the domain.

        A field that is judged leniently may be unbounded, so its small cells count for little.
        """
        if not self.mesh.cut.any():
            return x * self._leniency if self.system.tolerances else x
        samples = torch.cat([points.values(x) for points, _ in self.quadrature], 1)
        return samples * math.sqrt(len(self.mesh) / samples.shape[1])

    def squares(self, x: Tensor, orders: Orders | None = None) -> np.ndarray:
        """Each field's mean square over the domain, in parts `(fields, cells)` that sum to it."""
        parts = np.zeros((len(x), len(self.mesh)))
        for points, weights in self.quadrature:
            for part, own in zip(
                parts, (points.values(x, orders).square() * weights).cpu().numpy(), strict=True
            ):
                part += np.bincount(points.owners, own, len(part))
        return parts

    def norm(self, x: Tensor) -> float:
        """The root mean square over the domain, with the fields' squares added up."""
        return math.sqrt(self.squares(x).sum())

    def integrals(self, x: Tensor) -> Tensor:
        """The mean over the domain of each field times each basis function."""
        parts = (points.adjoint(points.values(x) * weights) for points, weights in self.quadrature)
        return functools.reduce(torch.add, parts)


def _misfit(term: Term, values: Tensor, state: State) -> Tensor:
    return state._variable(term) - values
