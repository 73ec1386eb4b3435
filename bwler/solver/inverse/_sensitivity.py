"""How a solution changes with what its residuals use, by the implicit function theorem.

The residual r(u, p) stays zero, so du = -J⁺ (∂r/∂p) dp. A march applies this to each slab in turn.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.adapt._solver import Solver
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.linear._cgls import SlowConvergenceError, least_norm, least_squares
from bwler.solver.linear._choice import factorise
from bwler.solver.linear._chords import Factored
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import refusing
from bwler.solver.time._record import Marched
from bwler.solver.time._sensitivity import SECOND_TIME, changes, residuals

# The relative accuracy of a tangent, and the most iterations for it.
_ACCURACY, _ITERATIONS = 1e-9, 40
# That of an adjoint by the forward solve's factor.
_ADJOINT_ACCURACY = 1e-11


def _grid(solver: Solver, system: System, patch: GridFunction) -> Collocation:
    known = solver.known
    layout = known.grid.layout if known and known.grid.mesh is patch.mesh else None
    return Collocation(system, patch.mesh, solver.device, solver.plan(patch.mesh)[0], layout)


def _jacobian(grid: Collocation, values: Tensor) -> Jacobian:
    rows = grid.linearise(values)
    return Jacobian(grid, rows, choose_scaling(values, rows, grid, None))


def _slope(leaf: Tensor, residual: Tensor) -> Tensor:
    """y · ∂r/∂p is linear in y, so its gradient is ∂r/∂p."""
    if not residual.requires_grad:
        return torch.zeros_like(residual)
    with torch.enable_grad():
        y = torch.zeros_like(residual, requires_grad=True)
        (pulled,) = torch.autograd.grad(residual, leaf, y, create_graph=True, allow_unused=True)
    return y.detach() if pulled is None else torch.autograd.grad(pulled, y, retain_graph=True)[0]


def tangents(solver: Solver, fields: Fields) -> list[Fields]:
    """The derivative of a solution in each of the problem's unknowns."""
    leaves = {name: x.detach().requires_grad_() for name, x in solver.system.unknowns.items()}
    system = replace(solver.system, unknowns=leaves)
    pushes = [partial(_slope, leaf) for leaf in leaves.values()]
    if isinstance(fields, Marched):
        return changes(fields, system, pushes, solver.monitor)
    (patch,) = fields.patches
    grid = _grid(solver, system, patch)
    with torch.enable_grad():
        residual = grid.residual(patch.coeffs)
    jacobian = _jacobian(grid, patch.coeffs)
    factor, found = factorise(jacobian, 0.0, solver.monitor), []
    for push in pushes:
        rows = push(residual) * jacobian.weights
        change, _ = least_squares(
            jacobian, rows, factor, solver.monitor, tolerance=_ACCURACY, iterations=_ITERATIONS
        )
        found.append(Fields(fields.domain, [GridFunction(patch.mesh, change * jacobian.units)]))
    return found


class _Change(torch.autograd.Function):
    """Zero, as a function of the residual that has the solution's derivative."""

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, jacobian: Jacobian, known: Factored | None, monitor: Monitor
    ) -> Tensor:
        ctx.jacobian, ctx.known, ctx.monitor = jacobian, known, monitor
        return jacobian.grid.zeros()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(SECOND_TIME)
        jacobian, wanted = ctx.jacobian, grad * ctx.jacobian.units
        try:
            multipliers = ctx.known and ctx.known.adjoint(jacobian, wanted, _ADJOINT_ACCURACY)
            if multipliers is None:
                multipliers = least_norm(jacobian, wanted, factorise(jacobian, 0.0, ctx.monitor))
        except SlowConvergenceError:
            raise NotImplementedError(
                "the adjoint of this matrix-free solve does not converge; use fewer nodes"
            ) from None
        return -multipliers * jacobian.weights, None, None, None


def with_gradients(
    solver: Solver, fields: Fields, refusal: str | None, others: Sequence[Tensor]
) -> Fields:
    """The same fields, tied to the graphs of the residuals and of `others` if they have any.

    With a `refusal`, which says what kind of solve this was, backward raises. The Jacobians are
    taken now, since an optimizer may change the tensors before backward.
    """
    system, first = solver.system, fields.patches[0]
    if not any([*(r.has_graph for r in system.residuals), *(x.requires_grad for x in others)]):
        return fields
    if isinstance(fields, Marched):
        graphs = [*residuals(fields, system), *others]
    else:
        grid = _grid(solver, system, first)
        with torch.enable_grad():
            graphs = [grid.residual(first.coeffs), *others]
    if not any(graph.requires_grad for graph in graphs):
        return fields
    known, factored = solver.known, None
    if known and known.has_factors and known.fit.factored and known.patch.coeffs is first.coeffs:
        jacobian, factored = known.fit.jacobian, Factored(known.fit.factored, known.fit.factor)
        factored = factored if factored.has_chords else None
    elif not (refusal or isinstance(fields, Marched)):
        jacobian = _jacobian(grid, first.coeffs)
    with torch.enable_grad():
        if refusal:
            zeros = [refusing(first.coeffs.new_zeros(()), refusal, graphs)] * len(fields.patches)
        elif isinstance(fields, Marched):
            (change,) = changes(fields, system, [lambda r: r - r.detach()], solver.monitor)
            zeros = [patch.coeffs for patch in change.patches]
        else:
            zeros = [_Change.apply(graphs[0], jacobian, factored, solver.monitor)]
        pairs = zip(fields.patches, zeros, strict=True)
        return Fields(fields.domain, [replace(p, coeffs=p.coeffs + zero) for p, zero in pairs])
