"""What the data would look like if their tensors were a little different.

A source whose amplitude is zero leaves no trace in a solution, and nor does the border of two equal
materials. But the gradient needs a mesh that follows them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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


class Hidden:
    """It is made while the handles are in use.

    Attributes:
        has_switches, has_features: Whether the data have any trigger of that kind.
        system: The system with the handles nudged, but not so that its jumps or spikes move.
    """

    def __init__(self, system: System, handles: Sequence[Tensor]) -> None:
        own = (x.value for x in system.parameters.values() if x.value.requires_grad)
        handles = [*{id(x): x for x in (*handles, *own)}.values()]
        switches: list[Tensor] = []
        others: list[Tensor] = []
        shapes: list[Shape] = []
        self.has_switches = self.has_features = False
        for residual in (r for r in system.residuals if r.example is not None):
            has_data = any(residual is r for r in system.with_data)
            if not (has_data or residual.field_triggers):
                continue
            with _Triggers(len(example_points(system, residual)[1])) as triggers:
                run_examples(alone(system, residual), shapes)
            switches += triggers.by_kind[True]
            others += triggers.by_kind[False]
            self.has_switches |= has_data and bool(triggers.by_kind[True] or shapes)
            self.has_features |= has_data and bool(triggers.by_kind[False])
        places = _reached([*switches, *numbers_of(None, every_primitive(shapes))], handles)
        shares = {
            id(x): torch.where(is_steep, ROUGH / 100, NO_DIGIT) * ~is_place
            for x, is_place, is_steep in zip(
                handles, places, _reached(others, handles), strict=True
            )
        }
        system, self._substitutes = nudged(system, handles, lambda x: shares.get(id(x), 0.0))
        self.system = system.with_each(self._nudged)

    def _nudged(self, residual: Residual) -> Residual:
        substitutes = self._substitutes

        def function(state: State) -> Any:
            with substitutes.in_use(), substituting():
                return residual.function(state)

        return replace(residual, function=function)
