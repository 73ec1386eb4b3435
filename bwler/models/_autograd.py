"""Derivatives of any pointwise model in its points, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

# An output's index, and the order of its derivative along each axis.
Term = tuple[int, tuple[int, ...]]


class Tape:
    """One run of a model, from which all its derivatives are taken. Each is computed once.

    `outputs` has the shape `(M, outputs)`. It and the derivatives always have a graph.
    """

    def __init__(self, model: Callable[[Tensor], Tensor], points: Tensor) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self.points = points if points.requires_grad else points.clone().requires_grad_()
            self.outputs = model(self.points)
        self._gradients: dict[Term, Tensor] = {}

    def __getitem__(self, term: Term) -> Tensor:
        output, orders = term
        with torch.inference_mode(False), torch.enable_grad():
            if not any(orders):
                return self.outputs[:, output]
            k = max(k for k, order in enumerate(orders) if order)
            parent = output, (*orders[:k], orders[k] - 1, *orders[k + 1 :])
            if parent not in self._gradients:
                total = self[parent].sum()
                self._gradients[parent] = (
                    torch.autograd.grad(
                        total, self.points, create_graph=True, materialize_grads=True
                    )[0]
                    if total.requires_grad
                    else torch.zeros_like(self.points)
                )
            return self._gradients[parent][:, k]


def differentiate(
    model: Callable[[Tensor], Tensor], points: Tensor, orders: tuple[int, ...]
) -> Tensor:
    """A derivative `(M, outputs)` at points `(M, d)`."""
    tape = Tape(model, points)
    return torch.stack([tape[output, orders] for output in range(tape.outputs.shape[1])], 1)
