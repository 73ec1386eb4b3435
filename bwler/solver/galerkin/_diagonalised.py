"""The separable operator that is nearest to a Jacobian, inverted by fast diagonalisation.

It is the method of Lynch, Rice and Thomas (1964). On a product of panels, each field's own part of
the Jacobian is taken as a sum of Kronecker products, with a stiffness along one axis and masses
along the others. Their coefficients are the true ones, summed over the other axes. That is exact
for constant coefficients and for layers.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cholesky, eigh, solve_triangular, svd
from torch.nn.functional import one_hot

from bwler.solver._thresholds import EPSILON, HALF_DIGITS, NEGLIGIBLE
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Rule, continuous_on, rule_in_cells
from bwler.solver.galerkin._continuous import has_hats, shape_table
from bwler.solver.galerkin._jacobian import Product
from bwler.solver.mesh._bases import grids, multiply, runs
from bwler.solver.mesh._products import is_product, panels


def is_separable(space: Space) -> bool:
    """Whether the cells are a product of panels in a box, with the same conditions along a wall."""
    mesh = space.mesh
    is_whole = all(condition.where is None for condition in space.system.conditions)
    return is_whole and mesh.domain.region is None and is_product(mesh)


class _Axis:
    """The continuous functions along one axis, at the points of all its panels in turn."""

    def __init__(self, rule: Rule, k: int) -> None:
        mesh = rule.points.mesh
        line = rule.points.lines[k]
        along = panels(mesh, k)
        counts = mesh.counts[along.cells, k]
        points = line.counts[along.cells]
        self.k = k
        self.length = mesh.lengths[k]
        owners, indices = runs(counts)
        # A panel's functions follow its lower hat, and the next panel's lower hat follows them.
        if has_hats(mesh, k):
            local = np.where(indices == 1, counts[owners] - 1, np.maximum(indices - 1, 0))
            indices = ((counts - 1).cumsum() - counts + 1)[owners] + local
            indices %= indices.max() + (k not in mesh.domain.periodic)
        self.size = indices.max() + 1
        self.indices = indices
        self.starts = (counts.cumsum() - counts)[along.first]
        self._tables = np.zeros((2, points.sum(), self.size))
        firsts = points.cumsum() - points
        for order, table in enumerate(self._tables):
            whole = shape_table(mesh, k, line, order)
            for panel, cell in enumerate(along.cells):
                rows = firsts[panel] + np.arange(points[panel])
                part = whole[line.starts[cell] : line.starts[cell] + points[panel], : counts[panel]]
                part = part * (2 / mesh.widths[cell, k]) ** order
                np.add.at(table, np.ix_(rows, indices[owners == panel]), part)
        elements, places = runs(line.counts)
        self._places = rule.points.outer({k: firsts[along.first][elements] + places})

    def summed(self, factors: np.ndarray) -> np.ndarray:
        """Sums numbers at the cells' points over the other axes."""
        return np.bincount(self._places, factors, self._tables.shape[1])

    def matrix(self, weights: np.ndarray, order: int) -> Tensor:
        table = torch.from_numpy(self._tables[order])
        positive = weights.clip(HALF_DIGITS * EPSILON * weights.max())
        return (table.T * torch.from_numpy(positive)) @ table


