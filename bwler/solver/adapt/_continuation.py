"""Reaches a hard nonlinear steady problem through a path of easier ones."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import (
    CLEARLY,
    MARGIN,
    NEGLIGIBLE,
    ROUGH,
    TWO_DIGITS,
)
from bwler.solver.adapt._blurring import Blurring
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._history import USABLE
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._loop import AdaptiveLoop
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import largest_change
from bwler.solver.nonlinear._paths import STRIDE_STEPS, follow_path

# The easiest problems to try, as the powers of 10 by which they are eased.
_STARTS = 1, 3, 6

# From a system and a factor, to a system that is that many times as easy.
Easing = Callable[[System, float], System]


def _seeing(
    residual: Residual, state: State, compute: Callable[[Term], Tensor]
) -> tuple[Tensor, ...]:
    return residual(state._with(state._points, compute, state._normals))


def _stiffer(system: System, factor: float) -> System:
    """The highest derivatives count `factor` times: more viscosity, or a weaker reaction."""
    top = max(sum(orders) for equation in system.equations for _, orders in set(equation.terms))

    def eased(equation: Residual) -> Residual:
        def function(s: State) -> tuple[Tensor, ...]:
            return _seeing(equation, s, lambda t: s._term(t) * (factor if sum(t[1]) == top else 1))

        return replace(equation, function=function)

    return replace(system, equations=tuple(map(eased, system.equations)))


def _weaker_data(system: System, factor: float) -> System:
    """What the residuals are at zero counts 1 / `factor` times: sources and boundary values."""

    def eased(residual: Residual) -> Residual:
        def function(s: State) -> list[Tensor]:
            data = _seeing(residual, s, lambda _: torch.zeros_like(s._points[:, 0]))
            pairs = zip(residual(s), data, strict=True)
            return [r - (1 - 1 / factor) * zero.nan_to_num(0, 0, 0) for r, zero in pairs]

        return replace(residual, function=function)

    return replace(
        system,
        equations=tuple(map(eased, system.equations)),
        conditions=tuple(map(eased, system.conditions)),
    )


def _is_blurred(level: Level) -> bool:
    """Whether a level's error changes the Jacobian so much that Newton may lose its way."""
    fine, jacobian, _, values, step = level.estimate().correction
    return (
        largest_change(jacobian.rows, fine.linearise((values + step) * jacobian.units)) > TWO_DIGITS
    )


def _sharpened(task: Task, system: System, best: Level) -> Level | None:
    """Refines a stage further while that is cheap and its error still changes the Jacobian.

    A rounded kink has a small error, but its slope has not. Gives None if finer meshes show that
    the stage was near no solution.
    """

    def is_cheap(mesh: Mesh, _: float) -> bool:
        return task.plan(mesh).cost.seconds < _cost.CHEAP / 2

    while (tol := best.error / CLEARLY) > MARGIN * NEGLIGIBLE and _is_blurred(best):
        better = AdaptiveLoop(task, tol, system, best.function, is_cheap).run(best).best
        if not (status := better.status(tol)).is_converged:
            return best if status.has_solution else None
        best = better
    return best


def _stage(task: Task, ease: Easing, power: float, last: Level | None) -> Level | None:
    system = ease(task.system, 10**power)
    if last is not None:  # a stride that is too long shows before any refinement
        last.release()
        last = task.solve(
            last.mesh, last.function, system=system, tolerance=ROUGH, steps=STRIDE_STEPS
        )
        if not last.solved.is_converged or last.estimate().error > USABLE:
            return None
    loop = AdaptiveLoop(task, TWO_DIGITS, system, guess=last.function if last else None)
    best = loop.run(last or first_mesh(task, TWO_DIGITS)).best
    return _sharpened(task, system, best) if best.status(TWO_DIGITS).is_converged else None


def _follow(task: Task, ease: Easing, power: float, reached: Level) -> Level | None:
    """Lowers the power to 0."""

    def reach(place: float) -> bool:
        nonlocal reached
        ahead = _stage(task, ease, power - place, reached)
        reached = ahead or reached
        return ahead is not None

    return reached if follow_path(reach, power, stride=0.5) else None


def continuation(task: Task, failed: Level) -> Level | None:
    """Gives a rough solution, if some path leads to one. Nearer starts are tried first."""
    starts: list[tuple[float, Easing]] = [*itertools.product(_STARTS, (_stiffer, _weaker_data))]
    if blurring := Blurring.of(task.system, failed.function, task.monitor.work):
        starts.insert(0, (blurring.power, blurring))
    followed = set[Easing]()
    try:
        for power, ease in starts:
            if ease not in followed and (start := _stage(task, ease, power, None)):
                followed.add(ease)
                if level := _follow(task, ease, power, start):
                    return level
    except (OverBudgetError, ValueError):  # an eased problem need not even be finite
        pass
    return None
