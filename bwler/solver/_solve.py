"""The entry point: checks a problem, chooses a strategy, and reports what came of it."""

import math
import warnings
from dataclasses import replace

import torch

from bwler._torch_internals import in_transform
from bwler.axes._axis import Device
from bwler.geometry._box import domain_of
from bwler.pde import Problem
from bwler.pde._parts import joined
from bwler.pde._shortcuts import without_shortcuts
from bwler.pde._system import System
from bwler.solver import _precedent
from bwler.solver._monitor import Monitor, OverBudgetError, Progress
from bwler.solver._posing import (
    Tolerance,
    compiled,
    device_of,
    in_chart,
    prepared,
    with_tolerances,
    work_for,
)
from bwler.solver._salvage import best_so_far, out_of_work
from bwler.solver._strategy import DEFAULT_TOL, forward
from bwler.solver.adapt._solver import Solver
from bwler.solver.inverse._all_at_once import invert_all_at_once
from bwler.solver.inverse._matching import match
from bwler.solver.inverse._reduced import POOR_FIT, fit_unknowns, misfit
from bwler.solver.inverse._sensitivity import with_gradients
from bwler.solver.inverse._shooting import shoot
from bwler.solver.nonlinear._grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._assumptions import assumptions_hold
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import with_refusals
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.verify._limits import with_limits
from bwler.solver.verify._verdict import WARN_ABOVE, Verdict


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
) -> Solution:
    """Solves a problem by damped Gauss-Newton, in float64.

    If the residuals use tensors that require gradients, the solution's values carry them.

    Args:
        grid: A node count or an axis for each direction. Without it, the solver chooses
            nodes, panels and slabs of time until the error is below `tol`, or 1e-12, or until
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

    Raises:
        SolveError: The result misses `tol`, is no solution, or is plainly not the only one.
        MemoryError: The grid would not fit in memory.
        KeyboardInterrupt: After Ctrl-C. It has the best attempt so far as `.solution`.
    """
    system, tol = with_tolerances(compiled(problem, "solve"), tol)
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of points, got {type(initial).__name__}")
    # A tensor's device has an index, so what is cached for it stays with that one GPU.
    where = device_of(system, initial) if device is None else torch.empty(0, device=device).device
    if in_transform():
        raise NotImplementedError("solve supports backward(), but not torch.func or forward mode")
    wants_graph = torch.is_grad_enabled()
    work = work_for(budget, memory)
    system = prepared(system, follows_shapes=grid is None)
    monitor = Monitor(Progress(progress), work)
    solver = _solver(system, where, monitor, tol or DEFAULT_TOL, initial)
    initial = None if initial is None else in_chart(initial, system := solver.system)
    try:
        with torch.inference_mode(False), torch.no_grad():
            try:
                solution, verdict = _run(solver, grid, tol, initial)
                if not assumptions_hold(system, solution._values.detached()):
                    solver = Solver(system := without_shortcuts(system), where, monitor, solver.tol)
                    monitor.rescue.best = None
                    solution, verdict = _run(solver, grid, tol, initial)
            except OverBudgetError as error:
                solution, verdict = out_of_work(solver, tol, error)
            work.finish()
            largest = max(solution._values.patches, key=lambda patch: patch.mesh.size)
            if (verdict := with_limits(system, largest, verdict, tol)).status == "no_solution":
                solution.error_estimate = math.inf
            _complete(solution, verdict, solver, wants_graph)
            if wants_graph:
                solution._values = with_refusals(
                    system, domain_of(problem.domain), solution._values
                )
            if solver.known and solver.known.has_factors and verdict.status == "converged":
                _precedent.keep(solution, solver.known)
    except torch.OutOfMemoryError as error:
        raise MemoryError(
            f'{where} ran out of memory. Use fewer nodes, a larger tol, or device="cpu".'
        ) from error
    except KeyboardInterrupt as interrupt:
        if (best := best_so_far(solver)) is None:
            raise
        best.status = "interrupted"
        _join_unknowns(best)
        if not strict:
            warnings.warn(
                "solve was interrupted, and returns its best attempt so far", stacklevel=2
            )
            return best
        interrupt.args = (
            "its .solution, as in sys.last_value.solution, is the best attempt so far",
        )
        interrupt.solution = best  # type: ignore[attr-defined]
        raise
    finally:
        solver.monitor.progress.close()
        monitor.rescue.best = solver.known = solver.precedent = None

    if verdict.status != "converged":
        if strict:
            raise SolveError(verdict.message, solution)
    elif tol is None and solution.error_estimate > WARN_ABOVE:
        warnings.warn(
            f"the estimated error on {solution._where} is {solution.error_estimate:.1e}. Pass a "
            "tol: a larger one accepts "
            f"this{', and a smaller one makes the solver try harder' * (grid is None)}.",
            stacklevel=2,
        )
    if verdict.status == "converged" and system.observations:
        _warn_about_fit(problem._system, solution)
    return solution


