"""The modes on one mesh, as an attempt of the adaptive loop. A finer one gives their error."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import EPSILON
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._indicators import Indicators, root_mean_square
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.eigen._arnoldi import SAME, Spectrum
from bwler.solver.eigen._pencil import Pencil
from bwler.solver.linear._chords import Factored
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._gauss_newton import Fit
from bwler.solver.verify._estimate import SAFETY, Estimate
from bwler.solver.verify._residuals import FALSE_SOURCE, WEAKER, Misfits, imbalance
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._verdict import Verdict

# An eigenvalue below this share of the distance to the next counts as zero, with that as its size.
_ZERO = 1e-3
# Eigenvalues are one if they differ by less than this many times their errors.
_APART = 10
# In a cut cell, the finer mesh is taken to have this share of the error.
_CUT_GAIN = 0.05
# The relative error where the meshes disagree altogether.
_LOST = 2.0


@dataclass
class Search:
    """What the attempts share. `step` is a change of the eigenvalue that matters."""

    guess: complex
    count: int
    degree: int
    step: float
    accuracy: float
    shift: complex
    radius: float = 0.0  # from the guess to the farthest eigenvalue wanted, once that is known


class Found(NamedTuple):
    """A mode's eigenvalue and error, and those that it cannot be told from, itself among them."""

    value: complex
    error: float  # relative, of both
    uncertainty: float  # of the eigenvalue
    cluster: np.ndarray


def _unit(mode: Tensor, grid: Collocation) -> Tensor:
    size = grid.norm(mode)
    return mode / size if 0 < size < math.inf else torch.zeros_like(mode)


def _fields(pencil: Pencil, spectrum: Spectrum, count: int) -> tuple[Tensor, float]:
    """`(modes, fields, size)`, and the worst imbalance among the first `count`.

    A real problem's conjugate pair gives its two parts. A mode is zero where the solve finds
    nothing, as it may with the factor of a singular problem.
    """
    vectors = spectrum.vectors
    if pencil.dtype is float:
        vectors = np.where(spectrum.values.imag[:, None] < 0, vectors.imag, vectors.real)
    modes, worst = [], 0.0
    for mode, left in map(pencil.solve, vectors):
        modes.append(unit := _unit(mode, pencil.grid))
        if len(modes) <= count and unit.any():
            worst = max(worst, imbalance(pencil.jacobian, unit, left * unit.norm() / mode.norm()))
    return torch.stack(modes), worst


def times(factor: complex, fields: Tensor) -> Tensor:
    """A number times fields `(..., parts, size)`, which are complex unless it is real."""
    if not factor.imag:
        return factor.real * fields
    turned = torch.stack([-fields[..., 1::2, :], fields[..., ::2, :]], -2).flatten(-3, -2)
    return factor.real * fields + factor.imag * turned


def _projected(mode: Tensor, others: Tensor, grid: Collocation) -> Tensor:
    """Onto their span, over the domain."""
    if grid.system.is_complex:
        others = torch.cat([others, times(1j, others)])
    samples = [
        torch.cat([(points.values(x) * w.sqrt()).flatten() for points, w in grid.quadrature])
        .cpu()
        .numpy()
        for x in (mode, *others)
    ]
    mixture = np.linalg.lstsq(np.stack(samples[1:], 1), samples[0], rcond=None)[0]
    return torch.tensordot(mode.new_tensor(mixture), others, 1)


