"""Finds the coordinates at which a problem's data jump or have a kink, so that panels end there."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Flat, Shape
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver.mesh._spectra import EPSILON

Line = Callable[[np.ndarray], np.ndarray]

_SAMPLES, _LINES, _MOST_EDGES = 1000, 5, 24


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

    def constant(term: Term) -> Tensor:
        return torch.full_like(points[kept, 0], 0.3 + 0.1 * np.sin(hash(term) % 1000))

    outputs = torch.stack(
        [kept[kept].double(), *residual(system.state(face, points[kept], constant))],
        1,
    )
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
    x = ends[k, 0] + (np.arange(_SAMPLES) + 0.382) / _SAMPLES * (ends[k, 1] - ends[k, 0])
    values = _along(system, residual, face, k, bases, device, x)
    sizes, found = np.nan_to_num(np.abs(values), posinf=0).max((0, 1)).clip(1e-300), []
    for base, roughness in zip(bases, _roughness(values, sizes), strict=True):
        padded = np.pad(roughness, 5, "edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, 11)
        is_peak = (windows.argmax(1) == 5) & (
            roughness > 10 * windows[:, [0, -1]].max(1) + 1e6 * EPSILON
        )
        line = partial(_along, system, residual, face, k, base[None], device)
        for peak in np.flatnonzero(is_peak)[: _MOST_EDGES + 1]:
            found.append(
                _close_in(line, sizes, x[max(peak - 1, 0)], x[min(peak + 5, _SAMPLES - 1)])
            )
    edges = np.array([edge for edge in found if edge is not None])
    # An edge that is not at the same place on two lines is curved, and no break can follow it.
    agreeing = (np.abs(edges[:, None] - edges) < 1e-9 * (ends[k, 1] - ends[k, 0])).sum(1)
    return edges[agreeing >= min(count, 2)].tolist()


def find_breakpoints(system: System, device: torch.device) -> list[list[float]]:
    """For each axis, in ascending order."""
    result = []
    for k, (lower, upper) in enumerate(system.domain._ends):
        found = sorted(
            edge
            for residual in (*system.equations, *system.conditions)
            for face in residual.faces
            if not isinstance(face, Shape) and k not in dict(face)
            for edge in _on_face(system, residual, face, k, device)
        )
        gaps = np.diff([lower, *found]) / (upper - lower)
        distinct = [
            _rounded(x, upper - lower) for x, gap in zip(found, gaps, strict=True) if gap > 1e-9
        ]
        result.append(distinct if len(distinct) <= _MOST_EDGES else [])
    return result


def _rounded(x: float, length: float) -> float:
    """A short decimal is what the user wrote, if there is one within the search's error."""
    short = round(x, 6 - round(np.log10(length)))
    return short if abs(short - x) < 1e-11 * length else x
