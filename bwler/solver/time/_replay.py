"""The slabs of an earlier march, as the first tries at those of a problem that is much like it."""

from collections.abc import Sequence

import numpy as np

from bwler.solver.adapt._first import adopted
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._front import Front
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.time._slab import Slab


class Replay:
    def __init__(self, patches: Sequence[GridFunction], evolution: Evolution) -> None:
        self._k, self._is_back = evolution.k, evolution.end < evolution.begin
        self._slabs = {self._ends(patch)[0]: patch for patch in patches}

    def __bool__(self) -> bool:
        return bool(self._slabs)

    def _ends(self, patch: GridFunction) -> list[float]:
        ends = patch.mesh.lower[0, self._k], patch.mesh.upper[0, self._k]
        return sorted(map(float, ends), reverse=self._is_back)

    def next_stop(self, time: float, stop: float) -> float:
        """The march keeps to the ends of the earlier slabs, so that it can go on following them."""
        ahead = (t for t in self._slabs if (t - time) * (stop - t) > 0)
        return min(ahead, key=lambda t: abs(t - time), default=stop)

    def guess(self, front: Front, tol: float) -> Slab | None:
        """The slab that began at this time, if one did. It moves the front to that slab's mesh."""
        if (patch := self._slabs.get(front.time)) is None:
            return None
        k, own = self._k, front.mesh
        known = at_an_instant(patch.mesh, k).spanning(k, own.lower[0, k], own.upper[0, k])
        mesh = at_an_instant(adopted(front.solver, known, tol, own.domain.space), k)
        if not (mesh.covers(own) and own.covers(mesh)):
            front.move_to(mesh)
        if len(mesh) > len(known) or mesh.size > known.size:
            return None
        slab = front.held(self._ends(patch)[1])
        series = mesh.packed(patch.mesh.padded(patch.coeffs).movedim(2 + k, 0).unsqueeze(3 + k))
        values = slab.radau.from_series(series, np.append(0, slab.radau.points), self._is_back)
        start = slab.start[0].where(front.is_algebraic, values[0])
        return slab.with_values(slab.start, front.lines.grid.restricted(values[1:] - start))
