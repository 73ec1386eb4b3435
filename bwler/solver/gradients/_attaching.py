"""Gives the result of a solve, of a fit or of an eigenproblem its gradients."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch

from bwler.axes._axis import EXACT
from bwler.geometry._domain import Domain
from bwler.pde._inputs import Inputs, numbers_of
from bwler.pde._system import System
from bwler.solver._thresholds import HALF_DIGITS
from bwler.solver.adapt._level import LevelFields
from bwler.solver.adapt._task import Task
from bwler.solver.gradients._checking import Refined, Route
from bwler.solver.gradients._fits import Fitted
from bwler.solver.gradients._modes import MULTIPLE, ModeTrace
from bwler.solver.gradients._routes import route_for
from bwler.solver.gradients._ties import refusing_in, tied
from bwler.solver.gradients._traces import LevelTrace, Setup
from bwler.solver.inverse._all_at_once import LiftedFields
from bwler.solver.inverse._reduced import misfit
from bwler.solver.motion._following import Following
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._record import SteppedFields

_LOOSE_FIT = (
    "through a fit whose equations and conditions alone have no one solution, unless it passes "
    "through the data, or is linear and the gradient is in the values of one observed quantity. "
    "Write what is missing with unknowns"
)
_MODE_OF_JUMPS = (
    "in an eigenproblem with a jump that moves within the cells. Write it with s.inside(shape), or "
    "across an axis"
)


def _inputs(system: System, posed: Domain) -> tuple[System, Inputs]:
    """The system has copies of the observations that have a graph, which come last."""
    inputs = Inputs.of(system, posed)
    observations = [
        replace(observed, points=observed.points.clone(), values=observed.values.clone())
        for observed in system.observations
    ]
    data = [x for own in observations for x in (own.points, own.values) if x.requires_grad]
    inputs = replace(inputs, handles=[*inputs.handles, *data])
    return replace(system, observations=tuple(observations)), inputs


def _plain(result: Result) -> Fields:
    unknowns = {name: torch.tensor(x, **EXACT) for name, x in result.unknowns.items()}
    return result.values.detached().with_graphs(None, unknowns)


def _refused(result: Result, kind: str, inputs: Inputs) -> Result:
    return result._replace(values=refusing_in(_plain(result), [(kind, inputs.handles)]))


def _all_at_once(setup: Setup, result: Result, observed: System) -> tuple[Route, Following]:
    """Gauss-Newton's linearisation leaves out a term that is as large as the misfits."""
    values = result.values
    assert isinstance(values, LiftedFields)
    task = replace(
        values.task, system=replace(values.task.system, observations=observed.observations)
    )
    setup = replace(setup, task=task, view=values.view).surveyed(values.task.survey)
    following = setup.following(values.whole.detached())
    handles = setup.inputs.handles
    refusals = following.refusals
    if following.rough:
        refusals.append((_LOOSE_FIT, handles))
    if observed.observations:
        data = {id(x.values) for x in observed.observations}
        is_simple = (
            task.is_linear(values.meshes[0]) and len({x.term for x in observed.observations}) == 1
        )
        is_exact = not observed.penalties and misfit(observed, values) < (setup.tol or HALF_DIGITS)
        others = [x for x in handles if not (is_exact or (is_simple and id(x) in data))]
        places = [x.points for x in observed.observations]
        refusals.append(
            (
                _LOOSE_FIT,
                [*others, *places, *(following.motion.tensors if following.motion else ())],
            )
        )
    first = LevelTrace(setup, values.whole, following.motion)
    return Refined.from_now(setup, result.error, first), following


@torch.enable_grad()
def with_gradients(
    task: Task, result: Result, posed: Domain, grid: GridSpec | None, tol: float | None
) -> Result:
    """`posed` is the domain as the user made it."""
    system = task.system
    if not may_have_graph(system, posed):
        return result
    observed, inputs = _inputs(system, posed)
    if not inputs.handles or all(x.isnan().all() for x in result.values.coeffs):
        return result
    if not result.status.has_solution:
        return _refused(result, f"if it has the status {result.status.name}", inputs)
    if not all(x.isfinite().all() for x in result.values.coeffs) or not _is_whole(result):
        return _refused(result, "if it did not finish", inputs)
    setup = Setup(task, posed, inputs, tol, may_refine=grid is None)
    fields = _plain(result)
    route: Route
    with inputs.in_use():
        if isinstance(result.values, LiftedFields):
            route, following = _all_at_once(setup, result, observed)
        elif result.fitted is not None:
            setup = replace(setup, task=replace(task, system=result.fitted))
            following = setup.following(fields)
            route = Fitted(setup, result.error, fields, observed, grid)
        else:
            route, following = route_for(setup, result)
    fields = fields.with_graphs(following.motion, fields.unknowns)
    return tied(result, fields, route, following.refusals)


def _is_whole(result: Result) -> bool:
    """Whether it has come with what it was solved by, which an interrupted solve may not have."""
    return result.fitted is not None or isinstance(
        result.values, LevelFields | SteppedFields | LiftedFields
    )


def may_have_graph(system: System, posed: Domain) -> bool:
    """It is false for most problems, and runs no residual."""
    if any(r.meets_graph or r.has_graph for r in system.residuals):
        return True
    data = (x for observed in system.observations for x in (observed.points, observed.values))
    has_where = any(condition.where for condition in system.conditions)
    return bool(
        has_where or system.shapes or numbers_of(posed, []) or any(x.requires_grad for x in data)
    )


@torch.enable_grad()
def modes_with_gradients(
    task: Task, modes: Sequence[Result], gaps: Sequence[float], posed: Domain, tol: float | None
) -> list[Result]:
    """A gap is the distance to the next eigenvalue, which is zero for a multiple one."""
    inputs = Inputs.of(task.system, posed)
    plain = Task(task.system, task.device, task.monitor, task.tol)
    setup = Setup(plain, posed, inputs, tol, may_refine=True).surveyed(task.survey)
    with inputs.in_use():
        following = setup.following(modes[0].values) if inputs.handles else Following()
    refusals = following.refusals + [(_MODE_OF_JUMPS, inputs.handles)] * bool(following.rough)
    found = []
    for mode, gap in zip(modes, gaps, strict=True):
        if inputs.handles and mode.status.has_solution and gap:
            values = _plain(mode)
            first = functools.cache(
                functools.partial(ModeTrace, setup, values, following.motion, gap)
            )
            route = Refined(setup, mode.error, first)
            fields = values.with_graphs(following.motion, values.unknowns)
            mode = tied(mode, fields, route, refusals)
        elif inputs.handles:
            kind = (
                MULTIPLE if mode.status.has_solution else f"if it has the status {mode.status.name}"
            )
            mode = _refused(mode, kind, inputs)
        found.append(mode)
    return found
