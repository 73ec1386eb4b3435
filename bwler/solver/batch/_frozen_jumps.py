"""Keeps the faces of a frozen discretisation on the jumps that they were made for."""

from dataclasses import replace

import numpy as np
import torch

from bwler.pde._lookups import LOOKUP
from bwler.pde._system import System
from bwler.solver.adapt._task import Task
from bwler.solver.batch._plan import Patches
from bwler.solver.batch._samples import Samples
from bwler.solver.motion._switches import with_switches


@torch.no_grad()
def _switches(system: System) -> np.ndarray:
    """Their values at a few points. The jumps of a table stay where they are."""
    found = (x for run in with_switches(system, with_kinks=True) for x in run.example())
    return np.concatenate([[], *(x.values.numpy(force=True) for x in found if x.name != LOOKUP)])


class FrozenJumps:
    """
    Attributes:
        has_faces: Whether some face lies on a switch across an axis.
    """

    def __init__(self, task: Task) -> None:
        self._switches = _switches(task.system)
        with torch.no_grad():
            self._breakpoints = task.survey.breakpoints if len(self._switches) else []
        self.has_faces = any(self._breakpoints)

    def are_as_in(self, system: System) -> bool:
        return not self.has_faces or np.array_equal(_switches(system), self._switches, True)

    def differ_among(self, system: System, samples: Samples) -> bool:
        if not self.has_faces or len(samples) == 1:
            return False
        first = _switches(replace(system, parameters=samples.one(0)))
        others = (
            _switches(replace(system, parameters=samples.one(i))) for i in range(len(samples))
        )
        return not all(np.array_equal(first, other, True) for other in others)

    def moved(self, patches: Patches, task: Task) -> Patches | None:
        """The patches for the task's jumps. None if those have not moved, or are not as many."""
        new = task.survey.breakpoints
        if new == self._breakpoints or [*map(len, new)] != [*map(len, self._breakpoints)]:
            return None
        found = []
        for patch in patches:
            mesh = patch.mesh
            for k in mesh.straight_axes:
                lower, upper = mesh.domain.ends[k]
                before, after = ([lower, *x[k], upper] for x in (self._breakpoints, new))
                ends = (np.interp(x[:, k], before, after) for x in (mesh.lower, mesh.upper))
                mesh = mesh.spanning(k, *ends)
            found.append(replace(patch, mesh=mesh))
        return found
