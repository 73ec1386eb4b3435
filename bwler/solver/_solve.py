"""The entry points: `Solver`, which keeps its mesh and factors between calls, and `solve`."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from bwler._torch_internals import in_transform
from bwler.axes._axis import Device
from bwler.geometry._box import domain_of
from bwler.pde import Problem
from bwler.pde._system import System
from bwler.solver._finishing import checked_result, doubts_about, finished
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import (
    Tolerance,
    check_method,
    check_problem,
    compiled,
    device_of,
    in_chart,
    prepared,
    with_tolerances,
    work_for,
)
from bwler.solver._salvage import best_so_far
from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver._warm_start import WarmStart
from bwler.solver.adapt._level import Level, level_of
from bwler.solver.adapt._task import Task
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution, SolveError, held_by
from bwler.solver.verify._status import Status


class Solver(nn.Module):
    """Solves a problem again and again, as the numbers and tensors in its residuals change.

    Each call runs the residuals as they are then, and meets `tol`. It starts from the solution, the
    mesh and the factors of the last call, wherever those still serve. The arguments are those of
    `solve`.
    """

    _anchor: torch.Tensor

    def __init__(
        self,
        problem: Problem,
        grid: GridSpec | None = None,
        *,
        tol: Tolerance = None,
        budget: float | None = None,
        memory: float | None = None,
        strict: bool = True,
        device: Device = None,
        progress: bool | None = None,
        method: str | None = None,
    ) -> None:
        super().__init__()
        check_problem(problem, "solve")
        check_method(method)
        with_tolerances(problem._system, tol)
        work_for(budget, memory)
        self._problem = problem
        self._grid = grid
        self._tol = tol
        self._method = method
        self._limits = budget, memory
        self._is_strict = strict
        self._progress = progress
        self._last: Solution | None = None
        self._has_device = device is not None
        # It follows `to()`. A tensor's device has an index, so a cache for it stays with one GPU.
        self.register_buffer("_anchor", torch.empty(0, device=device or "cpu"), persistent=False)

    def forward(self, initial: Guess | None = None) -> Solution:
        """Solves the problem as it is now. `initial` takes the place of the last solution."""
        return self._solve(initial, stacklevel=5)

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the last solution, but not its factors, which cannot be pickled."""
        return {name: x for name, x in super().__getstate__().items() if name != "_level"}

    def _warm_start(self, system: System, initial: Guess | None) -> WarmStart | None:
        """Gives what this solve can take over from an earlier one.

        The factors are taken out of the solver, so that two threads never share them.
        """
        level: Level | None = vars(self).pop("_level", None)
        if not isinstance(initial, Solution) or system.observations or system.unknowns:
            return None
        values, origin, fields = held_by(initial)
        if fields != system.fields or values.domain != system.domain:
            return None
        is_its_level = level is not None and level.mesh is values.patches[0].mesh
        return WarmStart(values, origin, level if is_its_level else None)

    def _task(self, initial: Guess | None) -> tuple[Task, float | None, WarmStart | None]:
        system, tol = with_tolerances(compiled(self._problem, "solve"), self._tol)
        if initial is not None and not callable(initial):
            raise TypeError(f"initial must be a function of points, got {type(initial).__name__}")
        if in_transform():
            raise NotImplementedError(
                "solve supports backward(), but not torch.func or forward mode"
            )
        device = self._anchor.device
        if not self._has_device and device.type == "cpu":
            device = device_of(system, initial)
        system = prepared(replace(system, method=self._method), follows_shapes=self._grid is None)
        if warm := self._warm_start(system, self._last if initial is None else initial):
            system = replace(system, domain=warm.values.domain)  # which has worked out its outline
            if warm.level and warm.level.discretisation.device != device:
                warm = warm._replace(level=None)
        monitor = Monitor(Progress(self._progress), work_for(*self._limits))
        return Task(system, device, monitor, tol or NEGLIGIBLE), tol, warm

    def _solve(self, initial: Guess | None, stacklevel: int) -> Solution:
        task, tol, warm = self._task(initial)
        if initial is None and not all(residual.is_affine for residual in task.system.residuals):
            initial = self._last  # which keeps it on its branch, even where the mesh is of no use
        guess = None if initial is None else in_chart(initial, task.system)
        wants_graph = torch.is_grad_enabled()
        posed = domain_of(self._problem.domain)
        try:
            with torch.inference_mode(False), torch.no_grad():
                task, result = checked_result(task, self._grid, tol, guess, warm)
                task.monitor.progress.close()
                solution = finished(task, result, posed if wants_graph else None)
        except torch.OutOfMemoryError as error:
            raise MemoryError(
                f'{task.device} ran out of memory. Use fewer nodes, a larger tol, or device="cpu".'
            ) from error
        except KeyboardInterrupt as interrupt:
            return self._after(interrupt, task, stacklevel + 1)
        finally:
            task.monitor.progress.close()
            task.monitor.rescue.best = None

        if not result.status.is_converged:
            if self._is_strict:
                raise SolveError(result.status.message, solution)
            return solution
        if not (task.system.observations or task.system.unknowns):  # a fit starts from its data
            detached = result._replace(values=result.values.detached())
            self._last = Solution(detached, task.system.fields, [])
            self._level = level_of(result.values)
        for doubt in doubts_about(task.system, result, solution, tol, self._grid is None):
            warnings.warn(doubt, stacklevel=stacklevel)
        return solution

    def _after(self, interrupt: KeyboardInterrupt, task: Task, stacklevel: int) -> Solution:
        """Gives the best result so far, or hands it to the interrupt and raises that."""
        if (best := best_so_far(task, Status("interrupted"))) is None:
            raise interrupt
        solution = Solution(best, task.system.fields, task.monitor.progress.history)
        if self._is_strict:
            interrupt.args = (
                "its .solution, as in sys.last_value.solution, is the best attempt so far",
            )
            interrupt.solution = solution  # type: ignore[attr-defined]
            raise interrupt
        message = "solve was interrupted, and returns its best attempt so far"
        warnings.warn(message, stacklevel=stacklevel)
        return solution


