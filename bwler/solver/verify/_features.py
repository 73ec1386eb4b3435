"""Finds spikes, small islands and the places where data switch, by following their triggers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from bwler.geometry._domain import TIME, Domain
from bwler.geometry._outline import Edge
from bwler.geometry._paths import along, as_pairs
from bwler.geometry._shapes import Flat, Primitive, lattice
from bwler.pde._jumps import CONSTANTS
from bwler.pde._system import System
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.verify._probe import Probe, Sample
from bwler.solver.verify._zoom import Spots, follow, grid_along, thinned

# A feature that is wider than this share of the box is met by the points of any mesh.
_WIDE = 0.05
# A source's integral may count for this much more than its share of the data.
_AMPLIFIED = 1e3
# Data that change by less than this share across a spot are smooth there.
_FLAT = 1e-6
# Points stay this share of the box off its faces.
_OFF_FACES = 1e-15
# The points along each axis that show what a trigger depends on.
_FIRST_POINTS = 9
# Along an axis that a trigger does not depend on, it is tried at this many places of each kind.
_PLACES = 12
# The most places, over all such axes together, at which one is tried.
_MOST_TRIES = 100


class Feature(NamedTuple):
    """`widths` are infinite along axes where it is wide. `weight` bounds its relative effect."""

    centre: np.ndarray
    widths: np.ndarray
    weight: float


class Switches(NamedTuple):
    """Where along axis k some triggers change sign, and lines on which to try their residual."""

    probe: Probe
    k: int
    roots: np.ndarray
    lines: np.ndarray


class Findings(NamedTuple):
    features: list[Feature]
    switches: list[Switches]


def _in_box(domain: Domain, face: Flat, s: np.ndarray) -> tuple[np.ndarray, None]:
    """Just off the faces that are not its own, where data need not be defined."""
    lower, upper = np.array(domain.ends).T
    gap = np.maximum(_OFF_FACES * (upper - lower), np.spacing(np.maximum(-lower, upper)))
    x = (lower + s * (upper - lower)).clip(lower + gap, upper - gap)
    for k, side in face:
        x[:, k] = domain.ends[k][side]
    return x, None


def _on_edges(
    domain: Domain, edges: Sequence[Edge], s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first space axis's parameter runs through the edges in turn."""
    x = _in_box(domain, (), s)[0]
    index = ((places := s[:, domain.space[0]] * len(edges)).astype(int)).clip(max=len(edges) - 1)
    z, tangents = along([edge.path for edge in edges], index, places - index)
    x[:, domain.space] = as_pairs(z)
    return x, as_pairs(-1j * tangents)


def _probes(system: System, device: torch.device) -> Iterator[Probe]:
    """One for each flat face of each residual with data, and one for all of its plane shapes."""
    domain = system.domain
    for residual in system.with_data:
        shapes = [face for face in residual.faces if isinstance(face, Primitive)]
        for face in (face for face in residual.faces if not isinstance(face, Primitive)):
            yield Probe(system, residual, face, partial(_in_box, domain, face), device)
        if shapes and domain.region is not None and domain.is_plane:
            edges = domain.region.outline.edges
            edges = [e for e in edges if not set(shapes).isdisjoint(faces_of(domain, e.labels))]
            yield Probe(system, residual, shapes[0], partial(_on_edges, domain, edges), device)


def _weights(
    probe: Probe, centres: np.ndarray, widths: np.ndarray, usual: list[Sample]
) -> np.ndarray:
    """From how much the residual changes across each, with terms of zero and of some other size."""
    shifts = np.concatenate([np.eye(centres.shape[1]) * x for x in (-30, -3, -1, 0, 1, 3, 30)])
    narrow = np.where(np.isfinite(widths), widths, 0)
    points, heights = (
        (centres[:, None] + shifts * narrow[:, None]).clip(0, 1),
        np.zeros(len(centres)),
    )
    for constant, sample in zip(CONSTANTS, usual, strict=True):
        near, far = (
            np.where(np.isfinite(x), x, np.nan)
            for x in (probe(points, constant).outputs, sample.outputs)
        )
        typical = np.median(np.abs(np.nan_to_num(far)).reshape(len(far), -1), 1)[:, None]
        spread = np.fmax.reduce(near, 2) - np.fmin.reduce(near, 2)
        spread *= spread > _FLAT * np.fmin.reduce(np.abs(near), 2)
        heights = np.fmax(heights, np.fmax.reduce(spread / typical, 0))
    volumes = widths.clip(max=1).prod(1)
    return np.maximum(_AMPLIFIED * heights * volumes, heights.clip(max=1) * np.sqrt(volumes))


def _as_feature(probe: Probe, centre: np.ndarray, widths: np.ndarray, weight: float) -> Feature:
    domain, narrow = probe.system.domain, np.isfinite(widths)
    signs = np.where(centre < 0.5, 1, -1)
    x = probe.chart(np.vstack([centre, centre + np.diag(signs * np.where(narrow, widths, 0))]))[0]
    found, space = (
        np.where(narrow, np.linalg.norm(x[1:] - x[0], axis=1), np.inf),
        list(domain.space),
    )
    if isinstance(probe.face, Primitive):
        found[space] = found[space].min()
    else:  # it reaches as far into the domain as it is wide
        found[[k for k, _ in probe.face if k in space]] = found[space].min(initial=np.inf)
    return Feature(x[0], found, min(weight, 1.0))


