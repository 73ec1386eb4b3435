"""Conditions on a wall that a flow of first order leaves by.

The start alone fixes the fields there. Imposing such a condition makes time stepping unstable
even if its data are right, so it is left out, and tested on the result.
"""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, fixed
from bwler.pde._random_points import kept_points, random_points
from bwler.pde._residual import Residual, differentiable
from bwler.pde._system import System
from bwler.solver.discretise._rows import Outputs, linearised
from bwler.solver.solution._fields import Fields
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._record import SAMPLES
from bwler.solver.time._state import IntegratorState

# From points and the orders of a derivative, to that derivative of the fields.
Evaluate = Callable[[Tensor, tuple[int, ...]], Tensor]


def walls_of_first_order(system: System, evolution: Evolution) -> list[Face]:
    """Returns the walls with a condition, across which no equation has a second derivative."""
    is_square = sum(e.outputs for e in system.equations) == len(system.fields)
    if system.domain.region or not is_square or set(evolution.orders) != {1}:
        return []
    held = {face for condition in system.conditions for face in condition.faces}
    axes = [k for k in system.domain.space if system.order(k) == 1]
    return [wall for k in axes for wall in [((k, 0),), ((k, 1),)] if wall in held]


def _linearised(
    system: System, residual: Residual, wall: Face, points: Tensor, fields: Evaluate
) -> Outputs:
    sample = functools.cache(lambda orders: fields(points, orders).detach())
    with differentiable():
        state = system.state(wall, points, lambda t: sample(t[1])[:, t[0]].clone().requires_grad_())
        return linearised(residual, state)


def is_outflow(system: System, wall: Face, state: IntegratorState) -> bool:
    """Whether every characteristic of the first state leaves by the wall."""
    evolution, step = state.evolution, state.held(state.evolution.end)
    ((k, side),) = fixed(wall)
    fields, n = step.grid_function(step.series()), len(system.fields)
    kept = kept_points(system.equations[0], system.domain, wall, math.isqrt(SAMPLES))
    assert kept is not None
    points = kept[0].to(state.task.device)
    rows = [
        row for e in system.equations for _, row in _linearised(system, e, wall, points, fields)
    ]
    matrices = {axis: np.zeros((len(points), n, n)) for axis in (evolution.k, k)}
    for i, row in enumerate(rows):
        for (field, orders), slope in row.items():
            if sum(orders) == 1 and orders.index(1) in matrices:
                matrices[orders.index(1)][:, i, field] = slope.numpy(force=True)
    try:
        speeds = np.linalg.eigvals(np.linalg.solve(matrices[evolution.k], matrices[k]))
    except np.linalg.LinAlgError:
        return False
    return bool((speeds.real * (2 * side - 1) * (evolution.end - evolution.begin) > 0).all())


def without_conditions_on(system: System, walls: Collection[Face]) -> System:
    rest = (
        replace(condition, faces=tuple(face for face in condition.faces if face not in walls))
        for condition in system.conditions
    )
    return replace(system, conditions=tuple(condition for condition in rest if condition.faces))


def _largest(x: Tensor) -> float:
    return x.nan_to_num(0).abs().max().item()


def violation_on(system: System, wall: Face, fields: Fields) -> float:
    """The largest residual of a wall's conditions, as a share of what their terms are inside.

    The fields are NaN where the steps have yet to reach, and those points do not count.
    """
    worst, domain = 0.0, system.domain
    inside = random_points(domain, (), SAMPLES, torch.Generator().manual_seed(0))[0]
    inside = inside.to(fields.device)
    for condition in (condition for condition in system.conditions if wall in condition.faces):
        if (kept := kept_points(condition, domain, wall, SAMPLES)) is None:
            continue
        points = kept[0].to(fields.device)
        for values, slopes in _linearised(system, condition, wall, points, fields.unchecked):
            size = sum(
                _largest(slope) * _largest(fields.unchecked(inside, orders)[:, field])
                for (field, orders), slope in slopes.items()
            )
            if miss := _largest(values):
                worst = max(worst, miss / size if size else math.inf)
    return worst
