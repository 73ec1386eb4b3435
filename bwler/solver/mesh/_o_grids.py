"""Rings of blocks around a hole that is far from everything else.

The triangulation then sees a larger copy of the hole. It would take ten times as many blocks to
grow from the hole's size to that of its surroundings.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bwler.geometry._outline import Outline
from bwler.geometry._paths import SAMPLES, Path, as_pairs, cross

# An O-grid takes this share of the room around its hole. Two of them then leave a gap.
_SHARE = 0.26
# The largest ratio of sizes across one ring, whose blocks are then about as long as they are wide.
_RING_SCALE = 2.5
# The least sine of the angle between the outline and the rays from the hole's centre. It is that
# of the blocks' corners, which need 30°.
_STEEP = 0.5


class OGrid(NamedTuple):
    centre: complex
    scale: float

    def enlarged(self, path: Path, share: float = 1.0) -> Path:
        """With a `share` of 0 it is the hole's own path, and with 1 the O-grid's."""
        factor = self.scale**share
        start, end = (self.centre + factor * (z - self.centre) for z in (path.start, path.end))
        return Path(start, end, None if path.bulge is None else factor * path.bulge)

    def rings(self, inner: Path, outer: Path) -> list[Path]:
        """Gives the paths from the hole's to the O-grid's."""
        count = math.ceil(math.log(self.scale, _RING_SCALE))
        return [inner, *(self.enlarged(inner, i / count) for i in range(1, count)), outer]


def o_grids(outline: Outline) -> Iterator[tuple[np.ndarray, OGrid]]:
    """Gives the numbers of the edges of each hole that gets an O-grid, and that O-grid."""
    ends = np.array([edge[:2] for edge in outline.edges])
    count = len(outline.vertices)
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    loops = connected_components(graph, directed=False)[1][ends[:, 0]]
    paths = [edge.path for edge in outline.edges]
    z = np.array([path.samples for path in paths])
    steps = np.abs(np.diff(z)).max(1)
    tree = KDTree(as_pairs(z.ravel()))
    for loop in np.unique(loops):
        edges = np.flatnonzero(loops == loop)
        box = as_pairs(z[edges].ravel())
        centre = complex(*(box.min(0) + box.max(0)) / 2)
        rays = z[edges] - centre
        tangents = np.array([paths[i].tangent(SAMPLES) for i in edges])
        if any(outline.edges[i].is_two_sided for i in edges) or len(edges) == len(paths):
            continue
        if (cross(tangents, rays) <= _STEEP * np.abs(rays)).any():
            continue
        distances, nearest = tree.query((centre.real, centre.imag), z[edges].size + 1)
        reach = distances[loops[nearest // len(SAMPLES)] != loop].min()
        gaps = np.abs(z - centre).min(1) - steps
        for i in np.flatnonzero((gaps < reach) & (loops != loop)):
            reach = min(reach, paths[i].distance(np.array([centre]))[0])
        scale = 1 + _SHARE * (reach / np.abs(rays).max() - 1)
        if scale >= math.sqrt(_RING_SCALE):  # room for half a ring
            yield edges, OGrid(centre, float(scale))