def _places(found: list[Spots], k: int) -> np.ndarray:
    """`(places, 2)`: where along axis k a factor of the data may not vanish, and its width."""
    wide = [(np.arange(_PLACES) + 0.45) / _PLACES]
    parts = [np.zeros((0, 2))]
    for axes, centres, widths, dips, roots in found:
        if k in axes:
            parts.append(np.stack([centres[:, k], widths[:, k]], 1))
            wide.append(thinned(dips[:, k], _PLACES))
            ends = np.unique([0, *roots, 1])
            parts.append(np.stack([ends[:-1] + np.diff(ends) / 2, np.diff(ends) / 2], 1))
    narrow = np.concatenate(parts)
    narrow = narrow[np.argsort(narrow[:, 1])[: 2 * _PLACES]]
    return np.vstack([narrow, np.stack(np.broadcast_arrays(np.concatenate(wide), np.inf), 1)])


def _tries(places: dict[int, np.ndarray], d: int) -> np.ndarray:
    """`(tries, parameters, 2)`: the narrowest of their products, and some of the others."""
    index = lattice([np.arange(len(places.get(k, [0]))) for k in range(d)]).astype(int)
    found = np.stack([places.get(k, np.full((1, 2), np.inf))[index[:, k]] for k in range(d)], 1)
    found = found[np.argsort(found[..., 1].clip(max=1).prod(1), kind="stable")]
    return np.concatenate([found[:_MOST_TRIES], thinned(found[_MOST_TRIES:], _MOST_TRIES)])


def _features(
    probe: Probe, spots: Spots, tries: np.ndarray, usual: list[Sample]
) -> Iterator[Feature]:
    """A spike may be a product, so each spot is tried along the axes that it does not depend on."""
    d = tries.shape[1]
    is_own = np.isin(range(d), spots.axes)
    for centre, widths in zip(spots.centres, spots.widths, strict=True):
        if widths.min() >= _WIDE:
            continue
        centres = np.where(is_own, centre, tries[..., 0].clip(max=1))
        own = np.where(is_own, widths, np.where(tries[..., 1] < _WIDE, tries[..., 1], np.inf))
        weights = _weights(probe, centres, own, usual)
        is_line = np.isinf(own[:, ~is_own].min(1, initial=np.inf))
        on_line = (weights * is_line).argmax()
        for i in {on_line, *np.flatnonzero(weights > weights[on_line] * is_line[on_line])}:
            if weights[i] > 0:
                yield _as_feature(probe, centres[i], own[i], weights[i])


def _groups(probe: Probe, free: list[int], usual: list[Sample]) -> Iterator[Spots]:
    """The triggers that no field enters, by the axes that they depend on."""
    g, other = (own.triggers for own in usual)
    is_data = ((g == other) | np.isnan(g)).reshape(len(g), -1).all(1)
    changes = (np.fmax.reduce(g, j) > np.fmin.reduce(g, j) for j in range(1, g.ndim))
    varies = np.stack([x.reshape(len(g), -1).any(1) for x in changes], 1)
    for pattern in np.unique(varies[is_data & varies.any(1)], axis=0):
        channels = np.flatnonzero(is_data & (varies == pattern).all(1))
        yield follow(probe, tuple(np.array(free)[pattern].tolist()), channels)


def _search(probe: Probe, held: list[int], found: Findings) -> None:
    d = len(probe.system.domain.names)
    free = [k for k in range(d) if k not in held]
    grid = grid_along(d, free, _FIRST_POINTS)
    grid[..., free] = 0.97 * grid[..., free] ** 1.2 + 0.013  # so that no symmetry hides anything
    if not free or not len((first := probe(grid)).kinds):
        return
    groups = list(_groups(probe, free, usual := [probe(grid, CONSTANTS[0]), first]))
    for spots in (own for own in groups if len(own.centres) or own.roots):
        tries = _tries({k: _places(groups, k) for k in free if k not in spots.axes}, d)
        found.features.extend(_features(probe, spots, tries, usual))
        if spots.roots:
            lines = tries[..., 0].clip(max=1)
            found.switches.append(Switches(probe, spots.axes[0], np.unique(spots.roots), lines))


def find_features(system: System, device: torch.device) -> Findings:
    domain, found = system.domain, Findings([], [])
    with np.errstate(all="ignore"):
        for probe in _probes(system, device):
            count, face = len(found.features), probe.face
            _search(
                probe, [domain.space[1]] if isinstance(face, Primitive) else [*dict(face)], found
            )
            # A march follows a feature that moves, from where that is at the start.
            is_moving = len(found.features) > count and not face and TIME in domain.names
            for side in (0, 1) if is_moving else ():
                end = ((k := domain.names.index(TIME), side),)
                at_end = replace(probe, chart=partial(_in_box, domain, end))
                _search(at_end, [k], Findings(found.features, []))
    return found
