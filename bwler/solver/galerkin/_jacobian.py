"""Galerkin's rows and their Jacobian: the blocks' outputs, summed against the test functions."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler.models._autograd import Term
from bwler.solver._thresholds import NEGLIGIBLE, TINY
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import linearly, natively
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Rule, Tested, continuous_on, rule_in_cells
from bwler.solver.galerkin._continuous import Continuous


def by_block(rows: Sequence[Rows]) -> Iterator[tuple[Tested, list[Rows]]]:
    for block, own in itertools.groupby(rows, lambda one: one.block):
        assert isinstance(block, Tested)
        yield block, list(own)


class Testing:
    """The linear map from some blocks' outputs `(..., points)` to rows `(..., fields * width)`."""

    def __init__(self, blocks: Sequence[Tested], continuous: Continuous, fields: int) -> None:
        self._continuous = continuous
        self._fields = fields
        groups = [group for block in blocks for group in block.groups()]
        self._terms = extension.solver.Terms(fields, groups, 1)

    def apply(self, outputs: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._terms.adjoint(outputs, threads).reshape(len(outputs) * self._fields, -1)
        return self._continuous.gathered(by_cell).reshape(len(outputs), -1)

    def adjoint(self, rows: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._continuous.spread(rows.reshape(len(rows) * self._fields, -1))
        return self._terms.apply(by_cell.reshape(len(rows), -1), threads)

    def __call__(self, outputs: Tensor) -> Tensor:
        rows = linearly(self.apply, self.adjoint, outputs.reshape(-1, outputs.shape[-1]))
        return rows.view(*outputs.shape[:-1], -1)


def testing_of(space: Space, given: Sequence[Block]) -> Testing:
    """A block may be given several times in a row."""
    blocks = tuple(block for block in dict.fromkeys(given) if isinstance(block, Tested))
    if blocks not in space.memo:
        space.memo[blocks] = Testing(blocks, continuous_on(space.layout), space.shape[0])
    return space.memo[blocks]


class Product(NamedTuple):
    """A part of the Jacobian: a test's term times a trial's, summed with these factors."""

    rule: Rule
    test: Term
    trial: Term
    factors: np.ndarray

    @property
    def order(self) -> int:
        return max(*self.test[1], *self.trial[1])


def products(rows: Sequence[Rows], scales: Sequence[float]) -> list[Product]:
    """Lists the products of some rows, in the chart, for fields over these scales."""
    found = []
    for block, own in by_block(rows):
        sums: dict[tuple[Term, Term], np.ndarray] = {}
        for tests, one in zip(block.in_chart, own, strict=True):
            for trial, slope in block.points.in_chart(one.coefficients).items():
                a = slope.numpy(force=True) * scales[trial[0]]
                for test, weights in tests.items():
                    key = test, trial
                    sums[key] = sums[key] + a * weights if key in sums else a * weights
        found += [Product(block.rule, *key, a) for key, a in sums.items()]
    return found


class Summed:
    """The linear map of some products, from `(batch, trial fields * size)` to rows."""

    def __init__(self, parts: Sequence[Product], space: Space, trial_fields: int) -> None:
        self._continuous = continuous_on(space.layout)
        self._fields = space.shape[0]
        by_rule: dict[Rule, list[Product]] = {rule_in_cells(space.layout): []}
        for part in parts:
            by_rule.setdefault(part.rule, []).append(part)
        groups = [self._group(rule, own) for rule, own in by_rule.items()]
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

    def apply(self, x: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._native.apply(x, threads).reshape(len(x) * self._fields, -1)
        return self._continuous.gathered(by_cell).reshape(len(x), -1)

    def adjoint(self, rows: np.ndarray, threads: int) -> np.ndarray:
        by_cell = self._continuous.spread(rows.reshape(len(rows) * self._fields, -1))
        return self._native.adjoint(by_cell.reshape(len(rows), -1), threads)


def row_scales(parts: Sequence[Product], space: Space) -> np.ndarray:
    """`(fields, width)`: about one over each row's diagonal, if none of its terms cancelled."""
    sums: dict[Rule, dict[Term, np.ndarray]] = {}
    for rule, (field, test), (_, trial), a in parts:
        halves, odd = np.divmod(np.add(test, trial), 2)
        sizes = np.abs(a)
        if odd.any():
            points = rule.points
            sizes *= points.of_elements(((2 / space.mesh.widths[points.cells]) ** odd).prod(1))
        own = sums.setdefault(rule, {})
        term = field, tuple(halves.tolist())
        own[term] = own[term] + sizes if term in own else sizes
    groups = [
        (
            sampler,
            [(*term, a, sampler) for term, a in own.items()],
            np.ones(rule.points.count),
            None,
        )
        for rule, own in sums.items()
        for sampler in [rule.sampler(1, 2)]
    ]
    continuous = continuous_on(space.layout)
    if not groups:
        return np.ones((space.shape[0], continuous.width))
    ones = np.ones((1, sum(rule.points.count for rule in sums)))
    squares = extension.solver.Terms(space.shape[0], groups, 1).adjoint(
        ones, torch.get_num_threads()
    )
    sizes = continuous.sizes(squares.reshape(space.shape))
    return 1 / np.where(sizes > TINY**2, sizes, 1)


class TestedJacobian(Jacobian):
    """It is square on the continuous functions. `rows` are still the outputs at the points."""

    def __init__(self, space: Space, rows: list[Rows], scaling: Scaling) -> None:
        self.continuous = continuous_on(space.layout)
        self._testing = testing_of(space, [one.block for one in rows])
        if scaling.sums is None:
            self.products = products(rows, scaling.fields.tolist())
            scales = torch.from_numpy(row_scales(self.products, space)).to(space.device)
            scaling = scaling._replace(sums=scales.flatten())
        assert scaling.sums is not None
        self.row_scales = scaling.sums
        super().__init__(space, rows, scaling)

    @functools.cached_property
    def products(self) -> list[Product]:
        return products(self.rows, self.scaling.fields.tolist())

    @functools.cached_property
    def _summed(self) -> Summed:
        return Summed(self.products, self.space, self.space.shape[0])

    def combined(self, weighted: Tensor) -> Tensor:
        return self._testing(weighted) * self.row_scales

    def uncombined(self, y: Tensor) -> Tensor:
        flat = (y * self.row_scales).reshape(-1, y.shape[-1])
        return natively(self._testing.adjoint, flat).view(*y.shape[:-1], -1)

    def weighted_changes(self, x: Tensor) -> Tensor:
        return super().apply(x)

    def apply(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, self.space.unknowns)
        rows = linearly(self._summed.apply, self._summed.adjoint, flat)
        return rows.view(*x.shape[:-2], -1) * self.row_scales

    def adjoint(self, y: Tensor) -> Tensor:
        flat = natively(self._summed.adjoint, (y * self.row_scales).reshape(-1, y.shape[-1]))
        return flat.view(*y.shape[:-1], *self.space.shape)

    def is_symmetric(self) -> bool:
        """Whether it has one field, and is its own transpose but for rounding and `row_scales`."""
        if self.space.shape[0] > 1:
            return False
        if not (unequal := [part for part in self.products if part.test != part.trial]):
            return True
        summed = Summed(unequal, self.space, 1)
        threads = torch.get_num_threads()
        roots = np.sqrt(self.row_scales.numpy(force=True))
        x = roots * np.sin(np.arange(len(roots)) ** 2.0)[None]
        image = summed.apply(self.continuous.coefficients(x, threads), threads)
        transposed = self.continuous.moments(summed.adjoint(x, threads), threads)
        return bool(np.abs(roots * (image - transposed)).max() <= NEGLIGIBLE)

    def restricted(self, x: Tensor) -> Tensor:
        """Its factors see only what the continuous functions do of x."""
        return x

    def terms(self, x: Tensor) -> list[list[Tensor]]:
        """Has one group, with a term for each derivative in each output."""
        groups = super().terms(x)
        zeros = [torch.zeros_like(one.values) for one in self.rows]
        terms = [
            self.combined(torch.cat([*zeros[:i], term, *zeros[i + 1 :]]))
            for i, group in enumerate(groups)
            for term in group
        ]
        return [terms]

    def cell_sums(self, y: Tensor) -> np.ndarray:
        return self.continuous.shares @ y.cpu().numpy().reshape(self.space.shape[0], -1).sum(0)

    def by_cell(self, y: Tensor, with_data: bool = False) -> np.ndarray:
        return self.cell_sums(y.square())
