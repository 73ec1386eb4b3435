"""Finds where a problem's data jump or have a kink, so that cells end there."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bwler.axes import Uniform
from bwler.axes._splines import equal_steps
from bwler.geometry._domain import Domain
from bwler.geometry._outline import Edge
from bwler.geometry._paths import as_pairs
from bwler.geometry._shapes import Face, Flat, Primitive, bounds_of, fixed
from bwler.pde._jumps import CONSTANTS, SAME, constant_terms, largest, on_shapes, planes, spread
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver._thresholds import (
    EPSILON,
    GENERIC,
    MOST_CELLS,
    MOST_PLACES,
    MOST_STEPS,
    NEGLIGIBLE,
    SAMPLES,
)
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.verify._features import Switches
from bwler.solver.verify._knots import Knots, find_knots
from bwler.solver.verify._search import LINES, ZOOM, thinned

# From coordinates along a line, to the data there as `(1, coordinates, outputs)`.
Profile = Callable[[np.ndarray], np.ndarray]

# The most breakpoints along an axis whose panels cross those of another. More are left to
# refinement, since their products would make thousands of cells.
MOST_EDGES = 24
# The most along any other axis, where each makes just one cell or time step.
_MOST_IN_A_ROW = 400
# The step of the differences across a root, as a share of the way to the next root. A longer one
# would let the smooth part of the data hide a weak kink.
_STEP = 0.01
# Data are rough where their fourth differences are this many times those nearby. At 30, more of
# the weak jumps and kinks in oscillating data are missed.
_ROUGHER = 10
# A lower peak of roughness, relative to the data, may be their own cancellation.
_LEAST_PEAK = 1e6 * EPSILON
# A zoom lowers the roughness at a jump in derivative m by ZOOM^m. Data whose roughness falls by
# more than this are smooth enough, as they have two continuous derivatives.
_SMOOTH_FALL = ZOOM**2.4
# Samples place a weak kink only to within this share of their line.
_SAME_IF_SAMPLED = 1e-5


def _for_constants(
    system: System, residual: Residual, face: Face, points: Tensor, normals: Tensor | None = None
) -> Tensor:
    """Gives the outputs `(points, outputs)` with a constant for each term, which leaves the data.

    With terms of zero, data that are nothing but rounding would seem to jump everywhere.
    """
    # In the plane the cells follow the shapes anyway.
    outside = torch.zeros_like(points[:, 0], dtype=torch.bool)
    sides = (lambda _: outside) if system.domain.is_plane else None
    state = system.state(face, points, constant_terms(points, CONSTANTS[1]), normals, sides)
    return torch.stack(residual(state), 1)


def _along_axis(
    system: System,
    residual: Residual,
    face: Flat,
    k: int,
    bases: np.ndarray,
    device: torch.device,
    x: np.ndarray,
) -> np.ndarray:
    """Samples the data on lines through `bases`, as `(lines, len(x), outputs)`, with NaN outside.

    The first output is 1 where the residual applies, and 0 where it does not.
    """
    domain = system.domain
    grid = bases[:, None].repeat(len(x), 1)
    grid[..., k] = x
    points = torch.from_numpy(grid.reshape(-1, grid.shape[-1])).to(device)
    inside = kept = domain.clear_of_shapes(points)
    if (wanted := residual.selected(domain, face, points[inside])) is not None:
        kept = inside.masked_scatter(inside, wanted)
    outputs = _for_constants(system, residual, face, points[kept])
    values = outputs.new_zeros(len(points), 1 + outputs.shape[1])
    values[~inside] = torch.nan
    values[kept] = torch.cat([torch.ones_like(outputs[:, :1]), outputs], 1)
    return values.cpu().numpy().reshape(*grid.shape[:2], -1)


def _along_edges(
    system: System,
    condition: Residual,
    face: Face,
    edges: Sequence[Edge],
    device: torch.device,
    s: np.ndarray,
) -> np.ndarray:
    """Does what `_along_axis` does, at some parameters of each of some edges of the outline."""
    domain = system.domain
    x = np.tile(np.array(domain.ends) @ [GENERIC, 1 - GENERIC], (len(edges) * len(s), 1))
    x[:, domain.space] = as_pairs(np.concatenate([edge.path(s) for edge in edges]))
    points = torch.from_numpy(x).to(device)
    tangents = np.concatenate([edge.path.tangent(s) for edge in edges])
    normals = torch.from_numpy(as_pairs(-1j * tangents)).to(device)
    kept = condition.selected(domain, face, points)
    if kept is None:
        outputs = _for_constants(system, condition, face, points, normals)
    else:
        outputs = points.new_zeros(len(x), condition.outputs)
        outputs[kept] = _for_constants(system, condition, face, points[kept], normals[kept])
    applies = np.ones(len(x)) if kept is None else kept.cpu().numpy()
    return np.vstack([applies, outputs.T.cpu().numpy()]).T.reshape(len(edges), len(s), -1)


def _shares() -> np.ndarray:
    """Spaces the samples of a line from 0 to 1, away from simple fractions."""
    return (np.arange(SAMPLES) + GENERIC) / SAMPLES


def _roughness(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Takes fourth differences, which are tiny where data are smooth."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(np.diff(values, 4, -2)) / sizes, posinf=0).max(-1)


def _past_largest_step(profile: Profile, sizes: np.ndarray, lower: float, upper: float) -> float:
    """Gives the first sample past the largest step. In a tiny interval, every float is sampled."""
    x = np.unique(np.linspace(lower, upper, SAMPLES))
    steps = np.nan_to_num(np.abs(np.diff(profile(x)[0], axis=0)) / sizes).max(1)
    return float(x[1 + steps.argmax()])


def _roughest_point(
    profile: Profile, sizes: np.ndarray, lower: float, upper: float
) -> float | None:
    """Follows the roughest spot until floats or rounding run out. None says that it is smooth."""
    finest = EPSILON * (upper - lower)  # near zero the floats would go on
    before = 0.0
    for level in range(MOST_STEPS):
        # A bracket is the four steps of a difference, and one more to either side.
        x = np.linspace(lower, upper, 6 * ZOOM + 1)
        roughness = _roughness(profile(x)[0], sizes)
        peak = int(roughness.argmax())
        if roughness[peak] < before / _SMOOTH_FALL:
            return None
        if roughness[peak] < NEGLIGIBLE or x[1] - x[0] < max(2 * EPSILON * abs(x[peak]), finest):
            return _past_largest_step(profile, sizes, x[peak], x[peak + 4]) if level > 2 else None
        before = roughness[peak]
        lower, upper = x.take([peak - 1, peak + 5], mode="clip")
    return None


def _on_line(
    profile: Profile, x: np.ndarray, values: np.ndarray, sizes: np.ndarray, known: ArrayLike = ()
) -> list[float]:
    """Finds the jumps and kinks of data with these values at x, but for the ascending `known`."""
    roughness = _roughness(values, sizes)
    if not (roughness > _LEAST_PEAK).any():
        return []
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(roughness, 5, "edge"), 11)
    nearby = windows[:, [0, -1]].max(1)
    is_peak = (windows.argmax(1) == 5) & (roughness > _ROUGHER * nearby + _LEAST_PEAK)
    brackets = x[(np.flatnonzero(is_peak)[:, None] + [-1, 5]).clip(0, len(x) - 1)]
    is_new = np.diff(np.searchsorted(known, brackets))[:, 0] == 0
    brackets = brackets[is_new][: _MOST_IN_A_ROW + 1]
    places = (_roughest_point(profile, sizes, *ends) for ends in brackets)
    return [place for place in places if place is not None]


def _edges_by_face(system: System, edges: Sequence[Edge]) -> dict[tuple[Residual, Face], list[int]]:
    """Lists the edges on each face of each condition with data. Its shapes count as one face."""
    found = defaultdict(list)
    for condition in system.with_data:
        faces = set(condition.faces)
        shape = next((face for face in condition.faces if isinstance(face, Primitive)), ())
        for i, edge in enumerate(edges):
            for face in faces.intersection(faces_of(system.domain, edge.labels)):
                found[condition, shape if isinstance(face, Primitive) else face].append(i)
    return found


def switches(system: System, device: torch.device, edges: Sequence[Edge]) -> list[list[float]]:
    """Finds the parameters along each edge of an outline where a condition or its data change."""
    s = _shares()
    places: list[list[float]] = [[] for _ in edges]
    for (condition, face), chosen in _edges_by_face(system, edges).items():
        along = partial(_along_edges, system, condition, face)
        for i, values in zip(chosen, along([edges[i] for i in chosen], device, s), strict=True):
            places[i] += _on_line(
                partial(along, [edges[i]], device), s, values, largest(values, (0,))
            )
    return [x[np.diff(x, prepend=0) > SAME].tolist() for x in map(np.sort, places)]


def _on_face(
    system: System, residual: Residual, face: Flat, k: int, device: torch.device, knots: np.ndarray
) -> list[float]:
    """Samples lines along axis k, and gives the places at which several of them are rough."""
    domain = system.domain
    count = 1 if len(face) == len(domain.names) - 1 else LINES
    bases = spread(domain, count)
    for j, side in face:
        bases[:, j] = domain.ends[j][side]
    lower, upper = domain.ends[k]
    x = lower + _shares() * (upper - lower)
    values = _along_axis(system, residual, face, k, bases, device, x)
    sizes = largest(values, (0, 1))
    places: list[float] = []
    for base, on_line in zip(bases, values, strict=True):
        profile = partial(_along_axis, system, residual, face, k, base[None], device)
        places += _on_line(profile, x, on_line, sizes, knots)
    return planes(domain, k, np.array(places), count)


def _confirmed(switches: Switches) -> list[float]:
    """Keeps the roots at which the residual is rough, since a switch may have no effect."""
    probe, k, roots, lines = switches
    gaps = np.diff([0, *roots, 1])
    steps = _STEP * np.minimum(gaps[1:], gaps[:-1]).clip(SAME)[:, None]
    # Of the ten fourth differences, the middle four span the root, and the outer ones do not.
    offsets = np.arange(14) - 6.5
    lines = thinned(lines, 1 + MOST_PLACES // len(roots))
    points = np.tile(lines[:, None, None], (1, len(roots), len(offsets), 1))
    points[..., k] = (roots[:, None] + steps * offsets).clip(0, 1)
    with np.errstate(invalid="ignore"):
        values = np.concatenate([probe(points, constant).outputs for constant in CONSTANTS])
        roughness = np.nan_to_num(np.abs(np.diff(values, 4)), posinf=0)
    noise = NEGLIGIBLE * np.nan_to_num(np.abs(values), posinf=0).max(-1)
    across = roughness[..., 3:7].max(-1)
    nearby = roughness[..., [0, 1, 8, 9]].max(-1)
    places = probe.chart(np.tile(roots[:, None], lines.shape[1]))[0][:, k]
    return places[(across > _ROUGHER * nearby + noise).any((0, 1))].tolist()


def _is_on_outline(face: Face, domain: Domain, k: int) -> bool:
    """Tells whether axis k runs along a wall of a plane domain, which `switches` searches."""
    if isinstance(face, Primitive):
        return True
    return domain.is_plane and k in domain.space and any(j in domain.space for j, _ in face)


def _worth_following(domain: Domain, knots: Sequence[Knots], tol: float) -> list[np.ndarray]:
    """Keeps the knots across which the data are rough enough to matter, unless too many are."""
    by_axis = []
    for (places, sizes), (lower, upper) in zip(knots, domain.ends, strict=True):
        gap = SAME * (upper - lower)
        x = places[(sizes > tol) & (places < upper - gap)]
        by_axis.append(x[np.diff(x, prepend=lower) > gap])
    cells = math.prod(len(by_axis[k]) + 1 for k in domain.space)
    return [
        x if (cells if k in domain.space else len(x)) <= MOST_CELLS else x[:0]
        for k, x in enumerate(by_axis)
    ]


def exact_places(
    system: System, k: int, switches: Sequence[Switches], jumps: Sequence[np.ndarray]
) -> list[float]:
    """Collects the breakpoints along axis k from switches, shapes and the fluxes' jumps."""
    domain = system.domain
    places: list[float] = []
    for group in switches:
        if group.k == k and (domain.is_solid or not _is_on_outline(group.probe.face, domain, k)):
            places += _confirmed(group)
    if domain.space == (k,):  # on a line, a shape's ends need cut no cell
        for shape in (*domain.shapes, *system.outlines):
            places += [domain.stretches.chart_of(k, x) for x in bounds_of(shape)[:, 0].tolist()]
    if jumps and k in domain.space:
        off_outline = jumps[k][~(on_shapes(system, jumps[k]) & domain.is_plane)]
        places += planes(domain, k, off_outline[:, k], len(domain.ends))
    return places


