"""Finds the jumps in a residual whose places depend on a tensor, or on the fields.

Autograd sees no slope in a comparison, so it would leave out what the jump's movement adds.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Face, Primitive, fixed
from bwler.pde._jumps import constant_terms
from bwler.pde._lookups import LOOKUP, sides_of_jumps
from bwler.pde._precision import tensors_in
from bwler.pde._random_points import random_points
from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder, unusual_count
from bwler.solver._thresholds import MOST_PLACES, NEGLIGIBLE, PATIENCE
from bwler.solver.solution._fields import Fields
from bwler.solver.verify._features import find_features
from bwler.solver.verify._residuals import MOST_SAMPLES
from bwler.solver.verify._search import STEEPEST, first_past, thinned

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


class _JumpRecorder(Recorder):
    """Collects the triggers that can make a jump, each with its operands that have a graph."""

    def __init__(self, state: State, with_kinks: bool) -> None:
        super().__init__(len(state._points), reads_tables=False)
        self._state = state
        self._with_kinks = with_kinks
        self.graphs: list[list[Tensor]] = []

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
            yield Kind.SWITCH, x
            operands = [x] if any(x is trigger for trigger in usual) else args
            graphs = [tensor for tensor in tensors_in(operands) if self._has_graph(tensor)]
            self.graphs += [graphs] * (len(self.kinds) - len(self.graphs))


class _PointSet(NamedTuple):
    """Points, with the normals and the terms there."""

    points: Tensor
    normals: Tensor | None
    terms: Callable[[Term], Tensor]

    def between(self, first: Tensor, second: Tensor, shares: Tensor) -> "_PointSet":
        """Interpolates linearly between some pairs of its points."""

        def mixed(x: Tensor) -> Tensor:
            return torch.lerp(x[first], x[second], shares.view(-1, *[1] * (x.ndim - 1)))

        normals = None if self.normals is None else mixed(self.normals)
        return _PointSet(mixed(self.points), normals, lambda term: mixed(self.terms(term)))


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


class _OnFace:
    """A residual on one of its faces."""

    def __init__(self, system: System, residual: Residual, face: Face, with_kinks: bool) -> None:
        self.system = system
        self.residual = residual
        self.face = face
        self.with_kinks = with_kinks

    def __call__(self, sample: _PointSet) -> tuple[Tensor, _JumpRecorder]:
        state = self.system.state(self.face, sample.points, sample.terms, sample.normals)
        for term in self.residual.terms:  # so that no trigger of the solver's own is recorded
            state._term(term)
        with _JumpRecorder(state, self.with_kinks) as switches:
            outputs = self.residual(state)
        return torch.stack(outputs).detach(), switches

    def jumps(self, sample: _PointSet, triggers: np.ndarray, rows: Sequence[int]) -> set[int]:
        """Keeps those of the triggers' rows across whose zero an output jumps."""
        segments = np.array([(row, *ends) for row in rows for ends in _segments(triggers, row)])
        if not len(segments):
            return set()

        def at(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Gives the outputs, and each segment's trigger, at shares `(segments, tries)`."""
            count = unusual_count(shares.size)
            row, first, second = np.resize(segments.repeat(shares.shape[1], 0), (count, 3)).T
            arrays = first, second, np.resize(shares, count)
            tensors = (torch.tensor(x, device=sample.points.device) for x in arrays)
            outputs, recorder = self(sample.between(*tensors))
            g = recorder.stacked()[row, np.arange(count)][: shares.size].reshape(shares.shape)
            return outputs[:, : shares.size].cpu().numpy().reshape(-1, *shares.shape), g

        starts = np.zeros(len(segments))
        ends = np.ones(len(segments))
        roots = first_past(lambda shares: ~(at(shares)[1] < 0), starts, ends)
        outputs = at(np.stack([starts, ends, roots - NEGLIGIBLE, roots + NEGLIGIBLE], 1))[0]
        sizes = np.nan_to_num(np.abs(outputs[..., :2]).sum(2), posinf=0).max(1, keepdims=True)
        with np.errstate(invalid="ignore"):
            steps = np.abs(outputs[..., 3] - outputs[..., 2])
        return set(segments[(steps > STEEPEST * NEGLIGIBLE * sizes).any(0), 0])


def _sample(system: System, face: Face, more: np.ndarray, device: torch.device) -> _PointSet:
    """Takes random points, and on a flat face some more, with terms that do not cancel."""
    domain = system.domain
    generator = torch.Generator().manual_seed(2)
    points, normals = random_points(domain, face, unusual_count(MOST_SAMPLES), generator)
    if not isinstance(face, Primitive):
        more = more.repeat(2, 0)  # so that the count stays odd
        for k, side in fixed(face):
            more[:, k] = domain.ends[k][side]
        points = torch.cat([points, torch.from_numpy(more)])
    points = points.to(device)
    normals = None if normals is None else normals.to(device)
    return _PointSet(points, normals, constant_terms(points, 1.0))


def _where_it_applies(run: _OnFace, sample: _PointSet) -> tuple[_PointSet | None, list[Tensor]]:
    """Keeps the points at which the residual applies, and gives the tensors that decide that."""
    points, normals, terms = sample
    with (
        torch.enable_grad(),
        _JumpRecorder(run.system.state(run.face, points, terms), False) as edges,
    ):
        kept = run.residual.selected(run.system.domain, run.face, points)
    tensors = [x for graphs in edges.graphs for x in graphs]
    if kept is None or not len(index := kept.nonzero()[:, 0]):
        return (sample if kept is None else None), tensors
    index = index.repeat(len(points))[: len(points)]
    return _PointSet(points[index], None if normals is None else normals[index], terms), tensors


def _placing(run: _OnFace, sample: _PointSet) -> tuple[list[Tensor], bool]:
    """Gives the tensors that place the sample's jumps, and whether there may be other jumps."""
    with torch.enable_grad():
        switches = run(sample)[1]
    rows = [row for row, graphs in enumerate(switches.graphs) if graphs]
    with torch.no_grad():
        jumping = run.jumps(sample, switches.stacked(), rows)
    return [x for row in jumping for x in switches.graphs[row]], len(jumping) < len(rows)


@torch.no_grad()
def _jumps_with_fields(run: _OnFace, generic: _PointSet, fields: Fields) -> bool:
    if not len(triggers := run(generic)[1].stacked()):
        return False
    sampled = functools.cache(lambda orders: fields.unchecked(generic.points, orders))
    actual = generic._replace(terms=lambda term: sampled(term[1])[:, term[0]].clone())
    along = run(actual)[1].stacked()
    if along.shape != triggers.shape:  # it branches on the fields in Python
        return True
    return bool(run.jumps(actual, along, np.flatnonzero((along != triggers).any(1)).tolist()))


def _samples(
    system: System, residual: Residual, face: Face, more: np.ndarray, device: torch.device
) -> tuple[_OnFace, _PointSet | None, list[Tensor]]:
    run = _OnFace(system, residual, face, with_kinks=False)
    return run, *_where_it_applies(run, _sample(system, face, more, device))


def _centres(fields: Fields) -> np.ndarray:
    """Cells lie between jumps, however close those are."""
    centres = np.concatenate([patch.mesh.centres for patch in fields.patches])
    return thinned(centres, MOST_PLACES)


@torch.no_grad()
def placing_jumps(system: System, residual: Residual, fields: Fields) -> list[Tensor]:
    """Gives the tensors with a graph on which the places of a residual's jumps depend."""
    device = fields.device
    tensors: list[Tensor] = []
    for face in residual.faces if residual.has_data else ():
        run, sample, edges = _samples(system, residual, face, _centres(fields), device)
        placing, may_have_others = _placing(run, sample) if sample else ([], False)
        if may_have_others and (
            features := find_features(system, device).features
        ):  # small islands
            spots = np.array([feature.centre for feature in features])
            run, sample, _ = _samples(system, residual, face, spots, device)
            placing += _placing(run, sample)[0] if sample else []
        tensors += [*edges, *placing]
    return tensors


def jumps_with_fields(system: System, residual: Residual, fields: Fields) -> bool:
    """Tells whether the fields' values pass a jump. Under a derivative, a kink makes one."""
    for face in residual.faces if residual.switches or residual.interpolates else ():
        sample = _samples(system, residual, face, _centres(fields), fields.device)[1]
        run = _OnFace(system, residual, face, with_kinks=residual.differentiates)
        if sample and _jumps_with_fields(run, sample, fields):
            return True
    return False
