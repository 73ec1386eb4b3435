"""The composite loss of a PINN."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from bwler.models._autograd import Term
from bwler.models._sampling import like
from bwler.pde._probes import Probe, probe
from bwler.pde._residual import Residual
from bwler.pde._sites import Site
from bwler.pde._system import System


def weighted_sites(
    chosen: list[Site], condition_weight: float, shard: tuple[int, int] = (0, 1)
) -> dict[Site, float]:
    """Each site, with the weight of its sum of squares in the loss.

    `shard` is the rank of this process and the number of them, which share the points.
    """
    if not 0 <= condition_weight < math.inf:
        raise ValueError(f"condition_weight must be finite and 0 or more, got {condition_weight!r}")
    counts: Counter[Any] = Counter()
    for site in chosen:
        counts[site.residual] += len(site.points)

    def weight(residual: Residual) -> float:
        own = 1.0 if residual.is_equation else condition_weight * (residual.weight or 1.0)
        return own / counts[residual]

    return {
        site.shard(*shard) if shard[1] > 1 else site: weight(site.residual)
        / (shard[1] if site.combine else 1)
        for site in chosen
    }


def outputs(system: System, site: Site, compute: Callable[[Term], Tensor]) -> tuple[Tensor, ...]:
    """What the site's residual gives at its points, where `compute` gives the terms."""
    return site.residual(system.state(site.face, site.points, compute, site.normals))


def residuals(system: System, site: Site, compute: Callable[[Term], Tensor]) -> list[Tensor]:
    pointwise = outputs(system, site, compute)
    if site.combine is not None:
        return [site.combine(i, output) for i, output in enumerate(pointwise)]
    return [output if site.data is None else output - site.data for output in pointwise]


def sampler(system: System, model: Any, sites: Iterable[Site]) -> Probe:
    """Runs the model, and gives a site's terms as its residual sees them."""
    wanted: dict[Site, set[Term]] = {}
    for site in sites:
        terms = set(site.residual.terms)
        wanted |= dict.fromkeys([site, site.minus] if site.minus else [site], terms)
    sample = probe(model, system.fields, wanted)

    def compute(site: Site, term: Term) -> Tensor:
        found = sample(site, term)
        return (found if site.minus is None else found - sample(site.minus, term)).double()

    return compute


def weighted_residuals(
    system: System, model: Any, sites: dict[Site, float]
) -> list[tuple[Tensor, float]]:
    """Each output of each site, with its weight."""
    compute = sampler(system, model, sites)
    return [
        (output, weight)
        for site, weight in sites.items()
        for output in residuals(system, site, functools.partial(compute, site))
    ]


def residual_vector(system: System, model: Any, sites: dict[Site, float]) -> Tensor:
    """Its squared norm is the loss."""
    return torch.cat([r * math.sqrt(w) for r, w in weighted_residuals(system, model, sites)])


def loss(system: System, model: Any, sites: dict[Site, float]) -> Tensor:
    parts = [r.dot(r) * w for r, w in weighted_residuals(system, model, sites)]
    return torch.stack(parts).sum().to(like(model).dtype)
