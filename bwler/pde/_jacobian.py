"""The Jacobian of a loss's residuals in the parameters.

A residual is a pointwise function of terms, so its row is Σ slope × (the term's gradient). A
network gives that sum at all points in one backward pass. An interpolant's terms are linear in its
values, so a hat's Jacobian is the interpolation of the network's plain gradients at the nodes.
"""

import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.models import BWLer, BWLerHat
from bwler.models._autograd import Term
from bwler.models._point_gradients import NoWayError, Seeds, Way, choose_way
from bwler.models._sampling import like
from bwler.optim._columns import Columns, real_size
from bwler.optim._products import Products
from bwler.pde import _loss
from bwler.pde._probes import sample_columns
from bwler.pde._sites import Site
from bwler.pde._system import System

# What is worked on at once holds about this many numbers.
_BATCH_NUMBERS = 1 << 22
# The points at which a way to a network's gradients is tried.
_TRIAL_POINTS = 5
# Autograd takes a pass for each number that a residual reads by itself. More get a warning.
_FEW_PASSES = 64

Terms = dict[Site, dict[Term, Tensor]]


class Block(NamedTuple):
    """One output of a site, before its points are combined.

    Attributes:
        slopes: Its derivative in each term, at each point.
        rows: Its rows of the Jacobian, which are filled in.
    """

    site: Site
    slopes: dict[Term, Tensor]
    rows: Tensor


