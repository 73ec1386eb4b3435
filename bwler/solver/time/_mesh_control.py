"""When the mesh in space is refined, when its cells merge, and when refining is given up."""

import math

from bwler.solver._thresholds import NO_DIGIT, PATIENCE
from bwler.solver.adapt._indicators import Indicators
from bwler.solver.adapt._limits import Stagnation
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._control import LEAST_GAIN
from bwler.solver.time._errors import ErrorNorm, Errors
from bwler.solver.time._remesh import densest
from bwler.solver.time._start import InitialConditions
from bwler.solver.time._state import IntegratorState

# Cells may merge once the steps are this many times as long, as a layer has then spread.
_MERGE_GROWTH = 3
# They may also merge after this many steps, as a front has then moved by as many widths.
_MERGE_STEPS = 10


def mesh_for_start(state: IntegratorState, norm: ErrorNorm) -> Mesh:
    """Refines for the first state, sampled densely, since a step may smooth away what it misses."""
    mesh, stagnation, task = state.mesh, Stagnation(LEAST_GAIN), state.task
    while mesh.domain.space and stagnation.idle < 2 * PATIENCE:
        dense = densest(mesh, state.evolution.k)
        start = InitialConditions(state.evolution, dense, task.device)
        task.monitor.work.spend(start.seconds)
        indicators = norm.of_start(mesh, dense, start.state(start.values))
        stagnation.note(indicators.total)
        if indicators.total <= norm.remesher.allowed:
            break
        if (refined := norm.remesher.refined(indicators)) is None:
            break
        state.afford(refined)
        mesh = refined
    return mesh


class MeshController:
    """Proposes the meshes of one integration.

    Attributes:
        floor: The error in space that it has settled for since the data last jumped.
        unresolved: The largest error that no mesh has lowered, and the time of that.
    """

    def __init__(self, time: float) -> None:
        self.floor = 0.0
        self.unresolved = 0.0, time
        self._stagnation = Stagnation(LEAST_GAIN)
        self._steps_since_merge = 0
        self._length_at_merge = math.inf

    def forget_errors(self) -> None:
        """The errors of another time step say nothing of what refining gains in this one."""
        self._stagnation = Stagnation(LEAST_GAIN)

    def after_rejection(
        self, indicators: Indicators, errors: Errors, norm: ErrorNorm
    ) -> Mesh | None:
        """Returns a finer mesh, or else settles for this error."""
        # A mesh without two digits may need many tries before its error starts to fall.
        has_digits = indicators.total < NO_DIGIT**2
        self._stagnation.note(errors.in_space, 1 if has_digits else 1 / PATIENCE)
        mesh = norm.remesher.refined(indicators) if self._stagnation.idle < PATIENCE else None
        if mesh is None:
            self.floor = 2 * indicators.total
            self.unresolved = max(self.unresolved, (indicators.total, norm.step.begin))
            return None
        return self._merged(mesh, errors, norm) if self._steps_since_merge else mesh

    def note_step(self, length: float, is_first: bool) -> None:
        self._steps_since_merge += 1
        if is_first:
            self._length_at_merge = length

    def after_acceptance(self, errors: Errors, norm: ErrorNorm) -> Mesh | None:
        """Returns a coarser mesh, if it is time to look for one and it is worth the change."""
        has_grown = abs(norm.step.length) > _MERGE_GROWTH * self._length_at_merge
        if not (has_grown or self._steps_since_merge >= _MERGE_STEPS):
            return None
        mesh = norm.step.lines.mesh
        merged = self._merged(mesh, errors, norm)
        return merged if LEAST_GAIN * merged.size < mesh.size else None

    def _merged(self, mesh: Mesh, errors: Errors, norm: ErrorNorm) -> Mesh:
        self._steps_since_merge = 0
        self._length_at_merge = abs(norm.step.length)
        return norm.remesher.merged(mesh, errors.snapshots)
