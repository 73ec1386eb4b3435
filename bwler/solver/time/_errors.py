"""The local errors of a time step, in time and in space, and how large they may be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import CLEARLY, EPSILON, MARGIN, ROUGH, is_loose
from bwler.solver.adapt._indicators import NOISE, Indicators, root_mean_square
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._newton import Solved
from bwler.solver.time._radau import along
from bwler.solver.time._remesh import Remesher, by_axes, forgives
from bwler.solver.time._state import Corrected
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import units_of
from bwler.solver.verify._features import Feature
from bwler.solver.verify._sizes import Sizes

# The share of the tolerance for the error in time, which is hardly handed on to the next step.
_IN_TIME = 1 / 8
# The share for the error in space, which is handed on: with one space axis, where digits are cheap,
# and with more. The second pair is for where `forgives` holds, as a front there may have a kink,
# and for a loose tolerance.
_IN_SPACE = (1 / 50, 1 / 5), (1 / 10, 1 / 5)
# After a jump, steps that grow geometrically share the error if each may have this many times the
# tolerance, over the root of the share of the time to the next jump that has elapsed. The second
# is for where `forgives` holds, and the third for the first step there, which errs the most.
_LEEWAYS = 0.1, 0.3, 2.0
# No error is asked for below this many times the rounding errors that show, or steps would shrink
# without end.
_ABOVE_NOISE = 4


class Errors(NamedTuple):
    """A step's local errors, each over the error allowed. The mesh must resolve the `snapshots`."""

    in_time: float
    in_space: float
    indicators: Indicators | None
    snapshots: GridFunction

    @property
    def worst(self) -> float:
        return max(self.in_time, self.in_space) if math.isfinite(self.in_time) else math.inf

    @property
    def relative_in_space(self) -> float:
        """The error in space, over the size of the fields."""
        return self.indicators.total if self.indicators else 0.0


def _sizes_and_rates(solved: Solved) -> tuple[Sizes, np.ndarray]:
    """Returns the fields' sizes in a step, and the root mean squares of their rates."""
    step, evolution = solved.step, solved.step.lines.evolution
    largest = needed = step.derivatives[0].abs().amax((0, 2)).cpu().numpy()
    # A field that is clearly below its unit may be nothing but the others' error.
    if len(largest) > 1 and (CLEARLY * largest < solved.units.cpu().numpy()).any():
        needed = units_of(solved.linear, step, 2 / evolution.duration).cpu().numpy()
    squares = step.mean_squares(torch.cat(step.derivatives[:2], 1))
    typical, rates = np.sqrt(squares).reshape(2, -1)
    sizes = Sizes.of(evolution.instant.fields, typical, largest, needed)
    return sizes, rates * np.array(evolution.orders, bool)


def _with_multipliers(solved: Solved, measures: np.ndarray) -> Tensor:
    """An algebraic field takes up the start's error over the step's length, so it may err more."""
    step, orders = solved.step, solved.step.lines.evolution.orders
    scales = step.start.new_tensor(measures)[:, None]
    if 0 not in orders:
        return scales
    units = units_of(solved.linear, step, 1 / step.length)[:, None]
    return scales.maximum(units * (units.new_tensor(orders)[:, None] == 0))


def _after_spreading(step: TimeStep, sizes: Sizes, elapsed: float) -> np.ndarray:
    """Guesses the later size of each field that fills only a layer, and grows as that spreads."""
    at_start = np.sqrt(step.lines.squares(step.start[:1])[0].cpu().numpy())
    later = np.minimum(sizes.typical * elapsed**-0.25, sizes.largest / 2)
    return later / 2 * (at_start < sizes.typical)


