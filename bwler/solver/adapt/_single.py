"""Whether a single element should get more nodes, which its fast solvers favour, or be split."""

import math
from collections.abc import Callable

import numpy as np

from bwler.pde._system import System
from bwler.solver._thresholds import NO_DIGIT
from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.adapt._solver import Solver
from bwler.solver.mesh._mesh import Mesh

# Coefficients that have not fallen below this give no forecast.
_UNRESOLVED = 1e-2
# An axis with fewer nodes always grows.
_SHORT = 12
# A forecast of more than this many times the nodes shows slow convergence: along an axis with
# derivatives, and along one without, where nodes cost far less than cells do.
_SLOW, _SLOW_WITHOUT = 3.5, 12
# A factorisation this quick, in a laptop's seconds, allows longer axes.
_QUICK = 0.1
# One this quick allows a Fourier axis to double on mere suspicion.
_QUICK_MODES = 0.3
# The most nodes along an axis: usually, and where they are cheap; along an axis with no derivative;
# and along a Fourier axis whose modes are solved apart.
_LONGEST, _LONGEST_CHEAP, _LONGEST_UNCOUPLED, _LONGEST_FOURIER = 64, 128, 200, 600


Longest = Callable[[Mesh, int, int], int]


def _wanted(found: Indicators, k: int, level: float, error: float) -> int:
    """The nodes that it would need if its coefficients kept falling as they do."""
    n, local = found.mesh.most[k], found.local[0, k]
    if local > _UNRESOLVED or error > NO_DIGIT:
        return n + n // 2
    return n + math.ceil(math.log(max(local / max(level, NOISE / 4), 2)) / found.rate[0, k]) + 1


def longest_at_once(solver: Solver, mesh: Mesh, k: int, n: int) -> int:
    """The most nodes along axis k that are a better choice than cells, judged at n of them."""
    counts = np.where(np.arange(len(mesh.bases)) == k, n, mesh.counts)
    seconds = solver.direct_cost(mesh.with_counts(counts)).seconds
    if len(mesh.bases) > 2 and solver.may_iterate:
        return _LONGEST_CHEAP
    if solver.system.is_eigenproblem and not mesh.bases[k].periodic:  # it has no faster solver
        return _LONGEST_CHEAP * (seconds < _QUICK)
    if solver.system.order(k) == 0:
        return _LONGEST_UNCOUPLED * (seconds < _QUICK)
    if mesh.bases[k].periodic and solver.may_iterate:
        return (
            _LONGEST_FOURIER
            if solver.system.time_axis is None or seconds < _QUICK / 2
            else _LONGEST
        )
    return (_LONGEST_CHEAP if seconds < _QUICK else _LONGEST) * (1 + mesh.bases[k].periodic)


def cheap_modes(solver: Solver, mesh: Mesh) -> int:
    """The nodes below which a Fourier axis grows even if its coefficients do not fall.

    One high mode, or its alias, looks like a sharp front until the axis holds it.
    """
    doubled = mesh.with_counts(mesh.counts * [1 + basis.periodic for basis in mesh.bases])
    is_periodic = any(basis.periodic for basis in mesh.bases)
    is_quick = is_periodic and solver.direct_cost(doubled).seconds < _QUICK_MODES
    return _LONGEST_FOURIER // 2 if is_quick else _SHORT


def grown(
    system: System,
    found: Indicators,
    chosen: np.ndarray,
    level: float,
    error: float,
    longest: Longest,
    few_modes: int = _SHORT,
) -> Mesh | None:
    """With more nodes along the chosen axes. None if one of those is better split.

    A Fourier axis with fewer than `few_modes` always grows.
    """
    mesh, counts = found.mesh, found.mesh.counts.copy()
    for k in np.flatnonzero(chosen[0]).tolist():
        n, wanted = mesh.most[k], _wanted(found, k, level, error)
        step = min(wanted, 2 * n)
        longer, likely = min(wanted, 4 * n), max(step, wanted * 2 // 3)
        if error > NO_DIGIT:
            step = wanted
        if (
            system.order(k) == 0
            and wanted < _SLOW_WITHOUT * n
            and longer <= longest(mesh, k, longer)
        ):
            counts[0, k] = longer
        elif n < (few_modes if mesh.bases[k].periodic else _SHORT) or (
            wanted < (_SLOW + mesh.bases[k].periodic) * n and likely <= longest(mesh, k, likely)
        ):
            counts[0, k] = step
        else:
            return None
    return mesh.with_counts(counts)
