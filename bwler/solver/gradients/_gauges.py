"""The numbers in which the error of a gradient is measured."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bwler._implicit import Gradients, filled, is_built_in, leaf, leaves_of, pulled, pushed
from bwler.pde._inputs import numbers_of, shapes_in
from bwler.solver._thresholds import EPSILON, SAMPLES
from bwler.solver.gradients._traces import Setup


class Gauge:
    """Measures the gradient in one of some handles: by sample if it is a batch, else as a whole.

    Attributes:
        size: That of its numbers, and at least 1.
    """

    def __init__(self, own: Tensor, handles: Sequence[Tensor], rows: int = 1) -> None:
        self._own = own
        self._handles = handles
        self._rows = rows
        self.size = max(1.0, own.detach().abs().max().item()) if own.numel() else 1.0

    def vectors(self, gradients: Sequence[Tensor]) -> Tensor:
        """Gives `(rows, numbers)`, from the gradients in all the handles."""
        pairs = zip(self._handles, gradients, strict=True)
        return next(x for handle, x in pairs if handle is self._own).reshape(self._rows, -1)

    def directions(self, vectors: Tensor) -> Gradients:
        """The change of each handle that goes with such vectors."""
        return [vectors.view(x.shape) if x is self._own else None for x in self._handles]


class _AtLeaf(Gauge):
    """Measures it in a tensor of the user's that some of the handles were made from.

    The seeds in the user's graph are so small that `retain_grad` does not notice them.
    """

    def __init__(self, own: Tensor, handles: Sequence[Tensor], made: Sequence[Tensor]) -> None:
        super().__init__(own, handles)
        self._is_made = [any(x is y for y in made) for x in handles]

    def vectors(self, gradients: Sequence[Tensor]) -> Tensor:
        pairs = zip(gradients, self._is_made, strict=True)
        seeds = [EPSILON * x if is_made else None for x, is_made in pairs]
        (found,) = filled(pulled(self._handles, [self._own], seeds), [self._own])
        return _as_real(found).reshape(1, -1).to(gradients[0].device, torch.float64) / EPSILON

    def directions(self, vectors: Tensor) -> Gradients:
        own = self._own
        pairs = zip(self._handles, self._is_made, strict=True)
        seeds = [leaf(torch.zeros_like(x)) if is_made else None for x, is_made in pairs]
        direction = vectors.view(_as_real(own).shape)
        direction = torch.view_as_complex(direction) if own.is_complex() else direction
        slopes = pulled(self._handles, [own], seeds, with_graph=True)
        each = iter(pushed(slopes, [x for x in seeds if x is not None], [direction.to(own)]))
        return [next(each) if is_made else None for is_made in self._is_made]


def _as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def _count(tensors: Sequence[Tensor]) -> int:
    return sum(x.numel() for x in tensors)


def _has_small_graph(x: Tensor) -> bool:
    return is_built_in(x, SAMPLES) and _count(leaves_of([x])) <= max(x.numel(), SAMPLES)


def _at_leaves(handles: Sequence[Tensor], made: Sequence[Tensor]) -> list[Gauge]:
    sources = [{*map(id, leaves_of([x]))} for x in made]
    return [
        _AtLeaf(own, handles, [x for x, ids in zip(made, sources, strict=True) if id(own) in ids])
        for own in leaves_of(made)
    ]


def gauges_of(setup: Setup) -> list[Gauge]:
    """Handles that were made from fewer numbers are measured in those.

    A curve's samples cannot change in every way, and two handles may have errors that cancel.
    """
    handles = setup.inputs.handles
    batches = {id(x) for x in setup.batches}
    with torch.enable_grad():
        numbers = numbers_of(setup.posed, shapes_in(setup.task.system))
    curves = [x for x in handles if x.ndim > 2 and any(x is y for y in numbers)]
    small = [
        x for x in handles if id(x) not in batches | {*map(id, curves)} and _has_small_graph(x)
    ]
    made = [*curves, *small]
    if not _count(leaves_of(made)) < _count(made):
        made = curves
    others = [x for x in handles if not any(x is y for y in made)]
    plain = [Gauge(x, handles, len(x) if id(x) in batches else 1) for x in others]
    return plain + _at_leaves(handles, made)
