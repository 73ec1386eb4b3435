"""How a time-stepped solution changes with what its residuals use, step by step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import linear
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import HALF_DIGITS, PATIENCE, ROUGH
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._motion import Motion
from bwler.solver.solution._fields import Fields
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._record import SteppedFields, Taken
from bwler.solver.time._remesh import moved
from bwler.solver.time._start import InitialConditions
from bwler.solver.time._stepper import Stepper, jacobian_of

# From a residual with its graph, to its change.
Push = Callable[[Tensor], Tensor]

# A change is solved for, and then refined, to these relative accuracies. The second round also
# takes out the rounding errors of the factor.
_ACCURACIES = HALF_DIGITS, ROUGH

Map = Callable[[Tensor], Tensor]


class _Equations:
    """A step's linearised equations, with the factor that solved the step if that was kept."""

    def __init__(self, taken: Taken, linear: Linearisation, stepper: Stepper) -> None:
        self.step, self.units, self.linear = taken.step, taken.units, linear
        self.stepper = stepper if taken.factor is None else stepper.given(taken.factor)

    def _iterated(self, operator: Map, b: Tensor, accuracy: float) -> Tensor:
        if self.stepper.is_exact_for(self.linear):
            return b
        x, left, wanted = torch.zeros_like(b), b, accuracy * b.norm().item()
        for _ in range(PATIENCE):
            krylov = self.stepper.iterate(operator, left, wanted, self.linear)
            x = x + krylov.x
            if krylov.left <= wanted or not math.isfinite(wanted):
                return x
            left = b - operator(x)
        raise ArithmeticError("the linearised equations of a step do not converge; lower tol")

    def _maps(self) -> tuple[Map, Map, Map]:
        """Returns the factor times the Jacobian, and each of the two."""
        stepper, arguments = self.stepper, (self.linear, self.step, self.units)
        stepper.prepare(*arguments)
        assert stepper.factor is not None
        return stepper.operator(*arguments), stepper.factor, jacobian_of(self.linear, self.step)

    def solve(self, rows: Tensor) -> Tensor:
        x, units = torch.zeros_like(self.step.increments), self.units[:, None]
        operator, factor, jacobian = self._maps()
        for accuracy in _ACCURACIES:
            x -= self._iterated(operator, factor(rows + jacobian(x)) / units, accuracy) * units
        return x

    def solve_transposed(self, grad: Tensor) -> Tensor:
        rows, units = torch.zeros_like(self.linear.residual), self.units[:, None]
        operator, factor, jacobian = map(transposed, self._maps(), (grad, rows, grad))
        # Only what acts on the scheme's own functions can be met.
        restricted = transposed(self.step.lines.grid.restricted, grad)
        for accuracy in _ACCURACIES:
            left = restricted(grad + jacobian(rows)) * units
            change = self._iterated(lambda x: restricted(operator(x)), left, accuracy)
            rows -= factor(change / units)
        return rows


def transposed(apply: Map, like: Tensor) -> Map:
    with torch.enable_grad():
        x = torch.zeros_like(like, requires_grad=True)
        y = apply(x)
    return lambda v: torch.autograd.grad(y, x, v, retain_graph=True)[0]


def _start(stepped: SteppedFields, system: System) -> InitialConditions:
    lines = stepped.taken[0].step.lines
    instant = replace(lines.evolution.instant, unknowns=system.unknowns)
    return InitialConditions(
        replace(lines.evolution, instant=instant), lines.mesh, lines.grid.device
    )


def rescaled(state: Tensor, motion: Motion | None, k: int, before: float, after: float) -> Tensor:
    """A state's rates are in the mesh's own time, which a motion stretches by parts.

    This takes them from the part with the time `before` to that with the time `after`.
    """
    if motion is None or k not in motion.slides or len(state) < 2:
        return state
    times = np.array([before, after])
    scales = motion.slides[k].at(state.new_tensor(times), times)[1]
    return torch.stack([rates * (scales[1] / scales[0]) ** q for q, rates in enumerate(state)])


def changes_in_steps(
    stepped: SteppedFields,
    system: System,
    motion: Motion | None,
    pushes: Sequence[Push],
    monitor: Monitor,
) -> list[Fields]:
    """Returns the fields' change for each push. `system` has the unknowns that those follow."""
    start, stepper = _start(stepped, system), Stepper(stepped.taken[0].step.lines, monitor)
    with torch.enable_grad():
        first = start.residual(motion)
    states = [stepper.lines.grid.restricted(start.response(push(first))) for push in pushes]
    patches_by_push: list[list[GridFunction]] = [[] for _ in pushes]
    before = start.evolution.begin
    for taken in stepped.taken:
        step, lines = taken.step, taken.step.lines
        if lines is not stepper.lines:
            states = [
                lines.grid.restricted(moved(x, stepper.lines.mesh, lines.mesh)) for x in states
            ]
            stepper = Stepper(lines, monitor)
        with torch.no_grad():
            equations = _Equations(taken, stepper.linearise(step), stepper)
        middle = (step.begin + step.end) / 2
        with torch.enable_grad():
            rows = lines.all_outputs(step.times, step.stacked, system, motion)
            rates = rescaled(step.start, motion, lines.k, before, middle)
        before = middle
        for i, push in enumerate(pushes):
            state = states[i] + push(rates) if rates.requires_grad else states[i]
            held = step.with_values(state, torch.zeros_like(step.increments))
            total = lines.combined(push(rows)) + equations.linear.apply(held.stacked)
            increments = linear(equations.solve, equations.solve_transposed, total, step.increments)
            change = step.with_values(state, increments)
            states[i] = change.last
            patches_by_push[i].append(change.grid_function(change.series()))
    order = 1 if stepped.taken[0].step.length > 0 else -1
    return [Fields(stepped.domain, patches[::order]) for patches in patches_by_push]
