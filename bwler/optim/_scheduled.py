"""Any optimizer with torch's interface, and Adam above all, on a schedule of rates."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bwler.optim._hessian import Closure, loss_and_gradients


class Scheduled:
    """Gives an optimizer `NNCG`'s closure.

    Args:
        progress: The share of the run that is over.
        final_lr: The rate falls to this along a cosine. With None, it is left alone.
    """

    status = "running"

    def __init__(
        self,
        params: list[Tensor],
        inner: torch.optim.Optimizer,
        progress: Callable[[], float],
        final_lr: float | None,
    ) -> None:
        self.params = params
        self.inner = inner
        self._progress = progress
        self._lr: Any = inner.param_groups[0].get("lr")
        self._final_lr = final_lr
        if final_lr is not None and not 0 <= final_lr <= (self._lr or -1):
            raise ValueError(f"final_lr must lie between 0 and lr={self._lr!r}, got {final_lr!r}")
        self._taken = 0

    def _update(self, closure: Closure, loss: Tensor, grads: list[Tensor]) -> None:
        """Some optimizers read the gradients, and some call a closure once or many times."""
        origin = [param.detach().clone() for param in self.params]

        def with_gradients() -> Tensor:
            has_moved = not all(map(torch.equal, self.params, origin))
            now = loss_and_gradients(closure, self.params) if has_moved else (loss, grads)
            for param, grad in zip(self.params, now[1], strict=True):
                param.grad = grad.clone()
            return now[0]

        with_gradients()
        if inspect.signature(self.inner.step).parameters:
            self.inner.step(with_gradients)  # type: ignore[arg-type]
        else:
            self.inner.step()

    def step(self, closure: Closure) -> Tensor:
        loss, grads = loss_and_gradients(closure, self.params)
        if not math.isfinite(loss.item()):
            raise FloatingPointError(f"the loss is {loss.item()} at the present parameters")
        if self._final_lr is not None:
            share = math.cos(math.pi / 2 * self._progress()) ** 2
            for group in self.inner.param_groups:
                group["lr"] = self._final_lr + (self._lr - self._final_lr) * share
        self._update(closure, loss, grads)
        self._taken += 1
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"inner": self.inner.state_dict(), "taken": self._taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.inner.load_state_dict(state["inner"])
        self._taken = state["taken"]


class CosineAdam(Scheduled):
    """torch's Adam, whose rate falls from `lr` to `final_lr`."""

    def __init__(
        self,
        params: list[Tensor],
        progress: Callable[[], float],
        lr: float = 1e-3,
        final_lr: float | None = None,
        **options: Any,
    ) -> None:
        inner = torch.optim.Adam(params, lr, **options)
        super().__init__(params, inner, progress, min(lr, 1e-6) if final_lr is None else final_lr)
        self._is_simple = options.keys() <= {"betas", "eps"} and all(
            p.is_cpu and p.is_floating_point() for p in params
        )

    def _update(self, closure: Closure, loss: Tensor, grads: list[Tensor]) -> None:
        if self._is_simple and self._taken:
            self._update_in_place(grads)
            return
        for param, grad in zip(self.params, grads, strict=True):
            param.grad = grad
        with torch.device("cpu"):  # where torch 2.11 then makes its count of steps
            self.inner.step()

    def _update_in_place(self, grads: list[Tensor]) -> None:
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