def _sampled_places(system: System, k: int, device: torch.device, knots: Knots) -> list[float]:
    """Finds breakpoints along axis k by sampling, which needs no triggers."""
    return [
        place
        for residual in system.with_data
        for face in residual.faces
        if not _is_on_outline(face, system.domain, k) and k not in dict(fixed(face))
        for place in _on_face(system, residual, fixed(face), k, device, knots.places)
    ]


def _rounded(x: float, length: float) -> float:
    """A short decimal is what the user wrote, if there is one within the search's error."""
    short = round(x, 6 - round(np.log10(length)))
    return short if abs(short - x) < 1e-11 * length else x


def distinct(
    places: Sequence[float], known: Sequence[float], ends: tuple[float, float], least_share: float
) -> list[float]:
    """Keeps the places within `ends` that are apart from those, from `known` and each other."""
    lower, upper = ends
    kept: list[float] = []
    for x in places:
        gap = np.abs(np.subtract([*ends, *known, *kept], x)).min()
        if lower < x < upper and gap > least_share * (upper - lower):
            kept.append(_rounded(x, upper - lower))
    return kept


def _beside(places: np.ndarray, known: Sequence[float], ends: tuple[float, float]) -> list[float]:
    gaps = np.abs(places[:, None] - [*ends, *known]).min(1)
    return places[gaps > SAME * (ends[1] - ends[0])].tolist()


