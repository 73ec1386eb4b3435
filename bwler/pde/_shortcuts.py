"""What a solve may assume of a residual. Its closure may change, so each solve learns it anew."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.geometry._shapes import Face
from bwler.pde._affine import Affine
from bwler.pde._inspection import is_unchanged
from bwler.pde._jumps import constant_terms
from bwler.pde._precision import tensors_in
from bwler.pde._residual import Residual, differentiable
from bwler.pde._system import Kind, System
from bwler.pde._triggers import Divisors, Recorder, unusual_count
from bwler.pde._triggers import Kind as Trigger

# A trigger that differs between fields of these two sizes depends on the fields.
_SIZES = 0.3, 0.55


class _Graphs(TorchFunctionMode):
    """Notes whether any operand requires gradients."""

    are_met = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        operands = tensors_in([*args, *(kwargs or {}).values()])
        self.are_met |= any(x.requires_grad for x in operands)
        return func(*args, **(kwargs or {}))


def inspected_anew(system: System) -> System:
    """The system as if all its residuals had been added just now."""
    if all(is_unchanged(residual, system.domain, system.names) for residual in system.residuals):
        return system
    rebuilt = replace(
        System.empty(system.domain, system.fields),
        unknowns=system.unknowns,
        parameters=system.parameters,
        observations=system.observations,
    )
    for kind in get_args(Kind):
        for residual in getattr(system, kind):
            rebuilt = rebuilt.adding(kind, residual)
    return rebuilt


def example_points(system: System, residual: Residual) -> tuple[Face, Tensor, Tensor | None]:
    """Some points at which it applies. They are repeated up to an unusual count."""
    assert residual.example is not None
    face, points, normals = residual.example
    index = torch.arange(len(points), device=points.device)
    if (kept := residual.selected(system.domain, face, points)) is not None:
        index = index[kept]
    if len(index):
        index = index[torch.arange(unusual_count(len(index)), device=index.device) % len(index)]
    return face, points[index], None if normals is None else normals[index]


def _field_rows(system: System, residual: Residual, kind: type[Recorder]) -> dict[int, int]:
    """The rows that a kind of recorder collects and that depend on the fields, with their kinds."""
    face, points, normals = example_points(system, residual)
    if not len(points):
        return {}
    runs = []
    for size in _SIZES:
        state = system.state(face, points, constant_terms(points, size), normals)
        with torch.no_grad(), kind(len(points)) as recorder:
            residual(state)
        if not recorder.kinds:
            return {}
        runs.append(recorder.stacked())
    if runs[0].shape != runs[1].shape:
        return dict.fromkeys(range(max(map(len, runs))), Trigger.SWITCH)
    # A trigger that is NaN at these sizes may be finite at others, so it counts too.
    return {i: recorder.kinds[i] for i in np.flatnonzero((runs[0] != runs[1]).any(1)).tolist()}


def with_field_triggers(system: System, residual: Residual) -> Residual:
    """With a note of the triggers and the divisors that the fields enter."""
    triggers = _field_rows(system, residual, Recorder)
    divides = bool(triggers and _field_rows(system, residual, Divisors))
    switches = Trigger.SWITCH in triggers.values()
    return replace(residual, field_triggers=tuple(triggers), divides=divides, switches=switches)


def _with_shortcuts(system: System, residual: Residual) -> Residual:
    face, points, normals = example_points(system, residual)
    if not len(points):
        return residual
    with differentiable():
        ones = torch.ones_like(points[:, 0])
        with _Graphs() as graphs:
            plain = *residual(system.state(face, points, lambda _: ones, normals)), *residual.equals
        source = ones.clone().requires_grad_()
        state = system.state(face, points, lambda _: source, normals)
        with Affine(source) as proof:
            outputs = residual(state)
        is_affine = not residual.differentiates and proof.holds_for(outputs)
    residual = replace(
        residual,
        is_affine=is_affine,
        has_data=residual.has_data or state._gave_coordinates,
        has_graph=any(getattr(x, "requires_grad", False) for x in plain),
        meets_graph=graphs.are_met,
    )
    return residual if is_affine else with_field_triggers(system, residual)


def with_shortcuts(system: System) -> System:
    """With each residual marked as affine or not, and with the triggers that its fields enter."""
    return system.with_each(lambda residual: _with_shortcuts(system, residual))


def without_shortcuts(system: System) -> System:
    """With every residual taken to be nonlinear, and to depend on the coordinates."""
    return system.with_each(
        lambda r: with_field_triggers(system, replace(r, is_affine=False, has_data=True))
    )
