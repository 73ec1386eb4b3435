"""A first guess for a nonlinear problem, made from the problem alone."""

import copy
import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from bwler import ops
from bwler.pde import Problem
from bwler.pde._box import TIME
from bwler.pde._residual import Residual
from bwler.solver._collocation import Collocation, derivatives
from bwler.solver._gauss_newton import first_fault, gauss_newton
from bwler.solver._monitor import Monitor
from bwler.solver._spectra import Grid, resample
from bwler.solver._splitting import Splitting

# A factorisation of fewer operations costs less than the Python around it.
_CHEAP_FLOPS = 3e8
_MOST_STRIDES = 24


def _time_axis(problem: Problem) -> int | None:
    """The index of time, if the problem runs forward from conditions at its start."""
    box = problem.domain
    if TIME not in box._names or TIME in box.periodic:
        return None
    k = box._names.index(TIME)
    sides = {dict(face).get(k) for condition in problem._conditions for face in condition.faces}
    return k if sides - {None} == {0} else None


def _flattest(grid: Collocation, guess: Tensor) -> Tensor:
    """The fields that meet the conditions and otherwise vary least: in time, if they evolve."""
    problem = copy.copy(grid.problem)
    names = problem.domain._names if _time_axis(problem) is None else [TIME]
    slopes = [(field, {name: 1}) for field in problem.fields for name in names]
    problem._equations = [Residual(partial(derivatives, slopes), "flatness", weight=1e-4)]
    helper = Collocation(problem, grid.axes, grid.device)
    if first_fault(helper.linearise(guess)) is not None:
        return guess
    return gauss_newton(helper, guess, Monitor(False), tolerance=1e-3).values


def _usable(grid: Collocation, values: Tensor) -> bool:
    """Whether Gauss-Newton can leave from here: all is finite, and every misfit has a slope."""
    rows = grid.linearise(values)
    return first_fault(rows) is None and all(one.slopes or not one.values.any() for one in rows)


def _flat_guess(grid: Collocation) -> Tensor:
    # Zero is outside the domain of log u and 1 / u, and u³ has no slope there.
    for constant in (grid.zeros(), grid.zeros() + 1):
        for guess in (_flattest(grid, constant), constant):
            if _usable(grid, guess):
                return guess
    return grid.zeros()


def _march(grid: Collocation, k: int, monitor: Monitor) -> Tensor:
    """Solves up to ever later times. Each guess holds the state that was last reached constant."""
    time, axes, values = grid.axes[k], grid.axes, _flat_guess(grid)
    reached, stride = 0.0, 1.0

    def extend(target: Grid) -> Tensor:
        nodes = [axis.nodes(device=grid.device) for axis in target]
        return ops.bary_interp_grid(values, nodes, axes, outside="clamp")

    for _ in range(_MOST_STRIDES):
        share = min(reached + stride, 1.0)
        horizon = time if share == 1 else replace(time, upper=time.lower + share * time._length)
        stage = Collocation(grid.problem, (*axes[:k], horizon, *axes[k + 1 :]), grid.device)
        guess = extend(stage.axes)
        if not _usable(stage, guess):
            break
        fit = gauss_newton(stage, guess, monitor, tolerance=1e-3, steps=10)
        if fit.converged:
            values, axes, reached, stride = fit.values, stage.axes, share, 1.3 * stride
        else:
            stride = (share - reached) / 3
        if reached == 1 or stride < 1e-3:
            break
    return extend(grid.axes)


def first_guess(grid: Collocation, split: dict[int, str], monitor: Monitor) -> Tensor:
    """The solution on a coarser grid, where steps are cheap. The coarsest starts out flat."""
    axes = tuple(axis._resized(min(axis.n, max(8, math.ceil(axis.n / 1.5)))) for axis in grid.axes)
    if axes != grid.axes and Splitting(grid.shape[0], grid.axes, split).flops > _CHEAP_FLOPS:
        coarse = Collocation(grid.problem, axes, grid.device)
        values = first_guess(coarse, split, monitor)
        if _usable(coarse, values):
            values = gauss_newton(coarse, values, monitor, tolerance=1e-4, steps=25).values
        values = resample(values, axes, grid.axes)
    elif (k := _time_axis(grid.problem)) is not None:
        values = _march(grid, k, monitor)
    else:
        return _flat_guess(grid)
    return values if _usable(grid, values) else _flat_guess(grid)
