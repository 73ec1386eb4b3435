"""Finds where the coefficients of the equations jump, by sampling them along lines."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.pde._chain import Chain, slopes
from bwler.pde._parts import wholes
from bwler.pde._residual import Residual
from bwler.pde._state import State, Term
from bwler.pde._system import System

# From one run of an equation and its outputs, to what is looked at along axis k.
Reading = Callable[[Chain, Sequence[Tensor], int], list[Tensor]]

# The sizes of terms at which data are looked at. The first shows sources, in whatever units, and
# the second coefficients.
CONSTANTS = 0.0, 0.3
# The lines along each axis, the samples on each, and the most jumps that are followed.
_LINES, _SAMPLES, _MOST_JUMPS = 9, 500, 2000
# An interval is cut into this many parts at a time, this often.
_SECTIONS, _LEVELS = 32, 10
# A jump is above the first share of the data, and stays within the second factor of its first size.
_LEAST, _STEADY = 1e-11, 30
# Jumps that are closer than this share of the box are at one place.
SAME = 1e-9
# A jump that lies across an axis is still at the same place this far to the side.
_ASIDE = 1e-6


def constant_terms(points: Tensor, size: float) -> Callable[[Term], Tensor]:
    """They differ, so that none cancel."""
    return lambda term: torch.full_like(points[:, 0], size * (1 + np.sin(hash(term) % 1000) / 3))


def _read(
    system: System, equation: Residual, reading: Reading, k: int, x: np.ndarray
) -> np.ndarray:
    """From points `(lines, count, axes)` to `(readings, lines, count)`, with NaN outside."""
    found, points = [], torch.from_numpy(x.reshape(-1, x.shape[-1])).to(equation.device)

    def function(state: State) -> Sequence[Tensor]:
        assert state._chain is not None
        found.extend(reading(state._chain, outputs := equation(state), k))
        return outputs

    inside = system.domain.clear_of_shapes(points)
    if inside.any():
        state = system.state((), points[inside], constant_terms(points[inside], CONSTANTS[1]))
        replace(equation, function=function, differentiates=True, needs_double=False)(state)
    values = np.full((len(found), len(points)), np.nan)
    for row, own in zip(values, found, strict=True):
        row[inside.cpu().numpy()] = own.detach().cpu().numpy()
    return values.reshape(len(found), *x.shape[:2])


def _closed_in(
    read: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, sizes: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """The first point past each jump, for those of the intervals `(count, 2, axes)` with one."""
    shares = np.linspace(0, 1, _SECTIONS + 1)[:, None]
    for _ in range(_LEVELS):
        if not len(ends):
            break
        x = ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1])
        x[:, -1] = ends[:, 1]
        steps = np.nan_to_num(np.diff(read(x)) / sizes, posinf=0, neginf=0)
        heights = np.abs(steps - np.median(steps, 2, keepdims=True)).max(0, initial=0)
        ends = np.take_along_axis(x, heights.argmax(1)[:, None, None] + [[0], [1]], 1)
        kept = (first / _STEADY < heights.max(1)) & (heights.max(1) < first * _STEADY)
        ends, first = ends[kept], first[kept]
    return ends[:, 1]


def spread(box: Domain, count: int) -> np.ndarray:
    """`(count, axes)`: points for lines to pass through, no two of which share a coordinate."""
    lower, upper = np.array(box.ends).T
    shares = np.tile((np.arange(count) + 0.45) / count, (len(lower), 1))
    return lower + np.random.default_rng(0).permuted(shares, axis=1).T * (upper - lower)


def largest(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The largest finite magnitude, which is safe to divide by."""
    return np.nan_to_num(np.abs(values), posinf=0).max(axes).clip(1e-300)


def _lines(box: Domain, k: int, through: np.ndarray) -> np.ndarray:
    """`(lines, samples, axes)`. Those through given points have a sample there."""
    lower, upper = np.array(box.ends).T
    bases = spread(box, _LINES if len(lower) > 1 else 1)
    bases = np.concatenate([bases, through[((lower <= through) & (through <= upper)).all(1)]])
    x = bases[:, None].repeat(_SAMPLES, 1)
    step = (upper[k] - lower[k]) / _SAMPLES
    x[..., k] = lower[k] + step * (
        np.arange(_SAMPLES) + ((bases[:, k, None] - lower[k]) / step % 1).clip(SAME)
    )
    # The first and the last are close to the walls, for a thin layer there.
    x[:, 0, k], x[:, -1, k] = lower[k] + SAME * step, upper[k] - SAME * step
    return x


def jumps_of(
    system: System, equation: Residual, reading: Reading, k: int, through: np.ndarray
) -> np.ndarray:
    box, read = system.domain, partial(_read, system, equation, reading, k)
    for shape in system.outlines:
        centre = np.mean(box.ends, 1)
        centre[list(box.space)] = [*map(box.stretches.chart_of, box.space, shape._bounds.mean(0))]
        through = np.vstack([through, centre])
    values = read(x := _lines(box, k, through))
    with np.errstate(invalid="ignore"):
        sizes = largest(values, (1, 2))[:, None, None]
        steps = np.diff(values) / sizes
        padded = np.pad(steps, ((0, 0), (0, 0), (1, 1)), "reflect")
        gaps = np.fmin(np.abs(steps - padded[..., :-2]), np.abs(steps - padded[..., 2:]))
        heights = np.nan_to_num(gaps, posinf=0).max(0, initial=0)
        around = np.pad(heights, ((0, 0), (2, 2)), "reflect")
        is_peak = heights > _LEAST + 2 * np.minimum(around[:, :-4], around[:, 4:])
        line, i = np.nonzero(is_peak)
        line, i = (own[np.argsort(-heights[is_peak])[:_MOST_JUMPS]] for own in (line, i))
        return _closed_in(read, np.stack([x[line, i], x[line, i + 1]], 1), sizes, heights[line, i])


