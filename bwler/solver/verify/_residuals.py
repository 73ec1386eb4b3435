"""What a solution's residual shows at other points than its own."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLOSER
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._scaling import scaling_for
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import NewtonResult

# The points at which the data are screened. They take about as long as a small solve.
_SCREEN_POINTS = 40_000
# The most of them along one axis.
_SCREEN_NODES = 4096
# The most samples along an axis of one cell for its coefficients, as in a square's screen.
MOST_SAMPLES = round(_SCREEN_POINTS**0.5)


class Misfits(NamedTuple):
    """A scaled residual, relative to the solution."""

    by_cell: np.ndarray
    overall: float

    @classmethod
    def of(
        cls, solved: NewtonResult, jacobian: Jacobian, residual: Tensor, counts: np.ndarray
    ) -> "Misfits":
        """Measures a residual. `counts` are the node counts that set the Jacobian's points."""
        mesh = solved.discretisation.mesh
        density = (counts / mesh.counts).prod(1)
        typical = solved.jacobian.norm(solved.scaled) / len(mesh) ** 0.5
        sizes = np.sqrt(jacobian.by_cell(residual) / density)
        by_cell = sizes / typical if typical else (sizes > 0).astype(float)
        return cls(by_cell, float(np.hypot.reduce(np.sqrt(mesh.shares) * by_cell)))


def finite_rows(rows: list[Rows]) -> list[Rows]:
    """Zeroes the rows that are not finite, as at a singular point of the data.

    Those rows then have no say. Nor have those where a field leaves a function's domain.
    """

    def cleaned(one: Rows) -> Rows:
        good = one.finite()
        coefficients = {term: a.where(good, 0) for term, a in one.coefficients.items()}
        return Rows(one.block, one.values.where(good, 0), coefficients)

    return [one if one.mortar or one.is_finite() else cleaned(one) for one in rows]


def scaled_like(solved: NewtonResult, other: Discretisation, rows: list[Rows]) -> Jacobian:
    """Rows at other points than the solution's, scaled as the solution's are."""
    scales = solved.jacobian.scaling.fields
    return other.jacobian(rows, scaling_for(scales, rows, solved.discretisation))


def screen_count(d: int) -> int:
    """The points along each of d axes."""
    return min(round(_SCREEN_POINTS ** (1 / d)), _SCREEN_NODES)


def screen_counts(mesh: Mesh) -> np.ndarray:
    """The node counts whose points are everywhere about as close as a fixed grid's, or closer."""
    count = screen_count(len(mesh.bases))
    lengths = np.diff(mesh.domain.ends)[:, 0]
    for k in mesh.mapping.axes:
        lengths[k] = mesh.lengths[k]
    wanted = np.ceil(count * mesh.extents / lengths).clip(max=count)
    return np.maximum(wanted.astype(int), mesh.counts)


def screen(solved: NewtonResult, fine: Mesh, monitor: Monitor) -> Misfits | None:
    """The residuals that have data, at the points of `screen_counts` if those show more."""
    discretisation = solved.discretisation
    system = discretisation.system
    mesh = discretisation.mesh
    device = discretisation.device
    counts = screen_counts(mesh)
    wanted = tuple(r for r in (*system.equations, *system.conditions) if r.has_data)
    if not wanted or (counts <= CLOSER * fine.counts).all():
        return None
    layout = discretisation.layout.kept("screen", lambda: layout_of(mesh, device, counts))
    blocks = discretisation.placed(layout, wanted)
    rows = finite_rows([one for block in blocks for one in block.linearise(solved.values)])
    if not rows:
        return None
    jacobian = scaled_like(solved, discretisation, rows)
    monitor.work.spend(_cost.discretising() + _cost.sampling(len(jacobian.residual)))
    return Misfits.of(solved, jacobian, jacobian.residual, counts)
