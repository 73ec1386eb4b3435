"""A problem that can be marched: its state, its direction, and what holds at each instant."""

from dataclasses import dataclass, field, replace

from bwler.geometry._domain import TIME
from bwler.geometry._shapes import Face, fixed
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.discretise._rows import Outputs
from bwler.solver.discretise._systems import InstantSystem, WaveSystem, derived


class CannotMarchError(Exception):
    """It is no regular evolution after all, and is left to a solve in space and time at once."""


def timeless(term: Term, k: int) -> Term:
    index, orders = term
    return index, (*orders[:k], 0, *orders[k + 1 :])


@dataclass(frozen=True, eq=False)
class Evolution:
    """Its state `(depth, fields, size)` has each field's derivatives in time, below its order.

    Attributes:
        instant: The equations and the lasting conditions, with no derivative in time among their
            `terms`. So they are placed as those of a steady problem are.
        starts: The conditions at `begin`, which is the interval's upper end in a backward march.
        lasting: All the other residuals, with their own `terms`.
        orders: Each field's highest derivative in time. One with none is algebraic.
        jumps: The times at which the data may jump.
        constants: The outputs and slopes of the residuals that have the same at every point.
    """

    instant: System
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
        """None unless all that is given at a fixed time is given on one whole end."""
        domain = system.domain
        if TIME not in domain.names or TIME in domain.periodic_names:
            return None
        k = domain.names.index(TIME)
        timed = {face for c in system.conditions for face in c.faces if k in dict(fixed(face))}
        if system.order(k) == 0 or timed not in ({((k, 0),)}, {((k, 1),)}):
            return None
        if any(system.free_time(integral) is None for integral in system.integrals):
            return None
        starts = tuple(c for c in system.conditions if timed & set(c.faces))
        lasting = [c for c in system.conditions if c not in starts]
        terms = [term for r in (*system.equations, *lasting, *system.integrals) for term in r.terms]
        orders = [max(o[k] for g, o in terms if g == f) for f in range(len(system.fields))]

        def steady(residual: Residual) -> Residual:
            return replace(residual, terms=frozenset(timeless(t, k) for t in residual.terms))

        instant = derived(
            WaveSystem if max(orders) > 1 else InstantSystem,
            system,
            equations=tuple(map(steady, system.equations)),
            conditions=tuple(map(steady, lasting)),
            integrals=tuple(map(steady, system.integrals)),
            orders=tuple(timeless((0, own), k)[1] for own in system.orders),
        )
        begin, end = domain.ends[k][:: 1 if ((k, 0),) in timed else -1]
        others = *system.equations, *lasting, *system.integrals
        return cls(instant, starts, others, k, begin, end, tuple(orders))

    @property
    def depth(self) -> int:
        return max(self.orders)

    @property
    def duration(self) -> float:
        return abs(self.end - self.begin)

    @property
    def terms(self) -> list[Term]:
        """Those of the state."""
        axes = range(len(self.instant.domain.names))
        return [
            (f, tuple(q * (j == self.k) for j in axes))
            for f, order in enumerate(self.orders)
            for q in range(order)
        ]
