"""Whether the equations and conditions leave some change of the solution free."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.geometry._domain import TIME
from bwler.pde._parts import whole_of
from bwler.pde._system import System
from bwler.solver.discretise._collocation import EXTENSION
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._chords import Factored
from bwler.solver.linear._protocol import Factor
from bwler.solver.nonlinear._gauss_newton import Fit

# A constant of size 1 that changes the scaled residual by less than this is free.
_FLOATING = 1e-14
# Cells that are this much thinner than others have singular values at the level of rounding anyway,
# in an equation of second order.
_THIN = 1e-4
# A mode is not free above this singular value. Among light data it is free below the second.
_STIFF, _FREE_AMONG_DATA = 1e-5, 1e-7
# A residual that is nothing but rounding: in one element, and where weak rows magnify it.
_NOTHING = 1e-14, 1e-10
# Beyond this aspect ratio of the box it is less, down to the second number.
_SLENDER, _LEAST_NOTHING = 30, 1e-15
# It is also this far below that of the smoothest function which is no solution.
_BELOW_SMOOTH = 0.1
# A mode's terms cancel if this share of them is left: with too few initial conditions, with too few
# others, and with enough.
_CANCELS = 0.3, 2e-3, 1e-4
# Two problems are alike if a mode's residual differs by less than this factor, or if two chords
# leave less than this share of it.
_ALIKE, _LEFT = 1.5, 0.01
# A coefficient that stays above this share of its largest value does not vanish between the points.
_REGULAR = 0.01


class SoftModes(NamedTuple):
    """The few unit vectors that J shrinks most, and by how much. The softest comes last."""

    jacobian: Jacobian
    vectors: Tensor
    singular_values: Tensor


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


def _softest_in_the_domain(fit: Fit) -> SoftModes:
    """Inverse iteration in the norm over the domain, which ignores a cut cell's other values."""
    grid = fit.jacobian.grid
    mode = torch.randn(grid.shape, generator=torch.Generator().manual_seed(0), **EXACT).to(
        grid.device
    )
    for _ in range(3):
        mode = fit.factor(grid.integrals(mode)[None])[0]
        mode = mode / grid.visible(mode).norm()
    image = fit.jacobian.by_cell(fit.jacobian.apply(mode), with_data=True).sum()
    return SoftModes(fit.jacobian, mode[None], mode.new_tensor([math.sqrt(image)]))


def soft_modes(fit: Fit) -> SoftModes:
    """Finds them by preconditioned subspace iteration."""
    jacobian, shape = fit.jacobian, fit.jacobian.grid.shape
    if isinstance(fit.factor, Factor) and fit.factor.is_exact:
        return _softest_in_the_domain(fit)
    count = min(4, jacobian.grid.unknowns)
    start = torch.randn(count, *shape, generator=torch.Generator().manual_seed(0), **EXACT)
    vectors = fit.factor(start.to(fit.values))
    for sweep in range(4):
        # Steps with J itself correct the factor, whose rounding hides singular values below 1e-7.
        better = fit.factor(vectors)
        better = better / better.flatten(1).norm(dim=1).reshape(-1, *[1] * len(shape))
        both = torch.cat([better, fit.factor(jacobian.adjoint(jacobian.apply(better)))])
        basis = torch.linalg.qr(both.flatten(1).T).Q.T
        images = jacobian.apply(basis.unflatten(1, shape))
        images = torch.nn.functional.pad(images, (0, max(0, len(basis) - images.shape[1])))
        mixtures, singular_values, _ = torch.linalg.svd(images, full_matrices=False)
        vectors = (mixtures[:, -count:].T @ basis).unflatten(1, shape)
        if singular_values[-1] > _STIFF and sweep > 0:
            break
    return SoftModes(jacobian, vectors, singular_values[-count:])


def carried_over(soft: SoftModes, fit: Fit) -> SoftModes | None:
    """For a fit with the factor of a like problem. None if the two are not alike on the softest
    mode, as near a resonance, where that factor would hide an error."""
    jacobian, mode = fit.jacobian, soft.vectors[-1]
    if fit.factored and Factored(fit.factored, fit.factor).has_chords:
        for _ in range(2):  # what the chord method leaves of an error in that mode
            mode = mode - fit.factor(fit.factored.adjoint(jacobian.apply(mode))[None])[0]
        is_alike = jacobian.grid.visible(mode).norm() < _LEFT
        return soft._replace(jacobian=jacobian) if is_alike else None
    old, new = (x.apply(mode).norm().item() for x in (soft.jacobian, jacobian))
    if not old / _ALIKE < new < old * _ALIKE:
        return None
    return SoftModes(jacobian, soft.vectors, soft.singular_values * (new / old))


def _missing_conditions(system: System) -> dict[str, str]:
    """The axes that have fewer conditions than equations of their order usually take."""
    domain, hints = system.domain, {}
    for k, name in enumerate(domain.names):
        order = system.order(k)
        sides = [
            side
            for condition in system.conditions
            for side in (0, 1)
            for _ in range(len(condition.are_complex) * (((k, side),) in condition.faces))
        ]
        if (
            k in (*domain.periodic, *domain.stretches)
            or len(sides) >= order
            or (domain.shapes and name != TIME)
        ):
            continue
        kind = f"{'initial' if name == TIME else 'boundary'} condition"
        wanted = f"{order} {kind}s" if order > 1 else f"one {kind}"
        bare = [side for side in ((0,) if name == TIME else (0, 1)) if side not in sides] or [0]
        places = " or ".join(f"box.face({domain.describe(((k, side),))})" for side in bare)
        hints[name] = (
            f"an equation of order {order} in {name} takes {wanted} but has {len(sides)}, so add "
            f"one on {places}"
        )
    return hints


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


