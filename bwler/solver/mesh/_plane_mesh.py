"""A mesh of curved blocks that follow the outline of a plane domain."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._paths import as_pairs
from bwler.solver.mesh._block_mesh import BlockMesh
from bwler.solver.mesh._chain_rule import units
from bwler.solver.mesh._mesh import Vertices
from bwler.solver.mesh._transfinite import Transfinite


@dataclass(frozen=True, eq=False)
class PlaneMesh(BlockMesh):
    """
    Attributes:
        kinks: The points at which the outline has a corner, or its conditions change.
    """

    mapping: Transfinite
    kinks: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))

    def vertices(self, cells: np.ndarray, ends: np.ndarray, chart: np.ndarray) -> Vertices:
        places = self.mapping.corners[self.blocks[cells], ends[:, 0], ends[:, 1]]
        a, b = map(self.mapping.at(self.blocks[cells], chart).forward, units(2))
        angles = np.abs(np.angle(b * a.conj() * (1 - 2 * ends).prod(1)))
        return Vertices(places, angles, np.isin(places, self.kinks), True)

    def distances_to_walls(self) -> np.ndarray:
        to_walls = super().distances_to_walls()
        if not len(self.kinks):
            return to_walls
        to_kinks = KDTree(as_pairs(self.kinks)).query(self.centres[:, self.mapping.axes])[0]
        return np.minimum(to_walls, to_kinks)

    def unmatched_axis(self) -> int | None:
        joins = self.joins
        for k in set(self.mapping.axes) & set(self.domain.periodic):
            spans, banks = joins.spans[joins.seams == k, 0], joins.banks[joins.seams == k]
            # Their lengths, weighted so that their places count too.
            marks = np.exp((spans - spans[:1, :1]) / self.lengths[k])
            lower, upper = (np.abs(np.diff(marks[banks == bank])).sum() for bank in (0, 1))
            if not math.isclose(lower, upper):
                return k
        return None