class Modes(Attempt):
    """`fields` are scaled, and of size 1. The fit has the first of them."""

    def __init__(
        self,
        search: Search,
        pencil: Pencil,
        spectrum: Spectrum,
        on_finer: Callable[[GridFunction], tuple[Pencil, Spectrum]],
        monitor: Monitor,
    ) -> None:
        self._search, self._on_finer = search, on_finer
        self.spectrum = spectrum
        self.fields, self._imbalance = _fields(pencil, spectrum, search.count)
        self.count, units = min(search.count, len(self.fields)), pencil.jacobian.units
        fit = Fit(self.fields[0] * units, pencil.jacobian, pencil.factor, True)
        super().__init__(fit, monitor)
        self.patch = GridFunction(self.grid.mesh, (self.fields[: self.count] * units).flatten(0, 1))
        self.found: list[Found] = []

    @functools.cached_property
    def _own_indicators(self) -> Indicators:
        mesh, x = self.grid.mesh, self.fields[: self.count].flatten(0, 1)
        return self._indicate(mesh, x, root_mean_square(mesh, x) / math.sqrt(self.count))

    def skip_estimate_above(self, tol: float) -> bool:
        return not math.isnan(self.spectrum.beyond) and super().skip_estimate_above(tol)

    @property
    def is_traceable(self) -> bool:
        return False

    @functools.cached_property
    def estimate(self) -> Estimate:
        search, mesh, values = self._search, self.grid.mesh, self.spectrum.values
        self._monitor.progress.show(mesh, "estimating the error")
        _ = self.not_unique  # the last use of the factor, which makes room for the finer one
        self.release()
        pencil, spectrum = self._on_finer(self.patch)
        fine, (better, unbalanced) = pencil.grid, _fields(pencil, spectrum, search.count)
        # With a condition too many, the least squares have eigenvalues that the problem has not.
        stubborn = self._imbalance if unbalanced > self._imbalance / 2 else 0.0
        own = fine.mesh.packed(mesh.padded(self.patch.coeffs)).view(-1, *fine.shape)
        own = own / pencil.jacobian.units
        own = torch.stack([_unit(x, fine) for x in own])

        gaps = np.abs(values[:, None] - spectrum.values)
        partners = dict(zip(*linear_sum_assignment(gaps[: self.count]), strict=True))
        guess, corrections, floor = search.guess, [], max(stubborn / WEAKER, EPSILON)
        for i, mode in enumerate(own):
            j, value = partners.get(i, 0), values[i]
            # One that only the finer mesh has may be nearer to the guess.
            nearer = abs(value - guess) - abs(spectrum.values[min(i, len(better) - 1)] - guess)
            is_matched = i in partners and not math.isnan(self.spectrum.beyond + spectrum.beyond)
            error = max(gaps[i, j], nearer) if is_matched and mode.any() else math.inf
            is_zero = abs(value) <= _ZERO * spectrum.beyond < math.inf
            size = spectrum.beyond if is_zero else abs(value) or pencil.step
            width = max(_APART * error, SAME * search.accuracy * size)
            cluster = np.abs(spectrum.values - spectrum.values[j]) <= width
            if pencil.dtype is float:
                cluster |= np.abs(spectrum.values.conj() - spectrum.values[j]) <= width
            corrections.append(_projected(mode, better[cluster], fine) - mode)
            both = max(SAFETY * error / size, SAFETY * fine.norm(corrections[-1]), floor)
            same = np.flatnonzero(np.abs(values - value) <= width)
            self.found.append(Found(value, both, max(SAFETY * error, EPSILON * size), same))
        error = max(found.error for found in self.found)
        squares = fine.squares(torch.cat(corrections)).sum(0)
        before = Misfits(np.sqrt(squares / mesh.shares), math.sqrt(squares.sum()))
        return Estimate(
            error=min(error, _LOST) if self.count == search.count else _LOST,
            floor=floor,
            before=before,
            misfit=before.overall,
            after=Misfits(_CUT_GAIN * before.by_cell, _CUT_GAIN * before.overall),
            unseen=False,
            is_violated=stubborn > max(FALSE_SOURCE, error),
            measure=Measure(own.new_ones(1, 1), 1.0),
            values=own.flatten(0, 1),
            correction=torch.cat(corrections),
            jacobian=pencil.jacobian,
            factored=Factored(pencil.jacobian, torch.clone),
        )

    def verdict(self, tol: float | None) -> Verdict:
        if freedom := self.not_unique:
            return Verdict("not_unique", f"every number is an eigenvalue: {freedom.message}")
        if math.isnan(self.spectrum.beyond) or self.estimate.is_violated:
            remedy = "Check that no condition is one too many, or give a closer guess"
            return Verdict("no_solution", f"no eigenvalue was found. {remedy}.")
        return Verdict.of_error(self.estimate.error, tol, "Refining does not lower it")