def _fluxes(chain: Chain, outputs: Sequence[Tensor], k: int) -> list[Tensor]:
    return [step.flux for step in chain.steps if step.k == k]


def _with_fluxes(system: System) -> list[Residual]:
    return [e for e in system.equations if e.differentiates and e.has_data]


def flux_samples(system: System, k: int, points: np.ndarray) -> np.ndarray:
    """`(fluxes, points)`: those along axis k, for fields that are the same everywhere."""
    points = points.clip(*np.transpose(system.domain.ends))
    return np.vstack(
        [_read(system, e, _fluxes, k, points[None])[:, 0] for e in _with_fluxes(system)]
    )


def flux_jumps(system: System, through: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
    """For each axis, points `(count, axes)` just past where a flux along that axis jumps."""
    d = len(system.domain.names)
    given = np.reshape(through, (-1, d))
    found = [[given[:0]] for _ in range(d)]
    for equation, k in itertools.product(_with_fluxes(system), range(d)):
        found[k].append(points := jumps_of(system, equation, _fluxes, k, given))
        is_mixed = any(len(set(axes)) > 1 for axes in equation.nested)
        if len(points) and is_mixed and max(system.space_orders) > 2:
            raise NotImplementedError(
                f"{equation.label} has a jump at {system.domain.describe_point(points[0])} under "
                "derivatives along two axes, as a plate's twisting moment would. Its force on the "
                "interface is not matched, so smooth the jump, or write s.lap(k * s.lap(s.u))."
            )
    return [*map(np.concatenate, found)]


def is_slanted(system: System, k: int, jumps: np.ndarray) -> np.ndarray:
    """Which jumps along axis k leave their plane at once, though several lines met it there."""
    lengths = np.diff(system.domain.ends)[:, 0]
    across = SAME * lengths * (np.arange(len(lengths)) == k)
    aside = _ASIDE * lengths * np.isin(range(len(lengths)), system.domain.space) * (across == 0)

    def heights(points: np.ndarray) -> np.ndarray:
        below, above = (flux_samples(system, k, points + x) for x in (-across, across))
        return np.abs(above - below).sum(0)

    return np.maximum(heights(jumps + aside), heights(jumps - aside)) < heights(jumps) / 2


def on_shapes(system: System, points: np.ndarray) -> np.ndarray:
    """Which of them lie on the boundary of a shape that the residuals ask about."""
    x, reach = (
        system.domain.stretches.to_axes(points)[:, system.domain.space],
        SAME * np.abs(system.domain.ends).max(),
    )
    return np.any(
        [np.zeros(len(x), bool), *(np.abs(own._depth(x)) < reach for own in system.outlines)], 0
    )


def planes(box: Domain, k: int, places: np.ndarray, lines: int) -> list[float]:
    """The coordinates along axis k at which jumps lie on several of the lines, or on the only one.

    The others are on curves, which no break between cells can follow.
    """
    x, (lower, upper) = np.sort(places), box.ends[k]
    groups = np.split(x, np.flatnonzero(np.diff(x) > SAME * (upper - lower)) + 1)
    return [float(own[0]) for own in groups if len(own) >= min(lines, 2)]


class UnmatchedJumpError(ValueError):
    """A flux jumps where no row of a collocation scheme joins its two sides."""


def unmatched_jump(box: Domain, k: int, point: np.ndarray, remedy: str) -> ValueError:
    if k not in box.space:
        remedy = "Make what stands under the derivative in time a field of its own"
    return UnmatchedJumpError(
        f"what stands under a derivative in {box.names[k]} jumps at {box.describe_point(point)}, "
        f"where nothing makes its two sides match. {remedy}."
    )


def warn_about_form(system: System, equation: Residual) -> None:
    """If a coefficient of its highest derivatives jumps, as in k u″ typed for (k u′)′."""
    box = system.domain
    top = max(sum(orders[k] for k in box.space) for _, orders in equation.terms)

    def leading(chain: Chain, outputs: Sequence[Tensor], k: int) -> list[Tensor]:
        terms = [
            x
            for key, x in chain.given.items()
            if not isinstance(key, int) and key[1][k] and sum(key[1][j] for j in box.space) == top
        ]
        return [a for output in outputs for a in slopes(output, terms) if a is not None]

    for k in box.space if top > 1 and equation.has_data else ():
        if len(found := jumps_of(system, equation, leading, k, np.zeros((0, len(box.names))))):
            u, x = next(iter(wholes(system.fields))), box.names[k]
            form = f"s.div(k * s.grad(s.{u}))" if top == 2 else f"s.d(k * s.{u}_{x}{x}, {x}=2)"
            warnings.warn(
                f"in {equation.label}, a coefficient of the highest derivative jumps at "
                f"{box.describe_point(found[0])}, but stands outside the derivative. That form "
                f"does not conserve the flux: for two materials write {form}. If the slope itself "
                "is to be continuous, divide the equation by the coefficient.",
                stacklevel=3,
            )
            return
