"""The knots and pixel edges of the `Uniform` grids that a residual looks data up in."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._torch_internals import in_transform
from bwler.axes._axis import from_keys
from bwler.axes._splines import Splines
from bwler.geometry._shapes import Flat, Primitive, fixed
from bwler.pde._jumps import CONSTANTS, constant_terms, spread
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.pde._triggers import unusual_count
from bwler.solver._thresholds import HALF_DIGITS, SAMPLES
from bwler.solver.verify._search import LINES, first_past


class _Lookup(NamedTuple):
    """One axis of one call of the op."""

    coordinates: np.ndarray
    axis: Splines
    coeffs: Tensor | None  # with this axis first; None if they enter outside the op

    def sizes(self) -> np.ndarray:
        """Estimates the relative error of data that are smoothed across each inner edge."""
        axis = self.axis
        edges = axis.edges()
        # Every knot counts for a gradient in the data, however smooth they are.
        if self.coeffs is None or self.coeffs.requires_grad:
            return np.isin(np.arange(1, axis.cells), axis.knots()) * 1.0
        coeffs = self.coeffs.double().cpu().numpy().reshape(axis.n, -1)
        middles = edges[:-1] + np.diff(edges) / 2
        smoothness = max(axis.degree - axis.order, 0)
        values = axis._derivative_axis(0).matrix_at(middles) @ coeffs
        top = axis._derivative_axis(smoothness).matrix_at(middles) @ coeffs
        jumps = np.abs(np.diff(top, axis=0)).max(1, initial=0)
        if smoothness == 0:
            return (jumps != 0) * 1.0
        width = axis._length / axis.cells / (2 * math.pi)
        size = np.abs(values).max(initial=1e-300)
        return np.nan_to_num(jumps * width**smoothness / size, nan=1.0)


class _Lookups(TorchFunctionMode):
    """Collects the lookups at all of `count` points."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.lookups: list[_Lookup] = []

    def _note(self, x: Tensor, axis: Any, coeffs: Tensor | None) -> None:
        if isinstance(axis, Splines) and self.count in x.shape and not in_transform():
            rows = x.detach().movedim(x.shape.index(self.count), -1).reshape(-1, self.count)
            self.lookups += [_Lookup(row, axis, coeffs) for row in rows.double().cpu().numpy()]

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is torch.ops.bwler.evaluate.default:
            for k, axis in enumerate(from_keys(args[2])):
                self._note(args[1][..., k], axis, args[0].movedim(2 + k, 0))
        elif func is torch.ops.bwler.basis.default:
            self._note(args[0], from_keys(args[1])[0], None)
        return func(*args, **(kwargs or {}))


class Knots(NamedTuple):
    """Places along an axis of the box, with the `sizes` of `_Lookup`."""

    places: np.ndarray
    sizes: np.ndarray


class _Tracer(NamedTuple):
    system: System
    residual: Residual
    face: Flat
    device: torch.device

    def applies(self, x: np.ndarray) -> np.ndarray:
        domain = self.system.domain
        points = torch.from_numpy(x).to(self.device)
        kept = domain.clear_of_shapes(points)
        if (wanted := self.residual.selected(domain, self.face, points[kept])) is not None:
            kept = kept.masked_scatter(kept, wanted)
        return kept.cpu().numpy()

    def lookups(self, x: np.ndarray, constant: float = CONSTANTS[1]) -> list[_Lookup]:
        """Runs the residual at points where it applies, with a constant for each term."""
        padded = np.resize(x, (unusual_count(len(x)), x.shape[1]))
        points = torch.from_numpy(padded).to(self.device)
        state = self.system.state(self.face, points, constant_terms(points, constant))
        # With gradients on, data that are being learnt show as such.
        with torch.enable_grad(), _Lookups(len(points)) as seen:
            self.residual(state)
        return [call._replace(coordinates=call.coordinates[: len(x)]) for call in seen.lookups]

    def crossings(
        self, call: int, k: int, brackets: np.ndarray, edges: np.ndarray, rises: np.ndarray
    ) -> np.ndarray:
        """Finds the first point along axis k at which a lookup's coordinate is past each edge.

        The `brackets` are `(edges, 2, axes)`, and the coordinate `rises` or falls across each.
        """

        def is_past(x: np.ndarray) -> np.ndarray:
            points = brackets[:, 0].repeat(x.shape[1], 0)
            points[:, k] = x.ravel()
            applies = self.applies(points)
            coordinates = np.full(len(points), np.nan)
            if applies.any():
                coordinates[applies] = self.lookups(points[applies])[call].coordinates
            return (coordinates.reshape(x.shape) >= edges[:, None]) == rises[:, None]

        return first_past(is_past, brackets[:, 0, k], brackets[:, 1, k])


