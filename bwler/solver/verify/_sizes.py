"""What each field's error is measured by."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.pde._parts import shared
from bwler.solver._thresholds import EPSILON
from bwler.solver.discretise._collocation import Collocation

# A field is only the others' error if it is below this many times the tolerance, or the second
# number, of the size at which it would matter. No error below the third share of that is asked for.
_VOID, _ALWAYS_VOID, _LEAST_ERROR = 10, 1e-12, 10 * EPSILON


class Sizes(NamedTuple):
    """Each field's root mean square, its largest coefficient, and the size at which it matters."""

    typical: np.ndarray
    largest: np.ndarray
    needed: np.ndarray

    @classmethod
    def of(cls, fields: tuple[str, ...], *sizes: np.ndarray) -> "Sizes":
        return cls(*(shared(own, fields) for own in sizes))

    def seem_void(self, tol: float | np.ndarray) -> np.ndarray:
        """Which are so small that they may be nothing but the others' error."""
        return self.largest < (_VOID * tol + _ALWAYS_VOID) * self.needed

    def scales(self, tol: float | np.ndarray, may_be_void: np.ndarray | bool = True) -> np.ndarray:
        """What its error is measured by."""
        is_void = (self.seem_void(tol) & may_be_void) | self.seem_void(0)
        least = np.where(is_void, self.needed, self.needed * np.minimum(_LEAST_ERROR / tol, 1))
        return np.maximum(self.typical, least * (self.largest < self.needed)).clip(1e-140)


class Measure(NamedTuple):
    """A relative error is the norm of `factors` times the scaled error, over `size`."""

    factors: Tensor  # (fields, 1)
    size: float

    @classmethod
    def of(cls, grid: Collocation, scaled: Tensor) -> "Measure":
        system, squares = grid.system, grid.squares(scaled).sum(1)
        if not system.tolerances:
            return cls(scaled.new_ones(len(scaled), 1), math.sqrt(squares.sum()))
        largest = grid.visible(scaled).abs().amax(1).cpu().numpy()
        sizes = Sizes.of(system.fields, np.sqrt(squares), largest, np.ones(len(scaled)))
        found = system.strictness / sizes.scales(min(system.tolerances))
        return cls(scaled.new_tensor(found)[:, None], 1.0)
