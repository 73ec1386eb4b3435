"""The method of lines: an evolution on a mesh in space, at several times at once.

Its argument is `derivatives`, the coefficients `(times, orders in time, fields, size)`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler._native import extension
from bwler.pde._residual import differentiable
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._points import Points, linearly
from bwler.solver.discretise._rows import Block, Jumps, Outputs, Rows, linearised
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.time._evolution import CannotStepError, Evolution, timeless
from bwler.solver.verify._residuals import finite_rows

# A `where` must keep the same points at these shares of the mesh's span in time. They are
# irregular, so that a periodic switch does not look the same at all of them.
_WHERE_TIMES = 0.013, 0.21, 0.38, 0.62, 0.79, 0.987


def points_for(points: Points, rate: int) -> Points:
    """Returns where a derivative in time of some order is taken.

    A cell's corner modes would grow at once if oversampling gave them equations of motion. With
    extrapolated rates there, they only follow the other modes.
    """
    return points.extrapolated if rate else points


def _rows(block: Block, outputs: Outputs, by_time: Callable[[Tensor], Tensor]) -> list[Rows]:
    return [
        block.rows(i, by_time(values), {t: by_time(a) for t, a in slopes.items()})
        for i, (values, slopes) in enumerate(outputs)
    ]


def _varies(block: Block) -> bool:
    return block.residual.has_data or not block.residual.is_affine


def _is_uniform(outputs: Outputs) -> bool:
    """Whether each value and coefficient is the same at all the points."""
    parts = (x for values, slopes in outputs for x in (values, *slopes.values()))
    return all(bool((x == x[0]).all()) for x in parts)


def _with_time(mesh: Mesh, k: int, count: int) -> Mesh:
    return mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, count, mesh.counts))


class Lines:
    """The residuals of an evolution on one mesh, which has one node and no breakpoint in time.

    Attributes:
        blocks: All but the jumps, with those that are `varying` first.
        fixed: The rows at zero of the others, which are affine and the same at all times, and then
            those of the jumps. No residual is run for them again.
    """

    def __init__(self, evolution: Evolution, grid: Discretisation) -> None:
        self.evolution = evolution
        self.k = evolution.k
        self.mesh = mesh = grid.mesh
        self.grid = grid
        self.with_time = functools.cache(functools.partial(_with_time, mesh, self.k))
        self._terms: dict[Block, list[Term]] = {}
        self._points: dict[Block, tuple[bytes, Tensor]] = {}
        self._fixed_products_for: dict[int, Callable[[Tensor], Tensor]] = {}
        jumps = [block for block in self.grid.blocks if isinstance(block, Jumps)]
        blocks = [block for block in self.grid.blocks if block not in jumps]
        self.is_affine = all(block.residual.is_affine for block in blocks)
        self.varying = [block for block in blocks if _varies(block)]
        constant = [block for block in blocks if not _varies(block)]
        self.blocks = self.varying + constant
        self._jumps = [rows for block in jumps for rows in block.at_zero()]
        self.fixed = [rows for block in constant for rows in self._fixed_rows(block)] + self._jumps
        self._check_masks()

    def _check_masks(self) -> None:
        mesh, k = self.mesh, self.k
        partial = tuple(c for c in self.grid.system.conditions if c.where is not None)
        for block in self.grid.placed(self.grid.layout, partial):
            points = block.points.tensor(block.points.coordinates()).clone()
            for share in _WHERE_TIMES:
                points[:, k] = mesh.lower[0, k] + share * mesh.widths[0, k]
                kept = block.residual.selected(mesh.domain, block.face, points)
                if kept is not None and block.mask is not None and not kept.equal(block.mask):
                    raise CannotStepError

    @functools.cached_property
    def is_overdetermined(self) -> bool:
        """Whether it has more rows than unknowns, without those at oversampled points."""
        weights = (self.grid.importance(rows.block, rows.mortar) for rows in self._jumps)
        count = sum(int((one >= 1).sum()) for one in weights)
        for block in self.blocks:
            kept = True if block.mask is None else block.mask.cpu().numpy()
            height = block.residual.outputs * int((~block.points.is_extra & kept).sum())
            count += block.height if block.mortars else height
        return count > self.grid.shape[0] * self.grid.used.sum()

    def flat(self, term: Term) -> Term:
        """Returns the term with each derivative in time as a field of its own."""
        return term[0] + term[1][self.k] * self.grid.shape[0], timeless(term, self.k)[1]

    def _sample(self, points: Points, derivatives: Tensor, terms: list[Term]) -> dict[Term, Tensor]:
        """Returns each term as `(times, points)`."""
        groups: dict[Points, dict[Term, Term]] = {}
        for term in terms:
            groups.setdefault(points_for(points, term[1][self.k]), {})[self.flat(term)] = term
        return {
            by_flat[flat]: values
            for where, by_flat in groups.items()
            for flat, values in where.sample(derivatives.flatten(1, 2), by_flat).items()
        }

    def _coordinates(self, block: Block, times: np.ndarray) -> Tensor:
        """The block's points at each time in turn."""
        if self._points.get(block, (None,))[0] != times.tobytes():
            points = block.coordinates.expand(len(times), -1, -1).clone()
            points[..., self.k] = block.points.tensor(times[:, None])
            self._points[block] = times.tobytes(), points.flatten(0, 1)
        return self._points[block][1]

    def _state(
        self, block: Block, times: np.ndarray, derivatives: Tensor, system: System, leaves: bool
    ) -> State:
        """The terms that the block has asked for before are sampled in one call."""
        asked = self._terms.setdefault(block, [])
        known = self._sample(block.points, derivatives, asked)

        def compute(term: Term) -> Tensor:
            if term not in known:
                known.update(self._sample(block.points, derivatives, [term]))
                asked.append(term)
            values = known[term] if block.mask is None else known[term][:, block.mask]
            return values.flatten().requires_grad_(leaves)

        normals = None if block.normals is None else block.normals.repeat(len(times), 1)
        points, count = self._coordinates(block, times), len(times)
        return system.state(
            block.face, points, compute, normals, lambda shape: block.sides(shape).repeat(count)
        )

    def outputs(
        self,
        block: Block,
        times: np.ndarray,
        derivatives: Tensor,
        system: System,
        motion: Motion | None = None,
    ) -> list[Tensor]:
        """Returns each as `(times, points)`, with the graph of whatever else the residual uses."""
        state = self._state(block, times, derivatives, system, False)
        state._moving(block.moved(motion, times))
        outputs = block.weighted(with_limits(block.residual, state), state)
        return [block.rows(i, x.reshape(len(times), -1), {}).values for i, x in enumerate(outputs)]

    def all_outputs(
        self, times: np.ndarray, derivatives: Tensor, system: System, motion: Motion | None
    ) -> Tensor:
        """Returns what `combined` takes. Only a motion can change those of the jumps."""
        parts = [
            x for b in self.blocks for x in self.outputs(b, times, derivatives, system, motion)
        ]
        for jumps in (x for x in self.grid.blocks if isinstance(x, Jumps) and motion):
            term = functools.partial(self._term, jumps.points, derivatives)
            sums = jumps.at_points(term, jumps.moved(motion, times))
            parts += [mortar(total) for mortar, total in zip(jumps.mortars, sums, strict=True)]
        outputs = torch.cat(parts, 1)
        return outputs if motion else pad(outputs, (0, sum(len(x.values) for x in self._jumps)))

    def _term(self, points: Points, derivatives: Tensor, term: Term) -> Tensor:
        return self._sample(points, derivatives, [term])[term]

    def _linearised(self, block: Block, times: np.ndarray, derivatives: Tensor) -> Outputs:
        with differentiable():
            state = self._state(block, times, derivatives, block.system, True)
            return linearised(block.residual, state)

    def _fixed_rows(self, block: Block) -> list[Rows]:
        """Rows that are the same at all the points of a whole face serve every mesh."""
        evolution, key = self.evolution, (block.residual, block.face)
        if (outputs := evolution.constants.get(key)) is not None:
            return _rows(block, outputs, lambda x: x[:1].repeat(1, block.count))
        zeros = self.grid.zeros().expand(1, evolution.depth + 1, -1, -1)
        outputs = self._linearised(block, np.array([evolution.begin]), zeros)
        is_whole = block.normals is None and block.mask is None and block.count > 0
        if is_whole and _is_uniform(outputs):
            evolution.constants[key] = outputs
        return _rows(block, outputs, lambda x: x[None])

    def group(self, rows: Rows, by_fft: bool, weights: Tensor | None = None) -> tuple[Any, ...]:
        """Returns some rows as the extension's `Terms` takes them."""
        points, terms, fields = rows.block.points, [], self.grid.shape[0]
        in_chart = points.in_chart({self.flat(t): a for t, a in rows.coefficients.items()})
        wanted = [orders for _, orders in in_chart]
        for (field, orders), a in in_chart.items():
            sampler = points_for(points, field // fields).native(wanted, by_fft)
            terms.append(
                (
                    field,
                    orders,
                    a.squeeze(0).numpy(force=True) if a.ndim > 1 else a.numpy(force=True),
                    sampler,
                )
            )
        scales = np.ones(rows.values.shape[-1]) if weights is None else weights.numpy(force=True)
        return points.native(wanted, by_fft), terms, scales, rows.mortar and rows.mortar.native

    @functools.cached_property
    def _fixed_groups(self) -> list[tuple[Any, ...]]:
        return [self.group(rows, True) for rows in self.fixed]

    def product(self, rows: list[Rows], stages: int) -> Callable[[Tensor], Tensor]:
        """The linear map from each stage's derivatives to some varying rows and the fixed ones."""
        if not rows and stages in self._fixed_products_for:
            return self._fixed_products_for[stages]
        groups = [*(self.group(one, True) for one in rows), *self._fixed_groups]
        terms = extension.solver.Terms(
            (self.evolution.depth + 1) * self.grid.shape[0], groups, stages
        )
        product = functools.partial(linearly, terms.apply, terms.adjoint)
        return product if rows else self._fixed_products_for.setdefault(stages, product)

    @functools.cached_property
    def _at_zero(self) -> Tensor:
        return torch.cat([rows.values.flatten() for rows in self.fixed])

    def as_typed(
        self, linear: "Linearisation", times: np.ndarray, derivatives: Tensor
    ) -> list[Rows]:
        """Rows with the values of the user's own residuals that have data, and maybe others."""
        return linear.varying

    def least_diffusivity(self, times: np.ndarray, derivatives: Tensor) -> float:
        """The least of any diffusivity that the rows keep positive, over its largest size."""
        return 1.0

    def rows_of(
        self, blocks: Iterable[Block], times: np.ndarray, derivatives: Tensor
    ) -> list[Rows]:
        rows: list[Rows] = []
        for block in blocks:
            outputs = self._linearised(block, times, derivatives)
            rows += _rows(block, outputs, lambda x: x.reshape(len(times), -1))
        return rows

    def linearise(self, times: np.ndarray, derivatives: Tensor) -> "Linearisation":
        rows = self.rows_of(self.varying, times, derivatives)
        parts = [one.values for one in rows]
        if self.fixed:
            parts.append(self.product([], len(times))(derivatives.flatten(1)) + self._at_zero)
        return Linearisation(self, rows, torch.cat(parts, 1))

    def combined(self, outputs: Tensor) -> Tensor:
        """From `all_outputs` to rows: here the same."""
        return outputs

    def values_in(self, linear: "Linearisation") -> Sequence[Tensor]:
        """The values of its varying rows and of the fixed ones."""
        rows = *linear.varying, *self.fixed
        return linear.residual.split([one.values.shape[-1] for one in rows], 1)

    def cleaned(self, linear: "Linearisation", derivatives: Tensor) -> "Linearisation":
        """Takes out the rows that are not finite."""
        return Linearisation(self, finite_rows(linear.varying), linear.residual.nan_to_num(0, 0, 0))

    def squares(self, x: Tensor) -> Tensor:
        """Maps `(count, fields, size)` to the mean square over space."""
        if self.mesh.size == 1:
            return x[..., 0].square()
        ((points, weights),) = self.grid.quadrature
        flat, term = x.reshape(-1, 1, x.shape[-1]), (0, (0,) * len(points.lines))
        return (points.sample(flat, [term])[term].square() @ weights).view(x.shape[:-1])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The coefficients of `varying` are `(times, points)`. `residual` has the fixed rows too."""

    lines: Lines
    varying: list[Rows]
    residual: Tensor

    @functools.cached_property
    def rows(self) -> list[Rows]:
        """All the rows. The coefficients of the fixed ones are `(1, points)`."""
        rows = [*self.varying, *self.lines.fixed]
        parts = self.lines.values_in(self)
        return [
            Rows(
                one.block,
                values,
                {t: a.view(-1, a.shape[-1]) for t, a in one.coefficients.items()},
                one.mortar,
            )
            for one, values in zip(rows, parts, strict=True)
        ]

    def is_finite(self) -> bool:
        sums = (a.sum().item() for one in self.varying for a in one.coefficients.values())
        return math.isfinite(sum(sums, self.residual.sum().item()))

    @functools.cached_property
    def _product(self) -> Callable[[Tensor], Tensor]:
        return self.lines.product(self.varying, len(self.residual))

    def apply(self, derivatives: Tensor) -> Tensor:
        return self._product(derivatives.flatten(1))

    def steady(
        self, reduce: Callable[[Tensor], Tensor], rate: float, rows: list[Rows] | None = None
    ) -> list[Rows]:
        """The rows at one time, to which `reduce` takes them, with `rate` in place of ∂/∂t."""
        k, steady = self.lines.k, []
        for block, values, coefficients, mortar in self.rows if rows is None else rows:
            summed: dict[Term, Tensor] = {}
            for term, a in coefficients.items():
                part, key = reduce(a) * rate ** term[1][k], timeless(term, k)
                summed[key] = summed[key] + part if key in summed else part
            steady.append(Rows(block, reduce(values), summed, mortar))
        return steady

    def sizes(self, rate: float, rows: list[Rows] | None = None) -> list[Rows]:
        """Returns steady rows in which no terms cancel."""
        return self.steady(lambda x: x.abs().amax(0), abs(rate), rows)
