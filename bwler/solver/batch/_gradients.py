"""Ties the solved samples of a piece to the tensors that require gradients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.solver._thresholds import MARGIN
from bwler.solver.batch._plan import Patches, Plan
from bwler.solver.batch._samples import Samples, pieces
from bwler.solver.mesh._grid_function import chosen
from bwler.solver.time._sensitivity import SECOND_TIME


def graph_bytes(plan: Plan) -> float:
    """About those of one sample. A residual's graph keeps some twenty numbers for each point."""
    return 20 * 8 * plan.points * plan.runs


def _with_graph(plan: Plan, samples: Samples, accuracy: float, patches: Patches) -> list[Tensor]:
    with torch.enable_grad():
        again, is_solved = plan.solve(samples, accuracy, patches)
    if not is_solved.all():
        raise ArithmeticError(
            "a sample's equations do not converge as far as its gradient needs. Solve that sample "
            "in a call of its own"
        )
    return [patch.coeffs for patch in again]


class _Recomputed(torch.autograd.Function):
    """Keeps no graph. Its backward pass solves again, from the result and a few samples at once."""

    @staticmethod
    def forward(
        ctx: Any, plan: Plan, samples: Samples, goal: float, patches: Patches, *values: Tensor
    ) -> Any:
        ctx.arguments = plan, samples, goal, patches
        ctx.save_for_backward(*values)
        return tuple(patch.coeffs.detach() for patch in patches)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(SECOND_TIME)
        plan, samples, goal, patches = ctx.arguments
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad[4:], strict=True)
        leaves = [x.detach().requires_grad_(is_needed) for x, is_needed in pairs]
        samples = samples.holding(dict(zip(samples.parameters, leaves, strict=True)), len(samples))
        seeds = [replace(x, coeffs=grad) for x, grad in zip(patches, grads, strict=True)]
        for some in pieces(range(len(samples)), max(int(5e8 / graph_bytes(plan)), 1)):
            known = chosen(patches, len(samples), some)
            with torch.enable_grad():
                again = _with_graph(plan, samples.take(some), goal / MARGIN, known)
            _check_unchanged(again, known, goal)
            if any(x.requires_grad for x in again):
                torch.autograd.backward(
                    again, [x.coeffs for x in chosen(seeds, len(samples), some)]
                )
        return None, None, None, None, *(leaf.grad for leaf in leaves)


def _check_unchanged(again: Sequence[Tensor], known: Patches, goal: float) -> None:
    gap = torch.stack([(x - y.coeffs).norm() for x, y in zip(again, known, strict=True)]).norm()
    if gap > MARGIN * goal * torch.stack([patch.coeffs.norm() for patch in known]).norm():
        raise RuntimeError(
            "the residuals have changed since this batch was solved, and a batch of its size runs "
            "them again for its gradient. Call backward() before you change what they use"
        )


def with_gradients(
    plan: Plan, samples: Samples, goal: float, patches: Patches, keeps_graph: bool
) -> Patches:
    """A graph must be kept if the residuals use tensors that require gradients, beside these."""
    if keeps_graph:
        coeffs: Sequence[Tensor] = _with_graph(plan, samples, goal / MARGIN, patches)
    else:
        values = [parameter.value for parameter in samples.parameters.values()]
        coeffs = _Recomputed.apply(plan, samples.holding({}, len(samples)), goal, patches, *values)
    return [replace(patch, coeffs=x) for patch, x in zip(patches, coeffs, strict=True)]
