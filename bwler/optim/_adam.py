"""torch's Adam on a cosine schedule."""

import math
from typing import Any

import torch
from torch import Tensor

from bwler.optim._hessian import Closure, loss_and_gradients


class CosineAdam:
    """Its rate falls from `lr` to `final_lr` in `steps`. The closure is as for `NNCG`."""

    status = "running"

    def __init__(
        self,
        params: list[Tensor],
        steps: int,
        lr: float = 1e-3,
        final_lr: float | None = None,
        **options: Any,
    ) -> None:
        self.params, self.inner = params, torch.optim.Adam(params, lr, **options)
        self._lr, self._final_lr = lr, min(lr, 1e-6) if final_lr is None else final_lr
        if not 0 <= self._final_lr <= lr:
            raise ValueError(f"final_lr must lie between 0 and lr={lr!r}, got {final_lr!r}")
        self._steps, self._taken = steps, 0
        self._is_simple = options.keys() <= {"betas", "eps"} and all(
            p.is_cpu and p.is_floating_point() for p in params
        )

    def _update(self, grads: list[Tensor]) -> None:
        """torch's step on torch's state. On a small model, its bookkeeping takes far longer."""
        group = self.inner.param_groups[0]
        (first, second), count = group["betas"], self._taken + 1
        rate, correction = group["lr"] / (1 - first**count), (1 - second**count) ** 0.5
        for param, grad in zip(self.params, grads, strict=True):
            state = self.inner.state[param]
            state["step"].fill_(count)
            mean = state["exp_avg"].lerp_(grad, 1 - first)
            square = state["exp_avg_sq"].mul_(second).addcmul_(grad, grad, value=1 - second)
            param.detach().addcdiv_(
                mean, square.sqrt().div_(correction).add_(group["eps"]), value=-rate
            )

    def step(self, closure: Closure) -> Tensor:
        loss, grads = loss_and_gradients(closure, self.params)
        if not math.isfinite(loss.item()):
            raise FloatingPointError(f"the loss is {loss.item()} at the present parameters")
        share = math.cos(math.pi / 2 * self._taken / self._steps) ** 2
        self.inner.param_groups[0]["lr"] = self._final_lr + (self._lr - self._final_lr) * share
        if self._is_simple and self._taken:
            self._update(grads)
        else:
            for param, grad in zip(self.params, grads, strict=True):
                param.grad = grad
            with torch.device("cpu"):  # where torch 2.11 then makes its count of steps
                self.inner.step()
        self._taken += 1
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"inner": self.inner.state_dict(), "taken": self._taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.inner.load_state_dict(state["inner"])
        self._taken = state["taken"]
