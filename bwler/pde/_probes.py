"""A model's derivatives at the sites of a loss. Any network in the model runs only once."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis, Uniform
from bwler.models import BWLer, BWLerHat
from bwler.models._autograd import Tape, Term
from bwler.models._sampling import as_columns, like
from bwler.pde._sites import Site

Orders = tuple[int, ...]
Probe = Callable[[Site, Term], Tensor]

# Up to this many nodes, a stored matrix interpolates along an axis faster than the op does.
_LONGEST_STORED = 1024
# A matrix product of fewer operations takes less time than a call of an op.
_SMALL_PRODUCT = 2e6


def spans(sites: Sequence[Site]) -> dict[Site, slice]:
    """Where each site is among the concatenated points."""
    ends = itertools.accumulate(len(site.points) for site in sites)
    return {site: slice(end - len(site.points), end) for site, end in zip(sites, ends, strict=True)}


def _derivative_onto(lines: Tensor, axis: Axis, target: Axis, order: int) -> Tensor:
    if target == axis:
        return ops.differentiate(lines, order, axis)
    return ops.bary_interp(lines, target.nodes(lines.dtype, lines.device), axis, order)


@functools.lru_cache(maxsize=64)
def stored(
    axis: Axis, target: Axis, order: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):
        identity = torch.eye(axis.n, dtype=torch.float64, device=device)
        return _derivative_onto(identity, axis, target, order).to(dtype)


def prefers_op(values: Tensor, axis: Axis) -> bool:
    """Whether the op differentiates these values faster than a stored matrix does."""
    return values.numel() * axis.n > _SMALL_PRODUCT


def holding(axes: tuple[Axis, ...], terms: Sequence[Term]) -> tuple[Axis, ...]:
    """A grid that holds all the terms exactly, since it holds the odd ones.

    No grid like a `Uniform` one holds its derivatives, so those are left to the evaluation.
    """
    odd = [any(orders[k] % 2 for _, orders in terms) for k in range(len(axes))]
    pairs = zip(axes, odd, strict=True)
    return tuple(a if isinstance(a, Uniform) else a._derivative_axis(k) for a, k in pairs)


def by_spline_orders(axes: tuple[Axis, ...], terms: Sequence[Term]) -> dict[Orders, list[Term]]:
    """Terms that one evaluation gives, by the derivative that it takes along the `Uniform` axes."""
    groups: dict[Orders, list[Term]] = {}
    for term in terms:
        orders = tuple(k * isinstance(a, Uniform) for a, k in zip(axes, term[1], strict=True))
        groups.setdefault(orders, []).append(term)
    return groups


def _is_on_nodes(x: Tensor, axis: Axis) -> bool:
    return len(x) == axis.n and torch.equal(x, axis._sample_points().to(x.device))


def has_matrices(site: Site, axes: tuple[Axis, ...]) -> bool:
    """Whether the site is a grid, and `matrix_at` serves along each of its axes."""
    return site.coords is not None and all(
        axis.n <= _LONGEST_STORED or len(x) == 1 or _is_on_nodes(x, axis)
        for x, axis in zip(site.coords, axes, strict=True)
    )


def matrix_at(site: Site, k: int, axis: Axis, order: int, dtype: torch.dtype) -> Tensor | None:
    """From the nodes to a derivative at the site's coordinates on axis k; None at the nodes."""
    assert site.coords is not None
    x, key = site.coords[k], (k, axis, order, dtype)
    if key not in site.matrices:
        with torch.inference_mode(False):
            rows = None if _is_on_nodes(x, axis) else ops.bary_basis(x, axis, order)
            site.matrices[key] = None if rows is None else rows.T.to(dtype).contiguous()
    return site.matrices[key]


def _onto(values: Tensor, k: int, axis: Axis, target: Axis, order: int) -> Tensor:
    """A derivative along dimension k, at the nodes of `target`."""
    if order == 0 and target == axis:
        return values
    lines = values.transpose(k, -1)
    if prefers_op(values, axis):
        return _derivative_onto(lines, axis, target, order).transpose(k, -1)
    return (lines @ stored(axis, target, order, values.dtype, values.device)).transpose(k, -1)


