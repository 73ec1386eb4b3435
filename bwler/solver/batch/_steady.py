"""A batch on one mesh that covers the whole domain."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, SAMPLES
from bwler.solver.adapt._task import Task
from bwler.solver.batch._newton import (
    Equations,
    Linearised,
    Newton,
    have_same_slopes,
    with_gradient,
)
from bwler.solver.batch._plan import Patches, Plan, UnsharedError
from bwler.solver.batch._rows import BatchRows, Products
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._spaces import unknowns_of
from bwler.solver.batch._tables import as_quintics
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._rows import Outputs
from bwler.solver.factors._diagonalised import DiagonalisedFactor
from bwler.solver.factors._iterated import IteratedFactor
from bwler.solver.factors._sparse_lu import SparseLU
from bwler.solver.factors._two_level import TwoLevelFactor
from bwler.solver.galerkin._bordered import BorderedJacobian, inner_of, with_border
from bwler.solver.galerkin._diagonalised import is_separable
from bwler.solver.inverse._sensitivity import Response
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.schemes._choice import discretise
from bwler.solver.schemes._galerkin import Galerkin, TwoLevelGalerkin

Map = Callable[[Tensor], Tensor]


def left_inverse(matrix: Tensor) -> Tensor:
    """That of least squares, for each of some matrices with full column rank."""
    q, r = torch.linalg.qr(matrix)
    return torch.linalg.solve_triangular(r, q.mH, upper=True)


def is_dense(grid: Discretisation, samples: int) -> bool:
    """Whether a dense inverse costs less than so many single solves, which take some 50 ms each."""
    seconds = _cost.arithmetic(8.0 * grid.unknowns**3)
    return grid.unknowns < 5 * SAMPLES and seconds < _cost.TRIVIAL * max(samples, MARGIN)


class SteadyPlan(Plan):
    """Its inverse is that of one Jacobian: the discretisation's own, at some coefficients.

    Its `details` name the parameters that it takes `as_quintics`.

    Args:
        is_shared: Whether all the samples are expected to have that Jacobian.
    """

    def __init__(
        self,
        grid: Discretisation,
        at: Tensor,
        monitor: Monitor,
        is_linear: bool,
        is_shared: bool,
        may_be_dense: bool = True,
    ) -> None:
        self.grid = grid
        self.is_linear = is_linear
        self.unknowns = unknowns_of(grid)
        self.rows = BatchRows(self.unknowns, grid.blocks, None)
        self.points = self.rows.points
        self.jacobian = grid.jacobian_at(at)
        self.units = self.jacobian.units
        self.start = self.scaled(at[None])
        self.is_direct = True
        if isinstance(grid, Galerkin):
            self.method = "galerkin"
            self._inverse, solver = self._sparse_inverse(grid, self.jacobian, monitor, is_shared)
        elif may_be_dense:
            self._inverse, solver = self._dense_inverse(self.jacobian), "a dense QR factorisation"
        else:
            self._inverse, solver = self._one_by_one(self.jacobian, monitor)
        self.description = f"{grid.description}, solved by {solver}"

    @classmethod
    def fixed(cls, task: Task, patches: Patches, details: Any) -> Plan:
        (patch,) = patches
        grid = discretise(task.system, patch.mesh, task.device)
        is_small = is_dense(grid, SAMPLES // MARGIN)
        if (
            not (is_small or isinstance(grid, Galerkin))
            and grid.cost().seconds > MARGIN * _cost.COSTLY
        ):
            grid = grid.matrix_free() or grid
        plan = cls(grid, patch.coeffs, task.monitor, task.is_linear(patch.mesh), True, is_small)
        plan.details = details
        return plan

    def _dense_inverse(self, jacobian: Jacobian) -> Map:
        grid = self.grid
        used = torch.from_numpy(np.flatnonzero(np.tile(grid.used, grid.shape[0]))).to(grid.device)
        identity = torch.eye(grid.unknowns, dtype=torch.float64, device=grid.device)[used]
        matrix = jacobian.apply(identity.unflatten(1, grid.shape)).T
        if matrix.shape[0] < matrix.shape[1]:
            raise UnsharedError("the problem has too few conditions")
        inverse = matrix.new_zeros(len(matrix), grid.unknowns)
        inverse[:, used] = (left_inverse(matrix) * jacobian.weights).T
        return lambda rows: rows @ inverse

    def _one_by_one(self, jacobian: Jacobian, monitor: Monitor) -> tuple[Map, str]:
        """A single solve's own factor, which takes one sample at a time."""
        response = Response(self.grid, jacobian, None, monitor)

        def inverse(rows: Tensor) -> Tensor:
            changes = torch.stack([*map(response, rows.flatten(0, -2) * jacobian.weights)])
            return (-changes / self.units).view(*rows.shape[:-1], -1)

        return inverse, response.factor().description

    def _sparse_inverse(
        self, grid: Galerkin, jacobian: Jacobian, monitor: Monitor, is_shared: bool
    ) -> tuple[Map, str]:
        """Fast diagonalisation is cheaper to apply. An exact factor needs no iteration."""
        is_costly = Galerkin.cost(grid).seconds > _cost.COSTLY
        is_modal = len(grid.mesh.domain.space) > 1 and is_separable(grid)
        has_cycle = is_costly and isinstance(grid.matrix_free(), TwoLevelGalerkin)
        factor: IteratedFactor | SparseLU
        if has_cycle or (is_modal and (is_costly or not is_shared)):
            factor = (TwoLevelFactor if has_cycle else DiagonalisedFactor)(jacobian, monitor)
            self.is_direct = False
        else:
            monitor.work.expect_memory(2 * grid.cost().bytes)
            factor = SparseLU(jacobian, 0.0, monitor)
        solve = factor.on_batch()
        whole = with_border(jacobian, solve, solve)[0]

        def inverse(rows: Tensor) -> Tensor:
            scaled = rows * self.weights
            if isinstance(jacobian, BorderedJacobian):
                inner, constraints = jacobian.parts(scaled)
                scaled = torch.cat([jacobian.balanced(inner), constraints], -1)
            return whole(scaled)

        return inverse, factor.description

    @functools.cached_property
    def weights(self) -> Tensor:
        """The scales of the rows."""
        jacobian = self.jacobian
        if not isinstance(self.grid, Galerkin):
            return jacobian.weights
        inner = inner_of(jacobian)
        return torch.cat([inner.row_scales, jacobian.weights[len(inner.weights) :]])

    def scaled(self, coeffs: Tensor) -> Tensor:
        """From coefficients `(samples, fields, size)` to the unknowns."""
        return (self.unknowns.of(coeffs) / self.units).flatten(1)

    def fields(self, z: Tensor) -> Tensor:
        return z.unflatten(-1, (len(self.units), -1)) * self.units

    def _equations(self, samples: Samples) -> Equations:
        used = self.unknowns.used
        return Equations(
            self.rows,
            samples,
            [0.0],
            lambda rows: self._inverse(rows.squeeze(-3)),
            lambda z: self.fields(z).unsqueeze(-4),
            used=None if used is None else used.repeat(len(self.units)),
        )

    def equations(self, samples: Samples) -> Equations:
        return replace(
            self._equations(samples), rebalance=self._rebalancing, is_exact=self._is_exact
        )

    def _is_exact(self, outputs: list[Outputs]) -> bool:
        return self.is_direct and all(map(have_same_slopes, outputs, self.reference))

    @functools.cached_property
    def reference(self) -> list[Outputs]:
        """The outputs and the slopes of its own Jacobian."""
        own = Samples(self.grid.system.parameters, 1, self.grid.device)
        with torch.no_grad():
            return Linearised(self._equations(own), self.start).outputs

    def conductivity(self, outputs: list[Outputs]) -> Tensor | None:
        """The size of the fluxes' slopes in the gradients, if the form is weak."""
        if not (isinstance(self.grid, Galerkin) and self.grid.form.is_weak):
            return None
        fluxes = outputs[0][len(self.units) :]
        sizes = [a.abs() for _, slopes in fluxes for term, a in slopes.items() if any(term[1])]
        return functools.reduce(torch.add, sizes) if sizes else None

    def _rebalancing(self, outputs: list[Outputs]) -> list[Products] | None:
        """Gives the Jacobian A in which the conductivity is as far below P's as theirs is above.

        P A P then inverts the leading part of each sample's own, wherever that is smooth.
        """
        own = self.conductivity(outputs)
        usual = None if own is None else self.conductivity(self.reference)
        if own is None or usual is None:
            return None
        ratio = usual / own
        least, most = ratio.amin(2), ratio.amax(2)
        if not (most > MARGIN * least).any():
            return None
        ratio = ratio.nan_to_num(1, 1, 1).clamp(NEGLIGIBLE, 1 / NEGLIGIBLE)
        cells, *walls = self.reference
        count = len(self.units)
        fluxes = [(x, {t: a * ratio for t, a in slopes.items()}) for x, slopes in cells[count:]]
        return self.rows.products([cells[:count] + fluxes, *walls])

    def patches(self, z: Tensor) -> Patches:
        coeffs = self.unknowns.coefficients(self.fields(z))
        return [GridFunction(self.grid.mesh, coeffs.flatten(0, 1))]

    def first(self, samples: Samples, guess: Patches | None) -> Tensor:
        if guess is not None:
            z = self.scaled(guess[0].coeffs.detach().unflatten(0, (-1, len(self.units))))
        else:
            z = torch.zeros_like(self.start) if self.is_linear else self.start
        return z.expand(len(samples), -1)

    def solve(
        self, samples: Samples, accuracy: float, guess: Patches | None
    ) -> tuple[Patches, Tensor]:
        samples = as_quintics(samples, self.details)
        newton = Newton(accuracy, self.is_linear, verifies=True)
        z, is_solved, linear = newton.run(self.equations(samples), self.first(samples, guess))
        return self.patches(with_gradient(z, linear, accuracy)), is_solved
