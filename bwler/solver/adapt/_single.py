"""Whether a single element should get more nodes, which its fast solvers favour, or be split."""

import math

import numpy as np

from bwler.solver.adapt._attempt import Attempt, Solver
from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.verify._estimate import HOPELESS

# Coefficients that have not fallen below this give no forecast.
_UNRESOLVED = 1e-2
# An axis with fewer nodes always grows.
_SHORT = 12
# A forecast of more than this many times the nodes shows slow convergence: along an axis with
# derivatives, and along one without, where nodes cost far less than cells do.
_SLOW, _SLOW_WITHOUT = 3.5, 12
# A factorisation this quick, in a laptop's seconds, allows longer axes.
_QUICK = 0.1


def _wanted(attempt: Attempt, found: Indicators, k: int, level: float) -> int:
    """The nodes that it would need if its coefficients kept falling as they do."""
    n, error = found.mesh.most[k], found.local[0, k]
    if error > _UNRESOLVED or attempt.estimate.error > HOPELESS:
        return n + n // 2
    return n + math.ceil(math.log(max(error / max(level, NOISE / 4), 2)) / found.rate[0, k]) + 1


def _longest(solver: Solver, mesh: Mesh, k: int, n: int) -> int:
    """The most nodes along axis k that are a better choice than cells, judged at n of them."""
    counts = np.where(np.arange(len(mesh.bases)) == k, n, mesh.counts)
    seconds = solver.direct_cost(mesh.with_counts(counts)).seconds
    if len(mesh.bases) > 2 and solver.may_iterate:
        return 128
    if solver.system.order(k) == 0:
        return 200 * (seconds < _QUICK)
    if mesh.bases[k].periodic and solver.may_iterate:
        return 600 if solver.system.time_axis is None or seconds < _QUICK / 2 else 64
    return (128 if seconds < _QUICK else 64) * (1 + mesh.bases[k].periodic)


def grown(
    solver: Solver, attempt: Attempt, found: Indicators, chosen: np.ndarray, level: float
) -> Mesh | None:
    """With more nodes along the chosen axes. None if one of those is better split."""
    mesh, counts = found.mesh, found.mesh.counts.copy()
    for k in np.flatnonzero(chosen[0]).tolist():
        n, wanted = mesh.most[k], _wanted(attempt, found, k, level)
        # Coefficients often fall ever faster, so a forecast of a little too many gets its chance.
        step = min(wanted, 2 * n, n + max((wanted - n) * 5 // 6, _SHORT))
        longer, likely = min(wanted, 4 * n), max(step, wanted * 2 // 3)
        if attempt.estimate.error > HOPELESS:
            step = wanted
        if (
            solver.system.order(k) == 0
            and wanted < _SLOW_WITHOUT * n
            and longer <= _longest(solver, mesh, k, longer)
        ):
            counts[0, k] = longer
        elif n < _SHORT or (
            wanted < (_SLOW + mesh.bases[k].periodic) * n
            and likely <= _longest(solver, mesh, k, likely)
        ):
            counts[0, k] = step
        else:
            return None
    return mesh.with_counts(counts)