def _batches(count: int, width: int) -> Iterator[slice]:
    """Nearly equal parts of `count` lines of that width."""
    parts = -(-count * width // _BATCH_NUMBERS)
    size = -(-count // max(parts, 1))
    return (slice(start, start + size) for start in range(0, count, max(size, 1)))


class Jacobian:
    """That of one model and problem, at any sites."""

    def __init__(self, system: System, model: Any, params: Sequence[Tensor]) -> None:
        self._system, self._model, self._params = system, model, list(params)
        self._hat = model if isinstance(model, BWLerHat) else None
        self._net = self._hat.net if self._hat else model
        self._way: Way | None = None

    def _plain_terms(self) -> list[Term]:
        orders = (0,) * len(self._system.domain.names)
        return [(field, orders) for field in range(len(self._system.fields))]

    def _is_on_grid(self, term: Term) -> bool:
        if self._hat is None:
            return isinstance(self._model, BWLer)
        return (self._hat._differentiate if any(term[1]) else self._hat._evaluate) == "bwler"

    def _add_network(
        self, columns: Columns, points: Tensor, seeds: list[Seeds], rows: list[Tensor]
    ) -> None:
        """Adds the gradient of each seeded sum to its rows."""
        points = points.detach().to(like(self._net).dtype)
        if self._way is None:
            trial = points[:: -(-len(points) // _TRIAL_POINTS)]
            terms = [*self._plain_terms(), *(term for own in seeds for term in own)]
            self._way = choose_way(self._net, self._params, trial, terms)
        for span in _batches(len(points), sum(map(real_size, self._params))):
            parts = [{term: seed[span].to(points) for term, seed in own.items()} for own in seeds]
            found = self._way(self._net, self._params, points[span], parts)
            for target, gradients in zip(rows, found, strict=True):
                for param, slopes in gradients:
                    columns.add(target[span], param, slopes)

    def _add_by_network(self, columns: Columns, blocks: list[Block]) -> None:
        by_site: dict[Site, list[Block]] = defaultdict(list)
        for block in blocks:
            slopes = {t: slope for t, slope in block.slopes.items() if not self._is_on_grid(t)}
            if slopes and len(block.rows):
                by_site[block.site].append(block._replace(slopes=slopes))
        for site, own in by_site.items():
            rows = [block.rows for block in own]
            self._add_network(columns, site.points, [block.slopes for block in own], rows)
            if site.minus:
                seeds: list[Seeds] = [{t: -slope for t, slope in b.slopes.items()} for b in own]
                self._add_network(columns, site.minus.points, seeds, rows)

    def _node_gradients(self, columns: Columns) -> Tensor:
        """Those of the values, with the shape `(fields × nodes, columns)`."""
        if self._hat is None:
            with torch.enable_grad():
                values = self._model.values
            if not values.is_leaf:
                raise NoWayError("its values are worked out from other parameters; use a BWLerHat")
            rows = columns.zeros(values.numel())
            if any(values is param for param in self._params):
                columns.add(rows, values, rows.new_ones(len(rows)).diag())
            return rows
        nodes, terms = self._hat._nodes(), self._plain_terms()
        rows = columns.zeros(len(terms) * len(nodes))
        seeds: list[Seeds] = [{term: torch.ones_like(nodes[:, 0])} for term in terms]
        self._add_network(columns, nodes, seeds, list(rows.split(len(nodes))))
        return rows

    def _add_by_grid(self, columns: Columns, blocks: list[Block]) -> None:
        uses: dict[tuple[Site, Term], list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for site, slopes, rows in blocks:
            for term in filter(self._is_on_grid, slopes if len(rows) else ()):
                uses[site, term].append((slopes[term][:, None], rows))
                if site.minus:
                    uses[site.minus, term].append((-slopes[term][:, None], rows))
        if not uses:
            return
        axes = self._model.axes
        gradients = self._node_gradients(columns).unflatten(0, (-1, *[axis.n for axis in axes]))
        for (site, (field, orders)), own in uses.items():
            samples = sample_columns(gradients[field], axes, site, orders)
            for slope, rows in own:
                rows.addcmul_(slope, samples)

    def __call__(self, columns: Columns, terms: Terms, weights: dict[Site, float]) -> Tensor:
        """At the present parameters, which have given these terms.

        Raises:
            NoWayError: If there is no way to the network's gradient at each point.
        """
        leaves = {
            site: {term: z.detach().requires_grad_() for term, z in own.items()}
            for site, own in terms.items()
        }
        with torch.enable_grad():
            outputs = {
                site: [
                    x * math.sqrt(weights[site])
                    for x in _loss.outputs(self._system, site, own.__getitem__)
                ]
                for site, own in leaves.items()
            }
            whole = torch.cat([output for own in outputs.values() for output in own])
        matrix = columns.zeros(len(whole))
        parts = iter(matrix.split([len(output) for own in outputs.values() for output in own]))
        blocks = [
            Block(site, slopes_in(output, leaves[site]), next(parts))
            for site, own in outputs.items()
            for output in own
        ]
        self._add_by_network(columns, blocks)
        self._add_by_grid(columns, blocks)
        self._add_direct(columns, whole, matrix)
        if all(site.combine is None for site in terms):
            return matrix
        numbers = [k for own in outputs.values() for k in range(len(own))]
        return torch.cat([*map(_combined, blocks, numbers)])

    def _add_direct(self, columns: Columns, outputs: Tensor, matrix: Tensor) -> None:
        """Adds the slopes in parameters that a residual reads other than through its terms."""
        reached = list(slopes_in(outputs, dict(enumerate(self._params))))
        if not reached:
            return
        direct = [self._params[k] for k in reached]
        if sum(map(real_size, direct)) > _FEW_PASSES:
            warnings.warn(
                "a residual calls a network itself, so Gauss-Newton takes a pass of autograd for "
                "each of its parameters, which is far slower. Make that network's output a field "
                "of the problem, and read it through s.",
                stacklevel=2,
            )
        Products(outputs, direct).add_to(matrix, columns)


def slopes_in(output: Tensor, inputs: dict[Any, Tensor]) -> dict[Any, Tensor]:
    """The gradients of its sum, in those inputs that reach it."""
    if not output.requires_grad or not inputs:
        return {}
    with torch.enable_grad():
        total = output.sum()
    slopes = torch.autograd.grad(total, [*inputs.values()], retain_graph=True, allow_unused=True)
    return {key: slope for key, slope in zip(inputs, slopes, strict=True) if slope is not None}


def _combined(block: Block, number: int) -> Tensor:
    if block.site.combine is None:
        return block.rows
    combine = functools.partial(block.site.combine, number)
    # It is affine, so its slopes are the same everywhere.
    zeros = torch.zeros_like(block.rows[:, 0])
    return torch.vmap(lambda column: torch.func.jvp(combine, (zeros,), (column,))[1], 1, 1)(
        block.rows
    )
