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
from bwler.solver.solution._fields import Fields
from bwler.solver.verify._features import find_features

# The random points on a face, and the most cells whose centres join them.
_POINTS, _MOST_CELLS = 256, 2000
# A trigger's zero is closed in on along this many segments from each side, by so many halvings.
_SEGMENTS, _HALVINGS = 3, 40
# What is left of an output's change along a segment, above this share, is a jump.
_JUMP = 1e-9
# These are continuous, so they make a jump only under a derivative.
_KINKS = {"abs", "absolute", "relu", "leaky_relu", "prelu", "elu", "celu", "selu", "hardtanh"}
_KINKS |= {"relu6", "hardsigmoid", "hardswish", "maximum", "minimum", "max", "min", "fmax", "fmin"}
_KINKS |= {"clamp", "clip", "clamp_min", "clamp_max"}
# These step at whole numbers, at halves, and at multiples of their second argument.
_STAIRS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "fix": 0.0, "frac": 0.0, "round": 0.5}
_SAWS = {"remainder", "fmod", "mod", "floor_divide", "floordiv"}
# These jump where some argument changes sign.
_BRANCHES = {"copysign", "atan2", "arctan2"}


def _steps(name: str, args: Sequence[Any], result: Any) -> list[Any]:
    """The triggers of the functions that jump, and that the search for features leaves out."""
    if name in _STAIRS:
        return [torch.sin(math.pi * (args[0] + _STAIRS[name]))]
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


class _Switches(Recorder):
    """Collects the triggers that can make a jump, each with its operands that have a graph."""

    def __init__(self, state: State, with_kinks: bool) -> None:
        super().__init__(len(state._points), reads_tables=False)
        self._state, self._with_kinks = state, with_kinks
        self.graphs: list[list[Tensor]] = []

    def _has_graph(self, x: Tensor) -> bool:
        chain = self._state._chain
        return x.requires_grad and (chain is None or chain.has_other_leaves([x.view_as(x)]))

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        if name in _KINKS and not self._with_kinks:
            return
        found = [x for kind, x in super()._picked(name, args, result) if kind != Kind.STEEP]
        if name == LOOKUP:
            found = [*sides_of_jumps(args, self._with_kinks)]
        is_division = name in ("div", "divide", "truediv")  # whose divisor may cross zero
        steps = _steps(name, args, result) if is_division or not found else []
        for x in (*found, *steps):
            yield Kind.SWITCH, x
            operands = [x] if any(x is own for own in found) else args
            graphs = [own for own in tensors_in(operands) if self._has_graph(own)]
            self.graphs += [graphs] * (len(self.kinds) - len(self.graphs))


class _Sample(NamedTuple):
    """Points, with the normals and the terms there."""

    points: Tensor
    normals: Tensor | None
    terms: Callable[[Term], Tensor]

    def between(self, first: Tensor, second: Tensor, shares: Tensor) -> "_Sample":
        """The samples on the segments between some pairs of its own."""

        def mixed(x: Tensor) -> Tensor:
            return torch.lerp(x[first], x[second], shares.view(-1, *[1] * (x.ndim - 1)))

        normals = None if self.normals is None else mixed(self.normals)
        return _Sample(mixed(self.points), normals, lambda term: mixed(self.terms(term)))


def _segments(triggers: np.ndarray, row: int) -> Iterator[tuple[int, int]]:
    """Pairs of samples below and above a trigger's zero, at which the other triggers are alike.

    The rarest signs come first, since a jump may need several at once, as at a small box's edge.
    """
    signs = triggers > 0
    rarity = np.where(signs, 1 / signs.sum(1, keepdims=True).clip(1), 0).sum(0)
    rarity += np.where(signs, 0, 1 / (~signs).sum(1, keepdims=True).clip(1)).sum(0)
    below, above = np.flatnonzero(triggers[row] < 0), np.flatnonzero(signs[row])
    for side, others in ((below, above), (above, below)) if len(below) and len(above) else ():
        for i in side[np.argsort(-rarity[side])[:_SEGMENTS]]:
            j = others[(signs[:, others] != signs[:, i, None]).sum(0).argmin()]
            yield (i, j) if side is below else (j, i)


