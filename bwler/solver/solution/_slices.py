"""The plane through a solid in which a picture shows the most."""

import math
from collections.abc import Mapping

import numpy as np
import torch

from bwler.geometry._domain import TIME
from bwler.solver._thresholds import MARGIN, POINTS_AT_ONCE, TINY
from bwler.solver.mesh._chain_rule import units
from bwler.solver.mesh._mapping import Charted
from bwler.solver.solution._fields import Fields


def _slopes(fields: Fields, at: Mapping[int, float]) -> tuple[np.ndarray, np.ndarray]:
    """Random points in each cell, and `(points, axes)`: their shares of the squared gradients."""
    domain = fields.domain
    holds = [
        np.all(
            [
                np.ones(len(mesh), bool),
                *((mesh.lower[:, k] <= x) & (x <= mesh.upper[:, k]) for k, x in at.items()),
            ],
            0,
        )
        for mesh in fields.meshes
    ]
    mesh, is_held = max(zip(fields.meshes, holds, strict=True), key=lambda pair: pair[1].any())
    cells = np.resize(np.flatnonzero(is_held | ~is_held.any()), max(POINTS_AT_ONCE, len(mesh)))
    shares = np.random.default_rng(0).random((len(cells), len(domain.names)))
    chart = mesh.lower[cells] + shares * mesh.widths[cells]
    for k, place in at.items():
        chart[:, k] = place
    metric = mesh.metric(cells, chart)
    x = torch.from_numpy(metric.coordinates).to(fields.device)
    known = Charted(mesh.mapping, mesh.blocks[cells], chart)
    slopes = torch.stack([fields.unchecked(x, unit, known) for unit in units(x.shape[1])], 1)
    volumes = metric.volumes * mesh.widths[cells].prod(1) * domain.clear_of_shapes(x).cpu().numpy()
    squares = slopes.nan_to_num(0, 0, 0).square().cpu().numpy() * volumes[:, None, None]
    squares = squares[:, domain.space]
    return metric.coordinates, (squares / (squares.sum((0, 1)) + TINY)).sum(2)


def through_features(fields: Fields, given: Mapping[str, float]) -> dict[str, float]:
    """Fixes time at its middle and one of three space axes, if the user has fixed none of those.

    The plane is the one within which the fields vary most. Among equals it is near the middle.
    """
    domain = fields.domain
    at = dict(given)
    if len(domain.space) != 3 or at.keys() - {TIME} or np.isinf([*domain.bounds.values()]).any():
        return at
    if TIME in domain.names:
        at.setdefault(TIME, sum(domain.bounds[TIME]) / 2)
    with torch.no_grad():
        x, squares = _slopes(fields, {domain.index(name): float(t) for name, t in at.items()})
    options = []
    for j, k in enumerate(domain.space):
        weights = np.delete(squares, j, 1).sum(1)
        places = np.linspace(*domain.ends[k], 4 * MARGIN + 1)[1:-1]
        is_near = np.abs(x[:, k] - places[:, None]) < np.ptp(domain.ends[k]) / MARGIN
        scores = is_near @ weights * (1 - np.linspace(-1, 1, len(places)) ** 2 / 2)
        options.append((scores.max(), k, weights * is_near[scores.argmax()]))
    score, k, weights = max(options, key=lambda option: option[0])
    if not score:
        return at
    middle = np.average(x[:, k], weights=weights)
    spread = math.sqrt(np.average((x[:, k] - middle) ** 2, weights=weights))
    digits = -math.floor(math.log10(max(spread, TINY) / 2))
    return at | {domain.names[k]: float(np.clip(round(middle, digits), *domain.ends[k])) + 0.0}
