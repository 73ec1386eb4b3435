"""Error indicators: what each cell's coefficients say along each of its axes."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from bwler._native import extension
from bwler.geometry._domain import TIME
from bwler.solver._thresholds import EPSILON, NEGLIGIBLE, NO_DIGIT, ROUGH, SAFETY, TINY, UNRESOLVED
from bwler.solver.adapt._nodes import GRADED_RATE
from bwler.solver.mesh._corners import clearances
from bwler.solver.mesh._faces import largest_beside
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.verify._estimate import Estimate

# Coefficients below this, relative to the solution, are rounding noise.
NOISE = 8 * EPSILON
# The error that an elliptic problem spreads over the domain, over the square of a cell's own. It is
# of the order of the error's energy (Aubin and Nitsche), which has n² times its mean square.
_POLLUTION = 30.0
# A cell's share in that is bounded by three times this power of its distance from a wall.
_AT_WALLS = 0.75
# `_POLLUTION` allows for cells that are up to this many times as long as they are wide.
_THIN = 4
# A cell leaves up to this share of its error in the last modes of its neighbours.
_SPILL = 0.3
# At a singular corner or a kink, the coefficients fall as a lower power of their index than this.
_SMOOTH_POWER = 5


@dataclass(frozen=True)
class Indicators:
    """The error indicators of a mesh. Sizes are relative to the solution.

    The arrays begin with the dimensions `(cells, axes)`.

    Attributes:
        local: The root mean square, within the cell, of the modes that it lacks.
        tails: The root mean square of all the modes from each index on.
        rate: How much the logarithm of `tails` falls for each further node.
        ends: Whether those modes peak at the lower end, and at the upper.
        weights, spread: The cell adds `weights * local` to the L2 error, or if that is more,
            `spread * local**2`.
    """

    mesh: Mesh
    local: np.ndarray
    tails: np.ndarray
    rate: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    spread: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        spreading = self.spread * np.minimum(self.local, 1 / _POLLUTION)
        return self.local * np.maximum(self.weights, spreading)

    @property
    def total(self) -> float:
        return float(np.hypot.reduce(self.errors, None))

    @property
    def is_singular(self) -> np.ndarray:
        """Where the coefficients fall as a low power of their index."""
        return (self.rate * self.mesh.counts < _SMOOTH_POWER) & (self.local > NEGLIGIBLE)

    def allowed(self, error: float) -> np.ndarray:
        """The `local` at which a cell adds this error."""
        return np.minimum(error / self.weights, np.sqrt((error + TINY) / self.spread.clip(TINY**2)))

    def excused(self, factors: np.ndarray) -> "Indicators":
        """Gives indicators in which the errors `(cells, axes)` count `factors` times less."""
        return replace(self, weights=self.weights / factors, spread=self.spread / factors)


def _at(tails: np.ndarray, index: np.ndarray) -> np.ndarray:
    return tails.ravel()[np.arange(0, tails.size, tails.shape[-1]).reshape(index.shape) + index]


def _rate(tails: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    gain = (_at(tails, first) + TINY) / (_at(tails, last) + TINY)
    return (np.log(gain) / (last - first).clip(1)).clip(ROUGH)


def _spectra(mesh: Mesh, x: Tensor, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared tails of each field, and the coherence at the ends. See `Spectra` in csrc."""
    return extension.solver.spectra(mesh.counts, first, x.numpy(force=True))


def tails_of(mesh: Mesh, x: Tensor) -> np.ndarray:
    return np.sqrt(_spectra(mesh, x, mesh.counts)[0].sum(0))


def root_mean_square(mesh: Mesh, x: Tensor) -> float:
    """Estimates the root mean square of fields over the domain, from their coefficients."""
    return float(np.sqrt(mesh.shares @ tails_of(mesh, x)[:, 0, 0] ** 2))


