"""What the optimizers share that step in all their parameters at once."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bwler.optim._hessian import assign, flatten

# The state holds the index, because torch's load_state_dict does not restore a string.
_STATUSES = "running", "converged", "stalled"


def check_finite(loss: Tensor) -> None:
    if not loss.isfinite():
        raise FloatingPointError(
            f"the loss is {loss.item()} at the present parameters; start from others"
        )


class JointOptimizer(torch.optim.Optimizer, ABC):
    """Its state spans all the parameters, and is kept under the first."""

    @property
    def _first(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    @property
    def status(self) -> str:
        """ "running"; "converged" once rounding hides any gain; or "stalled", with a warning."""
        return _STATUSES[self.state.get(self._first, {}).get("status", 0)]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # torch has rounded the state to the first parameter's dtype.
        for name, saved in state_dict["state"].get(0, {}).items():
            if isinstance(saved, Tensor):
                self.state[self._first][name] = saved.to(self._first.device, copy=True)

    @abstractmethod
    def _step(
        self, closure: Callable[[], Tensor], params: list[Tensor], state: dict[str, Any]
    ) -> tuple[Tensor, str]:
        """Moves the parameters and updates the state. Returns the loss before, and the status."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """Takes one step, and returns the loss before it."""
        name = type(self).__name__
        if closure is None:
            raise TypeError(f"{name} needs a closure, which returns what it is to minimise")
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if not params:
            raise ValueError(f"no parameter of {name} requires gradients; call requires_grad_()")
        origin = flatten(params)
        # A new dict leaves an earlier state_dict(), and an interrupted step's state, as they were.
        state = dict(self.state[self._first])
        if state.get("size") != len(origin):
            state = {"size": len(origin), "steps": 0, "status": 0}
        try:
            loss, status = self._step(closure, params, state)
        except BaseException:
            assign(params, origin)
            raise
        if status == "stalled" and self.status != "stalled":
            warnings.warn(
                f"{name} stalled at a loss of {loss.item():.3e}: no step lowers it. Check that the "
                "loss is smooth, and that it does not change between calls, as with dropout or "
                "with a closure that draws new points.",
                RuntimeWarning,
                stacklevel=4,
            )
        state |= {"steps": state["steps"] + 1, "status": _STATUSES.index(status)}
        self.state[self._first] = state
        return loss
