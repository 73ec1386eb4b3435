"""The first state, from conditions that determine it point by point."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import differentiable
from bwler.pde._state import State, Term
from bwler.solver import _cost
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._rows import Block, Rows, linearised
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import analysed, on_every_cell
from bwler.solver.time._evolution import CannotMarchError, Evolution, timeless

_MOST_STEPS = 40
# Newton's method ends with a step below this share of each term.
_LAST_STEP = 1e-9
# The conditions determine the terms if their scaled Gram matrix has a larger determinant.
_SINGULAR = 1e-12
# A condition may use derivatives in space of what another one gives, and so on this many times.
_MOST_CHAINED = 3


class Start:
    """Its unknowns are the state's terms, and any others in time alone that the conditions use.

    Raises:
        CannotMarchError: The conditions are not finite, leave some of those open, or disagree.
    """

    def __init__(
        self, evolution: Evolution, mesh: Mesh, device: torch.device, kind: Kind = "inner"
    ) -> None:
        self.evolution, k = evolution, evolution.k
        self.points = on_every_cell(mesh, device, kind)
        used = {term for condition in evolution.starts for term in condition.terms}
        self.terms = sorted({*evolution.terms, *map(self._in_time, used)})
        self._is_chained = not used <= set(self.terms)
        self._is_explicit = not self._is_chained and all(c.is_affine for c in evolution.starts)
        self.seconds = _cost.first_state(self.points.count * len(self.terms))
        system, self._blocks = evolution.instant, list[Block]()
        for condition in evolution.starts:
            self._blocks.append(block := Block(system, condition, condition.faces[0], self.points))
            block.coordinates = block.coordinates.clone()
            block.coordinates[:, k] = evolution.begin

    def _in_time(self, term: Term) -> Term:
        return term[0], tuple(n * (j == self.evolution.k) for j, n in enumerate(term[1]))

    def _sample(self, values: Tensor, term: Term) -> Tensor:
        own = values[self.terms.index(self._in_time(term))]
        if term in self.terms:
            return own
        orders, coeffs = timeless(term, self.evolution.k)[1], analysed(self.points, own)
        factors = self.points.in_domain(orders) or {orders: own.new_ones(1)}
        parts = (a * self.points.apply(coeffs, inner) for inner, a in factors.items())
        return functools.reduce(torch.add, parts)

    def _state(self, block: Block, values: Tensor, with_gradients: bool = False) -> State:
        def compute(term: Term) -> Tensor:
            found = self._sample(values, term)
            found = found if block.mask is None else found[block.mask]
            return found.detach().requires_grad_(with_gradients)

        return block.system.state(block.face, block.coordinates, compute, None, block.sides)

    def linearise(self, values: Tensor) -> list[Rows]:
        with differentiable():
            return [
                Rows(block, block.spread(output), {t: block.spread(a) for t, a in slopes.items()})
                for block in self._blocks
                for output, slopes in linearised(block.residual, self._state(block, values, True))
            ]

    def _inverse(self, rows: list[Rows]) -> Callable[[Tensor], Tensor] | None:
        """Least squares at each point, from `(rows, points)` to `(terms, points)`."""
        slopes = np.zeros((self.points.count, len(rows), len(self.terms)))
        for i, one in enumerate(rows):
            for term in one.coefficients.keys() & self.terms:
                slopes[:, i, self.terms.index(term)] = one.coefficients[term].numpy(force=True)
        columns = np.abs(slopes).max(1, keepdims=True).clip(1e-300)
        lengths = np.linalg.norm(slopes / columns, axis=2, keepdims=True).clip(1e-300)
        scaled = slopes / columns / lengths
        if not (np.linalg.det(gram := scaled.swapaxes(1, 2) @ scaled) > _SINGULAR).all():
            return None
        inverse = np.linalg.solve(gram, (scaled / lengths).swapaxes(1, 2)) / columns.swapaxes(1, 2)
        return lambda misfits: (self.points.tensor(inverse.transpose(1, 2, 0)) * misfits).sum(1)

    @torch.no_grad()
    def _newton(self, values: Tensor) -> Tensor | None:
        for _ in range(_MOST_STEPS):
            rows = self.linearise(values)
            if not all(one.is_finite() for one in rows) or not (inverse := self._inverse(rows)):
                return None
            values = values - (step := inverse(torch.stack([one.values for one in rows])))
            if self._is_explicit and len(rows) == len(self.terms):
                return values
            if (step.abs().amax(1) <= _LAST_STEP * values.abs().amax(1)).all():
                return values if self.misfit(rows, values) <= 10 * _LAST_STEP else None
        return None

    def is_finite(self) -> bool:
        ones = self.points.tensor(np.ones((len(self.terms), self.points.count)))
        return all(one.is_finite() for one in self.linearise(ones))

    def misfit(self, rows: list[Rows], values: Tensor) -> float:
        """That of the worst condition, relative to its terms."""
        worst = 0.0
        for one in rows:
            terms = (a * self._sample(values, term) for term, a in one.coefficients.items())
            size = max([one.values.norm().item(), *(x.norm().item() for x in terms)])
            worst = max(worst, one.values.norm().item() / (size or 1))
        return worst

    @functools.cached_property
    def values(self) -> Tensor:
        """`(terms, points)`."""
        zeros = self.points.tensor(np.zeros((len(self.terms), self.points.count)))
        for guess in zeros, zeros + 1:
            if (found := self._newton(guess)) is not None:
                return found
        raise CannotMarchError

    def state(self, values: Tensor) -> Tensor:
        evolution, coeffs = self.evolution, analysed(self.points, values)
        found = coeffs.new_zeros(evolution.depth, len(evolution.orders), coeffs.shape[1])
        for (field, orders), own in zip(self.terms, coeffs, strict=True):
            if orders[evolution.k] < max(evolution.orders[field], 1):
                found[orders[evolution.k], field] = own
        return found

    def residual(self) -> Tensor:
        """`(rows, points)`, with the graph of whatever the conditions use."""
        outputs = (
            block.spread(output)
            for block in self._blocks
            for output in with_limits(block.residual, self._state(block, self.values))
        )
        return torch.stack(list(outputs))

    def response(self, push: Tensor) -> Tensor:
        """How the state changes, to first order, if the residual changes by this."""
        rows, change = self.linearise(self.values), torch.zeros_like(self.values)
        inverse = self._inverse(rows)
        assert inverse is not None
        for _ in range(_MOST_CHAINED if self._is_chained else 1):
            effects = (
                sum((a * self._sample(change, t) for t, a in one.coefficients.items()), 0 * own)
                for one, own in zip(rows, push, strict=True)
            )
            change = change - inverse(push + torch.stack(list(effects)))
        return self.state(change)
