"""Meshes with few nodes, on which a property of a problem is tried cheaply."""

import numpy as np
import torch

from bwler.axes._axis import EXACT
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._rows import Rows
from bwler.solver.mesh._mesh import Mesh

# The nodes along each axis of a trial in one element with few axes. Any other has half as many.
TRIAL_NODES = 9
# A dense factor with this many unknowns takes about a tenth of a second.
_TRIAL_UNKNOWNS = 1400


def shrunk(mesh: Mesh) -> Mesh:
    is_small = len(mesh) == 1 and len(mesh.bases) < 5
    return mesh.with_counts(np.minimum(mesh.counts, TRIAL_NODES if is_small else TRIAL_NODES // 2))


def small_element(system: System, mesh: Mesh) -> Mesh:
    """One element in the box, with the mesh's proportions, that a dense factor can solve."""
    if len(mesh) > 1:
        mesh = Mesh.of_axes(mesh.domain, mesh.domain.axes(mesh.grid, "grid"))
    d = len(mesh.bases)
    share = min(1, (_TRIAL_UNKNOWNS / (len(system.fields) * mesh.size)) ** (1 / d))
    fewest = max(TRIAL_NODES - 2 if d < 5 else TRIAL_NODES // 2, max(system.space_orders) + 2)
    counts = np.maximum((share * mesh.counts).round(), np.minimum(mesh.counts, fewest))
    return mesh.with_counts(counts)


def rows_at_random(
    discretisation: Discretisation, seed: int, others: tuple[Residual, ...] = ()
) -> list[Rows]:
    """The equations, the conditions and any `others`, linearised at random coefficients."""
    system = discretisation.system
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(discretisation.shape, generator=generator, **EXACT).to(discretisation.device)
    residuals = *system.equations, *system.conditions, *others
    blocks = discretisation.placed(discretisation.layout, residuals)
    return [rows for block in blocks for rows in block.linearise(x)]
