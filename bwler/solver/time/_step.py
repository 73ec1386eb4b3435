"""One time step: the state at its start, and how the fields have changed at each stage."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import ROUNDING
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._radau import Radau, along


@dataclass(frozen=True, eq=False)
class TimeStep:
    """A polynomial in time. It is linear in its two tensors, so it can also hold a correction.

    Attributes:
        start: `(depth, fields, size)`. For an algebraic field it is only a first guess.
        increments: `(m, fields, size)`.
    """

    lines: Lines
    radau: Radau
    begin: float
    end: float
    start: Tensor
    increments: Tensor

    @property
    def length(self) -> float:
        """It is negative if time runs backwards."""
        return self.end - self.begin

    @functools.cached_property
    def times(self) -> np.ndarray:
        """The stages' times. The last is short of a jump by as much as rounding may move that."""
        evolution, last = self.lines.evolution, self.end
        if last in evolution.jumps:
            gap = ROUNDING * max(abs(last), evolution.duration)
            last -= math.copysign(min(gap, abs(self.length) / self.radau.m**2), self.length)
        return np.append(self.begin + self.length * self.radau.points[:-1], last)

    @functools.cached_property
    def derivatives(self) -> list[Tensor]:
        """The fields and their rates. Each is the slope of the one before it, from its start."""
        matrix = self.radau.derivative / self.length
        derivatives = [self.start[0] + self.increments, along(matrix, self.increments)]
        for start in self.start[1:]:
            derivatives.append(along(matrix, derivatives[-1] - start))
        return derivatives

    @property
    def stacked(self) -> Tensor:
        """The derivatives as `Lines` takes them."""
        return torch.stack(self.derivatives, 1)

    @property
    def last(self) -> Tensor:
        """The state that it hands on."""
        return torch.stack([stages[-1] for stages in self.derivatives[:-1]])

    def with_values(self, start: Tensor, increments: Tensor) -> "TimeStep":
        return TimeStep(self.lines, self.radau, self.begin, self.end, start, increments)

    def plus(self, change: "TimeStep") -> "TimeStep":
        return self.with_values(self.start + change.start, self.increments + change.increments)

    @functools.cached_property
    def least_diffusivity(self) -> float:
        """See `Lines.least_diffusivity`. It is taken at the step's end."""
        last = torch.stack([stages[-1:] for stages in self.derivatives], 1)
        return self.lines.least_diffusivity(self.times[-1:], last)

    def linearise(self) -> Linearisation:
        return self.lines.linearise(self.times, self.stacked)

    def mean_squares(self, stages: Tensor) -> np.ndarray:
        """Returns each field's mean square over the step."""
        return (self.radau.weights @ self.lines.squares(stages)).cpu().numpy()

    def dips(self) -> np.ndarray:
        """How far each field falls below its earlier size. Passing through zero is no fall."""
        sizes = torch.cat([self.start[:1], self.derivatives[0]]).abs().amax(2)
        envelope = sizes.unfold(0, max(len(sizes) // 4, 2), 1).amax(2)
        return (envelope / envelope.cummax(0).values).nan_to_num(1).amin(0).cpu().numpy()

    def series(self) -> Tensor:
        """`(m + 1, fields, size)`: Chebyshev coefficients in time, as it goes from begin to end."""
        first = torch.zeros_like(self.increments[:1])
        if 0 in (orders := self.lines.evolution.orders):  # an algebraic field has no start
            is_algebraic = first.new_tensor(orders * (len(first[0]) // len(orders)))[:, None] == 0
            first = along(self.radau.at(np.zeros(1)), self.increments) * is_algebraic
        series = along(self.radau.chebyshev, torch.cat([first, self.increments]))
        return torch.cat([series[:1] + self.start[:1], series[1:]])

    def grid_function(self, series: Tensor) -> GridFunction:
        """Returns the fields with such a series."""
        lines, k, count = self.lines, self.lines.k, len(series)
        if self.length < 0:
            series = series * series.new_tensor((-1.0) ** np.arange(count))[:, None, None]
        mesh = lines.with_time(count)
        coeffs = mesh.packed(lines.mesh.padded(series).squeeze(3 + k).movedim(0, 2 + k))
        return GridFunction(mesh.spanning(k, *sorted([self.begin, self.end])), coeffs)
