"""Finds spikes, small islands and the places where data switch, by following their triggers."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from bwler.geometry._domain import TIME, Domain
from bwler.geometry._outline import Edge
from bwler.geometry._paths import along, as_pairs
from bwler.geometry._shapes import Flat, Primitive, bounds_of, crossings_of, lattice, normals_of
from bwler.pde._jumps import CONSTANTS
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON, GENERIC, HALF_DIGITS
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.verify._probe import Chart, DataProbe, Readings
from bwler.solver.verify._search import MOST_SPOTS, WIDE, thinned
from bwler.solver.verify._zoom import Spots, follow, grid_along

# A feature's tails reach this many of its widths. A Lorentzian has fallen to 1e-3 there.
TAILS = 30
# A source's integral may count for this much more than its share of the data.
_AMPLIFIED = 1e3
# The places along an axis that show whether a trigger, or a factor of the data, depends on it.
_PLACES = 12


class Feature(NamedTuple):
    """`widths` are infinite along axes where it is wide. `weight` bounds its relative effect."""

    centre: np.ndarray
    widths: np.ndarray
    weight: float


class Switches(NamedTuple):
    """The roots of some triggers along axis k, and lines on which to try their residual."""

    probe: DataProbe
    k: int
    roots: np.ndarray
    lines: np.ndarray


class Findings(NamedTuple):
    features: list[Feature]
    switches: list[Switches]


def _in_box(domain: Domain, face: Flat, s: np.ndarray) -> tuple[np.ndarray, None]:
    """Places points on a face, and just off the other faces, where data need not be defined."""
    lower, upper = np.array(domain.ends).T
    gap = np.maximum(EPSILON * (upper - lower), np.spacing(np.maximum(-lower, upper)))
    x = (lower + s * (upper - lower)).clip(lower + gap, upper - gap)
    for k, side in face:
        x[:, k] = domain.ends[k][side]
    return x, None


def _on_edges(
    domain: Domain, edges: Sequence[Edge], s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Places points and normals. The first space axis's parameter runs through the edges."""
    x = _in_box(domain, (), s)[0]
    places = s[:, domain.space[0]] * len(edges)
    index = places.astype(int).clip(max=len(edges) - 1)
    z, tangents = along([edge.path for edge in edges], index, places - index)
    x[:, domain.space] = as_pairs(z)
    return x, as_pairs(-1j * tangents)


