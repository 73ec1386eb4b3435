"""The first mesh of a solid: one cell for each block, and for each interval of time."""

from collections.abc import Sequence

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._blocks import Spend
from bwler.solver.mesh._solid_mesh import SolidMesh
from bwler.solver.solids._blocks import blocks_of_solid
from bwler.solver.solids._matching import connectivity_of
from bwler.solver.solids._ridges import ridges_of


def solid_mesh(domain: Domain, axes: Sequence[Axis], spend: Spend = lambda _: None) -> SolidMesh:
    """The axes give the node counts. No cell crosses their breaks, except round a ball.

    It raises `CannotFollowError` if the shapes allow none.
    """
    breaks = [axes[k]._breaks[1:-1] for k in domain.space]
    mapping = blocks_of_solid(domain, breaks, spend)
    joins = connectivity_of(domain, mapping)
    cells = SolidMesh.roots(domain, axes, mapping.count)
    ridges = ridges_of(domain, mapping, joins, breaks)
    return SolidMesh(domain, tuple(map(Basis.of, axes)), *cells, mapping, joins, ridges)
