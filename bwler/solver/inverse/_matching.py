"""A first guess at the unknowns from the data alone, by gradient matching (Varah, 1982).

The observed fields are smoothed, and put into the equations. The unknowns, and any fields that are
not observed, then make those hold as well as they can. No equation is solved, so the misfit has
none of the valleys that an oscillating or chaotic solution gives it.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.pde._residual import differentiable
from bwler.pde._state import Term
from bwler.pde._system import System
from bwler.solver._thresholds import (
    MARGIN,
    MOST_STEPS,
    NEGLIGIBLE,
    ROUGH,
    TWO_DIGITS,
    UNRESOLVED,
)
from bwler.solver.adapt._history import USABLE
from bwler.solver.discretise._rows import linearised
from bwler.solver.inverse._splines import DEGREE, SmoothingSplines
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.time._evolution import Evolution
from bwler.solver.verify._search import thinned

# The most data that are smoothed. The equations are matched at under half as many points.
_MOST_DATA = 10_000


class Matched(NamedTuple):
    """A guess at the unknowns and the fields. `noise` is about the fields' relative error."""

    unknowns: dict[str, Tensor]
    splines: SmoothingSplines
    coeffs: np.ndarray  # (fields, size)
    noise: float

    def fields(self, points: Tensor) -> Tensor:
        matrix = self.splines.matrix(points.cpu().numpy(), (0,) * points.shape[1])
        return torch.from_numpy(matrix @ self.coeffs.T).to(points.device)


class _Matching:
    """The equations on smoothed data, as a least-squares problem.

    The variables are the coefficients of each field that is not `known`, and the unknowns.
    """

    def __init__(
        self,
        system: System,
        splines: SmoothingSplines,
        known: dict[int, np.ndarray],
        points: np.ndarray,
    ) -> None:
        count = len(system.fields)
        self.system = replace(system, fields=(*system.fields, *system.unknowns), unknowns={})
        self.splines = splines
        self.known = known
        free = [f for f in range(len(self.system.fields)) if f not in known]
        ends = np.cumsum([0, *(splines.size if f < count else 1 for f in free)])
        self.slices = {f: slice(*ends[i : i + 2]) for i, f in enumerate(free)}
        self.size = int(ends[-1])
        self._count = count
        self.placed = [(equation, points) for equation in system.equations]
        if (evolution := Evolution.of(system)) is not None:
            k = evolution.k
            first = np.unique(points[:, list(system.domain.space)], axis=0)
            step = (splines.upper[k] - splines.lower[k]) / splines.intervals[k]
            if splines.lower[k] - step <= evolution.begin <= splines.upper[k] + step:
                first = np.insert(first, k, evolution.begin, 1)
                self.placed += [(start, first) for start in evolution.starts if start.where is None]
        self._matrix = functools.cache(lambda i, orders: splines.matrix(self.placed[i][1], orders))

    def _basis(self, i: int, term: Term) -> sparse.csr_array:
        if term[0] < self._count:
            return self._matrix(i, term[1])
        return sparse.csr_array(np.ones((len(self.placed[i][1]), 1)))

    def _sample(self, i: int, term: Term, x: np.ndarray) -> np.ndarray:
        coeffs = self.known[term[0]] if term[0] in self.known else x[self.slices[term[0]]]
        return self._basis(i, term) @ coeffs

    def _rows(self, i: int, x: np.ndarray) -> list[tuple[Tensor, dict[Term, Tensor]]]:
        residual, points = self.placed[i]
        at = torch.from_numpy(points).to(residual.device)

        def compute(term: Term) -> Tensor:
            return torch.from_numpy(self._sample(i, term, x)).to(at).requires_grad_()

        with differentiable():
            return linearised(residual, self.system.state(residual.faces[0], at, compute))

    def _weight(self, coefficients: dict[Term, Tensor], x: np.ndarray) -> float:
        """One over the size of the leading term: the highest derivative, first of all in time."""
        names = self.system.domain.names
        field_terms = [term for term in coefficients if term[0] < self._count]
        if not field_terms:
            return 0.0
        leading = max(
            field_terms, key=lambda t: (TIME in names and t[1][names.index(TIME)], sum(t[1]))
        )
        size = math.sqrt(np.square(self._sample(0, leading, x)).mean())
        return 1 / (coefficients[leading].norm().item() * size or 1)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The rows, their Jacobian, and their weights."""
        values = []
        blocks = []
        weights = []
        for i in range(len(self.placed)):
            for output, coefficients in self._rows(i, x):
                row = {
                    f: sparse.csr_array((len(output), s.stop - s.start))
                    for f, s in self.slices.items()
                }
                for term, a in coefficients.items():
                    if term[0] in row:
                        row[term[0]] += sparse.diags_array(a.cpu().numpy()) @ self._basis(i, term)
                values.append(output.cpu().numpy())
                blocks.append(sparse.hstack(list(row.values())))
                weights.append(np.full(len(output), self._weight(coefficients, x)))
        return np.concatenate(values), sparse.vstack(blocks, "csr"), np.concatenate(weights)


class _LevenbergMarquardt:
    """An `Iteration` on the variables of a `_Matching`."""

    def __init__(self, matching: _Matching, x: np.ndarray) -> None:
        self.matching = matching
        self.x = x
        self.damping = ROUGH**2
        self.rows, self.jacobian, self.weights = matching.linearise(x)

    @property
    def misfit(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.rows * self.weights), nan=math.inf))

    def step(self) -> float | None:
        """Gives the share of the misfit that a step removes, and moves only if it is positive."""
        misfit = self.misfit
        scaled = sparse.diags_array(self.weights) @ self.jacobian
        gram = scaled.T @ scaled
        if not math.isfinite(misfit + gram.sum()):
            return None
        diagonal = gram.diagonal()
        damped = gram + sparse.diags_array(self.damping * diagonal + (diagonal == 0))
        trial = self.x - splu(sparse.csc_array(damped)).solve(scaled.T @ (self.rows * self.weights))
        rows, jacobian, weights = self.matching.linearise(trial)
        if not (left := float(np.linalg.norm(rows * self.weights))) < misfit:
            return 0.0
        self.x = trial
        self.rows = rows
        self.jacobian = jacobian
        self.weights = weights
        return 1 - left / misfit

    def judge(self, step: float) -> Outcome:
        if 0 < step < UNRESOLVED and self.damping <= ROUGH**2:
            return Outcome.CONVERGED
        self.damping = max(self.damping / MARGIN, NEGLIGIBLE) if step else MARGIN * self.damping
        return Outcome.FAILED if self.damping > ROUGH**-2 else Outcome.UNFINISHED


def _data(system: System) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Gives the observed points and values of each field that has enough data."""
    by_field = {}
    for field in range(len(system.fields)):
        of_field = [o for o in system.observations if o.term[0] == field and not any(o.term[1])]
        if of_field:
            table = torch.cat([torch.cat([o.points, o.values[:, None]], 1) for o in of_field])
            rows = table.detach().numpy()
            rows = thinned(rows[np.lexsort(rows.T[::-1])], _MOST_DATA)
            if all(len(np.unique(column)) >= 2 * DEGREE for column in rows.T):
                by_field[field] = rows[:, :-1], rows[:, -1]
    return by_field


