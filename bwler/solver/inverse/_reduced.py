"""Fits the unknowns of a problem that, given them, has one solution.

Every trial solves the equations to the full, and Gauss-Newton moves only the unknowns. So noise in
the data cannot loosen the equations, and all of the forward solver's adaptivity applies.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.pde._data import Observation
from bwler.pde._inputs import shapes_in, shapes_of
from bwler.pde._random_points import random_points
from bwler.pde._system import System
from bwler.solver._forward import forward
from bwler.solver._thresholds import (
    HALF_DIGITS,
    MARGIN,
    MOST_STEPS,
    NEGLIGIBLE,
    NO_DIGIT,
    PATIENCE,
    ROUGH,
    ROUNDING,
    TWO_DIGITS,
    UNRESOLVED,
)
from bwler.solver.adapt._history import USABLE
from bwler.solver.adapt._task import Task
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._slopes import NoSlopeError, at_data, slopes_of
from bwler.solver.nonlinear._given_grids import GridSpec
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.verify._residuals import MOST_SAMPLES
from bwler.solver.verify._status import WARN_ABOVE, Status

# With no `tol`, the last trials' accuracy is this share of the noise.
_BELOW_NOISE = 1e-5
# A gain is lost in a trial's error below this many times that.
_ABOVE_ERROR = 3
# A step changes an unknown by at most this factor, and one that fails is cut by it.
_MOST_FACTOR = 4.0
# An unknown may change its sign once the steps have asked for that this often.
_SIGN_TRIES = 3


def observed(system: System) -> np.ndarray:
    return torch.cat([o.values.detach() / system.unit(o) for o in system.observations]).numpy()


def misfit(system: System, fields: Fields) -> float:
    """Gives the root mean square of the fields' distance from the data, relative to the data."""
    with torch.no_grad():
        return float(
            np.sqrt(np.mean((at_data(system, fields).cpu().numpy() - observed(system)) ** 2))
        )


class _FitTrial(NamedTuple):
    unknowns: np.ndarray
    task: Task
    result: Result
    accuracy: float
    misfits: np.ndarray

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.mean(self.misfits**2)))

    @property
    def is_solved(self) -> bool:
        return self.result.error < NO_DIGIT


def _largest(fields: Fields) -> float:
    """Gives the largest value at some random points. A cut cell's coefficients would not tell."""
    points, _ = random_points(fields.domain, (), MOST_SAMPLES, torch.Generator().manual_seed(0))
    return fields.unchecked(points.to(fields.device), (0,) * points.shape[1]).abs().max().item()


