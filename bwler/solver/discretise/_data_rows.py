"""The rows of observations and penalties, for a solve that fits the fields to them."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.solver.discretise._rows import Block
from bwler.solver.discretise._space import Space


def _misfit(term: Term, values: Tensor, state: State) -> Tensor:
    return state._variable(term) - values


def data_blocks(space: Space) -> Iterator[Block]:
    """Yields the blocks of the observations and penalties. Their weights replace the scaling."""
    system = space.system
    total = sum(len(observed.values) for observed in space.system.observations)
    for observed in system.observations:
        chart, _ = system.domain.stretches.to_chart(observed.points.detach())
        values = observed.values.to(space.device)
        misfit = Residual(functools.partial(_misfit, observed.term, values), "the data", outputs=1)
        weights = torch.full_like(values.detach(), system.data_weight / system.unit(observed))
        points = space.layout.at(chart.numpy())
        yield Block(system, misfit, (), points, weights=weights, is_data=True)
    for penalty in system.penalties if system.observations else ():
        unit = system.data_weight / system.unit(system.observations[0])
        for points, rule in space.quadrature:
            weights = unit * (rule * total * (penalty.weight or 1)).sqrt()
            yield Block(system, penalty, (), points, weights=weights)
