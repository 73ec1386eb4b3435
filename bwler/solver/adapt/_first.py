"""The first mesh of a problem."""

from collections.abc import Sequence

import numpy as np

from bwler.axes import Piecewise
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._solver import Solver
from bwler.solver.adapt._sources import around_sources
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, split
from bwler.solver.nonlinear._grids import GridSpec, given_mesh, make_axes
from bwler.solver.verify._breakpoints import MOST_EDGES
from bwler.solver.verify._clashes import has_clash
from bwler.solver.verify._near import around_features

# The nodes along each axis of a single element with one, two, three or more of them.
_FIRST_NODES = 24, 16, 10, 6
# A periodic axis's kind is chosen as if it had this many nodes.
_KIND_NODES = 96
# The cells of a plane domain start this far below their usual counts.
_FEWER = 3
_FOLLOWED = (
    "Cells follow a jump that lies across an axis, or in a bounded plane one that is written with "
    "s.inside(shape). Smooth any other"
)


def mesh_of_grid(solver: Solver, grid: GridSpec) -> Mesh:
    mesh = given_mesh(solver.system, grid, solver.device)
    solver.check_jumps(mesh, "Leave out the grid, or give a Piecewise axis with a break there")
    return mesh


def adopted(solver: Solver, mesh: Mesh, tol: float, axes: Sequence[int]) -> Mesh:
    """An earlier solve's mesh, with cells for any new features along some axes."""
    solver.check_jumps(mesh, _FOLLOWED)
    return around_features(
        mesh, solver.features(tol), axes, Nodes.of(solver.system, mesh, tol).usual
    )


def first_mesh(solver: Solver, tol: float, is_marched: bool = False) -> Mesh:
    """One element if the problem allows it. Otherwise cells follow its outline and its data.

    If it `is_marched`, features in time are left to the slabs.
    """
    system, domain, d = solver.system, solver.system.domain, len(solver.system.domain.names)
    counts = [max(_FIRST_NODES[min(d, 4) - 1], system.order(k) + 2) for k in range(d)]
    axes = [
        Piecewise(axis.n, [axis.lower, *inner, axis.upper]) if inner else axis
        for axis, inner in zip(
            make_axes(system, counts, solver.device, _KIND_NODES), solver.breakpoints, strict=True
        )
    ]

    if domain.is_plane:
        mesh = balanced(fitted_mesh(domain, axes, solver.cuts, solver.monitor.work.spend))
    else:
        mesh = Mesh.of_axes(domain, axes)
    solver.check_jumps(mesh, _FOLLOWED)
    if mesh.is_single and has_clash(system, solver.device):  # no polynomial would come close
        mesh = split(mesh, np.ones(mesh.counts.shape, bool))[0]
    nodes = Nodes.of(system, mesh, tol)
    counts = np.maximum(
        nodes.usual - _FEWER * np.isin(np.arange(d), mesh.mapping.axes), nodes.fewest + 2
    )
    if len(domain.space) > 1:  # the many small cells of looked-up data start with few nodes
        is_fine = [len(solver.breakpoints[k]) > MOST_EDGES and k in domain.space for k in range(d)]
        counts = np.where(is_fine, np.minimum(counts, nodes.fewest + 2), counts)
    if len(mesh) > 1 or mesh.mapping.axes:
        mesh = mesh.with_counts(counts)
    features, along = solver.features(tol), domain.space if is_marched else range(d)
    mesh = around_features(mesh, features, along, nodes.usual)
    if is_marched:
        return mesh
    mesh = around_features(around_sources(solver, mesh, tol), features, along, nodes.usual)
    return solver.cheapest(mesh) if features else mesh
