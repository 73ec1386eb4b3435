"""The trace of a simple eigenvalue and its mode.

The mode's equations are singular, so they are bordered: the eigenvalue is one more unknown, and the
mode's product with the old one is one more row. A factor at a shift close by solves them in a few
steps of inverse iteration.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from bwler._implicit import leaf
from bwler.pde._parts import joined
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, PATIENCE, ROUGH
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._indicators import root_mean_square
from bwler.solver.adapt._resolve import resolve
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.eigen._checks import at_value
from bwler.solver.eigen._modes import times
from bwler.solver.eigen._search import with_sines
from bwler.solver.gradients._traces import Setup, Trace, brought, motion_of
from bwler.solver.inverse._sensitivity import Response, graph_of_rows
from bwler.solver.inverse._slopes import slope_in
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.schemes._choice import discretise
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration import integrate
from bwler.solver.solution._refusals import refused

MULTIPLE = (
    "at a multiple eigenvalue, which splits as the problem changes, and so has no derivative. "
    "Break the symmetry, or pose the problem on a part of the domain that keeps one of its modes"
)


class _Bordered:
    """The equations of a mode on one mesh, near some fields and an eigenvalue."""

    def __init__(self, setup: Setup, near: GridFunction, value: complex, gap: float) -> None:
        task = setup.task
        self._system = task.system
        shifted = at_value(task.system, value + ROUGH * gap)
        self.discretisation = grid = discretise(shifted, near.mesh, task.device)
        rows = grid.linearise(grid.zeros())
        self.jacobian = grid.jacobian(rows, choose_scaling(grid.constant(1), rows, grid, None))
        self.response = Response(grid, self.jacobian, None, task.monitor)
        self.x = grid.restricted(near.coeffs.detach())
        self.unknowns = torch.stack([*at_value(task.system, value).unknowns.values()])
        turns = (1, 1j) if task.system.is_complex else (1,)
        self._products = torch.stack([grid.integrals(times(turn, self.x)) for turn in turns])
        self.slopes = self._slopes()
        self._changes = torch.stack([*map(self.response, self.slopes)])

    def at(self, unknowns: Sequence[Tensor]) -> System:
        return replace(
            self._system, unknowns=dict(zip(self._system.unknowns, unknowns, strict=True))
        )

    def rows(self, unknowns: Sequence[Tensor], motion: Motion | None = None) -> Tensor:
        grid = self.discretisation.of(self.at(unknowns))
        return grid.residual(self.x, motion) * self.jacobian.weights

    def _slopes(self) -> Tensor:
        leaves = [*map(leaf, self.unknowns)]
        with torch.enable_grad():
            rows = self.rows(leaves)
        return torch.stack([slope_in(x, rows) for x in leaves])

    def step(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the mode and of the unknowns that nearly take these rows out."""
        change = self.response(rows)
        products = self._products.flatten(1)
        steps = -torch.linalg.solve(
            products @ self._changes.flatten(1).T, products @ change.flatten()
        )
        return change + torch.tensordot(steps, self._changes, 1), steps

    def converge(self) -> None:
        last = math.inf
        for _ in range(2 * PATIENCE):
            change, steps = self.step(self.rows([*self.unknowns]))
            self.x, self.unknowns = self.x + change, self.unknowns + steps.cpu()
            size = (change.norm() / self.x.norm()).item()
            if size < HALF_DIGITS * ROUGH or size > last / MARGIN:
                break
            last = size
        if not size < ROUGH * ROUGH:
            raise refused(MULTIPLE)
        self.slopes = self._slopes()


class ModeTrace(Trace):
    """Its values have the eigenvalue among their unknowns.

    Args:
        gap: The distance to the next eigenvalue.
        is_read: Whether a loss reads the mode, which must then keep its norm.
    """

    def __init__(
        self, setup: Setup, values: Fields, motion: Motion | None, gap: float, is_read: bool
    ) -> None:
        super().__init__(setup, values, motion)
        self._gap = gap
        self._is_read = is_read

    def _unit(self, fields: Fields) -> Fields:
        system = System.empty(fields.domain, tuple(map(str, range(len(fields.coeffs[0])))))
        zero = (0,) * len(fields.domain.names)

        def square(state: State) -> Tensor:
            terms = [state._variable((field, zero)) for field in range(len(system.fields))]
            return torch.stack(terms).square().sum(0)

        size = integrate(system, fields, square, None, {}, self.setup.task.tol).value.sqrt()
        return fields.holding([fields.coeffs[0] / size])

    def _tied(self) -> Fields:
        (near,) = self.values.patches
        (value,) = joined(self.values.unknowns).values()
        with torch.no_grad():
            mode = _Bordered(self.setup, near, value.item(), self._gap)
            mode.converge()
            grid = mode.discretisation.of(mode.at([*mode.unknowns]))
            exact = grid.jacobian(grid.linearise(grid.zeros()), mode.jacobian.scaling)
        rows = graph_of_rows(mode.rows([*mode.unknowns], self.motion))
        change, steps = mode.step(rows)
        for _ in range(math.ceil(math.log(self.setup.task.tol / MARGIN, ROUGH))):
            left = rows + exact.weighted_changes(change / exact.units) + steps @ mode.slopes
            more, more_steps = mode.step(left)
            change, steps = change + more, steps + more_steps
        unknowns = mode.at([*(mode.unknowns + steps.cpu())]).unknowns
        fields = self.values.holding([mode.x + change]).with_graphs(self.motion, unknowns)
        return self._unit(fields) if self._is_read else fields

    def _near(self, setup: Setup, function: GridFunction) -> Fields:
        if obstacle := setup.task.obstacle(function.mesh):
            raise obstacle
        return Fields(self.values.domain, [function]).with_graphs(None, self.values.unknowns)

    def on(self, setup: Setup, meshes: Sequence[Mesh]) -> Trace:
        mesh = with_sines(meshes[0])
        function = GridFunction(mesh, transferred(self.values.patches[0], mesh))
        return ModeTrace(setup, self._near(setup, function), self.motion, self._gap, self._is_read)

    def enriched(self, setup: Setup) -> Trace:
        (mesh,) = self.values.meshes
        return self.on(setup, [enriched(mesh)])

    @torch.no_grad()
    def afresh(self, setup: Setup) -> Trace:
        task = setup.task

        def sample(mesh: Mesh) -> tuple[Mesh, Tensor]:
            x = brought(self.values, dense := enriched(mesh)).coeffs
            return dense, x / root_mean_square(dense, x)

        goal = MARGIN * task.tol
        mesh = with_sines(resolve(task, first_mesh(task, task.tol), sample, goal, task.tol, False))
        values = self._near(setup, brought(self.values, mesh))
        return ModeTrace(setup, values, motion_of(setup, values), self._gap, self._is_read)
