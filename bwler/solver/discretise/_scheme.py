"""Which points each residual takes, and which coefficients are unknowns."""

import functools
from collections.abc import Iterable
from typing import Literal

import numpy as np

from bwler.geometry._domain import TIME
from bwler.models._autograd import Term
from bwler.pde._parts import wholes
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver.discretise._rules import Gauss, Kind
from bwler.solver.mesh._mesh import Mesh

# Where there are spare points beside the Gauss points. See `Gauss`.
Spare = Literal["nowhere", "in equations", "everywhere"]


def is_one_grid(system: System, mesh: Mesh) -> bool:
    """Whether all the points will form grids in one element, which is solved by least squares.

    On an unbounded line that would give up digits at the finite end for the far field's.
    """
    is_on_a_ray = len(mesh.bases) == 1 and system.domain.stretches
    is_special = system.is_all_at_once or system.is_instant or system.is_eigenproblem
    return mesh.is_single and not (is_special or is_on_a_ray)


def orders_in_chart(system: System, mesh: Mesh) -> np.ndarray:
    """`(fields, axes)`: each field's highest derivative. A block's axes mix those of the plane."""
    orders = np.maximum(system.orders, 0)
    orders[:, mesh.mapping.axes] = np.array(system.space_orders)[:, None]
    return orders


def _highest(terms: Iterable[Term], mesh: Mesh) -> np.ndarray:
    orders = np.array([orders for _, orders in terms])
    orders[:, mesh.mapping.axes] = orders[:, mesh.mapping.axes].sum(1, keepdims=True)
    return orders.max(0)


def _is_determined(system: System, mesh: Mesh) -> bool:
    """Whether the Gauss points alone determine the solution, but for each cell's corner modes.

    That takes an elliptic or parabolic system: an equation for each field, all of one even order in
    space and of the first in time, and conditions that involve every field.
    """
    domain, orders = system.domain, orders_in_chart(system, mesh)
    if (
        is_one_grid(system, mesh)
        or system.is_all_at_once
        or (domain.region and not mesh.mapping.axes)
    ):
        return False
    if domain.stretches:  # an equation degenerates at an infinite end
        return False
    in_space = {own[k] for own in system.orders for k in domain.space} | {*system.space_orders}
    return (
        not any(basis.periodic or basis.stencil for basis in mesh.bases)
        and len(in_space) == 1
        and min(in_space) in (2, 4)
        and (
            TIME not in domain.names
            or system.is_instant
            or (system.time_axis is not None and (orders[:, system.time_axis] == 1).all())
        )
        and all(
            e.outputs and (_highest(e.terms, mesh) == orders[0]).all() for e in system.equations
        )
        and sum(e.outputs for e in system.equations) == len(system.fields)
        and (
            {
                f
                for c in system.conditions
                if c.faces != (((system.time_axis, 0),),)
                for f, _ in c.terms
            }
            == set(range(len(system.fields)))
            or len(domain.periodic) == len(domain.space)
        )
    )


def _is_ode_among_data(system: System) -> bool:
    """Gauss's points then leave just the solutions open. Spare ones would outweigh the data."""
    if not system.is_all_at_once or len(system.domain.names) > 1 or system.domain.periodic:
        return False
    orders = [
        max((n for _, (n,) in e.terms), default=0)
        for e in system.equations
        for _ in range(e.outputs or len(e.terms))
    ]
    return min(orders, default=0) > 0 and sorted(orders) == sorted(n for (n,) in system.orders)


def _loses_forces(system: System) -> bool:
    """Whether cells that match only at Gauss's points would be out of balance beside a free wall.

    That is so in a system with mixed derivatives, unless it names the fluxes for them to match.
    """
    space = system.domain.space
    is_mixed = any(e.is_mixed(space) and not e.is_flux_form for e in system.equations)
    terms = (orders for condition in system.conditions for _, orders in condition.terms)
    has_free_wall = any(orders[k] for orders in terms for k in space)
    return is_mixed and has_free_wall and len(wholes(system.fields)) > 1


def spare_points(system: System, mesh: Mesh) -> Spare:
    """The fewest that are safe, since each kind makes the factorisation slower.

    The corner modes vanish on every line of Gauss points, so only a mixed derivative sees them.
    Without one they can be dropped, and the system is square. With one, that is unstable.
    """
    if _is_ode_among_data(system):
        return "nowhere"
    if not _is_determined(system, mesh) or _loses_forces(system):
        return "everywhere"
    terms = (term for r in (*system.equations, *system.conditions) for term in r.terms)
    is_mixed = mesh.mapping.axes or any(np.count_nonzero(orders) > 1 for _, orders in terms)
    if not is_mixed:
        return "nowhere"
    # The more closely neighbours match, the less the fastest waves grow.
    return "everywhere" if system.is_instant and system.has_waves else "in equations"


def _is_start(system: System, residual: Residual) -> bool:
    return residual.faces == (((system.time_axis, 0),),) and residual.where is None


def _has_whole_start(system: System, mesh: Mesh) -> bool:
    """Whether every cell gets each field at its first time, and so can take it at spare points too.

    It would otherwise miss data that have a kink, which the equation smooths at once.
    """
    outputs = sum(c.outputs or len(c.terms) for c in system.conditions if _is_start(system, c))
    return outputs == len(system.fields) and not np.ptp(mesh.lower[:, system.time_axis])


def unknown_modes(system: System, mesh: Mesh) -> np.ndarray:
    """In a square system, the coefficients among the last `order` along at most one axis."""
    tops = (
        (mesh.indices(k) >= mesh.per_cell(mesh.counts[:, k] - order)).astype(np.int8)
        * np.int8(k != system.time_axis or not _has_whole_start(system, mesh))
        for k, order in enumerate(orders_in_chart(system, mesh)[0])
    )
    return (functools.reduce(np.add, tops) < 2)[mesh.within(mesh.counts)]


def kinds(system: System, mesh: Mesh, residual: Residual | None, spare: Spare) -> tuple[Kind, ...]:
    """Where a residual goes along each axis. None stands for the jumps between cells."""
    is_equation = residual is not None and residual.is_equation
    usual = orders = orders_in_chart(system, mesh).max(0)
    if (
        residual is not None
        and is_equation
        and (residual.outputs or (spare == "nowhere" and residual.terms))
    ):
        orders = _highest(residual.terms, mesh)
    found, is_general = [], spare == "everywhere"
    has_spare = is_general or (is_equation and spare != "nowhere")
    has_spare |= (
        residual is not None and _is_start(system, residual) and _has_whole_start(system, mesh)
    )
    for k, (name, basis) in enumerate(zip(system.domain.names, mesh.bases, strict=True)):
        order = int(orders[k])
        kind: Kind = Gauss(order, name == TIME and order == 1, has_spare)
        if name == TIME and system.is_instant:
            kind = Gauss(0)
        elif is_one_grid(system, mesh) or basis.periodic or basis.stencil:
            # Along an axis with no derivative, the nodes keep the lines of the grid uncoupled.
            kind = "inner" if is_equation and usual[k] else "nodes"
        elif name == TIME and is_general:
            # For waves, Gauss's points would amplify the fastest modes.
            kind = "nodes" if not is_equation else "inner" if order > 1 else kind
        elif (
            residual is not None
            and residual.where is not None
            and is_general
            and k not in mesh.mapping.axes
        ):
            kind = "nodes"
        found.append(kind)
    return tuple(found)
