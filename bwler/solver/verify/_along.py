"""Finds narrow features in the fields' values, such as a latent heat, that fall between points.

Where they lie is known only once there is a solution. So the triggers that the fields enter are
traced along it, on lines of points through each cell. Where one is least and changes quickly, a
search closes in, and the user's function is run there.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder, unusual_count
from bwler.solver._thresholds import CLEARLY, HALF_DIGITS, MOST_PLACES, NEGLIGIBLE
from bwler.solver.discretise._layout import Placed, layout_of
from bwler.solver.discretise._rows import linearised
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.verify._search import (
    LADDER,
    SATURATED,
    STEEPEST,
    may_hide,
    pattern_search,
    thinned,
)

# From points `(M, axes)` and the orders of a derivative, to the fields `(M, fields)`.
FieldSampler = Callable[[Tensor, Orders], Tensor]

# The finest step within a cell, as a share of its points' spacing. With a finer one the points of
# a search would round to one float, and a zero that is only touched would seem to have a width.
_FINEST = 1e-11
# A feature is missed if it departs from the trend by this many times what the trend changes. A
# smooth function that the points resolve departs by less than once that.
_NARROW = 4


class _Traced(NamedTuple):
    """A residual's run. The arrays begin with a dimension for the triggers or the outputs."""

    kinds: np.ndarray
    triggers: np.ndarray
    outputs: np.ndarray


class _Dips(NamedTuple):
    """Points near which a trigger may be least along some axis."""

    points: np.ndarray  # their indices
    triggers: np.ndarray
    spacing: np.ndarray  # the larger gap to a neighbour
    is_crossed: np.ndarray  # whether the trigger has the other sign at a neighbour
    is_alone: np.ndarray  # whether it has at both

    def take(self, chosen: np.ndarray) -> "_Dips":
        return _Dips(*(column[chosen] for column in self))


class _Trace:
    """One residual along the fields, on a grid of points in each cell of one face."""

    def __init__(
        self, system: System, residual: Residual, placed: Placed, evaluate: FieldSampler
    ) -> None:
        self.system = system
        self.residual = residual
        self.evaluate = evaluate
        self.face, self.points, self.normals = placed
        mesh = self.points.mesh
        self.cells = self.points.owners
        gaps = _FINEST * mesh.widths[self.cells] * self.points.of_elements(self.points.counts > 1)
        self.lower = mesh.lower[self.cells] + gaps
        self.upper = mesh.upper[self.cells] - gaps
        self.chart = self.points.chart.clip(self.lower, self.upper)
        self.on_grid = self._on_grid()

    def _on_grid(self) -> _Traced:
        """On a grid function's own mesh the points are sampled as a whole, which is far faster."""
        index = np.arange(self.points.count)
        fields = self.evaluate
        state = self.state(index, 0, self.chart[:, :1])
        if isinstance(fields, GridFunction) and fields.mesh is self.points.mesh:
            repeated = torch.from_numpy(np.resize(index, len(state._points))).to(
                fields.coeffs.device
            )
            terms = self.points.sample(fields.coeffs, self.residual.terms)
            state = state._with(state._points, lambda term: terms[term][repeated], state._normals)
        return self._run(state, (len(index), 1))

    def state(self, index: np.ndarray, k: int, x: np.ndarray, leaves: bool = False) -> State:
        """Gives the state at some of the points, each moved along axis k to a row of `x`."""
        count = unusual_count(x.size)
        index = np.resize(index.repeat(x.shape[1]), count)
        chart = self.chart[index]
        chart[:, k] = np.resize(x, count).clip(self.lower[index, k], self.upper[index, k])
        at = self.points.tensor(self.points.mesh.physical(self.cells[index], chart))
        sample = functools.cache(functools.partial(self.evaluate, at))

        def compute(term: Term) -> Tensor:
            return sample(term[1])[:, term[0]].detach().requires_grad_(leaves)

        normals = None if self.normals is None else self.points.tensor(self.normals[index])
        return self.system.state(self.face, at, compute, normals)

    def run(self, index: np.ndarray, k: int, x: np.ndarray) -> _Traced:
        return self._run(self.state(index, k, x), x.shape)

    def _run(self, state: State, shape: tuple[int, ...]) -> _Traced:
        """The outputs are zero where the residual does not apply."""
        for term in self.residual.terms:  # so that no trigger of the solver's own is recorded
            state._term(term)
        with Recorder(len(state._points)) as recorder:
            outputs = torch.stack(self.residual(state))
        kept = self.residual.selected(self.system.domain, self.face, state._points)
        outputs = outputs if kept is None else outputs.where(kept, 0)
        chosen = np.isin(np.arange(len(recorder.kinds)), self.residual.field_triggers)
        arrays = recorder.stacked()[chosen], outputs.detach().cpu().numpy()
        shaped = (rows[:, : math.prod(shape)].reshape(len(rows), *shape) for rows in arrays)
        return _Traced(np.array(recorder.kinds, int)[chosen], *shaped)

    def trigger(self, places: _Dips, k: int, x: np.ndarray) -> np.ndarray:
        """Gives each place's trigger at its row of `x`."""
        return self.run(places.points, k, x).triggers[places.triggers, np.arange(len(x))]

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each output's terms."""
        index = thinned(np.arange(self.points.count), MOST_PLACES)
        with differentiable():
            state = self.state(index, 0, self.chart[index, :1], leaves=True)
            outputs = linearised(self.residual, state)
        totals = [
            sum(((a * state._terms[t].detach()).abs() for t, a in slopes.items()), values.abs())
            for values, slopes in outputs
        ]
        return torch.stack(totals).nanmedian(1).values.cpu().numpy()

    def _neighbours(self, k: int) -> np.ndarray:
        """Gives indices `(2, points)`. At an end of its line, a point is its own neighbour."""
        points = self.points
        index = np.arange(points.count)
        stride = points.of_elements(points.counts[:, k + 1 :].prod(1))
        count = points.of_elements(points.counts[:, k])
        place = (index - points.of_elements(points.sizes.cumsum() - points.sizes)) // stride % count
        return np.stack([index - stride * (place > 0), index + stride * (place < count - 1)])

    def places(self, k: int) -> _Dips:
        """Finds where a trigger is least along axis k, and changes enough to hide something."""
        neighbours = self._neighbours(k)
        g = self.on_grid.triggers[..., 0]
        beside = g[:, neighbours]
        rise = np.fmax.reduce(np.abs(beside - g[:, None]), 1)
        is_least = ~(np.abs(beside) < np.abs(g[:, None])).any(1)
        is_open = may_hide(self.on_grid.kinds[:, None], np.abs(g), rise)
        triggers, points = thinned(np.argwhere(is_least & is_open), MOST_PLACES).T
        spacing = np.abs(self.chart[neighbours[:, points], k] - self.chart[points, k]).max(0)
        differs = (beside[triggers, :, points] > 0) != (g[triggers, points, None] > 0)
        return _Dips(points, triggers, spacing, differs.any(1), differs.all(1))


