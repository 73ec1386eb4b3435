"""Chooses the scheme for a system on a mesh."""

import torch

from bwler.pde._parts import wholes
from bwler.pde._system import System
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._layout import Layout
from bwler.solver.discretise._orders import highest_orders, orders_in_chart
from bwler.solver.discretise._systems import FitSystem
from bwler.solver.galerkin._form import Form, form_of
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._cut_cells import CutCells
from bwler.solver.schemes._elements import Elements, MixedElements, SquareElements
from bwler.solver.schemes._galerkin import Galerkin, SeparableGalerkin, is_coupled
from bwler.solver.schemes._one_element import OneElement


def _is_elliptic_or_parabolic(system: System, mesh: Mesh) -> bool:
    """Whether each field has an equation, all of one even order in space and the first in time."""
    orders = orders_in_chart(system, mesh)
    time = system.time_axis
    in_space = {by_axis[k] for by_axis in system.orders for k in system.domain.space}
    is_parabolic = time is not None and (orders[:, time] == 1).all()
    return (
        in_space | {*system.space_orders} in ({2}, {4})
        and (system.is_steady or is_parabolic)
        and sum(equation.outputs for equation in system.equations) == len(system.fields)
        and all(
            equation.outputs and (highest_orders(equation.terms, mesh) == orders[0]).all()
            for equation in system.equations
        )
    )


def _has_conditions_on_all_fields(system: System) -> bool:
    lasting = (c for c in system.conditions if c.faces != (((system.time_axis, 0),),))
    held = {field for condition in lasting for field, _ in condition.terms}
    return len(held) == len(system.fields) or len(system.domain.periodic) == len(
        system.domain.space
    )


def _loses_forces(system: System) -> bool:
    """Whether cells that match only at Gauss's points would be out of balance beside a free wall.

    That is so in a system with mixed derivatives, unless it names the fluxes for them to match.
    """
    space = system.domain.space
    is_mixed = any(e.is_mixed(space) and not e.is_flux_form for e in system.equations)
    terms = (orders for condition in system.conditions for _, orders in condition.terms)
    has_free_wall = any(orders[k] for orders in terms for k in space)
    return is_mixed and has_free_wall and len(wholes(system.fields)) > 1


def _has_plain_cells(mesh: Mesh) -> bool:
    """Whether no shape cuts them, and none has a stencil or an infinite end."""
    has_stencil = any(basis.stencil for basis in mesh.bases)
    return mesh.is_fitted and not mesh.domain.stretches and not has_stencil


def _is_determined(system: System, mesh: Mesh) -> bool:
    """Whether Gauss's points alone determine the solution, but for each cell's corner modes."""
    return (
        _has_plain_cells(mesh)
        and all(basis == Basis() for basis in mesh.bases)
        and _is_elliptic_or_parabolic(system, mesh)
        and _has_conditions_on_all_fields(system)
        and not _loses_forces(system)
    )


def _is_ode(system: System) -> bool:
    """Whether it has one axis, and an equation of each field's order for each field."""
    if len(system.domain.names) > 1 or system.domain.periodic:
        return False
    orders = [
        max((n for _, (n,) in equation.terms), default=0)
        for equation in system.equations
        for _ in range(equation.outputs or len(equation.terms))
    ]
    return min(orders, default=0) > 0 and sorted(orders) == sorted(n for (n,) in system.orders)


def _collocation_on_cells(system: System, mesh: Mesh) -> type[Elements]:
    """Chooses the scheme with the least oversampling that is safe, since that slows the factor."""
    if mesh.cut.any():
        return CutCells
    if isinstance(system, FitSystem):
        # In an ODE, Gauss's points leave just the solutions open. More would outweigh the data.
        return SquareElements if _is_ode(system) else Elements
    if not _is_determined(system, mesh):
        return Elements
    terms = (term for r in (*system.equations, *system.conditions) for term in r.terms)
    if not any(mesh.mapping.is_mixed(orders) for _, orders in terms):
        return SquareElements
    # The more closely neighbours match, the less the fastest waves grow.
    return Elements if system.has_waves else MixedElements


def why_no_form(system: System) -> str | None:
    """Why Galerkin's form would not be taken on any mesh."""
    if isinstance(form := form_of(system), str):
        return form
    if form.multipliers and system.method is None and not system.direction:
        return 'a steady problem with a constraint is collocated, unless method="galerkin"'
    if system.method == "collocation":
        return "the residuals are collocated"
    return None if system.is_steady else "space and time are solved together"


def why_not_galerkin(system: System, mesh: Mesh) -> str | None:
    if reason := why_no_form(system):
        return reason
    return None if _has_plain_cells(mesh) else "a shape cuts the cells, or an axis has a stencil"


def _prefers_galerkin(system: System, mesh: Mesh) -> bool:
    """Collocation is as fast on a line, and faster in one element that has Fourier modes.

    In a solid it has no fast solver on cells, so a doubtful form is taken there too.
    """
    if system.method is not None:
        return system.method == "galerkin" and not why_not_galerkin(system, mesh)
    is_plain_line = len(system.domain.space) < 2 and not any(e.depth for e in system.equations)
    has_waves = len(mesh) == 1 and any(basis.periodic for basis in mesh.bases)
    if is_plain_line or has_waves or why_not_galerkin(system, mesh):
        return False
    form = form_of(system)
    return isinstance(form, Form) and (len(system.domain.space) > 2 or not form.is_doubtful)


def scheme_on_cells(system: System, mesh: Mesh) -> type[Elements | Galerkin]:
    return Galerkin if _prefers_galerkin(system, mesh) else _collocation_on_cells(system, mesh)


def is_separable(mesh: Mesh, system: System) -> bool:
    """Whether fast diagonalisation can solve it."""
    is_galerkin = scheme_on_cells(system, mesh) is Galerkin
    scheme = Galerkin(system, mesh, torch.device("cpu")).matrix_free() if is_galerkin else None
    return isinstance(scheme, SeparableGalerkin)


def check_method(discretisation: Discretisation) -> None:
    """Raises if Galerkin's form is asked for, and this is not it."""
    system = discretisation.system
    if system.method == "galerkin" and not isinstance(discretisation, Galerkin):
        raise UnsuitedError(why_not_galerkin(system, discretisation.mesh))


def candidate(
    system: System, mesh: Mesh, device: torch.device, layout: Layout | None = None
) -> Discretisation:
    """The discretisation that the system's form calls for. It builds nothing yet.

    On an unbounded line, least squares would give up digits at the finite end for the far field's.
    """
    is_smooth = mesh.is_single and type(system) is System and not system.domain.is_unbounded_line
    may_give_way = system.method == "galerkin" or len(system.domain.space) > 3 - is_coupled(system)
    if is_smooth and not (may_give_way and _prefers_galerkin(system, mesh)):
        return OneElement(system, mesh, device, layout)
    return scheme_on_cells(system, mesh)(system, mesh, device, layout)


def discretise(system: System, mesh: Mesh, device: torch.device) -> Discretisation:
    """The system on a mesh, ready to be solved."""
    return candidate(system, mesh, device).checked()
