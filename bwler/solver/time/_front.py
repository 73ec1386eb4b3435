"""The state that a march has reached, with its error and all that the slabs on its mesh share."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._monitor import OverBudgetError
from bwler.solver.adapt._solver import MOST_BYTES, Solver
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
from bwler.solver.time.factors._choice import least_cost

# The stages beyond the digits asked for. They are fewer where a factor takes over these seconds.
_MORE_STAGES, _SLOW_SECONDS, _FEWEST_STAGES, _MOST_STAGES = (8, 4, 2), (0.2, 1), 6, 16
# An ODE with few fields costs only the Python around each slab, and so takes more.
_FEW_FIELDS, _ODE_STAGES = 6, 24
# The finer grid's further stages, and the relative accuracy of its correction. An ODE's has half
# as many again, which shows more of the error at a singularity.
_FINER_STAGES, _ACCURACY = 2, 1e-4
# Both grids' factors and matrices take this many times the memory of the finer factor.
_COPIES = 4
# A laptop's seconds to set up a mesh, and for each of its nodes.
_MESH_SECONDS, _NODE_SECONDS = 0.02, 1e-5


class Corrected(NamedTuple):
    """A slab on the finer grid, its linearisation there, and one Newton step from it.

    `early` is the change of an ODE's slab if its first stage had the residual at its start. That
    shows a switch which the fields set off before any stage.
    """

    fine: Slab
    linear: Linearisation
    change: Slab
    early: Slab | None


class Front:
    """
    Attributes:
        state: At `time`.
        carried: Its correction, on the finer mesh.
        start: The conditions that gave the state, until a slab is taken.
    """

    state: Tensor
    carried: Tensor

    def __init__(
        self, solver: Solver, evolution: Evolution, mesh: Mesh, tol: float, guess: Guess | None
    ) -> None:
        """`guess` is for the algebraic fields. Without it they start from 0, or else from 1."""
        self.solver, self.evolution, self.time = solver, evolution, evolution.begin
        self._tol = tol
        self.start: Start | None = None
        if mesh.is_single and not Start(evolution, mesh, solver.device, "nodes").is_finite():
            raise CannotMarchError  # the data have a pole on a wall, where no inner point is
        is_open = guess is None and 0 in evolution.orders
        for own in (guess, self._ones)[: 1 + is_open]:
            self._guess = own
            self.move_to(mesh)
            if is_determined(self.held(evolution.end), solver.monitor):
                return
        raise CannotMarchError

    def _ones(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points), len(self.evolution.orders))

    def _stages(self, mesh: Mesh) -> int:
        if not mesh.domain._space and len(self.evolution.orders) <= _FEW_FIELDS:
            return _ODE_STAGES
        seconds = least_cost(self.evolution, mesh, _MOST_STAGES, self.solver.device).seconds
        more = _MORE_STAGES[int(np.searchsorted(_SLOW_SECONDS, seconds))]
        return min(max(2 * round((more - math.log10(self._tol)) / 2), _FEWEST_STAGES), _MOST_STAGES)

    def afford(self, mesh: Mesh) -> None:
        fine, stages = finer_in_space(mesh, self.evolution.k), self._stages(mesh) + _FINER_STAGES
        cost = least_cost(self.evolution, fine, stages, self.solver.device)
        work = self.solver.monitor.work
        work.expect(work.forecast(cost.seconds), self.solver.budget)
        if _COPIES * cost.bytes > MOST_BYTES:
            raise OverBudgetError

    def _up(self, x: Tensor) -> Tensor:
        return self.fine.mesh.packed(self.mesh.padded(x)) if self.mesh.domain._space else x

    def _use(self, mesh: Mesh) -> None:
        solver, meshes = self.solver, (mesh, finer_in_space(mesh, self.evolution.k))
        self.radau = radau(self._stages(mesh), solver.device)
        more = _FINER_STAGES if mesh.domain._space else self.radau.m // 2
        self._finer_radau = radau(self.radau.m + more, solver.device)
        self.lines, self.fine = (Lines(self.evolution, own, solver.device) for own in meshes)
        self.stepper, self._checker = (Stepper(x, solver.monitor) for x in (self.lines, self.fine))
        self.mesh, self.screen = mesh, Screen(self.lines, self.fine)
        solver.monitor.work.spend(_MESH_SECONDS + _NODE_SECONDS * mesh.size)

    def move_to(self, mesh: Mesh) -> None:
        self.afford(mesh)
        if self.time == self.evolution.begin:
            self._use(mesh)
            state, better = self._first_states()
        else:
            state, better = self.state, self._up(self.state) + self.carried
            old, old_fine = self.mesh, self.fine.mesh
            self._use(mesh)
            state, better = moved(state, old, mesh), moved(better, old_fine, self.fine.mesh)
        self.state = self.lines.grid.restricted(state)
        self.carried = self.fine.grid.restricted(better) - self._up(self.state)

    def _first_states(self) -> tuple[Tensor, Tensor]:
        evolution, guess = self.evolution, self._guess
        self.start, fine = (
            Start(evolution, x.mesh, x.grid.device) for x in (self.lines, self.fine)
        )
        state, better = (own.state(own.values) for own in (self.start, fine))
        is_algebraic = state.new_tensor(evolution.orders)[:, None] == 0
        if guess is not None:

            def at_first(points: Tensor) -> Tensor:
                is_time = torch.arange(points.shape[1], device=points.device) == evolution.k
                return guess(points.masked_fill(is_time, evolution.begin))

            given = from_guess(self.lines.grid, at_first, self.solver.monitor)
            state[0] = given.where(is_algebraic, state[0])
        return state, self._up(state).where(is_algebraic, better)

    def held(self, end: float) -> Slab:
        """The first guess at a slab, in which nothing changes."""
        zeros = self.state.new_zeros(self.radau.m, *self.state.shape[1:])
        return Slab(self.lines, self.radau, self.time, end, self.state, zeros)

    def corrected(self, solved: Solved) -> Corrected | None:
        slab, tables = solved.slab, self._finer_radau
        increments = self._up(along(slab.radau.at(tables.points), slab.increments))
        fine = Slab(self.fine, tables, slab.begin, slab.end, self._up(slab.start), increments)
        linear = self._checker.linearise(fine)
        linear = linear if linear.is_finite() else linear.cleaned()
        change = self._checker.response(linear, fine, solved.units, self.carried, _ACCURACY)
        return None if change is None else Corrected(fine, linear, change, self._early(slab))

    def _early(self, slab: Slab) -> Slab | None:
        evolution, lines, factor = self.evolution, self.lines, self.stepper.factor
        if self.mesh.domain._space or slab.begin in {evolution.begin, *evolution.jumps}:
            return None
        assert factor is not None
        at_start, times = slab.radau.at(np.zeros(1)), np.array([slab.begin])
        derivatives = [along(at_start, stages) for stages in slab.derivatives]
        parts = [x for b in lines.blocks for x in lines.outputs(b, times, derivatives, b.system)]
        rows = torch.nn.functional.pad(torch.cat(parts, 1), (0, 0, 0, slab.radau.m - 1))
        return slab.with_values(0 * slab.start, factor(rows.nan_to_num(0, 0, 0)))

    def advance(self, slab: Slab, corrected: Corrected) -> None:
        self.time, self.state, self.start = slab.end, slab.last, None
        self.carried = corrected.fine.last - self._up(self.state) + corrected.change.last
