"""What the data would look like if their tensors were a little different.

A source whose amplitude is zero leaves no trace in a solution, and nor does the border of two equal
materials. But the gradient needs a mesh that follows them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler._implicit import filled, pulled
from bwler.geometry._shapes import Shape, every_primitive
from bwler.pde._inputs import alone, nudged, numbers_of, run_examples
from bwler.pde._lookups import LOOKUP
from bwler.pde._residual import Residual
from bwler.pde._shortcuts import example_points
from bwler.pde._state import State
from bwler.pde._substitutes import substituting
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder
from bwler.solver._thresholds import NO_DIGIT, ROUGH


class _Triggers(Recorder):
    """Keeps the triggers with their graphs, but for what comes to them from a table."""

    def __init__(self, count: int) -> None:
        super().__init__(count, reads_tables=False)
        self.by_kind: dict[bool, list[Tensor]] = {True: [], False: []}

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") == LOOKUP:
            args = args[0].detach(), *args[1:]
        return super().__torch_function__(func, types, args, kwargs)

    def _keep(self, kind: Kind, rows: Tensor) -> None:
        self.by_kind[kind == Kind.SWITCH].append(rows)


def _reached(outputs: Sequence[Tensor], handles: Sequence[Tensor]) -> list[Tensor]:
    """Which entries of each handle some of the outputs depend on."""
    generator = torch.Generator().manual_seed(0)
    seeds = [1 + torch.rand(x.shape, generator=generator, device="cpu").to(x) for x in outputs]
    return [slope != 0 for slope in filled(pulled(outputs, handles, seeds), handles)]


class _Found(NamedTuple):
    """What places one residual's jumps, and its narrow features."""

    label: str
    switches: list[Tensor]
    others: list[Tensor]
    is_live: bool  # whether it has data with a graph

    @classmethod
    def of(cls, system: System, residual: Residual) -> "_Found":
        shapes: list[Shape] = []
        with _Triggers(len(example_points(system, residual)[1])) as triggers:
            outputs = run_examples(alone(system, residual), shapes)
        switches = [*triggers.by_kind[True], *numbers_of(None, every_primitive(shapes))]
        has_graph = residual.has_graph or any(x.requires_grad for x in outputs)
        return cls(
            residual.label, switches, triggers.by_kind[False], has_graph and residual.has_data
        )


def _with_parameters(system: System, handles: Sequence[Tensor]) -> list[Tensor]:
    own = (x.value for x in system.parameters.values() if x.value.requires_grad)
    return [*{id(x): x for x in (*handles, *own)}.values()]


def _shares(
    found: Sequence[_Found], handles: Sequence[Tensor], shifts: Sequence[Tensor]
) -> dict[int, Tensor]:
    """How much to nudge each entry of each handle, by its id."""
    places = _reached([*shifts, *(y for x in found for y in x.switches)], handles)
    steep = _reached([y for x in found for y in x.others], handles)
    return {
        id(x): torch.where(is_steep, ROUGH / 100, NO_DIGIT) * ~is_place
        for x, is_place, is_steep in zip(handles, places, steep, strict=True)
    }


class Hidden:
    """It is made while the handles are in use. `shifts` are those of a mesh that moves with them.

    Attributes:
        has_switches, has_features: Whether data with a graph have any trigger of that kind.
        system: The system with the handles nudged, but not so that its jumps or spikes move.
        suspects: The same, in which only those data count as data.
    """

    def __init__(
        self, system: System, handles: Sequence[Tensor], shifts: Sequence[Tensor] = ()
    ) -> None:
        handles = _with_parameters(system, handles)
        traced = (r for r in system.residuals if r.example and (r.has_data or r.field_triggers))
        found = [_Found.of(system, residual) for residual in traced]
        live = [x for x in found if x.is_live]
        self.has_switches = any(x.switches for x in live) or bool(system.shapes)
        self.has_features = any(x.others for x in live)
        self._suspects = {x.label for x in live if x.switches or x.others}
        shares = _shares(found, handles, shifts)
        system, self._substitutes = nudged(system, handles, lambda x: shares.get(id(x), 0.0))
        self.system = system.with_each(self._nudged)
        self.suspects = self.system.with_each(self._if_suspect)

    def _if_suspect(self, residual: Residual) -> Residual:
        is_suspect = residual.label in self._suspects or bool(residual.shapes)
        return replace(residual, has_data=residual.has_data and is_suspect)

    def _nudged(self, residual: Residual) -> Residual:
        substitutes = self._substitutes

        def function(state: State) -> Any:
            with substitutes.in_use(), substituting():
                return residual.function(state)

        return replace(residual, function=function)
