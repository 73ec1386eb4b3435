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
from bwler.solver.discretise._layout import Placed, layout_of
from bwler.solver.discretise._rows import linearised
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.verify._zoom import FLAT, thinned

# From points `(M, axes)` and the orders of a derivative, to the fields `(M, fields)`.
Evaluate = Callable[[Tensor, Orders], Tensor]

# The points stay this share of their cell's width within it.
_INSIDE = 1e-10
# The most places along one axis that are searched.
_MOST_PLACES = 1000
# A search tries this many points to either side, and then shrinks by as much.
_REACH = 8
_MOST_MOVES = 12
# A function is sampled at these shares of the points' spacing. The first three give its trend.
_LADDER = np.append([1, 0.75], 0.5 ** np.arange(1, 36))
# A feature is missed if it departs from that trend by this many times what the trend changes.
_NARROW = 4
# Its integral may count for this much more than its share of the residual's terms.
_AMPLIFIED = 30
# A pole with a smaller weight than this is rounding, as in (exp(u) - 1) / u.
_ROUNDING = 1e-12
# A flux jumps if it changes by the first share of its size, over the second share of the spacing.
_JUMP = 1e-4
_BESIDE = 1e-8


class _Run(NamedTuple):
    """The arrays begin with a dimension for the triggers or the outputs."""

    kinds: np.ndarray
    triggers: np.ndarray
    outputs: np.ndarray


class _Places(NamedTuple):
    """Points near which a trigger may be least along some axis."""

    points: np.ndarray  # their indices
    triggers: np.ndarray
    spacing: np.ndarray  # the larger gap to a neighbour
    is_crossed: np.ndarray  # whether the trigger has the other sign at a neighbour
    is_alone: np.ndarray  # whether it has at both


class _Trace:
    """One residual along the fields, on a grid of points in each cell of one face."""

    def __init__(
        self, system: System, residual: Residual, placed: Placed, evaluate: Evaluate
    ) -> None:
        self.system, self.residual, self.evaluate = system, residual, evaluate
        self.face, self.points, self.normals = placed
        mesh, self.cells = self.points.mesh, self.points.owners
        gaps = _INSIDE * mesh.widths[self.cells] * self.points.of_elements(self.points.counts > 1)
        self.lower = mesh.lower[self.cells] + gaps
        self.upper = mesh.upper[self.cells] - gaps
        self.chart = self.points.chart.clip(self.lower, self.upper)
        self.on_grid = self._on_grid()

    def _on_grid(self) -> _Run:
        """On a patch's own mesh the grid is sampled as a whole, which is far faster."""
        index, patch = np.arange(self.points.count), self.evaluate
        state = self.state(index, 0, self.chart[:, :1])
        if isinstance(patch, GridFunction) and patch.mesh is self.points.mesh:
            repeated = torch.from_numpy(np.resize(index, len(state._points))).to(
                patch.coeffs.device
            )
            terms = self.points.sample(patch.coeffs, self.residual.terms)
            state = state._with(state._points, lambda term: terms[term][repeated], state._normals)
        return self._run(state, (len(index), 1))

    def state(self, index: np.ndarray, k: int, x: np.ndarray, leaves: bool = False) -> State:
        """At some of the points, each moved along axis k to a row of `x`."""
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

    def run(self, index: np.ndarray, k: int, x: np.ndarray) -> _Run:
        return self._run(self.state(index, k, x), x.shape)

    def _run(self, state: State, shape: tuple[int, ...]) -> _Run:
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
        return _Run(np.array(recorder.kinds, int)[chosen], *shaped)

    def trigger(self, places: _Places, k: int, x: np.ndarray) -> np.ndarray:
        """Each place's own, at a row of `x`."""
        return self.run(places.points, k, x).triggers[places.triggers, np.arange(len(x))]

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each output's terms."""
        index = thinned(np.arange(self.points.count), _MOST_PLACES)
        with differentiable():
            state = self.state(index, 0, self.chart[index, :1], leaves=True)
            outputs = linearised(self.residual, state)
        totals = [
            sum(((a * state._terms[t].detach()).abs() for t, a in slopes.items()), values.abs())
            for values, slopes in outputs
        ]
        return torch.stack(totals).nanmedian(1).values.cpu().numpy()

    def _neighbours(self, k: int) -> np.ndarray:
        """`(2, points)`. At an end of its line, a point is its own neighbour."""
        points, index = self.points, np.arange(self.points.count)
        stride = points.of_elements(points.counts[:, k + 1 :].prod(1))
        count = points.of_elements(points.counts[:, k])
        place = (index - points.of_elements(points.sizes.cumsum() - points.sizes)) // stride % count
        return np.stack([index - stride * (place > 0), index + stride * (place < count - 1)])

    def places(self, k: int) -> _Places:
        """Where a trigger is least along axis k, and changes enough to hide something."""
        neighbours, g = self._neighbours(k), self.on_grid.triggers[..., 0]
        beside = g[:, neighbours]
        rise = np.fmax.reduce(np.abs(beside - g[:, None]), 1)
        is_least = ~(np.abs(beside) < np.abs(g[:, None])).any(1)
        is_open = _is_open(self.on_grid.kinds[:, None], np.abs(g), rise)
        triggers, points = thinned(np.argwhere(is_least & is_open), _MOST_PLACES).T
        spacing = np.abs(self.chart[neighbours[:, points], k] - self.chart[points, k]).max(0)
        differs = (beside[triggers, :, points] > 0) != (g[triggers, points, None] > 0)
        return _Places(points, triggers, spacing, differs.any(1), differs.all(1))


