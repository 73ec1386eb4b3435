"""The solver of an eigenproblem, which gives the adaptive loop the modes on each mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from bwler.pde._parts import joined
from bwler.pde._system import System
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._solver import Solver
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._scaling import reach
from bwler.solver.eigen._arnoldi import Spectrum, nearest
from bwler.solver.eigen._checks import at_value, degree_of
from bwler.solver.eigen._modes import Modes, Search
from bwler.solver.eigen._pencil import Pencil, rows_at
from bwler.solver.eigen._wavelengths import resolving
from bwler.solver.linear._cgls import SlowConvergenceError
from bwler.solver.linear._memory import check_size
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.verify._estimate import finer

# The shift starts this share of the eigenvalue's scale from the guess, which may be an eigenvalue.
_OFFSET = 0.0137
# Arnoldi's method goes this far below the tolerance, within the last two numbers.
_MARGIN, _ACCURACIES = 1e-3, (1e-15, 1e-9)
# The shift keeps the first share of the other eigenvalues' distance from the nearest, which would
# otherwise drown them. It is moved to the second share, at most so often.
_CLEARANCE, _ASIDE, _MOST_MOVES = 1e-3, 0.0437, 3


def _scale(system: System, mesh: Mesh, device: torch.device, guess: complex) -> float:
    """The change of the eigenvalue that weighs as much as the derivatives do, over the domain."""
    grid, step = Collocation(at_value(system, guess), mesh, device), abs(guess) or 1.0
    found = []
    for here, there in zip(rows_at(grid, guess), rows_at(grid, guess + step), strict=True):
        changes = dict(there.coefficients)  # without any that vanishes there, as at a value of 0
        changes |= {t: changes.get(t, 0) - a for t, a in here.coefficients.items()}
        slopes = {term: a for term, a in here.coefficients.items() if any(term[1])}
        change, size = (
            sum(reach(here._replace(coefficients=x), mesh).values()) for x in (changes, slopes)
        )
        found += [step * size / change] if change and size else []
    return min(found, default=step)


def _with_sines(mesh: Mesh) -> Mesh:
    """A last cosine without its sine would have a false eigenvalue."""
    return mesh.with_counts(mesh.counts | [basis.periodic for basis in mesh.bases])


class EigenSolver(Solver):
    search: Search

    def begin(self, first: Mesh, count: int, tol: float) -> None:
        """Checks the form of the residuals, and chooses the shift."""
        (guess,) = (x.item() for x in joined(self.system.unknowns).values())
        scale = _scale(self.system, first, self.device, guess)
        step, accuracy = max(scale, abs(guess)), float(np.clip(_MARGIN * tol, *_ACCURACIES))
        degree = degree_of(self.system, first, self.device, guess, step)
        self.search = Search(guess, count, degree, step, accuracy, guess - _OFFSET * scale)

    def meeting(self, mesh: Mesh, tol: float) -> Mesh:
        """It also holds every mode whose eigenvalue is within the search's radius of the guess."""
        search = self.search
        turns = (1, -1, 1j, -1j) if self.system.is_complex else (1, -1)
        values = {search.guess + search.radius * turn for turn in turns}
        return resolving(self.system, super().meeting(mesh, tol), self.device, [*values], tol)

    def missed_by(self, attempt: Attempt, tol: float) -> Mesh | None:
        """A nearer mode than the farthest that it has found may be too short for its mesh."""
        assert isinstance(attempt, Modes)
        search, mesh = self.search, attempt.grid.mesh
        search.radius = max(abs(found.value - search.guess) for found in attempt.found)
        wanted = self.meeting(mesh, tol)
        return None if mesh.covers(wanted) else wanted

    def _pencil(self, mesh: Mesh, iterative: bool) -> Pencil:
        unknowns = {name: x.clone() for name, x in self.system.unknowns.items()}
        grid = Collocation(replace(self.system, unknowns=unknowns), mesh, self.device, iterative)
        search = self.search
        return Pencil(grid, search.shift, search.step, search.degree, self.monitor)

    def _spectrum(self, pencil: Pencil, modes: GridFunction | None) -> Spectrum:
        """`modes` are where to start."""
        search, start = self.search, None
        if modes is not None and not pencil.grid.mesh.cut.any():
            own = modes.coeffs.unflatten(0, (-1, pencil.grid.shape[0])).sum(0)
            own = pencil.grid.restricted(
                transferred(GridFunction(modes.mesh, own), pencil.grid.mesh)
            )
            start = pencil.vector(own / pencil.jacobian.units)
        return nearest(pencil, search.guess, search.count, search.accuracy, start)

    def _on_finer(
        self, mesh: Mesh, iterative: bool, modes: GridFunction
    ) -> tuple[Pencil, Spectrum]:
        pencil = self._pencil(_with_sines(finer(mesh, False)), iterative)
        return pencil, self._spectrum(pencil, modes)

    def attempt(self, mesh: Mesh, guess: Guess | None, **_: Any) -> Attempt:
        search, work, mesh = self.search, self.monitor.work, _with_sines(mesh)
        iterative, cost = self.plan(mesh)
        work.expect(work.forecast(cost.seconds), self.budget)
        check_size(Collocation(self.system, mesh, self.device, iterative), cost)
        try:
            for _move in range(_MOST_MOVES):
                pencil = self._pencil(mesh, iterative)
                spectrum = self._spectrum(
                    pencil, guess if isinstance(guess, GridFunction) else None
                )
                least = np.abs(spectrum.values - search.shift).min()
                if not least < _CLEARANCE * spectrum.beyond < search.step:
                    break
                search.shift -= _ASIDE * spectrum.beyond
            found = Modes(
                search, pencil, spectrum, partial(self._on_finer, mesh, iterative), self.monitor
            )
            if iterative:
                found.take_estimate()  # which iterates too, and may fail in the same way
        except SlowConvergenceError:
            self.may_iterate = False
            return self.attempt(mesh, guess)
        self.monitor.progress.record(mesh, 0.0, 0.0)
        return found
