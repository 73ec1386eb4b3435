"""Whether the equations and conditions leave some change of the solution free."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.pde import Problem
from bwler.pde._box import TIME
from bwler.solver._gauss_newton import Fit
from bwler.solver._spectra import tails


class SoftModes(NamedTuple):
    """The few unit vectors that J shrinks most, and by how much. The softest comes last."""

    vectors: Tensor
    singular_values: Tensor


def soft_modes(fit: Fit) -> SoftModes:
    """Finds them by preconditioned subspace iteration."""
    jacobian, shape = fit.jacobian, fit.jacobian.grid.shape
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
        if singular_values[-1] > 1e-5 and sweep > 0:
            break
    return SoftModes(vectors, singular_values[-count:])


def _missing_conditions(problem: Problem) -> dict[str, str]:
    """The axes that have fewer conditions than equations of their order usually take."""
    box, hints = problem.domain, {}
    for k, name in enumerate(box._names):
        order = problem._order(k)
        sides = [
            side
            for condition in problem._conditions
            for side in (0, 1)
            for _ in range(problem._findings[condition].outputs * (((k, side),) in condition.faces))
        ]
        if k in box._periodic or len(sides) >= order:
            continue
        kind = f"{'initial' if name == TIME else 'boundary'} condition"
        wanted = f"{order} {kind}s" if order > 1 else f"one {kind}"
        bare = [side for side in ((0,) if name == TIME else (0, 1)) if side not in sides] or [0]
        places = " or ".join(f"box.face({box._describe(((k, side),))})" for side in bare)
        hints[name] = (
            f"an equation of order {order} in {name} takes {wanted} but has {len(sides)}, so add "
            f"one on {places}"
        )
    return hints


def why_not_unique(fit: Fit, soft: SoftModes) -> str | None:
    """Says what is missing, if the softest mode solves the linearised problem with no data.

    A grid seldom holds such a mode exactly. So it also counts if its terms cancel almost wholly,
    and what is left is no more than the grid's error in representing it. Less evidence is needed
    where the count of the conditions falls short.
    """
    jacobian, problem = fit.jacobian, fit.jacobian.grid.problem
    mode, residual = soft.vectors[-1], soft.singular_values[-1].item()
    missing = _missing_conditions(problem)
    size = math.hypot(*(term.norm().item() for terms in jacobian.terms(mode) for term in terms))
    cancels = residual < size * (0.3 if TIME in missing else 2e-3 if missing else 1e-4)
    if residual > 1e-14 and not (cancels and residual < max(tails(mode, jacobian.grid.axes))):
        return None

    index = int(mode.flatten(1).norm(dim=1).argmax())
    field, constant = problem.fields[index], torch.zeros_like(mode)
    constant[index] = mode[index].numel() ** -0.5
    if missing:
        remedy = "; ".join(missing.values())
    elif sum(problem._findings[equation].outputs for equation in problem._equations) < len(
        problem.fields
    ):
        remedy = "there are fewer equations than fields, so add one"
    elif jacobian.apply(constant).norm() < 1e-12:
        corner = problem.domain._describe(tuple((k, 0) for k in range(mode.ndim - 1)))
        remedy = (
            "any constant can be added to it, as with only Neumann or periodic conditions. Add a "
            f"Dirichlet condition, or fix its value at one point with on=box.face({corner})"
        )
    else:
        remedy = (
            "add a condition on it. If none is missing, the problem is at a resonance, or is too "
            "ill-conditioned for so few nodes"
        )
    return f"the solution is not unique, since nothing determines {field}: {remedy}."
