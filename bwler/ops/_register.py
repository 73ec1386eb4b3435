"""Registers a torch op that every kind of automatic differentiation sees through.

torch's documented routes each miss something. `register_autograd` has no forward mode, and there
gives zero. An `autograd.Function` with a `jvp` cannot be compiled, and gives zero when forward
mode is nested. So the rules go where those of torch's own ops are: in the op's Autograd kernel,
which handles one level of differentiation and leaves the other levels to the dispatcher.

A round trip through the dispatcher costs more than a small kernel, so plain tensors go around it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bwler import _torch_internals as internals

_LIBRARY = torch.library.Library("bwler", "FRAGMENT")


def _needs_gradient(tensors: tuple[Tensor, ...]) -> bool:
    return any(tensor.requires_grad for tensor in tensors) and internals.records_gradients()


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
    """Defines `torch.ops.bwler.<name>`, and returns a function that does the same.

    The op's tensor arguments come first. The rules are called as `backward(grad, needs_grad,
    *args)` and `jvp(tangents, *args)`, with one entry for each tensor. A `linear` op saves no
    tensors, and its rules get None in their place.
    """
    name = _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    op = getattr(torch.ops.bwler, name).default
    count = schema.count("Tensor ")

    def redispatch(keyset: Any, args: tuple[Any, ...]) -> Tensor:
        with internals.below_autograd():
            return op.redispatch(keyset & internals.AFTER_AUTOGRAD, *args)

    def forward(ctx: Any, keyset: Any, *args: Any) -> Tensor:
        tensors, ctx.options = (None,) * count if linear else args[:count], args[count:]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        if keyset is None:
            return kernel(*args)
        ctx.save_for_forward(*tensors)
        # A Function switches both modes off, but the enclosing torch.func levels need them.
        with torch.enable_grad(), internals.set_forward_mode(True):
            return redispatch(keyset, args)

    def pull_back(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        grads: tuple[Tensor | None, ...] = (None,) * count
        if grad is not None:
            needs = ctx.needs_input_grad[1 : 1 + count]
            grads = backward(grad, needs, *ctx.saved_tensors, *ctx.options)
        return (None, *grads, *(None for _ in ctx.options))

    def push_forward(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        # Dropping this level's tangents leaves those of the enclosing levels.
        with internals.set_forward_mode(True):
            primals = [
                t if t is None else internals.unpack_dual(t, 0)[0] for t in ctx.saved_tensors
            ]
            return jvp(tangents[:count], *primals, *ctx.options)

    rules: dict[str, Any] = {"forward": forward, "backward": pull_back, "jvp": push_forward}
    function: Any = type(
        f"Bwler{name.title()}",
        (internals.SingleLevelFunction,),
        {key: staticmethod(rule) for key, rule in rules.items()},
    )

    def differentiable(keyset: Any, *args: Any) -> Tensor:
        if not (internals.in_transform() or _needs_gradient(args[:count])):
            return redispatch(keyset, args)  # a Function would only cost time
        with internals.single_level_functions():
            return function.apply(keyset, *args)

    def call(*args: Any) -> Tensor:
        if not internals.is_plain(*args[:count]):
            return op(*args)
        return function.apply(None, *args) if _needs_gradient(args[:count]) else kernel(*args)

    for device in ("CPU", "CUDA"):
        _LIBRARY.impl(name, kernel, device)
    _LIBRARY.impl(name, differentiable, "Autograd", with_keyset=True)
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_vmap(op, vmap, lib=_LIBRARY)
    return call
