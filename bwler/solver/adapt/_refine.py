"""From an attempt's error estimate to better axes: more nodes, or other panels."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler import ops
from bwler.axes import Axis, Chebyshev, Piecewise
from bwler.geometry._box import TIME
from bwler.pde._system import System
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.mesh._spectra import EPSILON, analysis, multiply, synthesis

# Coefficients below this, relative to the solution, are rounding noise.
NOISE = 8 * EPSILON
# Beyond this many vertices a polygon is a curve, and they get no breaks of their own.
_MOST_LANDMARKS = 16


class Indicator(NamedTuple):
    """For each panel of one axis."""

    error: np.ndarray  # its part of the relative L2 error that comes from this axis
    local: np.ndarray  # the same as a mean over the panel alone
    rate: np.ndarray  # how much the error's logarithm falls for each further node
    ends: np.ndarray  # (panels, 2): whether the error peaks at the lower end, and at the upper
    growth: np.ndarray  # the factor by which the error grows from the first time to the last


def _indicator(attempt: Attempt, k: int) -> Indicator:
    """The corrected solution has the coefficients that the attempt's own grid lacks."""
    estimate, n = attempt.estimate, attempt.grid.mesh.sizes[k]
    grid, mesh = estimate.jacobian.grid, estimate.jacobian.grid.mesh
    axis, gap = mesh.reference[k], max(2, n // 3)

    def from_mode(first: int) -> Tensor:
        matrix = (synthesis(axis)[:, first:] @ analysis(axis)[first:]).to(mesh.device)
        factors = [matrix if j == k else None for j in range(len(mesh.axes))]
        return multiply(estimate.values + estimate.correction, factors) / (estimate.size or 1.0)

    upper = from_mode(max(n - gap, 0))
    missing, longer = (grid.squares(x).sum(0).cpu().numpy() for x in (from_mode(n), upper))
    profile = upper.square().movedim((1, 2 + k), (0, 1)).flatten(2).sum(2).cpu().numpy()
    space = mesh.domain._space
    if estimate.unseen or (k in space and mesh.cut.any()):
        # Coefficients say nothing of a cut cell, or of data that no point has met. Residuals do.
        chosen, (before, after) = mesh.cut | estimate.unseen, estimate.misfits
        widths = (mesh.upper - mesh.lower)[:, space if k in space else [k]]
        share = ((mesh.upper - mesh.lower)[:, k] / widths.max(1)) ** (0 if estimate.unseen else 6)
        gain = np.where(estimate.unseen, 1, (before / after.clip(1e-300)).clip(1, 1e4))
        missing = np.where(chosen, before**2 * mesh.shares * share, missing)
        longer = np.where(chosen, missing * gain ** (2 * gap / (axis.n - n)), longer)
        profile[chosen] = 0

    def by_panel(x: np.ndarray) -> np.ndarray:
        sums = np.zeros((mesh.panels[k], *x.shape[1:]))
        np.add.at(sums, mesh.index[:, k], x)
        return sums

    error, peaks = np.sqrt(by_panel(missing)), by_panel(profile * mesh.shares[:, None])
    rate = np.log(by_panel(longer).clip(1e-300) / (error**2).clip(1e-300)) / (2 * gap)
    ends = peaks[:, [0, -1]] > np.maximum(3 * peaks.mean(1), peaks.max(1) / 3)[:, None]
    local = error / np.sqrt(by_panel(mesh.shares)).clip(1e-300)
    growth = np.ones_like(error)
    if TIME in (names := mesh.domain._names) and names[k] != TIME and not mesh.cut.any():
        first, last = (
            by_panel(
                upper.select(2 + names.index(TIME), i)
                .square()
                .movedim(1, 0)
                .flatten(1)
                .mean(1)
                .cpu()
                .numpy()
            )
            for i in (0, -1)
        )
        growth = np.sqrt(last / first.clip((10 * NOISE) ** 2)).clip(1, 1e4)
    return Indicator(error, local, rate.clip(1e-3), ends, growth)


def panel_nodes(system: System, k: int, goal: float) -> int:
    """The nodes in a panel: more for more digits, and fewer where a cell has many axes."""
    d, digits = len(system.domain._names), round(-math.log10(goal))
    usual = 20 if d == 1 else min(max(digits + 4, 9), 16) if d == 2 else min(max(digits + 2, 7), 12)
    if d == 2 and system.domain._region is not None:  # each split runs across the whole box
        usual = min(usual + 2, 16)
    return usual + 2 * max(system.order(k) - 2, 0)


class Refinement:
    """What an attempt tells about reaching the error `aim`."""

    def __init__(self, attempt: Attempt, goal: float) -> None:
        self.attempt, self.goal, self.axes = attempt, goal, attempt.grid.axes
        self.indicators = [_indicator(attempt, k) for k in range(len(self.axes))]
        self.errors = [float(np.linalg.norm(indicator.error)) for indicator in self.indicators]
        # The error can be far above what the coefficients show, since it spreads from its source.
        shown = math.hypot(*self.errors) / attempt.estimate.error
        self.is_polluted = shown < 0.02
        # The error that a panel may have.
        self.target = goal * min(max(shown, 0.01), 1) / 3
        if attempt.estimate.error > goal:
            self.target = min(self.target, max(s.error.max() for s in self.indicators) / 2)

    def look_ahead(self) -> None:
        """Takes the errors to be those of the next slab, if they go on growing as they have."""
        for k, indicator in enumerate(self.indicators):
            self.weigh(k, indicator.growth)

    def weigh(self, k: int, factors: np.ndarray) -> None:
        """Makes the error of each panel of axis k count for more."""
        s = self.indicators[k]
        self.indicators[k] = s._replace(error=s.error * factors, local=s.local * factors)

    def marked(self, k: int, target: float) -> np.ndarray:
        indicator, worst = self.indicators[k], max(s.error.max() for s in self.indicators)
        # What is far from resolved spoils the coefficients everywhere else.
        share = 0.05 if self.attempt.estimate.error > 1e-3 else 1e-4
        marked = indicator.error > max(target, share * worst)
        if self.is_polluted and self.attempt.estimate.error > self.goal:
            marked |= indicator.local > 0.2 * max(s.local.max() for s in self.indicators)
        breaks = np.array(self.axes[k]._breaks)
        # A panel needs many floats, and a width that a derivative can be divided by.
        least = np.maximum(
            1e4 * EPSILON * np.maximum(-breaks[:-1], breaks[1:]), 1e-30 * self.axes[k]._length
        )
        return marked & (indicator.local > NOISE) & (np.diff(breaks) > least)

    def wanted_nodes(self, k: int, target: float) -> int:
        """The nodes that a single panel would need if its coefficients kept falling as they do."""
        indicator, n = self.indicators[k], self.axes[k].n
        if indicator.error[0] > 1e-2 or (
            self.attempt.estimate.error > 0.1 and not self.attempt.grid.mesh.cut.any()
        ):
            return n + n // 2  # it does not resolve the solution at all yet
        more = math.log(max(indicator.error[0] / max(target, NOISE / 4), 2)) / indicator.rate[0]
        return n + math.ceil(more) + 1

    def better(self, k: int, target: float, may_grow: Callable[[Axis], bool]) -> Axis:
        """Axis k with more nodes, if `may_grow` allows the axis that would take, or else split."""
        axis, marked = self.axes[k], self.marked(k, target)
        if not marked.any():
            return axis
        if axis._panels > 1:
            return Piecewise(axis._panel.n, self._split(k, marked, target))
        wanted = self.wanted_nodes(k, target)
        # Coefficients often fall ever faster, so a forecast of a little too many gets its chance.
        step = min(wanted, 2 * axis.n, axis.n + max((wanted - axis.n) * 5 // 6, 12))
        step = wanted if self.attempt.estimate.error > 0.1 and wanted <= 2 * axis.n else step
        # With no derivative along it, a long axis costs far less than panels do.
        if (
            self.attempt.grid.system.order(k) == 0
            and wanted < 12 * axis.n
            and may_grow(longer := axis._resized(min(wanted, 4 * axis.n)))
        ):
            return longer
        if axis.n < 12 or (
            wanted < (3.5 + axis.periodic) * axis.n
            and may_grow(axis._resized(max(step, wanted * 2 // 3)))
        ):
            return axis._resized(step)
        return self.into_panels(k)

    def _split(self, k: int, marked: np.ndarray, target: float) -> list[float]:
        indicator, breaks = self.indicators[k], list(self.axes[k]._breaks)
        corners = self._landmarks(k, only_corners=True)
        for p in np.flatnonzero(marked):
            lower, upper = breaks[p], breaks[p + 1]
            is_slow = indicator.rate[p] < 0.45
            ends = indicator.ends[p] | (np.isin([lower, upper], corners) & is_slow)
            # Towards a singular end the panels shrink geometrically.
            steps = [1 / 4] + [1 / 16] * bool(is_slow and indicator.error[p] > 100 * target)
            shares = steps * bool(ends[0]) + [1 - step for step in steps] * bool(ends[1])
            breaks += [lower + share * (upper - lower) for share in shares or [1 / 2]]
        return sorted(set(breaks))

    def _landmarks(self, k: int, only_corners: bool = False) -> list[float]:
        domain, axis = self.attempt.grid.system.domain, self.axes[k]
        found = [
            s._landmarks
            for s in domain._shapes
            if only_corners < len(s._landmarks) <= _MOST_LANDMARKS
        ]
        if k not in domain._space or not found:
            return []
        marks = np.unique(np.concatenate(found)[:, domain._space.index(k)])
        marks = marks[np.diff(marks, prepend=-np.inf) > 1e-6 * axis._length]
        return [
            x for x in marks.tolist() if min(x - axis.lower, axis.upper - x) > 1e-6 * axis._length
        ]

    def into_panels(self, k: int) -> Piecewise:
        """Panels that hold the present solution about as well as its one long axis does."""
        axis, n = self.axes[k], panel_nodes(self.attempt.grid.system, k, self.goal)
        breaks = [axis.lower, *(self._landmarks(k) or [axis.lower + axis._length / 2]), axis.upper]
        for _ in range(0 if self.attempt.grid.system.domain._region else 5):
            pairs = list(itertools.pairwise(breaks))
            rough = self.truncation(k, n, pairs) > self.errors[k]
            rough |= self.attempt.estimate.error > 1e-3 and n * len(pairs) < min(axis.n, 64) - n
            breaks = sorted(
                breaks
                + [(a + b) / 2 for (a, b), is_rough in zip(pairs, rough, strict=True) if is_rough]
            )
        return Piecewise(n, breaks)

    def truncation(self, k: int, n: int, panels: list[tuple[float, float]]) -> np.ndarray:
        """The relative L2 error that n nodes on each of some panels would leave."""
        estimate = self.attempt.estimate
        mesh, probe = estimate.jacobian.grid.mesh, Chebyshev(n + 4)
        values = mesh.to_grid(estimate.values + estimate.correction) / (estimate.size or 1.0)
        for j, axis in enumerate(mesh.axes):
            if j != k:
                root = (axis._quadrature() / axis._length).sqrt().to(mesh.device)
                values = values * root.reshape(-1, *[1] * (len(mesh.axes) - 1 - j))
        ends = np.array(panels)
        x = ends[:, :1] + np.diff(ends) * (1 + probe._nodes().numpy()) / 2
        x = x.clip(ends[:, :1], np.nextafter(ends[:, 1:], ends[:, :1]))
        samples = ops.bary_interp(values.movedim(k + 1, -1), mesh.tensor(x.ravel()), mesh.axes[k])
        coeffs = samples.reshape(-1, len(panels), probe.n) @ analysis(probe)[n:].T.to(mesh.device)
        return np.sqrt(
            coeffs.square().sum((0, 2)).cpu().numpy()
            / 2
            * np.diff(ends)[:, 0]
            / mesh.axes[k]._length
        )

    def merged(self, k: int, axis: Axis, target: float, fixed: list[float]) -> Axis:
        """`axis` without those of the attempt's breaks that the solution no longer needs."""
        old, new = self.axes[k]._breaks, axis._breaks
        triples = [
            t
            for t in zip(new, new[1:], new[2:], strict=False)
            if set(t) <= set(old) and t[1] not in fixed
        ]
        if not triples or self.attempt.grid.system.domain._region is not None:
            return axis
        errors = self.truncation(k, axis._panel.n, [(a, c) for a, _, c in triples])
        dropped: set[float] = set()
        for i in np.argsort(errors):
            lower, middle, upper = triples[i]
            if errors[i] < max(
                target, NOISE * math.sqrt((upper - lower) / axis._length)
            ) and not dropped & {lower, upper}:
                dropped.add(middle)
        kept = [x for x in new if x not in dropped]
        return Piecewise(axis._panel.n, kept) if len(kept) > 2 else axis
