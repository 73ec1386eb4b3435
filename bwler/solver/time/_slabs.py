"""How a slab of time follows on from the one before it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis
from bwler.geometry._shapes import fixed
from bwler.pde._residual import Derivatives, Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.mesh._fields import Patch

_TAYLOR = 3


class Start(Derivatives):
    """The function of the condition that a slab begins as the one before it ends."""

    def __init__(self, before: Patch, terms: tuple[Term, ...]) -> None:
        super().__init__(terms)
        self.before = before
        self._known: dict[int, tuple[Tensor, list[Tensor]]] = {}

    def values(self, patch: Patch, points: Tensor) -> list[Tensor]:
        found = {orders: patch(points, orders) for orders in {orders for _, orders in self.terms}}
        return [found[orders][:, field] for field, orders in self.terms]

    def __call__(self, state: State) -> list[Tensor]:
        points = state._points
        if id(points) not in self._known:
            self._known[id(points)] = points, self.values(self.before, points)
        wanted = self._known[id(points)][1]
        return [state._term(term) - x for term, x in zip(self.terms, wanted, strict=True)]


def continued(system: System, k: int, before: Patch) -> System:
    """The problem on a later slab, where `before` takes the place of the initial conditions."""
    matching = system.matching(k, at_seam=False)
    assert matching is not None
    start = Residual(
        Start(before, tuple(sorted(matching.terms))), "the start", (((k, 0),),), has_data=False
    )
    lasting = (
        replace(c, faces=tuple(f for f in c.faces if k not in dict(fixed(f))))
        for c in system.conditions
    )
    return replace(system, conditions=(*(c for c in lasting if c.faces), start))


def extrapolated(before: Patch, k: int, time: Axis) -> Patch:
    """A guess at the next slab: the first terms of the Taylor series at the end of `before`."""
    line, time = before.values.movedim(k + 1, -1), time._resized(_TAYLOR)
    elapsed, end = (time._nodes() - time.lower).to(line.device), line.new_tensor([time.lower])
    terms = [
        ops.bary_interp(line, end, before.axes[k], order) * elapsed**order / math.factorial(order)
        for order in range(_TAYLOR)
    ]
    axes = (*before.axes[:k], time, *before.axes[k + 1 :])
    return replace(before, axes=axes, values=sum(terms[1:], terms[0]).movedim(-1, k + 1))


def start_rows(jacobian: Jacobian, change: Patch) -> Tensor:
    """What a change of the slab before does to the scaled residual."""
    parts: list[Tensor] = []
    pending: list[Tensor] = []
    for (block, values, _), weight in zip(jacobian.rows, jacobian.scaling.weights, strict=True):
        if isinstance(start := block.residual.function, Start):
            pending = pending or start.values(change, block.coordinates)
            parts.append(-block.unflatten(pending.pop(0)) * weight)
        else:
            parts.append(torch.zeros_like(values))
    return torch.cat([part.flatten() for part in parts])
