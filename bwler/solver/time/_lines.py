"""The method of lines: an evolution on a mesh in space, at several times at once.

Its argument is `derivatives`: for each order in time, the coefficients `(times, fields, size)`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import differentiable
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Jumps, Rows, linearised
from bwler.solver.discretise._scaling import Scaling
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Orders
from bwler.solver.time._evolution import CannotMarchError, Evolution, timeless
from bwler.solver.verify._residuals import finite_rows

Derivatives = Sequence[Tensor]

# A `where` must keep the same points at these shares of the mesh's span in time.
_WHERE_TIMES = 0.013, 0.21, 0.38, 0.62, 0.79, 0.987


def points_for(points: Points, rate: int) -> Points:
    """Where a derivative in time of some order is taken.

    A cell's corner modes would grow at once if spare points gave them equations of motion. With
    extrapolated rates there, they only follow the other modes.
    """
    return points.extrapolated if rate else points


def sampler(derivatives: Derivatives, k: int) -> Callable[[Points, Term], Tensor]:
    """Gives a term at some points, as `(times, points)`."""

    @functools.cache
    def in_chart(points: Points, field: int, rate: int, orders: Orders) -> Tensor:
        return points_for(points, rate).apply(derivatives[rate][:, field], orders)

    def sample(points: Points, term: Term) -> Tensor:
        (field, orders), rate = timeless(term, k), term[1][k]
        if (factors := points.in_domain(orders)) is None:
            return in_chart(points, field, rate, orders)
        parts = (a * in_chart(points, field, rate, own) for own, a in factors.items())
        return functools.reduce(torch.add, parts)

    return sample


def _with_time(mesh: Mesh, k: int, count: int) -> Mesh:
    return mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, count, mesh.counts))


class Lines:
    """The mesh has one node in time, and spans no breakpoint in it."""

    def __init__(self, evolution: Evolution, mesh: Mesh, device: torch.device) -> None:
        self.evolution, self.k, self.mesh = evolution, evolution.k, mesh
        self.grid = grid = Collocation(evolution.instant, mesh, device)
        self.blocks = [block for block in grid.blocks if not isinstance(block, Jumps)]
        self.jumps = [
            rows for b in grid.blocks if isinstance(b, Jumps) for rows in b.linearise(grid.zeros())
        ]
        ones = [torch.ones_like(rows.values) for rows in self.jumps]
        units = grid.zeros()[:, 0] + 1
        self._jumps = Jacobian(grid, self.jumps, Scaling(units, ones)) if self.jumps else None
        self.with_time = functools.cache(functools.partial(_with_time, mesh, self.k))
        self._check_masks()

    def _check_masks(self) -> None:
        mesh, k = self.mesh, self.k
        for block in (block for block in self.blocks if block.mask is not None):
            points = block.points.tensor(block.points.coordinates()).clone()
            for share in _WHERE_TIMES:
                points[:, k] = mesh.lower[0, k] + share * mesh.widths[0, k]
                kept = block.residual.selected(mesh.domain, block.face, points)
                if kept is not None and block.mask is not None and not kept.equal(block.mask):
                    raise CannotMarchError

    @functools.cached_property
    def is_overdetermined(self) -> bool:
        """Whether it has more rows than unknowns, without those at spare points."""
        count = sum(int((rows.block.row_weights(rows.mortar) >= 1).sum()) for rows in self.jumps)
        for block in self.blocks:
            kept = True if block.mask is None else block.mask.cpu().numpy()
            own = block.residual.outputs * int((~block.points.spare & kept).sum())
            count += block.height if block.mortars else own
        return count > self.grid.shape[0] * self.grid.used.sum()

    def state(
        self,
        block: Block,
        times: np.ndarray,
        sample: Callable[[Points, Term], Tensor],
        system: System,
        with_gradients: bool = False,
    ) -> State:
        """With the block's points at each time in turn."""
        points = block.coordinates.expand(len(times), -1, -1).clone()
        points[..., self.k] = block.points.tensor(times[:, None])

        def compute(term: Term) -> Tensor:
            found = sample(block.points, term)
            found = found if block.mask is None else found[:, block.mask]
            return found.flatten().detach().requires_grad_(with_gradients)

        normals = None if block.normals is None else block.normals.repeat(len(times), 1)
        return system.state(
            block.face,
            points.flatten(0, 1),
            compute,
            normals,
            lambda x: block.sides(x).repeat(len(times)),
        )

    def outputs(
        self, block: Block, times: np.ndarray, derivatives: Derivatives, system: System
    ) -> list[Tensor]:
        """Each `(times, points)`, with the graph of whatever else the residual uses."""
        state = self.state(block, times, sampler(derivatives, self.k), system)
        outputs = with_limits(block.residual, state)
        return [block.rows(i, x.reshape(len(times), -1), {}).values for i, x in enumerate(outputs)]

    def joined(self, parts: list[Tensor], values: Tensor) -> Tensor:
        """All the rows `(times, rows)`, from those of the blocks."""
        return torch.cat([*parts, self._jumps.apply(values)] if self._jumps else parts, 1)

    def linearise(self, times: np.ndarray, derivatives: Derivatives) -> "Linearisation":
        sample, rows = sampler(derivatives, self.k), []
        with differentiable():
            for block in self.blocks:
                state = self.state(block, times, sample, block.system, with_gradients=True)
                for i, (values, slopes) in enumerate(linearised(block.residual, state)):
                    own = {t: a.reshape(len(times), -1) for t, a in slopes.items()}
                    rows.append(block.rows(i, values.reshape(len(times), -1), own))
        return Linearisation(self, rows, self.joined([one.values for one in rows], derivatives[0]))

    def squares(self, x: Tensor) -> Tensor:
        """From `(..., size)` to the mean square over space."""
        if self.mesh.size == 1:
            return x[..., 0].square()
        ((points, weights),) = self.grid.quadrature
        return points.apply(x, (0,) * len(points.lines)).square() @ weights


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The values and coefficients of `rows` are `(times, points)`. `residual` has jumps too."""

    lines: Lines
    rows: list[Rows]
    residual: Tensor

    def is_finite(self) -> bool:
        sums = (a.sum() for one in self.rows for a in one.coefficients.values())
        return math.isfinite(sum(sums, self.residual.sum()).item())

    def cleaned(self) -> "Linearisation":
        return Linearisation(self.lines, finite_rows(self.rows), self.residual.nan_to_num(0, 0, 0))

    def apply(self, derivatives: Derivatives) -> Tensor:
        sample, parts = sampler(derivatives, self.lines.k), []
        for block, values, coefficients, mortar in self.rows:
            products = [a * sample(block.points, term) for term, a in coefficients.items()]
            part = functools.reduce(torch.add, products) if products else 0 * values
            parts.append(mortar(part) if mortar and products else part)
        return self.lines.joined(parts, derivatives[0])

    def steady(self, reduce: Callable[[Tensor], Tensor], rate: float) -> list[Rows]:
        """The rows at one time, to which `reduce` takes them, with `rate` in place of ∂/∂t."""
        k, found = self.lines.k, []
        for block, values, coefficients, mortar in self.rows:
            own: dict[Term, Tensor] = {}
            for term, a in coefficients.items():
                part, key = reduce(a) * rate ** term[1][k], timeless(term, k)
                own[key] = own[key] + part if key in own else part
            found.append(Rows(block, reduce(values), own, mortar))
        return [*found, *self.lines.jumps]

    def sizes(self, rate: float) -> list[Rows]:
        """Steady rows in which no terms cancel."""
        return self.steady(lambda x: x.abs().amax(0), abs(rate))
