"""A loss's gradient and Hessian products, as flat real vectors over all the parameters."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Closure = Callable[[], Tensor]

# The numbers that one tensor of a batched product may hold.
_BATCH_NUMBERS = 1 << 20


class Objective(ABC):
    """A closure that has faster ways to its value and derivatives than autograd through it."""

    @abstractmethod
    def __call__(self) -> Tensor: ...

    @abstractmethod
    def value(self) -> float: ...

    @abstractmethod
    def loss_and_gradients(self) -> tuple[Tensor, list[Tensor]]:
        """This process's part of both."""

    @abstractmethod
    def hessian(self) -> Any:
        """An object with the attributes and methods of `Hessian`."""


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    if len(tensors) == 1 and (x := tensors[0]).is_floating_point() and not x.is_sparse:
        return x.flatten().clone()
    parts = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in tensors]
    device = parts[0].device
    return torch.cat([(x.to_dense() if x.is_sparse else x).reshape(-1).to(device) for x in parts])


def assign(params: Sequence[Tensor], vector: Tensor) -> None:
    targets = [torch.view_as_real(p.detach()) if p.is_complex() else p.detach() for p in params]
    for target, part in zip(targets, vector.split([x.numel() for x in targets]), strict=True):
        target.copy_(part.view(target.shape))


def evaluate(closure: Closure) -> Tensor:
    """The loss, with its graph. A PINN's closure needs autograd even for the value."""
    with torch.enable_grad():
        loss = closure()
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
        raise TypeError(f"the closure must return the loss as a tensor of one number, got {loss!r}")
    return loss


def total(closure: Closure, part: Tensor) -> Tensor:
    """The sum over all processes, where the closure gives only this one's part of the loss."""
    return closure.total(part) if hasattr(closure, "total") else part


def value(closure: Closure) -> float:
    if isinstance(closure, Objective):
        return closure.value()
    return total(closure, evaluate(closure).detach()).item()


def _gradients(
    loss: Tensor, params: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor]:
    try:
        return torch.autograd.grad(loss, params, create_graph=create_graph, materialize_grads=True)
    except RuntimeError as error:
        if "backward through the graph a second time" not in str(error):
            raise
        raise ValueError(
            "the closure must build the loss anew and return it, without calling backward()"
        ) from error


def loss_and_gradients(closure: Closure, params: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    if isinstance(closure, Objective):
        loss, grads = closure.loss_and_gradients()
    else:
        loss = evaluate(closure)
        grads = list(_gradients(loss, params))
    if hasattr(closure, "total"):
        grads = [grad.clone(memory_format=torch.contiguous_format) for grad in grads]
        assign(grads, total(closure, flatten(grads).to(loss.device)))
    return total(closure, loss.detach()), grads


class Hessian:
    """The loss and its first two derivatives, at the parameters' present values."""

    def __init__(self, closure: Closure, params: Sequence[Tensor]) -> None:
        loss = evaluate(closure)
        if not loss.requires_grad:
            raise ValueError("the closure's loss has no gradient; do not detach it or call .item()")
        self._params, self._largest, self._batches = list(params), 1, True

        def note(saved: Tensor) -> Tensor:
            self._largest = max(self._largest, saved.numel())
            return saved.detach()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
            self._gradient = flatten(_gradients(loss, self._params, create_graph=True))
        self._closure, self.loss = closure, total(closure, loss.detach().reshape(()))
        self.gradient = total(closure, self._gradient.detach())

    def __call__(self, vector: Tensor) -> Tensor:
        return total(self._closure, self._part(vector))

    def _part(self, vector: Tensor) -> Tensor:
        if not self._gradient.requires_grad:
            return torch.zeros_like(vector)
        products = torch.autograd.grad(
            self._gradient, self._params, vector, retain_graph=True, allow_unused=True
        )
        pairs = zip(products, self._params, strict=True)
        return flatten([torch.zeros_like(p) if x is None else x for x, p in pairs])

    def batch(self, vectors: Tensor) -> Tensor:
        """The product with each row."""
        size = _BATCH_NUMBERS // max(self._largest, vectors.shape[1])
        if size > 1 and self._batches:
            try:
                return total(self._closure, torch.vmap(self._part, chunk_size=size)(vectors))
            except RuntimeError as error:
                self._batches = False
                warnings.warn(
                    f"Hessian products run one at a time, since torch.vmap failed: {error}",
                    stacklevel=2,
                )
        return total(self._closure, torch.stack([self._part(vector) for vector in vectors]))


def hessian_of(closure: Closure, params: Sequence[Tensor]) -> Hessian:
    return closure.hessian() if isinstance(closure, Objective) else Hessian(closure, params)
