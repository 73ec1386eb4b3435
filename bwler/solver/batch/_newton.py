"""Newton's method on a batch, and the gradient of its result.

It solves P r(z) = 0, where r are the rows and P is a left inverse of one Jacobian that all the
samples share. If the rows are square, P is only a preconditioner. If there are more of them, the
residual is made orthogonal to that Jacobian's range, as least squares would for its own.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler._implicit import Graph, leaf, root_of
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, MOST_STEPS, NEGLIGIBLE, SAMPLES
from bwler.solver.batch._gmres import Map, gmres, norms
from bwler.solver.batch._rows import BatchRows, Products
from bwler.solver.batch._samples import Samples
from bwler.solver.discretise._rows import Outputs
from bwler.solver.time._sensitivity import transposed


@dataclass(frozen=True, eq=False)
class Equations:
    """Those of a piece of a batch, for scaled unknowns `(samples, n)`.

    Attributes:
        inverse: P, from the rows to the unknowns.
        lift: The linear map from the unknowns to the rows' argument, which `offset` is added to.
        used: 1 for each unknown that the scheme solves for, unless it does for all.
        rebalance: From the slopes, it may give the products of a further preconditioner.
        is_exact: Tells from the slopes whether P inverts every sample's own Jacobian.
    """

    rows: BatchRows
    samples: Samples
    times: Sequence[float]
    inverse: Map
    lift: Map
    offset: Tensor | None = None
    used: Tensor | None = None
    rebalance: Callable[[list[Outputs]], list[Products] | None] = lambda _: None
    is_exact: Callable[[list[Outputs]], bool] = lambda _: False

    def argument(self, z: Tensor) -> Tensor:
        return self.lift(z) if self.offset is None else self.offset + self.lift(z)


class Linearised:
    """The equations at some unknowns. `misfit` is P r, with a `graph` if gradients are on."""

    def __init__(self, equations: Equations, z: Tensor) -> None:
        self.equations = equations
        samples, offset = equations.samples, equations.offset
        wants_graph = torch.is_grad_enabled() and bool(samples.handles)
        if wants_graph:
            z, offset = leaf(z), None if offset is None else leaf(offset)
        with torch.set_grad_enabled(wants_graph):
            argument = replace(equations, offset=offset).argument(z)
            outputs = equations.rows.outputs(argument, samples, equations.times)
            values = equations.rows.values(outputs)
            misfit = equations.inverse(values)
        self.values, self.misfit = values.detach(), misfit.detach()
        handles = [z, *samples.handles, *([] if offset is None else [offset])]
        self.graph = Graph(handles, [misfit]) if wants_graph else None
        self._outputs = [[(x.detach(), slopes) for x, slopes in own] for own in outputs]

    @functools.cached_property
    def outputs(self) -> list[Outputs]:
        """They lack the slopes that are zero."""
        return [
            [
                (x, {term: a for term, a in slopes.items() if _is_ever_nonzero(a)})
                for x, slopes in own
            ]
            for own in vars(self).pop("_outputs")
        ]

    @functools.cached_property
    def is_exact(self) -> bool:
        return self.equations.is_exact(self.outputs)

    @functools.cached_property
    def _products(self) -> list[Products]:
        return self.equations.rows.products(self.outputs)

    @functools.cached_property
    def _rebalancing(self) -> list[Products] | None:
        return self.equations.rebalance(self.outputs)

    def changes(self, z: Tensor) -> Tensor:
        """Those of the rows."""
        return self.equations.rows.apply(self._products, self.equations.lift(z))

    def _operator(self, z: Tensor) -> Tensor:
        if (used := self.equations.used) is None:
            return self.equations.inverse(self.changes(z))
        return self.equations.inverse(self.changes(z * used)) + z * (1 - used)

    def roughly(self, z: Tensor) -> Tensor:
        """The preconditioner of `solve`."""
        if self._rebalancing is None:
            return z
        equations = self.equations
        return equations.inverse(equations.rows.apply(self._rebalancing, equations.lift(z)))

    @functools.cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        """Each sample's own LU."""
        count, n = self.misfit.shape
        identity = torch.eye(n, dtype=self.misfit.dtype, device=self.misfit.device)
        columns = self._operator(identity[:, None]).expand(n, count, n)
        return torch.linalg.lu_factor_ex(columns.permute(1, 2, 0))[:2]

    def take_factors_of(self, other: "Linearised") -> None:
        if "_factors" in vars(other) and all(map(have_same_slopes, self.outputs, other.outputs)):
            self._factors = other._factors

    def _directly(self, b: Tensor, is_transposed: bool) -> tuple[Tensor, Tensor]:
        x = torch.linalg.lu_solve(*self._factors, b[..., None], adjoint=is_transposed)[..., 0]
        return x, norms(x) * NEGLIGIBLE <= norms(b)

    def _iteratively(self, b: Tensor, accuracy: Any, is_transposed: bool) -> tuple[Tensor, Tensor]:
        def operator(z: Tensor) -> Tensor:
            return self.roughly(self._operator(z))

        if not is_transposed:
            return gmres(operator, self.roughly(b), accuracy)
        _ = self._products, self._rebalancing  # which must not be made with a graph
        x, is_solved = gmres(transposed(operator, b), b, accuracy)
        return transposed(self.roughly, b)(x), is_solved

    def solve(self, b: Tensor, accuracy: Any, is_transposed: bool = False) -> tuple[Tensor, Tensor]:
        """Inverts P times the Jacobian to a relative accuracy, and says where it has succeeded.

        A dense matrix for each sample is faster than the iteration if all of them are few numbers.
        """
        count, n = b.shape
        if self.is_exact:
            return b, norms(b).isfinite()
        if 2 * n < MOST_STEPS or count * n**2 < SAMPLES**2 / 8 or "_factors" in vars(self):
            return self._directly(b, is_transposed)
        x, is_solved = self._iteratively(b, accuracy, is_transposed)
        if count * n**2 < MARGIN * SAMPLES**2 and not (is_solved | ~norms(b).isfinite()).all():
            return self._directly(b, is_transposed)
        return x, is_solved


