"""The first state, from conditions that determine it point by point."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import differentiable
from bwler.pde._state import State, Term
from bwler.solver import _cost
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, MOST_STEPS, NEGLIGIBLE
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._rows import Block, Rows, linearised
from bwler.solver.discretise._rules import Kind
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.nonlinear._transfer import analysed, on_every_cell
from bwler.solver.time._evolution import CannotStepError, Evolution, timeless


class _PointwiseIteration:
    """Gauss-Newton on the initial conditions, at each point on its own."""

    def __init__(self, conditions: "InitialConditions", guess: Tensor) -> None:
        self._conditions = conditions
        self._rows: list[Rows] = []
        self.values = guess

    def step(self) -> Tensor | None:
        self._rows = rows = self._conditions.linearise(self.values)
        if not all(one.is_finite() for one in rows):
            return None
        if (inverse := self._conditions.inverse(rows)) is None:
            return None
        change = inverse(torch.stack([one.values for one in rows]))
        self.values = self.values - change
        return change

    def judge(self, change: Tensor) -> Outcome:
        conditions = self._conditions
        if conditions.is_explicit and len(self._rows) == len(conditions.terms):
            return Outcome.CONVERGED
        # The square of such a change, which is the error that it leaves, is below rounding.
        if not (MARGIN * change.abs().amax(1) <= HALF_DIGITS * self.values.abs().amax(1)).all():
            return Outcome.UNFINISHED
        do_agree = conditions.misfit(self._rows, self.values) <= HALF_DIGITS
        return Outcome.CONVERGED if do_agree else Outcome.FAILED


class InitialConditions:
    """The conditions at the start, at every cell's points.

    Its unknowns are the state's terms, and any others in time alone that the conditions use.

    Raises:
        CannotStepError: The conditions are not finite, leave some of those open, or disagree.
    """

    def __init__(
        self, evolution: Evolution, mesh: Mesh, device: torch.device, kind: Kind = "inner"
    ) -> None:
        self.evolution, k = evolution, evolution.k
        self.points = on_every_cell(mesh, device, kind)
        used = {term for condition in evolution.starts for term in condition.terms}
        self.terms = sorted({*evolution.terms, *map(self.in_time, used)})
        self.is_chained = not used <= set(self.terms)
        self.is_explicit = not self.is_chained and all(c.is_affine for c in evolution.starts)
        self.seconds = _cost.first_state(self.points.count * len(self.terms))
        system, self.blocks = evolution.instant, list[Block]()
        for condition in evolution.starts:
            self.blocks.append(block := Block(system, condition, condition.faces[0], self.points))
            block.coordinates = block.coordinates.clone()
            block.coordinates[:, k] = evolution.begin

    def in_time(self, term: Term) -> Term:
        return term[0], tuple(n * (j == self.evolution.k) for j, n in enumerate(term[1]))

    def _sample(self, values: Tensor, term: Term) -> Tensor:
        part = values[self.terms.index(self.in_time(term))]
        if term in self.terms:
            return part
        orders, coeffs = timeless(term, self.evolution.k)[1], analysed(self.points, part)
        factors = self.points.in_domain(orders) or {orders: part.new_ones(1)}
        parts = (a * self.points.apply(coeffs, inner) for inner, a in factors.items())
        return functools.reduce(torch.add, parts)

    def _state(self, block: Block, values: Tensor, with_gradients: bool = False) -> State:
        def compute(term: Term) -> Tensor:
            sample = self._sample(values, term)
            sample = sample if block.mask is None else sample[block.mask]
            return sample.detach().requires_grad_(with_gradients)

        return block.system.state(block.face, block.coordinates, compute, None, block.sides)

    def linearise(self, values: Tensor) -> list[Rows]:
        with differentiable():
            return [
                Rows(block, block.spread(output), {t: block.spread(a) for t, a in slopes.items()})
                for block in self.blocks
                for output, slopes in linearised(block.residual, self._state(block, values, True))
            ]

    def inverse(self, rows: list[Rows]) -> Callable[[Tensor], Tensor] | None:
        """Returns least squares from `(rows, points)` to `(terms, points)`, unless singular."""
        slopes = np.zeros((self.points.count, len(rows), len(self.terms)))
        for i, one in enumerate(rows):
            for term in one.coefficients.keys() & self.terms:
                slopes[:, i, self.terms.index(term)] = one.coefficients[term].numpy(force=True)
        columns = np.abs(slopes).max(1, keepdims=True).clip(1e-300)
        lengths = np.linalg.norm(slopes / columns, axis=2, keepdims=True).clip(1e-300)
        scaled = slopes / columns / lengths
        if not (np.linalg.det(gram := scaled.swapaxes(1, 2) @ scaled) > NEGLIGIBLE).all():
            return None
        inverse = np.linalg.solve(gram, (scaled / lengths).swapaxes(1, 2)) / columns.swapaxes(1, 2)
        return lambda misfits: (self.points.tensor(inverse.transpose(1, 2, 0)) * misfits).sum(1)

    def is_finite(self) -> bool:
        ones = self.points.tensor(np.ones((len(self.terms), self.points.count)))
        return all(one.is_finite() for one in self.linearise(ones))

    def misfit(self, rows: list[Rows], values: Tensor) -> float:
        """Returns the residual of the worst condition, relative to its terms."""
        worst = 0.0
        for one in rows:
            terms = (a * self._sample(values, term) for term, a in one.coefficients.items())
            size = max([one.values.norm().item(), *(x.norm().item() for x in terms)])
            worst = max(worst, one.values.norm().item() / (size or 1))
        return worst

    @functools.cached_property
    def values(self) -> Tensor:
        """The solution of the conditions, as `(terms, points)`."""
        zeros = self.points.tensor(np.zeros((len(self.terms), self.points.count)))
        for guess in zeros, zeros + 1:
            iteration = _PointwiseIteration(self, guess)
            with torch.no_grad():
                if newton(iteration, MOST_STEPS) is Outcome.CONVERGED:
                    return iteration.values
        raise CannotStepError

    def state(self, values: Tensor) -> Tensor:
        evolution, coeffs = self.evolution, analysed(self.points, values)
        state = coeffs.new_zeros(evolution.depth, len(evolution.orders), coeffs.shape[1])
        for (field, orders), part in zip(self.terms, coeffs, strict=True):
            if orders[evolution.k] < max(evolution.orders[field], 1):
                state[orders[evolution.k], field] = part
        return state

    def residual(self, motion: Motion | None) -> Tensor:
        """Returns `(rows, points)`, with the graph of whatever the conditions use."""
        outputs: list[Tensor] = []
        for block in self.blocks:
            moved = block.moved(motion, [self.evolution.begin])
            state = self._state(block, self.values)._moving(moved)
            outputs += map(block.spread, with_limits(block.residual, state))
        return torch.stack(outputs)

    def response(self, push: Tensor) -> Tensor:
        """Returns how the state changes, to first order, if the residual changes by this."""
        rows, change = self.linearise(self.values), torch.zeros_like(self.values)
        inverse = self.inverse(rows)
        assert inverse is not None
        # A condition may use a derivative in space of a term that another gives, and so on.
        for _ in range(len(self.terms) if self.is_chained else 1):
            effects = (
                sum((a * self._sample(change, t) for t, a in one.coefficients.items()), 0 * part)
                for one, part in zip(rows, push, strict=True)
            )
            change = change - inverse(push + torch.stack(list(effects)))
        return self.state(change)
