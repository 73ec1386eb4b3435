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
from bwler.pde._inspection import random_points
from bwler.pde._jumps import constant_terms
from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder, unusual_count
from bwler.solver.solution._fields import Fields

# The random points on a face, and the most cells whose centres join them.
_POINTS, _MOST_CELLS = 256, 2000
# Each trigger's zero is closed in on along this many segments, by this many halvings.
_SEGMENTS, _HALVINGS = 4, 40
# What is left of an output's change along a segment, above this share, is a jump.
_JUMP = 1e-9
# These are continuous, so they make a jump only under a derivative.
_KINKS = {"abs", "absolute", "relu", "leaky_relu", "elu", "maximum", "minimum", "max", "min"}
_KINKS |= {"fmax", "fmin", "clamp", "clip", "clamp_min", "clamp_max"}
# These step at whole numbers, at halves, and at multiples of their second argument.
_STAIRS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "frac": 0.0, "round": 0.5}
_SAWS = {"remainder", "fmod", "mod", "floor_divide", "floordiv"}


class _Switches(Recorder):
    """Collects the triggers that can make a jump. Each row has its tensor, if that has a graph."""

    def __init__(self, state: State, with_kinks: bool) -> None:
        super().__init__(len(state._points))
        self._state, self._with_kinks = state, with_kinks
        self.graphs: list[Tensor | None] = []

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        found = []
        if name in _STAIRS:
            found = [torch.sin(math.pi * (args[0] + _STAIRS[name]))]
        elif name in _SAWS and len(args) > 1:
            found = [torch.sin(math.pi * args[0] / args[1])]
        elif self._with_kinks or name not in _KINKS:
            found = [x for kind, x in super()._picked(name, args, result) if kind == Kind.SWITCH]
        for x in found:
            yield Kind.SWITCH, x
            chain = self._state._chain
            has_graph = chain.has_other_leaves([x]) if chain else x.requires_grad
            self.graphs += [x if has_graph else None] * (len(self.kinds) - len(self.graphs))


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


class _Run:
    """A residual on one of its faces."""

    def __init__(self, system: System, residual: Residual, face: Face) -> None:
        self.system, self.residual, self.face = system, residual, face

    def __call__(self, sample: _Sample) -> tuple[Tensor, _Switches]:
        state = self.system.state(self.face, sample.points, sample.terms, sample.normals)
        with _Switches(state, self.residual.differentiates) as switches:
            outputs = self.residual(state)
        return torch.stack(outputs).detach(), switches

    def jumps(self, sample: _Sample, triggers: np.ndarray, rows: Sequence[int]) -> set[int]:
        """Those of the rows across whose zero an output jumps."""
        segments = [
            (row, *ends)
            for row in rows
            for ends in zip(
                np.flatnonzero(triggers[row] < 0)[-_SEGMENTS:],
                np.flatnonzero(triggers[row] > 0)[-_SEGMENTS:],
                strict=False,
            )
        ]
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


def _points(system: System, face: Face, fields: Fields) -> tuple[Tensor, Tensor | None]:
    """Random ones, and the cells' centres, since cells lie between jumps however close they are."""
    box, generator = system.domain, torch.Generator().manual_seed(2)
    points, normals = random_points(box, face, unusual_count(_POINTS), generator)
    if not isinstance(face, Primitive):
        centres = np.concatenate([patch.mesh.centres for patch in fields.patches])
        centres = centres[:: len(centres) // _MOST_CELLS + 1].repeat(2, 0)  # the count stays odd
        for k, side in fixed(face):
            centres[:, k] = box._ends[k][side]
        points = torch.cat([points, torch.from_numpy(centres)])
    return points.to(fields.device), None if normals is None else normals.to(fields.device)


def moving_jumps(system: System, residual: Residual, fields: Fields) -> tuple[list[Tensor], bool]:
    """The tensors that place its jumps, and whether it jumps with the fields' values."""
    tensors, jumps_with_fields = list[Tensor](), False
    for face in residual.faces if residual.has_data or residual.field_triggers else ():
        points, normals = _points(system, face, fields)
        if residual.where is not None:
            state = system.state(face, points, constant_terms(points, 1.0))
            with torch.enable_grad(), _Switches(state, False) as edges:
                kept = residual.selected(system.domain, face, points)
            assert kept is not None
            tensors += [x for x in edges.graphs if x is not None]
            if not len(index := kept.nonzero()[:, 0]):
                continue
            index = index.repeat(len(points))[: len(points)]
            points, normals = points[index], None if normals is None else normals[index]
        run = _Run(system, residual, face)
        generic = _Sample(points, normals, constant_terms(points, 1.0))
        with torch.enable_grad():
            switches = run(generic)[1]
        graphs = {row: x for row, x in enumerate(switches.graphs) if x is not None}
        with torch.no_grad():
            tensors += [graphs[row] for row in run.jumps(generic, switches.stacked(), [*graphs])]
            if switches.kinds and residual.field_triggers:
                jumps_with_fields |= _jumps_with_fields(run, generic, switches.stacked(), fields)
    return tensors, jumps_with_fields


def _jumps_with_fields(run: _Run, generic: _Sample, triggers: np.ndarray, fields: Fields) -> bool:
    sampled = functools.cache(lambda orders: fields.unchecked(generic.points, orders))
    actual = generic._replace(terms=lambda term: sampled(term[1])[:, term[0]].clone())
    along = run(actual)[1].stacked()
    return bool(run.jumps(actual, along, np.flatnonzero((along != triggers).any(1)).tolist()))
