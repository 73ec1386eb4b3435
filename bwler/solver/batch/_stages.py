"""Time steps of Radau IIA for a batch on one mesh, and a fixed sequence of them."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver.adapt._task import Task
from bwler.solver.batch._newton import Equations, Linearised, Newton, with_gradient
from bwler.solver.batch._plan import Patches, Plan
from bwler.solver.batch._rows import BatchRows
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._spaces import unknowns_of
from bwler.solver.batch._start import Analysis, Start
from bwler.solver.batch._step_factors import StepInverse, inverse_for
from bwler.solver.discretise._rows import Jumps
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import on_every_cell
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._radau import Radau, along, radau
from bwler.solver.time._remesh import series_of
from bwler.solver.time._sensitivity import rescaled
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import units_of
from bwler.solver.time._tested_lines import lines_on
from bwler.solver.time.factors._protocol import weights_of


def in_space(mesh: Mesh, evolution: Evolution) -> Mesh:
    """A step's mesh with one node in time. It spans all the interval, unless a `where` may move."""
    k = evolution.k
    mesh = mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, 1, mesh.counts))
    may_move = any(condition.where for condition in evolution.instant.conditions)
    return mesh if may_move else mesh.spanning(k, *mesh.domain.ends[k])


class Taken(NamedTuple):
    """`step` holds the scheme's unknowns, with the fields of one sample after another."""

    step: TimeStep
    is_solved: Tensor
    linear: Linearised


class Stages:
    """The equations of a step on one mesh. A state is `(depth, samples * fields, width)`.

    Args:
        at: The fields `(fields, size)` of one sample, whose Jacobian gives the shared inverses.
    """

    def __init__(
        self, evolution: Evolution, mesh: Mesh, m: int, at: Tensor, monitor: Monitor
    ) -> None:
        self.evolution = evolution
        self.radau: Radau = radau(m, at.device)
        self.lines = lines_on(evolution, mesh, at.device)
        self.mesh = mesh
        self.unknowns = unknowns_of(self.lines.grid)
        jumps = [block for block in self.lines.grid.blocks if isinstance(block, Jumps)]
        self.rows = BatchRows(self.unknowns, [*self.lines.blocks, *jumps], evolution.k)
        self.points = m * self.rows.points
        self.fields = len(evolution.orders)
        self.at = torch.cat([at[None], at.new_zeros(evolution.depth - 1, *at.shape)])
        ends = float(mesh.lower[0, evolution.k]), float(mesh.upper[0, evolution.k])
        held = TimeStep(self.lines, self.radau, *ends, self.at, at.new_zeros(m, *at.shape))
        self._linear = held.linearise()
        self.units = units_of(self._linear, held, 2 / evolution.duration)
        self._monitor = monitor
        self._inverses: dict[float, StepInverse] = {}

    def _inverse(self, length: float) -> StepInverse:
        """It keeps the latest ones, while they take little memory."""
        key = float(f"{length:.10e}")
        if key not in self._inverses:
            while sum(x.bytes for x in self._inverses.values()) > 2 * _cost.LARGE:
                del self._inverses[next(iter(self._inverses))]
            with torch.no_grad():
                arguments = self._linear, self.radau, length, self.units, self._monitor
                self._inverses[key] = inverse_for(*arguments)
        return self._inverses[key]

    def weights(self, length: float) -> Tensor:
        """The scales of collocation's rows."""
        return torch.cat(weights_of(self._linear, self.radau, length, self.units))

    def _scaled(self, increments: Tensor) -> Tensor:
        """From `(m, ..., fields * width)` to `(..., unknowns)`."""
        scaled = increments.unflatten(-1, (self.fields, -1)) / self.units[:, None]
        return scaled.movedim(0, -3).flatten(-3)

    def _increments(self, z: Tensor) -> Tensor:
        """From `(..., unknowns)` to `(m, ..., fields, width)`."""
        return z.unflatten(-1, (self.radau.m, self.fields, -1)).movedim(-3, 0) * self.units[:, None]

    def argument(self, step: TimeStep) -> Tensor:
        """That of the rows."""
        parts = [x.unflatten(1, (-1, self.fields)) for x in step.derivatives]
        return torch.cat(parts, 2)

    def _equations(self, samples: Samples, held: TimeStep) -> Equations:
        solve = self._inverse(held.length).apply
        derivative = self.radau.derivative / held.length

        def inverse(rows: Tensor) -> Tensor:
            stages = rows.movedim(-3, 0)
            return self._scaled(solve(stages.flatten(1, -2)).unflatten(1, stages.shape[1:-1]))

        def lift(z: Tensor) -> Tensor:
            derivatives = [self._increments(z)]
            for _ in range(self.evolution.depth):
                derivatives.append(along(derivative, derivatives[-1]))
            return torch.cat(derivatives, -2).movedim(0, -4)

        used = self.unknowns.used
        used = None if used is None else used.repeat(self.radau.m * self.fields)
        return Equations(
            self.rows, samples, held.times.tolist(), inverse, lift, self.argument(held), used
        )

    def take(
        self,
        samples: Samples,
        ends: tuple[float, float],
        state: Tensor,
        newton: Newton,
        guess: Tensor | None = None,
    ) -> Taken:
        """The `guess` is at the increments."""
        zeros = state.new_zeros(self.radau.m, *state.shape[1:])
        held = TimeStep(self.lines, self.radau, *ends, state, zeros)
        first = self._scaled(
            (zeros if guess is None else guess).reshape(len(zeros), len(samples), -1)
        )
        equations = self._equations(samples, held)
        first = first if equations.used is None else first * equations.used
        start = state[0].detach().view(len(samples), self.fields, -1) / self.units[:, None]
        newton = replace(newton, least_size=self.radau.m**0.5 * start.flatten(1).norm(dim=1))
        z, is_solved, linear = newton.run(equations, first)
        z = with_gradient(z, linear, newton.accuracy)
        return Taken(held.with_values(state, self._increments(z).flatten(1, 2)), is_solved, linear)

    def series(self, step: TimeStep) -> Tensor:
        return self.unknowns.coefficients(step.series())

    def first_state(self, start: Start, values: Tensor) -> Tensor:
        return self.unknowns.of(start.state(values, self.at).flatten(1, 2), is_continuous=False)

    @functools.cached_property
    def _analysis(self) -> tuple[np.ndarray, np.ndarray, Analysis]:
        points = on_every_cell(self.mesh, self.at.device, "inner")
        return self.mesh.blocks[points.owners], points.chart, Analysis(points)

    def taken_over(self, state: Tensor, other: "Stages") -> Tensor:
        """A state of another mesh, on this one."""
        k, mesh = self.evolution.k, self.mesh
        old = other.mesh.spanning(k, mesh.lower[0, k], mesh.upper[0, k])
        coeffs = other.unknowns.coefficients(state)
        if mesh.has_cells_of(old):
            return self.unknowns.of(mesh.packed(old.padded(coeffs)), is_continuous=False)
        blocks, chart, analysis = self._analysis
        values = GridFunction(old, coeffs.flatten(0, 1)).in_chart(blocks, chart, self.unknowns.zero)
        coeffs = analysis(values.T).unflatten(0, state.shape[:2])
        return self.unknowns.of(coeffs, is_continuous=False)


