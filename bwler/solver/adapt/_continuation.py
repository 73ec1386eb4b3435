"""Reaches a hard nonlinear steady problem through a path of easier ones."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.solver._monitor import OverBudgetError
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._blurring import Blurring
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._solver import Solver
from bwler.solver.adapt._whole import Whole
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import largest_change

# The error of each stage, the relative step at which Gauss-Newton stops, and the most stages.
_TOL, _LAST_STEP, _MOST_STAGES = 1e-2, 1e-3, 30
# The easiest problem to try, as the power of 10 by which it is eased.
_STARTS = 1, 3, 6

Path = Callable[[System, float], System]
# A stride, in those powers: the first, its factor after a success, and the shortest.
_FIRST_STRIDE, _LONGER, _SHORTEST = 0.5, 1.3, 0.01
# It was too long if it takes more Gauss-Newton steps than this, or leaves a larger error.
_STEPS, _LOST = 10, 0.3
# A stage is blurred if its error changes a coefficient by this share. Its error is then lowered by
# the second number at a time, down to the third, on meshes that take less than the fourth.
_BLURRED, _SHARPER, _SHARPEST, _CHEAP_SECONDS = 0.01, 30, 1e-11, 0.05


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


def _is_blurred(attempt: Attempt) -> bool:
    """Whether its error changes the linearised equations much, so that Newton may lose its way."""
    estimate = attempt.estimate
    corrected = (estimate.values + estimate.correction) * estimate.jacobian.units
    rows = estimate.jacobian.grid.linearise(corrected)
    return largest_change(estimate.jacobian.rows, rows) > _BLURRED


def _sharpened(solver: Solver, system: System, best: Attempt) -> Attempt | None:
    """Refines on while that is cheap. A rounded kink has a small error, but its slope has not.

    None if finer meshes show that it was near no solution.
    """

    def is_cheap(mesh: Mesh, _: float) -> bool:
        return solver.plan(mesh)[1].seconds < _CHEAP_SECONDS

    while (tol := best.error / _SHARPER) > _SHARPEST and _is_blurred(best):
        better = Whole(solver, tol, system, best.patch, is_cheap).reach(best)[0]
        if (status := better.verdict(tol).status) != "converged":
            return best if status == "inaccurate" else None
        best = better
    return best


def _stage(solver: Solver, path: Path, power: float, last: Attempt | None) -> Attempt | None:
    system = path(solver.system, 10**power)
    if last is not None:  # a step that is too long shows before any refinement
        last.release()
        last = solver.attempt(
            last.grid.mesh, last.patch, system=system, tolerance=_LAST_STEP, steps=_STEPS
        )
        if not last.fit.converged or last.estimate.error > _LOST:
            return None
    loop = Whole(solver, _TOL, system, guess=last.patch if last else None)
    best = loop.reach(last or first_mesh(solver, _TOL))[0]
    return _sharpened(solver, system, best) if best.verdict(_TOL).status == "converged" else None


def _follow(solver: Solver, path: Path, power: float, reached: Attempt) -> Attempt | None:
    stride = _FIRST_STRIDE
    for _ in range(_MOST_STAGES):
        if power == 0 or stride < _SHORTEST:
            break
        if (ahead := _stage(solver, path, max(power - stride, 0), reached)) is not None:
            reached, power, stride = ahead, max(power - stride, 0), _LONGER * stride
        else:
            stride = min(stride, power) / 3
    return reached if power == 0 else None


def continuation(solver: Solver, failed: Attempt) -> Attempt | None:
    """A rough solution, if some path leads to one. That with the nearer start comes first."""
    starts: list[tuple[float, Path]] = [*itertools.product(_STARTS, (_stiffer, _weaker_data))]
    if blurring := Blurring.of(solver.system, failed.patch, solver.monitor.work):
        starts.insert(0, (blurring.power, blurring))
    followed = set[Path]()
    try:
        for power, path in starts:
            if path not in followed and (start := _stage(solver, path, power, None)):
                followed.add(path)
                if found := _follow(solver, path, power, start):
                    return found
    except (OverBudgetError, ValueError):  # an eased problem need not even be finite
        pass
    return None
