"""How a march changes with what its residuals use. The slabs pass their changes on in turn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.solution._fields import Fields
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._record import Marched, Taken
from bwler.solver.time._remesh import moved
from bwler.solver.time._start import Start
from bwler.solver.time._stepper import Stepper, jacobian_of

# From a residual with its graph, to its change.
Push = Callable[[Tensor], Tensor]

SECOND_TIME = "a solve cannot be differentiated a second time, as create_graph=True asks"
# A change is solved for, and then refined, to these relative accuracies. The second round also
# takes out the rounding errors of the factor. Each has at most so many runs of GMRES.
_ACCURACIES, _MOST_RUNS = (1e-7, 1e-4), 4

Map = Callable[[Tensor], Tensor]


class _Equations:
    """A slab's linearised equations, with the factor that solved the slab if that was kept."""

    def __init__(self, taken: Taken, linear: Linearisation, stepper: Stepper) -> None:
        self.slab, self.units, self.linear = taken.slab, taken.units, linear
        self.stepper = stepper if taken.factor is None else stepper.given(taken.factor)

    def _iterated(self, operator: Map, b: Tensor, accuracy: float) -> Tensor:
        if self.stepper.is_exact_for(self.linear):
            return b
        x, left, wanted = torch.zeros_like(b), b, accuracy * b.norm().item()
        for _ in range(_MOST_RUNS):
            found = self.stepper.iterate(operator, left, wanted, self.linear)
            x = x + found.x
            if found.left <= wanted or not math.isfinite(wanted):
                return x
            left = b - operator(x)
        raise ArithmeticError("the linearised equations of a slab do not converge; lower tol")

    def _maps(self) -> tuple[Map, Map, Map]:
        """The factor times the Jacobian, and each of the two."""
        stepper, arguments = self.stepper, (self.linear, self.slab, self.units)
        stepper.prepare(*arguments)
        assert stepper.factor is not None
        return stepper.operator(*arguments), stepper.factor, jacobian_of(self.linear, self.slab)

    def solve(self, rows: Tensor) -> Tensor:
        x, units = torch.zeros_like(self.slab.increments), self.units[:, None]
        if rows.any():
            operator, factor, jacobian = self._maps()
            for accuracy in _ACCURACIES:
                x -= self._iterated(operator, factor(rows + jacobian(x)) / units, accuracy) * units
        return x

    def solve_transposed(self, grad: Tensor) -> Tensor:
        rows, units = torch.zeros_like(self.linear.residual), self.units[:, None]
        operator, factor, jacobian = map(_transposed, self._maps(), (grad, rows, grad))
        for accuracy in _ACCURACIES:
            left = (grad + jacobian(rows)) * units
            rows -= factor(self._iterated(operator, left, accuracy) / units)
        return rows


def _transposed(linear: Map, like: Tensor) -> Map:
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


def _start(marched: Marched, system: System) -> Start:
    lines = marched.taken[0].slab.lines
    instant = replace(lines.evolution.instant, unknowns=system.unknowns)
    return Start(replace(lines.evolution, instant=instant), lines.mesh, lines.grid.device)


def _rows(taken: Taken, system: System) -> Tensor:
    """All but the jumps, which nothing outside can change."""
    slab, lines = taken.slab, taken.slab.lines
    with torch.enable_grad():
        outputs = (lines.outputs(b, slab.times, slab.stacked, system) for b in lines.blocks)
        return torch.cat([x for own in outputs for x in own], 1)


def residuals(marched: Marched, system: System) -> list[Tensor]:
    """Enough of them to have the graphs of them all."""
    if not marched.taken:
        return []
    start = _start(marched, system)
    with torch.enable_grad():
        return [start.residual(), _rows(marched.taken[0], system)]


def changes(
    marched: Marched, system: System, pushes: Sequence[Push], monitor: Monitor
) -> list[Fields]:
    """The change of the fields for each push. `system` has the unknowns that those follow."""
    start, stepper = _start(marched, system), Stepper(marched.taken[0].slab.lines, monitor)
    with torch.enable_grad():
        first = start.residual()
    states = [stepper.lines.grid.restricted(start.response(push(first))) for push in pushes]
    found: list[list[GridFunction]] = [[] for _ in pushes]
    for taken in marched.taken:
        slab, lines = taken.slab, taken.slab.lines
        if lines is not stepper.lines:
            states = [
                lines.grid.restricted(moved(x, stepper.lines.mesh, lines.mesh)) for x in states
            ]
            stepper = Stepper(lines, monitor)
        equations, rows = _Equations(taken, stepper.linearise(slab), stepper), _rows(taken, system)
        jumps = 0, equations.linear.residual.shape[1] - rows.shape[1]
        for i, push in enumerate(pushes):
            held = slab.with_values(states[i], torch.zeros_like(slab.increments))
            total = pad(push(rows), jumps) + equations.linear.apply(held.stacked)
            change = slab.with_values(states[i], _Increments.apply(total, equations))
            states[i] = change.last
            found[i].append(change.patch(change.series()))
    order = 1 if marched.taken[0].slab.length > 0 else -1
    return [Fields(marched.domain, patches[::order]) for patches in found]
