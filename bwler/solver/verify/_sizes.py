"""What each field's error is measured by."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.pde._parts import shared
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, ROUNDING, TINY
from bwler.solver.discretise._space import Space


class Sizes(NamedTuple):
    """Each field's root mean square, its largest coefficient, and the size at which it matters."""

    typical: np.ndarray
    largest: np.ndarray
    needed: np.ndarray

    @classmethod
    def of(cls, fields: tuple[str, ...], *sizes: np.ndarray) -> "Sizes":
        return cls(*(shared(by_part, fields) for by_part in sizes))

    def seem_void(self, tol: float | np.ndarray) -> np.ndarray:
        """Says which fields are so small that they may be nothing but the others' error."""
        return self.largest < (MARGIN * tol + NEGLIGIBLE) * self.needed

    def scales(self, tol: float | np.ndarray, may_be_void: np.ndarray | bool = True) -> np.ndarray:
        """What each field's error is measured by. None is asked for below the others' rounding."""
        is_void = (self.seem_void(tol) & may_be_void) | self.seem_void(0)
        least = np.where(is_void, self.needed, self.needed * np.minimum(ROUNDING / 2 / tol, 1))
        return np.maximum(self.typical, least * (self.largest < self.needed)).clip(TINY)


class Measure(NamedTuple):
    """A relative error is the norm of `factors` times the scaled error, over `size`."""

    factors: Tensor  # (fields, 1)
    size: float

    @classmethod
    def of(cls, space: Space, scaled: Tensor) -> "Measure":
        system = space.system
        squares = space.squares(scaled).sum(1)
        if not system.tolerances:
            return cls(scaled.new_ones(len(scaled), 1), math.sqrt(squares.sum()))
        largest = space.visible(scaled).abs().amax(1).cpu().numpy()
        sizes = Sizes.of(system.fields, np.sqrt(squares), largest, np.ones(len(scaled)))
        factors = system.strictness / sizes.scales(min(system.tolerances))
        return cls(scaled.new_tensor(factors)[:, None], 1.0)
