"""What one solve hands on to the next, if the two problems are much alike."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from bwler.solver._thresholds import CLEARLY
from bwler.solver.adapt._level import Level, level_of
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Origin


class WarmStart(NamedTuple):
    """An earlier solution with its meshes. `level` has its factors, if those were kept."""

    values: Fields
    origin: Origin | None
    level: Level | None = None

    def functions(self, device: torch.device) -> list[GridFunction]:
        return [replace(f, coeffs=f.coeffs.detach().to(device)) for f in self.values.patches]

    def serves(self, task: Task, tol: float) -> bool:
        """Whether its meshes suit the task: above all, their faces must lie where the data jump.

        A run of solves only ever refines the meshes, so it starts afresh once they have doubled.
        """
        origin = self.origin
        return (
            origin is not None
            and origin.tol / CLEARLY <= tol <= origin.tol * CLEARLY
            and _size(self.values) <= 2 * origin.size
            and origin.form == _form(task)
            and task.survey.cuts([edge for edge, _ in origin.cuts]) == [x for _, x in origin.cuts]
        )


def _size(values: Fields) -> int:
    return sum(function.mesh.size for function in values.patches)


def _form(task: Task) -> tuple[Any, ...]:
    system = task.system
    faces = {face for condition in system.conditions for face in condition.faces}
    return system.fields, system.orders, faces, task.survey.breakpoints


def origin_of(task: Task, values: Fields, tol: float) -> Origin:
    is_stepped = level_of(values) is None
    return Origin(_form(task), [*task.survey.known_cuts], tol, _size(values), is_stepped)
