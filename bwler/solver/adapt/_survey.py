"""What a problem's data look like: their jumps, kinks and narrow features."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from bwler.geometry._outline import Edge
from bwler.pde._jumps import SAME, flux_jumps, is_slanted, on_shapes, unmatched_jump
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._monitor import Work
from bwler.solver._thresholds import NEGLIGIBLE, POINTS_AT_ONCE, SAMPLES
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.verify._breakpoints import exact_places, find_breakpoints, switches
from bwler.solver.verify._features import Feature, Findings, find_features
from bwler.solver.verify._layers import Sliver, slivers


@dataclass(frozen=True, eq=False)
class Survey:
    """Searches a problem's data for their features. Each search is made when it is first needed.

    Attributes:
        tol: Data that are less rough than this get no breakpoints.
        known_cuts: The edges that `cuts` has been asked about, with its answers.
    """

    system: System
    device: torch.device
    tol: float
    work: Work
    known_cuts: list[tuple[Edge, list[float]]] = field(default_factory=list)

    @functools.cached_property
    def _findings(self) -> Findings:
        return find_features(self.system, self.device)

    @functools.cached_property
    def _jumps(self) -> list[np.ndarray]:
        return flux_jumps(self.system, [feature.centre for feature in self._findings.features])

    @functools.cached_property
    def breakpoints(self) -> list[list[float]]:
        """For each axis, the places at which cells should end."""
        zero_crossings = self._findings.switches
        return find_breakpoints(self.system, self.device, self.tol, zero_crossings, self._jumps)

    @functools.cached_property
    def switches(self) -> list[list[float]]:
        """Those of them that the triggers show, which are found far sooner than the others."""
        axes = range(len(self.system.domain.ends))
        return [exact_places(self.system, k, self._findings.switches, ()) for k in axes]

    def features(self, tol: float) -> list[Feature]:
        """The narrow features that may change the solution by that much."""
        heavy = (feature for feature in self._findings.features if feature.weight > tol)
        return [feature for feature in heavy if not self._is_left_to_grading(feature)]

    def _is_left_to_grading(self, feature: Feature) -> bool:
        """What has no width is a singularity, which shows from afar. In a solid, closing in on it
        down to rounding would take thousands of cells."""
        domain = self.system.domain
        space = list(domain.space)
        sizes = np.abs(domain.ends).max(1)[space]
        return len(sizes) > 2 and bool((feature.widths[space] < NEGLIGIBLE * sizes).all())

    def cuts(self, edges: Sequence[Edge]) -> list[list[float]]:
        """The parameters at which each of some edges of the outline needs a vertex."""
        places = []
        together = POINTS_AT_ONCE // SAMPLES
        for first in range(0, len(edges), together):
            some = edges[first : first + together]
            self.work.spend(len(some) * _cost.searching_an_edge())
            places += switches(self.system, self.device, some)
        self.known_cuts.extend(zip(edges, places, strict=True))
        return places

    def check_jumps(self, mesh: Mesh, remedy: str) -> list[Sliver]:
        """Refuses a flux that jumps within a cell, where collocation would see one material.

        Galerkin's form integrates it, if the mesh meets the slivers that this gives.
        """
        domain = self.system.domain
        found: list[Sliver] = []
        for k, points in enumerate(self._jumps):
            if not len(points):
                continue
            step = SAME * np.diff(domain.ends)[:, 0] * (np.arange(len(domain.ends)) == k)
            below, above = (mesh.locate(*mesh.mapping.to_chart(points + x)) for x in (-step, step))
            is_missed = (below == above) | (k not in domain.space)
            is_missed |= is_slanted(self.system, k, points) & ~on_shapes(self.system, points)
            if not is_missed.any():
                continue
            if self.system.method != "galerkin" or k not in domain.space:
                raise unmatched_jump(domain, k, points[is_missed][0], remedy)
            found += slivers(self.system, k, points[is_missed])
        return found