def _pixel_edges(system: System) -> list[list[float]]:
    """Those of the parameters' pixels, also between equal ones: the next image may jump there."""
    domain = system.domain
    edges: list[list[float]] = [[] for _ in domain.ends]
    for k, axis in (pair for x in system.parameters.values() for pair in x.axes.items()):
        if isinstance(axis, Uniform) and axis.degree == 0 and system.equations:
            lower, upper = domain.ends[k]
            x = equal_steps(axis.lower, axis.upper, axis.n)
            edges[k] += _beside(x[(lower < x) & (x < upper)], edges[k], (lower, upper))
    is_few = math.prod(len(x) + 1 for x in edges) <= MOST_CELLS
    return edges if is_few else [[] for _ in edges]


def find_breakpoints(
    system: System,
    device: torch.device,
    tol: float,
    switches: Sequence[Switches] = (),
    jumps: Sequence[np.ndarray] = (),
) -> list[list[float]]:
    """Gives each axis's in ascending order, from knots, `switches`, fluxes' `jumps` and samples."""
    domain = system.domain
    knots = [find_knots(system, device, k) for k in range(len(domain.ends))]
    by_axis = []
    pixels = _pixel_edges(system)
    for k, followed in enumerate(_worth_following(domain, knots, tol)):
        known = pixels[k] + _beside(followed, pixels[k], domain.ends[k])
        exact = exact_places(system, k, switches, jumps)
        sampled = _sampled_places(system, k, device, knots[k])
        places = distinct(exact, known, domain.ends[k], SAME)
        places += distinct(sampled, known + places, domain.ends[k], _SAME_IF_SAMPLED)
        most = MOST_EDGES if len(domain.space) > 1 and k in domain.space else _MOST_IN_A_ROW
        by_axis.append(sorted(known + places if len(places) <= most else known))
    return by_axis
