"""The modes on one mesh, as a level of the adaptive loop. A finer one gives their error."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import CLEARLY, EPSILON, MARGIN, ROUGH, SAFETY
from bwler.solver.adapt._indicators import Indicators, root_mean_square
from bwler.solver.adapt._level import Level
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.eigen._arnoldi import SAME, Eigenpairs
from bwler.solver.eigen._pencil import Pencil
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.nonlinear._gauss_newton import NewtonResult
from bwler.solver.verify._estimate import FALSE_SOURCE, Correction, Estimate
from bwler.solver.verify._residuals import Misfits
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._status import Status


@dataclass
class Search:
    """What the levels share. `step` is a change of the eigenvalue that matters."""

    guess: complex
    count: int
    degree: int
    step: float
    accuracy: float
    shift: complex
    radius: float = 0.0  # from the guess to the farthest eigenvalue wanted, once that is known


class Eigenvalue(NamedTuple):
    """A mode's eigenvalue and error, and those that it cannot be told from, itself among them."""

    value: complex
    error: float  # relative, of both
    uncertainty: float  # of the eigenvalue
    cluster: np.ndarray


def _unit(mode: Tensor, discretisation: Discretisation) -> Tensor:
    size = discretisation.norm(mode)
    return mode / size if 0 < size < math.inf else torch.zeros_like(mode)


def _fields(pencil: Pencil, spectrum: Eigenpairs, count: int) -> tuple[Tensor, float]:
    """Gives the modes `(modes, fields, size)`, and the worst imbalance among the first `count`.

    A real problem's conjugate pair gives its two parts. A mode is zero where the solve finds
    nothing, as it may with the factor of a singular problem.
    """
    vectors = spectrum.vectors
    if pencil.dtype is float:
        vectors = np.where(spectrum.values.imag[:, None] < 0, vectors.imag, vectors.real)
    modes = []
    worst = 0.0
    for mode, left in map(pencil.solve, vectors):
        modes.append(unit := _unit(mode, pencil.discretisation))
        if len(modes) <= count and unit.any():
            left = left * unit.norm() / mode.norm()
            worst = max(worst, pencil.discretisation.imbalance(pencil.jacobian, unit, left))
    return torch.stack(modes), worst


def times(factor: complex, fields: Tensor) -> Tensor:
    """A number times fields `(..., parts, size)`, which are complex unless it is real."""
    if not factor.imag:
        return factor.real * fields
    turned = torch.stack([-fields[..., 1::2, :], fields[..., ::2, :]], -2).flatten(-3, -2)
    return factor.real * fields + factor.imag * turned


def _projected(mode: Tensor, others: Tensor, discretisation: Discretisation) -> Tensor:
    """Projects a mode onto the span of others, in the norm over the domain."""
    if discretisation.system.is_complex:
        others = torch.cat([others, times(1j, others)])
    samples = [
        torch.cat(
            [(points.values(x) * w.sqrt()).flatten() for points, w in discretisation.quadrature]
        )
        .cpu()
        .numpy()
        for x in (mode, *others)
    ]
    mixture = np.linalg.lstsq(np.stack(samples[1:], 1), samples[0], rcond=None)[0]
    return torch.tensordot(mode.new_tensor(mixture), others, 1)


