"""Marches an evolution through its interval, to a tolerance."""

import contextlib
from collections.abc import Sequence

from bwler.geometry._shapes import Face
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import CannotMarchError, Evolution
from bwler.solver.time._front import Front
from bwler.solver.time._outflow import (
    is_outflow,
    walls_of_first_order,
    without_conditions_on,
)
from bwler.solver.time._pass import CONTRADICTION
from bwler.solver.time._passes import LEAST_AIM, Passes, has_switched, result_of
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.verify._estimate import LEAST_VIOLATION
from bwler.solver.verify._status import Status

# A nonlinear problem on a line of Fourier modes aims this far below the goal at once. Those digits
# cost little there, and may spare it a second pass.
_SPARE = 30
# With no `tol`, an error within this factor of the goal is not worth another pass.
_CLOSE_ENOUGH = 30


def _march(
    solver: Task,
    evolution: Evolution,
    mesh: Mesh,
    goal: float,
    tol: float | None,
    guess: Guess | None,
    earlier: Sequence[GridFunction],
    outflows: Sequence[Face] = (),
) -> Result:
    k, passes = evolution.k, Passes(solver, evolution, goal, guess, earlier, outflows)
    space, system = mesh.domain.space, solver.system
    is_cheap = len(space) == 1 and mesh.bases[space[0]].periodic
    is_affine = all(equation.is_affine for equation in system.equations)
    aim = max(goal / _SPARE, min(goal, LEAST_AIM)) if is_cheap and not is_affine else goal
    mesh = mesh.spanning(k, *sorted([evolution.begin, passes.jumps[0]]))
    best, verdict = passes.first(mesh, aim)
    if verdict is None and not space and aim > LEAST_AIM and best.record.may_hide_a_trace(aim):
        best, verdict = passes.first(mesh, LEAST_AIM)  # in an ODE, those digits cost little
    if verdict is None:
        best = passes.improved(best, goal * (_CLOSE_ENOUGH if tol is None else 1))
        best = passes.confirmed(best) if has_switched(best) else best
        verdict = Status.of_error(best.record.error, tol, best.limit or best.natural_limit)
    result = result_of(best, verdict)
    if outflows and verdict.name in ("stalled", "no_solution"):
        raise CannotMarchError
    passes.check_outflows(result, max(goal, CONTRADICTION * best.record.error, LEAST_VIOLATION))
    return result


def march(
    solver: Task,
    evolution: Evolution,
    first: Mesh,
    goal: float,
    tol: float | None,
    guess: Guess | None,
    earlier: Sequence[GridFunction] = (),
) -> Result:
    """`first` is the first mesh in space and time. It follows a like problem's `earlier` slabs.

    Raises:
        CannotMarchError: Not even the first slab could be taken.
    """
    k, system = evolution.k, solver.system
    mesh = at_an_instant(first.take(first.lower[:, k] == first.lower[:, k].min()), k)
    if walls := walls_of_first_order(system, evolution):
        front = Front(solver, evolution, mesh, goal, guess)
        walls = [wall for wall in walls if is_outflow(system, wall, front)]
    if walls and (free := Evolution.of(without_conditions_on(system, walls))):
        with contextlib.suppress(CannotMarchError):
            return _march(solver, free, mesh, goal, tol, guess, earlier, walls)
    return _march(solver, evolution, mesh, goal, tol, guess, earlier)
