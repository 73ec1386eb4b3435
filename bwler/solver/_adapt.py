"""Solves on ever better grids over the whole domain, until the error is small enough."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bwler.axes import Axis, Piecewise
from bwler.pde import Problem
from bwler.solver._attempt import Attempt, OverBudgetError, Solver
from bwler.solver._grids import make_axes
from bwler.solver._linear import OUT_OF_MEMORY, direct_cost
from bwler.solver._refine import Refinement, panel_nodes
from bwler.solver._spectra import Grid
from bwler.solver._start import Guess, time_axis
from bwler.solver._verdict import Verdict

# It gives up after this many grids in a row that do not lower the error by a third.
_PATIENCE = 4
_MOST_BYTES = 4e9
# The error that shows an apparent contradiction to be none.
_PROOF = 1e-6

ROUNDING_LIMIT = "Rounding limits it, so raise tol"


class Outcome(NamedTuple):
    best: Attempt
    limit: str | None  # why it stopped short of its aim, as a sentence with a remedy


def first_axes(solver: Solver, aim: float) -> Grid:
    problem, d = solver.problem, len(solver.problem.domain._names)
    counts = [max((24, 16, 10, 6)[min(d, 4) - 1], problem._order(k) + 2) for k in range(d)]
    axes = make_axes(problem, counts, solver.device, least=96)
    return tuple(
        Piecewise(panel_nodes(problem, k, aim), [axis.lower, *edges, axis.upper]) if edges else axis
        for k, (axis, edges) in enumerate(zip(axes, solver.edges, strict=True))
    )


def budget_limit(solver: Solver) -> str:
    return (
        f"A finer grid would pass the solver's budget of about {solver.allowance:.0f} s on a "
        f"laptop and {_MOST_BYTES / 1e9:.0f} GB, so raise tol, or choose a grid"
    )


def may_grow(solver: Solver, axes: Grid, k: int) -> Callable[[Axis], bool]:
    """Whether a longer axis in place of axis k is a better choice than panels."""

    def test(axis: Axis) -> bool:
        grid = (*axes[:k], axis, *axes[k + 1 :])
        seconds = direct_cost(solver.problem, grid, solver.structure(grid).split).seconds
        if solver.problem.domain._region is not None:
            return axis.n <= (24 if len(axes) < 3 else 14) or (axis.n <= 36 and seconds < 0.5)
        if len(axes) > 2 and solver.may_iterate and all(a._panels == 1 for a in axes):
            return axis.n <= 128  # panels in three dimensions are a last resort
        if solver.problem._order(k) == 0 and all(a._panels == 1 for a in axes):
            return axis.n <= 200 and seconds < 0.1
        if axis.periodic and solver.may_iterate and all(a._panels == 1 for a in axes):
            return axis.n <= 600 and (
                time_axis(solver.problem) is None or seconds < 0.05 or axis.n <= 64
            )
        usual = 32 if any(a._panels > 1 for a in axes) else 64
        return axis.n <= usual * (1 + axis.periodic) or (
            axis.n <= (1024 if axis.periodic else 128) and seconds < 0.1
        )

    return test


def affordable(solver: Solver, before: Grid, axes: Grid) -> Grid:
    """`axes`, or if they would cost too much, fewer of the nodes that they add."""
    while (cost := solver.plan(axes)[1]).bytes > _MOST_BYTES or cost.seconds > solver.allowance / 3:
        pairs = zip(before, axes, strict=True)
        fewer = tuple(
            new._resized(new.n - (new.n - old.n) // 3) if new._panels == 1 else new
            for old, new in pairs
        )
        if fewer == axes:
            raise OverBudgetError
        axes = fewer
    return axes


def adapt(
    solver: Solver,
    aim: float,
    axes: Grid,
    guess: Guess | None,
    *,
    problem: Problem | None = None,
    steps: int = 60,
    accept: Callable[[Grid, float], bool] = lambda *_: True,
) -> Outcome:
    """Stops early, with no limit, if `accept` refuses the next grid after some error."""
    best = attempt = solver.attempt(axes, guess, problem=problem, tolerance=aim / 100, steps=steps)
    record, idle, failures = math.inf, 0.0, 0
    # A layer that is far too thin for the grid looks like a contradiction, until panels find it.
    suspect: Attempt | None = None

    def short(limit: str | None) -> Outcome:
        return Outcome(suspect if suspect and best.estimate.error > _PROOF else best, limit)

    while True:
        error, status = attempt.estimate.error, "converged"
        if (
            error <= aim
            or attempt.grid.mesh.is_plain
            or not attempt.fit.converged
            or failures
            or attempt.estimate.is_violated
        ):
            status = attempt.verdict(aim).status
        failed = status not in ("converged", "inaccurate")
        if error <= aim and not failed:
            return Outcome(attempt, None)
        if (
            error <= best.estimate.error
            or failures
            or attempt.grid.mesh.number.size > 1 == best.grid.mesh.number.size
        ):
            best = attempt
        if problem is None and not solver.is_trial:
            solver.monitor.salvage = partial(best.solution, Verdict("inaccurate"))
        failures = failures + 1 if failed else 0
        if (
            status == "no_solution"
            and failures == 2
            and attempt.grid.mesh.is_plain
            and accept(axes, error)
        ):
            suspect, aim, failures = attempt, min(aim, _PROOF), 0
        elif failures >= 3 or (failures == 2 and error <= aim):
            return Outcome(suspect or attempt, None)
        # Until a grid resolves the solution at all, more nodes need not help.
        if (
            error < record / 1.5
            or (attempt.grid.mesh.is_plain and error > 1e-4)
            or error > 100 * record
        ):
            record, idle = error, 0
        else:
            idle += 1 if error < 0.03 else 0.25

        refinement = Refinement(attempt, aim)
        if attempt is suspect:
            axes = tuple(
                refinement.into_panels(k) if refinement.marked(k, 0).any() else a
                for k, a in enumerate(axes)
            )
        elif failed:
            axes = tuple(
                a._resized(a._panel.n + (a.n // 2 if attempt.grid.mesh.is_plain else 3))
                for a in axes
            )
        else:
            target = refinement.target
            axes = tuple(
                refinement.better(k, target, may_grow(solver, axes, k)) for k in range(len(axes))
            )
        is_noise = max(s.local.max() for s in refinement.surveys) < 1e-13
        if axes == attempt.grid.axes or (idle and is_noise):
            return short(ROUNDING_LIMIT if is_noise else _stagnation(refinement))
        if idle >= _PATIENCE:
            return short(_stagnation(refinement))
        if not accept(axes, error):
            return Outcome(best, None)
        attempt.release()
        try:
            axes = affordable(solver, attempt.grid.axes, axes)
            start = attempt.patch if error < 0.3 and not failed else guess
            before, attempt = (
                attempt,
                solver.attempt(axes, start, problem=problem, tolerance=aim / 100, steps=steps),
            )
            if error < 0.03 and not failed:
                attempt.calibrate(before)
            _ = attempt.estimate  # on a finer grid still, so memory is likeliest to run out here
        except OverBudgetError:
            return short(budget_limit(solver))
        except OUT_OF_MEMORY:
            return short("A finer grid does not fit in the free memory, so raise tol")


def _stagnation(refinement: Refinement) -> str:
    names, places = refinement.attempt.grid.problem.domain._names, []
    for name, axis, survey in zip(names, refinement.axes, refinement.surveys, strict=True):
        if axis._panels > 1:
            p = int(survey.local.argmax())
            places.append(f"{name}={(axis._breaks[p] + axis._breaks[p + 1]) / 2:.4g}")
    near = f" near {', '.join(places)}" if places else ""
    return (
        f"Refining no longer lowers it: the solution is singular{near}, or the problem amplifies "
        "rounding errors. Raise tol"
    )
