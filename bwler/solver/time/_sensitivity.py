"""How a time-stepped solution changes with what its residuals use, step by step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import HALF_DIGITS, PATIENCE, ROUGH
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.solution._fields import Fields
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._record import SteppedFields, Taken
from bwler.solver.time._remesh import moved
from bwler.solver.time._start import InitialConditions
from bwler.solver.time._stepper import Stepper, jacobian_of

# From a residual with its graph, to its change.
Push = Callable[[Tensor], Tensor]

SECOND_TIME = "a solve cannot be differentiated a second time, as create_graph=True asks"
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
        if rows.any():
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


def transposed(linear: Map, like: Tensor) -> Map:
    with torch.enable_grad():
        x = torch.zeros_like(like, requires_grad=True)
        y = linear(x)
    return lambda v: torch.autograd.grad(y, x, v, retain_graph=True)[0]


class _Increments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, equations: _Equations) -> Tensor:
        ctx.equations = equations
        return equations.solve(rows)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(SECOND_TIME)
        return ctx.equations.solve_transposed(grad), None


def _start(stepped: SteppedFields, system: System) -> InitialConditions:
    lines = stepped.taken[0].step.lines
    instant = replace(lines.evolution.instant, unknowns=system.unknowns)
    return InitialConditions(
        replace(lines.evolution, instant=instant), lines.mesh, lines.grid.device
    )


def _rows(taken: Taken, system: System) -> Tensor:
    """Returns all the rows but the jumps, which nothing outside can change."""
    step, lines = taken.step, taken.step.lines
    with torch.enable_grad():
        outputs = (lines.outputs(b, step.times, step.stacked, system) for b in lines.blocks)
        return torch.cat([x for of_block in outputs for x in of_block], 1)


def residuals(stepped: SteppedFields, system: System) -> list[Tensor]:
    """Returns enough residuals to have the graphs of them all."""
    if not stepped.taken:
        return []
    start = _start(stepped, system)
    with torch.enable_grad():
        return [start.residual(), _rows(stepped.taken[0], system)]


def changes(
    stepped: SteppedFields, system: System, pushes: Sequence[Push], monitor: Monitor
) -> list[Fields]:
    """Returns the fields' change for each push. `system` has the unknowns that those follow."""
    start, stepper = _start(stepped, system), Stepper(stepped.taken[0].step.lines, monitor)
    with torch.enable_grad():
        first = start.residual()
    states = [stepper.lines.grid.restricted(start.response(push(first))) for push in pushes]
    patches_by_push: list[list[GridFunction]] = [[] for _ in pushes]
    for taken in stepped.taken:
        step, lines = taken.step, taken.step.lines
        if lines is not stepper.lines:
            states = [
                lines.grid.restricted(moved(x, stepper.lines.mesh, lines.mesh)) for x in states
            ]
            stepper = Stepper(lines, monitor)
        equations, rows = _Equations(taken, stepper.linearise(step), stepper), _rows(taken, system)
        for i, push in enumerate(pushes):
            held = step.with_values(states[i], torch.zeros_like(step.increments))
            total = lines.combined(push(rows)) + equations.linear.apply(held.stacked)
            change = step.with_values(states[i], _Increments.apply(total, equations))
            states[i] = change.last
            patches_by_push[i].append(change.grid_function(change.series()))
    order = 1 if stepped.taken[0].step.length > 0 else -1
    return [Fields(stepped.domain, patches[::order]) for patches in patches_by_push]