def _closed_in(trace: _Trace, places: _Dips, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Finds where each trigger is least, and whether it has a feature of some width there.

    A switch that changes sign nowhere on the grid is followed on into an island of its other sign.
    """
    kinds = trace.on_grid.kinds[places.triggers]
    signs = np.sign(trace.on_grid.triggers[places.triggers, places.points])
    is_island = (kinds == Kind.SWITCH) & ~places.is_crossed

    def heights_at(chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
        g = trace.trigger(places.take(chosen), k, x[..., 0])
        return np.where(is_island[chosen, None], g * signs[chosen], np.abs(g))

    starts = trace.chart[places.points, k, None]
    spacing = places.spacing
    bounds = trace.lower[places.points, k, None], trace.upper[places.points, k, None]
    minima = pattern_search(heights_at, kinds, starts, spacing, bounds, _FINEST * spacing)
    is_peak = minima.heights < SATURATED
    # A zero that is only touched is a singular point. That is wide, so the estimate sees it.
    is_pole = ~minima.is_unresolved | places.is_crossed
    has_other_sign = (is_island & (minima.heights < 0)) | places.is_alone
    x = np.where((kinds == Kind.SWITCH) & places.is_alone, starts[:, 0], minima.points[:, 0])
    return x, np.choose(kinds, [is_peak, is_pole, has_other_sign])


def _weights(trace: _Trace, places: _Dips, k: int, x: np.ndarray) -> np.ndarray:
    """Estimates the relative effect of what the grid misses at each place."""
    room = np.stack([trace.lower[places.points, k] - x, trace.upper[places.points, k] - x], 1)
    spacing = places.spacing[:, None]
    shares = np.append([1, 0.75], LADDER[LADDER > _FINEST])  # the first three give the trend
    offsets = room.clip(-spacing, spacing)[..., None] * shares
    values = trace.run(places.points, k, x[:, None] + offsets.reshape(len(x), -1)).outputs
    values = values.reshape(len(values), *offsets.shape)
    far, near = values[..., :1], values[..., 2:3]
    trend = near + (far - near) * (2 * shares - 1)
    departures = np.nan_to_num(np.abs(values - trend), posinf=0)
    is_narrow = departures.max((2, 3)) > _NARROW * np.ptp(values[..., :3], 3).max(2)
    areas = (departures * np.abs(offsets)).sum((2, 3)) * is_narrow
    length = trace.points.mesh.chart_lengths[k]
    return np.nan_to_num(CLEARLY * areas / length / trace.sizes[:, None]).max(0)


def _check_fluxes(trace: _Trace, places: _Dips, k: int, x: np.ndarray) -> None:
    """Autograd drops the derivative of a jump, so the equation would be solved without it."""
    axes = trace.points.mesh.mapping.axes_with(k)
    fluxes: list[Tensor] = []

    def noting_fluxes(state: State) -> Sequence[Tensor]:
        outputs = trace.residual(state)
        assert state._chain is not None
        fluxes.extend(step.flux.detach() for step in state._chain.steps if step.k in axes)
        return outputs

    tried = x[:, None] + places.spacing[:, None] * [-1, -HALF_DIGITS, HALF_DIGITS, 1]
    state = trace.state(places.points, k, tried)
    replace(trace.residual, function=noting_fluxes)(state)
    for flux in fluxes:
        values = flux[: tried.size].view(tried.shape).cpu().numpy()
        steps = np.abs(values[:, 2] - values[:, 1])
        jumps = steps > STEEPEST * HALF_DIGITS * np.abs(values).max() + NEGLIGIBLE
        jumps &= steps > np.ptp(values, 1) / _NARROW**2
        if jumps.any():
            at = state._points[jumps.argmax() * tried.shape[1] + 1].cpu().numpy()
            raise ValueError(
                f"in {trace.residual.label}, what stands under a derivative jumps with the fields' "
                f"values, at {trace.system.domain.describe_point(at)}. No cell follows such a "
                "jump, so smooth it, as with torch.sigmoid((s.u - level) / width)."
            )


def _jump_weights(trace: _Trace, places: _Dips, k: int, x: np.ndarray) -> np.ndarray:
    """Estimates the relative effect of a jump that the points place only to their spacing."""
    tried = x[:, None] + places.spacing[:, None] * [-HALF_DIGITS, HALF_DIGITS]
    jumps = np.abs(np.diff(trace.run(places.points, k, tried).outputs)[..., 0])
    shares = places.spacing / trace.points.mesh.lengths[k]
    return np.nan_to_num(jumps * shares / trace.sizes[:, None]).max(0)


def _missed_along(trace: _Trace, k: int, tol: float) -> np.ndarray:
    """Gives the cells whose points miss a feature along axis k."""
    places = trace.places(k)
    domain = trace.system.domain
    kinds = trace.on_grid.kinds[places.triggers]
    is_jump = (kinds == Kind.SWITCH) & places.is_crossed
    # On a line, two meshes can misplace a jump alike. Along a curve their errors differ.
    is_line = len(domain.names) == 1 and bool(domain.space)
    if not (~is_jump | places.is_alone | (trace.residual.differentiates or is_line)).any():
        return np.zeros(0, int)
    x, is_feature = _closed_in(trace, places, k)
    if trace.residual.differentiates and is_jump.any():
        _check_fluxes(trace, places.take(is_jump), k, x[is_jump])
    is_missed = np.zeros(len(x), bool)
    if is_feature.any():
        # A pole that is crossed always matters, unless it is rounding, as in (exp(u) - 1) / u.
        least = np.where((kinds == Kind.POLE) & places.is_crossed, NEGLIGIBLE, tol)
        is_missed |= is_feature & (_weights(trace, places, k, x) > least)
    if is_line and is_jump.any():
        is_missed |= is_jump & (_jump_weights(trace, places, k, x) > tol)
    return trace.cells[places.points[is_missed]]


def _traces(
    system: System,
    residuals: Iterable[Residual],
    mesh: Mesh,
    evaluate: FieldSampler,
    device: torch.device,
) -> Iterator[_Trace]:
    # Points at the ends are wanted along a periodic axis too, and then need to be denser.
    counts = mesh.counts * [1 + basis.periodic for basis in mesh.bases] + 2
    if any(basis != Basis() for basis in mesh.bases) or mesh.domain.stretches:
        mesh = replace(mesh, bases=(Basis(),) * len(mesh.bases), counts=counts)
    layout = layout_of(mesh, device, counts)
    for residual in residuals:
        for placed in layout.on(residual.faces, ["nodes"] * len(mesh.bases)):
            yield _Trace(system, residual, placed, evaluate)


def missed_features(
    system: System,
    residuals: Iterable[Residual],
    mesh: Mesh,
    evaluate: FieldSampler,
    device: torch.device,
    tol: float,
) -> np.ndarray:
    """Tells where the mesh misses a feature that may matter to `tol`, as `(cells, axes)`.

    Cut cells have points outside the domain, so a mesh with any is not searched.
    """
    missed = np.zeros(mesh.counts.shape, bool)
    wanted = [residual for residual in residuals if residual.field_triggers]
    if not wanted or mesh.cut.any():
        return missed
    with np.errstate(all="ignore"), torch.no_grad():
        for trace in _traces(system, wanted, mesh, evaluate, device):
            for k in np.flatnonzero((trace.points.counts > 1).any(0)).tolist():
                missed[_missed_along(trace, k, tol), k] = True
    return missed
