"""A system whose jumps are ramps, and the limit of a quantity as those narrow."""

import functools
from collections.abc import Collection, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._smoothing import smoothed
from bwler.pde._system import System
from bwler.solver._thresholds import HALF_DIGITS, MOST_PLACES, PATIENCE, TWO_DIGITS, UNRESOLVED
from bwler.solver.motion._switches import OnFace, Values
from bwler.solver.verify._search import thinned

Quantity = TypeVar("Quantity", Tensor, float)


class Ramps:
    """For some of a system's residuals. Each comparison's ramp is a share of its range wide."""

    def __init__(
        self, system: System, labels: Collection[str], centres: np.ndarray, values: Values
    ) -> None:
        self._system = system
        self._ranges = {
            residual.label: self._measured(residual, thinned(centres, MOST_PLACES), values)
            for residual in system.residuals
            if residual.label in labels
        }

    @torch.no_grad()
    def _measured(
        self, residual: Residual, centres: np.ndarray, values: Values
    ) -> dict[int, float]:
        ranges: dict[int, float] = {}

        def note(number: int, gaps: Tensor) -> None:
            ranges[number] = max(ranges.get(number, 0), gaps.nan_to_num(0, 0, 0).abs().max().item())

        for face in residual.faces:
            run = OnFace(self._system, smoothed(residual, note), face)
            if sample := run.sample(centres):
                run(sample.along(values))
        return ranges

    def residual(self, residual: Residual, width: float, offset: float = 0.0) -> Residual:
        """With an offset of so many widths, the ramps lie to the sides of their jumps in turn."""
        if (ranges := self._ranges.get(residual.label)) is None:
            return residual
        order = [*self._ranges].index(residual.label)

        def ramp(number: int, gaps: Tensor) -> Tensor | None:
            if not ranges.get(number):
                return None
            return torch.sigmoid(gaps / (width * ranges[number]) + offset * (1 + order + number))

        return smoothed(residual, ramp)

    def system(self, width: float, offset: float = 0.0) -> System:
        return self._system.with_each(functools.partial(self.residual, width=width, offset=offset))


def widths_for(tol: float) -> list[float]:
    """The first three are meant to reach the tolerance. Narrower ramps would magnify rounding."""
    first = min(max(tol ** (1 / 3), UNRESOLVED), TWO_DIGITS) / 2
    return [x for i in range(2 * PATIENCE) if (x := first / PATIENCE**i) > HALF_DIGITS]


def at_no_width(widths: Sequence[float], found: Sequence[Quantity]) -> Quantity:
    """Extrapolates a polynomial in the width, as Richardson did."""
    total = 0 * found[0]
    for width, x in zip(widths, found, strict=False):
        others = (other for other in widths[: len(found)] if other != width)
        total = total + x * float(np.prod([other / (other - width) for other in others]))
    return total