def solve(
    problem: Problem,
    grid: GridSpec | None = None,
    *,
    tol: Tolerance = None,
    budget: float | None = None,
    memory: float | None = None,
    initial: Guess | None = None,
    strict: bool = True,
    device: Device = None,
    progress: bool | None = None,
    method: str | None = None,
) -> Solution:
    """Solves a problem in float64. It is one call of a new `Solver`.

    If the residuals use tensors that require gradients, the solution's values carry them.

    Args:
        grid: A node count or an axis for each direction. Without it, the solver chooses
            nodes, panels and time steps until the error is below `tol`, or 1e-12, or until
            refining no longer pays.
        tol: The relative L2 error that the solution must reach, or a dict of those by field. A
            field that is left out is not judged.
        budget: About the seconds that it may take. The default is 75 with `tol`, 20 without, and
            no limit on a given grid. If they run out, the result is the best attempt so far.
        memory: The gigabytes that a mesh of the solver's choice may take. The default is 4.
        initial: A first guess, as a model or any callable from points `(M, d)` to the fields.
            It chooses among the solutions of a nonlinear problem.
        strict: If false, return the best attempt where `SolveError` would be raised.
        device: Where to compute. The default is where the tensors in the residuals or in
            `initial` are, or else the CPU.
        progress: Whether to show a status line. By default, long runs do.
        method: Forces a scheme: "galerkin" or "collocation". By default, the solver chooses.

    Raises:
        SolveError: The result misses `tol`, is no solution, or is plainly not the only one.
        ValueError: The `method` does not apply. The message says why.
        MemoryError: The grid would not fit in memory.
        KeyboardInterrupt: After Ctrl-C. It has the best attempt so far as `.solution`.
    """
    solver = Solver(
        problem,
        grid,
        tol=tol,
        budget=budget,
        memory=memory,
        strict=strict,
        device=device,
        progress=progress,
        method=method,
    )
    return solver._solve(initial, stacklevel=3)
