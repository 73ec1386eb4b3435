"""The single solve that chooses a group's mesh, and shows that such a problem is well posed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bwler.pde._parameters import Parameter
from bwler.pde._system import System
from bwler.solver._thresholds import ROUGH
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._survey import Survey
from bwler.solver.adapt._task import Task
from bwler.solver.batch._plan import UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._tables import as_polynomials
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._result import Result
from bwler.solver.verify._near import around_features


@dataclass(frozen=True, eq=False)
class Scout:
    """
    Attributes:
        samples: Those that the group may serve.
        goal: The error that each of them may have.
        may_refine: Whether the mesh is the solver's to choose.
        smoothed: The parameters whose knots the mesh ignores.
    """

    task: Task
    result: Result
    samples: Samples
    goal: float
    may_refine: bool
    smoothed: tuple[str, ...]

    def system_with(self, parameters: Mapping[str, Parameter]) -> System:
        detached = {name: x.holding(x.value.detach()) for name, x in parameters.items()}
        return replace(self.task.system, parameters=detached)

    def survey_of_all(self) -> Survey:
        """Finds the features whose places are fixed, also those that the scout's values hide."""
        task = self.task
        system = self.system_with(as_polynomials(self.samples.mixed(), task.system.domain))
        return Survey(system, task.device, task.tol, task.monitor.work)

    def for_all(self, mesh: Mesh, survey: Survey, axes: Sequence[int]) -> Mesh:
        """The mesh, with cells for that survey's features along some axes."""
        for k in axes:
            known, places = self.task.survey.breakpoints[k], survey.breakpoints[k]
            if not np.isclose(np.reshape(places, (-1, 1)), known, 1e-9, 1e-12).any(1).all():
                raise UnsharedError("their data jump at different places")
        usual = NodeCounts.of(survey.system, mesh, self.goal).usual
        finer = around_features(mesh, survey.features(self.goal * ROUGH), axes, usual)
        if finer is not mesh and not self.may_refine:
            raise UnsharedError("the grid may miss a narrow feature of their data")
        return finer
