"""Gauss's rule for a function of a solution, on pieces that are halved until two rules agree."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from bwler.geometry._shapes import Primitive, Shape, bounds_of, depth_in
from bwler.geometry._solids import in_parts, on_surface
from bwler.pde._fluxes import off_face
from bwler.pde._jumps import SAME
from bwler.pde._residual import Residual
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver._thresholds import CLEARLY, MARGIN, MOST_EVALUATIONS, MOST_HALVINGS, ROUNDING
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._quadrature import MOST_POINTS, Pieces, Quadrature
from bwler.solver.mesh._mapping import Charted
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._moving import Carrier

# The better of two rules has this many times the points along an axis, and two more.
_FINER = 1.3
# An error this many times what was aimed at gets a warning. That is a hundred times the solution's.
_LEEWAY = 1e3
# Over an unbounded axis the estimate includes noise, which makes it about three times too high.
_UNBOUNDED_LEEWAY = 3 * _LEEWAY
# After more halvings, a piece's outer points would round onto its ends, where a pole may be.
_MOST_LEVELS = 45
# The points in one call, which bounds the memory of the integrand's intermediates.
_AT_A_TIME = 2e5
# An unbounded axis's gap is below this far out, from some 15 times the scale of its map on.
_FAR = 1 / 16
# Among shapes the variable is a sine of the parameter, which takes this many times the points.
_BY_SINES = 2.5


class WeightedPoints(NamedTuple):
    x: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    owners: np.ndarray  # each one's piece
    known: Charted | None = None


class Integral(NamedTuple):
    value: Tensor
    doubt: float  # the relative error if that is far above what was aimed at, and otherwise 0


class _Sums(NamedTuple):
    """Sums over the pieces that need no more halving. The first three are by output."""

    values: Tensor
    sizes: Tensor  # the integrals of the magnitudes
    gaps: Tensor  # the differences between the two rules
    error: Tensor  # relative, and without what noise explains


# From pieces and the node counts `(cells, axes)`, to the points of a rule on them.
CubatureRule = Callable[[Pieces, np.ndarray], WeightedPoints]


def in_cells(mesh: Mesh, pieces: Pieces, counts: np.ndarray) -> WeightedPoints:
    """The rule for cells that no shape cuts."""
    points, weights, normals = Quadrature.on(pieces, mesh, torch.device("cpu"), counts)
    owners = points.of_elements(np.arange(len(pieces.cells)))
    known = Charted(mesh.mapping, mesh.blocks[points.owners], points.chart)
    return WeightedPoints(
        points.coordinates(),
        weights,
        normals,
        owners,
        known if mesh.domain.is_solid and mesh.follows_outline_of(mesh.domain) else None,
    )


def _through_time(
    points: WeightedPoints, k: int, lower: float, upper: float, count: int
) -> WeightedPoints:
    """Repeats points in space at Gauss's points along axis k, or at the one time of a slice."""
    nodes, weights = roots_legendre(count if lower < upper else 1)
    times = np.repeat(lower + (upper - lower) * (nodes + 1) / 2, len(points.x))
    return WeightedPoints(
        np.insert(np.tile(points.x, (len(nodes), 1)), k, times, 1),
        np.outer(weights * (upper - lower or 1) / 2, points.weights).ravel(),
        np.tile(points.normals, (len(nodes), 1)),
        np.tile(points.owners, len(nodes)),
    )


