"""Keeps slabs short enough for a small error to grow in them as it truly would.

Radau's method damps whatever is far faster than its slab, even a mode that grows. While such a mode
is below the tolerance, neither the slab nor its correction would show it.
"""

import math

import numpy as np

from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._slab import Slab
from bwler.solver.verify._symbol import polynomial, roots

# A slab follows a growth by this many factors of e for each of its stages.
_FOLDS_A_STAGE = 0.5
# Rounding errors show in the solution after this many factors of e.
_FOLDS_TO_SHOW = 40
# The coefficients are frozen at this many stages, and this many waves are tried along each axis.
_TIMES = 5
_WAVES = 12
# Rates beyond this many times the slab's are infinite but for rounding: with algebraic fields, and
# without them.
_FARTHEST_WITH_CONSTRAINTS = 1e5
_FARTHEST = 1e12
# The rate of constant equations serves for slabs whose lengths are within this factor.
_ALIKE = 10


def _waves(lines: Lines) -> np.ndarray:
    """`(waves, axes)`: the exponents iκ of waves along each axis, from the longest that fits."""
    mesh, conditions = lines.mesh, lines.evolution.instant.conditions
    longest = np.zeros(len(mesh.bases))
    for k in mesh.domain.space:
        walls = [c for c in conditions if any(face in c.faces for face in [((k, 0),), ((k, 1),)])]
        is_held = walls and not any(any(orders) for c in walls for _, orders in c.terms)
        longest[k] = np.pi / mesh.lengths[k] if is_held else 0
    waves = [longest[None]]
    for k in mesh.domain.space:
        shortest = (mesh.counts[:, k] / mesh.extents[:, k]).max()
        line = np.tile(longest, (_WAVES, 1))
        line[:, k] = np.geomspace(np.pi / mesh.lengths[k], np.pi * shortest, _WAVES)
        waves.append(line)
    return 1j * np.concatenate(waves)


def _rate(slab: Slab, linear: Linearisation) -> float:
    """That of the fastest growth, with each coefficient at its mean over space."""
    lines, rows = slab.lines, []
    times = np.linspace(0, slab.radau.m - 1, _TIMES).astype(int)
    if lines.mesh.domain.stretches:  # the coefficients are those of the map too
        return 0.0
    for one in (one for one in linear.rows if one.block.residual.is_equation):
        points = one.block.points
        shares = points.shares * lines.mesh.shares[points.owners]
        means = {
            t: a.numpy(force=True) @ shares / shares.sum() for t, a in one.coefficients.items()
        }
        rows.append({term: a[times] if len(a) > 1 else a for term, a in means.items()})
    orders = lines.evolution.orders
    symbol = polynomial(rows, len(orders), lines.k, _waves(lines))
    farthest = _FARTHEST_WITH_CONSTRAINTS if len(set(orders)) > 1 else _FARTHEST
    rates = roots(symbol, 1 / abs(slab.length), farthest) * math.copysign(1, slab.length)
    # A fast oscillation has a real part by rounding alone.
    return float(np.nan_to_num(rates.real - np.abs(rates) ** 2 * abs(slab.length) / farthest).max())


class Growth:
    """The frozen coefficients may promise a growth that walls or a drift prevent. So it is followed
    only until any error would have shown."""

    def __init__(self) -> None:
        self._followed = 0.0  # the factors of e since the rate was last small
        self._rate = 0.0
        self._looked_at: tuple[Lines | None, float] = None, 0.0  # and the slab's length

    def longest(self, stages: int, depth: float) -> float:
        """Of a slab, at the last rate. The fields have dipped by `depth` factors of e."""
        if self._rate <= 0 or self._followed > _FOLDS_TO_SHOW + depth:
            return math.inf
        return _FOLDS_A_STAGE * stages / self._rate

    def look(self, slab: Slab, linear: Linearisation) -> None:
        lines, length = self._looked_at
        is_constant = not any(block.residual.is_equation for block in slab.lines.varying)
        if not (is_constant and lines is slab.lines and 1 / _ALIKE < slab.length / length < _ALIKE):
            self._rate, self._looked_at = _rate(slab, linear), (slab.lines, slab.length)

    def take(self, slab: Slab) -> None:
        """A slab counts if it was about as long as the growth allows."""
        folds = self._rate * abs(slab.length)
        if folds > _FOLDS_A_STAGE * slab.radau.m / 4:
            self._followed += folds
        elif folds < 1:
            self._followed = 0.0
