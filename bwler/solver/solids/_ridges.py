"""The edges of a solid's blocks along which a solution may be singular."""

from collections.abc import Sequence

import numpy as np

from bwler.geometry._domain import Domain
from bwler.solver._thresholds import HALF_DIGITS
from bwler.solver.mesh._block_mesh import Connectivity
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.mesh._solid_mesh import Ridges
from bwler.solver.solids._matching import lie_on, numbered, on_faces, probes
from bwler.solver.solids._scaffold import reach_in


def _are_interfaces(
    domain: Domain, mapping: Ruled, breaks: Sequence[Sequence[float]], reach: float
) -> np.ndarray:
    """`(blocks, 3, 2)`: the faces on which the data may jump."""
    assert domain.region is not None
    x = on_faces(mapping, np.arange(6 * mapping.count), probes())
    found = [lie_on(shape, x, reach) for shape in domain.region.inner]
    found += [(np.abs(x[..., k] - y) < reach).all(1) for k in range(3) for y in breaks[k]]
    return np.any([np.zeros(len(x), bool), *found], 0).reshape(-1, 3, 2)


def ridges_of(
    domain: Domain, mapping: Ruled, joins: Connectivity, breaks: Sequence[Sequence[float]]
) -> Ridges:
    """They are the edges at which walls or interfaces meet, unless those go straight on as one."""
    assert domain.region is not None
    reach = reach_in(domain.region)
    blocks, along, *ends = np.indices((mapping.count, 3, 2, 2)).reshape(4, -1)
    across = np.array([np.delete(range(3), k) for k in range(3)])[along].T
    chart = np.full((len(blocks), len(domain.names)), 0.5)
    for axes, end in zip(across, ends, strict=True):
        chart[np.arange(len(blocks)), np.take(domain.space, axes)] = end
    metric = mapping.at(blocks, chart)
    middles = metric.coordinates[:, domain.space]
    for j, k in enumerate(domain.space):
        if k in domain.periodic:
            middles[middles[:, j] > domain.ends[k][1] - reach, j] = domain.ends[k][0]
    edges = numbered(middles, reach)
    sides = [(blocks, axes, end) for axes, end in zip(across, ends, strict=True)]
    normals = [
        np.nan_to_num(metric.normals(np.take(domain.space, axes))) * (2 * end - 1)[:, None]
        for _, axes, end in sides
    ]
    angles = np.bincount(edges, np.arccos((-normals[0] * normals[1]).sum(1).clip(-1, 1)))

    labels = np.where(joins.seams < 0, joins.labels, -1)
    is_marked = (labels >= 0) | _are_interfaces(domain, mapping, breaks, reach)
    marked = np.concatenate([is_marked[side] for side in sides])
    owners = np.tile(edges, 2)[marked]
    own_normals = np.vstack(normals)[marked]
    own_labels = np.concatenate([labels[side] for side in sides])[marked]
    firsts = np.zeros(len(angles), int)
    firsts[owners] = np.arange(len(owners))
    is_bent = np.abs((own_normals * own_normals[firsts[owners]]).sum(1)) < 1 - HALF_DIGITS
    is_kept = (
        np.bincount(owners, is_bent | (own_labels != own_labels[firsts[owners]]), len(angles)) > 0
    )
    is_on_wall = np.bincount(owners, own_labels >= 0, len(angles)) > 0
    is_straight = np.isclose(angles, np.pi, 0, HALF_DIGITS**0.5)
    is_kept |= is_on_wall & ~is_straight
    numbers = np.where(is_kept[edges], edges, -1).reshape(-1, 3, 2, 2)
    return Ridges(numbers, angles, is_on_wall & (angles > np.pi) & ~is_straight, is_straight)