def among_shapes(
    system: System,
    mesh: Mesh,
    surface: Primitive | None,
    contour: Shape | None,
    pieces: Pieces,
    counts: np.ndarray,
) -> WeightedPoints:
    """The rule for boxes that shapes cut, or for a `surface` of the domain or of `contour`."""
    domain = system.domain
    space = list(domain.space)
    shapes = [*dict.fromkeys([*domain.shapes, *system.outlines])]
    box = np.array(domain.ends)[space].T

    def is_inside(x: np.ndarray) -> np.ndarray:
        depth = domain.region.depth(x) if domain.region else np.ones(len(x))
        depth = depth if contour is None else np.minimum(depth, depth_in(contour, x))
        return (depth > 0) & ((box[0] <= x) & (x <= box[1])).all(1)

    parts = []
    for i, (cell, spans, across) in enumerate(zip(*pieces, strict=True)):
        lower, upper = mesh.lower[cell] + mesh.widths[cell] * (spans.T + 1) / 2
        in_space = (_BY_SINES * counts[cell, space]).astype(int).tolist()
        if surface is None:
            x, weights = in_parts(shapes, lower[space], upper[space], in_space)
            normals = np.tile(np.equal(space, across) * spans[across, 0], (len(x), 1))
            weights = weights * is_inside(x - SAME * np.ptp(box) * normals)
        else:
            x, weights, normals = on_surface(surface, shapes, lower[space], upper[space], in_space)
            step = SAME * np.ptp(bounds_of(surface), axis=0).min() / 2 * normals
            signs = 1.0 * is_inside(x - step) - is_inside(x + step)
            weights = weights * np.abs(signs)
            normals = normals * signs[:, None]
        kept = weights > 0
        points = WeightedPoints(x[kept], weights[kept], normals[kept], np.full(kept.sum(), i))
        for k in set(range(len(lower))) - set(space):
            points = _through_time(points, k, lower[k], upper[k], counts[cell, k])
        parts.append(points)
    columns = zip(*(part[:-1] for part in parts), strict=True)
    x, weights, normals, owners = map(np.concatenate, columns)
    return WeightedPoints(x, weights, normals, owners)