def _along(tracer: _Tracer, k: int) -> Iterator[Knots]:
    """Gives the knots of the lookups whose coordinate depends on axis k, and on nothing else."""
    domain = tracer.system.domain
    x = spread(domain, LINES)[:, None].repeat(SAMPLES, 1)
    x[..., k] = np.linspace(*domain.ends[k], SAMPLES)
    for j, side in tracer.face:
        x[..., j] = domain.ends[j][side]
    kept = tracer.applies(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2])
    if not kept.any() or not (lookups := tracer.lookups(x[kept])):
        return
    others = tracer.lookups(x[kept], CONSTANTS[0])
    # Each step between samples is taken on the first line that has both of its ends.
    is_pair = kept[:, 1:] & kept[:, :-1]
    steps = np.flatnonzero(is_pair.any(0))
    lines = is_pair.argmax(0)[steps]

    for call, (lookup, other) in enumerate(zip(lookups, others, strict=False)):
        g = np.full(kept.shape, np.nan)
        g[kept] = lookup.coordinates
        is_planar = not (np.fmax.reduce(g) > np.fmin.reduce(g)).any()
        if not (is_planar and np.array_equal(lookup.coordinates, other.coordinates)):
            continue
        edges = lookup.axis.edges()[1:-1]
        cells = np.searchsorted(edges, [g[lines, steps], g[lines, steps + 1]], side="right")
        counts = np.abs(cells[1] - cells[0])  # a step may cross many knots
        if not counts.any():
            continue
        crossed = np.concatenate([np.arange(a, b) for a, b in np.sort(cells, 0).T])
        brackets = np.stack([x[lines, steps], x[lines, steps + 1]], 1).repeat(counts, 0)
        rises = (cells[1] > cells[0]).repeat(counts)
        places = tracer.crossings(call, k, brackets, edges[crossed], rises)
        yield Knots(places, lookup.sizes()[crossed])


def has_slanted_knots(system: System, residual: Residual) -> bool:
    """Tells whether some knots are not followed, as they lie on a shape or across two axes."""
    assert residual.example is not None
    face, points, _ = residual.example
    if any(isinstance(other, Primitive) for other in residual.faces):
        return True
    tracer = _Tracer(system, residual, fixed(face), points.device)
    x = points.detach().cpu().numpy()
    if not len(x := x[tracer.applies(x)]):
        return True
    here = np.array([lookup.coordinates for lookup in tracer.lookups(x)])
    axes_entering = np.zeros(len(here), int)
    for k, ends in enumerate(system.domain.ends):
        moved = x.copy()
        moved[:, k] += HALF_DIGITS * (np.mean(ends) - x[:, k])
        there = np.array([lookup.coordinates for lookup in tracer.lookups(moved)])
        axes_entering += (here != there).any(-1)
    return bool((axes_entering > 1).any())


def find_knots(system: System, device: torch.device, k: int) -> Knots:
    """Gives the knots that lie across axis k, in ascending order."""
    parts = [Knots(np.zeros(0), np.zeros(0))]
    for residual in (r for r in system.with_data if r.interpolates):
        for face in residual.faces:
            if not isinstance(face, Primitive) and k not in dict(fixed(face)):
                parts += _along(_Tracer(system, residual, fixed(face), device), k)
    places, sizes = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(places)
    return Knots(places[order], sizes[order])
