"""Derivatives in a domain, as sums of those in the coordinates of a curved block."""

import functools
import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from bwler.solver.mesh._mapping import Orders

# A product of derivatives of the block's coordinates, each as (coordinate, orders).
_Monomial = tuple[tuple[int, Orders], ...]


@functools.cache
def units(d: int) -> tuple[Orders, ...]:
    """The first derivatives along each of d axes."""
    return tuple(tuple(int(j == k) for j in range(d)) for k in range(d))


def added(a: Orders, b: Orders) -> Orders:
    return tuple(map(operator.add, a, b))


@functools.cache
def _faa_di_bruno(orders: Orders) -> dict[Orders, Counter[_Monomial]]:
    if not any(orders):
        return {orders: Counter({(): 1})}
    firsts = units(len(orders))
    last = firsts[[*map(bool, orders)].index(True)]
    factors: dict[Orders, Counter[_Monomial]] = defaultdict(Counter)
    for inner, monomials in _faa_di_bruno(tuple(map(operator.sub, orders, last))).items():
        for monomial, count in monomials.items():
            for j, unit in enumerate(firsts):
                factors[added(inner, unit)][tuple(sorted([*monomial, (j, last)]))] += count
            for i, (j, taken) in enumerate(monomial):
                others = *monomial[:i], *monomial[i + 1 :], (j, added(taken, last))
                factors[inner][tuple(sorted(others))] += count
    return factors


def chain_rule(
    orders: Orders, inverse: Callable[[Orders], Any], least: int = 0
) -> dict[Orders, Any]:
    """A derivative in space, as a factor for each derivative in a block's coordinates.

    `inverse` gives a derivative of all those coordinates, as arrays or tensors. Derivatives of a
    total order below `least` are left out.
    """

    def product(monomial: _Monomial, count: int) -> Any:
        factors = [inverse(taken)[j] for j, taken in monomial]
        return functools.reduce(
            operator.mul, factors if count == 1 and factors else [*factors, count]
        )

    return {
        inner: functools.reduce(operator.add, itertools.starmap(product, monomials.items()))
        for inner, monomials in _faa_di_bruno(orders).items()
        if sum(inner) >= least
    }


def in_all_axes(
    orders: Orders, axes: tuple[int, ...], inverse: Callable[[Orders], Any]
) -> dict[Orders, Any]:
    """`chain_rule`, for the orders along all the axes, of which `axes` are the block's."""
    factors = {}
    for inner, factor in chain_rule(tuple(orders[k] for k in axes), inverse).items():
        in_block = dict(zip(axes, inner, strict=True))
        factors[tuple(in_block.get(k, order) for k, order in enumerate(orders))] = factor
    return factors


def cofactors(columns: list[Any]) -> list[list[Any]]:
    """The rows of a matrix's inverse, times its determinant. It has two or three `columns`."""
    if len(columns) == 2:
        a, b = columns
        return [[b[1], -b[0]], [-a[1], a[0]]]
    pairs = ((columns[j - 2], columns[j - 1]) for j in range(3))
    return [[a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)] for a, b in pairs]
