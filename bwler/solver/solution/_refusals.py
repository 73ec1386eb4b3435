"""Makes the backward pass raise where a gradient would be wrong."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

# What completes "It cannot be differentiated", and the tensors that the gradient must not reach.
Refusal = tuple[str, Sequence[Tensor]]


def refused(kind: str) -> NotImplementedError:
    return NotImplementedError(f"a solve cannot be differentiated {kind}")


class _RefusedGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kind: str, like: Tensor, *graphs: Tensor) -> Tensor:
        ctx.kind = kind
        return like.new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise refused(ctx.kind)


def refusing(x: Tensor, refusals: Iterable[Refusal]) -> Tensor:
    """Gives the same values, but a gradient that would go from them to a refused tensor raises."""
    for kind, tensors in refusals:
        if graphs := [tensor for tensor in tensors if tensor.requires_grad]:
            x = x + _RefusedGradient.apply(kind, x.detach(), *graphs)
    return x
