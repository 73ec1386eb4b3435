"""Collocation at Gauss's points in each cell, with mortars between the cells.

An equation of order m holds at m fewer points than a cell has nodes, which leaves the cell's
highest corner modes open. The three schemes here differ in how they settle those.
"""

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.geometry._shapes import Face, fixed
from bwler.pde._residual import Residual
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import ROUGH
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._interfaces import Interfaces
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._orders import highest_orders, orders_in_chart
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block
from bwler.solver.discretise._rules import Gauss, Kind
from bwler.solver.discretise._systems import InstantSystem
from bwler.solver.factors._sparse_qr import LEAST_PIVOT, SparseQR
from bwler.solver.linear._factor import Factor
from bwler.solver.linear._memory import begin_factorising


class Elements(Discretisation):
    """Lightly weighted oversampling points settle the corner modes. It suits any system."""

    description = "oversampled collocation on cells"
    is_traceable = True

    def _orders(self, residual: Residual | None) -> np.ndarray:
        """By how many points a residual has fewer than there are nodes, along each axis."""
        if residual is not None and residual.is_equation and residual.outputs:
            return highest_orders(residual.terms, self.mesh)
        return orders_in_chart(self.system, self.mesh).max(0)

    def _kind(self, residual: Residual | None, k: int, order: int) -> Kind:
        """Where a residual goes along an axis with polynomials."""
        is_equation = residual is not None and residual.is_equation
        if self.system.domain.names[k] != TIME:
            is_partial = residual is not None and residual.where is not None
            return (
                "nodes"
                if is_partial and k in self.mesh.straight_axes
                else Gauss(order, False, True)
            )
        if not is_equation:
            return "nodes"
        # For waves, Gauss's points would amplify the fastest modes.
        return "inner" if order > 1 else Gauss(order, order == 1, True)

    def kinds(self, residual: Residual | None) -> tuple[Kind, ...]:
        orders = self._orders(residual).tolist()
        kinds = [self._kind(residual, k, order) for k, order in enumerate(orders)]
        is_equation = residual is not None and residual.is_equation
        for k, basis in enumerate(self.mesh.bases):
            if basis.periodic or basis.stencil:
                kinds[k] = "inner" if is_equation and self.system.order(k) else "nodes"
        return tuple(kinds)

    def interfaces(self) -> Iterator[Block]:
        return Interfaces(self.system, self.layout, self.kinds(None)).blocks()

    def _face_points(self, orders: np.ndarray) -> np.ndarray:
        """`(cells, axes)`: the points along each axis of a cell's faces."""
        return self.mesh.counts

    def _fronts(self, unknowns: np.ndarray, interfaces: np.ndarray) -> tuple[np.ndarray, float]:
        """Gives the arguments `more_rows` and `share` of `_cost.nested_dissection`."""
        return 0 * unknowns, 1.0

    def forecast(self) -> tuple[float, float]:
        """Forecasts the operations and the bytes of the sparse QR."""
        mesh = self.mesh
        orders = orders_in_chart(self.system, self.mesh)
        is_split = mesh.is_split
        points = self._face_points(orders.max(0)).clip(1).astype(float)
        unknowns = len(orders) * mesh.counts.prod(1, float)
        interfaces = 2 * (points.prod(1)[:, None] / points * orders.sum(0) * is_split).sum(1)
        more_rows, share = self._fronts(unknowns, interfaces)
        dims = max(is_split.sum(), 1)
        return _cost.nested_dissection(unknowns, interfaces, more_rows, dims, share)

    def cost(self) -> Cost:
        return _cost.sparse_qr(*self.forecast())

    def _planned(self, jacobian: Jacobian, damping: float) -> SparseQR:
        """Plans the sparse QR. Data leave a residual that must be least, which rules out chords."""
        return SparseQR(jacobian, damping, LEAST_PIVOT, has_chords=not self.system.observations)

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        factor = self._planned(jacobian, damping)
        if factor.cost.bytes > _cost.LARGE:
            self.forget(also_factors=False)
        begin_factorising(self.mesh, self.device, factor.cost, monitor)
        factor.factorise(monitor)
        return factor

    def mode_error(self, mode: Tensor) -> float:
        """An evolution's first mesh is one smooth cell, as good for this as `OneElement` is."""
        is_one_cell = self.mesh.is_single and isinstance(self.system, InstantSystem)
        return max(self.mesh.tails(mode)) if is_one_cell and self.system.domain.space else 0.0


