"""The product of Galerkin's matrix with a batch of functions, without the matrix.

Each cell samples its trial functions, multiplies, and sums against its test functions, with one
small product along each axis. On the CPU the extension does that within the cache. Elsewhere torch
does, on cells that are padded to one shape.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.models._autograd import Term
from bwler.solver.discretise._padded import PaddedSampler, SparseMap, Tables
from bwler.solver.discretise._points import linearly, natively
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Rule, continuous_on, rule_in_cells
from bwler.solver.galerkin._continuous import shape_tables
from bwler.solver.galerkin._products import Product
from bwler.solver.mesh._mapping import Orders


def _by_rule(parts: Sequence[Product], space: Space) -> dict[Rule, list[Product]]:
    by_rule: dict[Rule, list[Product]] = {rule_in_cells(space.layout): []}
    for part in parts:
        by_rule.setdefault(part.rule, []).append(part)
    return by_rule


def _fused(
    parts: Sequence[Product],
    space: Space,
    trial_fields: int,
    trial_sampler: Callable[[Rule, list[Orders]], Any],
) -> Any:
    groups = []
    for rule, own in _by_rule(parts, space).items():
        tests = [*dict.fromkeys(part.test for part in own)]
        trials = [*dict.fromkeys(part.trial for part in own)]
        sampler = trial_sampler(rule, [orders for _, orders in trials])
        factors = [(tests.index(x.test), trials.index(x.trial), x.factors) for x in own]
        groups.append(((rule.sampler(1), tests), (sampler, trials), factors))
    return extension.solver.Products(space.shape[0], trial_fields, groups)


def on_shapes(parts: Sequence[Product], space: Space, trial_fields: int) -> Any:
    """The extension's product, between the cells' coefficients of the `shapes` on both sides."""
    return _fused(parts, space, trial_fields, lambda rule, x: rule.sampler(max([1, *map(max, x)])))


class Summed(ABC):
    """The linear map of some products, from `(batch, trial fields * size)` to rows.

    A product's factors may have the same leading dimension, so that each sample has its own matrix.
    """

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Autograd can follow it."""

    @abstractmethod
    def adjoint(self, rows: Tensor) -> Tensor: ...


class FusedSum(Summed):
    def __init__(self, parts: Sequence[Product], space: Space, trial_fields: int) -> None:
        self._continuous = continuous_on(space.layout)
        self._fields = space.shape[0]
        self._native = _fused(parts, space, trial_fields, lambda rule, x: rule.points.native(x))

    def _apply(self, x: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._native.apply(x, threads).reshape(len(x) * self._fields, -1)
        return self._continuous.gathered(by_cell).reshape(len(x), -1)

    def _adjoint(self, rows: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._continuous.spread(rows.reshape(len(rows) * self._fields, -1))
        return self._native.adjoint(by_cell.reshape(len(rows), -1), threads)

    def apply(self, x: Tensor) -> Tensor:
        return linearly(self._apply, self._adjoint, x)

    def adjoint(self, rows: Tensor) -> Tensor:
        return natively(self._adjoint, rows)


class _PaddedRule:
    """The products of one rule."""

    def __init__(self, rule: Rule, parts: Sequence[Product]) -> None:
        points = rule.points
        self._trials = PaddedSampler(Tables.at(points), points.device)
        self._tests = PaddedSampler(shape_tables(points), points.device)
        self._factors: dict[Term, list[tuple[Term, Tensor]]] = {}
        for _, test, trial, factors in parts:
            self._factors.setdefault(test, []).append((trial, points.tensor(factors)))

    def add(self, x: Tensor, sums: list[Tensor]) -> None:
        """Adds to each field's sums, from `(batch, fields, size)`."""
        sample = functools.cache(lambda term: self._trials.apply(x[:, term[0]], term[1]))
        for (field, orders), parts in self._factors.items():
            total = torch.stack([a * sample(trial) for trial, a in parts]).sum(0)
            sums[field] = sums[field] + self._tests.transposed(total, orders)


class PaddedSum(Summed):
    def __init__(self, parts: Sequence[Product], space: Space, trial_fields: int) -> None:
        self._space = space
        self._trial_fields = trial_fields
        self._rules = [_PaddedRule(rule, own) for rule, own in _by_rule(parts, space).items()]
        self._gathered = SparseMap(continuous_on(space.layout).basis.T, space.device)

    def apply(self, x: Tensor) -> Tensor:
        x = x.unflatten(1, (self._trial_fields, -1))
        sums = [torch.zeros_like(x[:, 0])] * self._space.shape[0]
        for rule in self._rules:
            rule.add(x, sums)
        return self._gathered(torch.stack(sums, 1)).flatten(1)

    def adjoint(self, rows: Tensor) -> Tensor:
        with torch.enable_grad():
            x = rows.new_zeros(len(rows), self._trial_fields * self._space.mesh.size)
            image = self.apply(x.requires_grad_())
        return torch.autograd.grad(image, x, rows)[0] if image.requires_grad else x.detach()


def summed(parts: Sequence[Product], space: Space, trial_fields: int) -> Summed:
    return (FusedSum if space.device.type == "cpu" else PaddedSum)(parts, space, trial_fields)