class _Sensitivities(NamedTuple):
    """The SVD of the Jacobian of the observations in the unknowns, with columns of unit length."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    lengths: np.ndarray
    free: np.ndarray  # whether the data leave each unknown open

    @classmethod
    def at(cls, trial: _FitTrial, system: System) -> "_Sensitivities":
        jacobian, changes = slopes_of(trial.task, trial.result.values, system, trial.accuracy)
        lengths = np.linalg.norm(jacobian, axis=0)
        # An unknown may move the solution, and yet not at the points observed.
        overall = np.array([_largest(change) for change in changes])
        size = _largest(trial.result.values)
        seen = lengths > (HALF_DIGITS / MARGIN * overall / size if size else 0)
        lengths = np.where(seen, lengths, 1)
        left, values, right = np.linalg.svd(jacobian * seen / lengths, full_matrices=False)
        # A combination of unknowns with a smaller effect is lost in the solver's error.
        kept = values > max(WARN_ABOVE, min(MARGIN * trial.result.error, ROUGH))
        free = (right[kept] ** 2).sum(0) < 1 - UNRESOLVED
        return cls(left[:, kept], values[kept], right[kept], lengths, free)

    def step(self, misfits: np.ndarray) -> np.ndarray:
        return -(misfits @ self.left / self.values) @ self.right / self.lengths

    def covariance(self, trial: _FitTrial) -> np.ndarray:
        """Estimates that of the unknowns from the data's scatter and the solve's error."""
        count = len(trial.misfits)
        degrees = count - len(self.values)
        variance = trial.misfit**2 * count / degrees if degrees else 0.0
        variance += count * trial.result.error**2
        root = self.right / self.values[:, None] / self.lengths
        found = np.where(self.free[:, None] | self.free, math.nan, variance * root.T @ root)
        return np.where(np.diag(self.free), math.inf, found)


def undetermined(names: list[str]) -> Status:
    return Status(
        "not_unique",
        f"the data cannot determine {' and '.join(names)}: some change of "
        f"{'them' if len(names) > 1 else 'it'} leaves every observation as it is. Observe other "
        "places or fields, or fix a value.",
    )


def at_unknowns(system: System, unknowns: dict[str, Tensor]) -> System:
    """With no observations. The unknowns may place the shapes that its residuals make."""
    system = replace(system, unknowns=unknowns, observations=())
    if not system.shapes or set(shapes_in(system)) == set(system.outlines):
        return system
    moved = system.with_each(lambda r: replace(r, shapes=shapes_of(system, r)))
    is_followed = system.domain.region is not None and system.domain.region.inner
    return replace(moved, domain=system.domain.following(moved.shapes if is_followed else ()))


class _UnknownsSearch:
    """An `Iteration`: Gauss-Newton on the unknowns, with a forward solve for each step."""

    def __init__(
        self, task: Task, grid: GridSpec | None, tol: float | None, guess: Guess | None
    ) -> None:
        self.task = task
        self.grid = grid
        self.tol = tol
        self.guess = guess
        self.names = list(task.system.unknowns)
        self.data = observed(task.system)
        start = np.array([x.item() for x in task.system.unknowns.values()])
        self.best = self._trial(start, max(UNRESOLVED, tol or 0))
        self.share = 1.0  # the share of the next step that is taken
        self.sign_tries = np.zeros(len(self.names))

    def _trial(self, unknowns: np.ndarray, accuracy: float) -> _FitTrial:
        numbers = dict(zip(self.names, unknowns.tolist(), strict=True))
        tensors = {name: torch.tensor(x, **EXACT) for name, x in numbers.items()}
        task = replace(self.task, system=at_unknowns(self.task.system, tensors), is_trial=True)
        result = forward(task, self.grid, accuracy, self.guess)._replace(unknowns=numbers)
        misfits = at_data(self.task.system, result.values).cpu().numpy() - self.data
        return _FitTrial(unknowns, task, result, accuracy, misfits)

    @functools.cached_property
    def sensitivities(self) -> _Sensitivities:
        return _Sensitivities.at(self.best, self.task.system)

    @property
    def gain(self) -> float:
        """The part of the misfit that a step could remove."""
        removable = np.linalg.norm(self.best.misfits @ self.sensitivities.left)
        return float(removable) / math.sqrt(len(self.data))

    @property
    def _last_accuracy(self) -> float:
        """The accuracy of the last trials. There is no use in solving far below the noise."""
        if self.tol:
            return self.tol / _ABOVE_ERROR
        noise = math.sqrt(max(self.best.misfit**2 - self.gain**2, 0))
        return min(max(MARGIN * NEGLIGIBLE, _BELOW_NOISE * noise), WARN_ABOVE / MARGIN)

    @property
    def _floor(self) -> float:
        """The change of the misfit below which it is only the solve's error."""
        return max(_ABOVE_ERROR * self.best.result.error, 2 * ROUNDING)

    @property
    def _has_arrived(self) -> bool:
        """Whether no step is worth taking. With no `tol`, a share of a standard error will do."""
        enough = self._last_accuracy
        if not self.tol:
            enough = ROUGH * self.best.misfit / math.sqrt(len(self.data))
        return self.gain < max(self._floor, enough) or self.share < ROUGH

    @property
    def is_finished(self) -> bool:
        allowed = self._last_accuracy * (1 if self.tol else _ABOVE_ERROR)
        return self._has_arrived and self.best.accuracy <= allowed

    def step(self) -> bool:
        """Says whether the step was taken."""
        best = self.best
        gain = self.gain
        has_arrived = self._has_arrived
        if not self.task.is_trial:
            self.task.monitor.rescue.best = lambda: best.result
        step = self.sensitivities.step(best.misfits)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(step / best.unknowns, nan=0, posinf=0, neginf=0)
        may_cross = self.sign_tries >= _SIGN_TRIES
        ratios[(ratios < 0) & may_cross] = 0
        excess = max(1, ratios.max() / (_MOST_FACTOR - 1), -ratios.min() / (1 - 1 / _MOST_FACTOR))
        needed = 0.0 if has_arrived else min(best.accuracy, gain * min(gain, TWO_DIGITS) / MARGIN)
        unknowns = best.unknowns + self.share / excess * step
        try:
            trial = self._trial(unknowns, max(self._last_accuracy, needed))
        except ValueError:
            if not self.task.system.shapes:
                raise
            return False  # the step has made a shape impossible
        if not (trial.is_solved and trial.misfit < best.misfit + self._floor):
            return False
        self.sign_tries = np.where(ratios < -1, self.sign_tries + 1, self.sign_tries * may_cross)
        self.best = trial
        if self.tol or not has_arrived:  # stale sensitivities, times noise, move the fit
            self.sensitivities = _Sensitivities.at(trial, self.task.system)
        return True

    def judge(self, step: bool) -> Outcome:
        self.share = min(2 * self.share, 1) if step else self.share / _MOST_FACTOR
        if not self.is_finished:
            return Outcome.UNFINISHED
        return Outcome.FAILED if self.share < ROUGH else Outcome.CONVERGED

    def result(self, is_converged: bool) -> Result:
        best = self.best
        sensitivities = self.sensitivities
        tol = self.tol
        covariance = sensitivities.covariance(best)
        errors = dict(zip(self.names, np.sqrt(np.diag(covariance)).tolist(), strict=True))
        # With a `tol`, the distance of the unknowns from the best ones counts too.
        error = max(best.result.error, self.gain * bool(tol))
        status = best.result.status
        if sensitivities.free.any():
            status = undetermined([*itertools.compress(self.names, sensitivities.free)])
        elif not is_converged:
            status = Status(
                "stalled",
                f"the fit stalled at {best.result.unknowns}, with a relative misfit of "
                f"{best.misfit:.1e}. Give a closer guess.",
            )
        elif tol is None or error <= tol:
            status = Status("converged")
        method = f"{best.result.method} Gauss-Newton fitted the unknowns, with a solve a step."
        return best.result._replace(
            status=status,
            error=error,
            standard_errors=errors,
            method=method,
            covariance=covariance,
            fitted=best.task.system,
        )


