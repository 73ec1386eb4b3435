"""Marks the cells whose error is too large, and the corners that are singular."""

import math

import numpy as np

from bwler.solver._thresholds import (
    CLEARLY,
    MARGIN,
    MOST_HALVINGS,
    NO_DIGIT,
    PATIENCE,
    ROUGH,
    SAFETY,
)
from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.adapt._nodes import GRADED_RATE
from bwler.solver.mesh._faces import largest_beside
from bwler.solver.mesh._mesh import Corners

# The next mesh aims at this share of the tolerance, since nodes cost less than one more pass.
_AIM = 0.4
# Coefficients that fall more slowly than this show a singularity. At a convex corner they must do
# so along both axes.
SINGULAR_RATE = 0.6
# Once halving has not helped there, this rate will do for one of the axes.
_SMOOTH_RATE = 1.1


def threshold(signs: Indicators, tol: float, error: float) -> float:
    """The error that a cell may have along an axis, for the estimate `error` to fall to `tol`."""
    errors = np.sort(signs.errors, None)
    # The coefficients are taken to show at least some of the error.
    goal = _AIM * tol * min(max(signs.total / error, 1 / (SAFETY * CLEARLY)), 1)
    # Errors above the threshold come down to it, and the others stay as they are.
    below, above = np.append(0, np.square(errors).cumsum())[:-1], np.arange(len(errors), 0, -1)
    allowed = math.sqrt(((goal**2 - below) / above).max())
    return min(allowed, errors[-1] / 2) if error > tol else allowed


def marked(signs: Indicators, allowed: float, error: float) -> np.ndarray:
    """Marks the `(cells, axes)` to refine.

    Until the solution is resolved, small errors may come from the largest, and are left unmarked.
    """
    share = ROUGH if len(signs.mesh) > 1 else NO_DIGIT / 2
    spoiled = signs.errors.max() * share * (error > ROUGH)
    return (signs.errors > max(allowed, spoiled)) & (signs.local > NOISE)


def corner_depths(
    signs: Indicators, corners: Corners, halved: np.ndarray, allowed: float
) -> np.ndarray:
    """For each point of `corners`, the levels that its error takes. A smooth one takes none.

    In an angle ω the solution goes as r^λ with λ = π/ω, and the error as the cells' size to the
    power min(2λ, 1 + λ). Where that has not been enough, and on a straight wall, the power is
    a slit's, which is 1.
    """
    mesh = signs.mesh
    space = list(signs.mesh.domain.space)
    cells, points, axes, ends, angles, is_reentrant, is_on_wall = corners
    local = signs.local[:, space].max(1)
    rates = signs.rate[cells[:, None], axes]
    lineage = mesh.lineage[cells[:, None], axes].min(1)
    # A cell at several other points does not tell which of them it is, until it has been halved.
    directions = cells * len(mesh.bases) ** 2 + axes @ [len(mesh.bases), 1]
    is_alone = np.bincount(directions)[directions] == 1
    is_alone |= is_on_wall & signs.ends[cells[:, None], axes, ends].all(1)
    is_slow = rates.max(1) < np.where(lineage > 1, _SMOOTH_RATE, SINGULAR_RATE)
    is_singular = (rates.min(1) < SINGULAR_RATE) & (is_reentrant | (is_alone & is_slow))
    is_worst = local > largest_beside(mesh, local) / 2
    is_singular &= halved[cells[:, None], axes].any(1) & is_worst[cells]
    errors = (
        signs.errors[cells[:, None], axes].max(1) if len(space) > 2 else signs.errors[cells].max(1)
    )
    if len(space) > 2:  # a pass is dear there, and few nodes do not show how slow the rate will be
        is_singular |= is_reentrant & (rates.min(1) < GRADED_RATE) & (errors > allowed)
        allowed *= MARGIN  # and so is each level
    exponents = np.pi / angles
    powers = np.where(
        is_on_wall | (lineage >= 2**PATIENCE), 1, np.minimum(2 * exponents, 1 + exponents)
    )
    levels = np.ceil(np.log2((errors / allowed).clip(2)) / powers)
    depths = np.zeros(points.max(initial=-1) + 1, int)
    np.maximum.at(depths, points, (levels.clip(max=MOST_HALVINGS) * is_singular).astype(int))
    return depths
