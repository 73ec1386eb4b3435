"""Fits a record of an ODE that has no conditions, by making its first state unknown too.

All at once, the equations would give way to noise wherever the solution is chaotic.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver.adapt._history import USABLE
from bwler.solver.adapt._task import Task
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._reduced import best_fit, fits_from, misfit
from bwler.solver.solution._result import Result

# Each new unknown starts at this, in units of its term, since a fit is slow to change a sign.
_OFFSET = 10.0


def shoot(task: Task, tol: float | None, matched: Matched) -> Result | None:
    """Fits an ODE's unknowns and first state. Gives None for another problem, or on failure."""
    system = task.system
    splines = matched.splines
    has_others = system.conditions or system.integrals or system.domain.periodic
    if system.domain.names != (TIME,) or has_others:
        return None
    if not (terms := [(f, (q,)) for f, (order,) in enumerate(system.orders) for q in range(order)]):
        return None
    times = np.linspace([system.domain.ends[0][0]], splines.upper, splines.size)
    samples = [splines.matrix(times, orders) @ matched.coeffs[f] for f, orders in terms]
    names = [f"first_{i}_{'_'.join(system.unknowns)}" for i in range(len(terms))]

    def first_state(s: State) -> list[Tensor]:
        return [
            s._term(term) - x[0] - (np.abs(x).max() or 1) * (getattr(s, name) - _OFFSET)
            for term, x, name in zip(terms, samples, names, strict=True)
        ]

    unknowns = matched.unknowns | dict.fromkeys(
        names, torch.tensor(_OFFSET, dtype=torch.float64, device="cpu")
    )
    posed = replace(system, unknowns=unknowns)
    posed = posed.adding("conditions", Residual(first_state, "the first state", (((0, 0),),)))
    fits = fits_from(replace(task, system=posed, is_trial=True), None, tol, None, True)
    result = best_fit(system, fits)
    return None if result is None else _without(names, system, result)


def _without(names: list[str], system: System, result: Result) -> Result | None:
    """Leaves out the unknowns of the first state. None unless the fit has found them."""
    if result.status.name not in ("converged", "not_unique"):
        return None
    errors = result.standard_errors
    has_first_state = all(errors.get(name, math.inf) < math.inf for name in names)
    if not has_first_state or not misfit(system, result.values) < USABLE:
        return None
    count = len(system.unknowns)
    return result._replace(
        values=result.values.detached(),  # its time steps need the unknowns that are gone
        unknowns={name: result.unknowns[name] for name in system.unknowns},
        standard_errors={name: errors[name] for name in system.unknowns},
        covariance=None if result.covariance is None else result.covariance[:count, :count],
    )