class Cubature:
    """Integrates over a bounded domain. `error` is the solution's relative error.

    If the fields are those of several samples, each output stands once for each of them.

    Attributes:
        carrier: It moves the points, if the gradients need that.
    """

    carrier: Carrier | None = None

    def __init__(
        self,
        system: System,
        integrand: Residual,
        fields: Fields,
        mesh: Mesh,
        rule: CubatureRule,
        error: float,
    ) -> None:
        self._system = system
        self._integrand = integrand
        self._fields = fields
        self._samples = len(fields.patches[0].coeffs) // len(system.fields)
        self._rule = rule
        self._error = max(error, ROUNDING)
        self._aim = max(error / MARGIN, ROUNDING)
        self._parts = -(-(_FINER * mesh.counts + 2) // MOST_POINTS).astype(int)
        self._counts = np.minimum(mesh.counts, int(MOST_POINTS / _FINER) - 2)
        self._points_used = 0

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).to(self._fields.device)

    def _values(self, points: WeightedPoints) -> tuple[Tensor, Tensor]:
        """Gives the integrand, and the noise that the solution's error makes in it."""
        domain = self._system.domain
        x = points.x.copy()
        if domain.space:  # each side of an interface or a slit has its own values
            x[:, domain.space] -= off_face(domain, domain.space) * points.normals
        at = self._tensor(x)
        samples = self._samples
        normals = self._tensor(points.normals)
        generator = np.random.default_rng(0)
        sample = functools.cache(lambda orders: self._fields.unchecked(at, orders, points.known))

        def exact(term: Term) -> Tensor:
            return sample(term[1])[:, term[0] :: len(self._system.fields)].T.flatten()

        def perturbed(term: Term) -> Tensor:
            values = exact(term).view(samples, -1)
            sizes = torch.nn.functional.pad(values.detach().abs(), (0, 1)).amax(1, keepdim=True)
            noise = self._tensor(generator.normal(0, self._error, len(x)))
            return (values + sizes * noise).flatten()

        def run(compute: Callable[[Term], Tensor]) -> Tensor:
            state = self._system.state(
                (), at.repeat(samples, 1), compute, normals.repeat(samples, 1)
            )
            if self.carrier is not None and torch.is_grad_enabled():
                state._moving(self.carrier.at(x, samples, points.known))
            outputs = self._integrand(state) if samples > 1 else with_limits(self._integrand, state)
            return (torch.stack(outputs) * state._measure).view(len(outputs) * samples, len(x))

        values = run(exact)
        with torch.no_grad():
            return values, (run(perturbed) - values).abs().nan_to_num(0, 0, 0)

    def _by_piece(self, pieces: Pieces, counts: np.ndarray) -> Tensor:
        """Integrates the integrand, its magnitude and its noise, as `(3, outputs, pieces)`."""
        sizes = np.where(pieces.is_free, counts[pieces.cells], 1).prod(1)
        batches = self._samples * sizes.cumsum() // _AT_A_TIME
        integrals = []
        for batch in (pieces.take(batches == i) for i in np.unique(batches)):
            points = self._rule(batch, counts)
            values, noise = self._values(points)
            terms = torch.stack([values, values.detach().abs(), noise])
            terms = terms * self._tensor(points.weights)
            zeros = terms.new_zeros(*terms.shape[:2], len(batch.cells))
            integrals.append(zeros.index_add(2, self._tensor(points.owners), terms))
            self._points_used += len(points.x)
        return torch.cat(integrals, 2)

    def _doubt(self, sums: _Sums) -> float:
        return sums.error.item() if sums.error > _LEEWAY * self._aim else 0.0

    def over(self, pieces: Pieces, is_complex: bool) -> Integral:
        """The outputs of a complex integrand are the real parts, and then the imaginary ones."""
        pieces = pieces.divided(self._parts[pieces.cells])
        sums = _Sums(*self._tensor(np.zeros((4, 1))))
        for level in range(_MOST_LEVELS + 1):
            used_before = self._points_used
            values, sizes, noise = self._by_piece(pieces, (_FINER * self._counts + 2).astype(int))
            sizes = (sizes + sizes.roll(len(sizes) // 2, 0) if is_complex else sizes).detach()
            with torch.no_grad():
                gaps = (values - self._by_piece(pieces, self._counts)[0]).abs()
                scales = (sums.sizes + sizes.sum(1)).clamp(1e-300)[:, None]
                errors = ((gaps - noise).clamp(0) / scales).amax(0)
            allowed = (self._aim - sums.error).clamp(self._aim / MARGIN) / len(errors)
            is_open = (errors > allowed) & (sums.error + errors.sum() > self._aim)
            halves = pieces.take(is_open.cpu().numpy()).divided(np.array(2))
            needed = (self._points_used - used_before) * len(halves.cells) / len(pieces.cells)
            is_open &= bool(level < _MOST_LEVELS and used_before + needed < MOST_EVALUATIONS)
            done = (x[..., ~is_open].sum(-1) for x in (values, sizes, gaps, errors))
            sums = _Sums(*map(torch.add, sums, done))
            if not is_open.any():
                break
            pieces = halves
        return Integral(sums.values, self._doubt(sums))


class UnboundedCubature(Cubature):
    """Over an unbounded axis, the solution's error would add up without bound.

    So an integrand that has fallen to the level of that error far out counts as zero.
    """

    def __init__(
        self,
        system: System,
        integrand: Residual,
        fields: Fields,
        mesh: Mesh,
        rule: CubatureRule,
        error: float,
    ) -> None:
        super().__init__(system, integrand, fields, mesh, rule, error)
        self._peaks = self._tensor(np.zeros((integrand.outputs, 1)))
        # For each doubling of the distance, the integral of the magnitudes that counted as zero.
        self._dropped = self._tensor(np.zeros((integrand.outputs, MOST_HALVINGS + 1)))

    def _values(self, points: WeightedPoints) -> tuple[Tensor, Tensor]:
        values, noise = super()._values(points)
        stretches = self._system.domain.stretches
        gap = self._tensor(np.min([x.gap(points.x[:, k]) for k, x in stretches.items()], 0))
        if not len(gap):
            return values, noise
        sizes = values.detach().abs()
        self._peaks = self._peaks.maximum(sizes.amax(1, keepdim=True))
        is_near = gap > _FAR
        is_signal = ~(sizes <= CLEARLY * self._error * self._peaks) & ~is_near
        is_kept = is_near | is_signal.any(1, keepdim=True)
        octaves = (-gap.log2()).clamp(0, MOST_HALVINGS).long()
        lost = torch.where(is_kept, 0, (sizes - noise).clamp(0) * self._tensor(points.weights))
        by_octave = torch.zeros_like(self._dropped).index_add(1, octaves, lost)
        self._dropped = self._dropped.maximum(by_octave)
        return values * is_kept, noise

    def _doubt(self, sums: _Sums) -> float:
        """Noise excuses nothing here. A tail is worth its nearest octave, as the rest is noise."""
        nearest = (self._dropped > 0).byte().argmax(1, keepdim=True)
        tails = self._dropped.gather(1, nearest)[:, 0]
        error = ((sums.gaps + tails) / sums.sizes.clamp(1e-300)).amax().item()
        return error if error > _UNBOUNDED_LEEWAY * self._aim else 0.0
