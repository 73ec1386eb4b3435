"""Fits the unknowns of a problem that, given them, has one solution.

Every trial solves the equations to the full, and Gauss-Newton moves only the unknowns. So noise in
the data cannot loosen the equations, and all of the forward solver's adaptivity applies.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from bwler.pde._data import Observation
from bwler.pde._system import System
from bwler.solver._strategy import forward
from bwler.solver._thresholds import NO_DIGIT
from bwler.solver.adapt._solver import Solver
from bwler.solver.inverse._matching import Matched
from bwler.solver.inverse._sensitivity import tangents
from bwler.solver.nonlinear._grids import GridSpec
from bwler.solver.nonlinear._start import Guess
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._moving_jumps import placing_jumps
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._verdict import Verdict

# The accuracy of the first trial, and the most trials.
_ROUGH, _MOST_TRIALS = 1e-4, 40
# With no `tol`, the last trials' accuracy is this share of the noise, within these bounds.
_BELOW_NOISE, _AIMS = 1e-5, (1e-11, 1e-7)
# A gain is lost in a trial's error below this many times that, and with no `tol` below the second
# share of a standard error. No gain below the third number is more than rounding.
_ABOVE_ERROR, _SIGNIFICANT, _LEAST_GAIN = 3, 1e-3, 1e-14
# A step that fails is cut by this factor, and given up below this share.
_CUT, _LEAST_SHARE = 4, 1e-3
# A step changes an unknown by at most this factor, until it has tried this often to change its
# sign.
_MOST_FACTOR, _SIGN_TRIES = 4.0, 3
# A combination of unknowns whose effect is below this share of theirs is lost in the solver's
# error.
_INDISTINCT = 1e-6
# A fit with a larger misfit may be a local minimum.
POOR_FIT = 0.3
# The first fit to the earliest data has them halved this often.
_HALVINGS = 4

_PLACES_A_JUMP = (
    "an unknown places a jump, which gives the fit no slope to follow. Smooth the jump, as with "
    "torch.sigmoid((s.x - s.a) / width)."
)

Fit = tuple[Solution, Verdict]


def at_data(system: System, fields: Fields) -> np.ndarray:
    """What is observed, over the size of its data."""
    parts = [
        fields(o.points.detach(), o.term[1])[:, o.term[0]] / system.unit(o)
        for o in system.observations
    ]
    return torch.cat(parts).cpu().numpy()


def observed(system: System) -> np.ndarray:
    return torch.cat([o.values.detach() / system.unit(o) for o in system.observations]).numpy()


def misfit(system: System, solution: Solution) -> float:
    """The root mean square, relative to the data."""
    with torch.no_grad():
        return float(np.sqrt(np.mean((at_data(system, solution._values) - observed(system)) ** 2)))


class _Trial(NamedTuple):
    unknowns: np.ndarray
    solver: Solver
    solution: Solution
    verdict: Verdict
    accuracy: float
    misfits: np.ndarray

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.mean(self.misfits**2)))

    @property
    def is_solved(self) -> bool:
        return self.solution.error_estimate < NO_DIGIT


class _Slopes(NamedTuple):
    """The SVD of the data's slopes in the unknowns, each scaled to unit length."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    lengths: np.ndarray
    free: np.ndarray  # whether the data leave each unknown open

    @classmethod
    def at(cls, trial: _Trial, system: System) -> "_Slopes":
        changes = tangents(trial.solver, trial.solution._values)
        slopes = np.stack([at_data(system, change) for change in changes], 1)
        lengths = np.linalg.norm(slopes, axis=0)
        # An unknown may move the solution, and yet not at the points observed.
        overall = np.array([max(p.coeffs.abs().max().item() for p in c.patches) for c in changes])
        sizes = max(p.coeffs.abs().max().item() for p in trial.solution._values.patches)
        is_cut = any(p.mesh.cut.any() for p in trial.solution._values.patches)
        seen = lengths > (0 if is_cut or not sizes else 1e-9 * overall / sizes)
        lengths = np.where(seen, lengths, 1)
        left, values, right = np.linalg.svd(slopes * seen / lengths, full_matrices=False)
        kept = values > max(_INDISTINCT, min(10 * trial.solution.error_estimate, 1e-3))
        free = (right[kept] ** 2).sum(0) < 1 - 1e-4
        return cls(left[:, kept], values[kept], right[kept], lengths, free)

    def step(self, misfits: np.ndarray) -> np.ndarray:
        return -(misfits @ self.left / self.values) @ self.right / self.lengths

    def standard_errors(self, trial: _Trial) -> np.ndarray:
        """From the scatter of the data about the fit, and from the solver's own error."""
        count = len(trial.misfits)
        spare = count - len(self.values)
        variance = trial.misfit**2 * count / spare if spare else 0.0
        variance += count * trial.solution.error_estimate**2
        spread = np.linalg.norm(self.right / self.values[:, None], axis=0) / self.lengths
        return np.where(self.free, math.inf, spread * math.sqrt(variance))