def _solver(
    system: System, device: torch.device, monitor: Monitor, tol: float, initial: Guess | None
) -> Solver:
    known = _precedent.take(initial)
    if system.observations or system.unknowns or not _precedent.is_on(initial, system.domain):
        return Solver(system, device, monitor, tol)
    assert isinstance(initial, Solution)
    solver = Solver(
        replace(system, domain=initial._values.domain), device, monitor, tol
    )  # with its outline
    if initial._parts == system.fields:
        solver.precedent, solver.known = (
            initial,
            known if known and known.grid.device == device else None,
        )
    return solver


def _warn_about_fit(system: System, solution: Solution) -> None:
    doubts = [
        f"the data hardly determine {name}: it is {solution.unknowns[name]:.3g} ± {error:.3g}."
        for name, error in solution.standard_errors.items()
        if error > max(abs(solution.unknowns[name]), abs(system.unknowns[name].item()))
    ]
    if (
        any(o.values.any() for o in system.observations)
        and (gap := misfit(system, solution)) > POOR_FIT
    ):
        doubts.append(
            f"the solution misses the data by {gap:.0%}. Check the equations, or give a closer "
            "guess."
        )
    if doubts:
        warnings.warn(" Also, ".join(doubts), stacklevel=3)


def _run(
    solver: Solver, grid: GridSpec | None, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    system = solver.system
    if not system.observations and not system.unknowns:
        return forward(solver, grid, tol, initial)
    outputs = sum(equation.outputs for equation in system.equations)
    may_be_posed = system.observations and not system.penalties and outputs >= len(system.fields)
    matched = match(system) if initial is None else None
    found = shoot(solver, tol, matched) if may_be_posed and matched and grid is None else None
    if may_be_posed and not found:
        found = fit_unknowns(solver, grid, tol, initial, matched)
    return found or invert_all_at_once(solver, grid, tol, initial, matched)


def _join_unknowns(solution: Solution) -> None:
    solution.unknowns = joined(solution.unknowns)
    solution.standard_errors = {
        name: abs(x) for name, x in joined(solution.standard_errors).items()
    }


def _complete(solution: Solution, verdict: Verdict, solver: Solver, wants_graph: bool) -> None:
    system = solver.system
    solution.status = verdict.status
    fitted = {
        name: x.new_tensor(solution.unknowns.get(name, x.item()))
        for name, x in system.unknowns.items()
    }
    solution._system = replace(system, unknowns=fitted)
    _join_unknowns(solution)
    solver.monitor.progress.close()
    solver.monitor = solver.monitor.silent()
    if wants_graph and not all(patch.coeffs.isnan().all() for patch in solution._values.patches):
        data = [x for observed in system.observations for x in (observed.points, observed.values)]
        refusal = None
        if data or fitted:
            refusal = "if it fits data or unknowns; solve it under torch.no_grad()"
        elif verdict.status not in ("converged", "inaccurate"):
            refusal = f"if it has the status {verdict.status}"
        solution._values = with_gradients(solver, solution._values, refusal, data)
    solution._values = Fields(system.domain, solution._values.patches)  # without a march's slabs
