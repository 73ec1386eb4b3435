"""Solves on ever better grids over the whole domain, until the error is small enough."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bwler.axes import Axis, Piecewise
from bwler.pde._system import System
from bwler.solver.adapt._attempt import Attempt, OverBudgetError, Solver
from bwler.solver.adapt._refine import Refinement, panel_nodes
from bwler.solver.linear._choice import OUT_OF_MEMORY, direct_cost
from bwler.solver.mesh._spectra import Grid
from bwler.solver.nonlinear._grids import make_axes
from bwler.solver.nonlinear._start import Guess
from bwler.solver.verify._verdict import Verdict

# It gives up after this many grids in a row that do not lower the error by a third.
_PATIENCE = 4
_MOST_BYTES = 4e9
# The error that shows an apparent contradiction to be none.
_PROOF = 1e-6

ROUNDING_LIMIT = "Rounding limits it, so raise tol"


class Outcome(NamedTuple):
    best: Attempt
    limit: str | None  # why it stopped short of its aim, as a sentence with a remedy


def first_axes(solver: Solver, goal: float) -> Grid:
    system, d = solver.system, len(solver.system.domain._names)
    counts = [max((24, 16, 10, 6)[min(d, 4) - 1], system.order(k) + 2) for k in range(d)]
    axes = make_axes(system, counts, solver.device, least=96)
    return tuple(
        Piecewise(panel_nodes(system, k, goal), [axis.lower, *edges, axis.upper]) if edges else axis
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
        seconds = direct_cost(solver.system, grid, solver.structure(grid).split).seconds
        if solver.system.domain._region is not None:
            return axis.n <= (24 if len(axes) < 3 else 14) or (axis.n <= 36 and seconds < 0.5)
        if len(axes) > 2 and solver.may_iterate and all(a._panels == 1 for a in axes):
            return axis.n <= 128  # panels in three dimensions are a last resort
        if solver.system.order(k) == 0 and all(a._panels == 1 for a in axes):
            return axis.n <= 200 and seconds < 0.1
        if axis.periodic and solver.may_iterate and all(a._panels == 1 for a in axes):
            return axis.n <= 600 and (
                solver.system.time_axis is None or seconds < 0.05 or axis.n <= 64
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
    goal: float,
    axes: Grid,
    guess: Guess | None,
    *,
    system: System | None = None,
    steps: int = 60,
    accept: Callable[[Grid, float], bool] = lambda *_: True,
) -> Outcome:
    """Stops early, with no limit, if `accept` refuses the next grid after some error."""
    best = attempt = solver.attempt(axes, guess, system=system, tolerance=goal / 100, steps=steps)
    record, idle, failures = math.inf, 0.0, 0
    # A layer that is far too thin for the grid looks like a contradiction, until panels find it.
    suspect: Attempt | None = None

    def short(limit: str | None) -> Outcome:
        return Outcome(suspect if suspect and best.estimate.error > _PROOF else best, limit)

    while True:
        error, status = attempt.estimate.error, "converged"
        if (
            error <= goal
            or attempt.grid.mesh.is_single
            or not attempt.fit.converged
            or failures
            or attempt.estimate.is_violated
        ):
            status = attempt.verdict(goal).status
        failed = status not in ("converged", "inaccurate")
        if error <= goal and not failed:
            return Outcome(attempt, None)
        if (
            error <= best.estimate.error
            or failures
            or attempt.grid.mesh.number.size > 1 == best.grid.mesh.number.size
        ):
            best = attempt
        if system is None and not solver.is_trial:
            solver.monitor.salvage = partial(best.solution, Verdict("inaccurate"))
        failures = failures + 1 if failed else 0
        if (
            status == "no_solution"
            and failures == 2
            and attempt.grid.mesh.is_single
            and accept(axes, error)
        ):
            suspect, goal, failures = attempt, min(goal, _PROOF), 0
        elif failures >= 3 or (failures == 2 and error <= goal):
            return Outcome(suspect or attempt, None)
        # Until a grid resolves the solution at all, more nodes need not help.
        if (
            error < record / 1.5
            or (attempt.grid.mesh.is_single and error > 1e-4)
            or error > 100 * record
        ):
            record, idle = error, 0
        else:
            idle += 1 if error < 0.03 else 0.25

        refinement = Refinement(attempt, goal)
        if attempt is suspect:
            axes = tuple(
                refinement.into_panels(k) if refinement.marked(k, 0).any() else a
                for k, a in enumerate(axes)
            )
        elif failed:
            axes = tuple(
                a._resized(a._panel.n + (a.n // 2 if attempt.grid.mesh.is_single else 3))
                for a in axes
            )
        else:
            target = refinement.target
            axes = tuple(
                refinement.better(k, target, may_grow(solver, axes, k)) for k in range(len(axes))
            )
        is_noise = max(s.local.max() for s in refinement.indicators) < 1e-13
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
                solver.attempt(axes, start, system=system, tolerance=goal / 100, steps=steps),
            )
            if error < 0.03 and not failed:
                attempt.calibrate(before)
            _ = attempt.estimate  # on a finer grid still, so memory is likeliest to run out here
        except OverBudgetError:
            return short(budget_limit(solver))
        except OUT_OF_MEMORY:
            return short("A finer grid does not fit in the free memory, so raise tol")


def _stagnation(refinement: Refinement) -> str:
    names, places = refinement.attempt.grid.system.domain._names, []
    for name, axis, indicator in zip(names, refinement.axes, refinement.indicators, strict=True):
        if axis._panels > 1:
            p = int(indicator.local.argmax())
            places.append(f"{name}={(axis._breaks[p] + axis._breaks[p + 1]) / 2:.4g}")
    near = f" near {', '.join(places)}" if places else ""
    return (
        f"Refining no longer lowers it: the solution is singular{near}, or the problem amplifies "
        "rounding errors. Raise tol"
    )
