"""How errors grow in an initial-value problem along a space axis, which has no time steps.

A long cell damps a mode that grows quickly, and so does the estimate's. If the solution has dipped
before it grows again, both then agree that it stays near zero.
"""

import math
import sys

import numpy as np

from bwler.geometry._shapes import fixed
from bwler.solver._thresholds import EPSILON, NEGLIGIBLE
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, split
from bwler.solver.verify._residuals import MOST_SAMPLES
from bwler.solver.verify._symbol import polynomial, roots
from bwler.solver.verify._uniqueness import is_initial_value_problem

# A cell follows a growth by this many factors of e for each of its nodes.
_FOLDS_A_NODE = 0.4
# A growth by more factors of e than this would overflow, so no solution has it.
_MOST_FOLDS = math.log(sys.float_info.max)


def _rates(jacobian: Jacobian, x: np.ndarray) -> np.ndarray:
    """Gives the rate of the fastest growth away from the conditions, at the places x."""
    system = jacobian.space.system
    rows = []
    for one in (one for one in jacobian.rows if one.block.residual.is_equation):
        places = one.block.points.coordinates()[:, 0]
        order = places.argsort()
        coefficients = {term: a.numpy(force=True)[order] for term, a in one.coefficients.items()}
        rows.append({term: np.interp(x, places[order], a) for term, a in coefficients.items()})
    ((_, side),) = fixed(system.conditions[0].faces[0])
    symbol = polynomial(rows, len(system.fields), 0, np.zeros((1, 1)))
    exponents = roots(symbol, 1 / jacobian.space.mesh.lengths[0], 1 / NEGLIGIBLE)
    return np.nan_to_num(np.fmax.reduce(exponents.real * (1 - 2 * side), (1, 2)))


def rounding_after_a_dip(jacobian: Jacobian) -> float:
    """The relative error that rounding may leave, if all the modes decay and then some grow."""
    mesh = jacobian.space.mesh
    if not is_initial_value_problem(jacobian):
        return 0.0
    x = np.linspace(*mesh.domain.ends[0], 2 * MOST_SAMPLES)
    ((_, side),) = fixed(jacobian.space.system.conditions[0].faces[0])
    sizes = _rates(jacobian, x)[:: 1 - 2 * side].cumsum() * (x[1] - x[0])
    before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
    depth = (np.minimum(before, after) - sizes).max()
    error = min(EPSILON * math.exp(min(depth, _MOST_FOLDS - 1)), 1.0)
    return error if error > NEGLIGIBLE else 0.0  # a shallower dip is left to the estimate


def following_growth(jacobian: Jacobian, tol: float) -> Mesh | None:
    """Gives a mesh whose cells are short enough to follow the fastest growing mode.

    Gives None if the Jacobian's mesh will do, or if this is no initial-value problem.
    """
    given = mesh = jacobian.space.mesh
    if not is_initial_value_problem(jacobian):
        return None
    x = np.linspace(*mesh.domain.ends[0], 2 * MOST_SAMPLES)
    total = _rates(jacobian, x).clip(0).cumsum() * (x[1] - x[0])
    usual = NodeCounts.of(jacobian.space.system, mesh, tol).usual
    while total[-1] < _MOST_FOLDS:
        folds = np.interp(mesh.upper, x, total) - np.interp(mesh.lower, x, total)
        if not (halved := (folds > _FOLDS_A_NODE * mesh.counts) & can_split(mesh)).any():
            break
        mesh, parents, _ = split(mesh, halved)
        mesh = mesh.with_counts(np.where(halved[parents], usual, mesh.counts))
    return None if mesh is given else balanced(mesh)
