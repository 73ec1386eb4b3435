"""The mesh in space follows the solution: cells split ahead of a feature, and merge behind it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.pde._system import System
from bwler.solver.adapt._indicators import NOISE, Indicators, indicators, tails_of
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import grown
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.discretise._systems import WaveSystem
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, siblings, split, unions
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.schemes._choice import scheme_on_cells
from bwler.solver.verify._features import Feature
from bwler.solver.verify._near import around_features
from bwler.solver.verify._residuals import MOST_SAMPLES, screen_counts

# By the number of space axes: a new mesh aims this far below the error allowed, so that it lasts;
# and the most nodes along an axis of a single element, and along a Fourier axis.
_MARGINS, _LONGEST, _LONGEST_FOURIER = (30, 2, 1), (64, 30, 14), (2000, 600, 100)
# Fewer Fourier modes than this do not yet show whether they converge slowly.
_FEW_MODES = 150, 100, 30
# Two cells merge if their union's error is this far below its share of the error allowed.
_MERGE_MARGIN = 100
# The most levels that merge at once, and the nodes beyond the usual that show a union's error.
_MOST_MERGES, _PROBE = 4, 4
# The odd lengths with small factors, for FFTs.
_FAST_LENGTHS = np.unique(np.prod([3.0, 5, 7, 11] ** np.indices([15, 4, 3, 2]).T, -1))


def by_axes(system: System, choices: Sequence[float]) -> Any:
    """The choice for its number of space axes. The last is for any more."""
    return choices[min(len(system.domain.space), len(choices)) - 1]


def at_an_instant(mesh: Mesh, k: int, counts: np.ndarray | None = None) -> Mesh:
    """With one node in time, and an odd number of Fourier modes, so that none lacks its sine."""
    counts = (mesh.counts if counts is None else counts).copy()
    for j in (j for j, basis in enumerate(mesh.bases) if basis.periodic):
        counts[:, j] = _FAST_LENGTHS[np.searchsorted(_FAST_LENGTHS, counts[:, j])]
    return mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, 1, counts))


def finer_in_space(mesh: Mesh, k: int) -> Mesh:
    return at_an_instant(enriched(mesh), k)


def densest(mesh: Mesh, k: int) -> Mesh:
    """With the nodes at which a first state is screened."""
    counts = screen_counts(mesh).clip(max=MOST_SAMPLES)
    return at_an_instant(mesh, k, np.maximum(counts, enriched(mesh).counts))


def moved(state: Tensor, old: Mesh, new: Mesh) -> Tensor:
    """Any coefficients `(..., size)`, on another mesh."""
    k = old.domain.names.index(TIME)
    patch = GridFunction(old.spanning(k, new.lower[0, k], new.upper[0, k]), state.flatten(0, -2))
    return transferred(patch, new).unflatten(0, state.shape[:-1])


@dataclass(frozen=True)
class Remesher:
    """Its functions take snapshots `(count, size)` whose squares add up to about 1 over the domain.

    Attributes:
        system: At an instant.
        allowed: The error in space.
        is_even: Whether all cells keep the usual node counts, for features that move into them.
        features: Those of the data. Their cells stay fine, since they may be yet to come.
    """

    system: System
    k: int
    allowed: float
    is_even: bool
    features: Sequence[Feature]

    def assess(self, mesh: Mesh, known: Mesh, snapshots: Tensor, leeway: float) -> Indicators:
        """An error lasts longer in a larger cell, which therefore has less leeway."""
        spreads = scheme_on_cells(self.system, mesh).is_elliptic and not isinstance(
            self.system, WaveSystem
        )
        found = indicators(mesh, known, snapshots, spreads)
        if leeway == 1:
            return found
        return found.excused((np.array(mesh.lengths) / mesh.extents).clip(1, leeway))

    def _nodes(self, mesh: Mesh) -> NodeCounts:
        return NodeCounts.of(self.system, mesh, 10 * self.allowed)

    def _with_features(self, mesh: Mesh) -> Mesh:
        mesh = around_features(mesh, self.features, mesh.domain.space, self._nodes(mesh).usual)
        return at_an_instant(mesh, self.k)

    def refined(self, found: Indicators) -> Mesh | None:
        """None if no cell can gain from it."""
        mesh, aim = found.mesh, self.allowed / by_axes(self.system, _MARGINS)
        level = threshold(found, aim, found.total)
        chosen, kept = marked(found, level, found.total), np.arange(len(mesh.bases)) == self.k

        def longest(mesh: Mesh, k: int, _: int) -> int:
            return by_axes(self.system, _LONGEST_FOURIER if mesh.bases[k].periodic else _LONGEST)

        longer, few = None, by_axes(self.system, _FEW_MODES)
        if mesh.is_single:
            longer = grown(self.system, found, chosen, level, found.total, longest, few)
        if not longer and chosen.any():
            nodes = self._nodes(mesh)
            longer = refined(found, chosen, level, nodes, kept=kept, is_even=self.is_even)
        return None if not longer or mesh.covers(longer) else self._with_features(longer)

    def halved(self, mesh: Mesh, cells: np.ndarray) -> Mesh:
        """For cells with data that their points miss. A Fourier axis gets twice the modes."""
        in_space = np.isin(np.arange(len(mesh.bases)), mesh.domain.space)
        is_fourier = np.array([basis.periodic for basis in mesh.bases])
        mesh = balanced(split(mesh, cells[:, None] & in_space & ~is_fourier & can_split(mesh))[0])
        return at_an_instant(mesh, self.k, mesh.counts * (1 + is_fourier))

    def merged(self, mesh: Mesh, snapshots: GridFunction) -> Mesh:
        for _ in range(_MOST_MERGES):
            count = len(mesh)
            for k in mesh.domain.space:
                mesh = self._merged_along(mesh, k, snapshots)
            if len(mesh) >= count:
                break
        return self._with_features(mesh)

    def _merged_along(self, mesh: Mesh, k: int, snapshots: GridFunction) -> Mesh:
        if len(mesh) < 3 or not len(pairs := siblings(mesh, k)):
            return mesh
        whole, along = unions(mesh, k, pairs), np.arange(len(mesh.bases)) == k
        whole.counts[:, k] = self._nodes(mesh).usual[k]
        probe = whole.with_counts(whole.counts + _PROBE * along)
        local = tails_of(probe, transferred(snapshots, probe))[:, k, whole.most[k]]
        shares = mesh.shares[pairs].sum(1) * len(mesh)
        is_smooth = local < np.maximum(self.allowed / _MERGE_MARGIN / np.sqrt(shares), NOISE)
        if not is_smooth.any():
            return mesh
        rest = mesh.take(np.setdiff1d(np.arange(len(mesh)), pairs[is_smooth]))
        return balanced(rest.joined(whole.take(is_smooth)))
