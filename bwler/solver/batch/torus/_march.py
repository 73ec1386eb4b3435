"""One piece's way through time, beside a twin with fewer steps and modes that shows its error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from bwler.solver._thresholds import MARGIN, MOST_EVALUATIONS, NEGLIGIBLE, PATIENCE, SAFETY, SAMPLES
from bwler.solver.batch._guards import TriggerGuard, densities, table_guards
from bwler.solver.batch._pace import Pace
from bwler.solver.batch._plan import Outcome, Yardstick
from bwler.solver.batch._samples import Samples
from bwler.solver.batch.torus._exponential import Slab
from bwler.solver.batch.torus._grid import Counts, next_count
from bwler.solver.batch.torus._modal import Modal, mixed, to_series
from bwler.solver.batch.torus._plan import Grids, Span, TorusPlan
from bwler.solver.batch.torus._start import begun, most_nodes
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.time._growth import growth_rates, waves_on


class Aims(NamedTuple):
    """The shares of the goal that a slab's own errors may have.

    Attributes:
        of_steps: For the embedded error of one of the twin's steps.
        of_modes: For the modes that the twin lacks.
    """

    of_steps: float
    of_modes: float


def _lower(counts: Sequence[int], rungs: int = 1) -> Counts:
    return tuple(next_count(n, -rungs) for n in counts)


class _State(NamedTuple):
    """Spectra, with N at them if that is known."""

    y: Tensor
    forced: Tensor | None = None


class March:
    """
    Attributes:
        first_length: That of its first slab, which is a guess for the next piece.
        in_time: Each sample's estimate, without the part of the modes that the twin lacks.
    """

    twin_steps = 6

    def __init__(
        self, grids: Grids, samples: Samples, yardstick: Yardstick, aims: Aims, length: float
    ) -> None:
        self._grids = grids
        self._samples = samples
        self._yardstick = yardstick
        self._aims = aims
        self._evolution = evolution = grids.split.evolution
        coefficients = grids.split.coefficients(samples)
        self._modal = functools.cache(lambda *key: Modal(grids.on(*key), samples, coefficients))
        self._guards = functools.cache(self._new_guards)
        self._start = start = begun(grids, samples, yardstick)
        self._pace = Pace(
            evolution, [evolution.end], length, 4, start.is_resolved, SAMPLES, MARGIN**2
        )
        self._counts = self._twin_counts = start.counts
        self._state, self._twin = _State(start.spectra), _State(start.twin)
        self._least: Counts = (next_count(0, 1),) * len(start.counts)
        self._longest = math.inf
        self._is_rough = ~start.is_resolved
        self._totals = start.values.new_zeros(3, len(evolution.orders), len(samples))
        self._largest = self._totals[0].clone()
        self._spans: list[Span] = []
        self._patches: list[GridFunction] = []
        self.first_length = length
        self.in_time = self._totals[0, 0]

    def _new_guards(self, counts: Counts) -> list[TriggerGuard]:
        blocks = self._grids.on(counts, False).whole
        guards = (TriggerGuard(x.block, self._samples, self._evolution.k, True) for x in blocks)
        return [guard for guard in guards if guard.is_needed]

    def _move_to(self, counts: Counts) -> None:
        twin_counts = _lower(counts)
        if (counts, twin_counts) != (self._counts, self._twin_counts):
            own, other = (
                self._grids.on(self._counts, False),
                self._grids.on(self._twin_counts, True),
            )
            self._state = _State(own.grid.resized(self._state.y, counts))
            self._twin = _State(other.grid.resized(self._twin.y, twin_counts))
            self._counts, self._twin_counts = counts, twin_counts

    def _relative(self, squares: Tensor, sizes: Tensor) -> Tensor:
        """From mean squares `(fields, samples)`, to each sample's error over the goal."""
        return self._yardstick.relative(squares.T, sizes) / self._yardstick.goal

    def _sizes(self, squares: Tensor) -> Tensor:
        """A field that grows from nothing is held to the size of the largest, for a while."""
        floor = squares.amax(0) / SAMPLES**2
        return self._yardstick.sizes(
            squares.maximum(floor.where(MARGIN * squares > self._largest, 0)).T
        )

    def _tails(self, modal: Modal, y: Tensor, tries: Sequence[Counts]) -> np.ndarray:
        """`(tries, samples, axes)`: what fewer nodes would lack of some spectra, over the goal."""
        fields = modal.fields(y)
        sizes = self._sizes(modal.grid.squares(fields))
        tails = modal.grid.beyond(fields, np.array(tries)).permute(2, 3, 0, 1)
        found = torch.stack([self._relative(x, sizes) for x in tails.flatten(0, 1)])
        found = found.where(self._pace.is_alive, 0).nan_to_num(0).view(len(tries), -1, len(sizes))
        return found.mT.cpu().numpy()

    def _look_at_growth(self, modal: Modal, y: Tensor, time: float, length: float) -> Counts:
        """Tests the split, and limits the slabs. Gives the nodes that hold every unstable mode."""
        outputs, holds = modal.typed(y, time)
        self._pace.is_alive &= holds
        if not (is_alive := self._pace.is_alive).any():
            return self._least
        rows = [
            {
                term: a[0].mean(1)[is_alive].nan_to_num(0, 0, 0).numpy(force=True)
                for term, a in slopes.items()
            }
            for _, slopes in outputs
        ]
        mesh = modal.grid.mesh
        waves = waves_on(mesh, self._evolution)
        rates = growth_rates(rows, self._evolution, waves, length)
        self._longest = self.twin_steps / rates.max() if rates.max() > 0 else math.inf
        unstable = np.abs(waves[rates * abs(self._evolution.end - time) > 1]).max(0, initial=0)
        return tuple(
            next_count(SAFETY * unstable[k] * mesh.widths[0, k] / np.pi, 1)
            for k in mesh.domain.space
        )

    def _choose_first_grid(self) -> None:
        """It keeps an unstable mode that the start has, however small that is."""
        start, evolution = self._start, self._evolution
        modal = self._modal(start.counts, False)
        given = self._grids.start(start.counts, False).terms
        for term in {*given} - {*evolution.terms}:  # an algebraic field's start must agree
            values = start.values[given.index(term)]
            gap = (modal.reader(modal.fields(start.spectra))(term) - values).abs().amax(1)
            self._pace.is_alive &= gap <= self._yardstick.goal * values.abs().amax(1)
        length = math.copysign(self._pace.length, evolution.end - evolution.begin)
        unstable = self._look_at_growth(modal, start.spectra, evolution.begin, length)
        tries = [_lower(start.counts, rungs) for rungs in range(3 * MARGIN)]
        tails = self._tails(modal, start.spectra, tries).max(1)
        rungs = (tails <= self._aims.of_modes / SAFETY).sum(0)
        seeded = (tails <= NEGLIGIBLE / self._yardstick.goal).sum(0)
        self._least = tuple(
            max(min(next_count(n, 2 - int(i)), most), next_count(0, 1))
            for n, i, most in zip(start.counts, seeded, unstable, strict=True)
        )
        wanted = (next_count(n, 2 - int(i)) for n, i in zip(start.counts, rungs, strict=True))
        self._move_to(tuple(map(max, wanted, self._least)))

    def _better_counts(self, tails: np.ndarray) -> Counts:
        """`tails` are over the error allowed, for the twin's nodes and for a rung fewer."""
        own, fewer = tails.max(1)
        rungs = np.where(own > 1 / SAFETY, 1 + (own > SAMPLES), -1 * (fewer < 1 / PATIENCE))
        wanted = (next_count(n, int(i)) for n, i in zip(self._counts, rungs, strict=True))
        return tuple(map(max, wanted, self._least))

    def _is_rough_in(self, ends: tuple[float, float], nodes: Sequence[Tensor]) -> Tensor:
        modal = self._modal(self._counts, False)
        is_rough = torch.zeros_like(self._is_rough)
        for guard in self._guards(self._counts):
            read = modal.reader(torch.stack([modal.fields(y) for y in nodes], 1))
            is_rough |= guard.flags(self._samples, np.linspace(*ends, len(nodes)).tolist(), read)
        return is_rough & self._pace.is_alive

    def _refine(self, counts: Counts, culprits: Tensor) -> None:
        """If that would take too many nodes, it drops the samples that need them."""
        if max(counts) > most_nodes(len(counts)):
            self._pace.is_alive &= ~culprits
        else:
            self._move_to(counts)

    def _try(self, ends: tuple[float, float]) -> None:
        """Takes a slab, or changes the grid or the length for another try."""
        pace, leeway = self._pace, self._pace.leeway(ends[1])
        modal, other = self._modal(self._counts, False), self._modal(self._twin_counts, True)
        twin = other.slab(ends, self.twin_steps, *self._twin)
        squares = (other.grid.squares(other.fields(y)) for y in (twin.nodes[0], twin.nodes[-1]))
        sizes = self._sizes(torch.maximum(*squares))
        excess = self._relative(other.step_errors(twin), sizes) / self._aims.of_steps / leeway
        excess = excess.clamp((abs(ends[1] - ends[0]) / self._longest / 2) ** 4)
        if not (excess <= 1)[pace.is_alive].all() and not pace.judge(ends[1], excess):
            return
        own = modal.slab(ends, TorusPlan.steps, *self._state)
        series = mixed(to_series(TorusPlan.steps, sizes.device), torch.stack(own.nodes))
        # At equal steps, the last term is about a tenth of what a fast transient leaves between.
        between = MARGIN**2 * modal.grid.squares(modal.fields(series[-1]))
        excess = excess.maximum((SAFETY * self._relative(between, sizes) / leeway) ** (1 / 2))
        tries = [self._twin_counts, _lower(self._twin_counts)]
        tails = self._tails(modal, own.nodes[-1], tries) / self._aims.of_modes / leeway
        counts = self._better_counts(tails)
        if tails[0].max() > SAFETY:
            self._refine(counts, sizes.new_tensor(tails[0].max(1)) > SAFETY)
            return
        if not pace.judge(ends[1], excess):
            return
        self._is_rough |= self._is_rough_in(ends, own.nodes)
        pace.is_alive &= ~self._is_rough
        self._take(ends, own, twin, series, between, sizes)
        if not pace.is_done:
            self._refine(counts, torch.zeros_like(self._is_rough))

    def _take(
        self,
        ends: tuple[float, float],
        own: Slab,
        twin: Slab,
        series: Tensor,
        between: Tensor,
        sizes: Tensor,
    ) -> None:
        """Adds the slab to the result and to the errors, without its idle terms in time."""
        pace, grid = self._pace, self._grids.on(self._counts, False).grid
        modal, other = self._modal(self._counts, False), self._modal(self._twin_counts, True)
        by_term = torch.stack([grid.squares(modal.fields(x)) for x in series])
        after = [by_term[i:].sum(0) for i in range(len(by_term))]
        shares = torch.stack([self._relative(x, sizes) for x in after]).where(pace.is_alive, 0)
        terms = max(int((shares.amax(1) > 1 / MARGIN).sum()), 1)
        at = sizes.new_tensor(chebvander(np.linspace(-1, 1, self.twin_steps + 1), len(series) - 1))
        cut = mixed(at, grid.resized(series, self._twin_counts))
        gaps = torch.stack(
            [other.grid.squares(other.fields(x - y)) for x, y in zip(cut, twin.nodes, strict=True)]
        )
        nodes = own.nodes[0], own.nodes[len(own.nodes) // 2], own.nodes[-1]
        lacking = torch.stack(
            [grid.beyond(modal.fields(y), np.array([self._twin_counts])).sum((2, 3)) for y in nodes]
        )
        dropped = after[terms] if terms < len(after) else 0
        size = by_term[0] + by_term[1:].sum(0) / 2
        parts = size, gaps.mean(0) / SAFETY**2, lacking.mean(0) + between + SAFETY**2 * dropped
        self._totals += abs(ends[1] - ends[0]) * torch.stack(parts)
        self._largest = self._largest.maximum(size)
        self._patches.append(modal.patch(ends, series[:terms]))
        self._spans.append(Span(ends, self._counts, terms))
        self._state, self._twin = (_State(x.nodes[-1], x.forced) for x in (own, twin))
        pace.advance(ends[1])
        if pace.is_done or len(self._spans) % PATIENCE == 0:
            unstable = self._look_at_growth(modal, own.nodes[-1], sum(ends) / 2, ends[1] - ends[0])
            self._least = tuple(map(min, unstable, self._counts))
        pace.limit(self._longest)

    def _misses_a_table(self) -> Tensor:
        """The start has met its tables' nodes, so it asks only about those in the equations."""
        read = {name for on in self._grids.split.blocks for name in on.parameters}
        mesh = min((patch.mesh for patch in self._patches), key=lambda mesh: mesh.size)
        k, density = self._evolution.k, densities(mesh)
        density[k] = min(TorusPlan.steps / abs(end - begin) for (begin, end), _, _ in self._spans)
        lines = [
            np.linspace(*ends, n + 1, endpoint=False)
            for ends, n in zip(mesh.domain.ends, mesh.most, strict=True)
        ]
        lines[k] = np.concatenate(
            [np.linspace(*span.ends, TorusPlan.steps + 1) for span in self._spans]
        )

        def points(axes: list[int]) -> np.ndarray:
            return np.stack(np.meshgrid(*(lines[j] for j in axes)), -1).reshape(-1, len(axes))

        is_missed = torch.zeros_like(self._is_rough)
        for guard in (x for x in table_guards(self._samples, density, points) if x.name in read):
            is_missed |= guard.flags(self._samples, self._yardstick.goal)
        return is_missed

    def run(self, check_time: Callable[[], Any]) -> Outcome:
        """It gives up before one sample's result takes about a gigabyte."""
        pace, evolution = self._pace, self._evolution
        self._choose_first_grid()
        nodes = 0
        while (ends := pace.next_ends()) and nodes < PATIENCE * MOST_EVALUATIONS:
            check_time()
            nodes += math.prod(self._counts)
            self._try(ends)
        if not pace.is_done:
            return Outcome.of_nobody(len(self._samples))
        self.first_length = abs(self._spans[0].ends[1] - evolution.begin)
        sizes = self._yardstick.sizes(self._totals[0].T)
        self.in_time = self._yardstick.relative(self._totals[1].T, sizes).where(pace.is_alive, 0)
        errors = self._yardstick.relative(self._totals[1:].sum(0).T, sizes)
        errors = errors.where(pace.is_alive & ~self._misses_a_table(), math.nan)
        plan = TorusPlan(self._grids, self._start.counts, self._spans)
        return Outcome(plan, self._patches[:: 1 if evolution.begin < evolution.end else -1], errors)
