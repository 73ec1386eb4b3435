"""The relative L2 error, by importance sampling that knows the features and not the mesh."""

from collections.abc import Callable, Sequence
from math import log, pi
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import bwler

# It maps points `(M, axes)` to fields `(M, fields)`.
Reference = Callable[[Tensor], Tensor]

POINTS = 40_000
# Distances from a feature are sampled down to this share of the box.
NEAREST = 1e-10


class Focus(NamedTuple):
    """A narrow feature: a point or a circle in two axes, or a value of one axis."""

    centre: dict[str, float]
    radius: float = 0.0


def sample(
    domain: bwler.Box, foci: Sequence[Focus] = (), count: int = POINTS
) -> tuple[Tensor, Tensor]:
    """Returns points of the domain, and a column with the square roots of their weights.

    Half of the points are uniform. The others are shared among the foci, and are uniform in the
    logarithm of their distance from one. Each weight is the reciprocal of the joint density.
    """
    draw = np.random.default_rng(1)
    ends = np.array([*domain.bounds.values()], dtype=float)
    share = count // (2 * len(foci)) if foci else 0
    points = draw.uniform(*ends.T, (count, len(ends)))
    is_kept = np.ones(count, dtype=bool)
    for index, focus in enumerate(foci):
        rows = slice(index * share, (index + 1) * share)
        columns, span = _axes_of(focus, domain)
        offsets = draw.choice([-span, span], share) * NEAREST ** draw.random(share)
        radii = focus.radius + (offsets if focus.radius else np.abs(offsets))
        directions = draw.normal(size=(share, len(columns)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        points[rows, columns] = [*focus.centre.values()] + radii[:, None] * directions
        is_kept[rows] = radii > 0
    is_kept &= ((ends[:, 0] < points) & (points < ends[:, 1])).all(1)
    points = points[is_kept]
    points = points[domain.contains(torch.from_numpy(points)).numpy()]
    density = np.full(len(points), float(count - share * len(foci)))
    for focus in foci:
        density += share * _density(focus, domain, points)
    return torch.from_numpy(points), torch.from_numpy(density**-0.5)[:, None]


def _axes_of(focus: Focus, domain: bwler.Box) -> tuple[list[int], float]:
    """Returns the columns of the focus's axes, and the box's longest side among them."""
    columns = [list(domain.bounds).index(axis) for axis in focus.centre]
    return columns, max(np.ptp(domain.bounds[axis]) for axis in focus.centre)


def _density(focus: Focus, domain: bwler.Box, points: np.ndarray) -> np.ndarray:
    """Returns the density of the points drawn around a focus, over that of uniform points."""
    columns, span = _axes_of(focus, domain)
    radii = np.linalg.norm(points[:, columns] - [*focus.centre.values()], axis=1)
    distances = np.abs(radii - focus.radius).clip(min=NEAREST * span)
    sides = 2 if focus.radius else 1
    sphere = 2 if len(columns) == 1 else 2 * pi * radii
    volume = np.prod([np.ptp(domain.bounds[axis]) for axis in focus.centre])
    return (distances < span) * volume / (sides * sphere * distances * -log(NEAREST))


def field_error(
    domain: bwler.Box, reference: Reference, foci: Sequence[Focus], solution: Reference
) -> float:
    """Returns the relative L2 error of the worst field."""
    points, weights = sample(domain, foci)
    exact = reference(points)
    errors = (weights * (solution(points) - exact)).norm(dim=0)
    return (errors / (weights * exact).norm(dim=0)).max().item()


def against(
    problem: bwler.Problem, formula: Callable[..., Tensor], *foci: Focus
) -> Callable[[Reference], float]:
    """Returns the measure of error against a formula, and makes that the problem's `exact`.

    The formula takes a tensor for each axis, and returns `(M,)` or `(fields, M)`.
    """

    def reference(points: Tensor) -> Tensor:
        return torch.atleast_2d(torch.as_tensor(formula(*points.T))).T

    problem.exact = reference
    return lambda solution: field_error(problem.domain, reference, foci, solution)
