"""Finds where a residual jumps, and what the places of its jumps depend on.

Autograd sees no slope in a comparison, so it would leave out what the jump's movement adds.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import leaves_of
from bwler.geometry._shapes import Face, Primitive, fixed
from bwler.pde._jumps import constant_terms
from bwler.pde._lookups import LOOKUP, sides_of_jumps
from bwler.pde._precision import tensors_in
from bwler.pde._random_points import random_points
from bwler.pde._residual import Residual
from bwler.pde._shortcuts import example_points
from bwler.pde._smoothing import SMOOTHABLE
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder, unusual_count
from bwler.solver._thresholds import MOST_PLACES, NEGLIGIBLE, PATIENCE
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._motion import Moved
from bwler.solver.verify._features import find_features
from bwler.solver.verify._residuals import MOST_SAMPLES
from bwler.solver.verify._search import STEEPEST, first_past, thinned

# Gives what the solver holds at some points of the chart.
Values = Callable[[Tensor, Orders], Tensor]

# These are continuous, so they make a jump only under a derivative.
_KINKS = {"abs", "absolute", "relu", "leaky_relu", "prelu", "elu", "celu", "selu", "hardtanh"}
_KINKS |= {"relu6", "hardsigmoid", "hardswish", "maximum", "minimum", "max", "min", "fmax", "fmin"}
_KINKS |= {"clamp", "clip", "clamp_min", "clamp_max"}
# These step at whole numbers.
_STAIRS = {"floor", "ceil", "trunc", "fix", "frac"}
# These step at the multiples of their second argument.
_SAWS = {"remainder", "fmod", "mod", "floor_divide", "floordiv"}
# These jump where some argument changes sign.
_BRANCHES = {"copysign", "atan2", "arctan2"}


def _steps(name: str, args: Sequence[Any], result: Any) -> list[Any]:
    """Gives the triggers of the functions that jump, and that `Recorder` leaves out."""
    if name in _STAIRS:
        return [torch.sin(math.pi * args[0])]
    if name == "round":
        return [torch.cos(math.pi * args[0])]
    has_rounding_mode = any(isinstance(x, str) for x in args)
    if (name in _SAWS and len(args) > 1) or (name in ("div", "divide") and has_rounding_mode):
        return [torch.sin(math.pi * args[0] / args[1])]
    if name in _BRANCHES:
        return list(args)
    if name == "hardshrink":
        return [(result != 0) - 0.5]
    is_whole = isinstance(result, Tensor) and not (
        result.is_floating_point() or result.is_complex()
    )
    if is_whole and any(x.is_floating_point() for x in tensors_in(args)):  # as argmax or a cast is
        return [(result.long() % 2) - 0.5]
    return []


class Switch(NamedTuple):
    """A trigger at some points.

    Attributes:
        operands: Those of its operands that have a graph.
        name: That of its function.
    """

    values: Tensor
    operands: list[Tensor]
    name: str

    @property
    def is_smoothable(self) -> bool:
        return self.name in SMOOTHABLE


class _SwitchRecorder(Recorder):
    """Collects the triggers that can make a jump, with their graphs."""

    def __init__(self, state: State, with_kinks: bool) -> None:
        super().__init__(len(state._points), reads_tables=False)
        self._state = state
        self._with_kinks = with_kinks
        self._about: tuple[list[Tensor], str] = [], ""
        self.switches: list[Switch] = []

    def _has_graph(self, x: Tensor) -> bool:
        chain = self._state._chain
        return x.requires_grad and (chain is None or chain.has_other_leaves([x.view_as(x)]))

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        if name in _KINKS and not self._with_kinks:
            return
        usual = [x for kind, x in super()._picked(name, args, result) if kind != Kind.STEEP]
        if name == LOOKUP:
            usual = [*sides_of_jumps(args, self._with_kinks)]
        is_division = name in ("div", "divide", "truediv")  # whose divisor may cross zero
        steps = _steps(name, args, result) if is_division or not usual else []
        for x in (*usual, *steps):
            operands = [x] if any(x is trigger for trigger in usual) else args
            self._about = [*filter(self._has_graph, tensors_in(operands))], name
            yield Kind.SWITCH, x

    def _keep(self, kind: Kind, rows: Tensor) -> None:
        super()._keep(kind, rows)
        self.switches += [Switch(row, *self._about) for row in rows]


class PointSet(NamedTuple):
    """Points, with the normals and the terms there."""

    points: Tensor
    normals: Tensor | None
    terms: Callable[[Term], Tensor]

    def along(self, values: Values) -> "PointSet":
        """With the terms of a solution."""
        sampled = functools.cache(lambda orders: values(self.points, orders))
        return self._replace(terms=lambda term: sampled(term[1])[:, term[0]].clone())

    def between(self, first: Tensor, second: Tensor, shares: Tensor) -> "PointSet":
        """Interpolates linearly between some pairs of its points."""

        def mixed(x: Tensor) -> Tensor:
            return torch.lerp(x[first], x[second], shares.view(-1, *[1] * (x.ndim - 1)))

        normals = None if self.normals is None else mixed(self.normals)
        return PointSet(mixed(self.points), normals, lambda term: mixed(self.terms(term)))


def _segments(triggers: np.ndarray, row: int) -> Iterator[tuple[int, int]]:
    """Pairs up points below and above a trigger's zero, at which the other triggers are alike.

    The rarest signs come first, since a jump may need several at once, as at a small box's edge.
    """
    signs = triggers > 0
    rarity = np.where(signs, 1 / signs.sum(1, keepdims=True).clip(1), 0).sum(0)
    rarity += np.where(signs, 0, 1 / (~signs).sum(1, keepdims=True).clip(1)).sum(0)
    below = np.flatnonzero(triggers[row] < 0)
    above = np.flatnonzero(signs[row])
    for side, others in ((below, above), (above, below)) if len(below) and len(above) else ():
        for i in side[np.argsort(-rarity[side])[:PATIENCE]]:
            j = others[(signs[:, others] != signs[:, i, None]).sum(0).argmin()]
            yield (i, j) if side is below else (j, i)


class Crossings(NamedTuple):
    """Some points `(count, axes)` of the chart at which a residual jumps, each with its switch.

    Attributes:
        are_closed: Whether it only would jump, if two switches that lie on each other parted.
    """

    rows: np.ndarray
    points: np.ndarray
    are_closed: np.ndarray = np.zeros(0, bool)


class OnFace(NamedTuple):
    """A residual on one of its faces. The edge of a `where` may not be smoothed."""

    system: System
    residual: Residual
    face: Face
    with_kinks: bool = False
    may_smooth: bool = True

    def __call__(
        self, sample: PointSet, moved: Moved | None = None
    ) -> tuple[Tensor, _SwitchRecorder]:
        state = self.system.state(self.face, sample.points, sample.terms, sample.normals)
        for term in self.residual.terms:  # so that no trigger of the solver's own is recorded
            state._term(term)
        state._moved = moved
        with _SwitchRecorder(state, self.with_kinks) as recorder:
            outputs = self.residual(state)
        return torch.stack(outputs).detach(), recorder

    def at(
        self, x: np.ndarray, normals: Tensor | None = None
    ) -> tuple[PointSet, np.ndarray] | None:
        """Places it at some points, and says at which of them it applies, unless at none.

        The others are replaced. Their count is made unusual, and the terms do not cancel.
        """
        residual = self.residual
        points = torch.from_numpy(x).to(residual.device)
        kept = residual.selected(self.system.domain, self.face, points)
        applies = np.ones(len(x), bool) if kept is None else kept.cpu().numpy()
        if not applies.any():
            return None
        index = np.where(applies, np.arange(len(x)), applies.argmax())
        chosen = points.new_tensor(np.resize(index, unusual_count(len(x))), dtype=torch.long)
        points = points[chosen]
        normals = None if normals is None else normals.to(points)[chosen]
        return PointSet(points, normals, constant_terms(points, 1.0)), applies

    def random(self, count: int) -> tuple[np.ndarray, Tensor | None]:
        generator = torch.Generator().manual_seed(2)
        points, normals = random_points(self.system.domain, self.face, count, generator)
        return points.numpy(), normals

    def sample(self, more: np.ndarray) -> PointSet | None:
        """Takes random points, and on a flat face some more."""
        x, normals = self.random(MOST_SAMPLES)
        if not isinstance(self.face, Primitive):
            more = more.copy()
            for k, side in fixed(self.face):
                more[:, k] = self.system.domain.ends[k][side]
            x = np.concatenate([x, more])
        return placed[0] if (placed := self.at(x, normals)) else None

    @torch.no_grad()
    def crossings(
        self,
        sample: PointSet,
        triggers: np.ndarray,
        rows: Sequence[int],
        sources: Sequence[Hashable] = (),
    ) -> Crossings:
        """Finds zeros of some of the triggers across which an output jumps.

        Args:
            sources: For each trigger, what moves it.
        """
        segments = np.array([(row, *ends) for row in rows for ends in _segments(triggers, row)])
        if not len(segments):
            return Crossings(np.zeros(0, int), np.zeros((0, sample.points.shape[1])))

        def at(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Gives the outputs and the triggers, at shares `(segments, tries)`."""
            count = unusual_count(shares.size)
            _, first, second = np.resize(segments.repeat(shares.shape[1], 0), (count, 3)).T
            arrays = first, second, np.resize(shares, count)
            tensors = (torch.tensor(x, device=sample.points.device) for x in arrays)
            outputs, recorder = self(sample.between(*tensors))
            g = recorder.stacked()[:, : shares.size].reshape(-1, *shares.shape)
            return outputs[:, : shares.size].cpu().numpy().reshape(-1, *shares.shape), g

        starts = np.zeros(len(segments))
        ends = np.ones(len(segments))
        own = segments[:, 0], np.arange(len(segments))
        roots = first_past(lambda shares: ~(at(shares)[1][own] < 0), starts, ends)
        outputs, g = at(np.stack([starts, ends, roots - NEGLIGIBLE, roots + NEGLIGIBLE], 1))
        sizes = np.nan_to_num(np.abs(outputs[..., :2]).sum(2), posinf=0).max(1, keepdims=True)
        with np.errstate(invalid="ignore"):
            steps = np.abs(outputs[..., 3] - outputs[..., 2])
        does_jump = (steps > STEEPEST * NEGLIGIBLE * sizes).any(0)
        first, second = sample.points.cpu().numpy()[segments[:, 1:].T]
        points = first + roots[:, None] * (second - first)
        are_closed = np.zeros(len(segments), bool)
        for row, i in np.argwhere((g[..., 2] * g[..., 3] < 0) & ~does_jump) if sources else ():
            are_closed[i] |= sources[row] != sources[segments[i, 0]]
        kept = does_jump | are_closed
        return Crossings(segments[kept, 0], points[kept], are_closed[kept])

    def example(self) -> list[Switch]:
        face, points, normals = example_points(self.system, self.residual)
        sample = PointSet(points, normals, constant_terms(points, 1.0))
        return self._replace(face=face)(sample)[1].switches if len(points) else []


