"""A model's terms with no graph, found a batch of points at a time so that memory stays small."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bwler.models import BWLer, BWLerHat
from bwler.models._autograd import Term
from bwler.pde import _loss
from bwler.pde._probes import Probe
from bwler.pde._sites import Site
from bwler.pde._system import System

# The most points in a batch, times the network's parameters.
_BATCH_NUMBERS = 1 << 25


def _part(site: Site, span: slice) -> Site:
    return Site(
        site.residual, site.face, site.points[span], minus=site.minus and _part(site.minus, span)
    )


def detached_sampler(system: System, model: Any, sites: Sequence[Site]) -> Probe:
    """As `_loss.sampler`. A grid's model runs once, since its cost is that of its nodes."""
    count = sum(p.numel() for p in model.parameters()) if isinstance(model, nn.Module) else 0
    size = max(_BATCH_NUMBERS // max(count, 1), 1)
    if isinstance(model, BWLer | BWLerHat) or sum(len(site.points) for site in sites) <= size:
        with torch.no_grad():
            sample = _loss.sampler(system, model, sites)
        return lambda site, term: sample(site, term).detach()

    def of_part(part: Site, terms: frozenset[Term]) -> dict[Term, Tensor]:
        sample = _loss.sampler(system, model, [part])
        return {term: sample(part, term).detach() for term in terms}

    @functools.cache
    def of_parts(site: Site, terms: frozenset[Term]) -> list[dict[Term, Tensor]]:
        starts = range(0, max(len(site.points), 1), size)
        return [of_part(_part(site, slice(start, start + size)), terms) for start in starts]

    def joined(site: Site, term: Term) -> Tensor:
        return torch.cat([part[term] for part in of_parts(site, site.residual.terms | {term})])

    return joined
