"""Cells small enough for their points to meet the narrow features of the data."""

from collections.abc import Sequence

import numpy as np

from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, split
from bwler.solver.verify._features import TAILS, Feature
from bwler.solver.verify._search import WIDE

# Points that are this many of a feature's widths apart meet it, as one is then within a width.
# A cell of that length resolves it.
_SPACING = 2
# The most cells that are made for features. A ridge or a comb of spikes would take any number.
MOST_NEW_CELLS = 3000


def _near(mesh: Mesh, feature: Feature, axes: Sequence[int]) -> np.ndarray:
    """Tells which cells a feature reaches. Where its tails are wide, any cell meets them."""
    farthest = np.maximum(WIDE * np.diff(mesh.domain.ends)[:, 0], feature.widths)
    reach = np.minimum(TAILS * feature.widths, farthest)
    return mesh.near(feature.centre, reach, axes)


def too_coarse(mesh: Mesh, feature: Feature, axes: Sequence[int]) -> np.ndarray:
    """Tells where the points along some axes may all miss a feature, as `(cells, axes)`."""
    widths = np.where(np.isin(np.arange(len(mesh.bases)), axes), feature.widths, np.inf)
    widths = -mesh.mapping.largest(-widths)
    is_coarse = mesh.extents > _SPACING * widths * mesh.counts
    return is_coarse & _near(mesh, feature, axes)[:, None] if is_coarse.any() else is_coarse


def _resolving(
    mesh: Mesh, features: Sequence[Feature], k: int, counts: np.ndarray, most: int
) -> Mesh:
    """Makes cells double in length away from each feature that is narrow along axis k alone.

    A thin cell's error in a spike's mass tilts the whole solution, and its coefficients hardly show
    that. Nor do a few more nodes always gain on it.
    """
    narrow = [x for x in features if np.flatnonzero(np.isfinite(x.widths)).tolist() == [k]]
    centres = np.array([feature.centre[k] for feature in narrow])
    widths = np.array([feature.widths[k] for feature in narrow])
    is_along = np.arange(len(mesh.bases)) == k
    while (mesh.widths[:, k] < mesh.lengths[k]).any() and len(mesh) < most:
        distances = np.maximum(mesh.lower[:, k, None] - centres, centres - mesh.upper[:, k, None])
        is_long = mesh.widths[:, k, None] > np.maximum(_SPACING * widths, 2 * distances)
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
    while features and len(mesh) < len(given) + MOST_NEW_CELLS:
        chosen = np.any([too_coarse(mesh, feature, axes) for feature in features], 0)
        if (more := chosen & (mesh.counts < counts) & [not b.periodic for b in mesh.bases]).any():
            mesh = mesh.with_counts(np.where(more, counts, mesh.counts))
        elif (halved := chosen & can_split(mesh)).any():
            mesh, parents, _ = split(mesh, halved)
            mesh = mesh.with_counts(np.where(halved[parents], counts, mesh.counts)).trimmed()
        else:
            break
    if features and len(axes) == len(mesh.bases) <= 2:
        for k in mesh.straight_axes:
            mesh = _resolving(mesh, features, k, counts, len(given) + MOST_NEW_CELLS)
    return balanced(mesh) if balances and len(mesh) > len(given) else mesh