class Modes(Level):
    """The level of an eigenproblem. `fields` are its scaled modes, and `solved` has the first."""

    def __init__(
        self,
        search: Search,
        pencil: Pencil,
        spectrum: Eigenpairs,
        on_finer: Callable[[GridFunction], tuple[Pencil, Eigenpairs]],
        monitor: Monitor,
    ) -> None:
        self._search = search
        self._on_finer = on_finer
        self.spectrum = spectrum
        self.fields, self._imbalance = _fields(pencil, spectrum, search.count)
        self.count = min(search.count, len(self.fields))
        units = pencil.jacobian.units
        first = self.fields[0] * units
        solved = NewtonResult(pencil.discretisation, first, pencil.jacobian, pencil.factor, True)
        super().__init__(solved, monitor)
        self.function = GridFunction(self.mesh, (self.fields[: self.count] * units).flatten(0, 1))
        self.eigenvalues: list[Eigenvalue] = []

    @functools.cached_property
    def _solution_indicators(self) -> Indicators:
        mesh = self.mesh
        x = self.fields[: self.count].flatten(0, 1)
        return self._indicate(mesh, x, root_mean_square(mesh, x) / math.sqrt(self.count))

    def plainly_misses(self, tol: float) -> bool:
        return not math.isnan(self.spectrum.beyond) and super().plainly_misses(tol)

    @property
    def is_traceable(self) -> bool:
        return False

    def _distance(self, i: int, partner: int | None, finer: Eigenpairs, count: int) -> float:
        """Gives the distance from eigenvalue i to its partner on the enriched mesh."""
        value = self.spectrum.values[i]
        guess = self._search.guess
        if partner is None or math.isnan(self.spectrum.beyond + finer.beyond):
            return math.inf
        # One that only the enriched mesh has may be nearer to the guess.
        nearer = abs(value - guess) - abs(finer.values[min(i, count - 1)] - guess)
        return max(abs(value - finer.values[partner]), nearer)

    def _corrections(
        self, modes: Tensor, pencil: Pencil, finer: Eigenpairs, better: Tensor, floor: float
    ) -> Iterator[tuple[Tensor, Eigenvalue]]:
        """Compares each of its modes with the `better` ones of the same eigenvalue."""
        values = self.spectrum.values
        fine = pencil.discretisation
        gaps = np.abs(values[: self.count, None] - finer.values)
        partners = dict(zip(*linear_sum_assignment(gaps), strict=True))
        for i, mode in enumerate(modes):
            value = values[i]
            partner = finer.values[partners.get(i, 0)]
            error = self._distance(i, partners.get(i) if mode.any() else None, finer, len(better))
            # An eigenvalue that is zero has the distance to the next as its size.
            is_zero = abs(value) <= ROUGH * finer.beyond < math.inf
            size = finer.beyond if is_zero else abs(value) or pencil.step
            width = max(MARGIN * error, SAME * self._search.accuracy * size)
            cluster = np.abs(finer.values - partner) <= width
            if pencil.dtype is float:
                cluster |= np.abs(finer.values.conj() - partner) <= width
            correction = _projected(mode, better[cluster], fine) - mode
            both = max(SAFETY * error / size, SAFETY * fine.norm(correction), floor)
            same = np.flatnonzero(np.abs(values - value) <= width)
            yield correction, Eigenvalue(value, both, max(SAFETY * error, EPSILON * size), same)

    def _new_estimate(self) -> Estimate:
        self.freedom()  # the last use of the factor, which makes room for the finer one
        self.release()
        pencil, spectrum = self._on_finer(self.function)
        fine = pencil.discretisation
        jacobian = pencil.jacobian
        better, unbalanced = _fields(pencil, spectrum, self._search.count)
        # With a condition too many, the least squares have eigenvalues that the problem has not.
        stubborn = self._imbalance if unbalanced > self._imbalance / 2 else 0.0
        copies = fine.mesh.packed(self.mesh.padded(self.function.coeffs)).view(-1, *fine.shape)
        modes = torch.stack([_unit(x / jacobian.units, fine) for x in copies])
        floor = max(stubborn / CLEARLY, EPSILON)
        pairs = [*self._corrections(modes, pencil, spectrum, better, floor)]
        step = torch.cat([correction for correction, _ in pairs])
        self.eigenvalues = [eigenvalue for _, eigenvalue in pairs]
        error = max(eigenvalue.error for eigenvalue in self.eigenvalues)
        squares = fine.squares(step).sum(0)
        before = Misfits(np.sqrt(squares / self.mesh.shares), math.sqrt(squares.sum()))
        return Estimate(
            # Two modes of size 1 differ by at most 2.
            error=min(error, 2.0) if self.count == self._search.count else 2.0,
            before=before,
            misfit=before.overall,
            # No residual tells what the enriched mesh gains, so it is taken to gain clearly.
            after=Misfits(before.by_cell / CLEARLY, before.overall / CLEARLY),
            unseen=False,
            is_violated=stubborn > max(FALSE_SOURCE, error),
            measure=Measure(modes.new_ones(1, 1), 1.0),
            correction=Correction(fine, jacobian, None, modes.flatten(0, 1), step),
        )

    def status(self, tol: float | None) -> Status:
        estimate = self.estimate()
        if freedom := self.freedom():
            return Status("not_unique", f"every number is an eigenvalue: {freedom.message}")
        if math.isnan(self.spectrum.beyond) or estimate.is_violated:
            remedy = "Check that no condition is one too many, or give a closer guess"
            return Status("no_solution", f"no eigenvalue was found. {remedy}.")
        return Status.of_error(estimate.error, tol, "Refining does not lower it")
