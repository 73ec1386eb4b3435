"""The maps from the unit square onto the blocks of a plane domain, and the chain rule for them."""

import functools
import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from bwler._native import extension
from bwler.geometry._paths import cross

# The orders of a derivative along the plane's two axes.
Pair = tuple[int, int]
# A product of derivatives of the block's coordinates, each as (coordinate, orders).
_Monomial = tuple[tuple[int, Pair], ...]

UNITS: tuple[Pair, Pair] = (1, 0), (0, 1)


def added(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@dataclass(frozen=True, eq=False)
class Maps:
    """Transfinite interpolation between each block's four sides. Points are complex numbers.

    Attributes:
        corners: `(blocks, 2, 2)`.
        bulges: `(blocks, 2, 2, terms)`. Where coordinate k is 0 or 1, the Chebyshev series in the
            other coordinate of that side less its chord.
    """

    corners: np.ndarray
    bulges: np.ndarray

    @functools.cached_property
    def _native(self) -> Any:
        return extension.solver.Maps(self.corners, self.bulges)

    def __reduce__(self) -> tuple[Any, ...]:
        return Maps, (self.corners, self.bulges)

    def __call__(self, blocks: np.ndarray, x: np.ndarray, orders: Pair = (0, 0)) -> np.ndarray:
        """A derivative of the map, at the coordinates x `(M, 2)` in each point's block."""
        return self._native.at(blocks, x, *orders, torch.get_num_threads())

    def invert(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest block to each point, and its coordinates there."""
        return self._native.invert(z, torch.get_num_threads())


@functools.cache
def _faa_di_bruno(orders: Pair) -> dict[Pair, Counter[_Monomial]]:
    if not any(orders):
        return {(0, 0): Counter({(): 1})}
    k = int(orders[0] == 0)
    found: dict[Pair, Counter[_Monomial]] = defaultdict(Counter)
    for inner, monomials in _faa_di_bruno((orders[0] - 1 + k, orders[1] - k)).items():
        for monomial, count in monomials.items():
            for j, unit in enumerate(UNITS):
                found[added(inner, unit)][tuple(sorted([*monomial, (j, UNITS[k])]))] += count
            for i, (j, own) in enumerate(monomial):
                others = *monomial[:i], *monomial[i + 1 :], (j, added(own, UNITS[k]))
                found[inner][tuple(sorted(others))] += count
    return found


def chain_rule(orders: Pair, inverse: Callable[[Pair], Any], least: int = 0) -> dict[Pair, Any]:
    """A derivative in the plane, as a factor for each derivative in a block's coordinates.

    `inverse` gives a derivative of both of those coordinates, as arrays or tensors. Derivatives of
    a total order below `least` are left out.
    """

    def product(monomial: _Monomial, count: int) -> Any:
        factors = [inverse(own)[j] for j, own in monomial]
        return functools.reduce(
            operator.mul, factors if count == 1 and factors else [*factors, count]
        )

    return {
        inner: functools.reduce(operator.add, itertools.starmap(product, monomials.items()))
        for inner, monomials in _faa_di_bruno(orders).items()
        if sum(inner) >= least
    }


class Metric:
    """The derivatives of the maps, and of their inverses, at some points."""

    def __init__(self, maps: Maps, blocks: np.ndarray, x: np.ndarray) -> None:
        self.blocks, self.x = blocks, x
        self.forward = functools.cache(functools.partial(maps, blocks, x))
        self._inverses: dict[Pair, np.ndarray] = {}

    @functools.cached_property
    def determinant(self) -> np.ndarray:
        return cross(*map(self.forward, UNITS))

    def inverse(self, orders: Pair) -> np.ndarray:
        """`(2, M)`, from the same derivative of the identity z = map(inverse(z))."""
        if orders not in self._inverses:
            factors = chain_rule(orders, self.inverse, least=2)
            rest = {UNITS[0]: 1, UNITS[1]: 1j}.get(orders, 0) - sum(
                factor * self.forward(inner) for inner, factor in factors.items()
            )
            a, b = map(self.forward, UNITS)
            with np.errstate(divide="ignore", invalid="ignore"):  # at the tip of a cusp
                found = np.stack([cross(rest, b), cross(a, rest)]) / self.determinant
            self._inverses[orders] = found
        return self._inverses[orders]

    def normals(self, axes: np.ndarray) -> np.ndarray:
        """`(M, 2)`: the unit vector across each point's line on which that coordinate is fixed."""
        gradient = np.stack([np.choose(axes, self.inverse(unit)) for unit in UNITS], 1)
        return gradient / np.hypot(*gradient.T)[:, None]
