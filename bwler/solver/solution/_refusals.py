"""Makes the backward pass raise where a gradient would be wrong."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Shape
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._moving_jumps import jumps_with_fields, placing_jumps

_OF_GEOMETRY = (
    "in a box's bound, a shape or the place of a slice. Detach that tensor, and take "
    "differences of solves or map the domain to a fixed one"
)
_OF_A_JUMP = "in the place of a jump. Detach that tensor, or smooth the jump, as with torch.sigmoid"
_WITH_A_FIELD_JUMP = (
    "if a residual jumps with the fields' values. Smooth the jump, as with torch.sigmoid"
)


class _RefusedGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kind: str, like: Tensor, *graphs: Tensor) -> Tensor:
        ctx.kind = kind
        return like.new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise NotImplementedError(f"a solve cannot be differentiated {ctx.kind}")


def refusing(x: Tensor, kind: str, graphs: Sequence[Tensor]) -> Tensor:
    """Gives the same values, but a gradient that would reach the `graphs` through them raises."""
    graphs = [graph for graph in graphs if graph.requires_grad]
    return x + _RefusedGradient.apply(kind, x.detach(), *graphs) if graphs else x


def refusing_geometry(
    x: Tensor, domain: Domain, shapes: Sequence[Shape], *others: Tensor
) -> Tensor:
    """Refuses gradients in the numbers of the domain and of some shapes, and in the `others`."""
    return refusing(x, _OF_GEOMETRY, [*domain.tensors(shapes), *others])


def refusing_jumps(x: Tensor, system: System, residual: Residual, fields: Fields) -> Tensor:
    """Refuses the gradients that would miss the movement of one of a residual's jumps."""
    coeffs = [patch.coeffs for patch in fields.patches if patch.coeffs.requires_grad]
    if residual.meets_graph or residual.where:
        x = refusing(x, _OF_A_JUMP, placing_jumps(system, residual, fields.detached()))
    if coeffs and jumps_with_fields(system, residual, fields.detached()):
        x = refusing(x, _WITH_A_FIELD_JUMP, coeffs)
    return x


@torch.enable_grad()
def with_refusals(system: System, posed: Domain, fields: Fields) -> Fields:
    """Makes the fields refuse every wrong gradient. `posed` is the domain as the user made it."""
    zero = refusing_geometry(fields.patches[0].coeffs.new_zeros(()), posed, system.shapes)
    for residual in system.residuals:
        zero = refusing_jumps(zero, system, residual, fields)
    if not zero.requires_grad:
        return fields
    return Fields(fields.domain, [replace(p, coeffs=p.coeffs + zero) for p in fields.patches])
