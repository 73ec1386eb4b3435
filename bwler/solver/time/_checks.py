"""What no error estimate shows: too few conditions, too many, and data that no point has met."""

import math

import numpy as np
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLEARLY, CLOSER, GENERIC
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._scaling import choose_scaling, reach
from bwler.solver.discretise._singular_vectors import smallest_singular_vectors
from bwler.solver.discretise._violations import violation
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._radau import along
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.time._start import InitialConditions
from bwler.solver.time._step import TimeStep
from bwler.solver.verify._estimate import LEAST_VIOLATION
from bwler.solver.verify._residuals import screen_counts
from bwler.solver.verify._uniqueness import why_not_unique

# Beside fast reactions, a step at the natural rate is all but steady, and what they conserve looks
# free. So steps that are this many times as short are tried in turn.
_FASTER = 1, 1e3, 1e6
# A condition that is missed by this many times the error is contradicted. Its residual may have
# derivatives, which magnify the error.
_CONTRADICTION = 100


def _steady_jacobian(rows: list[Rows], lines: Lines, values: Tensor) -> Jacobian:
    return lines.grid.jacobian(rows, choose_scaling(values, rows, lines.grid, None))


def _natural_rate(linear: Linearisation) -> float:
    """Returns the rate at which the derivatives in time weigh as much as those in space."""
    lines, rates = linear.lines, []
    for rows in lines.grid.as_typed(linear.rows):
        sizes = np.zeros(lines.evolution.depth + 1)
        for (_, orders), a in rows.coefficients.items():
            scales = 2 / np.array(lines.mesh.lengths) * (np.arange(len(orders)) != lines.k)
            in_space = math.prod(x**n for x, n in zip(scales, orders, strict=True) if x)
            sizes[orders[lines.k]] += any(orders) * a.abs().max().item() * in_space
        if sizes[0] and (top := int(np.flatnonzero(sizes)[-1])):
            rates.append((sizes[0] / sizes[top]) ** (1 / top))
    return min(rates, default=1 / lines.evolution.duration)


def is_determined(step: TimeStep, monitor: Monitor) -> bool:
    """Whether a step has one solution. If it has for one length, it has for almost all."""
    lines, linear = step.lines, step.linearise()
    if not linear.is_finite():
        return False
    # No rate of growth is likely to be this multiple of the natural one.
    rate = math.copysign((1 - GENERIC) * _natural_rate(linear), step.length)
    for factor in _FASTER:
        rows = linear.steady(lambda x: x[-1], factor * rate)
        jacobian = _steady_jacobian(rows, lines, step.start[0])
        inverse = lines.grid.factorise(jacobian, 0.0, monitor)
        freedom = why_not_unique(smallest_singular_vectors(jacobian, inverse))
        if freedom is None or not freedom.is_resonance:
            return freedom is None
    return False


def contradiction(step: TimeStep) -> float:
    """Returns how far the worst lasting condition is from holding at the step's end."""
    if not step.lines.is_overdetermined:
        return 0.0
    rows = step.linearise().steady(lambda x: x[-1], 1 / step.length)
    values = step.derivatives[0][-1]
    return violation(_steady_jacobian(rows, step.lines, values), values)


def allowed_violation(error: float) -> float:
    """Returns by how much fields with this error may miss a condition that is right."""
    return max(_CONTRADICTION * error, LEAST_VIOLATION)


def unmet_start(start: InitialConditions, step: TimeStep, scales: np.ndarray) -> float:
    """Returns how far the first step is from what the conditions say of terms beyond the state."""
    k, worst, zero = step.lines.k, 0.0, (0,) * len(step.lines.mesh.bases)
    for term, values in zip(start.terms, start.values, strict=True):
        (field, orders), rate = term, term[1][k]
        if term not in start.evolution.terms:
            if rate > start.evolution.orders[field]:
                return math.inf
            stages = step.derivatives[rate][:, field]
            reached = start.points.apply(along(step.radau.at(np.zeros(1)), stages)[0], zero)
            size = max(values.abs().max().item(), scales[field] / abs(step.length) ** orders[k])
            worst = max(worst, (reached - values).abs().mean().item() / size)
    return worst


class OversampledResidual:
    """The residuals that have data, on a grid in space and time that is the same for every mesh."""

    def __init__(self, lines: Lines, fine: Lines) -> None:
        self._lines, system, mesh, k = lines, lines.grid.system, lines.mesh, lines.k
        whole = mesh.spanning(k, *mesh.domain.ends[k])
        counts = screen_counts(whole)
        self._rate = counts[0, k] / lines.evolution.duration
        counts = at_an_instant(mesh, k, counts).counts
        self._is_closer = bool((counts > CLOSER * fine.mesh.counts).any())
        wanted = tuple(r for r in (*system.equations, *system.conditions) if r.has_data)
        self._blocks = list(lines.grid.placed(layout_of(mesh, lines.grid.device, counts), wanted))

    def _by_cell(self, block: Block, values: Tensor) -> np.ndarray:
        points, squares = block.points, values.nan_to_num(0, 0, 0).square().mean(0).cpu().numpy()
        sums = np.bincount(points.owners, squares, len(points.mesh))
        return np.sqrt(sums / np.bincount(points.owners, minlength=len(sums)).clip(1))

    def unseen(
        self, step: TimeStep, fine_step: TimeStep, fine: Linearisation, errors: np.ndarray
    ) -> np.ndarray:
        """Marks the cells whose residual is far above the finer grid's, and that of `errors`."""
        lines, is_unseen = self._lines, np.zeros(len(self._lines.mesh), bool)
        count = math.ceil(self._rate * abs(step.length))
        if not self._blocks or not (self._is_closer or count > CLOSER * len(fine.residual)):
            return is_unseen
        shares = (np.arange(count) + 0.5) / count
        derivatives = along(step.radau.at(shares), step.stacked)
        on_finer = fine.lines.as_typed(fine, fine_step.times, fine_step.stacked)
        sizes = fine.sizes(2 / abs(step.length), on_finer)
        for block in self._blocks:
            outputs = lines.outputs(
                block, step.begin + step.length * shares, derivatives, block.system
            )
            pairs = zip(on_finer, sizes, strict=True)
            same = [
                x
                for x in pairs
                if (x[0].block.residual, x[0].block.face) == (block.residual, block.face)
            ]
            for output, (seen, typical) in zip(outputs, same, strict=False):
                least = sum(a * errors[f] for f, a in reach(typical, lines.mesh).items())
                bound = CLEARLY * self._by_cell(seen.block, seen.values)
                is_unseen |= self._by_cell(block, output) > bound + least / np.sqrt(
                    lines.mesh.shares
                )
        return is_unseen
