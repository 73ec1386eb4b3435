"""Lets torch.func and forward mode through a computation that only plain autograd can follow.

The transforms see one op, whose rules are written in ops of the same kind. Each runs on plain
tensors, below all the transforms.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler._implicit import Graph, filled, leaf, pulled
from bwler._torch_internals import outside_transforms, primal_of, set_forward_mode


def key_of(tensors: Sequence[Tensor]) -> Hashable:
    return tuple((x.shape, x.resolve_conj().numpy(force=True).tobytes()) for x in tensors)


class Opaque(ABC):
    """A function of some tensors."""

    @abstractmethod
    def graph(self, inputs: Sequence[Tensor]) -> Graph:
        """Its graph at plain inputs. That must have derivatives of any order."""

    def batched(self, are_batches: Sequence[bool]) -> "Opaque | None":
        """The same with a leading dimension in all its tensors, if that is faster than a loop."""
        return None

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        return _Call.apply(self, *inputs)


class _Pull(Opaque):
    """From a function's inputs and its outputs' gradients, to those of the `wanted` inputs."""

    def __init__(self, function: Opaque, count: int, wanted: Sequence[int]) -> None:
        self._function = function
        self._count = count
        self._wanted = wanted
        self._last: tuple[Hashable, Graph] | None = None

    def graph(self, inputs: Sequence[Tensor]) -> Graph:
        key = key_of(inputs)
        if self._last is None or self._last[0] != key:
            handles, outputs = self._function.graph(inputs[: self._count])
            seeds = [*map(leaf, inputs[self._count :])]
            wanted = [handles[i] for i in self._wanted]
            slopes = filled(pulled(outputs, wanted, seeds, with_graph=True), wanted)
            self._last = key, Graph([*handles, *seeds], slopes)
        return self._last[1]

    def batched(self, are_batches: Sequence[bool]) -> Opaque | None:
        function = self._function.batched(are_batches[: self._count])
        return function and _Pull(function, self._count, self._wanted)


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(function: Opaque, *inputs: Tensor) -> Any:
        with outside_transforms(), torch.enable_grad():
            outputs = function.graph([x.detach() for x in inputs]).outputs
        return tuple(x.detach().clone() for x in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
        ctx.function, *tensors = inputs
        ctx.outputs = [(x.shape, x.dtype, x.device) for x in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        inputs = ctx.saved_tensors
        wanted = [i for i, flag in enumerate(ctx.needs_input_grad[1:]) if flag]
        found = dict(
            zip(wanted, _Pull(ctx.function, len(inputs), wanted)(*inputs, *grads), strict=True)
        )
        return None, *map(found.get, range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        """A pull is linear in its gradients, so its own pull in those is the push."""
        inputs = ctx.saved_tensors
        wanted = [i for i, x in enumerate(tangents) if x is not None]
        zeros = [torch.zeros(shape, dtype=dtype, device=at) for shape, dtype, at in ctx.outputs]
        count = len(inputs) + len(zeros)
        push = _Pull(_Pull(ctx.function, len(inputs), wanted), count, range(len(inputs), count))
        with set_forward_mode(True):  # for any transforms around this one
            primals = [primal_of(x) for x in inputs]
            return push(*primals, *zeros, *(x for x in tangents if x is not None))

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], function: Opaque, *inputs: Tensor) -> Any:
        batches = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs, in_dims[1:], strict=True)
        ]
        if batched := function.batched([dim is not None for dim in in_dims[1:]]):
            outputs = batched(*batches)
        else:
            each = (function(*entries) for entries in zip(*batches, strict=True))
            outputs = [*map(torch.stack, zip(*each, strict=True))]
        return tuple(outputs), (0,) * len(outputs)
