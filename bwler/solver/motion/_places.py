"""The displacements of the places along an axis at which cells end: walls, and jumps across it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import filled, leaf, leaves_of, pointwise_root, pulled
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Primitive, bounds_of, fixed, graph_of, level_on
from bwler.pde._jumps import SAME
from bwler.pde._substitutes import substituted
from bwler.solver._thresholds import HALF_DIGITS, ROUGH
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._motion import Moved
from bwler.solver.motion._switches import OnFace, PointSet
from bwler.solver.verify._search import LINES


class Claim(NamedTuple):
    """Some knots should have these displacements.

    Attributes:
        rows: For those of a residual, the switch that asks for each.
    """

    knots: np.ndarray
    shifts: Tensor
    rows: np.ndarray = np.zeros(0, int)


def change_of(x: Tensor) -> Tensor:
    """Zero, with the graph of x."""
    finite = x.where(x.isfinite(), 0)
    return finite - finite.detach()


def matches(domain: Domain, k: int, knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The index of the knot at each coordinate in the chart, or -1."""
    gaps = np.abs(np.subtract.outer(x, knots))
    return np.where(gaps.min(1) < SAME * np.ptp(domain.ends[k]), gaps.argmin(1), -1)


def of_bounds(posed: Domain, k: int, knots: np.ndarray) -> Claim:
    numbers = posed.graphs.numbers
    shifts = knots[:2] * 0 if numbers is None else change_of(substituted(numbers)[k])
    return Claim(np.array([0, len(knots) - 1]), torch.as_tensor(shifts, device="cpu"))


def of_interval(domain: Domain, shape: Primitive, knots: np.ndarray) -> Claim:
    """The ends of a shape on a line."""
    (k,) = domain.space
    ends = bounds_of(shape)
    index = matches(domain, k, knots, np.array([domain.stretches.chart_of(k, x) for (x,) in ends]))
    x = torch.from_numpy(ends[index >= 0])
    if (numbers := graph_of(shape)) is not None and len(x):
        x = pointwise_root(
            lambda x, numbers: level_on(shape, numbers, x, ends)[:, None], x, [substituted(numbers)]
        )
    return Claim(index[index >= 0], change_of(x[:, 0]))


class _Shifted(Moved):
    """Only the coordinates change, so that it adds no triggers to those of a residual."""

    def factors(self, orders: Orders) -> dict[Orders, Any]:
        return {orders: 1}


def shifted_switches(
    run: OnFace, sample: PointSet, axes: Sequence[int], shifts: Tensor, rows: np.ndarray
) -> Tensor:
    """A switch at each of the first points, once those have moved by `(points, axes)`."""
    padded = torch.nn.functional.pad(shifts, (0, 0, 0, len(sample.points) - len(shifts)))
    ones = torch.ones_like(padded[:, 0])
    slides = {k: (shift, ones) for k, shift in zip(axes, padded.T, strict=True)}
    switches = run(sample, _Shifted(run.system.domain, slides, None))[1].switches
    used, places = np.unique(rows, return_inverse=True)
    stacked = torch.stack([switches[row].values.double() for row in used])
    return stacked[places.tolist(), [*range(len(rows))]]


def zeros_of(run: OnFace, k: int, x: np.ndarray, normals: Tensor | None) -> tuple[np.ndarray, ...]:
    """Finds the switches that vanish at each point: their rows, those points, and which move."""
    lower, upper = run.system.domain.ends[k]
    aside = x.copy()
    aside[:, k] += SAME * (upper - lower) * np.where(2 * x[:, k] < lower + upper, 1, -1)
    both = None if normals is None else normals.repeat(2, 1)
    if (placed := run.at(np.concatenate([x, aside]), both)) is None:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool)
    sample, applies = placed
    recorder = run(sample)[1]
    here, there = np.split(recorder.stacked()[:, : len(applies)], 2, axis=1)
    with np.errstate(invalid="ignore"):
        is_zero = (np.abs(here) < np.abs(there - here)) & applies.reshape(2, -1).all(0)
    rows, points = np.nonzero(is_zero)
    return rows, points, np.array([bool(recorder.switches[row].operands) for row in rows], bool)


def of_switches(
    run: OnFace, k: int, knots: np.ndarray, handles: Sequence[Tensor]
) -> Iterator[Claim]:
    """Each switch that vanishes at a knot claims it, on each of several lines."""
    is_on_shape = isinstance(run.face, Primitive) and k in run.system.domain.space
    if is_on_shape or k in dict(fixed(run.face)):
        return
    x, normals = run.random(LINES if len(run.system.domain.names) > 1 else 1)
    owners = np.arange(len(knots)).repeat(len(x))
    x = np.tile(x, (len(knots), 1))
    x[:, k] = knots[owners]
    normals = None if normals is None else normals.repeat(len(knots), 1)
    rows, points, moves = zeros_of(run, k, x, normals)
    still = torch.zeros(len(rows), dtype=torch.float64, device="cpu")
    if moves.any():
        chosen = points[moves]
        placed = run.at(x[chosen], None if normals is None else normals[chosen.tolist()])
        assert placed is not None

        def switches(shifts: Tensor) -> Tensor:
            return shifted_switches(run, placed[0], [k], shifts, rows[moves])[:, None]

        zeros = leaf(placed[0].points.new_zeros(len(chosen), 1))
        (slopes,) = filled(pulled([switches(zeros)], [zeros], [zeros.new_ones(())]), [zeros])
        has_slope = (slopes[:, 0].nan_to_num(0, 0, 0) != 0).cpu()
        shifts = pointwise_root(switches, zeros, [], handles)[:, 0].cpu()[has_slope]
        yield Claim(owners[chosen][has_slope.numpy()], shifts, rows[moves][has_slope.numpy()])
    yield Claim(owners[points[~moves]], still[: (~moves).sum()], rows[~moves])


def settled(claims: Sequence[Claim], count: int) -> tuple[Tensor, Tensor]:
    """Gives each knot the displacement of its first claim, and by how much each claim is missed."""
    knots = np.concatenate([claim.knots for claim in claims])
    shifts = torch.cat([claim.shifts for claim in claims])
    claimed, firsts = map(torch.from_numpy, np.unique(knots, return_index=True))
    found = shifts.new_zeros(count).index_put((claimed,), shifts[firsts])
    return found, shifts - found[torch.from_numpy(knots)]


def _slopes(x: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Those of an uneven sum of its entries."""
    weights = x.new_tensor(np.random.default_rng(0).uniform(1, 2, x.shape))
    return filled(pulled([x], inputs, [weights]), inputs)


def relative_slope(x: Tensor, beside: Tensor, inputs: Sequence[Tensor]) -> float:
    """How much x changes with any of the inputs, for a given change of another tensor."""
    slopes, others = (
        [slope.abs().max().item() for slope in _slopes(y, inputs) if slope.numel()]
        for y in (x, beside)
    )
    rounding = max(others, default=0.0) * ROUGH
    return max((a / (b + rounding or 1) for a, b in zip(slopes, others, strict=True)), default=0.0)


def stays_zero(gaps: Tensor, beside: Tensor, handles: Sequence[Tensor]) -> bool:
    """Two handles may come from one tensor of the user's, and so move as one."""
    if not gaps.requires_grad or relative_slope(gaps, beside, handles) < HALF_DIGITS:
        return True
    return relative_slope(gaps, beside, leaves_of([gaps])) < HALF_DIGITS
