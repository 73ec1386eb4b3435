"""Finer meshes for a gradient, from the coefficients of a tangent that shows its error."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import CLEARLY, PATIENCE, ROUGH, SAFETY, TINY
from bwler.solver.adapt._indicators import NOISE, Indicators, indicators, root_mean_square
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import cheap_modes, grown, longest_at_once
from bwler.solver.adapt._task import Task
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.solution._fields import Fields
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._remesh import Remesher, series_of


def _shares(fields: Fields) -> np.ndarray:
    """Each step's part of the whole time."""
    volumes = np.array([mesh.chart_lengths for mesh in fields.meshes])
    volumes = (volumes / volumes.max(0)).prod(1)
    return volumes / volumes.sum()


def _sketched(fields: Fields, count: int) -> Fields:
    """A few random mixtures stand for a batch, so that its fields need not come to the host."""
    fields = fields.detached()
    samples = len(fields.coeffs[0]) // count
    if samples <= PATIENCE:
        return fields
    weights = fields.coeffs[0].new_tensor(np.random.default_rng(0).normal(size=(samples, PATIENCE)))
    mixtures = (torch.tensordot(weights.T, x.unflatten(0, (-1, count)), 1) for x in fields.coeffs)
    return fields.holding([x.flatten(0, 1) for x in mixtures])


def _of_size_one(fields: Fields, count: int) -> list[Tensor]:
    """Scales each of so many fields, over all the samples together."""
    fields = _sketched(fields, count)
    squares = np.zeros(count)
    for share, patch in zip(_shares(fields), fields.patches, strict=True):
        by_field = patch.coeffs.unflatten(0, (-1, count)).unbind(1)
        squares += [share * root_mean_square(patch.mesh, x) ** 2 for x in by_field]
    sizes = np.sqrt(squares).clip(ROUGH * math.sqrt(squares.max()) + TINY)
    return [x / x.new_tensor(np.resize(sizes, len(x)))[:, None] for x in fields.coeffs]


def _never_fewer(signs: Indicators) -> Indicators:
    """The solution may need the nodes that the tangent does not."""
    return replace(signs, tails=np.full_like(signs.tails, np.inf))


def whole_error(tangent: Fields, count: int) -> float:
    """The relative error of a tangent on one mesh, from its own coefficients."""
    (mesh,) = tangent.meshes
    return SAFETY * indicators(mesh, mesh, _of_size_one(tangent, count)[0], True).total


def finer_mesh(task: Task, mesh: Mesh, fields: Fields, tangent: Fields, gain: float) -> Mesh:
    """Refines a mesh for an error that is `gain` times smaller. The others have more nodes."""
    system = task.system
    count = len(system.fields)
    x = torch.cat([_of_size_one(own, count)[0] for own in (tangent, fields)])
    signs = _never_fewer(indicators(mesh, tangent.meshes[0], x, system.is_steady))
    tol = signs.total / gain
    allowed = threshold(signs, tol, signs.total or 1.0)
    chosen = marked(signs, allowed, signs.total)
    longer = None
    if len(mesh) == 1 and mesh.domain.region is None:
        longest = partial(longest_at_once, task)
        longer = grown(
            system, signs, chosen, allowed / 2, signs.total, longest, cheap_modes(task, mesh)
        )
    nodes = NodeCounts.of(system, mesh, task.tol)
    finer = longer or (refined(signs, chosen, allowed, nodes) if chosen.any() else mesh)
    return enriched(mesh) if mesh.covers(finer) else finer


class _Step(NamedTuple):
    """The errors of a tangent in one step, relative to its size over the whole time."""

    mesh: Mesh
    share: float
    in_time: float
    rate: float  # how much the logarithm of its series in time falls with each term
    in_space: Indicators
    series: Tensor


