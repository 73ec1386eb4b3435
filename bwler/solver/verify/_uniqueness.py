"""Whether the equations and conditions leave some change of the solution free."""

import math
from typing import NamedTuple

import numpy as np
import torch

from bwler.axes._axis import EXACT
from bwler.geometry._domain import TIME
from bwler.pde._parts import whole_of
from bwler.pde._system import System
from bwler.solver._thresholds import CLEARLY, HALF_DIGITS, MARGIN, ROUGH, UNRESOLVED
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._singular_vectors import SingularVectors
from bwler.solver.factors._sparse_qr import LEAST_PIVOT
from bwler.solver.mesh._mesh import Mesh

# Among light data, whose effect the rounding of the other rows hides, a mode is free below this.
_FREE_AMONG_DATA = 1e-7
# With too few initial conditions, a mode's terms cancel if this share of them is left.
_CANCELS_IN_TIME = 0.3


class Freedom(NamedTuple):
    """A change of the solution that nothing determines.

    Attributes:
        is_certain: Whether the problem's form shows it too, or the mode is free down to rounding.
        is_resonance: Whether no condition seems to be missing.
        floating: The fields to which any constant can be added.
    """

    message: str
    is_certain: bool = True
    is_resonance: bool = False
    floating: tuple[int, ...] = ()


def _hint(system: System, k: int) -> str | None:
    """Gives a hint if axis k has fewer conditions than equations of its order usually take."""
    domain = system.domain
    order = system.order(k)
    name = system.domain.names[k]
    counts = [
        sum(len(c.are_complex) for c in system.conditions if ((k, side),) in c.faces)
        for side in (0, 1)
    ]
    if sum(counts) >= order:
        return None
    kind = f"{'initial' if name == TIME else 'boundary'} condition"
    wanted = f"{order} {kind}s" if order > 1 else f"one {kind}"
    bare = [side for side in ((0,) if name == TIME else (0, 1)) if not counts[side]] or [0]
    places = " or ".join(f"box.face({domain.describe(((k, side),))})" for side in bare)
    return (
        f"an equation of order {order} in {name} takes {wanted} but has {sum(counts)}, so add "
        f"one on {places}"
    )


def missing_conditions(system: System) -> dict[str, str]:
    """A hint for each axis that lacks conditions, among those whose ends are all their boundary."""
    domain = system.domain
    others = {*domain.periodic, *domain.stretches, *(domain.space if domain.shapes else ())}
    hints = {name: _hint(system, k) for k, name in enumerate(domain.names) if k not in others}
    return {name: hint for name, hint in hints.items() if hint}


def _bare_shapes(system: System) -> list[str]:
    """Boundaries that lack the condition which every equation of second order in space takes.

    A polynomial across a hole would hide that, by continuing the solution smoothly through it.
    """
    domain = system.domain
    covered = {face for condition in system.conditions for face in condition.faces}
    if not all(system.order(k) > 1 for k in domain.space):
        return []
    return [
        domain.describe(s)
        for s in domain.shapes
        if s not in covered and len(domain.cover(s, 32)[0])
    ]


def _has_conditions_at_one_end(system: System) -> bool:
    ends = {face for condition in system.conditions for face in condition.faces}
    is_counted = sum(c.outputs for c in system.conditions) == np.sum(system.orders)
    has_others = system.observations or system.integrals
    return system.domain.is_interval and len(ends) == 1 and bool(is_counted) and not has_others


def is_initial_value_problem(jacobian: Jacobian) -> bool:
    """Whether it is a regular ODE with its conditions at one end, which has just one solution."""
    system = jacobian.space.system
    if not _has_conditions_at_one_end(system):
        return False
    leading = [
        a.abs()
        for rows in jacobian.rows
        if rows.block.residual.is_equation
        for (field, orders), a in rows.coefficients.items()
        if orders == system.orders[field]
    ]
    # A coefficient that stays within two digits of its largest does not vanish between the points.
    is_regular = all(a.min() > a.max() / MARGIN**2 for a in leading)
    return len(leading) == len(system.fields) and is_regular


def _open_boundary(system: System, mesh: Mesh) -> Freedom | None:
    if bare := _bare_shapes(system):
        remedy = "add one with on=shape.boundary"
        return Freedom(f"the solution is not unique, since {bare[0]} has no condition: {remedy}.")
    if (k := mesh.unmatched_axis()) is not None:
        return Freedom(
            "the solution is not unique, since a shape cuts one end of the periodic axis "
            f"{system.domain.names[k]} but not the other: add its copy at the other end."
        )
    return None


def _floating(jacobian: Jacobian) -> tuple[int, ...]:
    """The fields to which a constant of size 1 can be added at no cost but rounding."""
    space = jacobian.space
    each = torch.eye(space.shape[0], **EXACT).to(space.device)[..., None]
    changes = jacobian.apply(space.constant(len(space.mesh) ** -0.5) * each).norm(dim=1)
    is_free = changes < LEAST_PIVOT + MARGIN * space.regularisation
    return tuple(np.flatnonzero(is_free.cpu().numpy()).tolist())


