"""How a march changes with what its residuals use. The slabs pass their changes on in turn."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.mesh._patch import Patch
from bwler.solver.solution._fields import Fields
from bwler.solver.time._lines import Linearisation
from bwler.solver.time._record import Marched, Taken
from bwler.solver.time._remesh import moved
from bwler.solver.time._start import Start
from bwler.solver.time._stepper import Stepper

# From a residual with its graph, to its change.
Push = Callable[[Tensor], Tensor]

SECOND_TIME = "a solve cannot be differentiated a second time, as create_graph=True asks"
# The relative accuracy of a change, and the most runs of GMRES for it.
_ACCURACY, _MOST_RUNS = 1e-11, 4


class _Equations:
    """A slab's linearised equations, with the factor that solved the slab if that was kept."""

    def __init__(self, taken: Taken, linear: Linearisation, stepper: Stepper) -> None:
        self.slab, self.units, self.linear = taken.slab, taken.units, linear
        self.stepper = stepper if taken.factor is None else stepper.given(taken.factor)

    def _refined(self, operator: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
        if self.stepper.is_exact_for(self.linear):
            return b
        x, left, wanted = torch.zeros_like(b), b, _ACCURACY * b.norm().item()
        for _ in range(_MOST_RUNS):
            found = self.stepper.iterate(operator, left, wanted, self.linear)
            x = x + found.x
            if found.left <= wanted or not math.isfinite(wanted):
                return x
            left = b - operator(x)
        if not left.norm() <= math.sqrt(_ACCURACY) * b.norm():
            raise ArithmeticError("the linearised equations of a slab do not converge; lower tol")
        return x

    def solve(self, rows: Tensor) -> Tensor:
        if not rows.any():
            return torch.zeros_like(self.slab.increments)
        operator, units = self._operator(), self.units[:, None]
        assert self.stepper.factor is not None
        return self._refined(operator, self.stepper.factor(rows) / -units) * units

    def _operator(self) -> Callable[[Tensor], Tensor]:
        self.stepper.prepare(self.linear, self.slab, self.units)
        return self.stepper.operator(self.linear, self.slab, self.units)

    def solve_transposed(self, grad: Tensor) -> Tensor:
        operator, units, factor = self._operator(), self.units[:, None], self.stepper.factor
        assert factor is not None
        y = self._refined(_transposed(operator, grad), grad * units)
        return _transposed(factor, self.linear.residual)(y / -units)


def _transposed(linear: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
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
    slab, lines = taken.slab, taken.slab.lines
    with torch.enable_grad():
        outputs = (lines.outputs(b, slab.times, slab.derivatives, system) for b in lines.blocks)
        return lines.joined([x for own in outputs for x in own], slab.derivatives[0])


def residuals(marched: Marched, system: System) -> Iterator[Tensor]:
    """Enough of them to show whether any has a graph."""
    if marched.taken:
        start = _start(marched, system)
        with torch.enable_grad():
            found = start.residual()
        yield from (found, _rows(marched.taken[0], system), _rows(marched.taken[-1], system))


def changes(
    marched: Marched, system: System, pushes: Sequence[Push], monitor: Monitor
) -> list[Fields]:
    """The change of the fields for each push. `system` has the unknowns that those follow."""
    start, stepper = _start(marched, system), Stepper(marched.taken[0].slab.lines, monitor)
    with torch.enable_grad():
        first = start.residual()
    states = [stepper.lines.grid.restricted(start.response(push(first))) for push in pushes]
    found: list[list[Patch]] = [[] for _ in pushes]
    for taken in marched.taken:
        slab, lines = taken.slab, taken.slab.lines
        if lines is not stepper.lines:
            states = [
                lines.grid.restricted(moved(x, stepper.lines.mesh, lines.mesh)) for x in states
            ]
            stepper = Stepper(lines, monitor)
        equations, rows = _Equations(taken, stepper.linearise(slab), stepper), _rows(taken, system)
        for i, push in enumerate(pushes):
            held = slab.with_values(states[i], torch.zeros_like(slab.increments))
            total = push(rows) + equations.linear.apply(held.derivatives)
            change = slab.with_values(states[i], _Increments.apply(total, equations))
            states[i] = change.last
            found[i].append(change.patch(change.series()))
    order = 1 if marched.taken[0].slab.length > 0 else -1
    return [Fields(marched.domain, patches[::order]) for patches in found]
