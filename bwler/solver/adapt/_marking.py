"""Marks the cells whose error is too large, and the corners that are singular."""

import math

import numpy as np

from bwler.solver.adapt._indicators import NOISE, Indicators
from bwler.solver.mesh._corners import corners
from bwler.solver.mesh._faces import largest_beside

# The next mesh aims at this share of the tolerance, since nodes cost less than one more pass.
_AIM = 0.4
# The coefficients are taken to show at least this share of the error.
_LEAST_SHOWN = 0.02
# Above this error, smaller errors than these shares of the largest may come from it: in a single
# element, and between cells.
_UNRESOLVED, _SPOILS = 1e-3, (0.05, 1e-3)
# Coefficients that fall more slowly than this show a singularity at a corner. At a convex one they
# must along both axes, but once halving has not helped, the second number will do for one of them.
SINGULAR_RATE, _SMOOTH_RATE = 0.6, 1.1
# A corner whose cells have been halved this often has been graded before, and not enough.
_GRADED_BEFORE = 4
_MOST_CORNER_LEVELS = 40


def threshold(found: Indicators, tol: float, error: float) -> float:
    """The error that a cell may have along an axis, for the estimate `error` to fall to `tol`."""
    errors = np.sort(found.errors, None)
    goal = _AIM * tol * min(max(found.total / error, _LEAST_SHOWN), 1)
    # Those above it come down to it, and the others stay as they are.
    below, above = np.append(0, np.square(errors).cumsum())[:-1], np.arange(len(errors), 0, -1)
    level = math.sqrt(((goal**2 - below) / above).max())
    return min(level, errors[-1] / 2) if error > tol else level


def marked(found: Indicators, level: float, error: float) -> np.ndarray:
    """`(cells, axes)`."""
    spoiled = found.errors.max() * _SPOILS[len(found.mesh) > 1] * (error > _UNRESOLVED)
    return (found.errors > max(level, spoiled)) & (found.local > NOISE)


def corner_depths(found: Indicators, halved: np.ndarray, level: float) -> np.ndarray:
    """For each point of `corners`, the levels that its error takes. A smooth one takes none.

    In an angle ω the solution goes as r^λ with λ = π/ω, and the error as the cells' size to the
    power min(2λ, 1 + λ). Where that has not been enough, the power is a slit's, which is 1.
    """
    mesh, space = found.mesh, list(found.mesh.domain.space)
    cells, points, angles, is_reentrant = corners(mesh)
    local = found.local[:, space].max(1)
    rates, lineage = found.rate[cells[:, None], space], mesh.lineage[cells][:, space].min(1)
    # A cell at several other points does not tell which of them it is, until it has been halved.
    is_alone = np.bincount(cells)[cells] == 1
    is_slow = rates.max(1) < np.where(lineage > 1, _SMOOTH_RATE, SINGULAR_RATE)
    is_singular = (rates.min(1) < SINGULAR_RATE) & (is_reentrant | (is_alone & is_slow))
    is_singular &= (halved[:, space].any(1) & (local > largest_beside(mesh, local) / 2))[cells]
    exponents = np.pi / angles
    powers = np.where(lineage >= 2**_GRADED_BEFORE, 1, np.minimum(2 * exponents, 1 + exponents))
    levels = np.ceil(np.log2((found.errors[cells].max(1) / level).clip(2)) / powers)
    depths = np.zeros(points.max(initial=-1) + 1, int)
    np.maximum.at(depths, points, (levels.clip(max=_MOST_CORNER_LEVELS) * is_singular).astype(int))
    return depths
