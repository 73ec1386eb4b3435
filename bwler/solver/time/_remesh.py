"""The mesh in space follows the solution: cells split ahead of a feature, and merge behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN, PATIENCE, is_loose
from bwler.solver.adapt._indicators import NOISE, Indicators, indicators, tails_of
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import grown
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.discretise._systems import InstantSystem
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, siblings, split, unions
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.schemes._choice import is_separable, scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.time._control import LEAST_GAIN
from bwler.solver.time.factors._choice import cheapest, kind_for
from bwler.solver.time.factors._wavenumbers import Wavenumbers
from bwler.solver.verify._features import Feature
from bwler.solver.verify._near import around_features
from bwler.solver.verify._residuals import MOST_SAMPLES, screen_counts

# The next four are for one, two and more space axes.
# A new mesh aims this far below the error allowed, so that it lasts for many steps.
_MARGINS = 30, 2, 1
# A single element has at most this many nodes along an axis. Beyond that, cells factorise faster.
_LONGEST = 64, 30, 14
# Fast diagonalisation allows this many.
_LONGEST_SEPARABLE = 64, 100, 64
# A Fourier axis has at most this many, since its factor is nearly diagonal.
_LONGEST_FOURIER = 2000, 600, 100
# The power of an element's nodes by which its error falls, where a wall's flux jumps at the start.
_POWER_IN_A_LAYER = 5
# Two cells merge if their union's error is this far below its share of the error allowed. It is
# above all the `_MARGINS`, so that cells which have just split do not merge again.
_MERGE_MARGIN = 100
# A union's error shows in this many modes beyond the usual: two pairs, which also give their decay.
_PROBE = 4
# The odd lengths with small factors, for FFTs.
_FAST_LENGTHS = np.unique(np.prod([3.0, 5, 7, 11] ** np.indices([15, 4, 3, 2]).T, -1))


def by_axes(system: System, choices: Sequence[float]) -> Any:
    """Returns the choice for its number of space axes. The last is for any more."""
    return choices[min(len(system.domain.space), len(choices)) - 1]


def _is_channel(system: InstantSystem, mesh: Mesh) -> bool:
    """Whether it is one element with Fourier axes, between two walls."""
    bounded = sum(not mesh.bases[k].periodic for k in mesh.domain.space)
    return bounded == 1 and kind_for(mesh, system) is Wavenumbers


def forgives(system: InstantSystem, mesh: Mesh) -> bool:
    """Whether an error in the last modes soon dies out, and leaves nothing in the others.

    That is so in Galerkin's form of a diffusion, whose error is orthogonal to smooth functions,
    and nearly so in one element across a channel.
    """
    is_orthogonal = scheme_on_cells(system, mesh) is Galerkin or _is_channel(system, mesh)
    return is_orthogonal and not system.has_waves


def at_an_instant(mesh: Mesh, k: int, counts: np.ndarray | None = None) -> Mesh:
    """Gives it one node in time, and an odd number of Fourier modes, so that each has its sine."""
    counts = (mesh.counts if counts is None else counts).copy()
    for j in (j for j, basis in enumerate(mesh.bases) if basis.periodic):
        counts[:, j] = _FAST_LENGTHS[np.searchsorted(_FAST_LENGTHS, counts[:, j])]
    return mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, 1, counts))


def finer_in_space(mesh: Mesh, k: int) -> Mesh:
    return at_an_instant(enriched(mesh), k)


def densest(mesh: Mesh, k: int) -> Mesh:
    """Returns the mesh with the nodes at which a first state is oversampled."""
    counts = screen_counts(mesh).clip(max=MOST_SAMPLES)
    is_fourier = [basis.periodic for basis in mesh.bases]
    if sum(is_fourier) == 1 and len(mesh.domain.space) == 2:  # a high mode's alias looks smooth
        counts[:, is_fourier] = MOST_SAMPLES
    return at_an_instant(mesh, k, np.maximum(counts, enriched(mesh).counts))


def series_of(patch: GridFunction, mesh: Mesh, k: int) -> Tensor:
    """A step's Chebyshev coefficients in time `(terms, fields, size)`, on its mesh in space."""
    return mesh.packed(patch.mesh.padded(patch.coeffs.detach()).movedim(2 + k, 0).unsqueeze(3 + k))


def moved(state: Tensor, old: Mesh, new: Mesh) -> Tensor:
    """Moves any coefficients `(..., size)` to another mesh."""
    k = old.domain.names.index(TIME)
    patch = GridFunction(old.spanning(k, new.lower[0, k], new.upper[0, k]), state.flatten(0, -2))
    return transferred(patch, new).unflatten(0, state.shape[:-1])


