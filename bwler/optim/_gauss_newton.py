"""Levenberg and Marquardt's method, with steps that bend along the valley of the loss.

A network's loss has long, narrow and curved valleys, which a straight step soon leaves. So a step
is corrected several times with the factors that gave it, each time from the residuals at its end.
The first correction is Transtrum and Sethna's geodesic acceleration. Anderson's mixing speeds up
the later ones, which cost one evaluation each, and no Jacobian.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.optim._columns import real_size
from bwler.optim._forms import Solver
from bwler.optim._hessian import assign, flatten
from bwler.optim._joint import JointOptimizer, check_finite
from bwler.optim._linearisation import FIRST_SKETCH, Linearisation, linearise
from bwler.optim._squares import Squares, structure_of

# The damping is relative to the Jacobian's squared norm.
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-30
_MOST_CORRECTIONS = 12
# Anderson's mixing uses this many earlier corrections.
_MEMORY = 5
# Corrections end when one adds less than this share to what the step has gained.
_SMALL_GAIN = 0.02
# A step whose gain is within this share of its promise shows that the residuals are linear.
_EXACT = 1e-3
# Rounding may change a loss by this many times the plain estimate.
_NOISE = 1e4
# A step within the parameters' rounding counts only if it gains this share of the loss.
_CLEAR_GAIN = 1e-3


class GaussNewton(JointOptimizer):
    """Minimises a sum of squares, with nothing to tune. No step raises it.

    The closure returns the residuals as a tensor, and does not call `backward`. Those of
    `problem.residuals` are far the fastest, if they are returned as they are. Any others take a
    pass of autograd for each residual or each parameter, whichever are fewer.
    """

    def __init__(self, params: Iterable[Any]) -> None:
        super().__init__(params, {})

    def _step(
        self, closure: Callable[[], Tensor], params: list[Tensor], state: dict[str, Any]
    ) -> tuple[Tensor, str]:
        squares = _as_squares(closure, params)
        residuals = squares.residuals()
        loss = squares.group.total(residuals.dot(residuals))
        check_finite(loss)
        rows = int(squares.group.total(residuals.new_full((), len(residuals))))
        units = _units(params, state)
        sketch = state.get("sketch", FIRST_SKETCH)
        linear = linearise(squares, rows, units, sketch, seed=state["steps"])
        search = _Search(squares, linear, residuals)
        status, state["damping"] = search.run(state.get("damping", _FIRST_DAMPING))
        state["sketch"] = linear.next_sketch(sketch)
        return loss, status


def _as_squares(closure: Callable[[], Tensor], params: list[Tensor]) -> Squares:
    if isinstance(closure, Squares):
        return closure
    with torch.enable_grad():
        vector = closure()
    if not isinstance(vector, Tensor) or vector.ndim == 0:
        raise TypeError(
            "the closure of GaussNewton must return the residuals, not their sum of squares, as "
            f"`lambda: problem.residuals(model)` does; got {vector!r}"
        )
    if not vector.requires_grad:
        raise ValueError("the closure's residuals have no gradient; do not detach them")
    if make := structure_of(vector):
        return make(params)
    with torch.enable_grad():
        again = closure()
    rounding = torch.finfo(vector.dtype).eps ** 0.5 * (1 + vector.norm())
    if again.shape != vector.shape or (again - vector).norm() > rounding:
        raise ValueError(
            "two calls of the closure gave different residuals. Draw random points before the "
            "step, or return the vector of problem.residuals as it is"
        )
    return Squares(closure, params)


def _units(params: list[Tensor], state: dict[str, Any]) -> Tensor:
    """A lone number, such as a viscosity, moves in proportion to the largest that it has been."""
    sizes = [(p.abs().item() or 1.0) if p.ndim == 0 else 1.0 for p in params]
    state["units"] = list(map(max, sizes, state.get("units", sizes)))
    where: dict[str, Any] = {"dtype": torch.float64, "device": params[0].device}
    pairs = zip(params, state["units"], strict=True)
    return torch.cat([torch.full((real_size(p),), unit, **where) for p, unit in pairs])


class _Trial(NamedTuple):
    step: Tensor
    residuals: Tensor
    loss: float


class _Plan(NamedTuple):
    """A straight step, and by how much it lowers the linear model of the loss."""

    damping: float
    solve: Solver
    step: Tensor
    promise: float


def _mixed(targets: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Anderson's next step for the fixed point of a map, which took each step to its target."""
    if len(steps) == 1:
        return targets[0]
    ends = torch.stack(targets)
    misses = ends - torch.stack(steps)
    differences = misses[:-1] - misses[-1]
    products = (differences @ torch.cat([differences, misses[-1:]]).T).cpu().numpy()
    if not np.isfinite(products).all():
        return targets[-1]
    weights = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=None)[0]
    return ends[-1] - torch.from_numpy(weights).to(ends) @ (ends[:-1] - ends[-1])


