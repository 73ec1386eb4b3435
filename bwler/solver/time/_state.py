"""The state that an integration has reached, with its error and what the steps on a mesh share."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON, MARGIN, TWO_DIGITS, is_loose
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess, from_guess
from bwler.solver.time._checks import OversampledResidual, is_determined
from bwler.solver.time._evolution import CannotStepError, Evolution
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._newton import NEWTON_SHARE, Solved
from bwler.solver.time._radau import along, radau
from bwler.solver.time._remesh import finer_in_space, moved
from bwler.solver.time._start import InitialConditions
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import Stepper
from bwler.solver.time._tested_lines import lines_on
from bwler.solver.time.factors._choice import kind_for, least_cost
from bwler.solver.time.factors._dense import Dense
from bwler.solver.time.factors._galerkin import PairsOfStages, SeparableStages
from bwler.solver.time.factors._schur import Schur
from bwler.solver.time.factors._wavenumbers import Wavenumbers

# Beyond this many stages, their tables lose too many digits. Where a step's time is mostly
# Python's, the fewest steps are the fastest, and so they have this many.
MOST_STAGES = 32
# An ODE's finer grid has half as many stages again, so it has fewer.
_ODE_STAGES = 24
# Otherwise a step has this many stages beyond the digits asked for, or half that unless cheap.
_EXTRA_STAGES = 8
# The finer grid's further stages. Two show an error of either parity.
_FINER_STAGES = 2
# Each of the two grids holds a factor, and matrices of about the same size.
_COPIES = 4


class Corrected(NamedTuple):
    """A step on the finer grid, its linearisation there, and one Newton step from it.

    `early` is the change of an ODE's step if its first stage had the residual at its start. That
    shows a switch which the fields set off before any stage.
    """

    fine: TimeStep
    linear: Linearisation
    change: TimeStep
    early: TimeStep | None


class _Reached(NamedTuple):
    """Coefficients of the state, with the mesh that they were found on."""

    mesh: Mesh
    coeffs: Tensor


def _stage_count(evolution: Evolution, mesh: Mesh, tol: float, device: torch.device) -> int:
    """Returns an even number, which is the larger the less a factor costs."""
    is_ode, usual = not mesh.domain.space, MOST_STAGES // 2
    cost = least_cost(evolution, mesh, _ODE_STAGES if is_ode else usual, device)
    seconds = cost.seconds
    digits = max(-math.log10(tol), 0)
    if kind_for(mesh, evolution.instant) is SeparableStages and cost.bytes > _cost.LARGE / MARGIN:
        return min(2 * round(digits / 2 + 1), usual)  # its steps cost as much as their stages
    if evolution.is_flow and kind_for(mesh, evolution.instant) in (PairsOfStages, Wavenumbers):
        # More would need more iterations, since the flow changes within a step.
        return min(max(2 * round(digits / 2 + 1), usual // 2), usual)
    has_many = kind_for(mesh, evolution.instant) in (Dense, Schur)
    if seconds < _cost.TRIVIAL / MARGIN and has_many:
        return _ODE_STAGES if is_ode else usual if is_loose(tol) else MOST_STAGES
    extra = _EXTRA_STAGES if seconds < _cost.CHEAP else _EXTRA_STAGES // 2
    return min(2 * round((digits + extra) / 2), usual)


class _Finer:
    """The grid on which a mesh's steps are corrected."""

    def __init__(self, lines: Lines, stages: int, monitor: Monitor) -> None:
        mesh, device = finer_in_space(lines.mesh, lines.k), lines.grid.device
        # An ODE can afford more stages, which show more of the error at a singularity.
        self.radau = radau(stages + (_FINER_STAGES if mesh.domain.space else stages // 2), device)
        self.lines = lines_on(lines.evolution, mesh, device)
        self.stepper = Stepper(self.lines, monitor)
        self.oversampled = OversampledResidual(lines, self.lines)
        monitor.work.spend(_cost.discretising(mesh.size))


class IntegratorState:
    """The fields at one time, on a mesh and on its finer grid.

    Attributes:
        coeffs: `(depth, fields, size)`: the fields and their rates at `time`.
        start: The conditions that gave them, until a step is taken.
        guess: The first guess at the algebraic fields.
    """

    coeffs: Tensor

    def __init__(
        self, task: Task, evolution: Evolution, mesh: Mesh, tol: float, guess: Guess | None
    ) -> None:
        self.task = task
        self.evolution = evolution
        self.time = evolution.begin
        self.guess = guess
        self.is_algebraic = torch.tensor(evolution.orders, device=task.device)[:, None] == 0
        self.start: InitialConditions | None = None
        self._tol = tol
        # The end of the last step, and the same with its correction.
        self._reached: _Reached | None = None
        self._corrected: _Reached | None = None
        # What that correction lacks of the error, since it is too small to add to the state.
        self._rounding: _Reached | None = None
        self._signs = np.random.default_rng(0)
        self.move_to(mesh)

    def check(self) -> None:
        """Raises unless the first step is regular. Algebraic fields start from 0, or else 1."""
        evolution, mesh, device = self.evolution, self.mesh, self.task.device
        if mesh.is_single and not InitialConditions(evolution, mesh, device, "nodes").is_finite():
            raise CannotStepError  # the data have a pole on a wall, where no inner point is
        if not is_determined(self.held(evolution.end), self.task.monitor):
            if self.guess is not None or 0 not in evolution.orders:
                raise CannotStepError
            self.guess = self._ones
            self.move_to(mesh)
            self.check()

    def _ones(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points), len(self.evolution.orders))

    def afford(self, mesh: Mesh) -> int:
        """Returns the number of stages on a mesh, or raises if it costs too much."""
        evolution, device, work = self.evolution, self.task.device, self.task.monitor.work
        stages = _stage_count(evolution, mesh, self._tol, device)
        fine = finer_in_space(mesh, evolution.k)
        cost = least_cost(evolution, fine, stages + _FINER_STAGES, device)
        work.expect(work.forecast(cost.seconds), self.task.budget)
        is_lu = kind_for(fine, evolution.instant) is PairsOfStages  # which keeps fewer matrices
        work.expect_memory(_COPIES * (2 / 3 if is_lu else 1) * cost.bytes)
        return stages

    @functools.cached_property
    def finer(self) -> _Finer:
        """It is made late, since many a mesh is given up before it needs a finer grid."""
        return _Finer(self.lines, self.radau.m, self.task.monitor)

    def _padded_to_finer(self, x: Tensor) -> Tensor:
        return self.finer.lines.mesh.packed(self.mesh.padded(x)) if self.mesh.domain.space else x

    def move_to(self, mesh: Mesh) -> None:
        task = self.task
        self.radau = radau(self.afford(mesh), task.device)
        vars(self).pop("finer", None)
        self.mesh = mesh
        self.lines = lines_on(self.evolution, mesh, task.device)
        self.stepper = Stepper(self.lines, task.monitor)
        task.monitor.work.spend(_cost.discretising(mesh.size))
        if self._reached is None:
            self.start = InitialConditions(self.evolution, mesh, task.device)
            coeffs = self._with_guess(self.start.state(self.start.values))
        else:
            coeffs = moved(self._reached.coeffs, self._reached.mesh, mesh)
        self.coeffs = self.lines.grid.restricted(coeffs)

    def _with_guess(self, state: Tensor) -> Tensor:
        evolution, guess = self.evolution, self.guess
        if guess is not None and 0 in evolution.orders:

            def at_first(points: Tensor) -> Tensor:
                is_time = torch.arange(points.shape[1], device=points.device) == evolution.k
                return guess(points.masked_fill(is_time, evolution.begin))

            given = from_guess(self.lines.grid, at_first, self.task.monitor)
            state[0] = given.where(self.is_algebraic, state[0])
        return state

    def _on_finer(self, mesh: Mesh, x: Tensor) -> Tensor:
        lines = self.finer.lines
        return x if mesh is lines.mesh else lines.grid.restricted(moved(x, mesh, lines.mesh))

    def _better_state(self, state: Tensor) -> Tensor:
        """Returns what the finer grid has in place of this state."""
        lines = self.finer.lines
        if self._corrected is not None:
            return self._on_finer(*self._corrected)
        start = InitialConditions(self.evolution, lines.mesh, lines.grid.device)
        return lines.grid.restricted(state.where(self.is_algebraic, start.state(start.values)))

    def held(self, end: float) -> TimeStep:
        """Returns a step in which nothing changes."""
        zeros = self.coeffs.new_zeros(self.radau.m, *self.coeffs.shape[1:])
        return TimeStep(self.lines, self.radau, self.time, end, self.coeffs, zeros)

    def guessed(self, end: float, known: TimeStep | None) -> TimeStep:
        """Returns a guess at a step, from one that has the same start and is at least as long."""
        step = self.held(end)
        if known is None or abs(step.length) > abs(known.length):
            return step
        increments = along(
            known.radau.from_zero(self.radau.points * step.length / known.length), known.increments
        )
        if known.lines is not self.lines:
            increments = self.lines.grid.restricted(moved(increments, known.lines.mesh, self.mesh))
        return step.with_values(step.start, increments)

    def newton_share(self, step: TimeStep) -> float:
        """The share of the tolerance that the iterations may leave. In a long step it is more."""
        if is_loose(self._tol):
            return TWO_DIGITS
        if len(self.mesh.domain.space) < 2 or self.lines.is_affine:  # where digits cost little
            return NEWTON_SHARE
        share = abs(step.length) / self.evolution.duration / MARGIN
        return min(max(share, NEWTON_SHARE), TWO_DIGITS)

    def corrected(self, solved: Solved) -> Corrected | None:
        step, finer = solved.step, self.finer
        increments = self._padded_to_finer(along(step.radau.onto(finer.radau), step.increments))
        start = self._padded_to_finer(step.start)
        fine = TimeStep(finer.lines, finer.radau, step.begin, step.end, start, increments)
        carried = self._better_state(start) - start
        if self._rounding is not None:
            carried += self._on_finer(*self._rounding)
        known = fine.with_values(carried, finer.lines.grid.closing(increments))
        linear = finer.stepper.linearise(fine)
        linear = linear if linear.is_finite() else finer.lines.cleaned(linear, fine.stacked)
        rows = linear.residual + linear.apply(known.stacked)
        share = self.newton_share(step)
        rest = finer.stepper.response(linear, fine, solved.units, rows, share)
        if rest is None:
            return None
        change = known.with_values(carried, known.increments + rest)
        return Corrected(fine, linear, change, self._early(step))

    def _early(self, step: TimeStep) -> TimeStep | None:
        evolution, lines, factor = self.evolution, self.lines, self.stepper.factor
        if self.mesh.domain.space or step.begin in {evolution.begin, *evolution.jumps}:
            return None
        assert factor is not None
        at_start, times = step.radau.at(np.zeros(1)), np.array([step.begin])
        derivatives = along(at_start, step.stacked)
        parts = [x for b in lines.blocks for x in lines.outputs(b, times, derivatives, b.system)]
        rows = torch.nn.functional.pad(torch.cat(parts, 1), (0, 0, 0, step.radau.m - 1))
        return step.with_values(0 * step.start, factor(rows.nan_to_num(0, 0, 0)))

    def advance(self, step: TimeStep, corrected: Corrected) -> None:
        fine = corrected.fine
        better = fine.last + corrected.change.last
        self.time = step.end
        self.coeffs = step.last
        self.start = None
        self._reached = _Reached(self.mesh, self.coeffs)
        self._corrected = _Reached(fine.lines.mesh, better)
        # Both grids may round the state alike, so the size of that error is put in by hand.
        lost = corrected.change.last - (better - fine.last)
        rounded = (EPSILON / 4 * fine.last[0].abs()).minimum(fine.increments.abs().amax(0))
        lost[0] += rounded.copysign(rounded.new_tensor(self._signs.random(rounded.shape) - 0.5))
        self._rounding = _Reached(fine.lines.mesh, fine.lines.grid.restricted(lost))