class Interpolant:
    """Probes values on a grid. `wanted` has the terms that each site is likely to ask for."""

    def __init__(
        self, values: Tensor, axes: tuple[Axis, ...], wanted: dict[Site, set[Term]]
    ) -> None:
        self.values, self.axes = values.unbind(), axes
        self.found: dict[tuple[Site, Term], Tensor] = {}
        # Terms at the same points go in one call, where they share the work on the points.
        scattered = [site for site in wanted if site.coords is None and wanted[site]]
        for inside in (True, False):
            group = [site for site in scattered if site.residual.is_equation == inside]
            if group:
                self._at_points(group, sorted(set().union(*(wanted[site] for site in group))))

    def _at_points(self, sites: list[Site], terms: list[Term]) -> None:
        points = torch.cat([site.points for site in sites]).to(self.values[0].dtype)
        targets = holding(self.axes, terms)
        for deriv, group in by_spline_orders(self.axes, terms).items():
            grids = []
            for field, orders in group:
                grid = self.values[field]
                for k, order in enumerate(orders):
                    grid = _onto(grid, k, self.axes[k], targets[k], order - deriv[k])
                grids.append(grid)
            samples = ops.bary_interp(torch.stack(grids), points, targets, deriv)
            parts = samples.split([len(s.points) for s in sites], 1) if sites[1:] else [samples]
            for site, part in zip(sites, parts, strict=True):
                self.found |= {(site, term): row for term, row in zip(group, part, strict=True)}

    def _along(self, lines: Tensor, site: Site, k: int, order: int) -> Tensor:
        """A derivative along the last dimension, at the site's coordinates on axis k."""
        assert site.coords is not None
        axis, x = self.axes[k], site.coords[k]
        if axis.n > _LONGEST_STORED and not _is_on_nodes(x, axis):
            return ops.bary_interp(lines, x.to(lines.dtype), axis, order)
        if (matrix := matrix_at(site, k, axis, order, lines.dtype)) is not None:
            return lines @ matrix
        return _onto(lines, -1, axis, axis, order)

    def __call__(self, site: Site, term: Term) -> Tensor:
        if site.coords is None:
            if (site, term) not in self.found:
                self._at_points([site], [term])
            return self.found[site, term]
        result, sizes = self.values[term[0]], [len(x) for x in site.coords]
        for k in sorted(range(len(sizes)), key=lambda k: sizes[k] / self.axes[k].n):
            result = self._along(result.movedim(k, -1), site, k, term[1][k]).movedim(-1, k)
        return result.flatten() if site.mask is None else result.flatten()[site.mask]


def sample_columns(grids: Tensor, axes: tuple[Axis, ...], site: Site, orders: Orders) -> Tensor:
    """One derivative at a site, of many grids at once: from `(n1, ..., nd, k)` to `(points, k)`."""
    if site.coords is None or not has_matrices(site, axes):
        return ops.bary_interp(grids.movedim(-1, 0), site.points, axes, orders).T
    sizes = [len(x) for x in site.coords]
    for k in sorted(range(len(axes)), key=lambda k: sizes[k] / axes[k].n):
        matrix = matrix_at(site, k, axes[k], orders[k], grids.dtype)
        if matrix is None and orders[k]:
            matrix = stored(axes[k], axes[k], orders[k], grids.dtype, grids.device)
        if matrix is not None:
            lines = grids.reshape(math.prod(grids.shape[:k]), axes[k].n, -1)
            product = torch.bmm(matrix.T.expand(len(lines), -1, -1), lines)
            grids = product.view(*grids.shape[:k], sizes[k], *grids.shape[k + 1 :])
    return grids.flatten(0, -2) if site.mask is None else grids.flatten(0, -2)[site.mask]


def check_outputs(count: int, fields: tuple[str, ...]) -> None:
    if count != len(fields):
        raise ValueError(
            f"the model has {count} outputs, but needs one for each of the fields "
            f"{', '.join(fields)}; pass outputs={len(fields)}"
        )


def probe(model: Any, fields: tuple[str, ...], wanted: dict[Site, set[Term]]) -> Probe:
    hat = model if isinstance(model, BWLerHat) else None
    if isinstance(model, BWLer) or (hat and hat._evaluate == hat._differentiate == "bwler"):
        values = model.values
        check_outputs(len(values), fields)
        return Interpolant(values, model.axes, wanted)

    places, dtype = spans([*wanted]), like(model).dtype
    points = torch.cat([site.points.to(dtype) for site in wanted] + ([hat._nodes()] if hat else []))
    tape = Tape(lambda x: hat._run(x) if hat else as_columns(model(x.clone()), x), points)
    check_outputs(tape.outputs.shape[1], fields)

    def by_net(site: Site, term: Term) -> Tensor:
        return tape[term][places[site]]

    if hat is None:
        return by_net
    by_grid = Interpolant(hat._on_grid(tape.outputs[-len(hat._grid) :]), hat.axes, {})
    sources: dict[str, Probe] = {"net": by_net, "bwler": by_grid}
    return lambda site, term: sources[hat._differentiate if any(term[1]) else hat._evaluate](
        site, term
    )
