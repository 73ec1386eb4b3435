"""The separable operator that is nearest to a Jacobian, inverted by fast diagonalisation.

It is the method of Lynch, Rice and Thomas (1964). On a product of panels, each field's own part of
the Jacobian is taken as a sum of Kronecker products, with a stiffness along one axis and masses
along the others. Their coefficients are the true ones, summed over the other axes. That is exact
for constant coefficients and for layers. A smooth conductivity that is no such product is first
divided out, by scaling the nodes' values with its root (Concus and Golub, 1973).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cholesky, eigh, solve_triangular, svd
from torch.nn.functional import one_hot

from bwler.solver._thresholds import EPSILON, HALF_DIGITS, NEGLIGIBLE, PATIENCE, SAFETY
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._axes import PanelAxis
from bwler.solver.galerkin._blocks import PENALTY, Rule, continuous_on, rule_in_cells
from bwler.solver.galerkin._form import Form, form_of
from bwler.solver.galerkin._products import Product, factors_on
from bwler.solver.mesh._bases import grids, multiply
from bwler.solver.mesh._products import is_product


def is_separable(space: Space) -> bool:
    """Whether the cells are a product of panels in a box, with the same conditions along a wall."""
    mesh = space.mesh
    is_whole = all(condition.where is None for condition in space.system.conditions)
    is_mixed = isinstance(form := form_of(space.system), Form) and form.multipliers
    return is_whole and not is_mixed and mesh.domain.region is None and is_product(mesh)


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


class _Nodes(NamedTuple):
    """The maps from the nodes' values to the unknowns, and the scales of values and of rows."""

    inverses: list[Tensor]
    of_values: Tensor
    of_rows: Tensor


class _Field(NamedTuple):
    """One field's eigenvectors along each axis, and the operator and its masses on those.

    With `nodes`, the eigenvectors are given by their values.
    """

    vectors: list[Tensor]
    diagonal: Tensor
    masses: list[float]
    nodes: _Nodes | None = None


def _on_walls(products: Sequence[Product], field: int, d: int) -> np.ndarray:
    """`(axes, 2)`: the sum of the factors on a field's value over each wall."""
    walls = np.zeros(2 * d)
    for rule, test, trial, factors in products:
        if rule.normals is not None and test == trial == (field, (0,) * d):
            cells, spans, across = rule.pieces
            ends = spans[np.arange(len(cells)), across, 0] > 0
            walls += np.bincount(rule.points.of_elements(2 * across + ends), factors, 2 * d)
    return walls.reshape(d, 2)


def _inseparable(
    conductivity: np.ndarray, axes: Sequence[PanelAxis]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The factor that no product along the axes has, at the points and at the nodes.

    It is None if that factor is about constant, or jumps.
    """
    if not all(axis.has_hats for axis in axes) or not conductivity.min() > 0:
        return None
    if conductivity.max() < SAFETY * conductivity.min():
        return None
    places = tuple(axis.places for axis in axes)
    logs = np.empty([x.max() + 1 for x in places])
    logs[places] = np.log(conductivity)
    for k in range(len(axes)):
        logs -= logs.mean(tuple(np.delete(range(len(axes)), k)), keepdims=True)
    below, above = (logs[np.ix_(*(x.nearest_points[side] for x in axes))] for side in (0, 1))
    if np.ptp(logs) < np.log(SAFETY) or np.abs(above - below).max() > np.ptp(logs) / PATIENCE:
        return None
    return np.exp(logs[places]), np.exp((below + above) / 2)


def _on_nodes(
    field: _Field, axes: Sequence[PanelAxis], factor: np.ndarray, is_held: Tensor
) -> _Field:
    """A held value's row is no flux, and is scaled as the value is."""
    like = field.diagonal
    matrices, inverses = zip(*(axis.to_nodes() for axis in axes), strict=True)
    of_values = like.new_tensor(factor).rsqrt()
    of_rows = of_values.clone()
    for k, end in is_held.nonzero().tolist():
        of_rows.select(k, -end).copy_(1 / of_values.select(k, -end))
    return field._replace(
        vectors=[x.to(like) @ modes for x, modes in zip(matrices, field.vectors, strict=True)],
        nodes=_Nodes([x.to(like) for x in inverses], of_values, of_rows),
    )


def _without_free_constant(eigenvalues: Tensor, usual: float, is_constrained: bool) -> Tensor:
    """Its eigenvalue is nothing but rounding. If a constraint settles it, any other will do."""
    if is_constrained:
        return eigenvalues.where(eigenvalues.abs() > HALF_DIGITS * usual, usual)
    return eigenvalues.where(eigenvalues.abs() > NEGLIGIBLE * usual, torch.inf)


def _divided(factors: list[np.ndarray], divisor: np.ndarray) -> list[np.ndarray]:
    return [a / divisor for a in factors]


def _diagonalised(
    parts: Sequence[Sequence[Product]],
    field: int,
    rule: Rule,
    axes: Sequence[PanelAxis],
    is_constrained: bool,
) -> _Field:
    d = len(rule.points.lines)
    zero = (0,) * d
    masses = [factors_on(part, field, rule, zero) for part in parts]
    seconds = [
        factors_on(parts[0], field, rule, tuple(2 * np.eye(d, dtype=int)[x.k])) for x in axes
    ]
    scaling = _inseparable(np.abs(sum(seconds)) / rule.weights, axes) if len(parts) == 1 else None
    if scaling:
        masses, seconds = _divided(masses, scaling[0]), _divided(seconds, scaling[0])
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
    if len(parts) == 1:
        total = _without_free_constant(total, usual, is_constrained)
    found = _Field(vectors, total.flatten(), [float(mass.sum()) for mass in masses[1:]])
    is_held = walls[[axis.k for axis in axes]].abs() > math.sqrt(PENALTY) * usual
    return _on_nodes(found, axes, scaling[1], is_held) if scaling else found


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
        axes = [PanelAxis(rule, k) for k in mesh.domain.space]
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
            sum((x * rate**order for order, x in enumerate(field.masses, 1)), field.diagonal)
            for field in self._fields
        ]
        return torch.cat(cast(list[Tensor], by_field), -1)

    def _by_field(self, x: Tensor, transform: Callable[[_Field, Tensor], Tensor]) -> Tensor:
        parts = [
            transform(field, part.unflatten(-1, self._shape)).reshape(part.shape)
            for field, part in zip(self._fields, x.unbind(-2), strict=True)
        ]
        return torch.stack(parts, -2) if len(parts) > 1 else parts[0].unsqueeze(-2)

    def to_modes(self, rows: Tensor, is_transposed: bool = False) -> Tensor:
        def transform(field: _Field, x: Tensor) -> Tensor:
            if nodes := field.nodes:
                scales = nodes.of_values if is_transposed else nodes.of_rows
                x = multiply(x, [matrix.T for matrix in nodes.inverses]) * scales
            return multiply(x, [matrix.T for matrix in field.vectors])

        on_grid = _taken(rows.unflatten(-1, (len(self._fields), -1)), self._order)
        return self._by_field(on_grid, transform).flatten(-2)

    def from_modes(self, modes: Tensor, is_transposed: bool = False) -> Tensor:
        def transform(field: _Field, x: Tensor) -> Tensor:
            x = multiply(x, field.vectors)
            if nodes := field.nodes:
                scales = nodes.of_rows if is_transposed else nodes.of_values
                x = multiply(x * scales, nodes.inverses)
            return x

        on_grid = self._by_field(modes.unflatten(-1, (len(self._fields), -1)), transform)
        return _taken(on_grid, self._places).flatten(-2)
