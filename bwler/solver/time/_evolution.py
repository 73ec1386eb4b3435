"""A problem for time stepping: its state, its direction, and what holds at each instant."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bwler.geometry._domain import TIME
from bwler.geometry._shapes import Face, fixed
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.discretise._rows import Outputs
from bwler.solver.discretise._systems import BackwardSystem, InstantSystem, WaveSystem, derived


class CannotStepError(Exception):
    """The problem is no regular evolution, and is left to a solve in space and time at once."""


def timeless(term: Term, k: int) -> Term:
    index, orders = term
    return index, (*orders[:k], 0, *orders[k + 1 :])


def _side_of_start(system: System, k: int) -> int | None:
    """Returns the end of axis k that has all the data in time, if one end has."""
    if any(system.free_time(integral) is None for integral in system.integrals):
        return None
    faces = {face for c in system.conditions for face in c.faces if k in dict(fixed(face))}
    return next((side for side in (0, 1) if faces == {((k, side),)}), None)


def _orders_in_time(residuals: Sequence[Residual], fields: int, k: int) -> tuple[int, ...]:
    terms = [term for residual in residuals for term in residual.terms]
    return tuple(max(orders[k] for g, orders in terms if g == f) for f in range(fields))


def _at_an_instant(
    system: System, conditions: Sequence[Residual], k: int, kind: type[InstantSystem]
) -> InstantSystem:
    def steady(residual: Residual) -> Residual:
        return replace(residual, terms=frozenset(timeless(t, k) for t in residual.terms))

    return derived(
        kind,
        system,
        equations=tuple(map(steady, system.equations)),
        conditions=tuple(map(steady, conditions)),
        integrals=tuple(map(steady, system.integrals)),
        orders=tuple(timeless((0, orders), k)[1] for orders in system.orders),
    )


@dataclass(frozen=True, eq=False)
class Evolution:
    """An initial-value problem in time.

    Its state `(depth, fields, size)` has each field's derivatives in time, below its order.

    Attributes:
        instant: The equations and the lasting conditions, with no derivative in time among their
            `terms`. So they are placed as those of a steady problem are.
        starts: The conditions at `begin`, which is the upper end if time runs backwards.
        lasting: All the other residuals, with their own `terms`.
        orders: Each field's highest derivative in time. One with none is algebraic.
        jumps: The times at which the data may jump.
        constants: The outputs and slopes of the residuals that have the same at every point.
    """

    instant: InstantSystem
    starts: tuple[Residual, ...]
    lasting: tuple[Residual, ...]
    k: int
    begin: float
    end: float
    orders: tuple[int, ...]
    jumps: frozenset[float] = frozenset()
    constants: dict[tuple[Residual, Face], Outputs] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, system: System) -> "Evolution | None":
        """Returns None unless all that is given at a fixed time is given on one whole end."""
        domain = system.domain
        if TIME not in domain.names or TIME in domain.periodic_names:
            return None
        k = domain.names.index(TIME)
        if system.order(k) == 0 or (side := _side_of_start(system, k)) is None:
            return None
        starts = tuple(c for c in system.conditions if ((k, side),) in c.faces)
        conditions = [c for c in system.conditions if c not in starts]
        lasting = *system.equations, *conditions, *system.integrals
        orders = _orders_in_time(lasting, len(system.fields), k)
        kind = WaveSystem if max(orders) > 1 else (InstantSystem, BackwardSystem)[side]
        instant = _at_an_instant(system, conditions, k, kind)
        ends = domain.ends[k]
        return cls(instant, starts, lasting, k, ends[side], ends[1 - side], orders)

    @property
    def depth(self) -> int:
        return max(self.orders)

    @property
    def is_flow(self) -> bool:
        """Whether it is nonlinear, has two space axes or more, and has a field like a pressure."""
        is_affine = all(equation.is_affine for equation in self.instant.equations)
        return len(self.instant.domain.space) > 1 and 0 in self.orders and not is_affine

    @property
    def duration(self) -> float:
        return abs(self.end - self.begin)

    @property
    def terms(self) -> list[Term]:
        """The terms that make up the state."""
        axes = range(len(self.instant.domain.names))
        return [
            (f, tuple(q * (j == self.k) for j in axes))
            for f, order in enumerate(self.orders)
            for q in range(order)
        ]
