"""Solves for fields and unknowns together, where the data are needed to determine the fields.

Each unknown becomes a field with no gradient. The data join the rows, with so small a weight that
they only choose among the solutions of the equations.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._system import Kind, System
from bwler.solver._strategy import allowance, last_work, report
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._first import first_mesh, mesh_of_grid
from bwler.solver.adapt._indicators import indicators, root_mean_square
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._solver import Solver
from bwler.solver.adapt._whole import Whole
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._reduced import at_data, observed, undetermined
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import Fit
from bwler.solver.nonlinear._grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import interpolated
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._verdict import Verdict

_DEFAULT_TOL = 1e-10
_DATA_WEIGHT = 1e-7
# Gauss-Newton cannot follow a curved constraint that is tight, so the data start out heavier.
_EARLY_WEIGHTS = 1e-1, 1e-3, 1e-5
# The relative steps at which Gauss-Newton stops: with the unknowns held, and with those weights.
_HELD_STEP, _EARLY_STEP = 1e-3, 1e-6
# The first mesh holds smoothed data to this relative error, after at most so many refinements.
_RESOLVED, _MOST_PASSES = 1e-3, 12
# The degrees of freedom of a fit are counted with at most this many solves.
_PROBES = 64
# With fewer spare data than this, the fit passes through them all and shows no noise.
_NO_SPARE = 1e-3


def _lifted(system: System) -> System:
    d, count = len(system.domain.names), len(system.fields)
    lifted = System.empty(system.domain, (*system.fields, *system.unknowns))
    kinds: tuple[Kind, ...] = "equations", "conditions", "integrals", "penalties"
    for kind in kinds:
        for residual in getattr(system, kind):
            lifted = lifted.adding(kind, residual)
    units = [tuple(int(j == k) for j in range(d)) for k in range(d)]
    if slopes := [(f, unit) for f in range(count, len(lifted.fields)) for unit in units]:
        constant = Residual.of_terms(slopes, "the unknowns' constancy", is_equation=True)
        lifted = lifted.adding("equations", constant)
    tolerances = system.tolerances and system.tolerances + (min(system.tolerances),) * len(
        system.unknowns
    )
    return replace(
        lifted, tolerances=tolerances, observations=system.observations, data_weight=_DATA_WEIGHT
    )


def _weighted(system: System, weight: float) -> System:
    return replace(system, data_weight=weight)


def _mean(attempt: Attempt, field: int) -> Tensor:
    """The vector whose product with some values is the mean of one of their fields."""
    weights = attempt.grid.zeros()
    weights[field] = attempt.grid.integrals(attempt.grid.constant(1))[0]
    return weights


def _spare_data(fit: Fit) -> float:
    """The residual degrees of freedom: the data, less all that was fitted to them.

    Besides the unknowns, that is each condition that the problem lacks, and part of a penalised
    field. For the hat matrix H from data to fitted values, unit noise leaves ‖I − H‖² in the
    squared misfits (Cleveland and Devlin, 1988).
    """
    jacobian, draw = fit.jacobian, np.random.default_rng(0)
    is_data = torch.cat([torch.full_like(r.values, r.block.is_data) for r in jacobian.rows]) > 0
    count = int(is_data.sum())
    if count <= _PROBES:
        probes = np.eye(count)
    else:  # Hutchinson's estimate, whose error is small beside so many data
        probes = draw.choice([-1.0, 1.0], (_PROBES, count)) / math.sqrt(_PROBES)
    rows = jacobian.residual.new_zeros(len(probes), len(is_data))
    rows[:, is_data] = rows.new_tensor(probes)
    fitted = jacobian.apply(fit.factor(jacobian.adjoint(rows)))
    return (rows - fitted)[:, is_data].square().sum().item()


def _resolving(solver: Solver, mesh: Mesh, matched: Matched, goal: float) -> Mesh:
    """One that holds the smoothed data, as far as they are more than noise."""
    tol, nodes = max(_RESOLVED, matched.noise), Nodes.of(solver.system, mesh, goal)
    for _ in range(_MOST_PASSES):
        dense = mesh.with_counts(2 * mesh.counts)
        x = interpolated(
            dense, solver.device, lambda p: matched.fields(p.tensor(p.coordinates())).T
        )
        x = torch.stack([own / (root_mean_square(dense, own[None]) or 1) for own in x])
        if (found := indicators(mesh, dense, x, False)).total <= tol:
            break
        level = threshold(found, tol, found.total)
        better = refined(found, marked(found, level, found.total), level, nodes, is_even=True)
        if not solver.can_afford(better):
            break
        mesh = better
    return mesh


def invert_all_at_once(
    solver: Solver,
    grid: GridSpec | None,
    tol: float | None,
    initial: Guess | None,
    matched: Matched | None,
) -> tuple[Solution, Verdict]:
    if matched is not None:
        solver = replace(solver, system=replace(solver.system, unknowns=matched.unknowns))
    system, goal, count = solver.system, tol or _DEFAULT_TOL, len(solver.system.fields)
    solver.allowance = allowance(solver, tol)
    frozen = replace(solver, system=_weighted(system, _DATA_WEIGHT))
    mesh = first_mesh(frozen, goal) if grid is None else mesh_of_grid(frozen, grid)
    if matched is not None and grid is None and not mesh.cut.any():
        mesh = _resolving(frozen, mesh, matched, goal)
    start = frozen.attempt(
        mesh,
        initial or (matched.fields if matched else None),
        system=_weighted(frozen.system, _EARLY_WEIGHTS[0]),
        tolerance=_HELD_STEP,
    ).patch
    one = Collocation(system, mesh, solver.device).constant(1)[:1]
    start = GridFunction(
        mesh, torch.cat([start.coeffs, *(x.item() * one for x in system.unknowns.values())])
    )

    joint = replace(solver, system=_lifted(system), is_trial=bool(system.unknowns))
    if system.observations and not joint.is_linear(mesh):
        for weight in _EARLY_WEIGHTS:
            start = joint.attempt(
                mesh, start, system=_weighted(joint.system, weight), tolerance=_EARLY_STEP
            ).patch
    if grid is None:
        joint.budget = last_work(joint, mesh)
        attempt, limit = Whole(joint, goal, guess=start).reach(mesh)
        solution, verdict = report(attempt, limit, tol)
    else:
        attempt = joint.attempt(mesh, start)
        solution = attempt.solution(verdict := attempt.verdict(tol))

    def own(fields: Fields) -> Fields:
        return Fields(
            fields.domain, [GridFunction(p.mesh, p.coeffs[:count]) for p in fields.patches]
        )

    assert solution._error is not None
    solution._values = own(solution._values)
    solution._error = own(solution._error)
    solution._parts = system.fields
    fit = (
        joint.attempt(attempt.grid.mesh, attempt.patch, steps=0).fit
        if system.unknowns
        else attempt.fit
    )
    variance = 0.0
    if system.observations:
        misfits = at_data(system, solution._values) - observed(system)
        spare = _spare_data(fit) if system.unknowns else 0.0
        variance = float(np.square(misfits).sum()) / spare if spare > _NO_SPARE else 0.0
    for field, name in enumerate(system.unknowns, count):
        mean = _mean(attempt, field)
        solution.unknowns[name] = (mean * attempt.fit.values).sum().item()
        # How the unknown responds to each datum, which is a row of J⁺.
        responses = fit.jacobian.split(
            fit.jacobian.apply(fit.factor((mean * fit.jacobian.units)[None])[0])
        )
        squares = sum(
            r.square().sum().item()
            for r, rows in zip(responses, fit.jacobian.rows, strict=True)
            if rows.block.is_data
        )
        statistical = _DATA_WEIGHT * math.sqrt(squares * variance)
        solution.standard_errors[name] = math.hypot(
            statistical, solution.error_estimate * solution.unknowns[name]
        )
    if verdict.status == "not_unique" and system.observations:
        verdict = undetermined(attempt.free_fields())
    return solution, verdict
