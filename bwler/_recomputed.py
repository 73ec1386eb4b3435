"""A function whose graph is made again for each pass, so that no two such graphs live at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bwler._implicit import filled, leaf, pulled, pushed


@dataclass(frozen=True)
class Recomputed:
    """It has first derivatives, in both modes. The function takes x, and uses the handles."""

    function: Callable[[Tensor], Sequence[Tensor]]
    handles: Sequence[Tensor]

    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        return _Forward.apply(self, x, *self.handles)

    @torch.enable_grad()
    def pull(self, x: Tensor, seeds: Sequence[Tensor], with_graph: bool) -> list[Tensor]:
        inputs = [leaf(x), *self.handles]
        return filled(pulled(self.function(inputs[0]), inputs, seeds, with_graph), inputs)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recomputed: Recomputed, x: Tensor, *_: Tensor) -> Any:
        ctx.arguments = recomputed, x.detach()
        return tuple(recomputed.function(x))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        return None, *_Backward.apply(*ctx.arguments, *seeds)


class _Backward(torch.autograd.Function):
    """It is linear in its seeds, and is not run on zeros."""

    @staticmethod
    def forward(ctx: Any, recomputed: Recomputed, x: Tensor, *seeds: Tensor) -> Any:
        ctx.arguments = recomputed, x, [seed.new_zeros(()).expand_as(seed) for seed in seeds]
        if not any(seed.any() for seed in seeds):
            return tuple(map(torch.zeros_like, (x, *recomputed.handles)))
        return tuple(recomputed.pull(x, seeds, with_graph=False))

    @staticmethod
    def backward(ctx: Any, *directions: Tensor) -> Any:
        recomputed, x, zeros = ctx.arguments
        seeds = [*map(leaf, zeros)]
        return None, None, *pushed(recomputed.pull(x, seeds, with_graph=True), seeds, directions)