class SteppedPlan(Plan):
    """`steps` has each one's equations and its ends, in the order in which they are taken."""

    def __init__(
        self, start: Start, steps: Sequence[tuple[Stages, float, float]], is_linear: bool
    ) -> None:
        self._start = start
        self._steps = steps
        self._is_linear = is_linear
        first = steps[0][0]
        self.points = max(stages.points for stages, _, _ in steps)
        self.runs = len(steps)
        self.description = "time steps of Radau IIA, solved by Newton's method"
        if first.mesh.domain.space:
            self.description += f" and GMRES, with {first.lines.grid.description} in space"

    @classmethod
    def fixed(cls, task: Task, patches: Patches, details: Any) -> Plan:
        evolution = Evolution.of(task.system)
        assert evolution is not None
        k, order = evolution.k, 1 if evolution.begin < evolution.end else -1
        spans = [(float(x.mesh.lower[0, k]), float(x.mesh.upper[0, k]))[::order] for x in patches]
        evolution = replace(evolution, jumps=frozenset(end for _, end in spans))
        steps: list[tuple[Stages, float, float]] = []
        for patch, ends in list(zip(patches, spans, strict=True))[::order]:
            mesh, m = in_space(patch.mesh, evolution), patch.mesh.most[k] - 1
            stages = steps[-1][0] if steps else None
            is_same = stages and stages.mesh.covers(mesh) and mesh.covers(stages.mesh)
            if stages is None or not is_same or stages.radau.m != m:
                stages = Stages(evolution, mesh, m, series_of(patch, mesh, k)[0], task.monitor)
            steps.append((stages, ends[0], ends[1]))
        start = Start(evolution, steps[0][0].mesh, task.device)
        return cls(start, steps, task.is_linear(patches[0].mesh))

    def _guess(self, stages: Stages, patch: GridFunction, state: Tensor) -> Tensor:
        evolution, table = stages.evolution, stages.radau
        series = series_of(patch, stages.mesh, evolution.k)
        values = table.from_series(
            series, np.append(0, table.points), evolution.end < evolution.begin
        )
        values = stages.unknowns.of(values).repeat(1, state.shape[1] // values.shape[1], 1)
        is_algebraic = (
            state.new_tensor(evolution.orders).repeat(len(state[0]) // stages.fields) == 0
        )
        return values[1:] - state[0].detach().where(is_algebraic[:, None], values[0])

    def solve(
        self, samples: Samples, accuracy: float, guess: Patches | None
    ) -> tuple[Patches, Tensor]:
        last, begin, end = self._steps[0]
        order = 1 if begin < end else -1
        state = last.first_state(self._start, self._start.values(samples))
        newton = Newton(accuracy, self._is_linear, verifies=True)
        is_solved = torch.ones(len(samples), dtype=torch.bool, device=samples.device)
        patches = []
        before = begin
        for i, (stages, begin, end) in enumerate(self._steps):
            state = state if stages is last else stages.taken_over(state, last)
            state = rescaled(state, samples.motion, stages.evolution.k, before, (begin + end) / 2)
            before = (begin + end) / 2
            first = None if guess is None else self._guess(stages, guess[::order][i], state)
            taken = stages.take(samples, (begin, end), state, newton, first)
            is_solved &= taken.is_solved
            patches.append(taken.step.grid_function(stages.series(taken.step)))
            state, last = taken.step.last, stages
        return patches[::order], is_solved
