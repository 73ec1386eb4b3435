"""Gauss's rule for a function of a solution, on pieces that are halved until two rules agree."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from bwler.geometry import Ball
from bwler.geometry._shapes import Shape, depth_in
from bwler.geometry._solids import in_parts, on_sphere
from bwler.pde._fluxes import off_face
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._quadrature import MOST_POINTS, Pieces, Quadrature
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields

# The better of two rules has this many times the points along an axis.
_FINER = 1.3
# They must agree to this share of the solution's error, or else to rounding.
_SHARE, _ROUNDING = 0.1, 50 * EPSILON
# An error this many times what was aimed at gets a warning. Over an unbounded axis the estimate
# includes noise, which makes it a few times too high.
_LEEWAY, _UNBOUNDED_LEEWAY = 1e3, 3e3
# The most halvings, the most points that they may add, and the points in one call.
_MOST_LEVELS, _MOST_POINTS, _AT_A_TIME = 45, 4e6, 2e5
# At a point, a solution's error may be this many times its mean.
_PEAK_ERROR = 30
# An unbounded axis's gap is below this far out.
_FAR = 1 / 16
# The halvings of the gap that float64 tells apart.
_OCTAVES = 54
# A sine of the parameter takes this many times the points. The last share of a box tells its sides.
_BY_SINES, _BESIDE = 2.5, 1e-9


class Points(NamedTuple):
    x: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    owners: np.ndarray  # each one's piece


class Integral(NamedTuple):
    value: Tensor
    doubt: float  # the relative error if that is far above what was aimed at, and otherwise 0


# From pieces, and the points along each axis of each cell.
Rule = Callable[[Pieces, np.ndarray], Points]


def in_cells(mesh: Mesh, pieces: Pieces, counts: np.ndarray) -> Points:
    points, weights, normals = Quadrature.on(pieces, mesh, torch.device("cpu"), counts)
    return Points(
        points.coordinates(), weights, normals, points.of_elements(np.arange(len(pieces.cells)))
    )


def among_balls(
    system: System,
    mesh: Mesh,
    sphere: Ball | None,
    contour: Shape | None,
    pieces: Pieces,
    counts: np.ndarray,
) -> Points:
    """In boxes that balls cut, or on the part of a `sphere` that bounds the domain or `contour`."""
    domain, space, parts = system.domain, list(system.domain.space), []
    balls = [
        shape
        for shape in dict.fromkeys([*domain.shapes, *system.outlines])
        if isinstance(shape, Ball)
    ]

    def depth(x: np.ndarray) -> np.ndarray:
        found = domain.region.depth(x) if domain.region else np.ones(len(x))
        return found if contour is None else np.minimum(found, depth_in(contour, x))

    for i, (cell, spans, across) in enumerate(zip(*pieces, strict=True)):
        lower, upper = mesh.lower[cell] + mesh.widths[cell] * (spans.T + 1) / 2
        own = (
            balls,
            lower[space],
            upper[space],
            (_BY_SINES * counts[cell, space]).astype(int).tolist(),
        )
        if sphere is None:
            x, weights = in_parts(*own)
            normals = np.tile(np.equal(space, across) * spans[across, 0], (len(x), 1))
            weights = weights * (depth(x) > 0)
        else:
            x, weights, normals = on_sphere(sphere, *own)
            step = _BESIDE * sphere.radius * normals
            signs = 1.0 * (depth(x - step) > 0) - (depth(x + step) > 0)
            weights, normals = weights * np.abs(signs), normals * signs[:, None]
        x, normals, weights = x[weights > 0], normals[weights > 0], weights[weights > 0]
        for k in set(range(len(lower))) - set(space):
            s, w = roots_legendre(counts[cell, k] if lower[k] < upper[k] else 1)
            times = np.repeat(lower[k] + (upper[k] - lower[k]) * (s + 1) / 2, len(x))
            x, normals = (
                np.insert(np.tile(x, (len(s), 1)), k, times, 1),
                np.tile(normals, (len(s), 1)),
            )
            weights = np.outer(w * (upper[k] - lower[k] or 1) / 2, weights).ravel()
        parts.append((x, weights, normals, np.full(len(x), i)))
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Cubature:
    """`error` is the solution's relative error."""

    def __init__(
        self,
        system: System,
        integrand: Residual,
        fields: Fields,
        mesh: Mesh,
        rule: Rule,
        error: float,
    ) -> None:
        self._system, self._integrand, self._fields, self._rule = system, integrand, fields, rule
        self._accuracy, self._error = max(_SHARE * error, _ROUNDING), max(error, _ROUNDING)
        self._parts = -(-(_FINER * mesh.counts + 2) // MOST_POINTS).astype(int)
        self._counts = np.minimum(mesh.counts, int(MOST_POINTS / _FINER) - 2)
        self._peaks = torch.zeros(integrand.outputs, 1, dtype=torch.float64, device=fields.device)
        self._work = 0
        # For each doubling of the distance, the integral of the sizes that counted as zero.
        self._dropped = self._peaks.new_zeros(integrand.outputs, _OCTAVES)

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).to(self._fields.device)

    def _values(self, x: np.ndarray, normals: np.ndarray) -> tuple[Tensor, Tensor]:
        """Also how much the solution's error changes them, which no finer rule can lower."""
        domain, x = self._system.domain, x.copy()
        if domain.space:  # each side of an interface or a slit has its own values
            x[:, domain.space] -= off_face(domain, domain.space) * normals
        at, across, draw = self._tensor(x), self._tensor(normals), np.random.default_rng(0)
        sample = functools.cache(lambda orders: self._fields.unchecked(at, orders))

        def run(share: float) -> Tensor:
            def compute(term: Term) -> Tensor:
                found = sample(term[1])[:, term[0]]
                size = found.detach().abs().cpu().numpy().max(initial=0)
                return (
                    found + self._tensor(draw.normal(0, share * size, len(x))) if share else found
                )

            state = self._system.state((), at, compute, across)
            return torch.stack(with_limits(self._integrand, state))

        values = run(0.0)
        with torch.no_grad():
            return values, (run(self._error) - values).abs().nan_to_num(0, 0, 0)

    def _without_tails(
        self, values: Tensor, noise: Tensor, x: np.ndarray, weights: Tensor
    ) -> Tensor:
        """Over an unbounded axis, the solution's error would add up without bound.

        So an integrand that has fallen to that level far out counts as zero.
        """
        gaps = [stretch.gap(x[:, k]) for k, stretch in self._system.domain.stretches.items()]
        if not gaps or not len(x):
            return values
        gap, sizes = self._tensor(np.min(gaps, 0)), values.detach().abs()
        self._peaks = self._peaks.maximum(sizes.amax(1, keepdim=True))
        is_noise = (sizes <= _PEAK_ERROR * self._error * self._peaks) | (gap > _FAR)
        is_kept = (gap > _FAR) | ~is_noise.all(1, keepdim=True)
        octaves = (-gap.log2()).clamp(0, _OCTAVES - 1).long()
        lost = torch.where(is_kept, 0, (sizes - noise).clamp(0) * weights)
        self._dropped = self._dropped.maximum(
            torch.zeros_like(self._dropped).index_add(1, octaves, lost)
        )
        return values * is_kept

    def _tails(self) -> Tensor:
        """About what each output's tail was worth: its nearest octave, as the rest is noise."""
        nearest = (self._dropped > 0).byte().argmax(1, keepdim=True)
        return self._dropped.gather(1, nearest)[:, 0]

    def _sums(self, pieces: Pieces, counts: np.ndarray) -> Tensor:
        """`(3, outputs, pieces)`: of the integrand, of its size and of its noise."""
        sizes, found = np.where(pieces.is_free, counts[pieces.cells], 1).prod(1), []
        batches = sizes.cumsum() // _AT_A_TIME
        for own in (pieces.take(batches == i) for i in np.unique(batches)):
            x, weights, normals, owners = self._rule(own, counts)
            values, noise = self._values(x, normals)
            values = self._without_tails(values, noise, x, shares := self._tensor(weights))
            parts = torch.stack([values, values.detach().abs(), noise]) * shares
            zeros = parts.new_zeros(*parts.shape[:2], len(own.cells))
            found.append(zeros.index_add(2, self._tensor(owners), parts))
            self._work += len(x)
        return torch.cat(found, 2)

    def over(self, pieces: Pieces, has_parts: bool) -> Integral:
        """If it `has_parts`, the real parts come first, and then the imaginary ones."""
        pieces, accuracy = pieces.divided(self._parts[pieces.cells]), self._accuracy
        total, size, error, spread = self._peaks.new_zeros(4, 1)
        for level in itertools.count():
            before = self._work
            values, sizes, noise = self._sums(pieces, (_FINER * self._counts + 2).astype(int))
            sizes = sizes + sizes.roll(len(sizes) // 2, 0) if has_parts else sizes
            with torch.no_grad():
                gaps = (values - self._sums(pieces, self._counts)[0]).abs()
                scales = (size + sizes.sum(1)).clamp(1e-300)[:, None]
                errors = ((gaps - noise).clamp(0) / scales).amax(0)
            is_open = errors > (accuracy - error).clamp(accuracy / 10) / len(errors)
            is_open &= error + errors.sum() > accuracy
            halves = pieces.take(is_open.cpu().numpy()).divided(np.array(2))
            more = (self._work - before) * len(halves.cells) / len(pieces.cells)
            is_open &= bool(level < _MOST_LEVELS and before + more < _MOST_POINTS)
            total, size = (
                total + values[:, ~is_open].sum(1),
                size + sizes[:, ~is_open].sum(1).detach(),
            )
            error, pieces = error + errors[~is_open].sum(), halves
            spread = spread + gaps[:, ~is_open].sum(1)
            if not is_open.any():
                break
        leeway = _LEEWAY
        if self._system.domain.stretches:  # where noise excuses nothing, as it has no bound
            error = ((spread + self._tails()) / size.clamp(1e-300)).amax()
            leeway = _UNBOUNDED_LEEWAY
        return Integral(total, error.item() if error > leeway * accuracy else 0.0)