def _over_shape(
    domain: Domain, shape: Primitive, j: int, side: int, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Places points and normals where lines along space axis j first or last meet a solid shape.

    That coordinate is NaN on a line that misses it.
    """
    x = _in_box(domain, (), s)[0]
    space = list(domain.space)
    lower, upper = bounds_of(shape).clip(*np.array(domain.ends)[space].T)
    on_shape = lower + s[:, space] * (upper - lower)
    on_shape[:, j] = (np.fmin, np.fmax)[side].reduce(crossings_of(shape, j, on_shape), 1)
    x[:, space] = on_shape
    return x, normals_of(shape, np.nan_to_num(on_shape))


def _probes(system: System, device: torch.device) -> Iterator[tuple[DataProbe, list[int]]]:
    """Each residual with data gets one for each flat face, and one for all of its plane shapes.

    A solid shape is seen from six sides. Each comes with the parameters that it does not use.
    """
    domain = system.domain
    for residual in system.with_data:
        shapes = [face for face in residual.faces if isinstance(face, Primitive)]
        for face in (face for face in residual.faces if not isinstance(face, Primitive)):
            yield (
                DataProbe(system, residual, face, partial(_in_box, domain, face), device),
                [*dict(face)],
            )
        if shapes and domain.region is not None and domain.is_plane:
            edges = domain.region.outline.edges
            edges = [e for e in edges if not set(shapes).isdisjoint(faces_of(domain, e.labels))]
            chart: Chart = partial(_on_edges, domain, edges)
            yield DataProbe(system, residual, shapes[0], chart, device), [domain.space[1]]
        for shape, j, side in itertools.product(shapes * domain.is_solid, range(3), (0, 1)):
            chart = partial(_over_shape, domain, shape, j, side)
            yield DataProbe(system, residual, shape, chart, device), [domain.space[j]]


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, np.nan)


def _weights(
    probe: DataProbe, centres: np.ndarray, widths: np.ndarray, backgrounds: list[Readings]
) -> np.ndarray:
    """Bounds each spot's relative effect, from how much the residual changes across it.

    `backgrounds` are the readings over the whole face, for each of the `CONSTANTS`.
    """
    steps = -TAILS, -3, -1, 0, 1, 3, TAILS
    shifts = np.concatenate([np.eye(centres.shape[1]) * step for step in steps])
    narrow = np.where(np.isfinite(widths), widths, 0)
    points = (centres[:, None] + shifts * narrow[:, None]).clip(0, 1)
    heights = np.zeros(len(centres))
    for constant, background in zip(CONSTANTS, backgrounds, strict=True):
        near = _finite(probe(points, constant).outputs)
        far = np.nan_to_num(_finite(background.outputs))
        typical = np.median(np.abs(far).reshape(len(far), -1), 1)[:, None]
        spread = np.fmax.reduce(near, 2) - np.fmin.reduce(near, 2)
        spread *= spread > HALF_DIGITS * np.fmin.reduce(np.abs(near), 2)
        heights = np.fmax(heights, np.fmax.reduce(spread / typical, 0))
    volumes = widths.clip(max=1).prod(1)
    return np.maximum(_AMPLIFIED * heights * volumes, heights.clip(max=1) * np.sqrt(volumes))


def _weights_of_tries(
    probe: DataProbe, centres: np.ndarray, widths: np.ndarray, backgrounds: list[Readings]
) -> Iterator[np.ndarray]:
    """Weighs each spot's tries, `(spots, tries, parameters)`. Spots share the calls of the data."""
    count, tries, d = centres.shape
    together = max(MOST_SPOTS // tries, 1)
    for start in range(0, count, together):
        some_centres = centres[start : start + together].reshape(-1, d)
        some_widths = widths[start : start + together].reshape(-1, d)
        yield from _weights(probe, some_centres, some_widths, backgrounds).reshape(-1, tries)


def _as_feature(probe: DataProbe, centre: np.ndarray, widths: np.ndarray, weight: float) -> Feature:
    """Converts a spot from the probe's parameters to the domain's coordinates."""
    space = list(probe.system.domain.space)
    is_narrow = np.isfinite(widths)
    inwards = np.where(centre < 0.5, 1, -1) * np.where(is_narrow, widths, 0)
    x = probe.chart(np.vstack([centre, centre + np.diag(inwards)]))[0]
    lengths = np.where(is_narrow, np.linalg.norm(x[1:] - x[0], axis=1), np.inf)
    lengths[np.isnan(lengths)] = np.inf
    if isinstance(probe.face, Primitive):
        lengths[space] = lengths[space].min()
    else:  # it reaches as far into the domain as it is wide
        lengths[[k for k, _ in probe.face if k in space]] = lengths[space].min(initial=np.inf)
    return Feature(x[0], lengths, min(weight, 1.0))


def _places(groups: list[Spots], k: int) -> np.ndarray:
    """Lists where along axis k a factor of the data may not vanish, as rows of place and width."""
    wide = [(np.arange(_PLACES) + GENERIC) / _PLACES]
    parts = [np.zeros((0, 2))]
    for axes, centres, widths, dips, roots in groups:
        if k in axes:
            parts.append(np.stack([centres[:, k], widths[:, k]], 1))
            wide.append(thinned(dips[:, k], _PLACES))
            ends = np.unique([0, *roots, 1])
            parts.append(np.stack([ends[:-1] + np.diff(ends) / 2, np.diff(ends) / 2], 1))
    narrow = np.concatenate(parts)
    narrow = narrow[np.argsort(narrow[:, 1])[: 2 * _PLACES]]
    return np.vstack([narrow, np.stack(np.broadcast_arrays(np.concatenate(wide), np.inf), 1)])


def _tries(places: dict[int, np.ndarray], d: int) -> np.ndarray:
    """Takes the narrowest products of the places and some others, as `(tries, parameters, 2)`."""
    columns = [places.get(k, np.full((1, 2), np.inf)) for k in range(d)]
    index = lattice([np.arange(len(column)) for column in columns]).astype(int)
    products = np.stack([column[index[:, k]] for k, column in enumerate(columns)], 1)
    products = products[np.argsort(products[..., 1].clip(max=1).prod(1), kind="stable")]
    half = MOST_SPOTS // 2
    return np.concatenate([products[:half], thinned(products[half:], half)])


def _features(
    probe: DataProbe, spots: Spots, tries: np.ndarray, backgrounds: list[Readings]
) -> Iterator[Feature]:
    """A spike may be a product, so each spot is tried along the axes that it does not depend on."""
    is_located = np.isin(range(tries.shape[1]), spots.axes)
    other_widths = np.where(tries[..., 1] < WIDE, tries[..., 1], np.inf)
    is_line = np.isinf(other_widths[:, ~is_located].min(1, initial=np.inf))
    narrow = np.flatnonzero(spots.widths.min(1) < WIDE)
    all_centres = np.where(is_located, spots.centres[narrow, None], tries[..., 0].clip(max=1))
    all_widths = np.where(is_located, spots.widths[narrow, None], other_widths)
    all_weights = _weights_of_tries(probe, all_centres, all_widths, backgrounds)
    for centres, widths, weights in zip(all_centres, all_widths, all_weights, strict=True):
        on_line = (weights * is_line).argmax()
        for i in {on_line, *np.flatnonzero(weights > weights[on_line] * is_line[on_line])}:
            if weights[i] > 0:
                yield _as_feature(probe, centres[i], widths[i], weights[i])


def _groups(probe: DataProbe, free: list[int], backgrounds: list[Readings]) -> Iterator[Spots]:
    """Follows the triggers that no field enters, grouped by the axes that they depend on."""
    g, other = (background.triggers for background in backgrounds)
    is_data = ((g == other) | np.isnan(g)).reshape(len(g), -1).all(1)
    changes = (np.fmax.reduce(g, j) > np.fmin.reduce(g, j) for j in range(1, g.ndim))
    varies = np.stack([x.reshape(len(g), -1).any(1) for x in changes], 1)
    for pattern in np.unique(varies[is_data & varies.any(1)], axis=0):
        channels = np.flatnonzero(is_data & (varies == pattern).all(1))
        yield follow(probe, tuple(np.array(free)[pattern].tolist()), channels)


def _search(probe: DataProbe, held: list[int]) -> Findings:
    """Searches along all the parameters but those that are `held`."""
    d = len(probe.system.domain.names)
    free = [k for k in range(d) if k not in held]
    findings = Findings([], [])
    grid = grid_along(d, free, _PLACES)
    grid[..., free] = 0.97 * grid[..., free] ** 1.2 + 0.013  # so that no symmetry hides anything
    if not free or not len((with_terms := probe(grid)).kinds):
        return findings
    backgrounds = [probe(grid, CONSTANTS[0]), with_terms]
    groups = list(_groups(probe, free, backgrounds))
    for spots in (group for group in groups if len(group.centres) or group.roots):
        tries = _tries({k: _places(groups, k) for k in free if k not in spots.axes}, d)
        findings.features.extend(_features(probe, spots, tries, backgrounds))
        if spots.roots:
            lines = tries[..., 0].clip(max=1)
            findings.switches.append(Switches(probe, spots.axes[0], np.unique(spots.roots), lines))
    return findings


def _at_ends_of_time(probe: DataProbe) -> Iterator[Feature]:
    """Time stepping follows a feature that moves, from where that is at the start."""
    domain = probe.system.domain
    k = domain.names.index(TIME)
    for side in (0, 1):
        at_end = replace(probe, chart=partial(_in_box, domain, ((k, side),)))
        yield from _search(at_end, [k]).features


def find_features(system: System, device: torch.device) -> Findings:
    domain = system.domain
    findings = Findings([], [])
    with np.errstate(all="ignore"):
        for probe, held in _probes(system, device):
            face = probe.face
            features, switches = _search(probe, held)
            if features and not face and TIME in domain.names:
                features += _at_ends_of_time(probe)
            findings.features.extend(features)
            findings.switches.extend(switches)
    return findings
