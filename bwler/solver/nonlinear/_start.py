"""A first guess for a nonlinear problem: from a function, or from the problem alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from bwler import ops
from bwler.axes import Chebyshev
from bwler.models._sampling import at_points, sample, sample_coords
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._choice import direct_cost
from bwler.solver.mesh._fields import Patch
from bwler.solver.nonlinear._gauss_newton import first_fault, gauss_newton

Guess = Callable[[Tensor], Any]

# A factorisation this quick costs less than the Python around it.
_CHEAP_SECONDS = 0.025
_MOST_STRIDES = 24


def _checked(values: Tensor, system: System) -> Tensor:
    if len(values) != len(system.fields) or not values.isfinite().all():
        raise ValueError(
            f"initial needs one finite column for each of {', '.join(system.fields)}; "
            f"it gave {len(values)}, with {int((~values.isfinite()).sum())} values not finite"
        )
    return values


def from_guess(grid: Collocation, guess: Guess, monitor: Monitor) -> Tensor:
    """Values that match a function. It is only called within the domain. A `Patch` is held constant
    beyond its ends."""
    system, coords = grid.system, sample_coords(grid.axes, grid.device)
    if system.domain._region is None:
        if isinstance(guess, Patch):
            return grid.mesh.to_cells(
                ops.bary_interp_grid(guess.values, coords, guess.axes, outside="clamp")
            )
        return grid.mesh.to_cells(_checked(sample(guess, coords), system))

    function = partial(guess, clamp=True) if isinstance(guess, Patch) else guess

    def mismatch(state: State) -> list[Tensor]:
        wanted = _checked(at_points(function, state._points).T, system)
        return [
            state.d(field) - column for field, column in zip(system.fields, wanted, strict=True)
        ]

    wanted = Residual(mismatch, "initial", is_equation=True)
    fitting = replace(system, equations=(wanted,), conditions=(), observations=())
    helper = Collocation(fitting, grid.axes, grid.device)
    return gauss_newton(helper, helper.zeros(), monitor.silent(), steps=1).values


def _flattest(grid: Collocation, guess: Tensor, monitor: Monitor) -> Tensor:
    """The fields that meet the conditions and otherwise vary least: in time, if they evolve."""
    system, d = grid.system, len(grid.axes)
    along = range(d) if (time := system.time_axis) is None else [time]
    slopes = [
        (f, tuple(int(j == k) for j in range(d))) for f in range(grid.shape[0]) for k in along
    ]
    flatness = Residual.of_terms(slopes, "flatness", weight=1e-4, is_equation=True)
    system = replace(system, equations=(flatness,), penalties=())
    helper = Collocation(system, grid.axes, grid.device)
    if first_fault(helper.linearise(guess)) is not None:
        return guess
    return gauss_newton(helper, guess, monitor.silent(), tolerance=1e-3).values


def usable(grid: Collocation, values: Tensor) -> bool:
    """Whether Gauss-Newton can leave from here: all is finite, and every misfit has a slope."""
    rows = grid.linearise(values)
    return first_fault(rows) is None and all(one.slopes or not one.values.any() for one in rows)


def flat_guess(grid: Collocation, monitor: Monitor) -> Tensor:
    # Zero is outside the domain of log u and 1 / u, and u³ has no slope there.
    for constant in (grid.zeros(), grid.zeros() + 1):
        if not grid.iterative and usable(grid, flattest := _flattest(grid, constant, monitor)):
            return flattest
        if usable(grid, constant):
            return constant
    return grid.zeros()


def _march(grid: Collocation, k: int, monitor: Monitor) -> Tensor:
    """Solves up to ever later times. Each guess holds the state that was last reached constant."""
    time, axes, known = grid.axes[k], grid.axes, Patch.of(grid.mesh, flat_guess(grid, monitor))
    reached, stride = 0.0, 1.0
    for _ in range(_MOST_STRIDES):
        share = min(reached + stride, 1.0)
        horizon = (
            time if share == 1 else Chebyshev(time.n, time.lower, time.lower + share * time._length)
        )
        stage = grid.on((*axes[:k], horizon, *axes[k + 1 :]))
        guess = from_guess(stage, known, monitor)
        if not usable(stage, guess):
            break
        fit = gauss_newton(stage, guess, monitor, tolerance=1e-3, steps=10)
        if fit.converged:
            known, reached, stride = Patch.of(stage.mesh, fit.values), share, 1.3 * stride
        else:
            stride = (share - reached) / 3
        if reached == 1 or stride < 1e-3:
            break
    return from_guess(grid, known, monitor)


def first_guess(grid: Collocation, split: dict[int, str], monitor: Monitor) -> Tensor:
    """The solution on a coarser grid, where steps are cheap. The coarsest starts out flat."""
    counts = [min(n, max(8, math.ceil(n / 1.5))) for n in grid.mesh.sizes]
    system, axes = (
        grid.system,
        tuple(a._resized(n) for a, n in zip(grid.axes, counts, strict=True)),
    )
    if (
        tuple(counts) != grid.mesh.sizes
        and direct_cost(system, grid.axes, split).seconds > _CHEAP_SECONDS
    ):
        iterative = grid.iterative and direct_cost(system, axes, split).seconds > 1
        coarse = Collocation(system, axes, grid.device, iterative)
        values = first_guess(coarse, split, monitor)
        if usable(coarse, values):
            values = gauss_newton(coarse, values, monitor, tolerance=1e-4, steps=25).values
        values = from_guess(grid, Patch.of(coarse.mesh, values), monitor)
    elif (k := system.time_axis) is not None:
        values = _march(grid, k, monitor)
    else:
        return flat_guess(grid, monitor)
    return values if usable(grid, values) else flat_guess(grid, monitor)
