"""How a solution changes with what its residuals use, by the implicit function theorem.

The residual r(u, p) stays zero, so du = -J⁺ (∂r/∂p) dp. Each slab passes its change on to the next
through that slab's start, and the adjoint runs through the slabs in reverse.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.geometry._box import TIME
from bwler.pde._system import System
from bwler.solver.adapt._attempt import Solver
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.linear._cgls import (
    Preconditioner,
    SlowConvergenceError,
    least_norm,
    least_squares,
)
from bwler.solver.linear._choice import factorise
from bwler.solver.mesh._patch import Patch
from bwler.solver.solution._fields import Fields
from bwler.solver.time._slabs import continued, start_rows


class Slab:
    """One patch of a solution, with the problem that it solves."""

    def __init__(self, solver: Solver, system: System, patch: Patch, before: Patch | None) -> None:
        if before is not None:
            system = continued(system, system.domain._names.index(TIME), before)
        self.solver, self.patch = solver, patch
        self.grid = Collocation(system, patch.mesh, solver.device, solver.plan(patch.mesh)[0])
        self.values = patch.coeffs
        self._jacobian: Jacobian | None = None

    def residual(self) -> Tensor:
        """Unscaled, and with the graph of whatever the residuals use."""
        with torch.enable_grad():
            return self.grid.residual(self.values)

    @property
    def jacobian(self) -> Jacobian:
        if self._jacobian is None:
            rows = self.grid.linearise(self.values)
            self._jacobian = Jacobian(
                self.grid, rows, choose_scaling(self.values, rows, self.grid, None)
            )
        return self._jacobian

    def factor(self) -> Preconditioner:
        return factorise(self.jacobian, 0.0, self.solver.monitor)


def slabs(solver: Solver, system: System, fields: Fields) -> list[Slab]:
    befores = [None, *fields.patches]
    return [Slab(solver, system, *pair) for pair in zip(fields.patches, befores, strict=False)]


def tangents(solver: Solver, fields: Fields) -> list[Fields]:
    """The derivative of a solution in each of the problem's unknowns."""
    leaves = {name: x.detach().requires_grad_() for name, x in solver.system.unknowns.items()}
    found: list[list[Patch]] = [[] for _ in leaves]
    for slab in slabs(solver, replace(solver.system, unknowns=leaves), fields):
        residual, jacobian, factor = slab.residual(), slab.jacobian, slab.factor()
        for leaf, patches in zip(leaves.values(), found, strict=True):
            push = torch.zeros_like(residual)
            if residual.requires_grad:
                with torch.enable_grad():  # y · ∂r/∂p is linear in y, so its gradient is ∂r/∂p
                    y = push.clone().requires_grad_()
                    (pulled,) = torch.autograd.grad(
                        residual, leaf, y, create_graph=True, allow_unused=True
                    )
                    push = (
                        push
                        if pulled is None
                        else torch.autograd.grad(pulled, y, retain_graph=True)[0]
                    )
            push = push * jacobian.weights + (start_rows(jacobian, patches[-1]) if patches else 0)
            change = least_squares(
                jacobian, push, factor, solver.monitor, tolerance=1e-9, iterations=40
            )[0]
            patches.append(Patch(slab.grid.mesh, change * jacobian.units))
    return [Fields(fields.domain, patches) for patches in found]


class _Implicit(torch.autograd.Function):
    """Gives the solution's values as a function of its residuals, in which it is linear."""

    @staticmethod
    def forward(ctx: Any, parts: list[Slab], refusal: str | None, *residuals: Tensor) -> Any:
        ctx.parts, ctx.refusal = parts, refusal
        return tuple(slab.patch.coeffs.clone() for slab in parts)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        refusal = ctx.refusal or (
            "a second time, as create_graph=True asks" if torch.is_grad_enabled() else None
        )
        if refusal:
            raise NotImplementedError(f"a solve cannot be differentiated {refusal}")
        results, carried = [], None
        for i, slab in reversed(list(enumerate(ctx.parts))):
            jacobian, grad = slab.jacobian, grads[i] if carried is None else grads[i] + carried
            wanted = grad * jacobian.units
            try:
                multipliers = -least_norm(jacobian, wanted, slab.factor())
            except SlowConvergenceError:
                raise NotImplementedError(
                    "the adjoint of this matrix-free solve does not converge; use fewer nodes"
                ) from None
            results.append(multipliers * jacobian.weights)
            if i:
                with torch.enable_grad():
                    before = ctx.parts[i - 1].patch
                    leaf = before.coeffs.detach().requires_grad_()
                    rows = start_rows(jacobian, replace(before, coeffs=leaf))
                    (carried,) = torch.autograd.grad(rows, leaf, multipliers)
        return None, None, *reversed(results)


def with_gradients(
    solver: Solver, fields: Fields, refusal: str | None, others: Sequence[Tensor]
) -> Fields:
    """The same fields, tied to the graphs of the residuals and of `others` if they have any.

    With a `refusal`, which says what kind of solve this was, backward raises.
    """
    first = Slab(solver, solver.system, fields.patches[0], None)
    residuals = [first.residual(), *others]
    if not any(r.requires_grad for r in residuals):
        return fields
    parts = [
        first,
        *(
            Slab(solver, solver.system, *pair)
            for pair in zip(fields.patches[1:], fields.patches, strict=False)
        ),
    ]
    if refusal is None:
        residuals = [residuals[0], *(slab.residual() for slab in parts[1:])]
        for slab in parts:  # now, since an optimizer may change the tensors before backward
            _ = slab.jacobian
    with torch.enable_grad():
        values = _Implicit.apply(parts, refusal, *residuals)
    return Fields(
        fields.domain, [replace(p, coeffs=x) for p, x in zip(fields.patches, values, strict=True)]
    )
