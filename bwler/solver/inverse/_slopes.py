"""The slopes of a solution in its problem's unknowns, at the points that are observed."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import filled, leaf, pulled
from bwler.pde._shortcuts import with_shortcuts
from bwler.pde._system import System
from bwler.solver._forward import forward
from bwler.solver.adapt._task import Task
from bwler.solver.inverse._sensitivity import changes
from bwler.solver.motion._following import Following, follow, note_field_jumps
from bwler.solver.motion._ramps import Ramps, widths_for
from bwler.solver.solution._fields import Fields


class NoSlopeError(Exception):
    """Its argument completes "It cannot be differentiated"."""


def at_data(system: System, fields: Fields) -> Tensor:
    """Evaluates the fields where they are observed, over the size of each observation's data."""
    parts = [
        fields(o.points.detach(), o.term[1])[:, o.term[0]] / system.unit(o)
        for o in system.observations
    ]
    return torch.cat(parts)


def slope_in(handle: Tensor, output: Tensor) -> Tensor:
    """Gives ∂r/∂p for a number p, as the gradient in y of y · ∂r/∂p."""
    y = leaf(torch.zeros_like(output))
    slope = pulled([output], [handle], [y], with_graph=True)
    return filled(pulled(slope, [y], [handle.new_ones(())]), [y])[0]


@torch.enable_grad()
def _following(task: Task, system: System, fields: Fields) -> Following:
    handles = [*system.unknowns.values()]
    meshes = fields.meshes
    following = follow(
        system,
        system.domain,
        meshes,
        task.device,
        lambda: task.survey.breakpoints,
        handles,
        task.tol,
    )
    note_field_jumps(following, system, meshes, fields.unchecked, handles)
    for kind, tensors in following.refusals:
        slopes = pulled(tensors, handles, [x.new_ones(()) for x in tensors])
        if any(slope is not None for slope in slopes):
            raise NoSlopeError(kind)
    return following


class Slopes(NamedTuple):
    """
    Attributes:
        at_data: `(observations, unknowns)`, in the units of `at_data`.
        changes: Those of the fields, at points that go along with the mesh.
    """

    at_data: np.ndarray
    changes: list[Fields]


def slopes_of(task: Task, fields: Fields, observed: System, accuracy: float) -> Slopes:
    """The task has no observations, and the fields are its solution."""
    leaves = {name: leaf(x) for name, x in task.system.unknowns.items()}
    system = replace(task.system, unknowns=leaves)
    following = _following(task, system, fields)
    if following.rough:
        centres = np.concatenate([mesh.centres for mesh in fields.meshes])
        ramps = Ramps(task.system, following.rough, centres, fields.unchecked)
        smooth = replace(task, system=with_shortcuts(ramps.system(widths_for(accuracy)[2])))
        guess = partial(fields.unchecked, orders=(0,) * len(system.domain.names))
        return slopes_of(smooth, forward(smooth, None, accuracy, guess).values, observed, accuracy)
    pushes = [partial(slope_in, handle) for handle in leaves.values()]
    found = changes(fields, system, following.motion, pushes, task.monitor)
    with torch.enable_grad():
        carried = at_data(observed, fields.with_graphs(following.motion, {}))
    pairs = zip(found, pushes, strict=True)
    columns = [at_data(observed, change) + push(carried) for change, push in pairs]
    return Slopes(torch.stack(columns, 1).numpy(force=True), found)