def _has_thin_cells(system: System, mesh: Mesh) -> bool:
    """Whether some cells are so thin that this alone gives singular values at rounding level."""
    thin = HALF_DIGITS ** (1 / max(*system.space_orders, 2))
    return bool((mesh.extents.min(0) < thin * mesh.extents.max(0)).any())


def _free_residual(
    discretisation: Discretisation, jacobian: Jacobian, lacks_conditions: bool
) -> float:
    """Gives the singular value below which a mode is free, allowing for what softens it.

    A fin is softer along its length by its aspect ratio squared, and a beam by that squared. A good
    conductor within a poor one nearly floats, so the level moves halfway, in digits, to meet it.
    """
    level = discretisation.free_residual(lacks_conditions)
    mesh = discretisation.mesh
    lengths = [mesh.lengths[k] for k in mesh.domain.space] or [1.0]
    aspect = max(lengths) / min(lengths)
    if lacks_conditions:
        return level
    power = 2 if discretisation.shape[0] == 1 else 4
    # Where the box is clearly slender, a part has singular values like those of a free mode.
    softness = min(CLEARLY / aspect, 1) ** power / math.sqrt(jacobian.contrast())
    return max(level * softness, min(level, LEAST_PIVOT / MARGIN))


def _cancels(
    discretisation: Discretisation, singular_vectors: SingularVectors, missing: dict[str, str]
) -> bool:
    """Whether a mode's terms cancel, but for the mesh's error in representing it.

    Less evidence is needed where the count of the conditions falls short.
    """
    mode = singular_vectors.vectors[-1]
    residual = singular_vectors.values[-1].item()
    allowed = (
        max(discretisation.mesh.tails(mode)) if TIME in missing else discretisation.mode_error(mode)
    )
    if not residual < allowed:
        return False
    terms = (term for group in singular_vectors.jacobian.terms(mode) for term in group)
    size = math.hypot(*(term.norm().item() for term in terms))
    share = _CANCELS_IN_TIME if TIME in missing else 2 * ROUGH if missing else UNRESOLVED
    return residual < size * share


def _remedy(
    system: System, field: str, missing: dict[str, str], is_short: bool, is_floating: bool
) -> str:
    if missing:
        return "; ".join(missing.values())
    if is_short:
        return "there are fewer equations than fields, so add one"
    if is_floating:
        corner = system.domain.describe(tuple((k, 0) for k in range(len(system.domain.names))))
        return (
            "any constant can be added to it, as with only Neumann or periodic conditions. Fix its "
            f"mean with problem.integral(lambda s: s.{field}), add a Dirichlet condition, or fix "
            f"its value at one point with on=box.face({corner})"
        )
    return (
        "add a condition on it. If none is missing, the problem is at a resonance, or is too "
        "ill-conditioned for so few nodes"
    )


def _free_mode(discretisation: Discretisation, singular_vectors: SingularVectors) -> Freedom | None:
    system = discretisation.system
    floating = _floating(singular_vectors.jacobian)
    if not floating and _has_thin_cells(system, discretisation.mesh):
        return None
    missing = missing_conditions(system)
    is_short = sum(equation.outputs for equation in system.equations) < len(system.fields)
    is_rounding = singular_vectors.values[-1].item() <= _free_residual(
        discretisation, singular_vectors.jacobian, bool(missing)
    )
    if not (
        floating or is_short or is_rounding or _cancels(discretisation, singular_vectors, missing)
    ):
        return None
    largest = int(discretisation.visible(singular_vectors.vectors[-1]).norm(dim=1).argmax())
    field = whole_of(system.fields[floating[0] if floating else largest])
    remedy = _remedy(system, field, missing, is_short, bool(floating))
    lacks_rows = bool(missing) or is_short
    is_resonance = not (lacks_rows or floating)
    return Freedom(
        f"the solution is not unique, since nothing determines {field}: {remedy}.",
        is_certain=is_rounding or not is_resonance,
        is_resonance=is_resonance,
        floating=() if lacks_rows else floating,
    )


def why_not_unique(singular_vectors: SingularVectors) -> Freedom | None:
    """Says what is missing, if the last vector solves the linearised problem with no data."""
    discretisation = singular_vectors.jacobian.space
    assert isinstance(discretisation, Discretisation)
    if discretisation.system.observations:
        is_free = singular_vectors.values[-1].item() < _FREE_AMONG_DATA
        return Freedom("the data do not determine the solution.") if is_free else None
    system = discretisation.system
    mesh = discretisation.mesh
    return _open_boundary(system, mesh) or _free_mode(discretisation, singular_vectors)
