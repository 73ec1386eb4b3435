"""Galerkin's form on continuous elements, for equations of second order in space."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.models._autograd import Term
from bwler.pde._chain import shifted
from bwler.pde._parts import wholes
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import TWO_DIGITS
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._layout import Layout
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Block, Rows
from bwler.solver.discretise._rules import Gauss, Kind
from bwler.solver.discretise._scaling import Scaling, reach
from bwler.solver.factors._diagonalised import DiagonalisedFactor
from bwler.solver.factors._sparse_lu import SparseLU, forecast_on
from bwler.solver.factors._two_level import TwoLevelFactor
from bwler.solver.galerkin._blocks import (
    Tested,
    blocks_of,
    continuous_on,
    is_closer,
    rule_in_cells,
)
from bwler.solver.galerkin._bordered import BorderedJacobian, inner_of
from bwler.solver.galerkin._diagonalised import is_separable
from bwler.solver.galerkin._form import Form, form_of
from bwler.solver.galerkin._jacobian import TestedJacobian, Testing
from bwler.solver.linear._factor import Factor
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._trials import small_element


def _summed(rows: list[Rows], space: Sequence[int]) -> Iterator[Rows]:
    """Adds to each source the leading part of the divergence of its flux."""
    count = len(rows) // (1 + len(space))
    for i, source in enumerate(rows[:count]):
        coefficients: dict[Term, Tensor] = dict(source.coefficients)
        for k, flux in zip(space, rows[count + i :: count], strict=True):
            for term, a in flux.coefficients.items():
                outer = shifted(term, k)
                coefficients[outer] = coefficients[outer] + a if outer in coefficients else a
        yield source._replace(coefficients=coefficients)


def _as_flux(wall: Rows, fluxes: Sequence[Rows]) -> Rows:
    """Gives a wall's rows the sizes of the flux's slopes, which its condition has cancelled."""
    coefficients = dict(wall.coefficients)
    for term, a in (pair for flux in fluxes for pair in flux.coefficients.items()):
        coefficients[term] = a.abs().max().expand_as(wall.values)
    return wall._replace(coefficients=coefficients)


def is_coupled(system: System) -> bool:
    """Whether fields share mixed derivatives, as in elasticity. No separable operator has those."""
    is_mixed = any(equation.is_mixed(system.domain.space) for equation in system.equations)
    return is_mixed and len(wholes(system.fields)) > 1


class Galerkin(Discretisation):
    """A square system, whose rows are integrals against the continuous functions."""

    description = "Galerkin's form on continuous elements"
    is_elliptic = True
    is_traceable = True

    @property
    def form(self) -> Form:
        form = form_of(self.system)
        assert isinstance(form, Form)
        return form

    def kinds(self, residual: Residual | None) -> tuple[Kind, ...]:
        """It has no rows at points, so these serve only to look at the residuals."""
        return tuple("nodes" if basis.periodic else Gauss(0) for basis in self.mesh.bases)

    def interfaces(self) -> Iterator[Block]:
        return iter(())

    @functools.cached_property
    def blocks(self) -> list[Block]:
        tested = blocks_of(self.system, self.form, self.layout, self.layout)
        return [*tested, *self.placed(self.layout, self.form.pins), *self.constraints()]

    def check_conditions(self) -> None:
        """Its blocks have checked them."""

    def of(self, system: System) -> Discretisation:
        if system.residuals == self.system.residuals:
            system.memo["form"] = self.form
        return super().of(system)

    def as_typed(self, rows: list[Rows]) -> list[Rows]:
        first = rows[0].block
        if not (self.form.is_weak and isinstance(first, Tested) and first.residual.is_equation):
            return rows
        fields = len(self.form.fields)
        count = fields * (1 + len(self.system.domain.space))
        typed = [*_summed(rows[:count], self.system.domain.space)]
        for block, own in itertools.groupby(rows[count:], lambda one: one.block):
            outflows = block.outflows if isinstance(block, Tested) else ()
            for one, i in itertools.zip_longest(own, outflows):
                typed.append(one if i is None else _as_flux(one, rows[fields + i : count : fields]))
        return typed

    def restricted(self, x: Tensor) -> Tensor:
        continuous = continuous_on(self.layout)
        x = continuous.projected(x)
        if not self.form.multipliers:
            return x
        by_field = x.reshape(-1, *self.shape)
        is_lower = x.new_tensor([f in self.form.multipliers for f in range(self.shape[0])]) > 0
        return continuous.lowered(by_field).where(is_lower[:, None], by_field).view(x.shape)

    def closing(self, x: Tensor) -> Tensor:
        return self.restricted(x) - x if continuous_on(self.layout).hangs else super().closing(x)

    @property
    def quadrature(self) -> list[tuple[Points, Tensor]]:
        rule = rule_in_cells(self.layout)
        return [(rule.points, rule.points.tensor(rule.weights / rule.weights.sum()))]

    def jacobian(self, rows: list[Rows], scaling: Scaling) -> Jacobian:
        is_square = isinstance(rows[-1].block, Tested)
        return (TestedJacobian if is_square else BorderedJacobian)(self, rows, scaling)

    def forecast(self) -> tuple[float, float]:
        """Forecasts the operations and the entries of the sparse LU."""
        return forecast_on(self.mesh, self.shape[0])

    def cost(self) -> Cost:
        flops, entries = self.forecast()
        share = 1 / 2 if self.system.memo.get("was symmetric") else 1
        return _cost.sparse_lu(share * flops, share * entries).plus(
            _cost.tested_rows(self.unknowns)
        )

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        factor = SparseLU(jacobian, damping, monitor)
        self.system.memo["was symmetric"] = factor.is_symmetric
        return factor

    def matrix_free(self) -> Discretisation | None:
        """In the plane, a factorisation is the faster where materials would slow the iteration."""
        d = len(self.system.domain.space)
        if d < 2 or (d == 2 and self.system.fluxes) or self.form.multipliers:
            return None
        if is_separable(self) and (d < 3 or not is_coupled(self.system)):
            return SeparableGalerkin(self.system, self.mesh, self.device, self.layout)
        if d < 3 or any(basis.periodic for basis in self.mesh.bases):
            return None
        return TwoLevelGalerkin(self.system, self.mesh, self.device, self.layout)

    def singular_power(self, jacobian: Jacobian) -> float:
        """A solution that goes as r^λ has an error that goes as the nodes to the power -4λ.

        At a slit λ is 1/2. Where materials meet, Piccinini and Spagnolo (1972) have bounded it.
        """
        least = 4 / math.pi * math.atan(jacobian.contrast() ** -0.5)
        return 4 * min(max(least, TWO_DIGITS), 1 / 2)

    def plain_error(self, tol: float) -> float:
        """Cubics have too few coefficients to show their error."""
        return tol if max(self.mesh.most) > 4 else super().plain_error(tol)

    def violation(self, jacobian: Jacobian, values: Tensor) -> float:
        """No condition is one too many, and so each can be met."""
        return 0.0

    def imbalance(self, jacobian: Jacobian, scaled: Tensor, residual: Tensor) -> float:
        return self.false_source(jacobian, scaled)

    def has_constraints(self) -> bool:
        return super().has_constraints() or bool(self.form.pins)

    def false_source(self, jacobian: Jacobian, scaled: Tensor) -> float:
        """The false sources that its constraints need, beside the equations' terms."""
        if not isinstance(jacobian, BorderedJacobian):
            return 0.0
        inner = jacobian.inner
        outputs, _ = jacobian.parts(self.residual(scaled * jacobian.units))
        false_source = jacobian.false_source(inner.combined(outputs))
        sizes = (false_source.abs() / inner.row_scales).where(~inner.is_held, 0)
        by_field = sizes.view(self.shape[0], -1).sum(1)
        scales = (jacobian.scaling.fields * max(scaled.abs().max().item(), 1.0)).tolist()
        volume = rule_in_cells(self.layout).weights.sum()
        ratios = []
        for field, rows in zip(self.form.fields, self.as_typed(inner.rows), strict=False):
            usual = sum(a * scales[f] for f, a in reach(rows, self.mesh).items())
            ratios.append(
                by_field[field].item() / volume / (usual + rows.values.abs().mean().item())
            )
        return max(ratios)

    def missed_integrals(
        self, jacobian: Jacobian, x: Tensor, dense: Layout, monitor: Monitor
    ) -> Tensor:
        """Gives the change of the scaled rows at x, if those with data take a layout's points."""
        blocks = blocks_of(self.system, self.form, dense, self.layout)
        if not blocks:
            return torch.zeros_like(jacobian.residual)
        with_data = {block.residual for block in blocks}
        inner = inner_of(jacobian)
        cells = is_closer(dense)
        own = [
            values * block.points.tensor(cells[block.points.owners] & (block.residual in with_data))
            for block, values, _, _ in inner.rows
        ]
        closer = torch.cat([output for block in blocks for output in block.outputs(x)])
        monitor.work.spend(_cost.discretising() + _cost.sampling(len(closer)))
        testing = Testing(blocks, inner.continuous, self.shape[0])
        sums = testing(closer.nan_to_num(0, 0, 0))
        change = sums * inner.row_scales - inner.combined(torch.cat(own))
        return pad(change, (0, len(jacobian.residual) - len(change)))


class SeparableGalerkin(Galerkin):
    """The same on a product of panels in a box, solved matrix-free."""

    is_traceable = False
    rounding_misfit = 0.0

    def cost(self) -> Cost:
        return _cost.separable_solve(self.unknowns)

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        return DiagonalisedFactor(jacobian, monitor)

    def stand_in_mesh(self) -> Mesh | None:
        return small_element(self.system, self.mesh)


class TwoLevelGalerkin(Galerkin):
    """The same on any cells of a solid, solved matrix-free."""

    rounding_misfit = 0.0

    def cost(self) -> Cost:
        return _cost.two_level_solve(self.unknowns)

    def factorise(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> Factor:
        return TwoLevelFactor(jacobian, monitor)

    def stand_in_mesh(self) -> Mesh | None:
        return self.mesh.with_counts(self.mesh.counts.clip(max=3))