class _Determined(Elements):
    """A scheme for elliptic or parabolic systems. Gauss's points fix all but the corner modes."""

    is_elliptic = True

    @functools.cached_property
    def _has_whole_start(self) -> bool:
        """Whether every cell gets each field at its first time, and so can oversample it there.

        It would otherwise miss data that have a kink, which the equation smooths at once.
        """
        starts = filter(self._is_start, self.system.conditions)
        outputs = sum(start.outputs or len(start.terms) for start in starts)
        is_whole = outputs == len(self.system.fields)
        return is_whole and not np.ptp(self.mesh.lower[:, self.system.time_axis])

    def _is_start(self, residual: Residual) -> bool:
        return residual.faces == (((self.system.time_axis, 0),),) and residual.where is None

    def _oversamples(self, residual: Residual) -> bool:
        return self._is_start(residual) and self._has_whole_start

    def _kind(self, residual: Residual | None, k: int, order: int) -> Kind:
        is_radau = self.system.domain.names[k] == TIME and order == 1
        return Gauss(order, is_radau, residual is not None and self._oversamples(residual))

    def _face_points(self, orders: np.ndarray) -> np.ndarray:
        return self.mesh.counts - orders

    def plain_error(self, tol: float) -> float:
        return tol

    def has_extra_conditions(self) -> bool:
        system = self.system
        counts = Counter[Face]()
        for condition in (c for c in system.conditions if c.where is None):
            counts.update(dict.fromkeys(condition.faces, condition.outputs))
        walls = (n for face, n in counts.items() if system.time_axis not in dict(fixed(face)))
        return len(system.domain.space) > 1 and 2 * max(walls, default=0) > sum(system.space_orders)


class MixedElements(_Determined):
    """A mixed derivative, as on any curved cell, sees the corner modes. Dropping them is unstable.

    So the equations alone are oversampled.
    """

    description = "collocation at Gauss's points on cells, with oversampled equations"

    def _oversamples(self, residual: Residual) -> bool:
        return residual.is_equation or super()._oversamples(residual)

    def interfaces(self) -> Iterator[Block]:
        space = self.system.domain.space
        return Interfaces(self.system, self.layout, self.kinds(None), space).blocks()

    @functools.cached_property
    def _energies(self) -> np.ndarray:
        """The root of the energy that a misfit of 1 stands for in each cell, over the least one.

        Unweighted, oversampling points would be met at the cost of the equation in thin cells.
        Heavier rows than these would cost the factorisation more digits than they gain.
        """
        extents = self.mesh.proportions[:, self.mesh.domain.space]
        if extents.shape[1] < 2:
            return np.ones(len(extents))
        roots = np.sqrt(extents.prod(1) / extents.min(1) ** max(self.system.space_orders))
        return np.minimum(roots / roots.min(), 1 / ROUGH)

    def _point_weights(self, points: Points) -> np.ndarray:
        return super()._point_weights(points) * self._energies[points.owners]


class SquareElements(_Determined):
    """The corner modes vanish on every line of Gauss's points, and are dropped.

    The system is then square, and its factorisation the fastest.
    """

    description = "collocation at Gauss's points on cells"

    def _orders(self, residual: Residual | None) -> np.ndarray:
        if residual is not None and residual.is_equation and residual.terms:
            return highest_orders(residual.terms, self.mesh)
        return super()._orders(residual)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The coefficients that are among the last `order` along at most one axis."""
        mesh = self.mesh
        time = self.system.time_axis
        tops = (
            (mesh.indices(k) >= mesh.per_cell(mesh.counts[:, k] - order)).astype(np.int8)
            * np.int8(k != time or not self._has_whole_start)
            for k, order in enumerate(orders_in_chart(self.system, mesh)[0])
        )
        return (functools.reduce(np.add, tops) < 2)[mesh.within(mesh.counts)]

    @functools.cached_property
    def _mask(self) -> Tensor | None:
        return None if self.used.all() else torch.from_numpy(self.used)

    def restricted(self, x: Tensor) -> Tensor:
        return x if self._mask is None else x * self._mask.to(x.device)

    def checked(self) -> Discretisation:
        """Falls back on `Elements` if rows are lacking, as where an equation degenerates."""
        if sum(block.height for block in self.blocks) >= self.shape[0] * self.used.sum():
            return self
        return Elements(self.system, self.mesh, self.device, self.layout)

    def _fronts(self, unknowns: np.ndarray, interfaces: np.ndarray) -> tuple[np.ndarray, float]:
        """The fronts of a square system have half as many rows on their faces."""
        return -interfaces / 2, 0.4
