"""Solves an evolution by time stepping, to a tolerance."""

import contextlib
from collections.abc import Sequence

from bwler.geometry._shapes import Face
from bwler.solver._thresholds import CLEARLY, is_loose
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.time._checks import allowed_violation
from bwler.solver.time._evolution import CannotStepError, Evolution
from bwler.solver.time._integrations import Integrations, has_switched, result_of
from bwler.solver.time._outflow import is_outflow, walls_of_first_order, without_conditions_on
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.time._state import IntegratorState
from bwler.solver.time._stepper import SUMMED_ROUNDING
from bwler.solver.verify._status import Status

# With a looser tolerance, a flow's steps damp the small waves from which its vortices grow.
_LOOSEST_FLOW = 3e-3


def _first_tol(evolution: Evolution, mesh: Mesh, goal: float) -> float:
    """A nonlinear problem on a line of Fourier modes aims clearly below the goal at once.

    Those digits cost little there. In chaos they spare it a second integration, and half the work.
    """
    if evolution.is_flow:
        return min(goal, _LOOSEST_FLOW)
    space = mesh.domain.space
    is_cheap = len(space) == 1 and mesh.bases[space[0]].periodic
    if (
        not is_cheap
        or is_loose(goal)
        or all(equation.is_affine for equation in evolution.instant.equations)
    ):
        return goal
    return max(goal / CLEARLY, min(goal, SUMMED_ROUNDING))


def _integrate(
    task: Task,
    evolution: Evolution,
    mesh: Mesh,
    goal: float,
    tol: float | None,
    guess: Guess | None,
    earlier: Sequence[GridFunction],
    outflows: Sequence[Face] = (),
) -> Result:
    integrations = Integrations(task, evolution, goal, guess, earlier, outflows)
    mesh = mesh.spanning(evolution.k, *sorted([evolution.begin, integrations.jumps[0]]))
    aim = _first_tol(evolution, mesh, goal)
    best, status = integrations.first(mesh, aim)
    can_gain_cheaply = not mesh.domain.space and aim > SUMMED_ROUNDING
    if status is None and can_gain_cheaply and best.record.may_hide_a_trace(aim):
        best, status = integrations.first(mesh, SUMMED_ROUNDING)
    if status is None:
        # With no `tol`, only an error that is clearly above the goal is worth another integration.
        best = integrations.improved(best, CLEARLY * goal if tol is None else goal)
        best = integrations.confirmed(best) if has_switched(best) else best
        status = Status.of_error(best.record.error, tol, best.limit or best.natural_limit)
    result = result_of(best, status)
    if outflows and status.name in ("stalled", "no_solution"):
        raise CannotStepError
    integrations.check_outflows(result, max(goal, allowed_violation(best.record.error)))
    return result


def integrate(
    task: Task,
    evolution: Evolution,
    first: Mesh,
    goal: float,
    tol: float | None,
    guess: Guess | None,
    earlier: Sequence[GridFunction] = (),
) -> Result:
    """Integrates from `first`, a mesh in space and time, along a like problem's `earlier` steps.

    Raises:
        CannotStepError: Not even the first step could be taken.
    """
    k, system = evolution.k, task.system
    mesh = at_an_instant(first.take(first.lower[:, k] == first.lower[:, k].min()), k)
    if walls := walls_of_first_order(system, evolution):
        state = IntegratorState(task, evolution, mesh, goal, guess)
        walls = [wall for wall in walls if is_outflow(system, wall, state)]
    if walls and (free := Evolution.of(without_conditions_on(system, walls))):
        with contextlib.suppress(CannotStepError):
            return _integrate(task, free, mesh, goal, tol, guess, earlier, walls)
    return _integrate(task, evolution, mesh, goal, tol, guess, earlier)
