"""Cells small enough for their points to meet the narrow features of the data."""

from collections.abc import Sequence

import numpy as np

from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, split
from bwler.solver.verify._features import Feature

# A feature's tails reach this many of its widths. It is met by points the second number apart.
_REACH, _SPACING = 30, 2
# Beyond this share of the box, the tails are wide enough for any cell to meet them.
_MOST_REACH = 0.04
# Across a feature that is narrow along one axis, its cell is at most this many of its widths long.
_RESOLVED = 2
# No more cells are made for features than this.
_MOST_CELLS = 3000


def _near(mesh: Mesh, feature: Feature, axes: Sequence[int]) -> np.ndarray:
    """Which cells it reaches."""
    farthest = np.maximum(_MOST_REACH * np.diff(mesh.domain.ends)[:, 0], feature.widths)
    reach = np.minimum(_REACH * feature.widths, farthest)
    return mesh.near(feature.centre, reach, axes)


def too_coarse(mesh: Mesh, feature: Feature, axes: Sequence[int]) -> np.ndarray:
    """`(cells, axes)`: where the points, along some axes, may all miss it."""
    widths = np.where(np.isin(np.arange(len(mesh.bases)), axes), feature.widths, np.inf)
    widths = -mesh.mapping.largest(-widths)
    found = mesh.extents > _SPACING * widths * mesh.counts
    return found & _near(mesh, feature, axes)[:, None] if found.any() else found


def _resolving(
    mesh: Mesh, features: Sequence[Feature], k: int, counts: np.ndarray, most: int
) -> Mesh:
    """With cells that double in length away from each feature that is narrow along axis k alone.

    A thin cell's error in a spike's mass tilts the whole solution, and its coefficients hardly show
    that. Nor do a few more nodes always gain on it.
    """
    own = [x for x in features if np.flatnonzero(np.isfinite(x.widths)).tolist() == [k]]
    centres = np.array([feature.centre[k] for feature in own])
    widths = np.array([feature.widths[k] for feature in own])
    is_along = np.arange(len(mesh.bases)) == k
    while (mesh.widths[:, k] < mesh.lengths[k]).any() and len(mesh) < most:
        distances = np.maximum(mesh.lower[:, k, None] - centres, centres - mesh.upper[:, k, None])
        is_long = mesh.widths[:, k, None] > np.maximum(_RESOLVED * widths, 2 * distances)
        if not (halved := is_long.any(1, keepdims=True) & is_along & can_split(mesh)).any():
            break
        mesh, parents, _ = split(mesh, halved)
        mesh = mesh.with_counts(np.where(halved[parents], counts, mesh.counts))
    return mesh


def around_features(
    mesh: Mesh,
    features: Sequence[Feature],
    axes: Sequence[int],
    counts: np.ndarray,
    balances: bool = True,
) -> Mesh:
    """Cells that are too coarse along some axes get these node counts, and then are halved."""
    given = mesh
    while features and len(mesh) < len(given) + _MOST_CELLS:
        chosen = np.any([too_coarse(mesh, own, axes) for own in features], 0)
        if (more := chosen & (mesh.counts < counts) & [not b.periodic for b in mesh.bases]).any():
            mesh = mesh.with_counts(np.where(more, counts, mesh.counts))
        elif (halved := chosen & can_split(mesh)).any():
            mesh, parents, _ = split(mesh, halved)
            mesh = mesh.with_counts(np.where(halved[parents], counts, mesh.counts)).trimmed()
        else:
            break
    if features and len(axes) == len(mesh.bases) <= 2:
        for k in mesh.straight_axes:
            mesh = _resolving(mesh, features, k, counts, len(given) + _MOST_CELLS)
    return balanced(mesh) if balances and len(mesh) > len(given) else mesh
