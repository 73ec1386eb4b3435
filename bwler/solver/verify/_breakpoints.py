"""Finds where a problem's data jump or have a kink, so that cells end there."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._box import Box
from bwler.geometry._outline import Edge
from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import Face, Flat, Primitive
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.mesh._bases import EPSILON
from bwler.solver.mesh._fitted import faces_of

Line = Callable[[np.ndarray], np.ndarray]

_SAMPLES, _LINES, _MOST_EDGES = 1000, 5, 24
_EDGE_SAMPLES = 200
# Samples lie at this share of their intervals, where no breakpoint is likely to.
_OFFSET = 0.382
# Breakpoints that are closer than this share of their line are one.
_SAME = 1e-9


def _for_constants(
    system: System, residual: Residual, face: Face, points: Tensor, normals: Tensor | None = None
) -> Tensor:
    """Its outputs `(points, outputs)` if every term is some constant, which leaves the data."""

    def constant(term: Term) -> Tensor:
        return torch.full_like(points[:, 0], 0.3 + 0.1 * np.sin(hash(term) % 1000))

    return torch.stack(residual(system.state(face, points, constant, normals)), 1)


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
    box, grid = system.domain, bases[:, None].repeat(len(x), 1)
    grid[..., k] = x
    points = torch.from_numpy(grid.reshape(-1, grid.shape[-1])).to(device)
    inside = kept = box._contains(points)
    if (wanted := residual.selected(box, face, points[inside])) is not None:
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
    for level in range(40):
        x = np.linspace(lower, upper, 49)
        roughness = _roughness(line(x)[0], sizes)
        peak = int(roughness.argmax())
        # The step is 8 times smaller each time. That lowers a jump's peak not at all, and a kink's
        # 8 times.
        if level and roughness[peak] < before / 150:
            return None
        if roughness[peak] < 1e4 * EPSILON or x[1] - x[0] < max(2 * EPSILON * abs(x[peak]), 1e-25):
            return _last_float(line, sizes, x[peak : peak + 5]) if level > 2 else None
        before, lower, upper = roughness[peak], x[max(peak - 1, 0)], x[min(peak + 5, 48)]
    return None


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(values), posinf=0).max((0, 1)).clip(1e-300)


def _on_line(line: Line, x: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> list[float]:
    """The jumps and kinks of a function that has these values at x."""
    roughness = _roughness(values, sizes)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, 5, "edge"), 11)
    is_peak = (windows.argmax(1) == 5) & (
        roughness > 10 * windows[:, [0, -1]].max(1) + 1e6 * EPSILON
    )
    peaks = np.flatnonzero(is_peak)[: _MOST_EDGES + 1]
    found = (_close_in(line, sizes, x[max(i - 1, 0)], x[min(i + 5, len(x) - 1)]) for i in peaks)
    return [edge for edge in found if edge is not None]


def switches(system: System, device: torch.device, edge: Edge) -> list[float]:
    """The parameters at which, along an edge of the outline, a condition or its data change."""
    box, found = system.domain, list[float]()

    def line(condition: Residual, face: Face, s: np.ndarray) -> np.ndarray:
        x = np.tile(np.array(box._ends) @ [_OFFSET, 1 - _OFFSET], (len(s), 1))
        x[:, box._space] = as_pairs(edge.path(s))
        points, normals = (
            torch.from_numpy(a).to(device) for a in (x, as_pairs(-1j * edge.path.tangent(s)))
        )
        kept = condition.selected(box, face, points)
        kept = torch.ones_like(points[:, 0], dtype=torch.bool) if kept is None else kept
        values = points.new_zeros(len(s), 1 + condition.outputs)
        values[kept, 0] = 1
        values[kept, 1:] = _for_constants(system, condition, face, points[kept], normals[kept])
        return values.cpu().numpy()[None]

    s = (np.arange(_EDGE_SAMPLES) + _OFFSET) / _EDGE_SAMPLES
    for face in faces_of(box, edge.labels):
        for condition in (c for c in system.conditions if c.has_data and face in c.faces):
            values = line(condition, face, s)
            found += _on_line(partial(line, condition, face), s, values[0], _sizes(values))
    marks = np.sort(found)
    return marks[np.diff(marks, prepend=0) > _SAME].tolist()


def _is_wall(face: Flat, box: Box) -> bool:
    return any(k in box._space for k, _ in face)


def _on_face(
    system: System, residual: Residual, face: Flat, k: int, device: torch.device
) -> list[float]:
    ends, d = np.array(system.domain._ends), len(system.domain._names)
    count = 1 if len(face) == d - 1 else _LINES
    shares = (
        np.random.default_rng(0)
        .permuted(np.tile((np.arange(count) + 0.45) / count, (d, 1)), axis=1)
        .T
    )
    bases = ends[:, 0] + shares * np.diff(ends)[:, 0]
    for j, side in face:
        bases[:, j] = ends[j, side]
    x = ends[k, 0] + (np.arange(_SAMPLES) + _OFFSET) / _SAMPLES * (ends[k, 1] - ends[k, 0])
    values = _along(system, residual, face, k, bases, device, x)
    sizes = _sizes(values)
    found = [
        edge
        for base, own in zip(bases, values, strict=True)
        for edge in _on_line(
            partial(_along, system, residual, face, k, base[None], device), x, own, sizes
        )
    ]
    edges = np.array(found)
    # An edge that is not at the same place on two lines is curved, and no break can follow it.
    agreeing = (np.abs(edges[:, None] - edges) < _SAME * (ends[k, 1] - ends[k, 0])).sum(1)
    return edges[agreeing >= min(count, 2)].tolist()


def find_breakpoints(system: System, device: torch.device) -> list[list[float]]:
    """For each axis, in ascending order."""
    box, result = system.domain, []
    for k, (lower, upper) in enumerate(system.domain._ends):
        found = sorted(
            edge
            for residual in (*system.equations, *system.conditions)
            for face in residual.faces
            if not isinstance(face, Primitive) and k not in dict(face)
            if residual.has_data
            and not (face and box._is_plane and k in box._space and _is_wall(face, box))
            for edge in _on_face(system, residual, face, k, device)
        )
        if box._space == (k,):  # on a line, a shape's ends need cut no cell
            found = sorted(
                [
                    *found,
                    *(
                        x
                        for s in box._shapes
                        for x in s._bounds[:, 0].tolist()
                        if lower < x < upper
                    ),
                ]
            )
        gaps = np.diff([lower, *found]) / (upper - lower)
        distinct = [
            _rounded(x, upper - lower) for x, gap in zip(found, gaps, strict=True) if gap > _SAME
        ]
        result.append(distinct if len(distinct) <= _MOST_EDGES else [])
    return result


def _rounded(x: float, length: float) -> float:
    """A short decimal is what the user wrote, if there is one within the search's error."""
    short = round(x, 6 - round(np.log10(length)))
    return short if abs(short - x) < 1e-11 * length else x
