"""A first guess for a nonlinear problem: from a function, or from the problem alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from bwler.models._sampling import at_points
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._choice import cost_of
from bwler.solver.linear._protocol import Split
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._gauss_newton import first_fault, gauss_newton
from bwler.solver.nonlinear._transfer import interpolated, transferred

Guess = Callable[[Tensor], Any]

# A factorisation this quick costs less than the Python around it.
_CHEAP_SECONDS = 0.025
_MOST_STRIDES = 24
# Each coarser grid has this many times fewer nodes along an axis, but at least the second number.
_COARSER, _COARSEST = 1.5, 8
# A guess takes Gauss-Newton down to a step of this size, and a coarser grid's down to the second.
_ROUGH_STEP, _COARSE_STEP = 1e-3, 1e-4
# The most steps for one stride in time, and for a coarser grid.
_STRIDE_STEPS, _COARSE_STEPS = 10, 25
# A stride grows by this factor after a success, and is given up below this share of the interval.
_LONGER, _SHORTEST = 1.3, 1e-3
# The weight of flatness, beside that of the conditions.
_FLATNESS = 1e-4
# A field that is below this share of its scale is zero.
_NOISE = 1e-9


def _checked(values: Tensor, system: System) -> Tensor:
    if len(values) != len(system.fields) or not values.isfinite().all():
        raise ValueError(
            f"initial needs one finite column for each of {', '.join(system.fields)}; "
            f"it gave {len(values)}, with {int((~values.isfinite()).sum())} values not finite"
        )
    return values


def from_guess(grid: Collocation, guess: Guess, monitor: Monitor) -> Tensor:
    """Coefficients that match a function, which is only called within the domain."""
    system = grid.system
    if not grid.mesh.cut.any() and isinstance(guess, GridFunction):
        return grid.restricted(transferred(guess, grid.mesh))
    if not grid.mesh.cut.any():
        return grid.restricted(
            interpolated(
                grid.mesh,
                grid.device,
                lambda x: _checked(at_points(guess, x.tensor(x.coordinates())).T, system),
            )
        )

    function = partial(guess, clamp=True) if isinstance(guess, GridFunction) else guess

    def mismatch(state: State) -> list[Tensor]:
        wanted = _checked(at_points(function, state._points).T, system)
        zero = (0,) * len(system.domain.names)
        return [state._term((field, zero)) - column for field, column in enumerate(wanted)]

    wanted = Residual(mismatch, "initial", is_equation=True)
    fitting = replace(
        system, equations=(wanted,), conditions=(), integrals=(), observations=(), fluxes=()
    )
    helper = Collocation(fitting, grid.mesh, grid.device)
    return gauss_newton(helper, helper.zeros(), monitor.silent(), steps=2).values


def _definitions(grid: Collocation) -> Iterator[Residual]:
    """The outputs such as f′ - u, by which a field that grows without bound follows another."""
    system = grid.system
    for block in grid.placed(grid.layout, system.equations):
        for i, rows in enumerate(block.linearise(grid.constant(1))):
            orders = {
                f: max(sum(o) for g, o in rows.coefficients if g == f) for f, _ in rows.coefficients
            }
            if sorted(orders.values()) == [0, 1]:
                yield Residual(
                    partial(_output, block.residual, i), "a definition", is_equation=True
                )


def _output(residual: Residual, i: int, state: State) -> Tensor:
    return residual(state)[i]


def _flattest(grid: Collocation, guess: Tensor, monitor: Monitor) -> Tensor:
    """The fields that meet the conditions and otherwise vary least: in time, if they evolve."""
    system, d = grid.system, len(grid.mesh.bases)
    along = range(d) if (time := system.time_axis) is None else [time]
    slopes = [
        (f, tuple(int(j == k) for j in range(d))) for f in range(grid.shape[0]) for k in along
    ]
    flatness = Residual.of_terms(slopes, "flatness", weight=_FLATNESS, is_equation=True)
    equations = flatness, *(_definitions(grid) if system.domain.stretches else ())
    system = replace(system, equations=equations, penalties=(), fluxes=())
    helper = Collocation(system, grid.mesh, grid.device)
    if first_fault(helper.linearise(guess)) is not None:
        return guess
    fit = gauss_newton(helper, guess, monitor.silent(), tolerance=_ROUGH_STEP)
    # A field of rounding errors would be taken to be of that size.
    is_driven = (fit.values / fit.jacobian.units).abs().amax(1, keepdim=True) > _NOISE
    return grid.restricted(fit.values * is_driven)


def usable(grid: Collocation, values: Tensor) -> bool:
    """Whether Gauss-Newton can leave from here: all is finite, and every misfit has a slope."""
    rows = grid.linearise(values)
    return first_fault(rows) is None and all(
        one.coefficients or not one.values.any() for one in rows
    )


def flat_guess(grid: Collocation, monitor: Monitor) -> Tensor:
    # Zero is outside the domain of log u and 1 / u, and u³ has no slope there.
    for constant in (grid.zeros(), grid.constant(1)):
        if not grid.iterative and usable(grid, flattest := _flattest(grid, constant, monitor)):
            return flattest
        if usable(grid, constant):
            return constant
    return grid.zeros()


def _march(grid: Collocation, k: int, monitor: Monitor) -> Tensor:
    """Solves up to ever later times. Each guess holds the state that was last reached constant."""
    mesh, known = grid.mesh, GridFunction(grid.mesh, flat_guess(grid, monitor))
    reached, stride, start = 0.0, 1.0, mesh.lower[:, k].min()
    for _ in range(_MOST_STRIDES):
        share = min(reached + stride, 1.0)
        lower, upper = (start + share * (x[:, k] - start) for x in (mesh.lower, mesh.upper))
        stage = grid if share == 1 else grid.on(mesh.spanning(k, lower, upper))
        guess = from_guess(stage, known, monitor)
        if not usable(stage, guess):
            break
        fit = gauss_newton(stage, guess, monitor, tolerance=_ROUGH_STEP, steps=_STRIDE_STEPS)
        if fit.converged:
            known, reached, stride = GridFunction(stage.mesh, fit.values), share, _LONGER * stride
        else:
            stride = (share - reached) / 3
        if reached == 1 or stride < _SHORTEST:
            break
    return from_guess(grid, known, monitor)


def first_guess(grid: Collocation, split: Split, monitor: Monitor) -> Tensor:
    """The solution on a coarser grid, where steps are cheap. The coarsest starts out flat."""
    system, mesh = grid.system, grid.mesh
    counts = np.minimum(mesh.counts, np.ceil(mesh.counts / _COARSER).clip(_COARSEST))
    direct = Collocation(system, mesh, grid.device)
    if (counts < mesh.counts).any() and cost_of(direct, split).seconds > _CHEAP_SECONDS:
        coarse = direct.on(mesh.with_counts(counts))
        if grid.iterative and cost_of(coarse, split).seconds > 1:
            coarse = grid.on(coarse.mesh)
        values = first_guess(coarse, split, monitor)
        if usable(coarse, values):
            values = gauss_newton(
                coarse, values, monitor, tolerance=_COARSE_STEP, steps=_COARSE_STEPS
            ).values
        values = from_guess(grid, GridFunction(coarse.mesh, values), monitor)
    elif (k := system.time_axis) is not None:
        values = _march(grid, k, monitor)
    else:
        return flat_guess(grid, monitor)
    return values if usable(grid, values) else flat_guess(grid, monitor)
