"""Solves with the factor of a nearby operator A₀, by the chord method: x ← x − A₀⁺ (r + A x).

Conjugate gradients would be slow with that factor, since the singular values of A A₀⁺ are spread by
the rows' weights. Its eigenvalues are not, and they decide here. The result has A₀ᵀ (r + A x) = 0
in place of Aᵀ (r + A x) = 0, which is as good a discretisation unless the rows cannot all be met.
"""

import math
from collections.abc import Callable

from torch import Tensor

# A new factor is cheaper than updates that shrink by less than this each time.
_LEAST_GAIN = 3


def chord_method(
    update_for: Callable[[Tensor], Tensor],
    image: Callable[[Tensor], Tensor],
    norm: Callable[[Tensor], float],
    residual: Tensor,
    accuracy: float,
    enough: float,
) -> tuple[Tensor, Tensor] | None:
    """Gives the sum of the updates and the residual that they leave, or None if that is slow.

    The sum's error is about `enough`, or else `accuracy` times the sum.
    """
    total = None
    before = math.inf
    while True:
        update = update_for(residual)
        total = update if total is None else total + update
        residual = residual + image(update)
        size = norm(update)
        is_fast = size < before / _LEAST_GAIN
        # The updates that are still to come, as a geometric series.
        to_come = size**2 / (before - size) if is_fast and before < math.inf else size
        if to_come <= max(accuracy * norm(total), enough):
            return total, residual
        if not is_fast:
            return None
        before = size
