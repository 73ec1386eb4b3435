"""How a slab of time follows on from the one before it."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import fixed
from bwler.pde._residual import Derivatives, Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.mesh._bases import multiply
from bwler.solver.mesh._patch import Patch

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
        Start(before, tuple(sorted(matching.terms))),
        "the start",
        (((k, 0),),),
        terms=matching.terms,
        has_data=False,
    )
    lasting = (
        replace(c, faces=tuple(f for f in c.faces if k not in dict(fixed(f))))
        for c in system.conditions
    )
    return replace(system, conditions=(*(c for c in lasting if c.faces), start))


def extrapolated(before: Patch, k: int, upper: float) -> Patch:
    """A guess up to a later time: the first terms of the Taylor series at the end of `before`."""
    mesh, basis = before.mesh, before.mesh.bases[k]
    later = mesh.spanning(k, mesh.upper[0, k], upper)
    later = later.with_counts(np.where(np.arange(len(mesh.bases)) == k, _TAYLOR, mesh.counts))
    elapsed = (basis.axis(_TAYLOR)._nodes() + 1) * later.widths[0, k] / mesh.widths[0, k]
    ends = (
        torch.from_numpy(basis.modes(np.ones(1), mesh.most[k], order)) for order in range(_TAYLOR)
    )
    values = sum(elapsed[:, None] ** n / math.factorial(n) * end for n, end in enumerate(ends))
    matrix = (basis.analysis(_TAYLOR) @ values).to(before.coeffs.device)
    factors = [matrix if j == k else None for j in range(len(mesh.bases))]
    return Patch(later, later.packed(multiply(mesh.padded(before.coeffs), factors)))


def start_rows(jacobian: Jacobian, change: Patch) -> Tensor:
    """What a change of the slab before does to the scaled residual."""
    parts: list[Tensor] = []
    pending: list[Tensor] = []
    for (block, values, _, _), weight in zip(jacobian.rows, jacobian.scaling.weights, strict=True):
        if isinstance(start := block.residual.function, Start):
            pending = pending or start.values(change, block.coordinates)
            parts.append(-block.spread(pending.pop(0)) * weight)
        else:
            parts.append(torch.zeros_like(values))
    return torch.cat(parts)
