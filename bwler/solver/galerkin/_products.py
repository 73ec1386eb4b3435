"""Galerkin's matrix, as products of a test function's term and a trial function's."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bwler._native import extension
from bwler.models._autograd import Term
from bwler.solver._thresholds import TINY
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._space import Space
from bwler.solver.galerkin._blocks import Rule, Tested, continuous_on
from bwler.solver.galerkin._form import Form, form_of


def _by_block(rows: Sequence[Rows]) -> Iterator[tuple[Tested, list[Rows]]]:
    for block, own in itertools.groupby(rows, lambda one: one.block):
        assert isinstance(block, Tested)
        yield block, list(own)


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
    for block, own in _by_block(rows):
        sums: dict[tuple[Term, Term], np.ndarray] = {}
        for tests, one in zip(block.in_chart, own, strict=True):
            for trial, slope in block.points.in_chart(one.coefficients).items():
                a = slope.numpy(force=True) * scales[trial[0]]
                for test, weights in tests.items():
                    key = test, trial
                    sums[key] = sums[key] + a * weights if key in sums else a * weights
        found += [Product(block.rule, *key, a) for key, a in sums.items()]
    return found


def factors_on(
    products: Sequence[Product], field: int, rule: Rule, orders: tuple[int, ...]
) -> np.ndarray:
    """The factors on a field's derivatives whose orders add up to these, as if split evenly."""
    total = np.zeros(rule.points.count)
    for own_rule, (f, test), (g, trial), factors in products:
        if own_rule is rule and f == g == field and tuple(np.add(test, trial)) == orders:
            total += factors if test == trial else -factors
    return total


def row_scales(parts: Sequence[Product], space: Space) -> np.ndarray:
    """`(fields, width)`: about one over each row's diagonal, if none of its terms cancelled.

    It is zero for an unknown that a multiplier lacks, which has no row.
    """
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
    scales = 1 / np.where(sizes > TINY**2, sizes, 1)
    form = form_of(space.system)
    for field in form.multipliers if isinstance(form, Form) else ():
        scales[field, continuous.is_highest] = 0
    return scales
