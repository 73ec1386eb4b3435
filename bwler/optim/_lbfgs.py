"""torch's L-BFGS, made indifferent to the loss's scale and safe from NaN trials."""

import math
from typing import Any

import torch
from torch import Tensor

from bwler._torch_internals import tree_map_only
from bwler.optim._hessian import Closure, assign, flatten, loss_and_gradients

# The scaled loss is kept within this factor of 1.
_DRIFT = 16.0


class ScaledLBFGS:
    """One iteration a step, with `NNCG`'s closure and `status`.

    torch drops each curvature pair below an absolute 1e-10, and so stalls on a small loss. This
    hands it the loss times a power of two, and rescales its memory whenever that power changes.
    """

    def __init__(self, params: list[Tensor], **options: Any) -> None:
        settings: dict[str, Any] = {"max_iter": 1, "max_eval": 30, "line_search_fn": "strong_wolfe"}
        settings |= {"tolerance_grad": 0, "tolerance_change": 0}
        # torch needs one device, so it moves copies of the parameters that are on another.
        device = params[0].device
        self._moved = [p if p.device == device else p.detach().to(device) for p in params]
        self._copies = [(p, x) for p, x in zip(params, self._moved, strict=True) if x is not p]
        self.params, self.inner = params, torch.optim.LBFGS(self._moved, **settings | options)
        self.status, self._scale, self._idle = "running", 1.0, 0
        self._last: tuple[Tensor, Tensor, list[Tensor]] | None = None

    def _at_present(self, closure: Closure) -> tuple[Tensor, list[Tensor]]:
        """The loss and its gradient. They are kept, since a step begins where the last ended."""
        where = flatten([p.detach() for p in self.params])
        if self._last is None or not torch.equal(where, self._last[0]):
            self._last = where, *loss_and_gradients(closure, self.params)
        return self._last[1:]

    def _rescale(self, loss: float) -> None:
        if loss == 0 or 1 / _DRIFT < abs(loss) * self._scale < _DRIFT:
            return
        factor = 2.0 ** -round(math.log2(abs(loss))) / self._scale
        self._scale *= factor
        state = self.inner.state[self.params[0]]
        if state.get("prev_flat_grad") is not None:
            state["old_dirs"] = [y * factor for y in state["old_dirs"]]
            state["ro"] = [rho / factor for rho in state["ro"]]
            state["H_diag"] = state["H_diag"] / factor
            state["prev_flat_grad"] = state["prev_flat_grad"] * factor

    def _follow_copies(self) -> None:
        for param, moved in self._copies:
            param.detach().copy_(moved)

    def forget(self) -> None:
        """For a new loss, whose gradients would spoil the memory."""
        self.inner.state.clear()
        self.status, self._idle, self._last = "running", 0, None

    def step(self, closure: Closure) -> Tensor:
        before, slopes = self._at_present(closure)
        if not before.isfinite():
            raise FloatingPointError(f"the loss is {before.item()} at the present parameters")
        origin = flatten([p.detach() for p in self.params])
        self._rescale(before.item())
        for param, moved in self._copies:
            moved.copy_(param.detach())

        def scaled() -> float:
            self._follow_copies()
            loss, grads = self._at_present(closure)
            if not (loss.isfinite() and flatten(grads).isfinite().all()):
                # To the search this looks like the far side of a valley, so it steps back.
                loss, grads = before + before.abs(), [-slope for slope in slopes]
            for param, grad in zip(self._moved, grads, strict=True):
                param.grad = grad.to(param.device) * self._scale
            return loss.item() * self._scale

        self.inner.step(scaled)
        self._follow_copies()
        after = self._at_present(closure)[0]
        if not after <= before:
            assign(self.params, origin)
        self._idle = 0 if after < before else self._idle + 1
        if self._idle == 2:  # its memory may be at fault
            self.inner.state.clear()
        self.status = (
            "running" if self._idle < 5 else "stalled" if flatten(slopes).any() else "converged"
        )
        return before

    def state_dict(self) -> dict[str, Any]:
        # Not torch's own, whose loading would round the memory to the first parameter's dtype.
        return {
            "memory": dict(self.inner.state[self.params[0]]),
            "scale": self._scale,
            "idle": self._idle,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.params[0].device
        self.inner.state[self.params[0]] = tree_map_only(
            Tensor, lambda x: x.to(device), state["memory"]
        )
        self._scale, self._idle = state["scale"], state["idle"]
