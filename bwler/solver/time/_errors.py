"""A slab's own errors in time and in space, and how large they may be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import EPSILON
from bwler.solver.adapt._indicators import NOISE, Indicators, root_mean_square
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._front import Corrected
from bwler.solver.time._radau import along
from bwler.solver.time._remesh import Remesher, by_axes
from bwler.solver.time._slab import Slab
from bwler.solver.time._stepper import Solved, units_of
from bwler.solver.verify._features import Feature
from bwler.solver.verify._sizes import Sizes

# The shares of the tolerance: of the error in time, and by the number of space axes of that in
# space. The first is hardly handed on. The second is, and on a line it costs little to lower.
_IN_TIME, _IN_SPACE = 1 / 8, (1 / 50, 1 / 5)
# After a jump, slabs that grow geometrically share the error if each may have this many times the
# tolerance, over the root of the share of the time to the next jump that has elapsed.
_LEEWAY = 0.1
# No error is asked for below this many times the rounding errors that show.
_ABOVE_NOISE = 4
# A field may be nothing but the others' error if it is below this share of its unit.
_SMALL = 1e-2
# What is only rounding counts as this share of the error allowed, so that slabs grow.
_NOISE_SHARE = 1e-3


class Errors(NamedTuple):
    """Each is over the error allowed. `snapshots` are what the mesh must resolve."""

    in_time: float
    in_space: float
    found: Indicators | None
    snapshots: GridFunction

    @property
    def worst(self) -> float:
        return max(self.in_time, self.in_space) if math.isfinite(self.in_time) else math.inf


class Gauge:
    """
    Attributes:
        measures: For each field, what its errors are relative to.
        leeway: The factor by which they may be larger, since the slab is over so soon.
        rounding: The relative change that rounding a time makes.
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
        """`known` are sizes that the fields have at other times. `elapsed` is such a share."""
        self.slab = slab = solved.slab
        evolution, values = slab.lines.evolution, slab.derivatives[0]
        largest = needed = values.abs().amax((0, 2)).cpu().numpy()
        if len(largest) > 1 and (largest < _SMALL * solved.units.cpu().numpy()).any():
            needed = units_of(solved.linear, slab, 2 / evolution.duration).cpu().numpy()
        typical, rates = np.sqrt(slab.mean_squares(torch.cat(slab.derivatives[:2], 1))).reshape(
            2, -1
        )
        self.sizes = Sizes.of(evolution.instant.fields, typical, largest, needed)
        self.measures = np.maximum(self.sizes.scales(tol), known)
        if follows_dips:
            is_own = self.measures == typical
            self.measures *= np.where(is_own, slab.dips().clip(EPSILON / tol, 1), 1)
        self.measures /= evolution.instant.strictness.clip(EPSILON)
        self._scales = values.new_tensor(self.measures)[:, None]
        if 0 in evolution.orders:  # a multiplier takes up the start's error over the slab's length
            units = units_of(solved.linear, slab, 1 / slab.length)[:, None]
            is_algebraic = units.new_tensor(evolution.orders)[:, None] == 0
            self._scales = self._scales.maximum(units * is_algebraic)
        # A slab hands on about the square of its error in time, which must stay below tol.
        self._most_leeway = tol**-0.5
        wanted = _LEEWAY / math.sqrt(elapsed)
        self.leeway = max(min(wanted, self._most_leeway), 1)
        rates = rates * np.array(evolution.orders, bool)
        latest = max(abs(slab.begin), abs(slab.end))
        with np.errstate(invalid="ignore"):
            self.rounding = EPSILON / 4 * latest * (rates / self.measures).max()
        self._noise = max(NOISE, _ABOVE_NOISE * max(solved.noise, self.rounding))
        self.allowed = max(_IN_TIME * tol * self.leeway, self._noise)
        in_space = by_axes(evolution.instant, _IN_SPACE) * tol
        in_space = max(in_space, self._noise, least_in_space)
        is_even = self.leeway == 1 or len(evolution.instant.domain.space) == 1
        self.remesher = Remesher(evolution.instant, evolution.k, in_space, is_even, features)
        # The sizes of the last two modes in time, and of the two before them.
        squares = self._squares(slab, self._scales, slab.radau.modes[-4:])
        self.tails = np.sqrt(squares.reshape(2, 2).sum(1))[::-1].tolist()

    def _squares(self, slab: Slab, scales: Tensor, rows: Tensor) -> np.ndarray:
        """Those of some sums over its stages, such as its modes.

        In an ODE the rates count too, since a switch that the fields set off jumps in those alone.
        With space, they would also magnify the mesh's error over a short slab.
        """
        lines = slab.lines
        squares = lines.squares(along(rows, slab.increments) / scales).sum(1)
        for field, (rate,) in () if lines.mesh.domain.space else lines.evolution.terms:
            if rate:
                least = scales[field, 0] / lines.evolution.duration**rate
                size = self.slab.derivatives[rate][:, field].abs().max().maximum(least)
                squares += (rows @ slab.derivatives[rate][:, field, 0] / size).square()
        return squares.cpu().numpy()

    def _of_state(self, state: Tensor, scales: Tensor) -> Tensor:
        """A rate counts for what it changes within the slab, up to the field's own size."""
        evolution, parts = self.slab.lines.evolution, []
        for field, orders in evolution.terms:
            rate = orders[evolution.k]
            own = state[rate, field] * abs(self.slab.length) ** rate / scales[field]
            parts.append(own / own.abs().max().clamp(1) if rate else own)
        return torch.stack(parts)

    def _errors(self, slab: Slab, scales: Tensor, in_time: float, with_space: bool) -> Errors:
        m, known = slab.radau.m, slab.lines.mesh
        if not known.domain.space:
            return Errors(in_time, 0.0, None, GridFunction(known, slab.start[0]))
        stages = slab.derivatives[0][[m // 3, 2 * m // 3, m - 1]] / (math.sqrt(3) * scales)
        snapshots = GridFunction(known, torch.cat([*stages, self._of_state(slab.start, scales)]))
        if not with_space:
            return Errors(in_time, 0.0, None, snapshots)
        found = self.remesher.assess(self.slab.lines.mesh, known, stages.flatten(0, 1), self.leeway)
        return Errors(in_time, found.total / self.remesher.allowed, found, snapshots)

    def forecast(self, with_space: bool) -> Errors:
        """From the slab's own coefficients, if they go on falling as they do."""
        last, before = self.tails
        in_time = last * min(last / (before or 1), 1) / self.allowed
        return self._errors(self.slab, self._scales, in_time, with_space)

    def measured(self, corrected: Corrected) -> Errors:
        """From the modes that only the finer grid has."""
        fine, change = corrected.fine, corrected.change
        better = fine.with_values(fine.start + change.start, fine.increments + change.increments)
        # An inherited error that has outgrown the solution would be taken for the slab's own.
        inherited = np.hypot.reduce(
            np.sqrt(fine.mean_squares(change.derivatives[0])) / self.measures
        )
        scales = self._scales * max(inherited, 1)
        squares = self._squares(better, scales, fine.radau.modes[self.slab.radau.m :]).sum()
        if corrected.early is not None:
            at_end = self.slab.radau.at(np.ones(1))
            squares += self._squares(corrected.early, scales, at_end).sum()
        tail = math.sqrt(squares)
        in_time = min(tail / self.allowed, _NOISE_SHARE if tail <= self._noise else math.inf)
        return self._errors(better, scales, in_time, True)

    def of_start(self, mesh: Mesh, dense: Mesh, state: Tensor) -> Indicators:
        """How well a mesh holds the first state, which is given on a denser one."""
        own = state.new_tensor([[root_mean_square(dense, x[None])] for x in state[0]])
        snapshots = self._of_state(state, self._scales.maximum(own))
        return self.remesher.assess(mesh, dense, snapshots, self._most_leeway)
