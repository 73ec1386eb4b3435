"""Solves for fields and unknowns together, where the data are needed to determine the fields.

Each unknown becomes a field with no gradient. The data join the rows, with so small a weight that
they only choose among the solutions of the equations.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._system import Kind, System
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, ROUGH
from bwler.solver.adapt._first import first_mesh, mesh_of_grid
from bwler.solver.adapt._indicators import root_mean_square
from bwler.solver.adapt._level import Level, LevelFields
from bwler.solver.adapt._loop import AdaptiveLoop, Reached
from bwler.solver.adapt._resolve import resolve
from bwler.solver.adapt._task import Task
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._space import Space
from bwler.solver.discretise._systems import FitSystem, derived
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._reduced import observed, undetermined
from bwler.solver.inverse._slopes import at_data
from bwler.solver.linear._factor import Factor
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import interpolated
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result

# The tolerance if none is given. The light data cost two digits of the forward solver's.
_DEFAULT_TOL = MARGIN**2 * NEGLIGIBLE
# The weights of the data in turn. Gauss-Newton cannot follow a curved constraint that is tight, so
# they start out heavy. At the last, they only choose among the solutions of the equations.
_WEIGHTS = 1e-1, 1e-3, 1e-5, 1e-7
# The degrees of freedom of a fit are counted with at most this many solves.
_PROBES = 64


def _lifted(system: System) -> System:
    d = len(system.domain.names)
    count = len(system.fields)
    lifted = System.empty(system.domain, (*system.fields, *system.unknowns))
    lifted = replace(lifted, parameters=system.parameters)
    kinds: tuple[Kind, ...] = "equations", "conditions", "integrals", "penalties"
    for kind in kinds:
        for residual in getattr(system, kind):
            lifted = lifted.adding(kind, residual)
    first_orders = [tuple(int(j == k) for j in range(d)) for k in range(d)]
    if gradient_terms := [
        (f, unit) for f in range(count, len(lifted.fields)) for unit in first_orders
    ]:
        constant = Residual.of_terms(gradient_terms, "the unknowns' constancy", is_equation=True)
        lifted = lifted.adding("equations", constant)
    tolerances = system.tolerances
    if tolerances:
        tolerances = tolerances + (min(tolerances),) * len(system.unknowns)
    return _weighted(replace(lifted, tolerances=tolerances, observations=system.observations))


def _weighted(system: System, weight: float = _WEIGHTS[-1]) -> System:
    return derived(FitSystem, system, data_weight=weight)


def _is_data(jacobian: Jacobian) -> Tensor:
    return torch.cat([torch.full_like(r.values, r.block.is_data) for r in jacobian.rows]) > 0


def _residual_degrees_of_freedom(jacobian: Jacobian, factor: Factor) -> float:
    """The residual degrees of freedom: the data, less all that was fitted to them.

    Besides the unknowns, that is each condition that the problem lacks, and part of a penalised
    field. For the hat matrix H from data to fitted values, unit noise leaves ‖I − H‖² in the
    squared misfits (Cleveland and Devlin, 1988).
    """
    draw = np.random.default_rng(0)
    is_data = _is_data(jacobian)
    count = int(is_data.sum())
    if count <= _PROBES:
        probes = np.eye(count)
    else:  # Hutchinson's estimate, whose error is small beside so many data
        probes = draw.choice([-1.0, 1.0], (_PROBES, count)) / math.sqrt(_PROBES)
    rows = jacobian.residual.new_zeros(len(probes), len(is_data))
    rows[:, is_data] = rows.new_tensor(probes)
    fitted = jacobian.apply(factor.solve_normal(jacobian.adjoint(rows)))
    return (rows - fitted)[:, is_data].square().sum().item()


def _resolving(task: Task, mesh: Mesh, matched: Matched, goal: float) -> Mesh:
    """A mesh that holds the smoothed data roughly, as far as they are more than noise."""

    def sample(coarse: Mesh) -> tuple[Mesh, Tensor]:
        dense = coarse.with_counts(2 * coarse.counts)
        fields = interpolated(
            dense, task.device, lambda points: matched.fields(points.tensor(points.coordinates())).T
        )
        return dense, torch.stack([x / (root_mean_square(dense, x[None]) or 1) for x in fields])

    return resolve(task, mesh, sample, max(ROUGH, matched.noise), goal, is_even=True)


def _start(
    task: Task, grid: GridSpec | None, goal: float, guess: Guess | None, matched: Matched | None
) -> GridFunction:
    """The fields that suit the data while the unknowns are held, and then those as constants."""
    held = replace(task, system=_weighted(task.system))
    mesh = first_mesh(held, goal) if grid is None else mesh_of_grid(held, grid)
    if matched is not None:
        mesh = _resolving(held, mesh, matched, goal) if grid is None else mesh
        guess = guess or matched.fields
    heavy = _weighted(task.system, _WEIGHTS[0])
    fields = held.solve(mesh, guess, system=heavy, tolerance=ROUGH).solved.values
    one = Space(task.system, mesh, task.device).constant(1)[:1]
    constants = (x.item() * one for x in task.system.unknowns.values())
    return GridFunction(mesh, torch.cat([fields, *constants]))


def _with_unknowns(result: Result, system: System, lifted: Task, level: Level) -> Result:
    """Reads each unknown off its field, and its standard error off its row of J⁺."""
    discretisation = level.discretisation
    values = level.solved.values
    level.release()
    jacobian = discretisation.jacobian_at(values)
    factor = discretisation.factorise(jacobian, 0.0, lifted.monitor)
    variance = 0.0
    # With no residual degrees of freedom, the fit passes through all the data and shows no noise.
    if system.observations and (degrees := _residual_degrees_of_freedom(jacobian, factor)) > ROUGH:
        variance = (
            float(np.square(at_data(system, result.values).cpu().numpy() - observed(system)).sum())
            / degrees
        )
    unknowns = {}
    responses = []
    for field, name in enumerate(system.unknowns, len(system.fields)):
        mean = discretisation.zeros()
        mean[field] = discretisation.integrals(discretisation.constant(1))[0]
        unknowns[name] = (mean * values).sum().item()
        responses.append(factor.solve_transposed(mean * jacobian.units)[_is_data(jacobian)])
    root = _WEIGHTS[-1] * torch.stack(responses).cpu().numpy()
    of_solve = np.diag(np.square(result.error * np.array([*unknowns.values()])))
    covariance = variance * root @ root.T + of_solve
    errors = dict(zip(unknowns, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    return result._replace(unknowns=unknowns, standard_errors=errors, covariance=covariance)


def _first_fields(fields: Fields, count: int) -> Fields:
    return Fields(fields.domain, [GridFunction(f.mesh, f.coeffs[:count]) for f in fields.patches])


class LiftedFields(Fields):
    """The user's fields, with the task and the `whole` level whose fields take in the unknowns."""

    def __init__(self, task: Task, level: Level, system: System) -> None:
        self.task = task
        self.whole = LevelFields(level)
        self.view = functools.partial(_as_posed, system)
        super().__init__(self.whole.domain, self.view(self.whole).patches)