def undetermined(names: list[str]) -> Verdict:
    return Verdict(
        "not_unique",
        f"the data cannot determine {' and '.join(names)}: some change of "
        f"{'them' if len(names) > 1 else 'it'} leaves every observation as it is. Observe other "
        "places or fields, or fix a value.",
    )


def _places_a_jump(trial: _Trial) -> bool:
    """Whether an unknown does. The slopes would then leave out the jump's movement."""
    system, fields = trial.solver.system, trial.solution._values
    leaves = {name: x.detach().requires_grad_() for name, x in system.unknowns.items()}
    system = replace(system, unknowns=leaves)
    places = [x for residual in system.residuals for x in placing_jumps(system, residual, fields)]
    if not places:
        return False
    with torch.enable_grad():
        sums = [x.sum() for x in places]
    slopes = torch.autograd.grad(sums, [*leaves.values()], allow_unused=True, retain_graph=True)
    return any(slope is not None for slope in slopes)


def _fit(
    solver: Solver,
    grid: GridSpec | None,
    tol: float | None,
    initial: Guess | None,
    must_be_near: bool = False,
) -> Fit | None:
    """If it `must_be_near`, a guess that fits poorly is returned as it is."""
    system, names = solver.system, list(solver.system.unknowns)
    data = observed(system)

    def run(unknowns: np.ndarray, accuracy: float) -> _Trial:
        values = {
            n: torch.tensor(x, dtype=torch.float64, device="cpu")
            for n, x in zip(names, unknowns, strict=True)
        }
        own = replace(
            solver, system=replace(system, unknowns=values, observations=()), is_trial=True
        )
        solution, verdict = forward(own, grid, accuracy, initial)
        solution.unknowns = dict(zip(names, unknowns.tolist(), strict=True))
        return _Trial(
            unknowns, own, solution, verdict, accuracy, at_data(system, solution._values) - data
        )

    best = run(np.array([x.item() for x in system.unknowns.values()]), max(_ROUGH, tol or 0))
    if best.verdict.status in ("not_unique", "no_solution"):
        return None
    if not best.is_solved:
        return best.solution, best.verdict._replace(
            message=f"at the guess {best.solution.unknowns}, {best.verdict.message}"
        )
    if must_be_near and not best.misfit < POOR_FIT:
        return best.solution, Verdict("stalled", "the guess is far from the data.")
    if not names:
        return forward(best.solver, grid, tol, initial)

    if _places_a_jump(best):
        return best.solution, Verdict("stalled", _PLACES_A_JUMP)

    slopes, share, held = _Slopes.at(best, system), 1.0, np.zeros(len(names))
    for _ in range(_MOST_TRIALS):
        if not solver.is_trial:
            solver.monitor.rescue.best = lambda best=best: best.solution
        step = slopes.step(best.misfits)
        gain = np.linalg.norm(best.misfits @ slopes.left) / math.sqrt(len(data))
        # There is no use in solving far below the noise.
        noise = math.sqrt(max(best.misfit**2 - gain**2, 0))
        final = tol / _ABOVE_ERROR if tol else min(max(_AIMS[0], _BELOW_NOISE * noise), _AIMS[1])
        floor = max(_ABOVE_ERROR * best.solution.error_estimate, _LEAST_GAIN)
        negligible = final if tol else _SIGNIFICANT * best.misfit / math.sqrt(len(data))
        is_done = gain < max(floor, negligible) or share < _LEAST_SHARE
        if is_done and best.accuracy <= final * (1 if tol else _ABOVE_ERROR):
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(step / best.unknowns, nan=0, posinf=0, neginf=0)
        ratios[(ratios < 0) & (held >= _SIGN_TRIES)] = 0
        length = share / max(
            1, ratios.max() / (_MOST_FACTOR - 1), -ratios.min() / (1 - 1 / _MOST_FACTOR)
        )
        accuracy = (
            final if is_done else max(final, min(best.accuracy, 0.1 * gain * min(gain, 1e-2)))
        )
        trial = run(best.unknowns + length * step, accuracy)
        if trial.is_solved and trial.misfit < best.misfit + floor:
            held = np.where(ratios < -1, held + 1, held * (held >= _SIGN_TRIES))
            best, share = trial, min(2 * share, 1)
            # The slopes' error, times the noise, moves the fit.
            slopes = slopes if is_done and not tol else _Slopes.at(best, system)
        else:
            share /= _CUT
    else:
        share = 0

    solution, verdict = best.solution, best.verdict
    solution.standard_errors = dict(zip(names, slopes.standard_errors(best).tolist(), strict=True))
    if tol:  # the unknowns are that far from the best
        solution.error_estimate = max(solution.error_estimate, float(gain))
    if slopes.free.any():
        verdict = undetermined(
            [name for name, free in zip(names, slopes.free, strict=True) if free]
        )
    elif share < _LEAST_SHARE:
        verdict = Verdict(
            "stalled",
            f"the fit stalled at {solution.unknowns}, with a relative misfit of {best.misfit:.1e}. "
            "Give a closer guess.",
        )
    elif tol is None or solution.error_estimate <= tol:
        verdict = Verdict("converged")
    return solution, verdict


