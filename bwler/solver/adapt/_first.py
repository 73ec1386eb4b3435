"""The first mesh of a problem."""

import functools

import numpy as np

from bwler.axes import Piecewise
from bwler.solver.adapt._attempt import Solver
from bwler.solver.adapt._nodes import Nodes
from bwler.solver.adapt._sources import around_sources
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced
from bwler.solver.nonlinear._grids import make_axes
from bwler.solver.verify._breakpoints import switches

# The nodes along each axis of a single element with one, two, three or more of them.
_FIRST_NODES = 24, 16, 10, 6
# A periodic axis's kind is chosen as if it had this many nodes.
_KIND_NODES = 96
# The cells of a plane domain start this far below their usual counts.
_FEWER = 3


def first_mesh(solver: Solver, tol: float) -> Mesh:
    """One element if the problem allows it. Otherwise cells follow its outline and breakpoints."""
    system, box, d = solver.system, solver.system.domain, len(solver.system.domain._names)
    counts = [max(_FIRST_NODES[min(d, 4) - 1], system.order(k) + 2) for k in range(d)]
    axes = [
        Piecewise(axis.n, [axis.lower, *inner, axis.upper]) if inner else axis
        for axis, inner in zip(
            make_axes(system, counts, solver.device, _KIND_NODES), solver.breakpoints, strict=True
        )
    ]
    if box._is_plane:
        mesh = balanced(fitted_mesh(box, axes, functools.partial(switches, system, solver.device)))
    else:
        mesh = Mesh.of_axes(box, axes)
    nodes = Nodes.of(system, mesh, tol)
    counts = np.maximum(nodes.usual - _FEWER * np.isin(np.arange(d), mesh.mapped), nodes.fewest + 2)
    if len(mesh) > 1 or mesh.mapped:
        mesh = mesh.with_counts(counts)
    return around_sources(solver, mesh, tol)
