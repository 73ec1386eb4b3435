"""The task of an eigenproblem, which gives the adaptive loop the modes on each mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from bwler.pde._parts import joined
from bwler.pde._system import System
from bwler.solver._thresholds import (
    CLEARLY,
    GENERIC,
    HALF_DIGITS,
    MARGIN,
    PATIENCE,
    ROUGH,
    ROUNDING,
)
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._task import Task
from bwler.solver.discretise._discretisation import Discretisation
from bwler.solver.discretise._scaling import reach
from bwler.solver.eigen._arnoldi import Eigenpairs, nearest
from bwler.solver.eigen._checks import at_value, degree_of
from bwler.solver.eigen._modes import Modes, Search
from bwler.solver.eigen._pencil import Pencil, rows_at
from bwler.solver.eigen._wavelengths import resolving
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.schemes._choice import discretise

# The shift starts this share of the eigenvalue's scale from the guess, which may be an eigenvalue.
_OFFSET = GENERIC / CLEARLY


def _scale(system: System, mesh: Mesh, device: torch.device, guess: complex) -> float:
    """The change of the eigenvalue that weighs as much as the derivatives do, over the domain."""
    discretisation = discretise(at_value(system, guess), mesh, device)
    step = abs(guess) or 1.0
    scales = []
    samples = [discretisation.as_typed(rows_at(discretisation, x)) for x in (guess, guess + step)]
    for here, there in zip(*samples, strict=True):
        changes = dict(there.coefficients)  # without any that vanishes there, as at a value of 0
        changes |= {t: changes.get(t, 0) - a for t, a in here.coefficients.items()}
        derivatives = {term: a for term, a in here.coefficients.items() if any(term[1])}
        change, size = (
            sum(reach(here._replace(coefficients=x), mesh).values()) for x in (changes, derivatives)
        )
        scales += [step * size / change] if change and size else []
    return min(scales, default=step)


def with_sines(mesh: Mesh) -> Mesh:
    """Makes the counts of Fourier axes odd. A last cosine alone would have a false eigenvalue."""
    return mesh.with_counts(mesh.counts | [basis.periodic for basis in mesh.bases])


class EigenTask(Task):
    search: Search
    longest_axis = 0  # one element has no faster solver than cells have

    def begin(self, first: Mesh, count: int, tol: float) -> None:
        """Checks the form of the residuals, and chooses the shift."""
        (guess,) = (x.item() for x in joined(self.system.unknowns).values())
        scale = _scale(self.system, first, self.device, guess)
        step = max(scale, abs(guess))
        accuracy = float(np.clip(ROUGH * tol, ROUNDING / 4, HALF_DIGITS / MARGIN))
        degree = degree_of(self.system, first, self.device, guess, step)
        self.search = Search(guess, count, degree, step, accuracy, guess - _OFFSET * scale)

    def refined_for_features(self, mesh: Mesh, tol: float) -> Mesh:
        """Also resolves every mode whose eigenvalue is within the search's radius of the guess."""
        search = self.search
        turns = (1, -1, 1j, -1j) if self.system.is_complex else (1, -1)
        values = {search.guess + search.radius * turn for turn in turns}
        return resolving(
            self.system, super().refined_for_features(mesh, tol), self.device, [*values], tol
        )

    def missed_by(self, level: Level, tol: float) -> Mesh | None:
        """Gives a finer mesh if a mode nearer than the farthest found may be too short to show."""
        assert isinstance(level, Modes)
        search = self.search
        mesh = level.mesh
        search.radius = max(abs(x.value - search.guess) for x in level.eigenvalues)
        wanted = self.refined_for_features(mesh, tol)
        return None if mesh.covers(wanted) else wanted

    def rounding_floor(self, level: Level) -> float:
        return 0.0

    def _pencil(self, discretisation: Discretisation) -> Pencil:
        """Makes the pencil at the shift, with copies of the unknowns for it to overwrite."""
        unknowns = {name: x.clone() for name, x in self.system.unknowns.items()}
        search = self.search
        system = replace(self.system, unknowns=unknowns)
        at_shift = discretisation.of(system)
        return Pencil(at_shift, search.shift, search.step, search.degree, self.monitor)

    def _spectrum(self, pencil: Pencil, modes: GridFunction | None) -> Eigenpairs:
        """Finds the nearest eigenpairs, starting from any earlier `modes`."""
        search = self.search
        starts = None
        if modes is not None:
            discretisation = pencil.discretisation
            coeffs = modes.coeffs.unflatten(0, (-1, discretisation.shape[0]))
            coeffs = coeffs if pencil.iterates else coeffs.sum(0, keepdim=True)
            moved = transferred(GridFunction(modes.mesh, coeffs.flatten(0, 1)), discretisation.mesh)
            scaled = (
                discretisation.restricted(moved).view(-1, *discretisation.shape)
                / pencil.jacobian.units
            )
            starts = np.stack([*map(pencil.vector, scaled)], 1)
        return nearest(pencil, search.guess, search.count, search.accuracy, starts)

    def _on_finer(self, coarse: Discretisation, modes: GridFunction) -> tuple[Pencil, Eigenpairs]:
        pencil = self._pencil(coarse.on(with_sines(coarse.enriched_mesh())))
        return pencil, self._spectrum(pencil, modes)

    def solve(self, mesh: Mesh, guess: Guess | None, **options: Any) -> Level:
        return super().solve(with_sines(mesh), guess)

    def _level(
        self,
        discretisation: Discretisation,
        guess: Guess | None,
        tolerance: float,
        steps: int,
        warm_start: Level | None = None,
    ) -> Level:
        """Finds the modes. The shift moves aside if an eigenvalue next to it drowns the others."""
        search = self.search
        for _ in range(PATIENCE):
            pencil = self._pencil(discretisation)
            spectrum = self._spectrum(pencil, guess if isinstance(guess, GridFunction) else None)
            least = np.abs(spectrum.values - search.shift).min()
            if not least < ROUGH * spectrum.beyond < search.step:
                break
            search.shift -= GENERIC / MARGIN * spectrum.beyond
        self.monitor.progress.record(discretisation.mesh, 0.0, 0.0)
        on_finer = partial(self._on_finer, pencil.discretisation)
        return Modes(search, pencil, spectrum, on_finer, self.monitor)