def _until(system: System, k: int, end: float) -> System:
    """The problem, and its data, up to an earlier time."""
    ends = system.domain.ends
    domain = replace(system.domain, ends=(*ends[:k], (ends[k][0], end), *ends[k + 1 :]))
    masks = [(o, o.points[:, k] <= end) for o in system.observations]
    early = (Observation(o.term, o.points[m], o.values[m]) for o, m in masks if m.any())
    return replace(system, domain=domain, observations=tuple(early))


def _on_ever_more_data(solver: Solver, k: int) -> Solver:
    """With guesses from fits to the earliest data. A long evolution's misfit has many valleys."""
    system = solver.system
    times = np.sort(np.concatenate([o.points[:, k].detach().numpy() for o in system.observations]))
    times, guesses = times[times > system.domain.ends[k][0]], system.unknowns
    for count in (len(times) >> halvings for halvings in range(_HALVINGS, 0, -1)):
        if count >= 2 * len(guesses):
            shorter = _until(replace(system, unknowns=guesses), k, float(times[count - 1]))
            if found := _fit(replace(solver, system=shorter, is_trial=True), None, _ROUGH, None):
                guesses = {
                    name: x.new_tensor(found[0].unknowns[name]) for name, x in guesses.items()
                }
    return replace(solver, system=replace(system, unknowns=guesses))


def fits_from(
    solver: Solver,
    grid: GridSpec | None,
    tol: float | None,
    initial: Guess | None,
    is_matched: bool,
) -> Iterator[Fit | None]:
    """A fit from the solver's guesses, and for an evolution a more careful one after that."""
    k = solver.system.time_axis if solver.system.unknowns else None
    yield _fit(solver, grid, tol, initial, must_be_near=is_matched and k is not None)
    if k is not None:
        yield _fit(_on_ever_more_data(solver, k), grid, tol, initial)


def best_fit(system: System, fits: Iterator[Fit | None]) -> Fit | None:
    """The first that is not poor, or else the best. None if the very first is."""
    found: list[tuple[float, Fit]] = []
    for fit in fits:
        if fit is None and not found:
            return None
        if fit is not None:
            gap = np.nan_to_num(misfit(system, fit[0]), nan=math.inf)
            if gap < POOR_FIT and fit[1].status != "stalled":
                return fit
            found.append((gap, fit))
    return min(found, key=lambda pair: pair[0])[1]


def fit_unknowns(
    solver: Solver,
    grid: GridSpec | None,
    tol: float | None,
    initial: Guess | None,
    matched: Matched | None,
) -> Fit | None:
    """From the data's guess, and if need be from the user's.

    None if the equations and conditions alone do not give one solution.
    """
    fits = fits_from(solver, grid, tol, initial, False)
    if matched is not None:
        own = replace(solver, system=replace(solver.system, unknowns=matched.unknowns))
        fits = itertools.chain(fits_from(own, grid, tol, initial, True), fits)
    return best_fit(solver.system, fits)
