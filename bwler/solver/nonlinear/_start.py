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
from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLOSER, HALF_DIGITS, MARGIN, MOST_STEPS, ROUGH, UNRESOLVED
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._points import Points
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._gauss_newton import first_fault, gauss_newton
from bwler.solver.nonlinear._paths import STRIDE_STEPS, follow_path
from bwler.solver.nonlinear._transfer import interpolated, transferred
from bwler.solver.schemes._choice import candidate, discretise

Guess = Callable[[Tensor], Any]

# A coarser mesh has at least this many nodes along an axis.
_COARSEST = 8


def _checked(values: Tensor, system: System) -> Tensor:
    if len(values) != len(system.fields) or not values.isfinite().all():
        raise ValueError(
            f"initial needs one finite column for each of {', '.join(system.fields)}; "
            f"it gave {len(values)}, with {int((~values.isfinite()).sum())} values not finite"
        )
    return values


def from_guess(discretisation: Discretisation, guess: Guess, monitor: Monitor) -> Tensor:
    """Coefficients that match a function, which is only called within the domain."""
    mesh = discretisation.mesh

    def sampled(points: Points) -> Tensor:
        return _checked(
            at_points(guess, points.tensor(points.coordinates())).T, discretisation.system
        )

    if mesh.cut.any():
        return _by_least_squares(discretisation, guess, monitor)
    if isinstance(guess, GridFunction):
        return discretisation.restricted(transferred(guess, mesh))
    return discretisation.restricted(interpolated(mesh, discretisation.device, sampled))


def _by_least_squares(discretisation: Discretisation, guess: Guess, monitor: Monitor) -> Tensor:
    """Matches a function by least squares, for cells whose nodes may lie outside the domain."""
    system = discretisation.system
    function = partial(guess, clamp=True) if isinstance(guess, GridFunction) else guess

    def mismatch(state: State) -> list[Tensor]:
        wanted = _checked(at_points(function, state._points).T, system)
        zero = (0,) * len(system.domain.names)
        return [state._term((field, zero)) - column for field, column in enumerate(wanted)]

    matching = Residual(mismatch, "initial", is_equation=True)
    fitting = replace(
        system, equations=(matching,), conditions=(), integrals=(), observations=(), fluxes=()
    )
    helper = discretise(fitting, discretisation.mesh, discretisation.device)
    return gauss_newton(helper, helper.zeros(), monitor.silent(), steps=2).values


def _definitions(discretisation: Discretisation) -> Iterator[Residual]:
    """The outputs such as f′ - u, by which a field that grows without bound follows another."""
    system = discretisation.system
    for block in discretisation.placed(discretisation.layout, system.equations):
        for i, rows in enumerate(block.linearise(discretisation.constant(1))):
            orders = {
                f: max(sum(o) for g, o in rows.coefficients if g == f) for f, _ in rows.coefficients
            }
            if sorted(orders.values()) == [0, 1]:
                yield Residual(
                    partial(_output, block.residual, i), "a definition", is_equation=True
                )


def _output(residual: Residual, i: int, state: State) -> Tensor:
    return residual(state)[i]


def _flattest(discretisation: Discretisation, guess: Tensor, monitor: Monitor) -> Tensor:
    """The fields that meet the conditions and otherwise vary least: in time, if they evolve."""
    system = discretisation.system
    d = len(discretisation.mesh.bases)
    along = range(d) if (time := system.time_axis) is None else [time]
    gradient_terms = [
        (f, tuple(int(j == k) for j in range(d)))
        for f in range(discretisation.shape[0])
        for k in along
    ]
    flatness = Residual.of_terms(gradient_terms, "flatness", weight=UNRESOLVED, is_equation=True)
    equations = flatness, *(_definitions(discretisation) if system.domain.stretches else ())
    system = replace(system, equations=equations, penalties=(), fluxes=())
    helper = discretise(system, discretisation.mesh, discretisation.device)
    if first_fault(helper.linearise(guess)) is not None:
        return guess
    result = gauss_newton(helper, guess, monitor.silent(), ROUGH)
    # A field of rounding errors would be taken to be of that size.
    is_driven = result.scaled.abs().amax(1, keepdim=True) > HALF_DIGITS / MARGIN
    return discretisation.restricted(result.values * is_driven)


def usable(discretisation: Discretisation, values: Tensor) -> bool:
    """Whether Gauss-Newton can leave from here: all is finite, and every misfit has a slope."""
    rows = discretisation.linearise(values)
    return first_fault(rows) is None and all(
        one.coefficients or not one.values.any() for one in rows
    )


def flat_guess(discretisation: Discretisation, monitor: Monitor) -> Tensor:
    # The flattest function takes a factorisation, which must cost no more than a step does.
    system = replace(discretisation.system, method="collocation")
    direct = candidate(system, discretisation.mesh, discretisation.device)
    is_affordable = direct.cost().seconds <= max(discretisation.cost().seconds, _cost.CHEAP)
    # Zero is outside the domain of log u and 1 / u, and u³ has no slope there.
    for constant in (discretisation.zeros(), discretisation.constant(1)):
        if is_affordable and usable(
            discretisation, flattest := _flattest(discretisation, constant, monitor)
        ):
            return flattest
        if usable(discretisation, constant):
            return constant
    return discretisation.zeros()


def _by_strides(discretisation: Discretisation, k: int, monitor: Monitor) -> Tensor:
    """Solves up to ever later times, each from the state that was last reached, held constant.

    From a flat guess alone, Gauss-Newton stalls on a long evolution such as Lorenz's.
    """
    mesh = discretisation.mesh
    start = mesh.lower[:, k].min()
    reached = GridFunction(mesh, flat_guess(discretisation, monitor))

    def reach(share: float) -> bool:
        nonlocal reached
        lower, upper = (start + share * (x[:, k] - start) for x in (mesh.lower, mesh.upper))
        stage = discretisation if share == 1 else discretisation.on(mesh.spanning(k, lower, upper))
        guess = from_guess(stage, reached, monitor)
        if not usable(stage, guess):
            return False
        solved = gauss_newton(stage, guess, monitor, ROUGH, STRIDE_STEPS)
        if solved.is_converged:
            reached = GridFunction(stage.mesh, solved.values)
        return solved.is_converged

    follow_path(reach, length=1.0, stride=1.0)
    values = from_guess(discretisation, reached, monitor)
    return values if usable(discretisation, values) else flat_guess(discretisation, monitor)


def first_guess(discretisation: Discretisation, monitor: Monitor) -> Tensor:
    """Gives the solution with a third fewer nodes, where steps are cheap. The coarsest is flat."""
    system, mesh, device = discretisation.system, discretisation.mesh, discretisation.device
    counts = np.minimum(mesh.counts, np.ceil(mesh.counts / CLOSER).clip(_COARSEST))
    is_cheap = candidate(system, mesh, device).cost().seconds <= _cost.TRIVIAL
    if is_cheap or (counts == mesh.counts).all():
        if (k := system.time_axis) is not None:
            return _by_strides(discretisation, k, monitor)
        return flat_guess(discretisation, monitor)
    coarse = discretise(system, mesh.with_counts(counts), device)
    if coarse.cost().seconds > 2 * _cost.COSTLY:  # it is then matrix-free if the finer one is
        coarse = discretisation.on(coarse.mesh)
    values = first_guess(coarse, monitor)
    if usable(coarse, values):
        values = gauss_newton(coarse, values, monitor, UNRESOLVED, MOST_STEPS // 2).values
    values = from_guess(discretisation, GridFunction(coarse.mesh, values), monitor)
    return values if usable(discretisation, values) else flat_guess(discretisation, monitor)
