"""Refines a mesh where a solution runs through a narrow feature in the fields' values."""

import numpy as np

from bwler.pde._system import System
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, split
from bwler.solver.verify._along import missed_features
from bwler.solver.verify._search import MOST_SPOTS


def missed(
    system: System, function: GridFunction, tol: float, mesh: Mesh | None = None
) -> np.ndarray:
    """Marks the `(cells, axes)` where a mesh misses a feature that the function runs through.

    The mesh is the function's, unless another is given.
    """
    mesh = mesh or function.mesh
    return missed_features(system, system.residuals, mesh, function, function.coeffs.device, tol)


def refined_for_field_features(system: System, function: GridFunction, tol: float) -> Mesh | None:
    """Gives a mesh that meets every feature, or None if the function's mesh already does."""
    mesh = function.mesh
    if not (halved := missed(system, function, tol)).any():
        return None
    usual = NodeCounts.of(system, mesh, tol).usual
    while (halved := halved & can_split(mesh)).any():
        mesh, parents, _ = split(mesh, halved)
        mesh = mesh.with_counts(np.where(halved[parents], usual, mesh.counts))
        # The solution changes once its mesh meets a feature, so only so many are met at once.
        if len(mesh) > len(function.mesh) + MOST_SPOTS:
            break
        halved = missed(system, function, tol, mesh)
    return balanced(mesh)