@dataclass(frozen=True)
class Remesher:
    """Refines and coarsens a mesh for snapshots `(count, size)` with a norm of about 1.

    Attributes:
        system: The problem at an instant.
        allowed: The error in space.
        is_even: Whether all cells keep the usual node counts, for features that move into them.
        features: The data's narrow features. Their cells stay fine, as they may be yet to come.
        leeway: The factor on `allowed` in a step that is soon over.
    """

    system: InstantSystem
    k: int
    allowed: float
    is_even: bool
    features: Sequence[Feature]
    leeway: float

    def assess(self, mesh: Mesh, known: Mesh, snapshots: Tensor, leeway: float) -> Indicators:
        """An error lasts longer in a larger cell, which therefore has less leeway."""
        spreads = scheme_on_cells(self.system, mesh).is_elliptic and not self.system.has_waves
        errors = indicators(mesh, known, snapshots, spreads)
        if leeway == 1:
            return errors
        waves = mesh.counts if forgives(self.system, mesh) else 1
        return errors.excused((waves * np.array(mesh.lengths) / mesh.extents).clip(1, leeway))

    def _nodes(self, mesh: Mesh) -> NodeCounts:
        return NodeCounts.of(self.system, mesh, MARGIN * self.allowed)

    def _decouples(self, mesh: Mesh) -> bool:
        """Whether its factor works along one axis at a time, so that long axes are cheap."""
        return _is_channel(self.system, mesh) or is_separable(mesh, self.system)

    def _with_features(self, mesh: Mesh) -> Mesh:
        mesh = around_features(mesh, self.features, mesh.domain.space, self._nodes(mesh).usual)
        return cheapest(at_an_instant(mesh, self.k), self.system)

    def refined(self, errors: Indicators) -> Mesh | None:
        """Returns None if no cell can gain from it."""
        mesh = errors.mesh
        is_forgiven = forgives(self.system, mesh)
        aim = self.allowed / min(by_axes(self.system, _MARGINS), _MARGINS[is_forgiven])
        aim = max(aim, self.allowed / PATIENCE) if is_loose(MARGIN * self.allowed) else aim
        level = threshold(errors, aim, errors.total)
        chosen, kept = marked(errors, level, errors.total), np.arange(len(mesh.bases)) == self.k

        def longest(mesh: Mesh, k: int, _: int) -> int:
            if mesh.bases[k].periodic:
                return by_axes(self.system, _LONGEST_FOURIER)
            return by_axes(self.system, _LONGEST_SEPARABLE if self._decouples(mesh) else _LONGEST)

        longer = None
        if mesh.is_single:
            # Cells would not save nodes on a Fourier axis that is shorter than two long elements.
            few = 2 * by_axes(self.system, _LONGEST)
            longer = grown(self.system, errors, chosen, level, errors.total, longest, few)
        if len(mesh) == 1 and not self.is_even and self._decouples(mesh):
            longer = self._for_layers(errors, chosen & ~kept)
        if not longer and chosen.any():
            nodes = self._nodes(mesh)
            longer = refined(
                errors,
                chosen,
                level,
                nodes,
                kept=kept,
                is_even=self.is_even,
                has_layers=is_forgiven and not self.is_even,
            )
        return None if not longer or mesh.covers(longer) else self._with_features(longer)

    def _for_layers(self, errors: Indicators, chosen: np.ndarray) -> Mesh | None:
        """Gives one element more nodes, of which a layer's error falls only as a power."""
        counts = errors.mesh.counts
        wanted = counts * min(
            (LEAST_GAIN * errors.total / self.allowed) ** (1 / _POWER_IN_A_LAYER), 2
        )
        longer = errors.mesh.with_counts(np.where(chosen, np.ceil(wanted), counts))
        return longer if max(longer.most) <= by_axes(self.system, _LONGEST_SEPARABLE) else None

    def halved(self, mesh: Mesh, cells: np.ndarray) -> Mesh:
        """Halves cells with data that their points miss. A Fourier axis gets twice the modes."""
        in_space = np.isin(np.arange(len(mesh.bases)), mesh.domain.space)
        is_fourier = np.array([basis.periodic for basis in mesh.bases])
        mesh = balanced(split(mesh, cells[:, None] & in_space & ~is_fourier & can_split(mesh))[0])
        return at_an_instant(mesh, self.k, mesh.counts * (1 + is_fourier))

    def merged(self, mesh: Mesh, snapshots: GridFunction) -> Mesh:
        """Merges cells, level by level, wherever the snapshots are smooth."""
        if len(mesh) == 1 and self._decouples(mesh):
            return self._with_features(self._shortened(mesh, snapshots))
        count = math.inf
        while len(mesh) < count:
            count = len(mesh)
            for k in mesh.domain.space:
                mesh = self._merged_along(mesh, k, snapshots)
        return self._with_features(mesh)

    def _shortened(self, element: Mesh, snapshots: GridFunction) -> Mesh:
        """Drops the last modes of one element, as far as the snapshots have none."""
        tails = tails_of(snapshots.mesh, snapshots.coeffs)
        enough = (tails > max(self.allowed * self.leeway / MARGIN, NOISE)).sum(2)
        return element.with_counts(
            np.minimum(enough.clip(self._nodes(element).usual), element.counts)
        )

    def _merged_along(self, mesh: Mesh, k: int, snapshots: GridFunction) -> Mesh:
        if len(mesh) < 3 or not len(pairs := siblings(mesh, k)):
            return mesh
        whole, along = unions(mesh, k, pairs), np.arange(len(mesh.bases)) == k
        whole.counts[:, k] = self._nodes(mesh).usual[k]
        probe = whole.with_counts(whole.counts + _PROBE * along)
        local = tails_of(probe, transferred(snapshots, probe))[:, k, whole.most[k]]
        shares = mesh.shares[pairs].sum(1) * len(mesh)
        margin = MARGIN if forgives(self.system, mesh) and not self.is_even else _MERGE_MARGIN
        is_smooth = local < np.maximum(self.allowed / margin / np.sqrt(shares), NOISE)
        if not is_smooth.any():
            return mesh
        rest = mesh.take(np.setdiff1d(np.arange(len(mesh)), pairs[is_smooth]))
        return balanced(rest.joined(whole.take(is_smooth)))
