"""The linear map S from an interpolant's values to the terms at fixed sites.

It is laid out once, on buffers of its own, to be applied millions of times.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from bwler import ops
from bwler._calls import derivative_steps
from bwler.axes import Axis
from bwler.axes._axis import keys
from bwler.models._autograd import Term
from bwler.ops import _rules
from bwler.pde import _probes
from bwler.pde._kronecker import Call, Couplings, Derivative, Factor, Kronecker, Matrix, pointwise
from bwler.pde._sites import Site


class Rows(NamedTuple):
    """A site's part of the map, with one row for each term."""

    terms: list[Term]
    samples: Tensor
    weights: Tensor
    kept: Tensor | None  # the columns of the site's points, unless those are all


def _run(calls: Iterable[Call]) -> None:
    for call in calls:
        call()


class Sampler:
    """`forward` maps `values` to each site's `samples`, and `backward` its `weights` to `sums`."""

    def __init__(
        self, like: Tensor, axes: tuple[Axis, ...], wanted: Mapping[Site, set[Term]]
    ) -> None:
        self.values, self.sums = like.new_zeros(like.shape), like.new_zeros(like.shape)
        self.flat_values, self.flat_sums = self.values.view(-1), self.sums.view(-1)
        self._axes, self._rows, self._grids = axes, dict[Site, Rows](), dict[Site, Kronecker]()
        # For the sites that are no grids.
        self._gather: list[Call] = []
        self._scatter: list[Call] = []
        self._copies: list[tuple[Tensor, Tensor]] = []
        scattered: dict[tuple[Term, ...], list[Site]] = {}
        for site, terms in wanted.items():
            if _probes.has_matrices(site, axes):
                self._on_grid(site, sorted(terms))
            else:
                scattered.setdefault(tuple(sorted(terms)), []).append(site)
        for shared, sites in scattered.items():
            self._at_points(sites, list(shared))
        self.rows = {site: self._rows[site] for site in wanted}
        grids = self._grids.values()
        self._forward = [*(call for grid in grids for call in grid.forward), *self._gather]
        self._backward = [*(call for grid in grids for call in grid.backward), *self._scatter]

    def read_points(self) -> None:
        """After the points of scattered sites have been overwritten."""
        for own, given in self._copies:
            own.copy_(given)

    def forward(self) -> None:
        _run(self._forward)

    def backward(self) -> None:
        """It overwrites the weights."""
        self.sums.zero_()
        _run(self._backward)

    def form(self, couplings: Mapping[Site, Couplings]) -> Call:
        """A call that sets `sums` to Sᵀ Φ S `values`, where Φ couples the terms at each point."""
        calls: list[Call] = [self.sums.zero_, *self._gather]
        for site, rows in self.rows.items():
            if site in self._grids:
                calls += self._grids[site].form(couplings[site])
            else:
                calls += pointwise(couplings[site], rows.samples, rows.weights)
        return partial(_run, [*calls, *self._scatter])

    def _own_nodes(self, k: int, target: Axis, order: int) -> Factor:
        axis = self._axes[k]
        if target == axis and order == 0:
            return None
        if target == axis and _probes.prefers_op(self.values[0], axis):
            return Derivative(axis, order)
        return Matrix(_probes.stored(axis, target, order, self.values.dtype, self.values.device))

    def _on_grid(self, site: Site, terms: list[Term]) -> None:
        coords, others = site.coords or (), (site.minus or site).coords or ()

        def factor(k: int, order: int) -> Factor:
            axis, dtype = self._axes[k], self.values.dtype
            if not torch.equal(coords[k], others[k]):  # a jump is a difference along one axis
                here, there = (ops.bary_basis(x[k], axis, order) for x in (coords, others))
                return Matrix((here - there).T.to(dtype))
            matrix = _probes.matrix_at(site, k, axis, order, dtype)
            return self._own_nodes(k, axis, order) if matrix is None else Matrix(matrix)

        grid = Kronecker(self.values, self.sums, terms, [len(x) for x in coords], factor)
        kept = None if site.mask is None else site.mask.nonzero()[:, 0]
        self._grids[site] = grid
        self._rows[site] = Rows(terms, grid.samples.flatten(1), grid.weights.flatten(1), kept)

    def _at_points(self, sites: Sequence[Site], terms: list[Term]) -> None:
        groups = _probes.by_spline_orders(self._axes, terms)
        terms = [term for group in groups.values() for term in group]
        both = [*sites, *(site.minus for site in sites if site.minus)]
        parts = [site.points for site in both]
        points = torch.cat(parts).to(self.values)
        self._copies += zip(points.split([len(x) for x in parts]), parts, strict=True)
        samples, weights = points.new_zeros(2, len(terms), len(points))
        rows = {
            site: Rows(terms, samples[:, span], weights[:, span], None)
            for site, span in _probes.spans(both).items()
        }
        backward = []
        for deriv, group in groups.items():
            own = slice(terms.index(group[0]), terms.index(group[-1]) + 1)
            there, back = self._evaluation(group, deriv, points, samples[own], weights[own])
            self._gather += there
            backward += back
        for site in sites:
            self._rows[site] = here = rows[site]
            if site.minus:
                minus = rows[site.minus]
                self._gather.append(partial(here.samples.sub_, minus.samples))
                self._scatter.append(partial(torch.neg, here.weights, out=minus.weights))
        self._scatter += backward

    def _evaluation(
        self,
        terms: list[Term],
        deriv: tuple[int, ...],
        points: Tensor,
        samples: Tensor,
        weights: Tensor,
    ) -> tuple[list[Call], list[Call]]:
        """To a grid that holds the terms but for `deriv`, and on to the points. And back."""
        targets = _probes.holding(self._axes, terms)
        grid = Kronecker(
            self.values,
            self.sums,
            [(field, tuple(map(operator.sub, orders, deriv))) for field, orders in terms],
            [axis.n for axis in targets],
            lambda k, order: self._own_nodes(k, targets[k], order),
        )
        steps, evaluated = derivative_steps(targets, deriv)
        key = keys(evaluated)

        def along_each(values: Tensor, transposed: bool) -> Tensor:
            for dim, axis, name, order in steps:
                values = _rules.along(values, dim, axis._key, name, order, transposed)
            return values

        def forward() -> None:
            values = along_each(grid.samples[None], False)
            samples.copy_(_rules.evaluate(values, points[None], key, None)[0])

        def backward() -> None:
            sums = _rules.scatter(weights[None], points[None], key)
            grid.weights.copy_(along_each(sums, True)[0])

        return [*grid.forward, forward], [backward, *grid.backward]
