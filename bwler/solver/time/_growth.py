"""Keeps steps short enough for a small error to grow in them as it truly would.

Radau's method damps whatever is far faster than its step, even a mode that grows. While such a mode
is below the tolerance, neither the step nor its correction would show it.
"""

import math

import numpy as np

from bwler.models._autograd import Term
from bwler.solver._thresholds import CLEARLY, EPSILON, MARGIN, NEGLIGIBLE
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._step import TimeStep
from bwler.solver.verify._symbol import polynomial, roots

# Radau's method follows a growth by about one factor of e for each stage. A step aims at this many.
_FOLDS_A_STAGE = 0.5
# It is taken at up to this many times that length, since the rate changes from step to step.
_SLACK = 1.5
# Rounding errors outgrow the solution after this many factors of e.
_FOLDS_TO_SHOW = math.log(MARGIN / EPSILON)
# So many waves are tried along each axis, and at most so many stages. The wavenumbers of a usual
# mesh are then about half an octave apart.
_SAMPLES = 12
# Constraints give multiple roots at infinity, which rounding moves in: a triple one to about the
# cube root of 1 / EPSILON. Rates beyond this many times a step's are taken to be those.
_FARTHEST_WITH_CONSTRAINTS = 1e5


def waves_on(mesh: Mesh, evolution: Evolution) -> np.ndarray:
    """`(waves, axes)`: the exponents iκ of waves along each axis, from the longest that fits."""
    conditions = evolution.instant.conditions
    longest = np.zeros(len(mesh.bases))
    for k in mesh.domain.space:
        walls = [c for c in conditions if any(face in c.faces for face in [((k, 0),), ((k, 1),)])]
        is_held = walls and not any(any(orders) for c in walls for _, orders in c.terms)
        longest[k] = np.pi / mesh.lengths[k] if is_held else 0
    waves = [longest[None]]
    for k in mesh.domain.space:
        shortest = (mesh.counts[:, k] / mesh.extents[:, k]).max()
        line = np.tile(longest, (_SAMPLES, 1))
        line[:, k] = np.geomspace(np.pi / mesh.lengths[k], np.pi * shortest, _SAMPLES)
        waves.append(line)
    return 1j * np.concatenate(waves)


def _rate(step: TimeStep, linear: Linearisation) -> float:
    """Returns the rate of the fastest growth, with each coefficient at its mean over space."""
    lines, rows = step.lines, []
    times = np.linspace(0, step.radau.m - 1, min(_SAMPLES, step.radau.m)).astype(int)
    for one in (one for one in lines.grid.as_typed(linear.rows) if one.block.residual.is_equation):
        points = one.block.points
        shares = points.shares * lines.mesh.shares[points.owners]
        means = {
            t: a.numpy(force=True) @ shares / shares.sum() for t, a in one.coefficients.items()
        }
        rows.append({term: a[times] if len(a) > 1 else a for term, a in means.items()})
    waves = waves_on(lines.mesh, lines.evolution)
    return float(growth_rates(rows, lines.evolution, waves, step.length).max())


def growth_rates(
    rows: list[dict[Term, np.ndarray]], evolution: Evolution, waves: np.ndarray, length: float
) -> np.ndarray:
    """Each wave's fastest rate in a step, over the entries of the equations' coefficients."""
    if evolution.instant.domain.stretches:  # the coefficients are those of the map too
        return np.zeros(len(waves))
    orders = evolution.orders
    symbol = polynomial(rows, len(orders), evolution.k, waves)
    farthest, scale = 1 / NEGLIGIBLE, 1.0
    if len(set(orders)) > 1:
        # False roots lie far beyond the scale, so it is set just below the last rate of interest.
        farthest = _FARTHEST_WITH_CONSTRAINTS
        scale = farthest / CLEARLY
    rates = roots(symbol, scale / abs(length), farthest / scale)
    rates *= math.copysign(1, length)
    # A fast oscillation has a real part by rounding alone.
    growth = np.nan_to_num(rates.real - np.abs(rates) ** 2 * abs(length) / farthest)
    return growth.reshape(-1, len(waves), growth.shape[-1]).max((0, 2))


class Growth:
    """Limits the steps by the rate of growth that the frozen coefficients promise.

    Walls or a drift may prevent that growth, so it is followed only until any error would show.
    """

    def __init__(self) -> None:
        self._followed = 0.0  # the factors of e since the rate was last small
        self._rate = 0.0
        self._looked_at: tuple[Lines | None, float] = None, 0.0  # and the step's length

    def longest(self, stages: int, dip: float) -> float:
        """Returns the longest step at the last rate, after a dip by so many factors of e."""
        if self._rate <= 0 or self._followed > _FOLDS_TO_SHOW + dip:
            return math.inf
        return _FOLDS_A_STAGE * stages / self._rate

    def is_missed_by(self, step: TimeStep, dip: float) -> bool:
        """Whether the step is too long to follow the growth at all."""
        return abs(step.length) > _SLACK * self.longest(step.radau.m, dip)

    def look(self, step: TimeStep, linear: Linearisation) -> None:
        """Finds the rate. That of constant equations serves for all steps of about one length."""
        lines, length = self._looked_at
        is_constant = not any(block.residual.is_equation for block in step.lines.varying)
        if not (is_constant and lines is step.lines and 1 / MARGIN < step.length / length < MARGIN):
            self._rate = _rate(step, linear)
            self._looked_at = step.lines, step.length

    def take(self, step: TimeStep) -> None:
        """A step counts if it was about as long as the growth allows."""
        folds = self._rate * abs(step.length)
        if folds > _FOLDS_A_STAGE * step.radau.m / 4:
            self._followed += folds
        elif folds < 1:
            self._followed = 0.0
