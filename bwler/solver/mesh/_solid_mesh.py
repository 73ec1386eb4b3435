"""A mesh of curved blocks that follow the shapes of a solid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bwler.solver.mesh._block_mesh import BlockMesh
from bwler.solver.mesh._mesh import Corners
from bwler.solver.mesh._ruled import Ruled


class Ridges(NamedTuple):
    """The edges along which a solution may be singular. The last three are as in `Corners`.

    Attributes:
        numbers: `(blocks, 3, 2, 2)`, by the axis that an edge runs along and by its ends on the
            other two. It is the index into the others, or -1 for an edge that is no ridge.
    """

    numbers: np.ndarray
    angles: np.ndarray
    is_reentrant: np.ndarray
    is_on_wall: np.ndarray


@dataclass(frozen=True, eq=False)
class SolidMesh(BlockMesh):
    """One from a file has no `ridges`, since it is not refined."""

    mapping: Ruled
    ridges: Ridges | None = None

    def corners(self) -> Corners:
        """Each is a corner of a cell's section across a ridge."""
        assert self.ridges is not None
        numbers, *by_ridge = self.ridges
        space = self.mapping.axes
        across = np.array([np.delete(space, j) for j in range(3)])
        is_outer = np.stack([self.lower == 0, self.upper == 1], -1)[:, across]
        touches = is_outer[:, :, 0, :, None] & is_outer[:, :, 1, None, :]
        cells, along, *ends = np.nonzero(touches & (numbers[self.blocks] >= 0))
        ridges = numbers[self.blocks[cells], along, ends[0], ends[1]]
        return Corners(
            cells, ridges, across[along], np.stack(ends, 1), *(x[ridges] for x in by_ridge)
        )

    def distances_to_walls(self) -> np.ndarray:
        assert self.domain.region is not None
        to_shapes = np.abs(self.domain.region.depth(self.centres[:, self.mapping.axes]))
        return np.minimum(super().distances_to_walls(), to_shapes)