def _fit(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    must_be_near: bool = False,
) -> Result | None:
    """Fits the unknowns from one guess. Gives None if the problem has no one solution there.

    If the guess `must_be_near`, one that fits poorly is returned as it is.
    """
    search = _UnknownsSearch(task, grid, tol, guess)
    first = search.best
    result = search.best.result
    if result.status.name in ("not_unique", "no_solution"):
        return None
    if not first.is_solved:
        message = f"at the guess {result.unknowns}, {result.status.message}"
        return result._replace(status=Status(result.status.name, message))
    if must_be_near and not first.misfit < USABLE:
        return result._replace(status=Status("stalled", "the guess is far from the data."))
    if not search.names:
        return forward(first.task, grid, tol, guess)
    del first, result  # with their factors
    try:
        return search.result(search.is_finished or newton(search, MOST_STEPS) is Outcome.CONVERGED)
    except NoSlopeError as error:
        message = f"the fit has no slope to follow, since a solve cannot be differentiated {error}."
        return search.best.result._replace(status=Status("stalled", message))


def _until(system: System, k: int, end: float) -> System:
    """The problem, and its data, up to an earlier time."""
    ends = system.domain.ends
    domain = replace(system.domain, ends=(*ends[:k], (ends[k][0], end), *ends[k + 1 :]))
    masks = [(o, o.points[:, k] <= end) for o in system.observations]
    early = (Observation(o.term, o.points[m], o.values[m]) for o, m in masks if m.any())
    return replace(system, domain=domain, observations=tuple(early))


def _on_ever_more_data(task: Task, k: int) -> Task:
    """Gives the task with guesses from fits to ever more of the earliest data.

    The misfit of a long evolution has many valleys.
    """
    system = task.system
    times = np.sort(np.concatenate([o.points[:, k].detach().numpy() for o in system.observations]))
    times = times[times > system.domain.ends[k][0]]
    guesses = system.unknowns
    for count in (len(times) >> halvings for halvings in range(PATIENCE, 0, -1)):
        if count >= 2 * len(guesses):
            shorter = _until(replace(system, unknowns=guesses), k, float(times[count - 1]))
            if result := _fit(replace(task, system=shorter, is_trial=True), None, UNRESOLVED, None):
                guesses = {name: x.new_tensor(result.unknowns[name]) for name, x in guesses.items()}
    return replace(task, system=replace(system, unknowns=guesses))


def fits_from(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    is_matched: bool,
) -> Iterator[Result | None]:
    """Yields a fit from the task's guesses, and for an evolution a more careful one after that."""
    k = task.system.time_axis if task.system.unknowns else None
    yield _fit(task, grid, tol, guess, must_be_near=is_matched and k is not None)
    if k is not None:
        yield _fit(_on_ever_more_data(task, k), grid, tol, guess)


def best_fit(system: System, fits: Iterator[Result | None]) -> Result | None:
    """Gives the first fit that is not poor, or else the best. None if the first fit is None."""
    poor_fits: list[tuple[float, Result]] = []
    for fit in fits:
        if fit is None and not poor_fits:
            return None
        if fit is not None:
            gap = np.nan_to_num(misfit(system, fit.values), nan=math.inf)
            has_no_digit = fit.status.name == "inaccurate" and fit.error > NO_DIGIT
            if gap < USABLE and fit.status.name != "stalled" and not has_no_digit:
                return fit
            poor_fits.append((gap, fit))
    return min(poor_fits, key=lambda pair: pair[0])[1]


def fit_unknowns(
    task: Task,
    grid: GridSpec | None,
    tol: float | None,
    guess: Guess | None,
    matched: Matched | None,
) -> Result | None:
    """Fits the unknowns from the data's guess, and if need be from the user's.

    Gives None if the equations and conditions alone do not give one solution.
    """
    fits = fits_from(task, grid, tol, guess, False)
    if matched is not None:
        from_data = replace(task, system=replace(task.system, unknowns=matched.unknowns))
        fits = itertools.chain(fits_from(from_data, grid, tol, guess, True), fits)
    return best_fit(task.system, fits)
