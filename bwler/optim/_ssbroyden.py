"""Al-Baali's self-scaled Broyden method, which Urbán, Stefanou and Pons (2025) brought to PINNs."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.optim._hessian import Closure, assign, flatten, loss_and_gradients
from bwler.optim._joint import JointOptimizer, check_finite
from bwler.optim._line_search import Sample, wolfe_search

# Its matrix then takes 3.2 GB.
_MOST_PARAMETERS = 20_000


class _Evaluation(NamedTuple):
    """A closure may have an `identity`, which stays the same while its function does."""

    identity: object
    where: Tensor
    loss: Tensor
    gradient: Tensor


class SSBroyden(JointOptimizer):
    """A quasi-Newton method that rescales its dense inverse Hessian at each step.

    The closure returns the loss and does not call `backward`. It must give the same loss at each
    call within a step, and may change between steps. No step raises the loss.
    """

    _last: _Evaluation | None = None

    def __init__(self, params: Iterable[Any]) -> None:
        super().__init__(params, {})

    def _step(
        self, closure: Closure, params: list[Tensor], state: dict[str, Any]
    ) -> tuple[Tensor, str]:
        if state["size"] > _MOST_PARAMETERS:
            raise ValueError(
                f"SSBroyden holds a matrix with a row for each parameter, so it takes at most "
                f"{_MOST_PARAMETERS:,}; got {state['size']:,}. Use Gauss-Newton or L-BFGS"
            )
        origin = flatten(params).double()
        loss, gradient = self._evaluate(closure, params)
        check_finite(loss)
        if not gradient.isfinite().all():
            raise FloatingPointError("the loss has no finite slope at the present parameters")
        if not gradient.any():
            return loss, "converged"

        def search(direction: Tensor) -> Sample:
            def sample(length: float) -> Sample:
                assign(params, origin + length * direction)
                loss, gradient = self._evaluate(closure, params)
                return Sample(length, loss.item(), gradient.dot(direction).item(), gradient)

            start = Sample(0.0, loss.item(), gradient.dot(direction).item(), gradient)
            return wolfe_search(sample, start) if start.slope < 0 else start

        inverse, end = state.pop("inverse", None), None
        if inverse is not None:
            direction = -(inverse @ gradient)
            end = search(direction)
        if end is None or end.length == 0:  # it starts anew, down the gradient
            reach = 0.1 * (origin.norm().item() or 1.0) / gradient.norm().item()
            inverse, direction = None, -reach * gradient
            end = search(direction)
        step = end.length * direction
        assign(params, origin + step)
        if end.length == 0:
            is_repeatable = loss_and_gradients(closure, params)[0].item() == loss.item()
            return loss, "converged" if is_repeatable else "stalled"

        change = end.gradient - gradient
        if (curvature := step.dot(change).item()) > 0:
            if inverse is None:
                scale = end.length * reach
                inverse = torch.full_like(origin, scale).diag()
            _update(inverse, step, change, -end.length * step.dot(gradient).item() / curvature)
        if inverse is not None:
            state["inverse"] = inverse
        return loss, "running"

    def _evaluate(self, closure: Closure, params: list[Tensor]) -> tuple[Tensor, Tensor]:
        """A step begins where the last one ended, which need not be worked out again."""
        where, last = flatten(params), self._last
        identity = getattr(closure, "identity", None)
        if last is None or last.identity is not identity or not torch.equal(last.where, where):
            loss, gradients = loss_and_gradients(closure, params)
            last = _Evaluation(identity, where, loss.reshape(()), flatten(gradients).double())
        self._last = None if identity is None else last
        return last.loss, last.gradient


def _update(inverse: Tensor, step: Tensor, change: Tensor, b: float) -> None:
    """Makes the inverse Hessian H map y, the `change` of the gradient, to the `step` s.

    The letters are Al-Baali's: b = sᵀH⁻¹s / yᵀs and h = yᵀHy / yᵀs. The member of Broyden's family
    is θ, which is 0 for BFGS, and τ divides the old matrix.
    """
    image = inverse @ change
    curvature = step.dot(change).item()
    h = image.dot(change).item() / curvature
    if not (0 < h < math.inf and 0 < b < math.inf):
        return
    a = h * b - 1
    theta = 0.0
    if a > 1e-12:  # or else s and Hy are parallel, and all members are the same
        rho = min(1.0, h / (a + 1) / (1 + math.sqrt(a / (a + 1))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = max(1 + a * theta, 1e-12)
    tau = min(1.0, 1 / b)
    volume = sigma ** (-1 / max(len(step) - 1, 1))
    tau = tau * min(volume, 1 / theta) if theta > 0 else min(tau * volume, sigma)
    phi = (1 - theta) / sigma

    vectors = torch.stack([image, step - image / h, step])
    weights = torch.stack([-image / (h * tau), vectors[1] * (phi * h / tau), step]) / curvature
    inverse.addmm_(vectors.T, weights, beta=1 / tau)
