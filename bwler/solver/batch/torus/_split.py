"""Finds the terms of an evolution that are linear with constant coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._residual import Residual
from bwler.solver._thresholds import GENERIC, NEGLIGIBLE, PATIENCE
from bwler.solver.batch._blocks import BatchBlock, Read
from bwler.solver.batch._plan import UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._grid import FourierGrid
from bwler.solver.discretise._rows import Block, Outputs
from bwler.solver.time._evolution import Evolution

# For each output, the coefficient of each linear term: `(samples,)`, or `(1,)` if all have one.
Coefficients = list[dict[Term, Tensor]]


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
        """They are differences, so that they have a graph. A long step hides any data's rounding."""
        terms = sorted({term for own in self.linear for term in own})
        steps = np.array([1.0 if term in self.live else 2.0**30 for term in terms])
        like = self.blocks[0].block.ones

        def read(term: Term) -> Tensor:
            values = np.append(0, steps * [term == other for other in terms]) + GENERIC * (
                term in self.live
            )
            return like.new_tensor(values)[:, None, None] * like

        times = [self.evolution.begin] * (len(terms) + 1)
        found: Coefficients = []
        for (output, _), own in zip(
            outputs_of(self.blocks, samples, times, read), self.linear, strict=True
        ):
            slopes = (output[1:, :, 0] - output[0, :, 0]) / like.new_tensor(steps)[:, None]
            is_graphless = not slopes.requires_grad or not any(
                x.requires_grad for x in samples.batches.values()
            )
            if is_graphless and (slopes == slopes[:, :1]).all():
                slopes = slopes[:, :1]
            found.append({term: slopes[terms.index(term)] for term in own})
        return found


def _check_kind(evolution: Evolution) -> None:
    system = evolution.instant
    domain = system.domain
    is_torus = domain.space and set(domain.space) <= set(domain.periodic) and domain.region is None
    is_square = sum(x.outputs for x in system.equations) == len(system.fields)
    is_partial = any(x.where for x in evolution.starts) or any(
        x.faces != ((),) for x in system.integrals
    )
    is_offset = any(
        torch.is_tensor(x) or x for integral in system.integrals for x in integral.equals
    )
    if not is_torus or not is_square or system.conditions or system.shapes:
        raise UnsharedError("it is not periodic")
    if evolution.depth > 1 or is_partial or is_offset:
        raise UnsharedError("its state is not just some whole fields")


def _check_stiffness(split: Split) -> None:
    """Explicit steps can take a first derivative, or one below the linear part's highest."""
    space, k = split.evolution.instant.domain.space, split.evolution.k
    linear = [term for i in split.evolving for term in split.linear[i]]
    for field, orders in split.live:
        own = [sum(x[j] for j in space) for f, x in linear if f == field]
        is_algebraic = split.evolution.orders[field] == 0
        if orders[k] or sum(orders) > max(1 + is_algebraic, max(own, default=0) - 1):
            raise UnsharedError("its stiff part is not constant")


def split_of(evolution: Evolution, samples: Samples) -> Split:
    """A guess from a trial with random terms of all signs and sizes."""
    _check_kind(evolution)
    system = evolution.instant
    grid = FourierGrid(system.domain, (8,) * len(system.domain.space), GENERIC, samples.device)
    blocks = blocks_on(grid, evolution, [*system.equations, *system.integrals])
    draw = np.random.default_rng(0)
    times = evolution.begin + (evolution.end - evolution.begin) * draw.random(PATIENCE)
    sizes = np.array([0.5, 0.5, -0.5, 20])[:, None, None]

    def read(term: Term) -> Tensor:
        values = sizes * draw.uniform(0.2, 1.8, (len(times), 1, grid.size))
        return grid.points.tensor(values)

    outputs = outputs_of(blocks, samples, times.tolist(), read, has_slopes=True)
    slopes = [{term: a for term, a in own.items() if a.any()} for _, own in outputs]
    evolving = [i for i, own in enumerate(slopes) if any(orders[evolution.k] for _, orders in own)]
    varying = [{term for term, a in own.items() if not _is_constant(a)} for own in slopes]
    live = sorted({term for i in evolving for term in varying[i]})
    linear = [
        [t for t in own if i not in evolving or t not in live] for i, own in enumerate(slopes)
    ]
    is_linear = not any(own for i, own in enumerate(varying) if i not in evolving)
    if (
        not is_linear
        or len(evolving) != sum(evolution.orders)
        or max(evolving) >= len(system.fields)
    ):
        raise UnsharedError("its algebraic part is not linear")
    split = Split(evolution, blocks, evolving, live, linear)
    _check_stiffness(split)
    return split
