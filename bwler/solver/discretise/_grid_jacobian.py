"""The Jacobian in a single element, whose rows lie on grids."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from bwler.models._autograd import Term
from bwler.solver.discretise._integrals import averaged
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._rules import GridLine


class GridRows(NamedTuple):
    """Rows on a grid in a single element, with derivatives on the reference element."""

    lines: tuple[GridLine, ...]
    coefficients: dict[Term, Tensor]


def on_grid(rows: Rows, coefficients: dict[Term, Tensor]) -> GridRows:
    points = rows.block.points
    shape = rows.block.points.counts[0].tolist()
    on_reference = {
        t: (a * points.metric_factor(t[1])).view(shape) for t, a in coefficients.items()
    }
    return GridRows(points.grid_lines, on_reference)


class GridJacobian(Jacobian):
    """The Jacobian in one element. On a large grid, or on a GPU, its products are torch's."""

    @functools.cached_property
    def _is_small(self) -> bool:
        return all(one.block.points.is_native for one in self.rows)

    @functools.cached_property
    def _scaled(self) -> list[dict[Term, Tensor]]:
        return [
            {
                term: a * self.scaling.fields[term[0]] * (1 if one.mortar else weights)
                for term, a in one.coefficients.items()
            }
            for one, weights in zip(self.rows, self.scaling.weights, strict=True)
        ]

    @functools.cached_property
    def grid_rows(self) -> list[GridRows]:
        """The scaled rows on their grids, for preconditioners. An integral's are approximate."""
        grid_rows = []
        for one, scaled, weights in zip(self.rows, self._scaled, self.scaling.weights, strict=True):
            if one.mortar:
                one = averaged(one._replace(coefficients=scaled))
                scaled = {term: a * weights for term, a in one.coefficients.items()}
            grid_rows.append(on_grid(one, scaled))
        return grid_rows

    def _groups(self, y: Tensor) -> Iterator[tuple[Rows, dict[Term, Tensor], Tensor, Tensor]]:
        return zip(self.rows, self._scaled, self.scaling.weights, self.split(y), strict=True)

    def apply(self, x: Tensor) -> Tensor:
        batch = x.shape[:-2]
        if self._is_small:
            return super().apply(x)
        sample = functools.cache(lambda points, term: points.apply(x[..., term[0], :], term[1]))
        y = x.new_zeros(*batch, len(self.residual))
        for one, coefficients, weights, part in self._groups(y):
            for term, a in coefficients.items():
                derivative = sample(one.block.points, term)
                part.addcmul_(
                    *((weights, one.mortar(a * derivative)) if one.mortar else (a, derivative))
                )
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        batch = y.shape[:-1]
        if self._is_small:
            return super().adjoint(y)
        weighted: dict[tuple[Points, Term], Tensor] = {}
        for one, coefficients, weights, part in self._groups(y):
            part = one.mortar.transposed(weights * part) if one.mortar else part
            for term, a in coefficients.items():
                key = one.block.points, term
                weighted[key] = weighted[key].addcmul_(a, part) if key in weighted else a * part
        x = y.new_zeros(*batch, *self.space.shape)
        for (points, (field, orders)), part in weighted.items():
            x[..., field, :] += points.transposed(part, orders)
        return x
