"""How many nodes a cell gets."""

import math
from typing import NamedTuple

import numpy as np

from bwler.pde._system import System
from bwler.solver._thresholds import SAMPLES
from bwler.solver.discretise._orders import orders_in_chart
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import is_separable, scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin

# A cell that is as long as its distance from a singularity gains this logarithm a node, at least.
GRADED_RATE = 1.5
# For cells with one, two and more axes: the usual nodes beyond the digits asked for, the least and
# the most that this gives, and how many more a cell takes before it is split.
_NODES = (0, 20, 20, 12), (4, 9, 16, 4), (2, 7, 12, 3)


def _has_pixels(system: System, mesh: Mesh) -> bool:
    """Whether it began as the many cells of an image. Galerkin's form needs few nodes in each."""
    first_cells = (0.5 ** np.floor(np.log2(mesh.lineage))).prod(1).sum()
    is_fine = (
        len(mesh.domain.space) == 2 and mesh.domain.region is None and first_cells > SAMPLES / 2
    )
    return is_fine and scheme_on_cells(system, mesh) is Galerkin


def _has_pressure(system: System, mesh: Mesh) -> bool:
    """Whether it is in Galerkin's form with a multiplier."""
    return 1 in system.space_orders and scheme_on_cells(system, mesh) is Galerkin


def _stays_a_product(system: System, mesh: Mesh) -> bool:
    is_solid = len(mesh) > 1 and len(mesh.bases) == len(mesh.domain.space) > 2
    return is_solid and is_separable(mesh, system)


def _has_curved_cells(mesh: Mesh) -> bool:
    return len(mesh.mapping.axes) > 2


class NodeCounts(NamedTuple):
    """Node counts for each axis of a cell.

    Attributes:
        are_shared: Whether the mesh is to stay a product, whose cells share them along a panel.
    """

    fewest: np.ndarray
    usual: np.ndarray  # those of a cell that has just been split
    most: np.ndarray
    are_shared: bool = False

    @classmethod
    def of(cls, system: System, mesh: Mesh, tol: float) -> "NodeCounts":
        """Chooses the counts: more for more digits, and fewer where a cell has many axes."""
        d = max(sum(n > 1 for n in mesh.most), 1)
        digits = round(-math.log10(tol))
        orders = orders_in_chart(system, mesh).max(0)
        beyond, lowest, highest, more = _NODES[min(d, len(_NODES)) - 1]
        counts = min(max(digits + beyond, lowest), highest) + 2 * np.maximum(orders - 2, 0)
        most = counts + more
        if _has_pressure(system, mesh):  # its factors are so dear that more cells cost less
            counts = np.full_like(counts, max(digits + 3, 7))
            return cls(orders + 3, counts, counts + 2)
        if _has_pixels(system, mesh):
            counts = np.minimum(counts, max(digits, 3) + orders)
            return cls(orders + 1, counts, counts + more)
        if _stays_a_product(system, mesh):  # long panels cost its solver no more than short ones
            return cls(orders + 1, counts, 2 * most, are_shared=True)
        if _has_curved_cells(mesh):  # the same, and sides that hang slow it down
            most = 2 * most
        return cls(
            np.maximum(orders, 2) + (3 if d < 3 else 2),
            counts,
            np.where([b.periodic for b in mesh.bases], 4 * most, most),
        )

    def at_depth(self, levels: np.ndarray) -> np.ndarray:
        """Gives the node counts of cells that lie so many levels towards a corner.

        Each level's cells count half as much. The singular part is smaller there too, by the root
        of that at a slit. So they need fewer nodes.
        """
        counts = np.ceil(self.usual - levels * 1.5 * math.log(2) / GRADED_RATE)
        return np.maximum(counts, self.fewest + 2).astype(int)