class _Run:
    """A residual on one of its faces."""

    def __init__(self, system: System, residual: Residual, face: Face, with_kinks: bool) -> None:
        self.system, self.residual, self.face, self.with_kinks = system, residual, face, with_kinks

    def __call__(self, sample: _Sample) -> tuple[Tensor, _Switches]:
        state = self.system.state(self.face, sample.points, sample.terms, sample.normals)
        for term in self.residual.terms:  # so that no trigger of the solver's own is recorded
            state._term(term)
        with _Switches(state, self.with_kinks) as switches:
            outputs = self.residual(state)
        return torch.stack(outputs).detach(), switches

    def jumps(self, sample: _Sample, triggers: np.ndarray, rows: Sequence[int]) -> set[int]:
        """Those of the rows across whose zero an output jumps."""
        segments = [(row, *ends) for row in rows for ends in _segments(triggers, row)]
        if not segments:
            return set()
        own, *ends = np.resize(segments, (unusual_count(len(segments)), 3)).T
        first, second = (torch.tensor(x, device=sample.points.device) for x in ends)

        def at(shares: Tensor) -> tuple[Tensor, _Switches]:
            return self(sample.between(first, second, shares))

        lower = sample.points.new_zeros(len(own))
        sizes = (at(lower)[0].abs() + at(lower + 1)[0].abs()).nan_to_num(0, 0, 0)
        for k in range(1, _HALVINGS + 1):
            is_below = at(lower + 0.5**k)[1].stacked()[own, np.arange(len(own))] < 0
            lower = lower + 0.5**k * lower.new_tensor(is_below)
        # The bracket is widened, since one of its ends may lie on the zero itself.
        gaps = (at(lower + 2 * 0.5**_HALVINGS)[0] - at(lower - 0.5**_HALVINGS)[0]).abs()
        return set(own[(gaps > _JUMP * sizes.amax(1, keepdim=True)).any(0).cpu().numpy()])


def _sample(system: System, face: Face, more: np.ndarray, device: torch.device) -> _Sample:
    """Random points, and on a flat face some more, with terms that do not cancel."""
    domain, generator = system.domain, torch.Generator().manual_seed(2)
    points, normals = random_points(domain, face, unusual_count(_POINTS), generator)
    if not isinstance(face, Primitive):
        more = more.repeat(2, 0)  # so that the count stays odd
        for k, side in fixed(face):
            more[:, k] = domain.ends[k][side]
        points = torch.cat([points, torch.from_numpy(more)])
    points, normals = points.to(device), None if normals is None else normals.to(device)
    return _Sample(points, normals, constant_terms(points, 1.0))


def _where_it_applies(run: _Run, sample: _Sample) -> tuple[_Sample | None, list[Tensor]]:
    """Also the tensors that place the edges of that."""
    points, normals, terms = sample
    with torch.enable_grad(), _Switches(run.system.state(run.face, points, terms), False) as edges:
        kept = run.residual.selected(run.system.domain, run.face, points)
    tensors = [x for own in edges.graphs for x in own]
    if kept is None or not len(index := kept.nonzero()[:, 0]):
        return (sample if kept is None else None), tensors
    index = index.repeat(len(points))[: len(points)]
    return _Sample(points[index], None if normals is None else normals[index], terms), tensors


def _placing(run: _Run, sample: _Sample) -> tuple[list[Tensor], bool]:
    """The tensors that place the jumps which the sample shows, and whether there may be others."""
    with torch.enable_grad():
        switches = run(sample)[1]
    rows = [row for row, own in enumerate(switches.graphs) if own]
    with torch.no_grad():
        found = run.jumps(sample, switches.stacked(), rows)
    return [x for row in found for x in switches.graphs[row]], len(found) < len(rows)


@torch.no_grad()
def _jumps_with_fields(run: _Run, generic: _Sample, fields: Fields) -> bool:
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
) -> tuple[_Run, _Sample | None, list[Tensor]]:
    run = _Run(system, residual, face, with_kinks=False)
    return run, *_where_it_applies(run, _sample(system, face, more, device))


def _centres(fields: Fields) -> np.ndarray:
    """Cells lie between jumps, however close those are."""
    centres = np.concatenate([patch.mesh.centres for patch in fields.patches])
    return centres[:: len(centres) // _MOST_CELLS + 1]


@torch.no_grad()
def placing_jumps(system: System, residual: Residual, fields: Fields) -> list[Tensor]:
    """The tensors with a graph on which the places of its jumps depend."""
    tensors, device = list[Tensor](), fields.device
    for face in residual.faces if residual.has_data else ():
        run, sample, edges = _samples(system, residual, face, _centres(fields), device)
        found, is_open = _placing(run, sample) if sample else ([], False)
        if is_open and (features := find_features(system, device).features):  # small islands
            spots = np.array([feature.centre for feature in features])
            run, sample, _ = _samples(system, residual, face, spots, device)
            found += _placing(run, sample)[0] if sample else []
        tensors += [*edges, *found]
    return tensors


def jumps_with_fields(system: System, residual: Residual, fields: Fields) -> bool:
    """Whether the fields' values pass one of its jumps. Under a derivative, a kink makes one."""
    for face in residual.faces if residual.switches or residual.interpolates else ():
        sample = _samples(system, residual, face, _centres(fields), fields.device)[1]
        run = _Run(system, residual, face, with_kinks=residual.differentiates)
        if sample and _jumps_with_fields(run, sample, fields):
            return True
    return False