def is_initial_value_problem(jacobian: Jacobian) -> bool:
    """Whether it is a regular ODE with its conditions at one end, which has just one solution."""
    system = jacobian.grid.system
    ends = {face for condition in system.conditions for face in condition.faces}
    if len(system.domain.names) > 1 or len(ends) != 1 or system.domain.stretches:
        return False
    if system.is_all_at_once or system.domain.region or system.integrals:
        return False
    leading = [
        a.abs()
        for rows in jacobian.rows
        if rows.block.residual.is_equation
        for (field, orders), a in rows.coefficients.items()
        if orders == system.orders[field]
    ]
    is_counted = sum(c.outputs for c in system.conditions) == sum(n for (n,) in system.orders)
    is_explicit = len(leading) == len(system.fields)
    return is_counted and is_explicit and all(a.min() > _REGULAR * a.max() for a in leading)


def why_not_unique(soft: SoftModes) -> Freedom | None:
    """Says what is missing, if the softest mode solves the linearised problem with no data.

    A grid seldom holds such a mode exactly. So it also counts if its terms cancel almost wholly,
    and what is left is no more than the grid's error in representing it. Less evidence is needed
    where the count of the conditions falls short.
    """
    jacobian, system = soft.jacobian, soft.jacobian.grid.system
    mode, residual = soft.vectors[-1], soft.singular_values[-1].item()
    missing, mesh = _missing_conditions(system), jacobian.grid.mesh
    if system.is_all_at_once and system.observations:
        # The data's rows are so light that rounding in the others hides more of their effect.
        is_free = residual < _FREE_AMONG_DATA
        return Freedom("the data do not determine the solution.") if is_free else None
    if bare := _bare_shapes(system):
        remedy = "add one with on=shape.boundary"
        return Freedom(f"the solution is not unique, since {bare[0]} has no condition: {remedy}.")
    if (k := mesh.unmatched_axis()) is not None:
        name = system.domain.names[k]
        return Freedom(
            f"the solution is not unique, since a shape cuts one end of the periodic axis {name} "
            "but not the other: add its copy at the other end."
        )
    constants = (
        jacobian.grid.constant(len(mesh) ** -0.5)
        * torch.eye(len(mode), **EXACT).to(mode)[..., None]
    )
    is_floating = (
        jacobian.apply(constants).norm(dim=1) < _FLOATING + 10 * EXTENSION * mesh.cut.any()
    ).tolist()
    thin = _THIN ** (2 / max(*system.space_orders, 2))
    if (mesh.extents.min(0) < thin * mesh.extents.max(0)).any() and not any(is_floating):
        return None
    size = math.hypot(*(term.norm().item() for terms in jacobian.terms(mode) for term in terms))
    is_one_grid = jacobian.grid.is_one_grid
    nothing = _NOTHING[not is_one_grid]
    if not is_one_grid and not missing:  # rows are as long as the highest mode's derivative
        smoothest = (2 * mesh.extents / mesh.lengths / mesh.counts**2)[:, system.domain.space]
        nothing = min(nothing, _BELOW_SMOOTH * smoothest.min(initial=1) ** max(system.space_orders))
    lengths = np.array(mesh.lengths)[list(system.domain.space)]
    if not missing and len(lengths) and (aspect := lengths.max() / lengths.min()) > _SLENDER:
        # A fin is softer along its length by the square of that, and a beam by the fourth power.
        nothing = max(nothing * (_SLENDER / aspect) ** (2 if len(mode) == 1 else 4), _LEAST_NOTHING)
    share = _CANCELS[0 if TIME in missing else 1 if missing else 2]
    is_one_cell = system.is_instant and mesh.is_single and bool(system.domain.space)
    cancels = (is_one_grid or TIME in missing or is_one_cell) and residual < size * share
    is_free = (
        any(is_floating) or residual <= nothing or (cancels and residual < max(mesh.tails(mode)))
    )
    is_short = sum(e.outputs for e in system.equations) < len(system.fields)
    if not is_free and not is_short:
        return None

    index = int(jacobian.grid.visible(mode).norm(dim=1).argmax())
    index = is_floating.index(True) if any(is_floating) else index
    field = whole_of(system.fields[index])
    if missing:
        remedy = "; ".join(missing.values())
    elif is_short:
        remedy = "there are fewer equations than fields, so add one"
    elif is_floating[index]:
        corner = system.domain.describe(tuple((k, 0) for k in range(len(mesh.bases))))
        remedy = (
            "any constant can be added to it, as with only Neumann or periodic conditions. Fix its "
            f"mean with problem.integral(lambda s: s.{field}), add a Dirichlet condition, or fix "
            f"its value at one point with on=box.face({corner})"
        )
    else:
        remedy = (
            "add a condition on it. If none is missing, the problem is at a resonance, or is too "
            "ill-conditioned for so few nodes"
        )
    is_resonance = not (missing or is_short or any(is_floating))
    return Freedom(
        f"the solution is not unique, since nothing determines {field}: {remedy}.",
        is_certain=not is_resonance or residual <= nothing,
        is_resonance=is_resonance,
        floating=() if missing or is_short else tuple(np.flatnonzero(is_floating).tolist()),
    )