def _points(splines: SmoothingSplines, data: Sequence[np.ndarray]) -> np.ndarray:
    if len(splines.intervals) == 1:
        return np.linspace(splines.lower, splines.upper, 2 * splines.size)
    return thinned(np.concatenate(data), _MOST_DATA * 2 // 5)


def _best_variables(
    matching: _Matching, hidden: np.ndarray, guesses: np.ndarray
) -> np.ndarray | None:
    """Minimises the misfit from the guesses, and gives the best variables.

    Until the equations hold to two digits, it also tries far smaller and far larger guesses.
    """
    misfit = math.inf
    best = None
    for start in guesses, ROUGH * guesses, np.copysign(TWO_DIGITS, guesses), guesses / ROUGH:
        with np.errstate(all="ignore"):
            search = _LevenbergMarquardt(matching, np.append(hidden, start))
            newton(search, 2 * MOST_STEPS)
            if search.misfit < misfit / 2:
                misfit = search.misfit
                best = search.x
        if misfit < TWO_DIGITS:
            break
    return best


def _suits_splines(system: System) -> bool:
    is_short = sum(equation.outputs for equation in system.equations) < len(system.fields)
    is_smooth_enough = np.max(system.orders) < DEGREE
    return bool(system.unknowns) and is_smooth_enough and not (is_short or system.domain.stretches)


def _usable(fits: dict[int, tuple[np.ndarray, float]]) -> dict[int, np.ndarray]:
    """Gives the coefficients of the splines that foretell the data which were held out."""
    return {field: coeffs for field, (coeffs, miss) in fits.items() if miss < USABLE}


def match(system: System) -> Matched | None:
    """Guesses the unknowns. Gives None if the data are too few or too noisy to differentiate."""
    data = _data(system)
    count = len(system.fields)
    if not data or not _suits_splines(system):
        return None
    splines = SmoothingSplines.over(max((points for points, _ in data.values()), key=len))
    smoothed = {field: splines.fit(*samples) for field, samples in data.items()}
    known = _usable(smoothed)
    if not known or (len(known) < count and len(splines.intervals) > 1):
        return None
    matching = _Matching(system, splines, known, _points(splines, [data[f][0] for f in known]))
    hidden = np.tile(next(iter(known.values())), count - len(known))
    guesses = np.array([*map(float, system.unknowns.values())])
    if (x := _best_variables(matching, hidden, guesses)) is None:
        return None
    values = zip(system.unknowns.items(), x[len(hidden) :].tolist(), strict=True)
    coeffs = [known[f] if f in known else x[matching.slices[f]] for f in range(count)]
    unknowns = {name: guess.new_tensor(value) for (name, guess), value in values}
    return Matched(unknowns, splines, np.stack(coeffs), max(smoothed[f][1] for f in known))
