"""Finds where a problem's data jump or have a kink, so that cells end there."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.geometry._outline import Edge
from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import Face, Flat, Primitive, bounds_of, fixed
from bwler.pde._jumps import CONSTANTS, SAME, constant_terms, largest, on_shapes, planes, spread
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.verify._features import Switches
from bwler.solver.verify._knots import Knots, find_knots
from bwler.solver.verify._zoom import thinned

Line = Callable[[np.ndarray], np.ndarray]

# The samples along a line, and the lines along each axis.
_SAMPLES, _LINES = 1000, 5
# The most breakpoints along an axis whose panels cross those of another, and along any other.
MOST_EDGES, _MOST_IN_A_ROW = 24, 400
# The most cells in space, and the most slabs, that the knots of looked-up data may make.
_MOST_PIECES = 20_000
# The most roots of switches, times the lines, that are tried, and the share of the way to the next
# root that a step is.
_MOST_TRIES, _STEP = 5000, 0.01
# Data are rough where their fourth differences are this many times those nearby, and above the
# second share of the data.
_ROUGHER, _NOISE = 10, 1e3 * EPSILON
# The samples along an edge of the outline.
_EDGE_SAMPLES = 200
# A peak of roughness is above the first share of the data, and is followed for so many levels, or
# down to the third share. One that falls by the last factor in a level is smooth.
_LEAST_PEAK, _MOST_LEVELS, _ROUNDED, _SMOOTHER = 1e6 * EPSILON, 40, 1e4 * EPSILON, 150
# Samples lie at this share of their intervals, where no breakpoint is likely to.
_OFFSET = 0.382
# Samples place a weak kink only to within this share of their line.
_SAME_IF_SAMPLED = 1e-5


def _for_constants(
    system: System, residual: Residual, face: Face, points: Tensor, normals: Tensor | None = None
) -> Tensor:
    """Its outputs `(points, outputs)` if every term is some constant, which leaves the data.

    With terms of zero, data that are nothing but rounding would seem to jump everywhere.
    """
    # In the plane the cells follow the shapes anyway.
    outside = torch.zeros_like(points[:, 0], dtype=torch.bool)
    sides = (lambda _: outside) if system.domain.is_plane else None
    state = system.state(face, points, constant_terms(points, CONSTANTS[1]), normals, sides)
    return torch.stack(residual(state), 1)


def _along(
    system: System,
    residual: Residual,
    face: Flat,
    k: int,
    bases: np.ndarray,
    device: torch.device,
    x: np.ndarray,
) -> np.ndarray:
    """The residual for constant terms, as `(lines, len(x), outputs)`, with NaN outside."""
    domain, grid = system.domain, bases[:, None].repeat(len(x), 1)
    grid[..., k] = x
    points = torch.from_numpy(grid.reshape(-1, grid.shape[-1])).to(device)
    inside = kept = domain.clear_of_shapes(points)
    if (wanted := residual.selected(domain, face, points[inside])) is not None:
        kept = inside.masked_scatter(inside, wanted)

    outputs = _for_constants(system, residual, face, points[kept])
    outputs = torch.cat([torch.ones_like(outputs[:, :1]), outputs], 1)
    found = outputs.new_zeros(len(points), outputs.shape[1]).masked_fill(
        ~inside[:, None], torch.nan
    )
    found[kept] = outputs
    return found.cpu().numpy().reshape(*grid.shape[:2], -1)


def _roughness(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fourth differences, which are tiny where data are smooth."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(np.diff(values, 4, -2)) / sizes, posinf=0).max(-1)


def _last_float(line: Line, sizes: np.ndarray, x: np.ndarray) -> float:
    """Among close points, the first past the largest step: to a float, if they are that close."""
    x = np.unique(np.linspace(x[0], x[-1], 200))
    return float(x[1 + np.nan_to_num(np.abs(np.diff(line(x)[0], axis=0)) / sizes).max(1).argmax()])


def _close_in(line: Line, sizes: np.ndarray, lower: float, upper: float) -> float | None:
    """Follows the roughest spot until floats or rounding run out. None if it turns smooth."""
    before = 0.0
    for level in range(_MOST_LEVELS):
        x = np.linspace(lower, upper, 49)
        roughness = _roughness(line(x)[0], sizes)
        peak = int(roughness.argmax())
        # The step is 8 times smaller each time. That lowers a jump's peak not at all, and a kink's
        # 8 times.
        if level and roughness[peak] < before / _SMOOTHER:
            return None
        if roughness[peak] < _ROUNDED or x[1] - x[0] < max(2 * EPSILON * abs(x[peak]), 1e-25):
            return _last_float(line, sizes, x[peak : peak + 5]) if level > 2 else None
        before, lower, upper = roughness[peak], x[max(peak - 1, 0)], x[min(peak + 5, 48)]
    return None


def _on_line(
    line: Line, x: np.ndarray, values: np.ndarray, sizes: np.ndarray, known: ArrayLike = ()
) -> list[float]:
    """The jumps and kinks of a function with these values at x, but for the ascending `known`."""
    roughness = _roughness(values, sizes)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, 5, "edge"), 11)
    is_peak = (windows.argmax(1) == 5) & (
        roughness > _ROUGHER * windows[:, [0, -1]].max(1) + _LEAST_PEAK
    )
    brackets = x[(np.flatnonzero(is_peak)[:, None] + [-1, 5]).clip(0, len(x) - 1)]
    is_new = np.diff(np.searchsorted(known, brackets))[:, 0] == 0
    found = (_close_in(line, sizes, *ends) for ends in brackets[is_new][: _MOST_IN_A_ROW + 1])
    return [edge for edge in found if edge is not None]


def switches(system: System, device: torch.device, edge: Edge) -> list[float]:
    """The parameters at which, along an edge of the outline, a condition or its data change."""
    domain, found = system.domain, list[float]()

    def line(condition: Residual, face: Face, s: np.ndarray) -> np.ndarray:
        x = np.tile(np.array(domain.ends) @ [_OFFSET, 1 - _OFFSET], (len(s), 1))
        x[:, domain.space] = as_pairs(edge.path(s))
        points, normals = (
            torch.from_numpy(a).to(device) for a in (x, as_pairs(-1j * edge.path.tangent(s)))
        )
        kept = condition.selected(domain, face, points)
        kept = torch.ones_like(points[:, 0], dtype=torch.bool) if kept is None else kept
        values = points.new_zeros(len(s), 1 + condition.outputs)
        values[kept, 0] = 1
        values[kept, 1:] = _for_constants(system, condition, face, points[kept], normals[kept])
        return values.cpu().numpy()[None]

    s = (np.arange(_EDGE_SAMPLES) + _OFFSET) / _EDGE_SAMPLES
    for face in faces_of(domain, edge.labels):
        for condition in (c for c in system.with_data if face in c.faces):
            values = line(condition, face, s)
            found += _on_line(partial(line, condition, face), s, values[0], largest(values, (0, 1)))
    marks = np.sort(found)
    return marks[np.diff(marks, prepend=0) > SAME].tolist()


def _is_wall(face: Flat, domain: Domain) -> bool:
    return any(k in domain.space for k, _ in face)


def _on_face(
    system: System, residual: Residual, face: Flat, k: int, device: torch.device, knots: np.ndarray
) -> list[float]:
    ends, d = np.array(system.domain.ends), len(system.domain.names)
    count = 1 if len(face) == d - 1 else _LINES
    bases = spread(system.domain, count)
    for j, side in face:
        bases[:, j] = ends[j, side]
    x = ends[k, 0] + (np.arange(_SAMPLES) + _OFFSET) / _SAMPLES * (ends[k, 1] - ends[k, 0])
    values = _along(system, residual, face, k, bases, device, x)
    sizes = largest(values, (0, 1))
    found = [
        edge
        for base, own in zip(bases, values, strict=True)
        for edge in _on_line(
            partial(_along, system, residual, face, k, base[None], device), x, own, sizes, knots
        )
    ]
    return planes(system.domain, k, np.array(found), count)


def _confirmed(switches: Switches) -> list[float]:
    """Those at which the residual is rough. An intermediate's switch may have no effect."""
    probe, k, roots, lines = switches
    gaps = np.diff([0, *roots, 1])
    steps = _STEP * np.minimum(gaps[1:], gaps[:-1]).clip(SAME)[:, None]
    points = np.tile(
        thinned(lines, 1 + _MOST_TRIES // len(roots))[:, None, None], (1, len(roots), 14, 1)
    )
    points[..., k] = (roots[:, None] + steps * (np.arange(14) - 6.5)).clip(0, 1)
    with np.errstate(invalid="ignore"):
        values = np.concatenate([probe(points, x).outputs for x in CONSTANTS])
        rough = np.nan_to_num(np.abs(np.diff(values, 4)), posinf=0)
    noise = _NOISE * np.nan_to_num(np.abs(values), posinf=0).max(-1)
    # The middle four differences span the root, and the outer ones do not.
    is_rough = rough[..., 3:7].max(-1) > _ROUGHER * rough[..., [0, 1, 8, 9]].max(-1) + noise
    places = probe.chart(np.tile(roots[:, None], lines.shape[1]))[0][:, k]
    return places[is_rough.any((0, 1))].tolist()


def _is_for_edges(face: Face, domain: Domain, k: int) -> bool:
    """On the walls of a plane domain, `switches` finds them."""
    return isinstance(face, Primitive) or (
        domain.is_plane and k in domain.space and _is_wall(face, domain)
    )


def _worth_following(domain: Domain, knots: Sequence[Knots], tol: float) -> list[np.ndarray]:
    """Those across which the data are rough enough to matter, unless they are too many."""
    found = []
    for (places, sizes), (lower, upper) in zip(knots, domain.ends, strict=True):
        gap = SAME * (upper - lower)
        x = places[(sizes > tol) & (places < upper - gap)]
        found.append(x[np.diff(x, prepend=lower) > gap])
    cells = math.prod(len(found[k]) + 1 for k in domain.space)
    return [
        x if (cells if k in domain.space else len(x)) <= _MOST_PIECES else x[:0]
        for k, x in enumerate(found)
    ]


def find_breakpoints(
    system: System,
    device: torch.device,
    tol: float,
    switches: Sequence[Switches] = (),
    jumps: Sequence[np.ndarray] = (),
) -> list[list[float]]:
    """For each axis, in ascending order: from knots, `switches`, fluxes' `jumps` and samples."""
    domain, result = system.domain, []
    knots = [find_knots(system, device, k) for k in range(len(domain.ends))]
    followed = _worth_following(domain, knots, tol)
    for k, (lower, upper) in enumerate(domain.ends):
        own = (s for s in switches if s.k == k and not _is_for_edges(s.probe.face, domain, k))
        exact = [x for group in own for x in _confirmed(group)]
        if domain.space == (k,):  # on a line, a shape's ends need cut no cell
            shapes = *domain.shapes, *system.outlines
            exact += [
                domain.stretches.chart_of(k, x)
                for shape in shapes
                for x in bounds_of(shape)[:, 0].tolist()
            ]
        if jumps and k in domain.space:
            others = jumps[k][~(on_shapes(system, jumps[k]) & domain.is_plane)]
            exact += planes(domain, k, others[:, k], len(domain.ends))
        sampled = [
            edge
            for residual in system.with_data
            for face in residual.faces
            if not _is_for_edges(face, domain, k) and k not in dict(fixed(face))
            for edge in _on_face(system, residual, fixed(face), k, device, knots[k].places)
        ]
        distinct = [lower, upper, *followed[k].tolist()]
        for found, least in (exact, SAME), (sampled, _SAME_IF_SAMPLED):
            for x in found:
                gap = np.abs(np.subtract(distinct, x)).min() / (upper - lower)
                distinct += [_rounded(x, upper - lower)] * bool(lower < x < upper and gap > least)
        most = MOST_EDGES if len(domain.space) > 1 and k in domain.space else _MOST_IN_A_ROW
        known = 2 + len(followed[k])
        result.append(sorted(distinct[2 : None if len(distinct) <= known + most else known]))
    return result


def _rounded(x: float, length: float) -> float:
    """A short decimal is what the user wrote, if there is one within the search's error."""
    short = round(x, 6 - round(np.log10(length)))
    return short if abs(short - x) < 1e-11 * length else x
