"""The product of Galerkin's matrix with a batch of functions, without the matrix.

Each cell samples its trial functions, multiplies, and sums against its test functions, with one
small product along each axis. On the CPU the extension does that within the cache. Elsewhere torch
does, on cells that are padded to one shape.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.models._autograd import Term
from bwler.solver.discretise._points import linearly, natively
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Rule, continuous_on, rule_in_cells
from bwler.solver.galerkin._continuous import shape_table
from bwler.solver.galerkin._products import Product


def _by_rule(parts: Sequence[Product], space: Space) -> dict[Rule, list[Product]]:
    by_rule: dict[Rule, list[Product]] = {rule_in_cells(space.layout): []}
    for part in parts:
        by_rule.setdefault(part.rule, []).append(part)
    return by_rule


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
        groups = [self._group(rule, own) for rule, own in _by_rule(parts, space).items()]
        self._native = extension.solver.Products(self._fields, trial_fields, groups)

    @staticmethod
    def _group(rule: Rule, parts: list[Product]) -> tuple[Any, ...]:
        tests = [*dict.fromkeys(part.test for part in parts)]
        trials = [*dict.fromkeys(part.trial for part in parts)]
        return (
            (rule.sampler(1), tests),
            (rule.points.native([orders for _, orders in trials]), trials),
            [(tests.index(x.test), trials.index(x.trial), x.factors) for x in parts],
        )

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


def _along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Applies a matrix `(elements, m, n)` along each axis of `(batch, elements, n, ...)`."""
    for matrix in matrices:
        x = torch.einsum("ben...,emn->be...m", x, matrix)
    return x


class _PaddedRule:
    """The products of one rule. All its elements have the most points along each axis."""

    def __init__(self, rule: Rule, parts: Sequence[Product]) -> None:
        points = self._points = rule.points
        most = points.counts.max(0)
        self._rows = [
            line.starts[:, None] + np.minimum(np.arange(n), line.counts[:, None] - 1)
            for line, n in zip(points.lines, most, strict=True)
        ]
        spare = points.counts - np.indices(most).T[..., None, :]
        is_point = spare.min(-1).T > 0
        self.cells = points.tensor(points.cells)
        self._trials = {x.trial: self._matrices(x.trial, is_test=False) for x in parts}
        self._tests = {x.test: self._matrices(x.test, is_test=True) for x in parts}
        self._factors: dict[Term, list[tuple[Term, Tensor]]] = {test: [] for test in self._tests}
        for _, test, trial, factors in parts:
            padded = np.zeros((*factors.shape[:-1], *is_point.shape))
            padded[..., is_point] = factors
            self._factors[test].append((trial, points.tensor(padded)))

    def _matrices(self, term: Term, is_test: bool) -> list[Tensor]:
        points = self._points
        mesh = points.mesh
        matrices = []
        for k, (line, order) in enumerate(zip(points.lines, term[1], strict=True)):
            table = (
                shape_table(mesh, k, line, order) if is_test else line.modes(mesh.most[k], order)
            )
            metric = (2 / mesh.widths[points.cells, k, None, None]) ** order
            matrix = points.tensor(table[self._rows[k]] * metric)
            matrices.append(matrix.mT if is_test else matrix)
        return matrices

    def add(self, x: Tensor, sums: list[Tensor]) -> None:
        """Adds to each field's sums, from `(batch, fields, cells, ...)`."""
        samples = {
            term: _along_axes(x[:, term[0]].index_select(1, self.cells), matrices)
            for term, matrices in self._trials.items()
        }
        for test, parts in self._factors.items():
            total = torch.stack([a * samples[trial] for trial, a in parts]).sum(0)
            tested = _along_axes(total, self._tests[test])
            sums[test[0]] = sums[test[0]].index_add(1, self.cells, tested)


class PaddedSum(Summed):
    def __init__(self, parts: Sequence[Product], space: Space, trial_fields: int) -> None:
        self._space = space
        self._trial_fields = trial_fields
        self._rules = [_PaddedRule(rule, own) for rule, own in _by_rule(parts, space).items()]
        basis = continuous_on(space.layout).basis.tocoo()
        self._width = basis.shape[1]
        self._in_cells, self._unknowns, self._weights = (
            torch.from_numpy(x).to(space.device) for x in (basis.row, basis.col, basis.data)
        )

    def apply(self, x: Tensor) -> Tensor:
        mesh = self._space.mesh
        padded = mesh.padded(x.unflatten(1, (self._trial_fields, -1)))
        sums = [torch.zeros_like(padded[:, 0])] * self._space.shape[0]
        for rule in self._rules:
            rule.add(padded, sums)
        entries = mesh.packed(torch.stack(sums, 1)).index_select(2, self._in_cells) * self._weights
        rows = entries.new_zeros(*entries.shape[:2], self._width)
        return rows.index_add(2, self._unknowns, entries).flatten(1)

    def adjoint(self, rows: Tensor) -> Tensor:
        with torch.enable_grad():
            x = rows.new_zeros(len(rows), self._trial_fields * self._space.mesh.size)
            image = self.apply(x.requires_grad_())
        return torch.autograd.grad(image, x, rows)[0] if image.requires_grad else x.detach()


def summed(parts: Sequence[Product], space: Space, trial_fields: int) -> Summed:
    return (FusedSum if space.device.type == "cpu" else PaddedSum)(parts, space, trial_fields)