def _is_open(kinds: np.ndarray, least: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Whether a function of a trigger may be much larger between some samples than at them."""
    return np.where(kinds == Kind.STEEP, (rise > 1) & (least < FLAT + 2 * rise), rise > least / 2)


def _closed_in(trace: _Trace, places: _Places, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each trigger is least, and whether it has a feature of some width there.

    A switch that changes sign nowhere on the grid is followed on into an island of its other sign.
    """
    rows, kinds = np.arange(len(places.points)), trace.on_grid.kinds[places.triggers]
    signs = np.sign(trace.on_grid.triggers[places.triggers, places.points])
    is_island = (kinds == Kind.SWITCH) & ~places.is_crossed
    x, step = trace.chart[places.points, k], places.spacing / _REACH
    ends = trace.lower[places.points, k, None], trace.upper[places.points, k, None]
    is_open = np.ones(len(rows), bool)
    for _ in range(_MOST_MOVES):
        tried = (x[:, None] + step[:, None] * np.arange(-_REACH, _REACH + 1)).clip(*ends)
        g = trace.trigger(places, k, tried)
        g = np.where(is_island[:, None], g * signs, np.abs(g))
        best = np.nan_to_num(g, nan=np.inf).argmin(1)
        x, least, step = tried[rows, best], g[rows, best], step / _REACH
        is_open = _is_open(kinds, np.abs(least), np.fmax.reduce(g, 1) - least)
        if not is_open.any():
            break
    # A zero that is only touched is a singular point. That is wide, so the estimate sees it.
    is_feature = np.choose(
        kinds,
        [least < FLAT, ~is_open | places.is_crossed, (is_island & (least < 0)) | places.is_alone],
    )
    x = np.where((kinds == Kind.SWITCH) & places.is_alone, trace.chart[places.points, k], x)
    return x, is_feature


def _weights(trace: _Trace, places: _Places, k: int, x: np.ndarray) -> np.ndarray:
    """About the relative effect of what the grid misses at each place."""
    room = np.stack([trace.lower[places.points, k] - x, trace.upper[places.points, k] - x], 1)
    spacing = places.spacing[:, None]
    offsets = room.clip(-spacing, spacing)[..., None] * _LADDER
    values = trace.run(places.points, k, x[:, None] + offsets.reshape(len(x), -1)).outputs
    values = values.reshape(len(values), *offsets.shape)
    far, near = values[..., :1], values[..., 2:3]
    trend = near + (far - near) * (2 * _LADDER - 1)
    departures = np.nan_to_num(np.abs(values - trend), posinf=0)
    is_narrow = departures.max((2, 3)) > _NARROW * np.ptp(values[..., :3], 3).max(2)
    areas = (departures * np.abs(offsets)).sum((2, 3)) * is_narrow
    length = trace.points.mesh.chart_lengths[k]
    return np.nan_to_num(_AMPLIFIED * areas / length / trace.sizes[:, None]).max(0)


def _check_fluxes(trace: _Trace, places: _Places, k: int, x: np.ndarray) -> None:
    """Autograd drops the derivative of a jump, so the equation would be solved without it."""
    mesh, fluxes = trace.points.mesh, list[Tensor]()
    axes = mesh.mapping.axes_with(k)

    def noting_fluxes(state: State) -> Sequence[Tensor]:
        outputs = trace.residual(state)
        assert state._chain is not None
        fluxes.extend(step.flux.detach() for step in state._chain.steps if step.k in axes)
        return outputs

    tried = x[:, None] + places.spacing[:, None] * [-1, -_BESIDE, _BESIDE, 1]
    replace(trace.residual, function=noting_fluxes)(state := trace.state(places.points, k, tried))
    for flux in fluxes:
        values = flux[: tried.size].view(tried.shape).cpu().numpy()
        jumps = np.abs(values[:, 2] - values[:, 1]) > _JUMP * np.abs(values).max() + _ROUNDING
        jumps &= np.abs(values[:, 2] - values[:, 1]) > np.ptp(values, 1) / _NARROW**2
        if jumps.any():
            at = state._points[jumps.argmax() * tried.shape[1] + 1].cpu().numpy()
            raise ValueError(
                f"in {trace.residual.label}, what stands under a derivative jumps with the fields' "
                f"values, at {trace.system.domain.describe_point(at)}. No cell follows such a "
                "jump, so smooth it, as with torch.sigmoid((s.u - level) / width)."
            )


def _jump_weights(trace: _Trace, places: _Places, k: int, x: np.ndarray) -> np.ndarray:
    """About the relative effect of a jump whose place the points know only to their spacing."""
    tried = x[:, None] + places.spacing[:, None] * [-_BESIDE, _BESIDE]
    jumps = np.abs(np.diff(trace.run(places.points, k, tried).outputs)[..., 0])
    shares = places.spacing / trace.points.mesh.lengths[k]
    return np.nan_to_num(jumps * shares / trace.sizes[:, None]).max(0)


def _missed_along(trace: _Trace, k: int, tol: float) -> np.ndarray:
    """The cells."""
    places, domain = trace.places(k), trace.system.domain
    kinds = trace.on_grid.kinds[places.triggers]
    is_jump = (kinds == Kind.SWITCH) & places.is_crossed
    # On a line, two meshes can misplace a jump alike. Along a curve their errors differ.
    is_line = len(domain.names) == 1 and bool(domain.space)
    if not (~is_jump | places.is_alone | (trace.residual.differentiates or is_line)).any():
        return np.zeros(0, int)
    x, is_feature = _closed_in(trace, places, k)
    if trace.residual.differentiates and is_jump.any():
        _check_fluxes(trace, _Places(*(column[is_jump] for column in places)), k, x[is_jump])
    is_missed = np.zeros(len(x), bool)
    if is_feature.any():
        least = np.where((kinds == Kind.POLE) & places.is_crossed, _ROUNDING, tol)
        is_missed |= is_feature & (_weights(trace, places, k, x) > least)
    if is_line and is_jump.any():
        is_missed |= is_jump & (_jump_weights(trace, places, k, x) > tol)
    return trace.cells[places.points[is_missed]]


def _traces(
    system: System,
    residuals: Iterable[Residual],
    mesh: Mesh,
    evaluate: Evaluate,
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
    evaluate: Evaluate,
    device: torch.device,
    tol: float,
) -> np.ndarray:
    """`(cells, axes)`: where the mesh misses a feature that may matter to a relative `tol`."""
    missed = np.zeros(mesh.counts.shape, bool)
    if not (wanted := [residual for residual in residuals if residual.field_triggers]):
        return missed
    with np.errstate(all="ignore"), torch.no_grad():
        for trace in _traces(system, wanted, mesh, evaluate, device):
            for k in np.flatnonzero((trace.points.counts > 1).any(0)).tolist():
                missed[_missed_along(trace, k, tol), k] = True
    return missed