def have_same_slopes(first: Outputs, second: Outputs) -> bool:
    return all(
        a.keys() == b.keys() and all(torch.equal(a[t], b[t].expand_as(a[t])) for t in a)
        for (_, a), (_, b) in zip(first, second, strict=True)
    )


def _is_ever_nonzero(a: Tensor) -> bool:
    return bool(a[..., :1].any() or torch.linalg.vector_norm(a) != 0)


def with_gradient(z: Tensor, linear: Linearised, accuracy: float) -> Tensor:
    """Ties a solution to its samples' handles and to its offset, with derivatives of any order."""
    if (graph := linear.graph) is None:
        return z
    equations = linear.equations
    offset = equations.offset
    linear.graph = None
    linear.equations = replace(equations, offset=None)  # a graph that held it would hold itself

    def solve(b: Tensor, is_transposed: bool) -> Tensor:
        if not b.any():
            return b
        x, is_solved = linear.solve(b, accuracy, is_transposed)
        is_finite = norms(b).isfinite()
        if not (is_solved | ~is_finite).all():  # rounding may stop it, as it may Newton's method
            is_solved |= linear.solve(b, HALF_DIGITS, is_transposed)[1]
        if not (is_solved | ~is_finite).all():
            raise ArithmeticError(
                "the adjoint of a sample does not converge, since its operator is far from the "
                "others'. Solve that sample in a call of its own, on a Solver that is not frozen"
            )
        return x.where(is_finite[:, None], torch.nan)

    return root_of(
        graph, solve, [*equations.samples.handles, *([] if offset is None else [offset])]
    )


class Solved(NamedTuple):
    """`linear` is at z if the solve was verified, and otherwise before its last step."""

    z: Tensor
    is_solved: Tensor
    linear: Linearised


@dataclass
class Newton:
    """
    Attributes:
        accuracy: The error that it may leave, relative to the unknowns and to `least_size`.
        is_linear: Whether one step is expected to be enough.
        verifies: Whether the residual must show that it has converged. If not, the steps' sizes do.
    """

    accuracy: float
    is_linear: bool
    verifies: bool
    steps: int = MOST_STEPS // 2
    least_size: Tensor | float = 0.0

    def _forcing(self, relative: Tensor) -> Tensor:
        """The relative accuracy of a step that has about this relative size."""
        needed = (self.accuracy / relative).nan_to_num(1).clamp(NEGLIGIBLE / MARGIN, 1 / MARGIN)
        return needed if self.is_linear else needed.maximum(relative.clamp(max=0.03))

    def run(self, equations: Equations, z: Tensor) -> Solved:
        """A step that raises the misfit is halved. `gain` is the last step over its misfit."""
        ones = z.new_ones(len(z))
        before, gain = torch.inf * ones, ones
        step, taken = torch.zeros_like(z), ones
        is_solved, is_lost = ones < 0, ones < 0
        wants_graph = torch.is_grad_enabled()
        linear: Any = None
        for count in range(self.steps):
            with torch.set_grad_enabled(wants_graph and count > 0):
                earlier, linear = linear, Linearised(equations, z)
            if earlier is not None and self.is_linear:
                linear.take_factors_of(earlier)
            del earlier
            b = linear.misfit
            misfit, size = norms(b), norms(z) + self.least_size
            if count:
                is_stuck = (misfit > before / 2) & (norms(step) < HALF_DIGITS * size)
                is_solved = (misfit * gain <= MARGIN * self.accuracy * size) | is_stuck
            retreats = ~(misfit < before) & ~is_solved
            is_lost |= retreats & ((taken < 2**-8) | (count == 0))
            if (is_solved | is_lost).all():
                break
            moves = ~(is_solved | is_lost | retreats)
            with torch.no_grad():
                forcing = self._forcing(misfit * gain / size.maximum(misfit * gain))
                new, is_exact = linear.solve(b.where(moves[:, None], 0), forcing)
            length, last = norms(new), norms(step)
            is_lost |= moves & ~length.isfinite()
            moves &= ~is_lost
            taken = torch.where(retreats, taken / 2, ones)
            step = torch.where(moves[:, None], -new, step / 2)
            z = z + step * (moves * 1.0 - (retreats & ~is_lost) * 1.0)[:, None]
            gain = torch.where(moves & (misfit > 0), length / misfit, gain)
            before = torch.where(moves, misfit, before)
            if not self.verifies:
                rate = 0 if self.is_linear else (length / last).nan_to_num(1).clamp(max=1)
                left = length * forcing.clamp(rate * ones)
                wanted = 2 * self.accuracy * (norms(z) + self.least_size)
                is_done = is_solved | (moves & is_exact & (self.is_linear | (left <= wanted)))
                if (is_done | is_lost).all():
                    return Solved(z, is_done, linear)
        return Solved(z, is_solved & ~is_lost, linear)
