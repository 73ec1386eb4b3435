"""Whether a single element should get more nodes, which its fast solvers favour, or be split."""

import math
from collections.abc import Callable

import numpy as np

from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._thresholds import NO_DIGIT, TWO_DIGITS
from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.adapt._task import LONGEST_AXIS, Task
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.schemes._choice import is_separable
from bwler.solver.verify._residuals import MOST_SAMPLES

# An axis with fewer nodes always grows.
_SHORT = 12
# A forecast of more than this many times the nodes shows slow convergence.
_SLOW = 3.5
# The most nodes along a Fourier axis whose modes are solved apart.
LONGEST_FOURIER = 600


Longest = Callable[[Mesh, int, int], int]


def _wanted(signs: Indicators, k: int, allowed: float, error: float) -> int:
    """Forecasts the nodes that axis k needs, if its coefficients keep falling as they do."""
    n = signs.mesh.most[k]
    local = signs.local[0, k]
    if local > TWO_DIGITS or error > NO_DIGIT:
        return n + n // 2
    more = math.log(max(local / max(allowed, NOISE / 4), 2)) / signs.rate[0, k]
    # With many axes in space, a spare node along each costs more than another pass does.
    return n + (
        max(math.floor(more), 1) if len(signs.mesh.domain.space) > 3 else math.ceil(more) + 1
    )


def longest_in_a_solid(task: Task, mesh: Mesh) -> int:
    """The most nodes along an axis of one element. Panels are faster, if they are separable."""
    halves = split(mesh, can_split(mesh))[0]
    return LONGEST_AXIS * 2 // 3 if is_separable(halves, task.system) else 2 * LONGEST_AXIS


def longest_at_once(task: Task, mesh: Mesh, k: int, n: int) -> int:
    """The most nodes along axis k that are a better choice than cells, judged at n of them."""
    counts = np.where(np.arange(len(mesh.bases)) == k, n, mesh.counts)
    seconds = task.direct_cost(mesh.with_counts(counts)).seconds
    is_periodic = mesh.bases[k].periodic
    is_cheap = seconds < _cost.CHEAP
    if len(mesh.bases) > 2 and task.may_iterate:
        return longest_in_a_solid(task, mesh)
    if task.system.order(k) == 0:  # its nodes are solved apart
        return MOST_SAMPLES * is_cheap
    if is_periodic and task.may_iterate:
        is_steady = task.system.time_axis is None
        return LONGEST_FOURIER if is_steady or seconds < _cost.CHEAP / 2 else LONGEST_AXIS
    return (2 * LONGEST_AXIS if is_cheap else task.longest_axis) * (1 + is_periodic)


def cheap_modes(task: Task, mesh: Mesh) -> int:
    """The nodes below which a Fourier axis grows even if its coefficients do not fall.

    One high mode, or its alias, looks like a sharp front until the axis holds it.
    """
    doubled = mesh.with_counts(mesh.counts * [1 + basis.periodic for basis in mesh.bases])
    is_periodic = any(basis.periodic for basis in mesh.bases)
    is_quick = is_periodic and task.direct_cost(doubled).seconds < _cost.COSTLY
    return LONGEST_FOURIER // 2 if is_quick else _SHORT


def grown(
    system: System,
    signs: Indicators,
    chosen: np.ndarray,
    allowed: float,
    error: float,
    longest: Longest,
    few_modes: int = _SHORT,
) -> Mesh | None:
    """Gives the element with more nodes along the chosen axes, or None if it is better split.

    A Fourier axis with fewer than `few_modes` always grows.
    """
    mesh = signs.mesh
    counts = signs.mesh.counts.copy()
    for k in np.flatnonzero(chosen[0]).tolist():
        n = mesh.most[k]
        wanted = _wanted(signs, k, allowed, error)
        step = min(wanted, 2 * n)
        longer = min(wanted, 4 * n)
        likely = max(step, wanted * 2 // 3)
        if error > NO_DIGIT:
            step = wanted
        # Along an axis with no derivative, nodes cost far less than cells do.
        if system.order(k) == 0 and wanted < _SLOW**2 * n and longer <= longest(mesh, k, longer):
            counts[0, k] = longer
        elif n < (few_modes if mesh.bases[k].periodic else _SHORT) or (
            wanted < (_SLOW + mesh.bases[k].periodic) * n and likely <= longest(mesh, k, likely)
        ):
            counts[0, k] = step
        else:
            return None
    return mesh.with_counts(counts)