def indicators(mesh: Mesh, sampled_on: Mesh, x: Tensor, spreads: bool) -> Indicators:
    """Computes a mesh's indicators from the coefficients x of a solution of size 1.

    x is on `sampled_on`, which is the mesh itself or has more nodes. An error `spreads` over the
    domain in a steady or a parabolic problem.
    """
    names = mesh.domain.names
    space = mesh.domain.space
    lacking = mesh.counts - (2 if sampled_on is mesh else 0)  # from there on, modes show the error
    first, lacking = np.maximum([lacking - np.maximum(2, mesh.counts // 3), lacking], 1)
    by_field, coherence = _spectra(sampled_on, x, first)
    tails = np.sqrt(by_field.sum(0))
    local = _at(tails, lacking)
    rate = _rate(tails, first, lacking)
    if len(x) > 1:  # a field that hardly varies, as a pressure may, has only the others' noise
        main = np.take_along_axis(by_field, by_field[None, ..., 1:2].argmax(1), 0)[0]
        rate = np.maximum(rate, _rate(np.sqrt(main), first, lacking))
    local = local * np.exp(-np.minimum(rate, GRADED_RATE) * (mesh.counts - lacking))

    # A singularity is at an end, or beyond it, if the last modes all add up there.
    ends = (coherence > 1 - NO_DIGIT) & [[not basis.periodic] for basis in mesh.bases]
    weights = np.sqrt(mesh.shares)[:, None] + 0 * local
    spread = 0 * local
    if spreads and len(space) > 1:
        reach = mesh.shares[:, None] ** (1 - 2 / len(space))
        if len(mesh.mapping.axes) > 2:  # a cell along an edge holds the energy of many short ones
            reach = (
                reach
                * (mesh.extents[:, space].prod(1, keepdims=True) ** (1 / 3) / mesh.extents) ** 2
            )
        clearance = clearances(mesh)[:, None]
        # A jump in the data on a wall is as large in the smallest cell, but reaches ever less far.
        spread = np.minimum(_POLLUTION * reach, 3 * clearance**_AT_WALLS / (local + TINY))
        # A source that the points integrate badly acts as a charge. Gauss's points have twice the
        # degree, so its size is about the square of the relative error.
        charge = np.minimum(_POLLUTION * np.exp(-rate * (mesh.counts - 4).clip(0)), 1)
        # Across a thin cell, a given error stands for a larger one in the flux.
        extents = mesh.proportions
        thinness = (extents[:, space].max(1, keepdims=True) / extents / _THIN).clip(1)
        weights = np.maximum(weights, charge * reach * clearance * thinness)
        in_time = [name == TIME for name in names]
        weights[:, in_time] = np.sqrt(mesh.shares)[:, None]
        spread[:, in_time] = 0
    return Indicators(mesh, local, tails, rate, ends, weights, spread)


def without_spill(signs: Indicators) -> Indicators:
    """Forecasts the indicators once worse neighbours are refined, from each cell's first modes."""
    mesh = signs.mesh
    tails = signs.tails
    spill = _SPILL * largest_beside(mesh, signs.local.max(1))
    while ((further := largest_beside(mesh, spill) / 2) > spill.clip(NOISE)).any():
        spill = np.maximum(spill, further)
    is_spoiled = (signs.local < spill[:, None]) & np.isfinite(tails[..., 0]) & (signs.local > NOISE)
    noise = np.maximum(_at(tails, (mesh.counts - 2).clip(0)), signs.local)
    # The last three modes that stand clear of that noise give the rate.
    last = ((tails > SAFETY**2 * noise[..., None]).sum(2) - 1).clip(0)
    first = (last - 3).clip(1)
    is_known = is_spoiled & (last > first + 1)
    with np.errstate(invalid="ignore"):
        rate = np.where(is_known, np.maximum(_rate(tails, first, last), signs.rate), signs.rate)
    ahead = np.arange(tails.shape[2]) - last[..., None]
    forecast = _at(tails, last)[..., None] * np.exp(-rate[..., None] * ahead.clip(0))
    local = np.where(
        is_known, np.minimum(_at(forecast, mesh.counts), signs.local), signs.local * ~is_spoiled
    )
    tails = np.where(is_known[..., None] & (ahead > 0), forecast, tails)
    return replace(
        signs, local=local, tails=tails, rate=rate, ends=signs.ends & ~is_spoiled[..., None]
    )


def traced(signs: Indicators, parts: np.ndarray) -> Indicators:
    """Raises the weights to account for each cell's part of the error. No cell then loses nodes."""
    needed = parts / np.hypot.reduce(signs.local, 1).clip(NOISE)
    weights = np.maximum(signs.weights, needed[:, None])
    return replace(signs, weights=weights, tails=np.full_like(signs.tails, np.inf))


def with_misfits(signs: Indicators, estimate: Estimate) -> Indicators:
    """Uses residuals as the indicators of cut cells, and of data that no point has met.

    Coefficients say nothing of either.
    """
    mesh = signs.mesh
    before = estimate.before.by_cell[:, None]
    after = estimate.after.by_cell[:, None]
    in_space = np.isin(np.arange(len(mesh.bases)), mesh.domain.space)
    chosen = (mesh.cut[:, None] & in_space) | estimate.unseen
    if not chosen.any():
        return signs
    local = np.broadcast_to(before, chosen.shape)
    rate = np.full(chosen.shape, ROUGH)
    if not estimate.unseen:  # its longest axes count the most
        widths = mesh.widths * in_space
        more = estimate.correction.discretisation.mesh.counts - mesh.counts
        local = before * (widths / widths.max(1, keepdims=True)) ** 3
        rate = (np.log((before / after.clip(TINY)).clip(1, 1 / UNRESOLVED)) / more).clip(ROUGH)
    return replace(
        signs,
        local=np.where(chosen, local, signs.local),
        tails=np.where(chosen[..., None], np.inf, signs.tails),
        rate=np.where(chosen, rate, signs.rate),
        ends=signs.ends & ~chosen[..., None],
    )
