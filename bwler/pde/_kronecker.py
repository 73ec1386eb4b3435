"""Kronecker products of one-dimensional maps, laid out as lists of calls on fixed buffers.

Running such a list takes no autograd, no new memory and hardly any Python.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.axes import Axis
from bwler.models._autograd import Term
from bwler.ops import _matrices, _rules
from bwler.ops._matrices import Folded, FormTerm

Call = Callable[[], Any]
# For a pair of terms, a number at each point. A missing pair is zero.
Couplings = dict[tuple[int, int], Tensor]


class Derivative(NamedTuple):
    """At an axis's own nodes, by the op."""

    axis: Axis
    order: int

    def call(self, given: Tensor, out: Tensor, transposed: bool, adds: bool) -> Call:
        name = "stencil" if self.axis._has_stencil else "derivative"
        along = partial(_rules.along, given, 1, self.axis._key, name, self.order, transposed)
        put = out.add_ if adds else out.copy_
        return lambda: put(along())


class Matrix:
    """Its entries are (nodes, points)."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries

    @cached_property
    def folded(self) -> tuple[Folded, Folded] | None:
        return _matrices.folded_pair(self.entries.T)

    def call(self, given: Tensor, out: Tensor, transposed: bool, adds: bool) -> Call:
        if self.folded:
            return _matrices.folded_product(self.folded[transposed], given, out, adds)
        matrix, beta = self.entries.T if transposed else self.entries, int(adds)
        if given.shape[2] == 1:
            return partial(out[..., 0].addmm_, given[..., 0], matrix.contiguous(), beta=beta)
        if len(given) == 1:
            return partial(out[0].addmm_, matrix.T.contiguous(), given[0], beta=beta)
        return partial(out.baddbmm_, matrix.T.expand(len(given), -1, -1), given, beta=beta)


# None is the identity.
Factor = Matrix | Derivative | None


def _lines(grid: Tensor, k: int) -> Tensor:
    return grid.view(math.prod(grid.shape[:k]), grid.shape[k], -1)


class _Step(NamedTuple):
    """A factor along dimension k. Each side has a grid for the way there, and one for back."""

    factor: Factor
    k: int
    source: tuple[Tensor, Tensor]
    target: tuple[Tensor, Tensor]
    adds: bool  # on the way back

    def call(self, back: bool) -> Call:
        given, out = (self.target[1], self.source[1]) if back else (self.source[0], self.target[0])
        adds = back and self.adds
        if self.factor is None:
            return partial(out.add_ if adds else out.copy_, given)
        return self.factor.call(_lines(given, self.k), _lines(out, self.k), back, adds)


def pointwise(couplings: Couplings, samples: Tensor, weights: Tensor) -> list[Call]:
    """weights[a] = Σ_b couplings[a, b] samples[b]."""
    calls: list[Call] = []
    for a, out in enumerate(weights):
        pairs = [(couplings[a, b], z) for b, z in enumerate(samples) if (a, b) in couplings]
        calls.append(partial(torch.mul, *pairs[0], out=out) if pairs else out.zero_)
        calls += [partial(out.addcmul_, *pair) for pair in pairs[1:]]
    return calls


def _factorised(
    terms: Sequence[Term],
    shape: Sequence[int],
    sizes: Sequence[int],
    factor: Callable[[int, int], Factor],
) -> tuple[dict[tuple[int, int], Factor], list[tuple[Any, ...]]]:
    """Returns the factors by dimension and order, and each term's path from `shape` to `sizes`."""
    # First what shrinks the grid, and of the rest what the most terms share.
    dims = sorted(
        range(len(sizes)),
        key=lambda k: (sizes[k] >= shape[k], len({o[k] for _, o in terms})),
    )
    factors = {(k, n): factor(k, n) for k in dims for n in {o[k] for _, o in terms}}
    # A path is a field, and then the factors so far.
    ends: list[tuple[Any, ...]] = [
        (field, *([(k, o[k]) for k in dims if factors[k, o[k]] is not None] or [(0, 0)]))
        for field, o in terms
    ]
    return factors, ends


class Kronecker:
    """One product for each term. Those that begin with the same factors share that work.

    `forward` maps `values` to `samples`, a grid of `sizes` for each term. `backward` adds the
    transpose of `weights` to `sums`, and may overwrite `weights`.
    """

    def __init__(
        self,
        values: Tensor,
        sums: Tensor,
        terms: Sequence[Term],
        sizes: Sequence[int],
        factor: Callable[[int, int], Factor],
    ) -> None:
        self.samples, self.weights = (values.new_zeros(len(terms), *sizes) for _ in range(2))
        factors, ends = _factorised(terms, values.shape[1:], sizes, factor)
        grids: dict[Any, tuple[Tensor, Tensor]] = {
            (field,): pair for field, pair in enumerate(zip(values, sums, strict=True))
        }
        grids |= dict(zip(ends, zip(self.samples, self.weights, strict=True), strict=True))
        filled, steps = set(grids), {}
        # Of the steps from one grid, the last factors come last, and so first on the way back.
        beginnings = {end[:n] for end in ends for n in range(2, len(end) + 1)}
        paths = sorted(beginnings, key=lambda path: (len(path), path in ends, path))
        for path in paths:
            given, (k, _) = grids[path[:-1]][0], path[-1]
            if path not in grids:
                shape = *given.shape[:k], sizes[k], *given.shape[k + 1 :]
                grids[path] = (given.new_zeros(shape),) * 2
        for path in reversed(paths):
            sides = grids[path[:-1]], grids[path]
            steps[path] = _Step(factors[path[-1]], path[-1][0], *sides, path[:-1] in filled)
            filled.add(path[:-1])
        self.forward = [steps[path].call(back=False) for path in paths]
        self.backward = [steps[path].call(back=True) for path in reversed(paths)]
        self._last = [(ends.index(path), steps[path]) for path in reversed(paths) if path in ends]
        self._is_inner = [path not in ends for path in paths]

    def form(self, couplings: Couplings) -> list[Call]:
        """Has the effect on `sums` of `forward`, `pointwise` and `backward`."""
        k, terms = self._last[0][1].k, []
        for _, step in self._last:
            matrix = step.factor
            if step.k != k or not isinstance(matrix, Matrix) or not matrix.folded:
                middle = pointwise(couplings, self.samples.flatten(1), self.weights.flatten(1))
                return [*self.forward, *middle, *self.backward]
            terms.append(FormTerm(*matrix.folded, *step.source, step.adds))
        # One kernel takes the last factors there and back, and never stores the samples.
        pairs = [couplings.get((a, b)) for a, _ in self._last for b, _ in self._last]
        middle = [_matrices.folded_form(k, self.samples.shape[1:], terms, pairs)]
        there = itertools.compress(self.forward, self._is_inner)
        return [*there, *middle, *itertools.compress(self.backward, self._is_inner[::-1])]
