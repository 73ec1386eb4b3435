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
from bwler.solver.adapt._solver import Solver
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._reduced import POOR_FIT, best_fit, fits_from, misfit
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._verdict import Verdict

# Each new unknown starts at this, in units of its term, since a fit is slow to change a sign.
_OFFSET = 10.0


def shoot(solver: Solver, tol: float | None, matched: Matched) -> tuple[Solution, Verdict] | None:
    """None if the problem is of another kind, or the fit fails."""
    system, splines = solver.system, matched.splines
    if (
        system.domain.names != (TIME,)
        or system.conditions
        or system.integrals
        or system.domain.periodic
    ):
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
    found = best_fit(
        system, fits_from(replace(solver, system=posed, is_trial=True), None, tol, None, True)
    )
    if found is None or not misfit(system, found[0]) < POOR_FIT:
        return None
    has_first_state = all(found[0].standard_errors.get(name, math.inf) < math.inf for name in names)
    if found[1].status not in ("converged", "not_unique") or not has_first_state:
        return None
    for name in names:
        del found[0].unknowns[name], found[0].standard_errors[name]
    found[0]._values = found[0]._values.detached()  # its slabs need the unknowns that are gone
    return found
