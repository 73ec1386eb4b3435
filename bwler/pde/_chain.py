"""The derivative of an expression in a residual, by the chain rule.

An expression is a pointwise function of coordinates and terms. Autograd gives its slope in each of
those, and the derivative of a term is another term.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.models._autograd import Term

# A term, or the index of a coordinate.
Variable = Term | int


_MARK = "is_of_bwlers_chain"


def is_of_a_chain(leaf: Tensor) -> bool:
    """Whether the chain rule has made it, in any run."""
    return _MARK in vars(leaf)


class Step(NamedTuple):
    """`result` is the derivative of `flux` along axis k.

    Attributes:
        terms: Those that it has given rise to.
        own_slope: The part of the result that comes from the coordinate itself.
        nested: The axes of each chain of derivatives of expressions in space that ends
            here. Only a trial notes them.
    """

    flux: Tensor
    k: int
    result: Tensor
    terms: frozenset[Term]
    own_slope: Tensor | None
    nested: frozenset[tuple[int, ...]]


def shifted(term: Term, k: int, by: int = 1) -> Term:
    field, orders = term
    return field, (*orders[:k], orders[k] + by, *orders[k + 1 :])


def slopes(output: Tensor, inputs: Sequence[Tensor], seed: float = 1.0) -> Sequence[Tensor | None]:
    """Those of a pointwise output, with their graph."""
    if not output.requires_grad or not inputs:
        return [None] * len(inputs)
    # Given a tensor of seeds, torch would import SymPy, which takes longer than most solves.
    with torch.enable_grad():
        total = output.sum() * seed
    return torch.autograd.grad(total, inputs, create_graph=True, allow_unused=True)


class Chain:
    """One run of a residual, in which every variable has a graph.

    Args:
        expected: The terms that a trial has found its derivatives to need, or None in that trial.

    Attributes:
        given: The variables as the residual got them. Their slopes leave out the chain rule's own.
    """

    def __init__(
        self,
        compute: Callable[[Variable], Tensor],
        space: Collection[int],
        expected: frozenset[Term] | None,
    ) -> None:
        self._compute, self._space, self._expected = compute, space, expected
        self._variables, self.given = dict[Variable, Tensor](), dict[Variable, Tensor]()
        self._leaves, self.steps = set[int](), list[Step]()
        self._left_out = set[int]()
        self._order_left_out = math.inf

    def leave_out(self, steps: Collection[int], order: int) -> None:
        """From now on, these steps and the terms of this order in space are zeros with a graph."""
        self._left_out.update(steps)
        self._order_left_out = order

    def _leaf(self, x: Tensor) -> Tensor:
        self._leaves.add(id(x.requires_grad_()))
        vars(x)[_MARK] = True
        return x

    def _value(self, key: Variable) -> Tensor:
        if isinstance(key, int) or sum(key[1][k] for k in self._space) < self._order_left_out:
            return self._compute(key)
        k = next(k for k in self._space if key[1][k])
        return torch.zeros_like(self.variable(shifted(key, k, -1)))

    def variable(self, key: Variable) -> Tensor:
        """Its slopes take in the chain rule's own."""
        if key not in self._variables:
            found = self._variables[key] = self._value(key)
            if not found.requires_grad:
                self._leaf(found)
        return self._variables[key]

    def give(self, key: Variable) -> Tensor:
        if key not in self.given:
            self.given[key] = self.variable(key).clone()
        return self.given[key].clone()

    def _trace(self, flux: Tensor, k: int) -> tuple[set[Term], set[tuple[int, ...]]]:
        """The terms that reach it, and its nesting. A NaN gets past a factor that is now zero."""
        terms = [key for key in self._variables if not isinstance(key, int)]
        inputs = [*map(self._variables.__getitem__, terms), *(step.result for step in self.steps)]
        reaches = [x is not None and bool(x.isnan().any()) for x in slopes(flux, inputs, math.nan)]
        inner = itertools.compress(self.steps, reaches[len(terms) :])
        chains = {axes for step in inner for axes in step.nested} or {()}
        found = {shifted(term, k) for term, own in zip(terms, reaches, strict=False) if own}
        return found, {axes + (k,) * (k in self._space) for axes in chains}

    def derivative(self, flux: Tensor, k: int) -> Tensor:
        if len(self.steps) in self._left_out:
            zero = self._leaf(torch.zeros_like(flux))
            self.steps.append(Step(flux.clone(), k, zero, frozenset(), None, frozenset()))
            return zero.clone()
        flux, keys = flux.clone(), [x for x in self._variables if x == k or not isinstance(x, int)]
        expected, nested = self._trace(flux, k) if self._expected is None else (self._expected, ())
        found = dict(zip(keys, slopes(flux, [self._variables[key] for key in keys]), strict=True))
        own_slope, terms = found.pop(k, None), set[Term]()
        result = torch.zeros_like(flux) if own_slope is None else own_slope.clone()
        for key, slope in found.items():
            assert not isinstance(key, int)
            # An entry of a stacked tensor has a slope of zero in what the other entries use.
            if slope is not None and ((term := shifted(key, k)) in expected or slope.any()):
                terms.add(term)
                result = result + slope * self.variable(term)
        if not result.requires_grad:
            self._leaf(result)
        self.steps.append(Step(flux, k, result, frozenset(terms), own_slope, frozenset(nested)))
        return result.clone()

    def has_other_leaves(self, outputs: Sequence[Tensor]) -> bool:
        """Whether they would have a graph without the chain."""
        nodes = [output.grad_fn for output in outputs if output.grad_fn is not None]
        seen = set(nodes)
        while nodes:
            node = nodes.pop()
            if hasattr(node, "variable") and id(node.variable) not in self._leaves:
                return True
            new = {other for other, _ in node.next_functions if other is not None} - seen
            seen |= new
            nodes += new
        return False
