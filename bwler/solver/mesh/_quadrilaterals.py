"""Four-sided blocks between paths: how good one is, and the three that a triangle falls into."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from bwler.geometry._paths import TERMS, Path, cross

# Where a block's angles are probed. It may fold right beside a short, curved side.
_PROBES = np.array([0, 0.02, 0.25, 0.5, 0.75, 0.98, 1])


@functools.cache
def _chebyshev_at_probes() -> np.ndarray:
    """Tabulates the polynomials and their slopes, as `(2, probes, terms)`."""
    series = (chebyshev.chebder(np.eye(TERMS), order, 2) for order in (0, 1))
    return np.stack([chebyshev.chebval(2 * _PROBES - 1, coeffs).T for coeffs in series])


@functools.cache
def _sides_through_probes() -> np.ndarray:
    """Counts the block's sides that each probe lies on."""
    is_end = np.isin(_PROBES, (0, 1)).astype(int)
    return is_end[:, None] + is_end


def _bulge(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Gives the path less its chord, and the slope of that, at the probes."""
    if path.bulge is None:
        return np.zeros(len(_PROBES)), np.zeros(len(_PROBES))
    values, slopes = _chebyshev_at_probes()[..., : len(path.bulge)] @ path.bulge
    return values, slopes


def squareness(sides: Sequence[Path]) -> float:
    """The least sine of the angle between a block's grid lines. Its sides run anticlockwise."""
    bottom, right, top, left = chords = [side.end - side.start for side in sides]
    if all(side.bulge is None for side in sides):
        return min(
            cross(a, b) / abs(a * b)
            for a, b in zip(chords, [right, top, left, bottom], strict=True)
        )
    (b, db), (r, dr), (t, dt), (w, dw) = map(_bulge, sides)
    s, u = _PROBES[:, None], _PROBES
    along = (1 - u) * (bottom + db[:, None]) - u * (top + dt[::-1, None]) + r - w[::-1]
    across = s * (right + dr) - (1 - s) * (left + dw[::-1]) + (t[::-1] - b)[:, None]
    # On a side half the angle will do. The corners are left out, since two sides may touch there.
    on_sides = _sides_through_probes()
    areas = cross(along, across) * (1 + on_sides)
    is_probed = on_sides < 2
    return float((areas[is_probed] / np.abs(along * across)[is_probed]).min())


def thirds(sides: Sequence[Path]) -> list[list[Path]]:
    """A block at the start of each side. Its sides are a half of that, two spokes, and a half.

    The spokes follow the quadratic map of the triangle, so they bend as its sides do.
    """
    corners = np.array([side.start for side in sides])
    halves = [(side.part(0, 0.5, side.start), side.part(0.5, 1, None, side.end)) for side in sides]
    bows = np.array(
        [
            first.end - (side.start + side.end) / 2
            for (first, _), side in zip(halves, sides, strict=True)
        ]
    )
    bows *= [side.bulge is not None for side in sides]
    centre = complex(corners.mean() + 4 / 9 * bows.sum())
    spokes = []
    for (first, _), bow in zip(halves, bows, strict=True):
        bend = bows.sum() / 18 - bow / 12  # in the middle of the spoke, from its chord
        spokes.append(Path(first.end, centre, np.array([bend / 2, 0, -bend / 2]) if bend else None))
    return [[halves[i][0], spokes[i], spokes[i - 1].reversed(), halves[i - 1][1]] for i in range(3)]
