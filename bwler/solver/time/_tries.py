"""One try at a time step: the tests that it must pass, and what is to be done if it does not.

A step is solved, and then corrected once on a grid that is finer in space and in time. The
correction's highest modes are the step's local errors, which decide whether it is taken. Cheaper
tests come first, so that a bad step is seldom corrected.
"""

from typing import NamedTuple

import numpy as np

from bwler.solver._thresholds import MARGIN
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._errors import ErrorNorm, Errors
from bwler.solver.time._growth import Growth
from bwler.solver.time._newton import Solved
from bwler.solver.time._state import Corrected, IntegratorState
from bwler.solver.verify._along import missed_features

# A step's own coefficients forecast its error to about this factor. Beyond it, the step is rejected
# without the cost of a correction.
_FORECAST_DOUBT = 5


class Candidate(NamedTuple):
    """A time step that is solved, and not yet tested.

    Attributes:
        rough_tol: Where Newton's method stopped, if that was short of the tolerance, or else 0.
        is_fresh: Whether its mesh or its data are new, so that the mesh may be far too coarse.
    """

    solved: Solved
    norm: ErrorNorm
    rough_tol: float
    is_fresh: bool


class Accepted(NamedTuple):
    """The step is to be taken."""

    solved: Solved
    norm: ErrorNorm
    errors: Errors
    corrected: Corrected


class Rejected(NamedTuple):
    """Its errors ask for a shorter step, a finer mesh, or both."""

    norm: ErrorNorm
    errors: Errors
    is_forecast: bool


class ShorterStep(NamedTuple):
    """A step of this length would follow the modes that grow."""

    length: float


class FinerMesh(NamedTuple):
    """The first state needs this mesh."""

    mesh: Mesh


class SolveMoreAccurately(NamedTuple):
    """A rough solve has shown nothing wrong, and only an accurate one can tell."""


class Failed(NamedTuple):
    """The step has no error estimate to go by. `mesh` has halved the cells that miss some data."""

    mesh: Mesh | None = None


TryResult = Accepted | Rejected | ShorterStep | FinerMesh | SolveMoreAccurately | Failed


def judge(candidate: Candidate, state: IntegratorState, growth: Growth, dip: float) -> TryResult:
    """Tests a step from this state. The fields have dipped by `dip` factors of e."""
    if (objection := _by_forecast(candidate)) is not None:
        return objection
    step = candidate.solved.step
    growth.look(step, candidate.solved.linear)
    if growth.is_missed_by(step, dip):
        return ShorterStep(growth.longest(step.radau.m, dip))
    return _by_correction(candidate.solved, candidate.norm, state)


def _by_forecast(candidate: Candidate) -> Rejected | SolveMoreAccurately | None:
    """Returns what the step's own coefficients have against it."""
    norm, rough_tol = candidate.norm, candidate.rough_tol
    errors = norm.forecast(with_space=candidate.is_fresh or rough_tol > 0)
    if norm.tail < MARGIN * rough_tol:  # the last modes in time are only Newton's error
        errors = errors._replace(in_time=0.0)
    if rough_tol:
        is_long = errors.in_time > MARGIN * max(errors.in_space, _FORECAST_DOUBT)
        in_space = min(errors.relative_in_space / rough_tol, errors.in_space)
        if not (is_long or in_space >= MARGIN * _FORECAST_DOUBT):
            return SolveMoreAccurately()
    return Rejected(norm, errors, is_forecast=True) if errors.worst > _FORECAST_DOUBT else None


def _by_correction(
    solved: Solved, norm: ErrorNorm, state: IntegratorState
) -> Accepted | Rejected | Failed:
    if (corrected := state.corrected(solved)) is None:
        return Failed()
    errors = norm.measured(corrected)
    if errors.worst > 1:
        return Rejected(norm, errors, is_forecast=False)
    return _by_sampling(corrected, norm, state) or Accepted(solved, norm, errors, corrected)


def _by_sampling(corrected: Corrected, norm: ErrorNorm, state: IntegratorState) -> Failed | None:
    """Looks between the points of both grids: at the data, and at the features of coefficients
    that depend on the fields."""
    step, evolution = norm.step, state.evolution
    errors = norm.allowed * norm.measures
    unseen = state.finer.oversampled.unseen(step, corrected.fine, corrected.linear, errors)
    if unseen.any():
        return Failed(norm.remesher.halved(state.mesh, unseen))
    if not any(residual.field_triggers for residual in evolution.instant.residuals):
        return None
    fields, task = step.grid_function(step.series()), state.task
    missed = missed_features(
        task.system, evolution.lasting, fields.mesh, fields, task.device, norm.tol
    )
    cells = np.asarray(missed[:, evolution.instant.domain.space].any(1))
    if cells.any():
        return Failed(norm.remesher.halved(state.mesh, cells))
    return Failed() if missed.any() else None
