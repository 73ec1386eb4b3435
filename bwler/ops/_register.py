"""Registers a torch op that every kind of automatic differentiation sees through.

torch's documented routes each miss something. `register_autograd` has no forward mode, and there
gives zero. An `autograd.Function` with a `jvp` cannot be compiled, and gives zero when forward
mode is nested. So the rules go where those of torch's own ops are: in the op's Autograd kernel,
which handles one level of differentiation and leaves the other levels to the dispatcher.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.autograd.function import _SingleLevelFunction

_LIBRARY = torch.library.Library("bwler", "DEF")


def _has_derivatives(tensors: tuple[Tensor, ...]) -> bool:
    return (
        forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))
    )


def register(
    schema: str,
    *,
    kernel: Callable[..., Tensor],
    fake: Callable[..., Tensor],
    vmap: Callable[..., tuple[Tensor, int]],
    backward: Callable[..., tuple[Tensor | None, ...]],
    jvp: Callable[..., Tensor],
    linear: bool = False,
) -> Callable[..., Tensor]:
    """Defines `torch.ops.bwler.<name>`. Its tensor arguments come first.

    The rules are called as `backward(grad, needs_grad, *args)` and `jvp(tangents, *args)`, with one
    entry for each tensor. A `linear` op saves no tensors, and its rules get None in their place.
    """
    name = _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    op = getattr(torch.ops.bwler, name).default
    count = sum(str(argument.type) == "Tensor" for argument in op._schema.arguments)

    def forward(ctx: Any, keyset: Any, *args: Any) -> Tensor:
        tensors, ctx.options = (None,) * count if linear else args[:count], args[count:]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        # A Function switches both modes off, but the enclosing torch.func levels need them.
        with (
            torch.enable_grad(),
            _set_fwd_grad_enabled(True),
            torch._C._AutoDispatchBelowAutograd(),
        ):
            return op.redispatch(keyset & torch._C._after_autograd_keyset, *args)

    def pull_back(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        grads: tuple[Tensor | None, ...] = (None,) * count
        if grad is not None:
            needs = ctx.needs_input_grad[1 : 1 + count]
            grads = backward(grad, needs, *ctx.saved_tensors, *ctx.options)
        return (None, *grads, *(None for _ in ctx.options))

    def push_forward(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        # Dropping this level's tangents leaves those of the enclosing levels.
        with _set_fwd_grad_enabled(True):
            primals = [t if t is None else torch._unpack_dual(t, 0)[0] for t in ctx.saved_tensors]
            return jvp(tangents[:count], *primals, *ctx.options)

    rules: dict[str, Any] = {"forward": forward, "backward": pull_back, "jvp": push_forward}
    function: Any = type(
        f"Bwler{name.title()}",
        (_SingleLevelFunction,),
        {key: staticmethod(rule) for key, rule in rules.items()},
    )

    def differentiable(keyset: Any, *args: Any) -> Tensor:
        if not _has_derivatives(args[:count]):  # then a Function would only cost time
            with torch._C._AutoDispatchBelowAutograd():
                return op.redispatch(keyset & torch._C._after_autograd_keyset, *args)
        with enable_single_level_autograd_function():
            return function.apply(keyset, *args)

    for device in ("CPU", "CUDA"):
        _LIBRARY.impl(name, kernel, device)
    _LIBRARY.impl(name, differentiable, "Autograd", with_keyset=True)
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_vmap(op, vmap, lib=_LIBRARY)
    return op
