"""A system of equations and conditions on a domain."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from bwler.pde._box import Box, Place
from bwler.pde._residual import Findings, Function, Residual, inspect


class Problem:
    """Unknown fields on a domain, and the residuals that they must bring to zero.

    A residual is pointwise torch code that returns a tensor or a tuple of them. Its argument `s`
    offers 1-D tensors of equal length: coordinates `s.x`, fields `s.u`, derivatives `s.u_t`,
    `s.u_xxy` and `s.d("u", theta=2)`, and on a face the outward normal derivative `s.u_n`.

    Attributes:
        exact: A reference solution from points `(M, d)` to `(M, fields)`, or None. The command
            line reports the error against it; the solver never reads it.
    """

    def __init__(self, domain: Box, fields: str | Sequence[str] = "u") -> None:
        if not isinstance(domain, Box):
            raise TypeError(f"the domain must be such as Box(x=(0, 1)), got {domain!r}")
        self._domain = domain
        self._fields = (fields,) if isinstance(fields, str) else tuple(fields)
        names = [*domain._names, *self._fields]
        if not self._fields:
            raise ValueError('a Problem needs at least one field, as in fields="u"')
        for name in names:
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise ValueError(
                    f'{name!r} cannot follow "s."; name fields as in fields=("u", "v")'
                )
            if names.count(name) > 1 or name == "d":
                use = "is taken by the method s.d" if name == "d" else "is used twice"
                raise ValueError(f"the name {name!r} {use}; choose another")
        self.exact: Callable[[Tensor], Tensor] | None = None
        self._equations: list[Residual] = []
        self._conditions: list[Residual] = []
        self._findings: dict[Residual, Findings] = {}
        # The highest derivative of each field along each axis in any equation, or -1 if in none.
        self._orders = [[-1] * len(domain._names) for _ in self._fields]

    @property
    def domain(self) -> Box:
        return self._domain

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields, in the order of a solution's columns."""
        return self._fields

    def equation(self, residual: Function) -> None:
        """Requires `residual(s) = 0` throughout the domain."""
        added = Residual(residual, f"equation {len(self._equations) + 1}")
        self._findings[added] = inspect(added, self._domain, self._fields)
        self._equations.append(added)
        for field, orders in self._findings[added].terms:
            self._orders[field] = list(map(max, self._orders[field], orders))

    def condition(
        self,
        residual: Function,
        on: Place,
        *,
        where: Callable[[Any], Tensor] | None = None,
        weight: float | None = None,
    ) -> None:
        """Requires `residual(s) = 0` on a place, such as `box.face(t=0)` or `box.boundary`.

        Args:
            where: Keeps part of the place, as `lambda s: s.x < 0.5` does. It sees coordinates only.
            weight: Multiplies the condition's squared residual. `solve` needs none.
        """
        if not isinstance(on, Place):
            raise TypeError(f"`on` must be box.boundary or such as box.face(t=0), got {on!r}")
        if on.box != self._domain:
            raise ValueError(f"`on` is a place of {on.box}, but the domain is {self._domain}")
        if where is not None and not callable(where):
            raise TypeError(f"`where` must be such as `lambda s: s.x < 0.5`, got {where!r}")
        if weight is not None and not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight!r}")
        added = Residual(
            residual, f"condition {len(self._conditions) + 1}", on.faces, where, weight
        )
        self._findings[added] = inspect(added, self._domain, self._fields)
        self._conditions.append(added)

    def _order(self, k: int) -> int:
        """The highest derivative along axis k in any equation."""
        return max(0, *(orders[k] for orders in self._orders))

    def __repr__(self) -> str:
        return (
            f"Problem({self._domain}, fields={self._fields}, equations={len(self._equations)}, "
            f"conditions={len(self._conditions)})"
        )