class Steps:
    """What the coefficients of a tangent show of its error in each step.

    Attributes:
        error: That of them all.
    """

    def __init__(self, task: Task, tangent: Fields) -> None:
        evolution = Evolution.of(task.system)
        assert evolution is not None
        self._task = task
        self._evolution = evolution
        scaled = tangent.holding(_of_size_one(tangent, len(task.system.fields)))
        self._steps = [*map(self._step, scaled.patches, _shares(tangent))]
        for i in range(len(self._steps) - 1):
            self._note_kink(i)
        squares = (x.share * (x.in_time**2 + x.in_space.total**2) for x in self._steps)
        self.error = math.sqrt(sum(squares))

    def _remesher(self, allowed: float) -> Remesher:
        task, evolution = self._task, self._evolution
        features = task.survey.features(task.tol)
        return Remesher(evolution.instant, evolution.k, allowed, False, features, 1.0)

    def _step(self, patch: GridFunction, share: float) -> _Step:
        k = self._evolution.k
        mesh = patch.mesh
        in_space = mesh.with_counts(np.where(np.arange(len(mesh.bases)) == k, 1, mesh.counts))
        series = series_of(patch, in_space, k)
        weights = series.new_tensor(in_space.shares.repeat(in_space.counts.prod(1)))
        squares = (series.square().sum(1) @ weights).cpu().numpy()
        tails = np.sqrt(squares[::-1].cumsum()[::-1]) + TINY
        last = max(len(tails) - 2, 0)
        first = max(last - PATIENCE, min(last, 1))
        rate = math.log(tails[first] / tails[last]) / max(last - first, 1)
        signs = self._remesher(1.0).assess(in_space, in_space, series.flatten(0, 1), 1)
        is_in_space = np.arange(len(mesh.bases)) != k
        signs = _never_fewer(replace(signs, local=signs.local * is_in_space))
        in_time = tails[last] * math.exp(-2 * min(rate, 2))
        if rate < 1 / 2 and tails[last] > NOISE and not self._is_layer(mesh):
            in_time = tails[last] * len(tails) / math.sqrt(share)  # a kink's error lasts
        return _Step(mesh, share, in_time, rate, signs, series)

    def _is_first(self, mesh: Mesh) -> bool:
        """Whether a step begins at the start or at a jump."""
        evolution = self._evolution
        begin = (mesh.lower if evolution.begin < evolution.end else mesh.upper)[0, evolution.k]
        return begin in {evolution.begin, *self._task.survey.breakpoints[evolution.k]}

    def _is_layer(self, mesh: Mesh) -> bool:
        return len(mesh.bases) > 1 and self._is_first(mesh)

    def _note_kink(self, i: int) -> None:
        """One that lies between a step's end and its next node shows as a jump in the slope."""
        k = self._evolution.k
        early, late = self._steps[i : i + 2]
        pair = {-1.0: late, 1.0: early}
        is_alike = np.array_equal(early.in_space.mesh.counts, late.in_space.mesh.counts)
        time = early.mesh.upper[0, k]
        if not is_alike or time in self._task.survey.breakpoints[k] or len(early.series) < PATIENCE:
            return
        slopes, noise = [], 0.0
        for side, step in pair.items():
            n = step.series.new_tensor(range(len(step.series)))
            length = step.mesh.upper[0, k] - step.mesh.lower[0, k]
            slopes.append(torch.tensordot(side ** (n + 1) * 2 * n**2 / length, step.series, 1))
            noise += root_mean_square(step.in_space.mesh, step.series[-2:].flatten(0, 1)) / length
        jump = root_mean_square(early.in_space.mesh, slopes[1] - slopes[0]) / len(n) ** 2
        for j, step in enumerate((early, late) if jump > CLEARLY * noise else (), i):
            error = jump * (step.mesh.upper[0, k] - step.mesh.lower[0, k]) / math.sqrt(step.share)
            self._steps[j] = step._replace(in_time=max(step.in_time, error), rate=0.0)

    def _breaks(self, step: _Step, allowed: float) -> np.ndarray:
        """Shares of the step. After a start or a jump, a series that falls slowly shows a layer."""
        if step.in_time <= max(allowed, NOISE):
            return np.array([0.0, 1.0])
        terms = step.mesh.most[self._evolution.k]
        count = math.ceil((SAFETY * step.in_time / allowed) ** (SAFETY / (terms + 1)))
        breaks = np.linspace(0, 1, min(count * (1 + (step.rate < 1 / 2)), 2 * PATIENCE) + 1)
        is_graded = step.rate < 1 and self._is_first(step.mesh)
        graded = breaks[1] * 0.5 ** np.arange(1, 2 * PATIENCE * is_graded)
        breaks = np.union1d(breaks, graded)
        return breaks if self._evolution.begin < self._evolution.end else 1 - breaks[::-1]

    def finer(self, gain: float) -> Iterator[Mesh]:
        """The meshes of steps on which its error should be `gain` times smaller."""
        evolution = self._evolution
        k = evolution.k
        for step in self._steps:
            allowed = self.error / gain / SAFETY / math.sqrt(min(step.share * len(self._steps), 1))
            mesh = step.in_space.mesh
            if step.in_space.total > allowed:
                mesh = self._remesher(allowed).refined(step.in_space) or mesh
            mesh = mesh.with_counts(
                np.where(np.arange(len(mesh.bases)) == k, step.mesh.most[k], mesh.counts)
            )
            yield from parts_in_time(mesh, k, self._breaks(step, allowed))


def parts_in_time(mesh: Mesh, k: int, shares: Sequence[float] | np.ndarray) -> Iterator[Mesh]:
    lower, upper = mesh.lower[0, k], mesh.upper[0, k]
    times = np.unique([lower, *(lower + (upper - lower) * np.array(shares[1:-1])), upper])
    return (mesh.spanning(k, *ends) for ends in itertools.pairwise(times))
