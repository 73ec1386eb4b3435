"""The tensors that the numbers of a box or a shape came from, if they require gradients."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


def _tensors(given: Any) -> Iterator[Tensor]:
    if isinstance(given, tuple | list):
        for entry in given:
            yield from _tensors(entry)
    elif isinstance(given, Tensor) and given.requires_grad:
        yield given


class Graphs:
    """They are kept so that a gradient in them can be refused. A pickle leaves them out."""

    def __init__(self, *given: Any) -> None:
        self.tensors = tuple(_tensors(given))

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphs, ()

    def __deepcopy__(self, memo: Any) -> "Graphs":
        return self
