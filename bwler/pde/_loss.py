"""The composite loss of a PINN."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from bwler.axes import Axis, Uniform
from bwler.models import BWLer, BWLerHat
from bwler.models._autograd import Term
from bwler.models._sampling import check_count, like
from bwler.pde._coupled import coupled_sites
from bwler.pde._probes import probe
from bwler.pde._residual import Residual
from bwler.pde._sites import Nodes, Random, Site, sites
from bwler.pde._system import System

Scheme = Literal["nodes", "uniform", "chebyshev"]
Points = int | Sequence[int | Axis] | None

_DEFAULT_POINTS = 4096


def _model_axes(system: System, model: Any) -> tuple[Axis, ...] | None:
    if not isinstance(model, BWLer | BWLerHat):
        if not callable(model):
            raise TypeError(f"the model must be a module or a function of points, got {model!r}")
        return None
    box = system.domain
    if len(model.axes) != len(box._names):
        raise ValueError(
            f"the model has {len(model.axes)} axes, but needs one for each of "
            f"{', '.join(box._names)}"
        )
    for k, axis in enumerate(model.axes):
        box._check_axis(k, axis)
        if isinstance(axis, Uniform) and axis.degree < (order := system.order(k)):
            raise ValueError(
                f"{axis} cannot hold a derivative of order {order} in {box._names[k]}. Use a "
                f"degree of 1, 3 or 5 that is at least {order}, or a Chebyshev axis"
            )
    return model.axes


def _nodal_grid(system: System, own: tuple[Axis, ...] | None, points: Points) -> tuple[Axis, ...]:
    box, d = system.domain, len(system.domain._names)
    if points is None and own is not None:
        return own
    if not isinstance(points, Sequence):
        check_count("points", total := _DEFAULT_POINTS if points is None else points)
        points = [max(2, round(total ** (1 / d)))] * d
    return box._axes(points, "points")


def choose_sites(
    system: System,
    model: Any,
    collocation: Scheme,
    points: Points,
    generator: torch.Generator | None,
) -> list[Site]:
    if not system.equations and not system.conditions:
        raise ValueError("the problem has no residual yet; add one with problem.equation")
    if system.domain._stretches:
        raise NotImplementedError(
            f"a training loss needs bounds, which {system.domain} lacks. Use solve"
        )
    own, device = _model_axes(system, model), like(model).device
    is_ablated = isinstance(model, BWLerHat) and "net" in (model._evaluate, model._differentiate)
    wraps = [
        own is not None and own[k].periodic and not is_ablated
        for k in range(len(system.domain._names))
    ]
    if collocation == "nodes":
        axes = _nodal_grid(system, own, points)
        key = axes, own, tuple(wraps), device, like(model).dtype
        if system.memo.get("sites", (None,))[0] != key:
            with torch.inference_mode(False):
                chosen = list(sites(system, Nodes(system, axes, device), wraps, own))
                chosen += coupled_sites(system, axes, wraps, own, like(model))
            system.memo["sites"] = key, chosen
        return system.memo["sites"][1]
    if collocation not in ("uniform", "chebyshev"):
        raise ValueError(
            f'collocation must be "nodes", "uniform" or "chebyshev", got {collocation!r}'
        )
    count: Any = _DEFAULT_POINTS if points is None else points
    check_count(f"with {collocation} collocation, points", count)
    scheme = Random(system, count, collocation == "chebyshev", generator, device)
    chosen = list(sites(system, scheme, wraps, own))
    if system.integrals or any(e.differentiates or e.shapes for e in system.equations):
        drawn = count, own, tuple(wraps), device, like(model).dtype
        if system.memo.get("coupled", (None,))[0] != drawn:
            with torch.inference_mode(False):
                axes = _nodal_grid(system, own, count)
                system.memo["coupled"] = drawn, coupled_sites(system, axes, wraps, own, like(model))
        chosen += system.memo["coupled"][1]
    return chosen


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


def residuals(system: System, site: Site, compute: Callable[[Term], Tensor]) -> list[Tensor]:
    outputs = site.residual(system.state(site.face, site.points, compute, site.normals))
    if site.combine is not None:
        return [site.combine(i, output) for i, output in enumerate(outputs)]
    return [output if site.data is None else output - site.data for output in outputs]


def weighted_residuals(
    system: System, model: Any, sites: dict[Site, float]
) -> list[tuple[Tensor, float]]:
    """Each output of each site, with its weight."""
    wanted: dict[Site, set[Term]] = {}
    for site in sites:
        terms = set(site.residual.terms)
        wanted |= dict.fromkeys([site, site.minus] if site.minus else [site], terms)
    sample = probe(model, system.fields, wanted)

    def compute(site: Site, term: Term) -> Tensor:
        found = sample(site, term)
        return (found if site.minus is None else found - sample(site.minus, term)).double()

    return [
        (output, weight)
        for site, weight in sites.items()
        for output in residuals(system, site, functools.partial(compute, site))
    ]


def loss(system: System, model: Any, sites: dict[Site, float]) -> Tensor:
    parts = [r.dot(r) * w for r, w in weighted_residuals(system, model, sites)]
    return torch.stack(parts).sum().to(like(model).dtype)
