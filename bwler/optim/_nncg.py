"""Nyström-preconditioned Newton-CG."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bwler.models._sampling import check_count
from bwler.optim._cg import Newton, newton_step
from bwler.optim._hessian import Closure, Hessian, assign, flatten, hessian_of, value
from bwler.optim._joint import JointOptimizer, check_finite
from bwler.optim._nystrom import Nystrom, sketch
from bwler.optim._separable import LONGEST_AXIS, Separable, separate

_ARMIJO, _BACKTRACK, _TRIALS = 0.1, 0.5, 40
_PATIENCE = 20  # steps on one Hessian, after which a small one is worth holding whole
_SMALL_RANK = 20


class NNCG(JointOptimizer):
    """Damped Newton steps, found by CG with a randomised low-rank preconditioner.

    Choose it for an ill-conditioned loss that is the same at every call within a step. The closure
    returns the loss and does not call `backward`. No step raises the loss.

    Args:
        rank: The preconditioner's rank. It holds that many vectors of the parameters' size.
        cg_steps: The most CG iterations in a step.
        mu: The damping that is added to the Hessian. By default it adapts, and the loss's scale
            has no effect. A number gives the published method.
        refresh: The steps between new preconditioners.
        lr: The first step length that the Armijo search tries.
        seed: Seeds the preconditioner. torch's own generator is left alone.
    """

    def __init__(
        self,
        params: Iterable[Any],
        rank: int = 100,
        *,
        cg_steps: int = 100,
        mu: float | None = None,
        refresh: int = 20,
        lr: float = 1.0,
        seed: int = 0,
    ) -> None:
        counts = {"rank": rank, "cg_steps": cg_steps, "refresh": refresh}
        for name, count in counts.items():
            check_count(name, count)
        check_count("seed", seed, 0)
        if mu is not None and not 0 <= mu < math.inf:
            raise ValueError(f"mu must be finite and 0 or more, or None to adapt it; got {mu!r}")
        if not 0 < lr < math.inf:
            raise ValueError(f"lr must be positive and finite, got {lr!r}")
        super().__init__(params, {**counts, "mu": mu, "lr": lr, "seed": seed})

    def _options(self) -> dict[str, Any]:
        first = self.param_groups[0]
        for name in ("rank", "cg_steps", "mu", "refresh", "lr", "seed"):
            if len(found := {group[name] for group in self.param_groups}) > 1:
                raise ValueError(f"NNCG takes one joint step, so it needs one {name}; got {found}")
        return first

    def _step(
        self, closure: Closure, params: list[Tensor], state: dict[str, Any]
    ) -> tuple[Tensor, str]:
        options = self._options()
        hessian = hessian_of(closure, params)
        check_finite(hessian.loss)
        return hessian.loss, _Step(closure, params, flatten(params), hessian, options, state).take()


def for_grid(params: list[Tensor], **options: Any) -> NNCG:
    """For values on a grid and then unknowns, where a Hessian product is cheap.

    Unless a rank is given, the preconditioner is separable. The state has a rank of None for that.
    """
    if "rank" in options or max(params[0].shape) > LONGEST_AXIS:
        return NNCG(params, **{"rank": _SMALL_RANK, "cg_steps": 1000, **options})
    optimizer = NNCG(params, **{"cg_steps": 300, "refresh": 5, **options})
    optimizer.param_groups[0]["rank"] = None
    return optimizer


class _Step:
    """One step from `origin`. It updates `state`, and leaves the parameters where it ends."""

    def __init__(
        self,
        closure: Closure,
        params: list[Tensor],
        origin: Tensor,
        hessian: Hessian,
        options: dict[str, Any],
        state: dict[str, Any],
    ) -> None:
        self.closure, self.params, self.origin = closure, params, origin
        self.hessian, self.options, self.state = hessian, options, state
        self.loss, self.epsilon = hessian.loss.item(), torch.finfo(origin.dtype).eps

    def sketch(self, rank: int) -> Nystrom | None:
        seed = self.options["seed"] * 1_000_003 + self.state["steps"]
        return sketch(self.hessian, rank, torch.Generator().manual_seed(seed))

    def preconditioner(self, current: bool = False) -> Nystrom | Separable | None:
        state, like, rank = self.state, self.origin, self.options["rank"]
        if current or state["steps"] % self.options["refresh"] == 0 or "mark" not in state:
            # One product shows whether the Hessian has changed. A quadratic loss's never does.
            mark = self.hessian(torch.arange(len(like), device=like.device).to(like).sin() + 2)
            is_same = "mark" in state and torch.allclose(mark, state["mark"].to(like), 1e-6, 0)
            is_slow = is_same and "bases" in state and state["steps"] >= state["made"] + _PATIENCE
            if is_slow and len(like) <= LONGEST_AXIS:
                is_same, rank = False, len(like)
            if not is_same:
                shape = self.params[0].shape
                found = self.sketch(rank) if rank else separate(self.hessian, like, shape)
                if found is None:
                    return None
                for name in (*Nystrom._fields, *Separable._fields):
                    state.pop(name, None)
                state |= found._asdict() | {"mark": mark, "made": state["steps"], "direction": None}
        kind = Separable if "bases" in state else Nystrom
        return kind(*(state[name].to(like) for name in kind._fields))

    def search(self, step: Tensor, slope: float) -> tuple[float, float]:
        """The first length that meets Armijo's condition, and the loss there. NaN never does."""
        for length in (self.options["lr"] * _BACKTRACK**k for k in range(_TRIALS)):
            trial = self.origin + length * step
            if torch.equal(trial, self.origin):
                break
            assign(self.params, trial)
            loss = value(self.closure)
            if -math.inf < loss <= self.loss + _ARMIJO * length * slope:
                return length, loss
        assign(self.params, self.origin)
        return 0.0, self.loss

    def newton(self, preconditioner: Nystrom | Separable, damping: float) -> Newton:
        """Solves for the damped step by CG, which starts from what the last step found."""
        gradient, state = self.hessian.gradient, self.state
        is_adaptive = self.options["mu"] is None
        warm = {"previous": state.get("direction")} if is_adaptive else {"start": state.get("last")}
        precondition, iterations = preconditioner.inverse(damping), self.options["cg_steps"]
        newton = newton_step(self.hessian, gradient, damping, precondition, iterations, **warm)
        if not gradient.dot(newton.step) < 0:  # which only a warm start can cause
            return newton_step(self.hessian, gradient, damping, precondition, iterations)
        return newton

    def next_damping(
        self, damping: float, newton: Newton, slope: float, length: float, misfit: float
    ) -> float:
        """Follows Levenberg and Marquardt: the better the quadratic model, the less damping."""
        if self.is_trusted(newton, length):
            return damping * (1e-3 if misfit < 1e-3 else 0.25 if misfit < 0.4 else 1.0)
        damping = 4 * damping - 1.5 * newton.curvature
        if length < self.options["lr"] and slope < 0:
            # At least enough to have shortened this step as the search did.
            return max(damping, -slope / newton.step.dot(newton.step).item() / 10)
        return damping

    def is_trusted(self, newton: Newton, length: float) -> bool:
        """Tells whether the whole step was taken, and CG met no negative curvature."""
        return length == self.options["lr"] and newton.curvature == 0

    def take(self) -> str:
        gradient, state, fixed = self.hessian.gradient, self.state, self.options["mu"]
        preconditioner = self.preconditioner() if gradient.isfinite().all() else None
        if preconditioner is None:
            return "stalled"
        if not gradient.any():
            return self.leave_saddle()

        # The Hessian's size, or where it has none, the size that the gradient suggests.
        scale = preconditioner.largest or (
            gradient.abs().max().item() / (self.origin.abs().max().item() or 1.0)
        )
        damping = state.get("damping", 1e-6 * scale) if fixed is None else fixed
        newton = self.newton(preconditioner, damping)
        step, slope = newton.step, gradient.dot(newton.step).item()
        predicted = slope + step.dot(self.hessian(step)).item() / 2
        length, loss = self.search(step, slope) if slope < 0 else (0.0, self.loss)

        misfit = abs((loss - self.loss) / predicted - 1) if predicted < 0 else 1.0
        damping = self.next_damping(damping, newton, slope, length, misfit)
        state["damping"] = max(damping, self.epsilon * scale / 100)
        is_reusable = self.is_trusted(newton, length) and misfit < 0.1
        state["direction"] = newton.direction if is_reusable else None
        state["last"] = step

        if loss < self.loss:
            return "running"
        state["damping"] = min(state["damping"], scale)
        is_small = step.norm() <= math.sqrt(self.epsilon) * self.origin.norm()
        if is_small or abs(slope) <= 100 * self.epsilon * abs(self.loss):
            return self.leave_saddle()
        return "stalled"

    def leave_saddle(self) -> str:
        """Where the gradient vanishes, tries a direction of negative curvature, if there is one."""
        reached = flatten(self.params)
        assign(self.params, self.origin)
        self.hessian = hessian_of(self.closure, self.params)
        has_rank = self.options["rank"] is not None
        nystrom = self.preconditioner(current=True) if has_rank else self.sketch(_SMALL_RANK)
        if isinstance(nystrom, Nystrom) and nystrom.downhill.any():
            step = nystrom.downhill * (self.origin.norm().item() or 1.0)
            if self.search(step, 0.0)[1] < self.loss - 100 * self.epsilon * abs(self.loss):
                return "running"
        assign(self.params, reached)
        return "converged"
