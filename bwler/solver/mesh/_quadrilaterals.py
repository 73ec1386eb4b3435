"""Four-sided blocks between paths: how good one is, and the three that a triangle falls into."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from bwler.geometry._paths import TERMS, Path, cross

_PROBES = np.array([0, 0.02, 0.25, 0.5, 0.75, 0.98, 1])
# A block may fold right beside a short, curved side. On the sides themselves half the angle will
# do, and the corners are left out, since two sides may touch there.
_IS_END = np.isin(_PROBES, (0, 1))
_LENIENCE = 1 + (_IS_END[:, None] | _IS_END)
_IS_PROBED = ~(_IS_END[:, None] & _IS_END)
_TABLES = np.stack(
    [chebyshev.chebval(2 * _PROBES - 1, chebyshev.chebder(np.eye(TERMS), n, 2)).T for n in (0, 1)]
)


def _bulge(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The path less its chord, and the slope of that, at the probes."""
    if path.bulge is None:
        return np.zeros(len(_PROBES)), np.zeros(len(_PROBES))
    values, slopes = _TABLES[..., : len(path.bulge)] @ path.bulge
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
    areas, lengths = cross(along, across) * _LENIENCE, np.abs(along * across)
    return float((areas[_IS_PROBED] / lengths[_IS_PROBED]).min())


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
    centre, spokes = complex(corners.mean() + 4 / 9 * bows.sum()), []
    for (first, _), bow in zip(halves, bows, strict=True):
        bend = bows.sum() / 18 - bow / 12  # in the middle of the spoke, from its chord
        spokes.append(Path(first.end, centre, np.array([bend / 2, 0, -bend / 2]) if bend else None))
    return [[halves[i][0], spokes[i], spokes[i - 1].reversed(), halves[i - 1][1]] for i in range(3)]
