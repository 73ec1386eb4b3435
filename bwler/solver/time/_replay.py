"""The steps of an earlier solution, as a warm start for a problem that is much like it."""

from collections.abc import Sequence

import numpy as np

from bwler.solver.adapt._first import adopted
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._remesh import at_an_instant, series_of
from bwler.solver.time._state import IntegratorState
from bwler.solver.time._step import TimeStep


class Replay:
    def __init__(self, patches: Sequence[GridFunction], evolution: Evolution) -> None:
        self._k, self._is_back = evolution.k, evolution.end < evolution.begin
        self._steps = {self._ends(patch)[0]: patch for patch in patches}

    def __bool__(self) -> bool:
        return bool(self._steps)

    def _ends(self, patch: GridFunction) -> list[float]:
        ends = patch.mesh.lower[0, self._k], patch.mesh.upper[0, self._k]
        return sorted(map(float, ends), reverse=self._is_back)

    def next_stop(self, time: float, stop: float) -> float:
        """Keeps to the ends of the earlier steps, so that the integration can go on with them."""
        ahead = (t for t in self._steps if (t - time) * (stop - t) > 0)
        return min(ahead, key=lambda t: abs(t - time), default=stop)

    def guess(self, state: IntegratorState, tol: float) -> TimeStep | None:
        """Returns the step that began at this time, if one did, and moves the state to its mesh."""
        if (patch := self._steps.get(state.time)) is None:
            return None
        k, current = self._k, state.mesh
        known = at_an_instant(patch.mesh, k).spanning(k, current.lower[0, k], current.upper[0, k])
        mesh = at_an_instant(adopted(state.task, known, tol, current.domain.space), k)
        if not (mesh.covers(current) and current.covers(mesh)):
            state.move_to(mesh)
        if len(mesh) > len(known) or mesh.size > known.size:
            return None
        step = state.held(self._ends(patch)[1])
        series = series_of(patch, mesh, k)
        values = step.radau.from_series(series, np.append(0, step.radau.points), self._is_back)
        start = step.start[0].where(state.is_algebraic, values[0])
        return step.with_values(step.start, state.lines.grid.restricted(values[1:] - start))
