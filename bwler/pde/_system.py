"""A problem as the solver and the loss read it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME, Domain
from bwler.geometry._shapes import Face, Primitive, Shape, fixed, primitives_of
from bwler.models._autograd import Term
from bwler.pde._data import Observation
from bwler.pde._inspection import Names, inspected
from bwler.pde._parameters import Parameter
from bwler.pde._parts import is_complex
from bwler.pde._residual import Derivatives, Residual
from bwler.pde._state import Sides, State

Kind = Literal["equations", "conditions", "integrals", "penalties"]


def _with_fluxes(
    equations: tuple[Residual, ...], space: Sequence[int], has_first_order: bool
) -> tuple[Residual, ...]:
    """Mostly the fields' own derivatives serve as well, and cost less.

    They do not where a coefficient may jump. Nor do they with a mixed derivative, as in elasticity:
    the cells would exert small forces at their corners, which bend a slender part.
    """
    is_needed = any(
        (e.depth and (e.has_data or e.is_mixed(space))) or (e.shapes and has_first_order)
        for e in equations
    )
    return tuple(e for e in equations if is_needed and not isinstance(e.function, Derivatives))


@dataclass(frozen=True, eq=False)
class System:
    """Fields, residuals and places. It never changes: `dataclasses.replace` makes a variant.

    Attributes:
        fields: They are real. A complex field has two parts.
        orders: The highest derivative of each field along each axis in any equation, or -1 for a
            field that is in none. A variant with other equations keeps them.
        space_orders: The same for the derivatives along all the space axes together.
        fluxes: The equations, if neighbours are to match their fluxes in place of the fields' last
            derivatives. A variant with other equations keeps them too.
        data_weight: The weight of the observations, where they are among the solver's rows.
        tolerances: One for each field, if they have their own. One that is not judged has infinity.
        method: The scheme that it must be solved by, if any.
        memo: What has been worked out from all this.
    """

    domain: Domain
    fields: tuple[str, ...]
    orders: tuple[tuple[int, ...], ...]
    space_orders: tuple[int, ...]
    equations: tuple[Residual, ...] = ()
    conditions: tuple[Residual, ...] = ()
    integrals: tuple[Residual, ...] = ()
    penalties: tuple[Residual, ...] = ()
    observations: tuple[Observation, ...] = ()
    unknowns: dict[str, Tensor] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    fluxes: tuple[Residual, ...] = ()
    data_weight: float = 1.0
    tolerances: tuple[float, ...] = ()
    method: str | None = None
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    # 1 or -1, in an instant of an evolution of first order, for the way that time runs.
    direction: ClassVar[int] = 0
    has_waves: ClassVar[bool] = False

    @classmethod
    def empty(cls, domain: Domain, fields: tuple[str, ...]) -> "System":
        return cls(domain, fields, ((-1,) * len(domain.names),) * len(fields), (0,) * len(fields))

    def adding(self, kind: Kind, residual: Residual) -> "System":
        """With one more residual, which is checked."""
        residual = inspected(residual, self.domain, self.names)
        residual = replace(residual, is_affine=False)  # it may have come from other fields
        orders, in_space = list(self.orders), list(self.space_orders)
        for f, own in () if kind in ("conditions", "integrals") else residual.terms:
            orders[f] = tuple(map(max, orders[f], own))
            in_space[f] = max(in_space[f], sum(own[k] for k in self.domain.space))
        changes: dict[str, Any] = {kind: (*getattr(self, kind), residual)}
        if kind == "equations":
            changes["fluxes"] = _with_fluxes(changes[kind], self.domain.space, 1 in in_space)
        return replace(self, orders=tuple(orders), space_orders=tuple(in_space), **changes)

    @property
    def names(self) -> Names:
        return self.fields, self.unknowns, self.parameters

    @property
    def residuals(self) -> tuple[Residual, ...]:
        return *self.equations, *self.conditions, *self.integrals, *self.penalties

    @property
    def is_complex(self) -> bool:
        return is_complex(self.fields)

    def with_each(self, change: Callable[[Residual], Residual]) -> "System":
        """With each residual replaced by a function of it."""
        changed = {residual: change(residual) for residual in self.residuals}
        kinds = *get_args(Kind), "fluxes"
        changes: dict[str, Any] = {
            kind: tuple(changed.get(residual, residual) for residual in getattr(self, kind))
            for kind in kinds
        }
        return replace(self, **changes)

    @property
    def strictness(self) -> np.ndarray:
        """How much each field's relative error counts, beside that of the most exacting one."""
        own = np.array(self.tolerances or [1.0] * len(self.fields))
        return own.min() / own

    @property
    def with_data(self) -> tuple[Residual, ...]:
        """The equations, conditions and integrals that depend on the coordinates."""
        return tuple(r for r in (*self.equations, *self.conditions, *self.integrals) if r.has_data)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """Those that the residuals ask `s.inside` about."""
        return tuple(dict.fromkeys(shape for r in self.residuals for shape in r.shapes))

    @property
    def outlines(self) -> tuple[Primitive, ...]:
        """What those are made of."""
        return primitives_of(self.shapes)

    @property
    def flux_depth(self) -> int:
        """How many of the last derivatives the fluxes stand for."""
        return max((max(equation.depth, 1) for equation in self.fluxes), default=0)

    def beside_fluxes(self, orders: Sequence[int], at_seam: bool) -> list[int]:
        """From each field's order across a face, to how many of its own derivatives match there.

        A field that has no equation of its own, such as an unknown coefficient, keeps them all.
        """
        others = (r for r in (*self.equations, *self.penalties) if r not in self.fluxes)
        is_short = sum(equation.outputs for equation in self.fluxes) < len(self.fields)
        kept = {f for r in others for f, _ in r.terms} if is_short else set()
        return [
            max(order, at_seam)
            if order < 1 or f in kept or (is_short and order < max(orders))
            else max(order - self.flux_depth, 0)
            for f, order in enumerate(orders)
        ]

    @property
    def is_steady(self) -> bool:
        return TIME not in self.domain.names

    @property
    def time_axis(self) -> int | None:
        """The index of time, if the problem runs forward from conditions at its start."""
        box = self.domain
        if TIME not in box.names or TIME in box.periodic_names:
            return None
        k = box.names.index(TIME)
        sides = {dict(fixed(face)).get(k) for c in self.conditions for face in c.faces}
        return k if sides - {None} == {0} else None

    def free_time(self, integral: Residual) -> int | None:
        """The index of time, if the integral holds at each time. With no space, it is over time."""
        box = self.domain
        if TIME not in box.names or not box.space:
            return None
        k = box.names.index(TIME)
        return None if k in dict(fixed(integral.faces[0])) else k

    def order(self, k: int) -> int:
        """The highest derivative along axis k in any equation."""
        return max(0, *(orders[k] for orders in self.orders))

    def matching(self, k: int, at_seam: bool, with_fluxes: bool = False) -> Residual | None:
        """The derivatives that are continuous along axis k, if there are any.

        They are those below each field's order, and across a periodic seam its value too.
        """
        own = [orders[k] for orders in self.orders]
        counts = (
            self.beside_fluxes(own, at_seam)
            if with_fluxes and self.fluxes
            else [max(n, at_seam) for n in own]
        )
        terms = [
            (f, tuple(order * (j == k) for j in range(len(self.domain.names))))
            for f, count in enumerate(counts)
            for order in range(count)
        ]
        label = f"{'periodicity' if at_seam else 'continuity'} in {self.domain.names[k]}"
        return Residual.of_terms(terms, label) if terms else None

    def data_like(self, observed: Observation) -> Tensor:
        """All the data of the same kind."""
        kinds = [(o.term[0] >> self.is_complex, o.term[1]) for o in (observed, *self.observations)]
        pairs = zip(self.observations, kinds[1:], strict=True)
        return torch.cat([o.values for o, kind in pairs if kind == kinds[0]])

    def unit(self, observed: Observation) -> float:
        """The size of those."""
        return self.data_like(observed).detach().square().mean().sqrt().item() or 1.0

    def state(
        self,
        face: Face,
        points: Tensor,
        compute: Callable[[Term], Tensor],
        normals: Tensor | None = None,
        sides: Sides | None = None,
    ) -> State:
        own = self.domain, self.fields, face
        return State(*own, points, compute, normals, self.unknowns, sides, self.parameters)