def _as_posed(system: System, lifted: Fields) -> Fields:
    """An unknown is constant, and so it is its field's first coefficient."""
    count = len(system.fields)
    (coeffs,) = lifted.coeffs
    unknowns = dict(zip(system.unknowns, coeffs[count:, 0].cpu(), strict=True))
    return lifted.holding([coeffs[:count]]).with_graphs(lifted.motion, unknowns)


def invert_all_at_once(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    matched: Matched | None,
) -> Result:
    if matched is not None:
        task = replace(task, system=replace(task.system, unknowns=matched.unknowns))
    system = task.system
    goal = tol or _DEFAULT_TOL
    task.allow(tol)
    task.budget = math.inf  # until the adaptive loop starts
    start = _start(task, grid, goal, guess, matched)
    lifted = replace(task, system=_lifted(system), is_trial=bool(system.unknowns))
    if system.observations and not lifted.is_linear(start.mesh):
        for weight in _WEIGHTS[:-1]:
            heavy = _weighted(lifted.system, weight)
            start = lifted.solve(start.mesh, start, system=heavy, tolerance=ROUGH**2).function
    if grid is None:
        lifted.start_on(start.mesh)
        reached = AdaptiveLoop(lifted, goal, guess=start).run(start.mesh)
    else:
        reached = Reached(lifted.solve(start.mesh, start))
    result = reached.result(tol)
    count = len(system.fields)
    if result.status.name == "not_unique" and system.observations:
        result = result._replace(status=undetermined(reached.best.free_fields()))
    result = result._replace(
        values=LiftedFields(lifted, reached.best, system),
        errors=result.errors and _first_fields(result.errors, count),
        method=f"{result.method}. The fields and any unknowns are fitted together, since the "
        "equations and conditions alone do not determine them.",
    )
    return _with_unknowns(result, system, lifted, reached.best) if system.unknowns else result
