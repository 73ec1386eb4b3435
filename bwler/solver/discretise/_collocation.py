"""A problem on a mesh: its residuals' values and their linearisation, and norms over the domain."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._box import TIME
from bwler.geometry._shapes import Face, Shape
from bwler.pde._residual import Derivatives, Residual, differentiable
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver.discretise._layout import Layout
from bwler.solver.discretise._points import Orders, Points
from bwler.solver.discretise._rules import Gauss, Kind
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._spectra import Grid, coefficients

# Nothing else determines a cut cell's values outside the domain, so they are pulled to zero this
# weakly. Less would drown in the rounding of the factorisation, and more would bias the solution.
EXTENSION = 1e-13
# The weight of rows that cannot all hold, beside those of a square system. See `Gauss`.
_WEAK = 1e-4


def cell_weights(mesh: Mesh) -> np.ndarray:
    """A cut cell has far more rows than unknowns. It counts for more if it is thin."""
    if not mesh.cut.any():
        return np.ones(len(mesh))
    widths = (mesh.upper - mesh.lower)[:, mesh.domain._space]
    thinness = widths.max(1) / widths.min(1)
    return np.where(mesh.cut, thinness / thinness.max() * (1 if mesh.cut.all() else 1e-2), 1)


class Block:
    """One residual at a set of points, or at the part of them that `mask` keeps.

    Data and penalties come with `weights`, which take the place of the solver's own scaling.
    """

    def __init__(
        self,
        residual: Residual,
        face: Face,
        points: Points,
        weights: Tensor | None = None,
        is_data: bool = False,
    ) -> None:
        self.weights, self.is_data = weights, is_data
        self.residual, self.face, self.points, self.shape = residual, face, points, points.shape
        mesh, x, self.kept = points.mesh, points.coordinates(), points.real
        self.label = (
            f"{residual.label} on {mesh.domain._describe(face)}" if face else residual.label
        )
        if residual.where is not None:
            wanted = residual.selected(mesh.domain, face, mesh.tensor(x))
            assert wanted is not None
            self.kept = wanted.cpu().numpy() & (True if self.kept is None else self.kept)
        rows, normals = slice(None) if self.kept is None else self.kept, points.normals
        self.mask = None if self.kept is None else mesh.tensor(self.kept)
        self.coordinates = mesh.tensor(x[rows])
        self.normals = None if normals is None else mesh.tensor(normals[rows])

    @functools.cached_property
    def row_weight(self) -> Tensor:
        """How much each row counts, once all have the same length."""
        mesh = self.points.mesh
        cells = np.min([cell_weights(mesh)[side.cells] for side in self.points.sides], 0)
        is_cut = mesh.cut[self.points.sides[0].cells].reshape(-1, *[1] * (len(self.shape) - 1))
        return mesh.tensor(
            cells.reshape(is_cut.shape) * np.where(self.points.spare & ~is_cut, _WEAK, 1)
        )

    @functools.cached_property
    def ones(self) -> Tensor:
        return self.unflatten(torch.ones_like(self.coordinates[:, 0]))

    def sample(self, coeffs: Tensor, term: Term) -> Tensor:
        result = self.points.sample(coeffs[term[0]], term[1], modal=True).flatten()
        return result if self.mask is None else result[self.mask]

    def unflatten(self, vector: Tensor) -> Tensor:
        if self.mask is not None:
            vector = vector.new_zeros(len(self.mask)).masked_scatter(self.mask, vector)
        return vector.reshape(self.shape)


class Rows(NamedTuple):
    """One output of a residual, with its partial derivative in each term, in the block's shape."""

    block: Block
    values: Tensor
    slopes: dict[Term, Tensor]

    def finite(self) -> Tensor:
        """Where the value and every slope are finite."""
        return torch.stack([self.values, *self.slopes.values()]).isfinite().all(0)

    def is_finite(self) -> bool:
        total = sum(self.slopes.values(), self.values).sum().item()
        return math.isfinite(total) or bool(self.finite().all())