def _free_modes(mass: Tensor, stiffness: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    """Solves the eigenproblem from both factors, which keeps the digits that grading would cost."""
    lower = cholesky(stiffness + shift * mass)
    vectors, roots, _ = svd(solve_triangular(lower, cholesky(mass), upper=False))
    roots = roots.maximum(EPSILON * roots[:1])
    return roots**-2 - shift, solve_triangular(lower.T, vectors, upper=True) / roots


def _modes(mass: Tensor, stiffness: Tensor, walls: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors along an axis, with these factors on the ends' values.

    A penalty's modes are those of its limit. The others keep their tiny values at its end, through
    which the data there reach them.
    """
    ends = walls.new_tensor([0, len(mass) - 1], dtype=torch.long)
    is_held = walls.abs() * NEGLIGIBLE > stiffness[ends, ends]
    stiffness = stiffness.index_put((ends, ends), walls.clamp(0) * ~is_held, accumulate=True)
    held = ends[is_held]
    free = slice(int(is_held[0]), len(mass) - int(is_held[1]))
    values, inner = _free_modes(mass[free, free], stiffness[free, free], shift)
    if not len(held):
        return values, inner
    vectors = mass.new_zeros(len(mass), len(values))
    vectors[free] = inner
    fluxes = stiffness[held] @ vectors - mass[held] @ vectors * values
    vectors[held] = -fluxes / walls[is_held, None]
    spikes = torch.cholesky_solve(one_hot(held, len(mass)).T.to(mass), cholesky(mass))
    roots = cholesky(spikes[held])
    penalised, mixtures = eigh(roots.T * walls[is_held] @ roots)
    at_walls = solve_triangular(roots, spikes.T, upper=False).T @ mixtures
    return torch.cat([values, penalised]), torch.cat([vectors, at_walls], 1)


class _Field(NamedTuple):
    """One field's eigenvectors along each axis, and what each order in time is in their basis."""

    vectors: list[Tensor]
    diagonals: list[Tensor | float]


def _own(
    products: Sequence[Product], field: int, rule: Rule, orders: tuple[int, ...]
) -> np.ndarray:
    """The factors on a field's derivatives whose orders add up to these, as if split evenly."""
    total = np.zeros(rule.points.count)
    for own_rule, (f, test), (g, trial), factors in products:
        if own_rule is rule and f == g == field and tuple(np.add(test, trial)) == orders:
            total += factors if test == trial else -factors
    return total


def _on_walls(products: Sequence[Product], field: int, d: int) -> np.ndarray:
    """`(axes, 2)`: the sum of the factors on a field's value over each wall."""
    walls = np.zeros(2 * d)
    for rule, test, trial, factors in products:
        if rule.normals is not None and test == trial == (field, (0,) * d):
            cells, spans, across = rule.pieces
            ends = spans[np.arange(len(cells)), across, 0] > 0
            walls += np.bincount(rule.points.of_elements(2 * across + ends), factors, 2 * d)
    return walls.reshape(d, 2)


def _diagonalised(
    parts: Sequence[Sequence[Product]],
    field: int,
    rule: Rule,
    axes: Sequence[_Axis],
    is_constrained: bool,
) -> _Field:
    d = len(rule.points.lines)
    zero = (0,) * d
    masses = [_own(part, field, rule, zero) for part in parts]
    seconds = [_own(parts[0], field, rule, tuple(2 * np.eye(d, dtype=int)[x.k])) for x in axes]
    sign = np.sign(sum(a.sum() for a in seconds)) or 1.0
    density = np.abs(masses[-1] if len(parts) > 1 else sum(seconds))
    density = density if density.any() else rule.weights
    walls = torch.from_numpy(sign * _on_walls(parts[0], field, d))
    vectors = []
    eigenvalues = []
    usual = 0.0
    for axis, second in zip(axes, seconds, strict=True):
        weights = axis.summed(np.abs(second) if second.any() else EPSILON * density)
        mass = axis.matrix(axis.summed(density) / density.sum(), 0)
        shift = weights.sum() / axis.length**2
        values, modes = _modes(mass, axis.matrix(weights, 1), walls[axis.k], shift)
        vectors.append(modes.to(rule.points.device))
        eigenvalues.append(sign * values.to(rule.points.device))
        usual = max(usual, shift)
    total = functools.reduce(lambda x, y: x[..., None] + y, eigenvalues) + masses[0].sum()
    if len(parts) == 1:  # an eigenvalue that is nothing but rounding belongs to a free constant
        total = total.where(
            total.abs() > NEGLIGIBLE * usual, usual if is_constrained else torch.inf
        )
    return _Field(vectors, [total.flatten(), *(float(mass.sum()) for mass in masses[1:])])


def _taken(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(-1, index.expand_as(x))


class Diagonalised:
    """Maps between `(..., fields * width)`, which are rows or unknowns, and modes of that shape.

    Args:
        parts: The Jacobian's products for each order in time.
        is_constrained: Whether other rows settle any free constant. If not, it is left out.
    """

    def __init__(
        self, space: Space, parts: Sequence[Sequence[Product]], is_constrained: bool = False
    ) -> None:
        mesh = space.mesh
        rule = rule_in_cells(space.layout)
        axes = [_Axis(rule, k) for k in mesh.domain.space]
        self._shape = [axis.size for axis in axes]
        starts = np.stack([axis.starts for axis in axes], 1)
        local = grids(starts, mesh.counts[:, mesh.domain.space])[1]
        indices = [axis.indices[i] for axis, i in zip(axes, local, strict=True)]
        places = np.empty(np.prod(self._shape), int)
        places[continuous_on(space.layout).basis.indices] = np.ravel_multi_index(
            indices, self._shape
        )
        self._places = rule.points.tensor(places)
        self._order = self._places.argsort()
        self._fields = [
            _diagonalised(parts, f, rule, axes, is_constrained) for f in range(space.shape[0])
        ]

    def diagonal(self, rate: Tensor | float) -> Tensor:
        """The operator on the modes, with a `rate` `(..., 1)` in place of ∂/∂t."""
        by_field = [
            sum(x * rate**order for order, x in enumerate(field.diagonals))
            for field in self._fields
        ]
        return torch.cat(by_field, -1)

    def _transformed(self, x: Tensor, is_transposed: bool) -> Tensor:
        parts = []
        for field, part in zip(self._fields, x.unbind(-2), strict=True):
            matrices = [v.T if is_transposed else v for v in field.vectors]
            parts.append(multiply(part.unflatten(-1, self._shape), matrices).reshape(part.shape))
        return torch.stack(parts, -2) if len(parts) > 1 else parts[0].unsqueeze(-2)

    def to_modes(self, rows: Tensor) -> Tensor:
        on_grid = _taken(rows.unflatten(-1, (len(self._fields), -1)), self._order)
        return self._transformed(on_grid, is_transposed=True).flatten(-2)

    def from_modes(self, modes: Tensor) -> Tensor:
        on_grid = self._transformed(modes.unflatten(-1, (len(self._fields), -1)), False)
        return _taken(on_grid, self._places).flatten(-2)
