"""A problem as the solver and the loss read it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from bwler.geometry._box import TIME, Box
from bwler.geometry._shapes import Face, fixed
from bwler.models._autograd import Term
from bwler.pde._data import Observation
from bwler.pde._residual import Residual, inspected
from bwler.pde._state import State

Kind = Literal["equations", "conditions", "penalties"]


@dataclass(frozen=True, eq=False)
class System:
    """Fields, residuals and places. It never changes: `dataclasses.replace` makes a variant.

    Attributes:
        orders: The highest derivative of each field along each axis in any equation, or -1 for a
            field that is in none. A variant with other equations keeps them.
        space_orders: The same for the derivatives along all the space axes together.
        data_weight: The weight of the observations among the solver's rows. None leaves them out.
        is_instant: Whether it stands for an evolution at one time, on a mesh with one node in time.
        has_waves: Whether that evolution is of second order in time, or higher.
        memo: What the loss has worked out from all this.
    """

    domain: Box
    fields: tuple[str, ...]
    orders: tuple[tuple[int, ...], ...]
    space_orders: tuple[int, ...]
    equations: tuple[Residual, ...] = ()
    conditions: tuple[Residual, ...] = ()
    penalties: tuple[Residual, ...] = ()
    observations: tuple[Observation, ...] = ()
    unknowns: dict[str, Tensor] = field(default_factory=dict)
    data_weight: float | None = None
    is_instant: bool = False
    has_waves: bool = False
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def empty(cls, domain: Box, fields: tuple[str, ...]) -> "System":
        return cls(domain, fields, ((-1,) * len(domain._names),) * len(fields), (0,) * len(fields))

    def adding(self, kind: Kind, residual: Residual) -> "System":
        """With one more residual, which is checked."""
        residual = inspected(residual, self.domain, (self.fields, self.unknowns))
        orders, in_space = list(self.orders), list(self.space_orders)
        for f, own in () if kind == "conditions" else residual.terms:
            orders[f] = tuple(map(max, orders[f], own))
            in_space[f] = max(in_space[f], sum(own[k] for k in self.domain._space))
        changes: dict[str, Any] = {kind: (*getattr(self, kind), residual)}
        return replace(self, orders=tuple(orders), space_orders=tuple(in_space), **changes)

    @property
    def residuals(self) -> tuple[Residual, ...]:
        return *self.equations, *self.conditions, *self.penalties

    @property
    def is_all_at_once(self) -> bool:
        """Whether the data are among the solver's rows."""
        return self.data_weight is not None

    @property
    def time_axis(self) -> int | None:
        """The index of time, if the problem runs forward from conditions at its start."""
        box = self.domain
        if TIME not in box._names or TIME in box.periodic or self.is_all_at_once:
            return None
        k = box._names.index(TIME)
        sides = {dict(fixed(face)).get(k) for c in self.conditions for face in c.faces}
        return k if sides - {None} == {0} else None

    def order(self, k: int) -> int:
        """The highest derivative along axis k in any equation."""
        return max(0, *(orders[k] for orders in self.orders))

    def matching(self, k: int, at_seam: bool) -> Residual | None:
        """The derivatives that are continuous along axis k, if there are any.

        They are those below each field's order, and across a periodic seam its value too.
        """
        terms = [
            (f, tuple(order * (j == k) for j in range(len(orders))))
            for f, orders in enumerate(self.orders)
            for order in range(max(orders[k], at_seam))
        ]
        label = f"{'periodicity' if at_seam else 'continuity'} in {self.domain._names[k]}"
        return Residual.of_terms(terms, label) if terms else None

    def unit(self, observed: Observation) -> float:
        """The size of all the data of the same kind."""
        values = torch.cat([o.values for o in self.observations if o.term == observed.term])
        return values.detach().square().mean().sqrt().item() or 1.0

    def state(
        self,
        face: Face,
        points: Tensor,
        compute: Callable[[Term], Tensor],
        normals: Tensor | None = None,
    ) -> State:
        return State(self.domain, self.fields, face, points, compute, normals, self.unknowns)
