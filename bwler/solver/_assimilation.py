"""Solves for fields and unknowns together, where the data are needed to determine the fields.

Each unknown becomes a field with no gradient. The data join the rows, with so small a weight that
they only choose among the solutions of the equations.
"""

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.pde import Problem
from bwler.pde._residual import Derivatives
from bwler.solver._adapt import adapt, first_axes
from bwler.solver._attempt import Attempt, Solver
from bwler.solver._fields import Fields, Patch
from bwler.solver._grids import GridSpec, make_axes
from bwler.solver._inverse import at_data, observed, undetermined
from bwler.solver._solution import Solution
from bwler.solver._start import Guess
from bwler.solver._strategy import budget, report
from bwler.solver._verdict import Verdict

_AIM = 1e-10
# Gauss-Newton cannot follow a curved constraint that is tight, so the data start out heavier.
_EARLY_WEIGHTS = 1e-1, 1e-3, 1e-5


def _lifted(problem: Problem) -> Problem:
    d, count = len(problem.domain._names), len(problem.fields)
    lifted = Problem(problem.domain, (*problem.fields, *problem._unknowns))
    lifted._observations, lifted._is_joint = problem._observations, True
    for kind in ("_equations", "_conditions", "_penalties"):
        for residual in getattr(problem, kind):
            lifted._add(residual, getattr(lifted, kind))
    units = [tuple(int(j == k) for j in range(d)) for k in range(d)]
    if slopes := tuple((f, unit) for f in range(count, len(lifted.fields)) for unit in units):
        lifted.equation(Derivatives(slopes))
    return lifted


def _weighted(problem: Problem, weight: float) -> Problem:
    changed = copy.copy(problem)
    changed._data_weight = weight
    return changed


def _mean(attempt: Attempt, field: int) -> Tensor:
    """The vector whose product with some values is the mean of one of their fields."""
    grid = attempt.grid
    weights = grid.zeros()
    for points, rule in grid.quadrature:
        points.add_adjoint(rule, (0,) * len(grid.axes), weights[field])
    return weights


def assimilate(
    solver: Solver, grid: GridSpec | None, tol: float | None, initial: Guess | None
) -> tuple[Solution, Verdict]:
    problem, aim, count = solver.problem, tol or _AIM, len(solver.problem.fields)
    frozen = replace(solver, problem=copy.copy(problem))
    frozen.problem._is_joint = True
    axes = first_axes(frozen, aim) if grid is None else make_axes(problem, grid, solver.device)
    start = frozen.attempt(
        axes, initial, problem=_weighted(frozen.problem, _EARLY_WEIGHTS[0]), tolerance=1e-3
    ).patch
    constants = [torch.full_like(start.values[:1], x.item()) for x in problem._unknowns.values()]
    start = replace(start, values=torch.cat([start.values, *constants]))

    joint = replace(solver, problem=_lifted(problem), is_trial=bool(problem._unknowns))
    if problem._observations and not joint.structure(axes).linear:
        for weight in _EARLY_WEIGHTS:
            start = joint.attempt(
                axes, start, problem=_weighted(joint.problem, weight), tolerance=1e-6
            ).patch
    if grid is None:
        joint.budget = budget(joint, axes, tol)
        outcome = adapt(joint, aim, axes, start)
        attempt, (solution, verdict) = outcome.best, report(outcome, tol)
    else:
        attempt = joint.attempt(axes, start)
        solution = attempt.solution(verdict := attempt.verdict(tol))

    def own(fields: Fields) -> Fields:
        return Fields(
            fields.domain, [Patch(p.axes, p.values[:count], p.active) for p in fields.patches]
        )

    assert solution._error is not None
    solution._values, solution._error, solution.fields = (
        own(solution._values),
        own(solution._error),
        problem.fields,
    )
    fit = (
        joint.attempt(attempt.grid.axes, attempt.patch, steps=0).fit
        if problem._unknowns
        else attempt.fit
    )
    variance = 0.0
    if problem._observations:
        misfits = at_data(problem, solution._values) - observed(problem)
        variance = float(np.square(misfits).sum()) / max(len(misfits) - len(problem._unknowns), 1)
    for field, name in enumerate(problem._unknowns, count):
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
        statistical = problem._data_weight * math.sqrt(squares * variance)
        solution.standard_errors[name] = math.hypot(
            statistical, solution.error_estimate * solution.unknowns[name]
        )
    if verdict.status == "not_unique" and problem._observations:
        verdict = undetermined(attempt.free_fields())
    return solution, verdict
