"""A fixed sequence of slabs of exponential steps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler._recomputed import Recomputed
from bwler.solver._thresholds import GENERIC
from bwler.solver.adapt._task import Task
from bwler.solver.batch._plan import Patches, Plan
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._start import Start
from bwler.solver.batch.torus._grid import Counts, FourierGrid
from bwler.solver.batch.torus._modal import Modal, OnGrid, mixed, to_series
from bwler.solver.batch.torus._split import Split, split_of
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._evolution import Evolution


class Grids:
    """Makes what each grid needs, once. A twin's grid is shifted, and so aliases in other ways."""

    def __init__(self, split: Split, device: torch.device) -> None:
        self.split = split
        self._device = device
        self.on = functools.cache(self._new_on)
        self.start = functools.cache(self._new_start)

    def _new_on(self, counts: Counts, is_twin: bool) -> OnGrid:
        domain = self.split.evolution.instant.domain
        return OnGrid(self.split, FourierGrid(domain, counts, GENERIC * is_twin, self._device))

    def _new_start(self, counts: Counts, is_twin: bool) -> Start:
        return Start(self.split.evolution, self.on(counts, is_twin).grid.mesh, self._device)

    def first(self, values: Tensor, counts: Counts, is_twin: bool) -> Tensor:
        """The spectra of the evolving fields, from the values that a `start` gives."""
        terms = self.start(counts, is_twin).terms
        own = [terms.index(term) for term in self.split.evolution.terms]
        return self.on(counts, is_twin).grid.spectrum(
            values[own] if len(terms) > len(own) else values
        )


class Span(NamedTuple):
    """A slab: its ends, its grid, and the terms of its series in time that are kept."""

    ends: tuple[float, float]
    counts: Counts
    terms: int


class TorusPlan(Plan):
    """
    Args:
        first: The grid on which the start is sampled.
    """

    description = "exponential Runge-Kutta steps of order four, on Fourier modes"
    steps = 9
    can_move = False

    def __init__(self, grids: Grids, first: Counts, spans: Sequence[Span]) -> None:
        self._grids = grids
        self.details = first
        self._spans = spans
        self.points = max(grids.on(span.counts, False).grid.size for span in spans)
        self.runs = 4 * self.steps * len(spans)
        self.parts = len(spans)

    @classmethod
    def fixed(cls, task: Task, patches: Patches, details: Any) -> Plan:
        evolution = Evolution.of(task.system)
        assert evolution is not None
        split = split_of(evolution, Samples.on(task.device, task.system.parameters))
        k, order = evolution.k, 1 if evolution.begin < evolution.end else -1
        spans = []
        for mesh in (patch.mesh for patch in patches[::order]):
            begin, end = (float(mesh.lower[0, k]), float(mesh.upper[0, k]))[::order]
            counts = tuple(mesh.most[j] + 1 for j in mesh.domain.space)
            spans.append(Span((begin, end), counts, mesh.most[k]))
        return cls(Grids(split, task.device), details, spans)

    @classmethod
    def details_on(cls, meshes: Sequence[Mesh]) -> Any:
        return tuple(max(x.most[j] for x in meshes) + 1 for j in meshes[0].domain.space)

    def _slab(self, span: Span, modal: Modal, y: Tensor) -> tuple[Tensor, Tensor]:
        """Gives its series in time, and its last state."""
        nodes = modal.slab(span.ends, self.steps, y, None).nodes
        series = mixed(to_series(self.steps, y.device)[: span.terms], torch.stack(nodes))
        return series, nodes[-1]

    def _afresh(self, span: Span, samples: Samples, y: Tensor) -> tuple[Tensor, Tensor]:
        """It uses nothing that an earlier run has kept, since that may lack a graph."""
        samples = samples.with_graphs(samples.handles, None)
        coefficients = self._grids.split.coefficients(samples)
        return self._slab(span, Modal(self._grids.on(span.counts, False), samples, coefficients), y)

    def solve(
        self, samples: Samples, accuracy: float, guess: Patches | None
    ) -> tuple[Patches, Tensor]:
        grids, first = self._grids, self.details
        coefficients = grids.split.coefficients(samples)
        modal_on = functools.cache(
            lambda counts: Modal(grids.on(counts, False), samples, coefficients)
        )
        grid = grids.on(first, False).grid
        y = grids.first(grids.start(first, False).values(samples), first, False)
        patches = []
        for span in self._spans:
            ends, modal = span.ends, modal_on(span.counts)
            take: Callable[[Tensor], Sequence[Tensor]] = functools.partial(self._slab, span, modal)
            if samples.is_lean:
                take = Recomputed(functools.partial(self._afresh, span, samples), samples.handles)
            series, y = take(grid.resized(y, span.counts))
            patches.append(modal.patch(ends, series))
            grid = modal.grid
        with torch.no_grad():
            holds = modal.typed(y.detach(), sum(ends) / 2)[1]
        return patches[:: 1 if ends[0] < ends[1] else -1], holds
