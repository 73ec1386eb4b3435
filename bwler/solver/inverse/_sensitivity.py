"""How a solution changes with what its residuals use, by the implicit function theorem.

The residual r(u, p) stays zero, so du = -J⁺ (∂r/∂p) dp. Time stepping applies this to each step.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import HALF_DIGITS, MARGIN
from bwler.solver.adapt._level import LevelFields, level_of
from bwler.solver.linear._factor import ExactFactor, SlowConvergenceError
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._gauss_newton import NewtonResult
from bwler.solver.schemes._choice import discretise
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import refusing
from bwler.solver.time._record import SteppedFields
from bwler.solver.time._sensitivity import SECOND_TIME, changes, residuals


def _slope(leaf: Tensor, residual: Tensor) -> Tensor:
    """Gives ∂r/∂p for a leaf p, as the gradient in y of y · ∂r/∂p."""
    if not residual.requires_grad:
        return torch.zeros_like(residual)
    with torch.enable_grad():
        y = torch.zeros_like(residual, requires_grad=True)
        (pulled,) = torch.autograd.grad(residual, leaf, y, create_graph=True, allow_unused=True)
    return y.detach() if pulled is None else torch.autograd.grad(pulled, y, retain_graph=True)[0]


def tangents(system: System, fields: Fields, monitor: Monitor) -> list[Fields]:
    """The derivative of a solution in each of the problem's unknowns."""
    leaves = {name: x.detach().requires_grad_() for name, x in system.unknowns.items()}
    system = replace(system, unknowns=leaves)
    pushes = [partial(_slope, leaf) for leaf in leaves.values()]
    if isinstance(fields, SteppedFields):
        return changes(fields, system, pushes, monitor)
    assert isinstance(fields, LevelFields)
    discretisation = fields.level.discretisation.of(system)
    values = fields.level.solved.values
    with torch.enable_grad():
        residual = discretisation.residual(values)
    jacobian = discretisation.jacobian_at(values)
    factor = discretisation.factorise(jacobian, 0.0, monitor)
    rows = (jacobian.combined(push(residual) * jacobian.weights) for push in pushes)
    steps = (factor.least_squares(jacobian, x, monitor, HALF_DIGITS / MARGIN).x for x in rows)
    mesh = discretisation.mesh
    return [Fields(fields.domain, [GridFunction(mesh, x * jacobian.units)]) for x in steps]


class _Change(torch.autograd.Function):
    """Zero, as a function of the residual that has the solution's derivative."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solved: NewtonResult, monitor: Monitor) -> Tensor:
        ctx.solved = solved
        ctx.monitor = monitor
        return solved.discretisation.zeros()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(SECOND_TIME)
        discretisation, _, jacobian, factor, _ = ctx.solved
        wanted = grad * jacobian.units
        try:
            multipliers = factor and factor.transposed_chords(jacobian, wanted)
            if multipliers is None:
                factor = discretisation.factorise(jacobian, 0.0, ctx.monitor)
                multipliers = factor.least_norm(jacobian, wanted)
        except SlowConvergenceError:
            raise NotImplementedError(
                "the adjoint of this matrix-free solve does not converge; use fewer nodes"
            ) from None
        return -jacobian.uncombined(multipliers) * jacobian.weights, None, None


def _for_backward(solved: NewtonResult) -> NewtonResult:
    """Gives what the backward pass needs of a result. The factor stays only if it can be used."""
    factor = solved.factor
    if solved.is_converged and isinstance(factor, ExactFactor) and factor.has_chords:
        return solved
    return solved._replace(jacobian=solved.discretisation.jacobian_at(solved.values), factor=None)


def _graphs(system: System, fields: Fields) -> list[Tensor]:
    """Residuals that have the graphs of all that the system uses."""
    if isinstance(fields, SteppedFields):
        return residuals(fields, system)
    first = fields.patches[0]
    system = replace(system, observations=())
    if level := level_of(fields):
        discretisation = level.discretisation.of(system)
    else:
        discretisation = discretise(system, first.mesh, fields.device)
    with torch.enable_grad():
        return [discretisation.residual(first.coeffs)]


def with_gradients(
    system: System, fields: Fields, monitor: Monitor, refusal: str | None, others: Sequence[Tensor]
) -> Fields:
    """The same fields, tied to the graphs of the residuals and of `others` if they have any.

    With a `refusal`, which says what kind of solve this was, backward raises. The Jacobians are
    taken now, since an optimizer may change the tensors before backward.
    """
    if not any([*(r.has_graph for r in system.residuals), *(x.requires_grad for x in others)]):
        return fields
    graphs = [*_graphs(system, fields), *others]
    if not any(graph.requires_grad for graph in graphs):
        return fields
    level = level_of(fields)
    solved = _for_backward(level.solved) if level and not refusal else None
    with torch.enable_grad():
        if solved:
            zeros = [_Change.apply(graphs[0], solved, monitor)]
        elif isinstance(fields, SteppedFields) and not refusal:
            (change,) = changes(fields, system, [lambda r: r - r.detach()], monitor)
            zeros = [function.coeffs for function in change.patches]
        else:
            zero = fields.patches[0].coeffs.new_zeros(())
            refused = refusing(zero, refusal or "if it did not finish", graphs)
            zeros = [refused] * len(fields.patches)
        pairs = zip(fields.patches, zeros, strict=True)
        return Fields(fields.domain, [replace(f, coeffs=f.coeffs + zero) for f, zero in pairs])
