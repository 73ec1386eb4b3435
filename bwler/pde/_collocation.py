"""Chooses the points of a training loss: a grid, random ones, adaptive ones or the user's."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from bwler.axes import Axis, Uniform
from bwler.geometry._domain import Domain
from bwler.models import BWLer, BWLerHat
from bwler.models._sampling import check_count, like
from bwler.pde import _loss
from bwler.pde._batches import detached_sampler
from bwler.pde._coupled import coupled_sites
from bwler.pde._sites import MOST_GRID_AXES, Nodes, Random, Site, sites
from bwler.pde._system import System

Scheme = Literal["nodes", "uniform", "chebyshev", "adaptive"]
Points = int | Sequence[int | Axis] | Tensor | None

_DEFAULT_POINTS = 4096
# Adaptive points are picked from this many times as many candidates.
_CANDIDATES = 5


def _model_axes(system: System, model: Any) -> tuple[Axis, ...] | None:
    """Also checks that the model and the problem can have a loss."""
    if not system.equations and not system.conditions:
        raise ValueError("the problem has no residual yet; add one with problem.equation")
    if system.domain.stretches:
        raise NotImplementedError(
            f"a training loss needs bounds, which {system.domain} lacks. Use solve"
        )
    if not isinstance(model, BWLer | BWLerHat):
        if not callable(model):
            raise TypeError(f"the model must be a module or a function of points, got {model!r}")
        return None
    box = system.domain
    if len(model.axes) != len(box.names):
        raise ValueError(
            f"the model has {len(model.axes)} axes, but needs one for each of "
            f"{', '.join(box.names)}"
        )
    for k, axis in enumerate(model.axes):
        box.check_axis(k, axis)
        if isinstance(axis, Uniform) and axis.degree < (order := system.order(k)):
            raise ValueError(
                f"{axis} cannot hold a derivative of order {order} in {box.names[k]}. Use a "
                f"degree of 1, 3 or 5 that is at least {order}, or a Chebyshev axis"
            )
    return model.axes


def _nodal_grid(system: System, own: tuple[Axis, ...] | None, points: Points) -> tuple[Axis, ...]:
    box, d = system.domain, len(system.domain.names)
    if points is None and own is not None:
        return own
    if not isinstance(points, Sequence):
        total = _count("nodes", points)
        points = [max(2, round(total ** (1 / d)))] * d
    return box.axes(points, "points")


def _count(collocation: str, points: Any) -> int:
    count = _DEFAULT_POINTS if points is None else points
    check_count(
        "points" if collocation == "nodes" else f"with {collocation} collocation, points", count
    )
    return int(count)


def are_coordinates(points: Any) -> bool:
    """Whether `points` gives places, and not their number."""
    return isinstance(points, Tensor | np.ndarray) and points.ndim > 0


def _checked(box: Domain, points: Any, device: torch.device) -> Tensor:
    x = points if isinstance(points, Tensor) else torch.from_numpy(points.copy())
    x = x[:, None] if x.ndim == 1 and len(box.names) == 1 else x
    if x.ndim != 2 or x.shape[1] != len(box.names) or not len(x) or not x.is_floating_point():
        raise ValueError(
            f"a tensor of points must be real, with the shape (M, {len(box.names)}) and the "
            f"columns {', '.join(box.names)}; got {x.dtype} of shape {tuple(points.shape)}"
        )
    if not (inside := box.contains(x)).all():
        row = int((~inside).nonzero()[0])
        raise ValueError(
            f"point {row}, at {tuple(x[row].tolist())}, lies outside {box}. Check that the columns "
            f"are {', '.join(box.names)}, or keep those for which domain.contains is true"
        )
    return box.within(x.to(device, torch.float64))


def _residual_sizes(system: System, model: Any, points: Tensor) -> Tensor:
    """`(outputs, M)`, on the CPU."""
    at_points = [Site(equation, (), points) for equation in system.equations]
    sample = detached_sampler(system, model, at_points)
    outputs = [
        output
        for site in at_points
        for output in _loss.outputs(system, site, functools.partial(sample, site))
    ]
    return torch.stack(outputs).detach().abs().cpu()


def adaptive_points(
    system: System, model: Any, points: Points, generator: torch.Generator | None
) -> Tensor:
    """About half are spread evenly, and half in proportion to the equations' residuals.

    This is the residual-based adaptive distribution of Wu, Zhu, Tan, Kartha and Lu (2023).
    """
    _model_axes(system, model)
    if are_coordinates(points):
        raise ValueError(
            "adaptive collocation draws its own points, so give their number, not a tensor; or "
            'keep those points with collocation="uniform"'
        )
    if not system.equations:
        raise ValueError("adaptive collocation follows the equations, and the problem has none")
    count = _count("adaptive", points)
    scheme = Random(system, _CANDIDATES * count, False, generator, like(model).device)
    candidates = scheme.site(system.equations[0], (), {}).points
    if not len(candidates):
        raise ValueError(f"no random point lies in {system.domain}; use a smaller box")
    sizes = _residual_sizes(system, model, candidates).nan_to_num(0, 0)
    chances = 1 + (sizes / sizes.mean(1, keepdim=True)).nan_to_num(1).mean(0)
    where = generator.device if generator else "cpu"
    picked = torch.multinomial(chances.to(where), min(count, len(chances)), generator=generator)
    return candidates[picked.to(candidates.device)]


def _wraps(system: System, model: Any, own: tuple[Axis, ...] | None) -> list[bool]:
    """Whether the model is periodic by itself along each axis."""
    if own is None or (
        isinstance(model, BWLerHat) and "net" in (model._evaluate, model._differentiate)
    ):
        return [False] * len(system.domain.names)
    return [axis.periodic for axis in own]


def _at_nodes(
    system: System, model: Any, own: tuple[Axis, ...] | None, points: Points
) -> list[Site]:
    axes, wraps, example = _nodal_grid(system, own, points), _wraps(system, model, own), like(model)
    # In many dimensions, a grid of a few thousand points has hardly any but its corners.
    is_total = not isinstance(points, Sequence) and (own is None or points is not None)
    scattered = _count("nodes", points) if is_total and len(axes) > MOST_GRID_AXES else None
    key = axes, scattered, own, tuple(wraps), example.device, example.dtype
    if system.memo.get("sites", (None,))[0] != key:
        with torch.inference_mode(False):
            scheme = (
                Random(system, scattered, False, torch.Generator().manual_seed(0), example.device)
                if scattered
                else Nodes(system, axes, example.device)
            )
            chosen = list(sites(system, scheme, wraps, own))
            chosen += coupled_sites(system, axes, wraps, own, example)
        system.memo["sites"] = key, chosen
    return system.memo["sites"][1]


def _at_random(
    system: System, model: Any, own: tuple[Axis, ...] | None, scheme: Random
) -> list[Site]:
    wraps, example = _wraps(system, model, own), like(model)
    chosen = list(sites(system, scheme, wraps, own))
    if system.integrals or any(e.differentiates or e.shapes for e in system.equations):
        key = scheme.count, own, tuple(wraps), example.device, example.dtype
        if system.memo.get("coupled", (None,))[0] != key:
            with torch.inference_mode(False):
                axes = _nodal_grid(system, own, scheme.count)
                system.memo["coupled"] = key, coupled_sites(system, axes, wraps, own, example)
        chosen += system.memo["coupled"][1]
    return chosen


def choose_sites(
    system: System,
    model: Any,
    collocation: Scheme,
    points: Points,
    generator: torch.Generator | None,
) -> list[Site]:
    own, device = _model_axes(system, model), like(model).device
    if collocation not in get_args(Scheme):
        raise ValueError(
            'collocation must be "nodes", "uniform", "chebyshev" or "adaptive", got '
            f"{collocation!r}"
        )
    if collocation == "adaptive":
        collocation, points = "uniform", adaptive_points(system, model, points, generator)
    if are_coordinates(points):
        inside = _checked(system.domain, points, device)
        count = None if own and collocation == "nodes" else len(inside)
        return [
            Site(site.residual, (), inside) if site.residual.is_equation else site
            for site in choose_sites(system, model, collocation, count, generator)
        ]
    if collocation == "nodes":
        return _at_nodes(system, model, own, points)
    count = _count(collocation, points)
    scheme = Random(system, count, collocation == "chebyshev", generator, device)
    return _at_random(system, model, own, scheme)