def _edge_of(residual: Residual) -> Residual:
    """A residual that jumps where a condition's `where` ends."""

    def function(state: State) -> Tensor:
        return residual.selected_in(state).to(state._points.dtype)

    return Residual(function, residual.label, residual.faces, example=residual.example)


def with_switches(system: System, with_kinks: bool) -> Iterator[OnFace]:
    """Each residual and each `where` with a switch, on each flat face and on one of its shapes."""
    for given in system.with_data:
        for residual in [given, _edge_of(given)] if given.where else [given]:
            shapes: list[Face] = [face for face in residual.faces if isinstance(face, Primitive)]
            faces: list[Face] = [x for x in residual.faces if not isinstance(x, Primitive)]
            runs = [
                OnFace(system, residual, face, with_kinks, may_smooth=residual is given)
                for face in faces + shapes[:1]
            ]
            yield from runs if runs[0].example() else ()


def jumps_of(run: OnFace, centres: np.ndarray, wants_fixed: bool) -> tuple[list[Switch], Crossings]:
    """Finds the jumps whose places have a graph, or all of them. Cells lie between any two."""
    found = Crossings(np.zeros(0, int), centres[:0])
    switches: list[Switch] = []
    for is_last in False, True:
        if (sample := run.sample(thinned(centres, MOST_PLACES))) is None:
            break
        recorder = run(sample)[1]
        switches = recorder.switches
        rows = [i for i, x in enumerate(switches) if x.operands or wants_fixed]
        sources = [frozenset(map(id, leaves_of(x.operands))) for x in switches]
        new = run.crossings(sample, recorder.stacked(), rows, sources)
        found = Crossings(*map(np.concatenate, zip(found, new, strict=True)))
        if is_last or set(rows) <= set(new.rows.tolist()):
            break
        with torch.no_grad():  # small islands
            features = find_features(run.system, run.residual.device).features
        if not len(centres := np.array([feature.centre for feature in features])):
            break
    return switches, found


@torch.no_grad()
def jumps_with_fields(run: OnFace, centres: np.ndarray, values: Values) -> list[bool]:
    """For each switch at whose jump the fields' values pass, whether it can be smoothed."""
    generic = run.sample(thinned(centres, MOST_PLACES))
    if generic is None or not len(triggers := run(generic)[1].stacked()):
        return []
    actual = generic.along(values)
    recorder = run(actual)[1]
    along = recorder.stacked()
    if along.shape != triggers.shape:  # it branches on the fields in Python
        return [False]
    rows = run.crossings(actual, along, np.flatnonzero((along != triggers).any(1)).tolist()).rows
    return [recorder.switches[row].is_smoothable for row in set(rows.tolist())]
