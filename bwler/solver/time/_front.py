"""The state that a march has reached, with its error and all that the slabs on its mesh share."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess, from_guess
from bwler.solver.time._checks import Screen, is_determined
from bwler.solver.time._evolution import CannotMarchError, Evolution
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._radau import along, radau
from bwler.solver.time._remesh import finer_in_space, moved
from bwler.solver.time._slab import Slab
from bwler.solver.time._start import Start
from bwler.solver.time._stepper import Solved, Stepper
from bwler.solver.time.factors._choice import kind_for, least_cost
from bwler.solver.time.factors._schur import Schur

# The stages beyond the digits asked for. They are fewer where a factor takes over these seconds.
_MORE_STAGES, _SLOW_SECONDS, _FEWEST_STAGES, _MOST_STAGES = (8, 4, 2), (0.2, 1), 6, 16
# Where it takes under these, most of a slab's time is Python's, and fewer slabs are the faster.
_QUICK_SECONDS, _QUICK_STAGES = 2.5e-3, 32
# An ODE with few fields costs only the Python around each slab, and so takes more.
_FEW_FIELDS, _ODE_STAGES = 6, 24
# The finer grid's further stages, and the relative accuracy of its correction. An ODE's has half
# as many again, which shows more of the error at a singularity.
_FINER_STAGES, _ACCURACY = 2, 1e-4
# Both grids' factors and matrices take this many times the memory of the finer factor.
_COPIES = 4


class Corrected(NamedTuple):
    """A slab on the finer grid, its linearisation there, and one Newton step from it.

    `early` is the change of an ODE's slab if its first stage had the residual at its start. That
    shows a switch which the fields set off before any stage.
    """

    fine: Slab
    linear: Linearisation
    change: Slab
    early: Slab | None


class _Finer:
    """The grid on which a mesh's slabs are corrected."""

    def __init__(self, lines: Lines, stages: int, monitor: Monitor) -> None:
        mesh, device = finer_in_space(lines.mesh, lines.k), lines.grid.device
        self.radau = radau(stages + (_FINER_STAGES if mesh.domain.space else stages // 2), device)
        self.lines = Lines(lines.evolution, mesh, device)
        self.stepper, self.screen = Stepper(self.lines, monitor), Screen(lines, self.lines)
        monitor.work.spend(_cost.discretising(mesh.size))


class Front:
    """
    Attributes:
        state: At `time`.
        start: The conditions that gave the state, until a slab is taken.
    """

    state: Tensor

    def __init__(
        self, solver: Task, evolution: Evolution, mesh: Mesh, tol: float, guess: Guess | None
    ) -> None:
        """`guess` is for the algebraic fields."""
        self.solver, self.evolution, self.time = solver, evolution, evolution.begin
        self._tol, self.guess = tol, guess
        self.is_algebraic = torch.tensor(evolution.orders, device=solver.device)[:, None] == 0
        self.start: Start | None = None
        # The state and its correction, on the meshes of the last slab.
        self._reached: tuple[Mesh, Tensor, Mesh, Tensor] | None = None
        # What that correction lacks of the error, since it is too small to add to the state.
        self._rounding: tuple[Mesh, Tensor] | None = None
        self._signs = np.random.default_rng(0)
        self.move_to(mesh)

    def check(self) -> None:
        """Whether the first slab is regular. With no guess, those fields start from 0 or else 1."""
        evolution, mesh, monitor = self.evolution, self.mesh, self.solver.monitor
        if mesh.is_single and not Start(evolution, mesh, self.solver.device, "nodes").is_finite():
            raise CannotMarchError  # the data have a pole on a wall, where no inner point is
        if not is_determined(self.held(evolution.end), monitor):
            if self.guess is not None or 0 not in evolution.orders:
                raise CannotMarchError
            self.guess = self._ones
            self.move_to(mesh)
            self.check()

    def _ones(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points), len(self.evolution.orders))

    def _stages(self, mesh: Mesh) -> int:
        if not mesh.domain.space and len(self.evolution.orders) <= _FEW_FIELDS:
            return _ODE_STAGES
        seconds = least_cost(self.evolution, mesh, _MOST_STAGES, self.solver.device).seconds
        if seconds < _QUICK_SECONDS and kind_for(mesh, self.evolution.instant) is Schur:
            return _QUICK_STAGES
        more = _MORE_STAGES[int(np.searchsorted(_SLOW_SECONDS, seconds))]
        return min(max(2 * round((more - math.log10(self._tol)) / 2), _FEWEST_STAGES), _MOST_STAGES)

    def afford(self, mesh: Mesh) -> int:
        """Its number of stages, unless it costs too much."""
        fine, stages = finer_in_space(mesh, self.evolution.k), self._stages(mesh)
        cost = least_cost(self.evolution, fine, stages + _FINER_STAGES, self.solver.device)
        work = self.solver.monitor.work
        work.expect(work.forecast(cost.seconds), self.solver.budget)
        work.expect_memory(_COPIES * cost.bytes)
        return stages

    @functools.cached_property
    def finer(self) -> _Finer:
        """Many a mesh is given up before it needs one."""
        return _Finer(self.lines, self.radau.m, self.solver.monitor)

    def _up(self, x: Tensor) -> Tensor:
        return self.finer.lines.mesh.packed(self.mesh.padded(x)) if self.mesh.domain.space else x

    def move_to(self, mesh: Mesh) -> None:
        solver = self.solver
        self.radau = radau(self.afford(mesh), solver.device)
        vars(self).pop("finer", None)
        self.mesh, self.lines = mesh, Lines(self.evolution, mesh, solver.device)
        self.stepper = Stepper(self.lines, solver.monitor)
        solver.monitor.work.spend(_cost.discretising(mesh.size))
        if self._reached is None:
            self.start = Start(self.evolution, mesh, solver.device)
            state = self._with_guess(self.start.state(self.start.values))
        else:
            state = moved(self._reached[1], self._reached[0], mesh)
        self.state = self.lines.grid.restricted(state)

    def _with_guess(self, state: Tensor) -> Tensor:
        evolution, guess = self.evolution, self.guess
        if guess is not None and 0 in evolution.orders:

            def at_first(points: Tensor) -> Tensor:
                is_time = torch.arange(points.shape[1], device=points.device) == evolution.k
                return guess(points.masked_fill(is_time, evolution.begin))

            given = from_guess(self.lines.grid, at_first, self.solver.monitor)
            state[0] = given.where(self.is_algebraic, state[0])
        return state

    def _on_finer(self, mesh: Mesh, x: Tensor) -> Tensor:
        lines = self.finer.lines
        return x if mesh is lines.mesh else lines.grid.restricted(moved(x, mesh, lines.mesh))

    def _better_state(self, state: Tensor) -> Tensor:
        """What the finer grid has in place of that state."""
        lines = self.finer.lines
        if self._reached is not None:
            return self._on_finer(*self._reached[2:])
        start = Start(self.evolution, lines.mesh, lines.grid.device)
        return lines.grid.restricted(state.where(self.is_algebraic, start.state(start.values)))

    def held(self, end: float) -> Slab:
        """A slab in which nothing changes."""
        zeros = self.state.new_zeros(self.radau.m, *self.state.shape[1:])
        return Slab(self.lines, self.radau, self.time, end, self.state, zeros)

    def guessed(self, end: float, known: Slab | None) -> Slab:
        """The first guess at a slab, from one that has the same start and is at least as long."""
        slab = self.held(end)
        if known is None or abs(slab.length) > abs(known.length):
            return slab
        found = along(
            known.radau.from_zero(self.radau.points * slab.length / known.length), known.increments
        )
        if known.lines is not self.lines:
            found = self.lines.grid.restricted(moved(found, known.lines.mesh, self.mesh))
        return slab.with_values(slab.start, found)

    def corrected(self, solved: Solved) -> Corrected | None:
        slab, finer = solved.slab, self.finer
        increments = self._up(along(slab.radau.onto(finer.radau), slab.increments))
        start = self._up(slab.start)
        fine = Slab(finer.lines, finer.radau, slab.begin, slab.end, start, increments)
        linear = finer.stepper.linearise(fine)
        linear = linear if linear.is_finite() else linear.cleaned()
        carried = self._better_state(start) - start
        if self._rounding is not None:
            carried += self._on_finer(*self._rounding)
        change = finer.stepper.response(linear, fine, solved.units, carried, _ACCURACY)
        return None if change is None else Corrected(fine, linear, change, self._early(slab))

    def _early(self, slab: Slab) -> Slab | None:
        evolution, lines, factor = self.evolution, self.lines, self.stepper.factor
        if self.mesh.domain.space or slab.begin in {evolution.begin, *evolution.jumps}:
            return None
        assert factor is not None
        at_start, times = slab.radau.at(np.zeros(1)), np.array([slab.begin])
        derivatives = along(at_start, slab.stacked)
        parts = [x for b in lines.blocks for x in lines.outputs(b, times, derivatives, b.system)]
        rows = torch.nn.functional.pad(torch.cat(parts, 1), (0, 0, 0, slab.radau.m - 1))
        return slab.with_values(0 * slab.start, factor(rows.nan_to_num(0, 0, 0)))

    def advance(self, slab: Slab, corrected: Corrected) -> None:
        self.time, self.state, self.start = slab.end, slab.last, None
        better = corrected.fine.last + corrected.change.last
        self._reached = self.mesh, self.state, corrected.fine.lines.mesh, better
        # Both grids may round the state alike, so the size of that error is put in by hand.
        fine = corrected.fine
        lost = corrected.change.last - (better - fine.last)
        rounded = (EPSILON / 4 * fine.last[0].abs()).minimum(fine.increments.abs().amax(0))
        lost[0] += rounded.copysign(rounded.new_tensor(self._signs.random(rounded.shape) - 0.5))
        self._rounding = fine.lines.mesh, fine.lines.grid.restricted(lost)