class _Search:
    """The search for one step, from the present parameters. Its loss has the scaled rows."""

    def __init__(self, squares: Squares, linear: Linearisation, residuals: Tensor) -> None:
        self._squares = squares
        self._linear = linear
        self._origin = flatten(squares.params)
        self._reach = (self._origin / linear.columns.units).norm().item()
        self._epsilon = max(torch.finfo(p.dtype).eps for p in squares.params)
        scaled = residuals * linear.scales
        self._start = _Trial(residuals.new_zeros(linear.columns.count), scaled, self._loss(scaled))

    def _loss(self, residuals: Tensor) -> float:
        loss = self._squares.group.total(residuals.dot(residuals)).item()
        return loss if math.isfinite(loss) else math.inf

    def _move(self, step: Tensor) -> None:
        assign(self._squares.params, self._origin + self._linear.columns.expand(step))

    def _try(self, step: Tensor) -> _Trial:
        self._move(step)
        residuals = self._squares.residuals() * self._linear.scales
        return _Trial(step, residuals, self._loss(residuals))

    def _corrected(self, solve: Solver, straight: _Trial) -> _Trial:
        """The best of a straight step and its corrections."""
        best = last = straight
        steps: list[Tensor] = []
        targets: list[Tensor] = []
        misses = 0
        for _ in range(_MOST_CORRECTIONS):
            if last.loss == math.inf or misses == 2:
                break
            steps = [*steps[-_MEMORY:], last.step]
            targets = [*targets[-_MEMORY:], solve(last.residuals, last.step)]
            step = _mixed(targets, steps)
            if not (step - straight.step).norm() < straight.step.norm():
                break
            last = self._try(step)
            gain = best.loss - last.loss
            misses = 0 if gain > 0 else misses + 1
            best = last if gain > 0 else best
            if abs(gain) < _SMALL_GAIN * min(best.loss, self._start.loss - best.loss):
                break
        return best

    def _plan(self, damping: float) -> _Plan:
        start, form = self._start, self._linear.form
        solve = form.damped(damping)
        step = solve(start.residuals, start.step)
        change = form.times(step)
        promise = -self._squares.group.total(change.dot(2 * start.residuals + change)).item()
        return _Plan(damping, solve, step, promise)

    def _is_rounding(self, trial: _Trial) -> bool:
        """Parameters near zero can go on taking steps that all the others would round away."""
        is_short = trial.step.norm().item() <= self._epsilon * self._reach
        return is_short and trial.loss > (1 - _CLEAR_GAIN) * self._start.loss

    def _verdict(self) -> str:
        """After all steps have failed. Rounding explains that if a short one promises little."""
        size = math.sqrt(self._start.loss)
        noise = self._epsilon * size * (size + self._reach)
        return "converged" if self._plan(1.0).promise <= _NOISE * noise else "stalled"

    def run(self, damping: float) -> tuple[str, float]:
        """Raises the damping until a step gains. Returns the status, and the next damping."""
        loss = self._start.loss
        least_gain = 10 * self._epsilon * loss
        plan = self._plan(damping)
        # A gain that rounding would hide may only show that the damping is too strong.
        while 0 < plan.promise < 100 * least_gain and plan.damping > self._epsilon:
            plan = self._plan(plan.damping * 1e-4)
        rise = 3.0
        while plan.promise > least_gain:
            straight = self._try(plan.step)
            share = (loss - straight.loss) / plan.promise
            best = straight if abs(share - 1) < _EXACT else self._corrected(plan.solve, straight)
            if loss - best.loss > least_gain and not self._is_rounding(best):
                self._move(best.step)
                factor = _damping_factor(share, (loss - best.loss) / plan.promise)
                return "running", max(plan.damping * factor, _LEAST_DAMPING)
            plan = self._plan(plan.damping * rise)
            rise *= 2
        self._move(self._start.step)
        return self._verdict(), damping


def _damping_factor(straight: float, corrected: float) -> float:
    """From the shares of the linear model's gain that the two steps have reached."""
    if abs(straight - 1) < _EXACT:
        return 1e-2
    if straight > 0.9:
        return 0.1
    return 1 / 3 if corrected > 0.5 else 1.0 if corrected > 0.1 else 2.0
