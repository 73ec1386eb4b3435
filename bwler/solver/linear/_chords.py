"""Solves with the factor of a nearby Jacobian J₀, by the chord method: x ← x − J₀⁺ (r + J x).

Conjugate gradients would be slow with that factor, since the singular values of J J₀⁺ are spread by
the rows' weights. Its eigenvalues are not, and they decide here. The result has J₀ᵀ (r + J x) = 0
in place of Jᵀ (r + J x) = 0, which is as good a discretisation unless the rows cannot all be met.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.linear._cgls import Preconditioner, iteration_seconds
from bwler.solver.linear._protocol import Factor

# A new factor is cheaper than updates that shrink by less than this each time.
_LEAST_GAIN = 3


def _summed(
    update_for: Callable[[Tensor], Tensor],
    image: Callable[[Tensor], Tensor],
    size: Callable[[Tensor], Tensor],
    residual: Tensor,
    accuracy: float,
    enough: float,
) -> tuple[Tensor, Tensor] | None:
    total, before = None, math.inf
    while True:
        update = update_for(residual)
        total, residual = update if total is None else total + update, residual + image(update)
        is_fast = (now := size(update).item()) < before / _LEAST_GAIN
        # The updates that are still to come, as a geometric series.
        left = now**2 / (before - now) if is_fast and before < math.inf else now
        if left <= max(accuracy * size(total).item(), enough):
            return total, residual
        if not is_fast:
            return None
        before = now


class Factored(NamedTuple):
    """A factor with the Jacobian that it was made for. Its methods give None if they are slow."""

    jacobian: Jacobian
    factor: Preconditioner

    @property
    def has_chords(self) -> bool:
        """Cut cells and data leave a residual that must be the least."""
        grid = self.jacobian.grid
        is_exact = isinstance(self.factor, Factor) and self.factor.is_exact
        return is_exact and not (grid.mesh.cut.any() or grid.system.is_all_at_once)

    def solve(
        self, jacobian: Jacobian, monitor: Monitor, accuracy: float, enough: float = 0.0
    ) -> tuple[Tensor, Tensor] | None:
        """The step and the residual that it leaves. Its error is about `enough`, or else
        `accuracy` times the step."""

        def update_for(residual: Tensor) -> Tensor:
            monitor.work.spend(iteration_seconds(jacobian))
            return -self.factor(self.jacobian.adjoint(residual)[None])[0]

        def size(x: Tensor) -> Tensor:
            return jacobian.grid.visible(x).norm()

        return _summed(update_for, jacobian.apply, size, jacobian.residual, accuracy, enough)

    def adjoint(self, jacobian: Jacobian, wanted: Tensor, accuracy: float) -> Tensor | None:
        """A z with Jᵀz = wanted."""

        def update_for(residual: Tensor) -> Tensor:
            return -self.jacobian.apply(self.factor(residual[None])[0])

        start = -jacobian.grid.restricted(wanted)
        found = _summed(update_for, jacobian.adjoint, Tensor.norm, start, accuracy, 0.0)
        return None if found is None else found[0]