class ErrorNorm:
    """Measures the errors of one time step against those that it may have.

    Attributes:
        measures: For each field, what its errors are relative to.
        leeway: The factor by which they may be larger, since the step is over so soon.
        rounding: The relative change that rounding a time makes.
        allowed: The relative error in time that it may have.
        has_layers: Whether it starts at a jump, from which thin layers may spread.
        tail: The relative size of its last two modes in time.
    """

    def __init__(
        self,
        solved: Solved,
        tol: float,
        known: np.ndarray,
        elapsed: float,
        least_in_space: float,
        features: Sequence[Feature],
        follows_dips: bool = False,
    ) -> None:
        """
        Args:
            known: Sizes that the fields have at other times.
            elapsed: The share of the time between two jumps that is over at the step's end.
        """
        self.step = step = solved.step
        self.tol = tol
        evolution = step.lines.evolution
        system = evolution.instant
        self.sizes, rates = _sizes_and_rates(solved)
        self.measures = np.maximum(self.sizes.scales(tol), known)
        is_forgiven = forgives(system, step.lines.mesh)
        later = _after_spreading(step, self.sizes, elapsed) if is_forgiven else 0 * known
        self.measures = np.maximum(self.measures, later)
        if follows_dips:
            is_typical = self.measures == self.sizes.typical
            self.measures *= np.where(is_typical, step.dips().clip(EPSILON / tol, 1), 1)
        self.measures /= system.strictness.clip(EPSILON)
        self._scales = _with_multipliers(solved, self.measures)

        # A step hands on about the square of its error in time, which must stay below tol.
        self._most_leeway = tol**-0.5 * (MARGIN if is_forgiven else 1)
        self.has_layers = is_forgiven and step.begin in {evolution.begin, *evolution.jumps}
        self._degenerates = step.least_diffusivity < ROUGH  # which keeps errors from dying out
        leeway = _LEEWAYS[(is_forgiven + self.has_layers) * (not self._degenerates)] / math.sqrt(
            elapsed
        )
        if is_forgiven:  # the fields may decay, and the error counts beside their mean size
            leeway *= (np.maximum(2 * known, later) / self.measures).max().clip(1 / MARGIN, 1)
        self.leeway = max(min(leeway, self._most_leeway), 1)
        self.is_spreading = is_forgiven and self.leeway > 1
        latest = max(abs(step.begin), abs(step.end))
        with np.errstate(invalid="ignore"):
            self.rounding = EPSILON / 4 * latest * (rates / self.measures).max()
        self._noise = max(NOISE, _ABOVE_NOISE * max(solved.noise, self.rounding))
        self.allowed = max(_IN_TIME * tol * self.leeway, self._noise)

        share = by_axes(system, _IN_SPACE[is_forgiven or is_loose(tol)])
        in_space = max(share * tol, self._noise, least_in_space)
        is_even = self.leeway == 1 or (len(system.domain.space) == 1 and not is_forgiven)
        self.remesher = Remesher(system, step.lines.k, in_space, is_even, features, self.leeway)
        squares = self._squares(step, self._scales, step.radau.modes[-4:])
        self._before_tail, self.tail = np.sqrt(squares.reshape(2, 2).sum(1)).tolist()
        self._early = 0.0
        if self.has_layers:  # what the polynomial through the stages misses of the start
            has_start = self._scales.new_tensor(evolution.orders)[:, None] > 0
            gap = self._squares(step, self._scales / has_start, step.radau.at(np.zeros(1))).item()
            self._early = math.sqrt(gap) / step.radau.m  # it lasts for 1 / m² of the step

    def _squares(self, step: TimeStep, scales: Tensor, rows: Tensor) -> np.ndarray:
        """Returns the mean squares of some sums over the stages, such as the modes.

        In an ODE the rates count too, since a switch that the fields set off jumps in those alone.
        With space, they would also magnify the mesh's error over a short step.
        """
        lines = step.lines
        squares = lines.squares(along(rows, step.increments) / scales).sum(1)
        for field, (rate,) in () if lines.mesh.domain.space else lines.evolution.terms:
            if rate:
                least = scales[field, 0] / lines.evolution.duration**rate
                size = self.step.derivatives[rate][:, field].abs().max().maximum(least)
                squares += (rows @ step.derivatives[rate][:, field, 0] / size).square()
        return squares.cpu().numpy()

    def _of_state(self, state: Tensor, scales: Tensor) -> Tensor:
        """A rate counts for what it changes within the step, up to the field's own size."""
        evolution, parts = self.step.lines.evolution, []
        for field, orders in evolution.terms:
            rate = orders[evolution.k]
            part = state[rate, field] * abs(self.step.length) ** rate / scales[field]
            parts.append(part / part.abs().max().clamp(1) if rate else part)
        return torch.stack(parts)

    def _errors(self, step: TimeStep, scales: Tensor, in_time: float, with_space: bool) -> Errors:
        m, known = step.radau.m, step.lines.mesh
        if not known.domain.space:
            return Errors(in_time, 0.0, None, GridFunction(known, step.start[0]))
        stages = step.derivatives[0][[m // 3, 2 * m // 3, m - 1]] / (math.sqrt(3) * scales)
        snapshots = GridFunction(known, torch.cat([*stages, self._of_state(step.start, scales)]))
        if not with_space:
            return Errors(in_time, 0.0, None, snapshots)
        if self.has_layers and self.leeway > 1:  # they are thinnest at the first stages
            stages = step.derivatives[0] * (step.radau.weights.sqrt()[:, None, None] / scales)
        indicators = self.remesher.assess(
            self.step.lines.mesh, known, stages.flatten(0, 1), self.leeway
        )
        return Errors(in_time, indicators.total / self.remesher.allowed, indicators, snapshots)

    def forecast(self, with_space: bool) -> Errors:
        """Estimates the errors from the step's own coefficients, if those go on falling."""
        decay = min(self.tail / (self._before_tail or 1), 1)
        in_time = max(self.tail * decay, self._early) / self.allowed
        with_space |= self.is_spreading
        return self._errors(self.step, self._scales, in_time, with_space)

    def of_change(self, corrected: Corrected) -> float:
        """The relative size of a step's correction, which includes the error that it inherits."""
        squares = corrected.fine.mean_squares(corrected.change.derivatives[0])
        return float(np.hypot.reduce(np.sqrt(squares) / self.measures))

    def measured(self, corrected: Corrected) -> Errors:
        """Estimates the errors from the modes that only the finer grid has."""
        fine, change = corrected.fine, corrected.change
        better = fine.plus(change)
        # An inherited error that has outgrown the solution would be taken for the step's own.
        scales = self._scales * max(self.of_change(corrected), 1)
        squares = self._squares(better, scales, fine.radau.modes[self.step.radau.m :]).sum()
        if corrected.early is not None:
            at_end = self.step.radau.at(np.ones(1))
            squares += self._squares(corrected.early, scales, at_end).sum()
        tail = max(math.sqrt(squares), self._early)
        in_time = tail / self.allowed
        if tail <= self._noise:  # what is only rounding must not keep the steps from growing
            in_time = min(in_time, ROUGH)
        # Where a diffusivity vanishes, the correction keeps ripples that no finer mesh would damp.
        return self._errors(self.step if self._degenerates else better, scales, in_time, True)

    def of_start(self, mesh: Mesh, dense: Mesh, state: Tensor) -> Indicators:
        """Says how well a mesh holds the first state, which is given on a denser one."""
        sizes = state.new_tensor([[root_mean_square(dense, x[None])] for x in state[0]])
        snapshots = self._of_state(state, self._scales.maximum(sizes))
        return self.remesher.assess(mesh, dense, snapshots, self._most_leeway)
