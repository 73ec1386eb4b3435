"""The knots and pixel edges of the `Uniform` grids that a residual looks data up in."""

import math
from collections.abc import Callable, Iterator, Sequence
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

# The lines along each axis, and the samples on each. Knots may lie far closer than the samples.
_LINES, _SAMPLES = 5, 257
# Each bracket of a knot is cut into this many parts at a time, this often, which leaves one float.
_SECTIONS, _LEVELS = 8, 19
# Points move by this share of the box to show which axes a lookup depends on.
_NUDGE = 1e-9


class _Lookup(NamedTuple):
    """One axis of one call of the op."""

    coordinates: np.ndarray
    axis: Splines
    coeffs: Tensor | None  # with this axis first; None if they enter outside the op

    def sizes(self) -> np.ndarray:
        """For each inner edge, about the relative error of data that are smoothed across it."""
        axis, edges = self.axis, self.axis.edges()
        # Every knot counts for a gradient in the data, however smooth they are.
        if self.coeffs is None or self.coeffs.requires_grad:
            return np.isin(np.arange(1, axis.cells), axis.knots()) * 1.0
        coeffs = self.coeffs.double().cpu().numpy().reshape(axis.n, -1)
        middles, smoothness = edges[:-1] + np.diff(edges) / 2, max(axis.degree - axis.order, 0)
        own, top = (axis._derivative_axis(k).matrix_at(middles) @ coeffs for k in (0, smoothness))
        jumps = np.abs(np.diff(top, axis=0)).max(1, initial=0)
        if smoothness == 0:
            return (jumps != 0) * 1.0
        width = axis._length / axis.cells / (2 * math.pi)
        return np.nan_to_num(jumps * width**smoothness / np.abs(own).max(initial=1e-300), nan=1.0)


class _Lookups(TorchFunctionMode):
    """Collects the lookups at all of `count` points."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self.found = count, list[_Lookup]()

    def _note(self, x: Tensor, axis: Any, coeffs: Tensor | None) -> None:
        if isinstance(axis, Splines) and self.count in x.shape and not in_transform():
            rows = x.detach().movedim(x.shape.index(self.count), -1).reshape(-1, self.count)
            self.found += [_Lookup(row, axis, coeffs) for row in rows.double().cpu().numpy()]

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
        domain, points = self.system.domain, torch.from_numpy(x).to(self.device)
        kept = domain.clear_of_shapes(points)
        if (wanted := self.residual.selected(domain, self.face, points[kept])) is not None:
            kept = kept.masked_scatter(kept, wanted)
        return kept.cpu().numpy()

    def lookups(self, x: np.ndarray, constant: float = CONSTANTS[1]) -> list[_Lookup]:
        """At points where the residual applies, with a constant for each term."""
        padded = np.resize(x, (unusual_count(len(x)), x.shape[1]))
        points = torch.from_numpy(padded).to(self.device)
        state = self.system.state(self.face, points, constant_terms(points, constant))
        # With gradients on, data that are being learnt show as such.
        with torch.enable_grad(), _Lookups(len(points)) as seen:
            self.residual(state)
        return [own._replace(coordinates=own.coordinates[: len(x)]) for own in seen.found]


def _crossings(
    coordinate: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, edges: np.ndarray, k: int
) -> np.ndarray:
    """Along axis k, the first point past each edge, from brackets `(edges, 2, axes)`."""
    shares = np.linspace(0, 1, _SECTIONS + 1)[:, None]
    for _ in range(_LEVELS):
        x = ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1])
        x[:, -1] = ends[:, 1]
        is_past = coordinate(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2]) >= edges[:, None]
        first = np.diff(is_past, axis=1).argmax(1)
        ends = np.take_along_axis(x, first[:, None, None] + [[0], [1]], 1)
    return ends[:, 1, k]


def _along(tracer: _Tracer, k: int) -> Iterator[Knots]:
    """From the lookups whose coordinate depends on axis k, and on no other axis and no field."""
    domain = tracer.system.domain
    x = spread(domain, _LINES)[:, None].repeat(_SAMPLES, 1)
    x[..., k] = np.linspace(*domain.ends[k], _SAMPLES)
    for j, side in tracer.face:
        x[..., j] = domain.ends[j][side]
    kept = tracer.applies(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2])
    if not kept.any() or not (lookups := tracer.lookups(x[kept])):
        return
    others = tracer.lookups(x[kept], CONSTANTS[0])
    is_pair = kept[:, 1:] & kept[:, :-1]  # of neighbours on a line
    steps, lines = np.flatnonzero(is_pair.any(0)), is_pair.argmax(0)[is_pair.any(0)]

    for i, (lookup, other) in enumerate(zip(lookups, others, strict=False)):
        g = np.full(kept.shape, np.nan)
        g[kept] = lookup.coordinates
        is_planar = not (np.fmax.reduce(g) > np.fmin.reduce(g)).any()
        if not (is_planar and np.array_equal(lookup.coordinates, other.coordinates)):
            continue
        edges = lookup.axis.edges()[1:-1]
        cells = np.searchsorted(edges, [g[lines, steps], g[lines, steps + 1]], side="right")
        if not (counts := np.abs(cells[1] - cells[0])).any():
            continue
        which = np.concatenate([np.arange(a, b) for a, b in np.sort(cells, 0).T])
        ends = np.stack([x[lines, steps], x[lines, steps + 1]], 1).repeat(counts, 0)

        def coordinate(points: np.ndarray, i: int = i) -> np.ndarray:
            found, applies = np.full(len(points), np.nan), tracer.applies(points)
            found[applies] = tracer.lookups(points[applies])[i].coordinates
            return found

        yield Knots(_crossings(coordinate, ends, edges[which], k), lookup.sizes()[which])


def has_slanted_knots(system: System, residual: Residual) -> bool:
    """Whether some of its knots are not followed, as they lie on a shape or across two axes."""
    assert residual.example is not None
    face, points, _ = residual.example
    if any(isinstance(own, Primitive) for own in residual.faces):
        return True
    tracer = _Tracer(system, residual, fixed(face), points.device)
    x = points.detach().cpu().numpy()
    if not len(x := x[tracer.applies(x)]):
        return True
    here = np.array([lookup.coordinates for lookup in tracer.lookups(x)])
    axes_entering = np.zeros(len(here), int)
    for k, ends in enumerate(system.domain.ends):
        moved = x.copy()
        moved[:, k] += _NUDGE * (np.mean(ends) - x[:, k])
        there = np.array([lookup.coordinates for lookup in tracer.lookups(moved)])
        axes_entering += (here != there).any(-1)
    return bool((axes_entering > 1).any())


def find_knots(system: System, device: torch.device, k: int) -> Knots:
    """Those that lie across axis k, in ascending order."""
    found = [Knots(np.zeros(0), np.zeros(0))]
    for residual in (own for own in system.with_data if own.interpolates):
        for face in residual.faces:
            if not isinstance(face, Primitive) and k not in dict(fixed(face)):
                found += _along(_Tracer(system, residual, fixed(face), device), k)
    places, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(places)
    return Knots(places[order], sizes[order])
