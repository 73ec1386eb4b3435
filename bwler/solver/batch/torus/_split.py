"""Finds the terms of an evolution that are linear with constant coefficients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.models._autograd import Term
from bwler.pde._residual import Residual
from bwler.solver._thresholds import GENERIC, NEGLIGIBLE
from bwler.solver.batch._blocks import BatchBlock, Read
from bwler.solver.batch._plan import UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._grid import FourierGrid
from bwler.solver.discretise._rows import Block, Outputs
from bwler.solver.time._evolution import Evolution

# For each output, the coefficient of each linear term: `(samples,)`, or `(1,)` if all have one.
Coefficients = list[dict[Term, Tensor]]
# For each output, its slope in each term at some points.
Slopes = list[dict[Term, Tensor]]


def blocks_on(
    grid: FourierGrid,
    evolution: Evolution,
    residuals: Sequence[Residual],
    absent: frozenset[Term] = frozenset(),
) -> list[BatchBlock]:
    system = evolution.instant
    return [BatchBlock(Block(system, x, (), grid.points), evolution.k, absent) for x in residuals]


def outputs_of(
    blocks: Sequence[BatchBlock],
    samples: Samples,
    times: Sequence[float],
    terms: Read,
    has_slopes: bool = False,
) -> Outputs:
    return [x for block in blocks for x in block.run(samples, times, terms, has_slopes)]


def _is_constant(slope: Tensor) -> bool:
    first = slope[:1, :, :1]
    return bool(((slope - first).abs() <= NEGLIGIBLE * first.abs()).all())


def _has_a_rate(slopes: dict[Term, Tensor], k: int) -> bool:
    return any(orders[k] and a.any() for (_, orders), a in slopes.items())


class Split(NamedTuple):
    """The outputs are those of the equations and then those of the integrals.

    Attributes:
        evolving: The outputs with a rate. The others are linear, and give the algebraic fields.
        live: The terms that the former need at the points.
        linear: Each output's terms that go with a coefficient.
    """

    evolution: Evolution
    blocks: list[BatchBlock]
    evolving: list[int]
    live: list[Term]
    linear: list[list[Term]]

    @property
    def residuals(self) -> list[Residual]:
        return [one.block.residual for one in self.blocks]

    @property
    def absent(self) -> frozenset[Term]:
        return frozenset(term for terms in self.linear for term in terms) - {*self.live}

    def coefficients(self, samples: Samples) -> Coefficients:
        """They are differences, so that they have a graph. A long step hides the data's digits."""
        terms = sorted({term for own in self.linear for term in own})
        like = self.blocks[0].block.ones
        steps = like.new_tensor([1.0 if term in self.live else 2.0**30 for term in terms])

        def read(term: Term) -> Tensor:
            is_moved = like.new_tensor([term == other for other in terms])
            values = pad(steps * is_moved, (1, 0)) + GENERIC * (term in self.live)
            return values[:, None, None] * like

        times = [self.evolution.begin] * (len(terms) + 1)
        outputs = outputs_of(self.blocks, samples, times, read)
        is_by_sample = any(x.requires_grad for x in samples.batches.values())
        found: Coefficients = []
        for (output, _), own in zip(outputs, self.linear, strict=True):
            slopes = (output[1:, :, 0] - output[0, :, 0]) / steps[:, None]
            if not (is_by_sample and slopes.requires_grad) and (slopes == slopes[:, :1]).all():
                slopes = slopes[:, :1]
            found.append({term: slopes[terms.index(term)] for term in own})
        return found


def _check_kind(evolution: Evolution) -> None:
    system = evolution.instant
    domain = system.domain
    totals = [x for integral in system.integrals for x in integral.equals]
    objections = (
        not domain.space or not set(domain.space) <= set(domain.periodic),
        domain.region is not None or system.shapes or system.conditions,
        sum(x.outputs for x in system.equations) != len(system.fields),
        evolution.depth > 1,
        any(x.where for x in evolution.starts),
        any(x.faces != ((),) for x in system.integrals),
        any(map(torch.is_tensor, totals)) or any(totals),
    )
    if any(objections):
        raise UnsharedError("it is no periodic problem of first order in time")


def _check_stiffness(split: Split, slopes: Slopes) -> None:
    """Explicit steps can take a first derivative, or one below the linear part's highest."""
    k = split.evolution.k
    linear = [term for i in split.evolving for term in split.linear[i] if slopes[i][term].any()]
    for field, orders in split.live:
        highest = max((sum(x) - x[k] for f, x in linear if f == field), default=0)
        is_algebraic = split.evolution.orders[field] == 0
        if orders[k] or sum(orders) > max(1 + is_algebraic, highest - 1):
            raise UnsharedError("its stiff part is not constant")


def _at_random(blocks: Sequence[BatchBlock], evolution: Evolution, samples: Samples) -> Slopes:
    """The slopes at terms of all signs and sizes."""
    points = blocks[0].block.points
    draw = np.random.default_rng(0)
    sizes = np.array([0.5, 0.5, -0.5, 20])[:, None, None]
    times = evolution.begin + (evolution.end - evolution.begin) * draw.random(len(sizes))

    def read(term: Term) -> Tensor:
        return points.tensor(sizes * draw.uniform(0.2, 1.8, (len(times), 1, points.count)))

    return [slopes for _, slopes in outputs_of(blocks, samples, times.tolist(), read, True)]


def _at_nan(blocks: Sequence[BatchBlock], samples: Samples) -> Slopes:
    """A NaN gets past a factor that is zero now, and whose gradient needs what it multiplies."""
    for one in blocks:
        one.block.coordinates = one.block.coordinates * torch.nan
    fields = {name: x.value * torch.nan for name, x in samples.parameters.items() if x.axes}
    blank = samples.holding(fields, len(samples))
    try:
        outputs = outputs_of(
            blocks, blank, [math.nan], lambda _: blocks[0].block.ones * math.nan, True
        )
    except (ValueError, RuntimeError, IndexError) as error:
        raise UnsharedError("a residual refuses NaN") from error
    return [slopes for _, slopes in outputs]


def _varying(slopes: dict[Term, Tensor], blank: dict[Term, Tensor]) -> set[Term]:
    pairs = *slopes.items(), *blank.items()
    return {term for term, a in pairs if not _is_constant(a)}


def split_of(evolution: Evolution, samples: Samples) -> Split:
    """It is a guess, which the residuals as they are typed must bear out."""
    _check_kind(evolution)
    system = evolution.instant
    grid = FourierGrid(system.domain, (8,) * len(system.domain.space), GENERIC, samples.device)
    residuals = *system.equations, *system.integrals
    blocks = blocks_on(grid, evolution, residuals)
    slopes = _at_random(blocks, evolution, samples)
    varying = [*map(_varying, slopes, _at_nan(blocks_on(grid, evolution, residuals), samples))]
    evolving = [i for i, own in enumerate(slopes) if _has_a_rate(own, evolution.k)]
    is_linear = not any(own for i, own in enumerate(varying) if i not in evolving)
    if (
        not is_linear
        or len(evolving) != sum(evolution.orders)
        or evolving[-1] >= len(system.fields)
    ):
        raise UnsharedError("its algebraic part is not linear")
    live = set().union(*varying)
    linear = [[*(own.keys() - live if i in evolving else own)] for i, own in enumerate(slopes)]
    split = Split(evolution, blocks, evolving, sorted(live), linear)
    _check_stiffness(split, slopes)
    return split
