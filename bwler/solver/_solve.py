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
from bwler.pde._parameters import Parameter
from bwler.solver._finishing import doubts_about
from bwler.solver._posing import (
    Tolerance,
    check_method,
    check_problem,
    device_of,
    given_parameters,
    with_tolerances,
    work_for,
)
from bwler.solver._single import Setting, Single, check_call
from bwler.solver._transforms import transformed
from bwler.solver.batch._frozen import Discrete, Frozen, doubt_about
from bwler.solver.batch._groups import Groups
from bwler.solver.batch._ledger import Ledger, named
from bwler.solver.batch._samples import Samples
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.solution._solutions import Solutions


class Solver(nn.Module):
    """Solves a problem again and again, for one set of parameters or for a batch of them.

    Each call runs the residuals as they are then, and meets `tol`. It starts from the solution, the
    mesh and the factors of the last call, wherever those still serve. The arguments are those of
    `solve`, and a `budget` is for a whole call.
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
        self._setting = Setting(problem, grid, tol, budget, memory, method, progress)
        self._is_strict = strict
        self._single = Single()
        self._scouts = Single()
        self._discretes: list[Discrete] = []
        self._frozen: Frozen | None = None
        self._has_device = device is not None
        # It follows `to()`. A tensor's device has an index, so a cache for it stays with one GPU.
        self.register_buffer("_anchor", torch.empty(0, device=device or "cpu"), persistent=False)

    def forward(self, initial: Guess | None = None, **parameters: Any) -> Any:
        """Solves the problem as it is now, and gives a `Solution`, or `Solutions` for a batch.

        Args:
            initial: A first guess, which takes the place of the last solution.
            parameters: Values for those of `Problem.parameter`. One with a further, leading
                dimension is a batch.

        Raises:
            SolveError: As `solve` does. For a batch it names the samples that failed, and its
                `solution` has them all.
        """
        return self._solve(initial, parameters, stacklevel=5)

    def freeze(self, mode: bool = True) -> "Solver":
        """Fixes the discretisation of the last call that converged, with its time steps.

        Later calls neither search nor estimate, and their status is "unchecked". After a batch, it
        is the largest that any sample had, with a warning if that serves others badly.
        `freeze(False)` undoes it. It returns the solver.
        """
        if mode and not self._discretes:
            raise RuntimeError(
                "there is no discretisation to freeze. Call the solver once first, on a problem "
                "that has no observations and no unknowns"
            )
        if not mode:
            self._frozen = None
        elif self._frozen is None:
            largest, *others = self._discretes
            if doubt := doubt_about(largest, others, self._setting):
                warnings.warn(doubt, stacklevel=2)
            self._frozen = Frozen(largest, self._setting)
        return self

    def _solve(
        self, initial: Guess | None, values: dict[str, Any], stacklevel: int
    ) -> Solution | Solutions:
        check_call(initial)
        setting = self._setting
        parameters = given_parameters(setting.problem, values)
        if self._has_device or self._anchor.device.type != "cpu":
            setting = replace(setting, device=self._anchor.device)
        if in_transform():
            return self._transformed(setting, parameters, initial)
        is_batch = any(parameter.is_batch for parameter in parameters.values())
        try:
            if is_batch or self._frozen is not None:
                return self._many(setting, parameters, initial, stacklevel + 1)
            return self._one(setting, parameters, initial, stacklevel + 1)
        except torch.OutOfMemoryError as error:
            raise MemoryError(
                f"{setting.device or 'the device'} ran out of memory. Use fewer nodes, a larger "
                'tol, or device="cpu".'
            ) from error

    def _transformed(
        self, setting: Setting, parameters: dict[str, Parameter], initial: Guess | None
    ) -> Solution | Solutions:
        if self._frozen is None:
            raise NotImplementedError(
                "a solve that chooses its mesh supports backward(), but not torch.func or forward "
                "mode. Use a Solver, call it once outside the transform, and then freeze() it"
            )
        return transformed(
            lambda plain: self._many(setting, plain, initial, stacklevel=2),
            replace(setting.problem._system, parameters=parameters),
            domain_of(setting.problem.domain),
        )

    def _one(
        self,
        setting: Setting,
        parameters: dict[str, Parameter],
        initial: Guess | None,
        stacklevel: int,
    ) -> Solution:
        if (quick := self._on_a_torus(setting, parameters, initial)) is not None:
            return quick
        task, result, solution = self._single.solve(setting, parameters, initial)
        if result.status.name == "interrupted":
            self._interrupted(solution, stacklevel + 1)
        elif result.status.is_converged:
            if not (task.system.observations or task.system.unknowns):
                self._discretes = [Discrete.of(task.system, result)]
            is_adaptive = setting.grid is None
            for doubt in doubts_about(
                task.system, result, solution, setting.least_tol, is_adaptive
            ):
                warnings.warn(doubt, stacklevel=stacklevel)
        elif self._is_strict:
            raise SolveError(result.status.message, solution)
        return solution

    def _on_a_torus(
        self, setting: Setting, parameters: dict[str, Parameter], initial: Guess | None
    ) -> Solution | None:
        """Beyond a line, a batch's exponential steps are the faster for one sample too."""
        system = replace(setting.problem._system, parameters=parameters)
        if len(system.domain.periodic) < 2 or system.is_steady or setting.budget is not None:
            return None
        ledger = Ledger(Samples.on(setting.device or device_of(system, initial), parameters), False)
        groups = Groups(setting, ledger, initial, self._scouts)
        with torch.inference_mode(False):
            groups.without_a_scout()
        self._discretes = groups.discretes or self._discretes
        return None if ledger.pending else ledger.solutions()[0]

    def _many(
        self,
        setting: Setting,
        parameters: dict[str, Parameter],
        initial: Guess | None,
        stacklevel: int,
    ) -> Solution | Solutions:
        system = replace(setting.problem._system, parameters=parameters)
        samples = Samples.on(setting.device or device_of(system, initial), parameters)
        ledger = Ledger(samples, setting.progress)
        if self._frozen is not None:
            self._frozen.solve(setting, ledger, initial)
        else:
            groups = Groups(setting, ledger, initial, self._scouts)
            groups.solve()
            self._discretes = groups.discretes or self._discretes
        found = ledger.solutions() if samples.batches else ledger.solutions()[0]
        if ledger.is_interrupted:
            self._interrupted(found, stacklevel + 1)
        elif ledger.failures and self._is_strict:
            raise SolveError(ledger.complaint() if samples.batches else ledger.failures[0], found)
        if doubted := sorted(ledger.doubts):
            message = f"{named(doubted)}: in sample {doubted[0]}, {ledger.doubts[doubted[0]]}"
            warnings.warn(message, stacklevel=stacklevel)
        return found

    def _interrupted(self, best: Solution | Solutions, stacklevel: int) -> None:
        """Hands the best result so far to an interrupt and raises that, or else warns."""
        if self._is_strict:
            interrupt = KeyboardInterrupt(
                "its .solution, as in sys.last_value.solution, is the best attempt so far"
            )
            interrupt.solution = best  # type: ignore[attr-defined]
            raise interrupt
        message = "solve was interrupted, and returns its best attempt so far"
        warnings.warn(message, stacklevel=stacklevel)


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

    If the problem uses tensors that require gradients, the solution's values carry them. The
    backward pass meets `tol` too, or warns.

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
    solution = solver._solve(initial, {}, stacklevel=3)
    assert isinstance(solution, Solution)
    return solution
