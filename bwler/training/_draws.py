"""The collocation points of each step. They are kept for some steps, and then drawn anew."""

import math
from typing import Any

import torch
from torch import Tensor

from bwler.pde import Problem, _collocation
from bwler.pde._sites import Site


class Draws:
    """`steps_per_draw` may be infinite."""

    def __init__(
        self,
        problem: Problem,
        model: Any,
        collocation: _collocation.Scheme,
        points: _collocation.Points,
        generator: torch.Generator,
        steps_per_draw: float,
    ) -> None:
        self._problem = problem
        self._model = model
        self._collocation = collocation
        self._points = points
        self._generator = generator
        self._steps_per_draw = steps_per_draw
        self._sites: list[Site] | None = None
        # What gives the present sites again: the generator before their draw, and adaptive points.
        self._source: Tensor | None = None
        self._adapted: Tensor | None = None
        self._age = 0

    def _choose(self, generator: torch.Generator) -> list[Site]:
        system, adapted = self._problem._system, self._adapted
        collocation = self._collocation if adapted is None else "uniform"
        points = self._points if adapted is None else adapted
        return _collocation.choose_sites(system, self._model, collocation, points, generator)

    def _draw(self) -> list[Site]:
        if self._collocation == "adaptive":
            system = self._problem._system
            self._adapted = _collocation.adaptive_points(
                system, self._model, self._points, self._generator
            )
        is_kept = self._collocation != "nodes" and self._steps_per_draw > 1
        self._source = self._generator.get_state() if is_kept else None
        self._age = 0
        return self._choose(self._generator)

    def next(self) -> list[Site]:
        """Those of the next step. It is the same list for as long as they are kept."""
        if self._sites is None or self._age >= self._steps_per_draw:
            self._sites = self._draw()
        self._age += 1
        return self._sites

    @property
    def are_adapted_anew(self) -> bool:
        """Whether the last `next` drew adaptive points."""
        return self._age == 1 and self._adapted is not None

    def discard_if_worn(self) -> bool:
        """For an optimizer that gains no more. Returns whether other points may let it go on."""
        is_worn = self._source is not None and self._age > 1 and self._steps_per_draw < math.inf
        if is_worn:
            self._sites = self._source = None
        return is_worn

    def state_dict(self) -> dict[str, Any]:
        return {"source": self._source, "adapted": self._adapted, "age": self._age}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("source") is not None:
            self._source, self._adapted, self._age = state["source"], state["adapted"], state["age"]
            self._sites = self._choose(torch.Generator().set_state(state["source"]))
