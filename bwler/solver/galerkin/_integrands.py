"""What Galerkin's rows integrate: in the cells, on their sides, and on the walls.

Row i is Σ (∫ φᵢ R - ∮ φᵢ n·F) over the cells, plus ∮ φᵢ n·F̂ over the walls. F̂ is the flux with
the normal derivatives that the conditions ask for. With constant slopes, the first part is taken by
parts, as ∫ φᵢ S - ∫ ∇φᵢ·F.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._chain import shifted, slopes
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.solver.galerkin._fluxes import chain_of, order_in
from bwler.solver.galerkin._form import Form
from bwler.solver.galerkin._unsuited import UnsuitedError


def _residual(
    function: Callable[[State], list[Tensor]],
    parts: Sequence[Residual],
    outputs: int,
    space: Sequence[int],
    is_equation: bool = False,
) -> Residual:
    """A residual that is made of others, and is what they all are."""
    terms = {term for part in parts for term in part.terms}
    return Residual(
        function,
        parts[0].label,
        is_equation=is_equation,
        outputs=outputs,
        terms=frozenset(term for term in terms if order_in(space, term) < 2),
        has_data=any(part.has_data for part in parts),
        differentiates=True,
        chained=frozenset(term for part in parts for term in part.chained or ()),
        is_affine=all(part.is_affine for part in parts),
        divides=any(part.divides for part in parts),
    )


def _equations(form: Form) -> list[Residual]:
    return [split.equation for split in form.splits]


def _split(form: Form, state: State) -> tuple[list[Tensor], list[list[Tensor]]]:
    runs = [split(state) for split in form.splits]
    return [x for sources, _ in runs for x in sources], [x for _, fluxes in runs for x in fluxes]


def _normal_fluxes(form: Form, state: State) -> list[Tensor]:
    return [(torch.stack(flux) * state.normal).sum(0) for flux in _split(form, state)[1]]


def in_cells(form: Form, space: Sequence[int]) -> Residual:
    """Its outputs are the sources, and then the fluxes along each axis in turn."""

    def function(state: State) -> list[Tensor]:
        sources, fluxes = _split(form, state)
        return sources + [x for along in zip(*fluxes, strict=True) for x in along]

    return _residual(function, _equations(form), len(form.fields) * (1 + len(space)), space, True)


def on_sides(form: Form, space: Sequence[int]) -> Residual:
    """Its outputs are the fluxes out of a cell."""
    return _residual(lambda s: _normal_fluxes(form, s), _equations(form), len(form.fields), space)


def _solved(matrix: Tensor, columns: Tensor, label: str) -> Tensor:
    """Solves with a `(points, n, n)` matrix. One that is not finite is left to other checks."""
    if matrix.shape[1] == 1:
        solution, is_singular = columns / matrix, matrix == 0
    else:
        solution, is_singular = torch.linalg.solve_ex(matrix, columns)
    if is_singular.any():
        raise UnsuitedError(f"{label} fixes neither a value nor a derivative across its wall")
    return solution


class Wall(NamedTuple):
    """The conditions on a part of the boundary, which are one for each field but the multipliers.

    Each has a derivative across the wall, or else holds some values.
    """

    form: Form
    conditions: tuple[Residual, ...]

    @property
    def conditioned(self) -> list[int]:
        """The fields that take conditions."""
        return [f for f in range(len(self.form.fields)) if f not in self.form.multipliers]

    @property
    def is_natural(self) -> list[bool]:
        return [flag for c in self.conditions for flag in self.form.is_natural[c]]

    @property
    def held(self) -> list[int] | None:
        """The fields whose values are given, or None if only mixtures of them are."""
        fields = sorted({field for c in self.conditions for field in self.form.held[c]})
        return fields if len(fields) == self.is_natural.count(False) else None

    @property
    def free_outputs(self) -> list[int]:
        """The equations' outputs whose flux through the wall counts."""
        return [i for i, field in enumerate(self.form.fields) if field not in (self.held or ())]

    def residual(self, space: Sequence[int]) -> Residual:
        """Its outputs are the fluxes of the `free_outputs`, and then the misfits of those `held`.

        If mixtures are held, the misfits are those of the fluxes that a slope of that size has.
        """
        count = len(self.form.fields) * (1 + (self.held is None))
        equations = _equations(self.form) if self.free_outputs else []
        return _residual(self._outputs, [*self.conditions, *equations], count, space)

    def _slopes(self, state: State, output: Tensor, is_across: bool) -> Tensor:
        """`(points, fields)`: those in each field's derivative across the wall, or in its value."""
        chain = chain_of(state)
        zero = (0,) * len(state._domain.names)
        values = [(field, zero) for field in self.conditioned]
        factors: dict[Term, Tensor | int] = dict.fromkeys(values, 1)
        if is_across:
            normals = list(zip(state._domain.space, state.normal, strict=True))
            factors = {shifted(term, k): n for term in values for k, n in normals}
        terms = [term for term in factors if term in state._terms]
        columns = [torch.zeros_like(output)] * len(values)
        for term, a in zip(terms, slopes(output, [*map(chain.variable, terms)]), strict=True):
            if a is not None:
                i = self.conditioned.index(term[0])
                columns[i] = columns[i] + a * factors[term]
        return torch.stack(columns, 1) if is_across else torch.stack(columns, 1).detach()

    def _changes(self, state: State) -> tuple[Tensor, Tensor]:
        """`(points, fields)`: the errors of the derivatives across the wall, and of the values."""
        outputs = [output for condition in self.conditions for output in condition(state)]
        pairs = list(zip(outputs, self.is_natural, strict=True))
        matrix = torch.stack([self._slopes(state, *pair) for pair in pairs], 1)
        zero = torch.zeros_like(outputs[0])
        columns = [torch.stack((x, zero) if flag else (zero, x), 1) for x, flag in pairs]
        changes = _solved(matrix, torch.stack(columns, 1), self.conditions[0].label)
        return changes[..., 0], changes[..., 1]

    def _outputs(self, state: State) -> list[Tensor]:
        of_slopes, of_values = self._changes(state)
        misfits = [of_values[:, self.conditioned.index(field)] for field in self.held or ()]
        if not self.free_outputs:
            return misfits
        outflows = _normal_fluxes(self.form, state)
        fluxes = []
        for outflow in map(outflows.__getitem__, self.free_outputs):
            stiffness = self._slopes(state, outflow, is_across=True)
            change = (stiffness * of_slopes).sum(1)
            fluxes.append(outflow - change if self.form.is_weak else -change)
            if self.held is None:
                misfits.append(-(stiffness * of_values).sum(1))
        return fluxes + misfits
