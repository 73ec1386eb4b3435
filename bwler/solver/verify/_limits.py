"""Whether the fields have a limit at the infinite ends of their axes.

The error is measured in the chart, where all that lies far out is too thin to show.
"""

import numpy as np

from bwler.pde._parts import shared, whole_of
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, TWO_DIGITS
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rules import Gauss
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.verify._status import WARN_ABOVE, Status

# A field must have settled where the gap is below this, a million times the scale from the origin.
_FAR = 1e-6
_REMEDY = (
    "On an unbounded axis every field needs a limit. If one grows, give the limit of its slope as "
    "a condition, or subtract the growth. If it oscillates, bound the axis."
)


def _changes(function: GridFunction, k: int, end: float, with_last: bool) -> np.ndarray:
    """How much each field varies far out, and in its last modes in the cells at that end."""
    mesh = function.mesh
    gaps = np.abs(np.stack([mesh.lower[:, k], mesh.upper[:, k]]) - end)
    coeffs = np.moveaxis(mesh.padded(function.coeffs.detach()).abs().cpu().numpy(), 2 + k, -1)
    sizes = coeffs.reshape(*coeffs.shape[:2], -1, mesh.most[k]).max(2)
    first = np.where(
        gaps.max(0) < _FAR,
        1,
        np.where(with_last & (gaps.min(0) == 0), mesh.counts[:, k] - 3, np.inf),
    )
    return (sizes * (np.arange(mesh.most[k]) >= first.clip(1)[:, None])).max((1, 2))


def _unsettled(
    system: System, function: GridFunction, tol: float, is_final: bool, end: tuple[int, int]
) -> np.ndarray:
    """Gives the fields that have no limit at one infinite end, which is an axis and a side."""
    mesh = function.mesh
    layout = layout_of(mesh, function.coeffs.device)
    cells = np.arange(len(mesh))
    points = layout.gridded(cells, [Gauss(0)] * len(mesh.bases), layout.spans(len(mesh)))
    weights = points.shares * mesh.shares[points.owners]
    sizes = shared(points.values(function.coeffs).abs().cpu().numpy() @ weights, system.fields)
    # A field that is so far below the largest may be nothing but error.
    is_judged = sizes > min(MARGIN**2 * tol, TWO_DIGITS) * sizes.max()
    k, side = end
    changes = _changes(function, k, system.domain.ends[k][side], is_final) * is_judged
    is_open = changes * system.strictness > 3 * tol * sizes
    return np.flatnonzero(is_open & (changes > TWO_DIGITS * sizes))


def without_limit(
    system: System, function: GridFunction, tol: float, is_final: bool
) -> Status | None:
    """Gives a failure if some field, of any mode, has no limit at an infinite end.

    Unless the mesh `is_final`, a wide cell at the end may only be short of nodes.
    """
    for end in system.domain.infinite_ends:
        for mode in function.coeffs.split(len(system.fields)):
            for field in _unsettled(system, GridFunction(function.mesh, mode), tol, is_final, end):
                name, place = whole_of(system.fields[field]), system.domain.describe((end,))
                return Status("no_solution", f"{name} has no limit at {place}. {_REMEDY}")
    return None


def with_limits(
    system: System, function: GridFunction, status: Status, tol: float | None
) -> Status:
    """Gives the final status, once the limits at infinite ends are checked too."""
    if not system.domain.stretches or status.name == "not_unique":
        return status
    failure = without_limit(system, function, tol or WARN_ABOVE, status.name == "converged")
    return failure or status._replace(message=f"{status.message} {_REMEDY}")