class Collocation:
    """Equations are imposed inside, conditions on their faces, and continuity between cells.

    An `iterative` one is solved matrix-free, for which its rows are weighted differently. With
    `only_data` it has just the equations and conditions that depend on the coordinates.
    """

    def __init__(
        self,
        system: System,
        axes: Grid,
        device: torch.device,
        iterative: bool = False,
        only_data: bool = False,
    ) -> None:
        self.system, self.axes, self.device, self.iterative = system, axes, device, iterative
        self.mesh = mesh = Mesh(system.domain, axes, device, system.is_all_at_once)
        self.layout = Layout(mesh)
        self.shape = len(system.fields), len(mesh), *mesh.sizes
        self.blocks = [block for block in self._blocks(only_data) if len(block.coordinates)]

    def _blocks(self, only_data: bool) -> Iterator[Block]:
        system, mesh, layout = self.system, self.mesh, self.layout

        is_split = [count > 1 for count in mesh.panels]
        inside = functools.cache(lambda kinds: list(layout.on_face((), kinds)))
        wanted = operator.attrgetter("has_data") if only_data else None
        for equation in filter(wanted, system.equations):
            yield from (Block(equation, (), points) for points in inside(self._kinds(equation)))
        for condition in filter(wanted, system.conditions):
            along = self._kinds(condition)
            for face in condition.faces:
                found = (
                    layout.on_shape(face, along)
                    if isinstance(face, Shape)
                    else layout.on_face(face, along)
                )
                yield from (Block(condition, face, points) for points in found)
        if only_data:
            return
        for k, axis in enumerate(self.axes):
            has_seam = k in system.domain._periodic and not axis.periodic
            for at_seam in [False] * is_split[k] + [True] * has_seam:
                if matching := system.matching(k, at_seam):
                    yield from (
                        Block(matching, (), points)
                        for points in layout.between(k, at_seam, self._kinds(matching))
                    )
        if mesh.cut.any():
            values = Derivatives(tuple((f, (0,) * len(self.axes)) for f in range(self.shape[0])))
            nodes = layout.gridded(np.flatnonzero(mesh.cut), ["nodes"] * len(self.axes))
            yield Block(
                Residual(values, "the extension", weight=EXTENSION**2), (), Points(mesh, [nodes])
            )
        if system.is_all_at_once and system.observations:
            yield from self._data()

    def _data(self) -> Iterator[Block]:
        system, total = self.system, sum(len(o.values) for o in self.system.observations)
        assert system.data_weight is not None
        for observed in system.observations:
            points, order = self.layout.at(observed.points.detach().numpy())
            values = observed.values.detach()[torch.from_numpy(order)].to(self.device)
            misfit = functools.partial(_misfit, observed.term, values)
            weights = values.new_full(points.shape, system.data_weight / system.unit(observed))
            yield Block(Residual(misfit, "the data"), (), points, weights, is_data=True)
        unit = system.data_weight / system.unit(system.observations[0])
        for penalty in system.penalties:
            for points, rule in self.quadrature:
                yield Block(
                    penalty, (), points, unit * (rule * total * (penalty.weight or 1)).sqrt()
                )

    def _kinds(self, residual: Residual) -> tuple[Kind, ...]:
        """Where a residual goes along each axis."""
        system, kinds = self.system, []
        for k, (name, axis) in enumerate(
            zip(system.domain._names, self.mesh.reference, strict=True)
        ):
            order = system.order(k)
            if residual.is_equation and residual.outputs:
                order = max(orders[k] for _, orders in set(residual.terms))
            kind: Kind = Gauss(order, radau=name == TIME and order == 1)
            if self.mesh.is_single or axis.periodic or axis._has_stencil:
                # Along an axis with no derivative, the nodes keep the lines of the grid uncoupled.
                kind = "inner" if residual.is_equation and system.order(k) else "nodes"
            elif not residual.is_equation and (name == TIME or residual.where is not None):
                kind = "nodes"
            elif name == TIME and order > 1:
                kind = "inner"  # for waves, a square system would amplify the fastest modes
            kinds.append(kind)
        return tuple(kinds)

    def on(self, axes: Grid, only_data: bool = False) -> "Collocation":
        return Collocation(self.system, axes, self.device, self.iterative, only_data)

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64, device=self.device)

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    def linearise(self, values: Tensor, source: Mesh | None = None) -> list[Rows]:
        """The rows for `values`, which are on this mesh or on a `source` with the same cells.

        Every term comes from one set of coefficients, so that their rounding errors are those of
        one slightly different function. Separate errors would be amplified by the conditioning.
        """
        rows, coeffs = [], coefficients(values, (source or self.mesh).reference)
        for block in self.blocks:
            if isinstance(function := block.residual.function, Derivatives):
                sample = functools.partial(block.sample, coeffs)
                state = self.system.state(block.face, block.coordinates, sample)
                for term, output in zip(function.terms, function(state), strict=True):
                    rows.append(Rows(block, block.unflatten(output), {term: block.ones}))
                continue

            def compute(term: Term, block: Block = block) -> Tensor:
                return block.sample(coeffs, term).detach().requires_grad_()

            with differentiable():
                state = self.system.state(block.face, block.coordinates, compute, block.normals)
                for output in block.residual(state):
                    slopes = {
                        t: block.unflatten(a) for t, a in _slopes(output, state._terms).items()
                    }
                    rows.append(Rows(block, block.unflatten(output.detach()), slopes))
        return rows

    def residual(self, values: Tensor) -> Tensor:
        """The values of all the rows in one vector, with their graph."""
        coeffs, parts = coefficients(values, self.mesh.reference), []
        for block in self.blocks:
            sample = functools.partial(block.sample, coeffs)
            state = self.system.state(block.face, block.coordinates, sample, block.normals)
            parts += [block.unflatten(output).flatten() for output in block.residual(state)]
        return torch.cat(parts)

    @functools.cached_property
    def quadrature(self) -> list[tuple[Points, Tensor]]:
        return self.layout.quadrature()

    def visible(self, values: Tensor) -> Tensor:
        """Samples `(fields, count)` from within the domain: the values, if no cell is cut."""
        if not self.mesh.cut.any():
            return values.flatten(1)
        orders = (0,) * len(self.axes)
        return torch.cat([p.sample(values, orders).flatten(1) for p, _ in self.quadrature], 1)

    def squares(self, values: Tensor, orders: Orders | None = None) -> Tensor:
        """Each field's mean square over the domain, in parts `(fields, cells)` that sum to it."""
        parts = values.new_zeros(values.shape[:2])
        for points, weights in self.quadrature:
            samples = points.sample(values, orders or (0,) * len(self.axes))
            own = (samples.square() * weights).flatten(2).sum(2)
            parts[:, self.mesh.tensor(points.sides[0].cells)] = own
        return parts

    def norm(self, values: Tensor) -> float:
        """The root mean square over the domain, with the fields' squares added up."""
        return self.squares(values).sum().sqrt().item()


def _misfit(term: Term, values: Tensor, state: State) -> Tensor:
    return state._term(term) - values


def _slopes(output: Tensor, terms: dict[Term, Tensor]) -> dict[Term, Tensor]:
    """A residual is pointwise, so one backward pass gives its slopes at all of its points."""
    if not output.requires_grad or not terms:
        return {}
    grads = torch.autograd.grad(
        output.sum(), [*terms.values()], retain_graph=True, allow_unused=True
    )
    return {
        term: grad
        for term, grad in zip(terms, grads, strict=True)
        if grad is not None and grad.any()
    }
