"""The numbers of a box or a shape as one tensor, if any of them requires gradients."""

from typing import Any

import torch
from torch import Tensor


def has_graph(given: Any) -> bool:
    if isinstance(given, tuple | list):
        return any(map(has_graph, given))
    return isinstance(given, Tensor) and given.requires_grad


def stacked(given: Any) -> Tensor:
    if isinstance(given, tuple | list):
        return torch.stack([stacked(entry).squeeze() for entry in given])
    return torch.as_tensor(given, dtype=torch.float64, device="cpu").clone()


def uniform(given: Any, owner: str) -> Any:
    """One number for what a residual has at each of its points, such as an unknown."""
    if not isinstance(given, Tensor) or given.ndim != 1 or len(given) < 2:
        return given
    if (given != given[0]).any():
        raise ValueError(
            f"{owner} needs a number, but got values from {given.min().item():g} to "
            f"{given.max().item():g}. In a residual, make it of unknowns and of number parameters"
        )
    return given[0]


class Graphs:
    """A pickle leaves the tensor out."""

    def __init__(self, numbers: Tensor | None = None) -> None:
        self.numbers = numbers

    @classmethod
    def of(cls, given: Any) -> "Graphs":
        """Takes nested lists of numbers and tensors."""
        numbers = stacked(given) if has_graph(given) else None
        return cls(numbers if has_graph(numbers) else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphs, ()

    def __deepcopy__(self, memo: Any) -> "Graphs":
        return self
