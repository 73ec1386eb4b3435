"""Finds the corners of a rectangle at which two walls give a field different values."""

import itertools

import numpy as np
import torch

from bwler.geometry._shapes import Flat
from bwler.pde._residual import differentiable
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN
from bwler.solver.discretise._rows import linearised

# The conditions are read at the first share of the wall from the corner, and compared with their
# size at the others.
_SHARES = np.array([1e-8, 0.2, 0.5, 0.8])


def _on_wall(
    system: System, wall: Flat, corner: np.ndarray, device: torch.device
) -> list[np.ndarray]:
    """Gives `(1 + fields, points)` for each output with no derivatives: values and coefficients."""
    domain = system.domain
    rows = []
    along = (2 * np.mean(domain.ends, 1) - 2 * corner) * (np.arange(2) != wall[0][0])
    points = torch.from_numpy(corner + np.outer(_SHARES, along)).to(device)
    for condition in (c for c in system.conditions if wall in c.faces):
        kept = condition.selected(domain, wall, points)
        if kept is not None and not kept[0]:
            continue
        x = points if kept is None else points.where(kept[:, None], points[:1])
        state = system.state(wall, x, lambda _: points.new_zeros(len(points), requires_grad=True))
        with differentiable():
            outputs = linearised(condition, state)
        for values, coefficients in outputs:
            if coefficients and not any(any(orders) for _, orders in coefficients):
                by_field = (
                    coefficients.get((f, (0, 0)), 0 * values) for f in range(len(system.fields))
                )
                rows.append(torch.stack([values, *by_field]).cpu().numpy())
    return rows


def has_clash(system: System, device: torch.device) -> bool:
    """Whether no values meet the conditions at some corner to two digits, as under a lid."""
    domain = system.domain
    if len(domain.space) != 2 or len(domain.names) != 2 or domain.periodic or domain.region:
        return False
    for ends in itertools.product((0, 1), repeat=2):
        corner = np.array([domain.ends[k][end] for k, end in enumerate(ends)])
        walls = (((k, end),) for k, end in enumerate(ends))
        if not (on_walls := [x for wall in walls for x in _on_wall(system, wall, corner, device)]):
            continue
        rows = np.array(on_walls)
        with np.errstate(all="ignore"):
            rows /= np.abs(rows[:, 1:]).max(1, keepdims=True)
        if np.isfinite(rows).all():
            values = rows[:, 0, 0]
            coefficients = rows[:, 1:, 0]
            left = values - coefficients @ np.linalg.lstsq(coefficients, values, rcond=None)[0]
            if np.abs(left).max() > np.abs(rows[:, 0]).max() / MARGIN**2:
                return True
    return False
