"""The entry point: checks a problem, fits it on a grid, and judges the fit."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bwler.axes._axis import Device
from bwler.models import BWLer
from bwler.models._sampling import sample
from bwler.pde import Problem
from bwler.solver._collocation import Collocation
from bwler.solver._estimate import estimate_error
from bwler.solver._gauss_newton import first_fault, gauss_newton
from bwler.solver._grids import GridSpec, Structure, make_axes, structure
from bwler.solver._monitor import Monitor, check_size, free_bytes, needed_bytes, warn_if_slow
from bwler.solver._solution import Solution, SolveError
from bwler.solver._spectra import Grid, describe, tails
from bwler.solver._splitting import Splitting
from bwler.solver._start import first_guess
from bwler.solver._uniqueness import soft_modes
from bwler.solver._verdict import Verdict, judge

Initial = Callable[[Tensor], Any] | None

_AIM, _WARN_ABOVE = 1e-12, 1e-6
# The largest factorisation that refinement chooses by itself: a few seconds on a laptop.
_REFINEMENT_FLOPS, _REFINEMENT_NODES = 2e11, 1500


def solve(
    problem: Problem,
    grid: GridSpec | None = None,
    *,
    tol: float | None = None,
    initial: Initial = None,
    strict: bool = True,
    device: Device = None,
    progress: bool | None = None,
) -> Solution:
    """Solves a problem by damped Gauss-Newton, in float64.

    Args:
        grid: A node count or an axis for each direction. Without it, the grid is refined until
            the error is below `tol`, or 1e-12, or until refining no longer pays.
        tol: The relative L2 error that the solution must reach.
        initial: A first guess, as a model or any callable from points `(M, d)` to the fields.
            It chooses among the solutions of a nonlinear problem.
        strict: If false, return the best attempt where `SolveError` would be raised.
        device: Where to compute. The default is where the tensors in the residuals or in
            `initial` are, or else the CPU.
        progress: Whether to show a status line. By default, long runs do.

    Raises:
        SolveError: The result misses `tol`, is no solution, or is plainly not the only one.
        MemoryError: The grid would not fit in memory.
    """
    _check_problem(problem)
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"tol is a relative error between 0 and 1, such as 1e-10; got {tol!r}")
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of points, got {type(initial).__name__}")
    where = _device_of(problem, initial) if device is None else torch.device(device)
    monitor = Monitor(progress)
    try:
        with torch.inference_mode(False), torch.no_grad():
            if grid is None:
                solution, verdict = _refine(problem, tol, initial, where, monitor)
            else:
                axes = make_axes(problem, grid, where)
                solution, verdict = _solve_on(problem, axes, tol, initial, where, monitor)
    finally:
        monitor.close()

    if verdict.status != "converged":
        if strict:
            raise SolveError(verdict.message, solution)
    elif tol is None and solution.error_estimate > _WARN_ABOVE:
        warnings.warn(
            f"the estimated error on the grid {describe(solution._axes)} is "
            f"{solution.error_estimate:.1e}. Use more nodes, or pass a tol that accepts it.",
            stacklevel=2,
        )
    return solution


def _device_of(problem: Problem, initial: Initial) -> torch.device:
    devices = [findings.device for findings in problem._findings.values()]
    model = initial._model if isinstance(initial, Solution) else initial
    if isinstance(model, torch.nn.Module):
        devices += [parameter.device for parameter in model.parameters()]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def _check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a bwler.Problem, got {problem!r}")
    absent = [f for f, orders in zip(problem.fields, problem._orders, strict=True) if orders[0] < 0]
    if absent:
        raise ValueError(f"no equation involves {', '.join(absent)}; add one with problem.equation")


def _check_conditions(grid: Collocation) -> None:
    box = grid.problem.domain
    for condition in grid.problem._conditions:
        if all(block.residual is not condition for block in grid.blocks):
            faces = " and ".join(box._describe(face) for face in condition.faces)
            raise ValueError(
                f"`where` of {condition.label} selects no node on {faces}, with the grid "
                f"{describe(grid.axes)} on {box}. Widen it, or use more nodes."
            )


def _start(grid: Collocation, initial: Initial, found: Structure, monitor: Monitor) -> Tensor:
    if initial is None:
        values = grid.zeros() if found.linear else first_guess(grid, found.split, monitor)
    else:
        values = sample(initial, [axis.nodes(device=grid.device) for axis in grid.axes])
        if len(values) != grid.shape[0] or not values.isfinite().all():
            raise ValueError(
                f"initial needs one finite column for each of {', '.join(grid.problem.fields)}; "
                f"it gave {len(values)}, with {int((~values.isfinite()).sum())} values not finite"
            )
    if (fault := first_fault(grid.linearise(values))) is not None:
        bad = ~fault.finite().flatten()
        point = fault.block.points[bad if fault.block.mask is None else bad[fault.block.mask]][0]
        names = grid.problem.domain._names
        at = ", ".join(f"{name}={x:g}" for name, x in zip(names, point.tolist(), strict=True))
        raise ValueError(
            f"{fault.block.label} or its derivative is not finite at {at}. Remove the singularity, "
            "or if it depends on the fields, give a guess that avoids it with initial=."
        )
    return values


def _solve_on(
    problem: Problem,
    axes: Grid,
    tol: float | None,
    initial: Initial,
    device: torch.device,
    monitor: Monitor,
) -> tuple[Solution, Verdict]:
    found = structure(problem, axes, device)
    parts = Splitting(len(problem.fields), axes, found.split)
    check_size(parts, device)
    warn_if_slow(parts)
    grid = Collocation(problem, axes, device)
    _check_conditions(grid)

    fit = gauss_newton(grid, _start(grid, initial, found, monitor), monitor)
    monitor.show(axes, "estimating the error")
    soft = soft_modes(fit)
    estimate = estimate_error(fit, soft)
    verdict = judge(fit, soft, estimate, tol)
    # The estimate measures the distance to a solution, so it means nothing where there is none.
    error = estimate.error if verdict.status in ("converged", "inaccurate") else math.inf
    models = BWLer._holding(fit.values, axes), BWLer._holding(-estimate.correction, estimate.axes)
    solution = Solution(
        *models, problem.domain, problem.fields, verdict.status, error, monitor.history
    )
    return solution, verdict


def _refine(
    problem: Problem, tol: float | None, initial: Initial, device: torch.device, monitor: Monitor
) -> tuple[Solution, Verdict]:
    """Solves on ever finer grids, adding nodes along the axes whose coefficients decay least."""
    d = len(problem.domain._names)
    counts = [max((24, 16, 10, 6)[min(d, 4) - 1], problem._order(k) + 2) for k in range(d)]
    axes = make_axes(problem, counts, device)
    best = solution, verdict = _solve_on(problem, axes, tol, initial, device, monitor)
    setbacks = 0
    while best[0].error_estimate > (tol or _AIM) and setbacks < 3:
        values = solution._model.values
        sizes = values.flatten(1).abs().amax(1).clamp(1e-300).reshape(-1, *[1] * d)
        decay = tails(values / sizes, axes)
        counts = [
            axis.n + (axis.n + 1) // 2 * (tail >= 1e-2 * max(decay))
            for axis, tail in zip(axes, decay, strict=True)
        ]
        axes = make_axes(problem, counts, device)
        parts = Splitting(len(problem.fields), axes, structure(problem, axes, device).split)
        if (
            parts.flops > _REFINEMENT_FLOPS
            or max(counts) > _REFINEMENT_NODES
            or 2 * needed_bytes(parts) > free_bytes(device)
        ):
            break
        warm = solution if solution.error_estimate < 1e-2 else initial
        solution, verdict = _solve_on(problem, axes, tol, warm, device, monitor)
        # More nodes have stopped paying if rounding has taken over, or if there is no solution.
        at_floor = (
            max(decay) < 1e-10 and best[0].error_estimate / 2 < solution.error_estimate < 1e-3
        )
        setbacks += 2 * at_floor + math.isinf(solution.error_estimate)
        if solution.error_estimate <= best[0].error_estimate or verdict.status == "not_unique":
            best = solution, verdict
    return best
