"""The Neumann-Neumann method on cells (Bourgat, Glowinski, Le Tallec and Vidrascu, 1989).

Each cell is solved with its sides held. What that leaves on the sides is shared out, and each cell
is solved with its sides free. The sides take the weighted means, and the cells are solved within
them once more. All of it is done on the cells' separable matrices, by their modes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bwler.solver._thresholds import TINY
from bwler.solver.galerkin._cell_modes import AxisModes, CellModes
from bwler.solver.galerkin._continuous import Continuous, times


def by_parts(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Applies a real linear map of `(batch, numbers)` to the last dimension of any x."""
    if np.iscomplexobj(x):
        real, imaginary = by_parts(function, np.stack([x.real, x.imag]))
        return real + 1j * imaginary
    return function(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)


def _to_free(modes: AxisModes) -> np.ndarray:
    return modes.free.swapaxes(1, 2) @ modes.mass


def _lifts(modes: AxisModes) -> np.ndarray:
    """Gives each hat the part within the cell that leaves it the least mass."""
    identity = np.eye(modes.mass.shape[1])
    lifts = identity - modes.inner @ modes.inner.swapaxes(1, 2) @ modes.mass
    lifts[:, :, 2:] = identity[:, 2:]
    return lifts


class _Means:
    """The map from the cells' functions `(batch, size)` to a continuous one that is close to them.

    A hat reaches far, so its mean would change the function by much. So the vertices are joined
    first, and then the edges, each with the hats' `_lifts`. A side that hangs follows its
    neighbour, and so takes a second turn.
    """

    def __init__(
        self, modes: CellModes, continuous: Continuous, rate: float, is_free: np.ndarray
    ) -> None:
        averages = continuous.weighted_averages(modes.energies(rate))
        self.plain = sparse.csr_array(sparse.diags_array(1.0 * is_free) @ averages)
        self.plain_transposed = sparse.csr_array(self.plain.T)
        self._lifts = modes.transform(_lifts)
        self._stages = []
        for dimension in 0, 1:
            places = np.flatnonzero(modes.dimensions <= dimension)
            own = sparse.eye_array(modes.mesh.size, format="csr")[places]
            gaps = continuous.basis[places] @ self.plain - own
            self._stages += [(places, gaps)] * (1 + continuous.hangs)

    def __call__(self, x: np.ndarray, threads: int) -> np.ndarray:
        changes = np.zeros_like(x)
        for places, gaps in self._stages:
            changes[:, places] = times(gaps, x)
            x = x + self._lifts.transform(False, changes, threads)
        return times(self.plain, x)

    def transposed(self, rows: np.ndarray, threads: int) -> np.ndarray:
        y = times(self.plain_transposed, rows)
        for places, gaps in reversed(self._stages):
            y += times(gaps.T, self._lifts.transform(True, y, threads)[:, places])
        return y


def _shifts(modes: CellModes, coarse: np.ndarray) -> np.ndarray:
    """A cell that floats has no inverse. This damps only the modes that the coarse solve has."""
    cells = np.arange(len(coarse))
    counts = modes.mesh.counts
    firsts = np.array(
        [x.free_values[cells, (coarse[:, k] + 1) // 2] for k, x in modes.axes.items()]
    )
    is_whole = (coarse == counts).T[[*modes.axes]]
    return np.where(is_whole, firsts.max(0), firsts).min(0).repeat(counts.prod(1))


class NeumannNeumann:
    """It maps one field's rows `(rates, batch, width)` to unknowns, and is its own transpose.

    Args:
        rates: What stands for ∂/∂t in each matrix.
        coarse: `(cells, axes)`: so many of the first modes are left to a coarse solve.
        is_free: Which unknowns no wall holds. The others stay zero.
    """

    def __init__(
        self,
        modes: CellModes,
        continuous: Continuous,
        rates: np.ndarray,
        coarse: np.ndarray,
        is_free: np.ndarray,
    ) -> None:
        self._continuous = continuous
        self._sign = modes.sign
        self._means = _Means(modes, continuous, np.abs(rates).mean(), is_free)
        self._free = modes.transform(lambda x: x.free)
        self._inner = modes.transform(lambda x: x.inner)
        self._to_free = modes.transform(_to_free)
        self._inner_to_free = modes.transform(lambda x: _to_free(x) @ x.inner)
        reaction = modes.reaction(rates)[:, None]
        self._values = reaction + sum(modes.spread(lambda x: x.free_values))
        self._inner_inverses = 1 / (reaction + sum(modes.spread(lambda x: x.inner_values)) + TINY)
        self._free_inverses = 1 / (self._values + _shifts(modes, coarse) + TINY)

    def __call__(self, rows: np.ndarray, threads: int) -> np.ndarray:
        continuous, means = self._continuous, self._means

        def forward(sampler: Any, x: np.ndarray) -> np.ndarray:
            return by_parts(lambda y: sampler.transform(False, y, threads), x)

        def back(sampler: Any, x: np.ndarray) -> np.ndarray:
            return by_parts(lambda y: sampler.transform(True, y, threads), x)

        in_cells = by_parts(partial(times, means.plain_transposed), rows)
        within = self._inner_inverses * back(self._inner, in_cells)
        taken = back(self._to_free, self._values * forward(self._inner_to_free, within))
        left = rows - by_parts(continuous.gathered, taken)

        shared = by_parts(partial(means.transposed, threads=threads), left)
        apart = forward(self._free, self._free_inverses * back(self._free, shared))
        joined = by_parts(partial(means, threads=threads), apart)

        in_modes = self._values * forward(self._to_free, by_parts(continuous.spread, joined))
        within -= self._inner_inverses * back(self._inner_to_free, in_modes)
        return self._sign * (
            joined + by_parts(partial(times, means.plain), forward(self._inner, within))
        )
