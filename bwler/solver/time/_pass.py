"""One march through the interval, in which each slab adds an error of about the tolerance.

A slab is solved, and then corrected once on a grid that is finer in space and in time. The
correction's highest modes are the slab's own errors, which decide whether it is taken. It starts
from the correction at the end of the slab before, so as a whole it is the solution's error.
"""

import math

import numpy as np

from bwler.solver._thresholds import EPSILON
from bwler.solver.adapt._limits import (
    AMPLIFIED_LIMIT,
    ROUNDING_LIMIT,
    Stagnation,
    singularity_limit,
)
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._checks import contradiction, unmet_start
from bwler.solver.time._control import Controller
from bwler.solver.time._errors import Errors, Gauge
from bwler.solver.time._evolution import CannotMarchError
from bwler.solver.time._front import Corrected, Front
from bwler.solver.time._growth import Growth
from bwler.solver.time._record import Record, Taken
from bwler.solver.time._remesh import densest
from bwler.solver.time._replay import Replay
from bwler.solver.time._slab import Slab
from bwler.solver.time._start import Start
from bwler.solver.time._stepper import Solved
from bwler.solver.verify._along import missed_features
from bwler.solver.verify._estimate import LEAST_VIOLATION

# Newton's method stops at this share of the tolerance, since all of its error is handed on.
_IN_NEWTON = 1e-4
# While the mesh is far too coarse, it stops at this share of the last error in space instead. The
# very first try, which only finds the sizes of the fields, stops at the second number.
_WHILE_COARSE, _FOR_SIZES = 1e-5, 1e-2
# A slab whose own coefficients show this many times too large an error needs no correction.
_CLEARLY = 5
# Of the errors in time and in space, one that is this many times smaller may come from the other.
_SPOILED = 10
# A rejected slab tells the size of the solution if its relative error is below this.
_ROUGH = 0.3
# The most tries at one slab. It gives up on space after this many meshes that gain less than that.
_MOST_TRIES, _PATIENCE, _GAIN = 80, 4, 1.2
# A slab is at least this many floats long, and this share of the interval.
_LEAST_FLOATS, _LEAST_SHARE = 500, 1e-24
# Cells may merge once slabs are this many times longer, or after the second number of them. That
# is worth a new mesh if it leaves at most the third share of the nodes.
_MERGE_GROWTH, _MERGE_SLABS, _MERGED_SHARE = 3, 10, 0.8
# A condition that is missed by this many times the tolerance is contradicted.
CONTRADICTION = 100
# A slab may be this many times as long as the growth of errors asks for.
_SLACK = 1.5
# An error below this may be plain rounding, summed over the slabs.
_ROUNDED = 1e-11

SINGULAR = (
    "The solution may blow up or form a shock there, or the conditions may contradict each other. "
    "End the interval earlier, or add some viscosity"
)


class StalledError(Exception):
    """No slab can be taken. Its arguments are a status, and a sentence with a remedy."""


class Pass:
    """
    Attributes:
        expected: A guess at each field's root mean square over the whole interval.
        follows_dips: Whether a field is held to its size at each time, however small that is.
        limit: A sentence with a remedy, if it has settled for fewer digits for lack of resources.
    """

    def __init__(
        self,
        front: Front,
        length: float,
        goal: float,
        tol: float,
        expected: np.ndarray,
        replay: Replay,
    ) -> None:
        self.front, self.tol, self.expected = front, tol, expected
        self.limit: str | None = None
        self.follows_dips = False
        self._growth = Growth()
        self._unresolved = 0.0, front.time  # the largest error that no mesh lowered, and when
        self.record, self.control = Record(front.evolution, goal), Controller(front.radau.m, length)
        self._jumped_at, self._next_jump = front.time, front.evolution.end
        self._least_in_space, self._replay = 0.0, replay
        self._merged_at = 0, math.inf  # the count of slabs, and the length
        self._stagnation, self._has_start = Stagnation(_GAIN), False
        self._tried: Slab | None = None  # the last slab that was solved and not taken
        self._enough = 0.0 if replay else _FOR_SIZES  # for Newton's method, if not the tolerance

    @property
    def natural_limit(self) -> str:
        """Why the error is no smaller, though there was time and memory enough."""
        size, time = self._unresolved
        if size > max(self.record.goal / _SPOILED, _ROUNDED):
            return singularity_limit(f" at t={time:.4g}")
        if self.record.error > _ROUNDED:
            return f"{AMPLIFIED_LIMIT}, or end the interval earlier"
        return ROUNDING_LIMIT

    def advance(self, stop: float) -> None:
        """Takes one slab towards a stop."""
        front, begin = self.front, self.front.time
        front.solver.monitor.progress.reached = begin, front.evolution.end
        least = max(_LEAST_FLOATS * EPSILON * abs(begin), _LEAST_SHARE * front.evolution.duration)
        stop = self._replay.next_stop(begin, stop)
        if guess := self._replay.guess(front, self.tol):
            self._tried, self.control.length = guess, abs(guess.length)
        self._stagnation, mesh = Stagnation(_GAIN), front.mesh
        for _ in range(_MOST_TRIES):
            front.solver.monitor.work.expect(0, front.solver.budget)
            length = self.control.towards(distance := abs(stop - begin))
            if length < min(least, distance):
                break
            end = stop if length == distance else begin + math.copysign(length, stop - begin)
            is_new, mesh = mesh is not front.mesh or begin == self._jumped_at, front.mesh
            if self._try(end, is_new):
                return
        raise StalledError("stalled", SINGULAR)

    def restart(self, jump: float) -> None:
        """At the start or a jump, up to the next. A `where` may keep other points from here on."""
        front = self.front
        self._jumped_at, self._next_jump, self._least_in_space = front.time, jump, 0.0
        if self.record.taken and any(c.where for c in front.evolution.instant.conditions):
            front.move_to(front.mesh.spanning(front.evolution.k, *sorted([front.time, jump])))

    def _solve(self, end: float, accuracy: float) -> tuple[Solved, Gauge] | None:
        front, known = self.front, np.maximum(self.expected, self.record.sizes.typical)
        known = known * (not self.follows_dips)
        self.control.order = front.radau.m
        guess, self._tried = front.guessed(end, self._tried), None
        if (solved := front.stepper.newton(guess, front.state.new_tensor(known), accuracy)) is None:
            return None
        elapsed = (end - self._jumped_at) / (self._next_jump - self._jumped_at)
        features = front.solver.survey.features(self.tol)
        gauge = Gauge(
            solved, self.tol, known, elapsed, self._least_in_space, features, self.follows_dips
        )
        if not math.isfinite(gauge.rounding + gauge.measures.sum()):  # the squares overflow
            return None
        if gauge.tails[0] < _ROUGH:
            share, self._tried = abs(guess.length) / front.evolution.duration, solved.slab
            self.expected = np.maximum(self.expected, math.sqrt(share) / 2 * gauge.sizes.typical)
        return solved, gauge

    def _try(self, end: float, is_new: bool) -> bool:
        """Takes the slab, or else changes the length or the mesh. A new mesh is checked early."""
        front, length = self.front, abs(end - self.front.time)
        is_rough = self._enough > self.tol and not (front.lines.is_affine and self._has_start)
        accuracy = self._enough if is_rough else max(_IN_NEWTON * self.tol, EPSILON)
        if (found := self._solve(end, accuracy)) is None:
            return self._fail(length)
        solved, gauge = found
        if not self._has_start and (mesh := self._for_start(gauge)) is not front.mesh:
            front.move_to(mesh)
            self._enough *= _WHILE_COARSE
            return False
        errors, self._enough = gauge.forecast(is_new or is_rough), 0.0
        in_space = errors.found.total if errors.found else 0.0
        is_noise = is_rough and gauge.tails[0] < _SPOILED * accuracy
        is_long = not is_noise and errors.in_time > _SPOILED * max(errors.in_space, _CLEARLY)
        is_coarse = min(in_space / accuracy, errors.in_space) >= _CLEARLY * _SPOILED
        if is_rough and not (is_long or is_coarse):
            return False  # only an accurate solve can tell
        if errors.worst > _CLEARLY:
            self._enough = _WHILE_COARSE * min(in_space, 1)
            return self._retry(errors._replace(in_time=0.0) if is_noise else errors, gauge)
        self._growth.look(solved.slab, solved.linear)
        if length > _SLACK * (longest := self._longest()):
            self.control.length = longest
            return False
        if (corrected := front.corrected(solved)) is None:
            return self._fail(length)
        if (errors := gauge.measured(corrected)).worst > 1:
            return self._retry(errors, gauge)
        unseen = front.finer.screen.unseen(
            solved.slab, corrected.linear, gauge.allowed * gauge.measures
        )
        if unseen.any():
            front.move_to(gauge.remesher.halved(front.mesh, unseen))
            return self._fail(length)
        if self._misses_features(solved.slab, gauge):
            return self._fail(length)
        self._take(solved, corrected, gauge, errors)
        return True

    def _misses_features(self, slab: Slab, gauge: Gauge) -> bool:
        """Those in the fields' values. Cells that miss one in space are halved."""
        front, system = self.front, self.front.evolution.instant
        if not any(residual.field_triggers for residual in system.residuals):
            return False
        patch, residuals = slab.patch(slab.series()), front.evolution.lasting
        missed = missed_features(
            front.solver.system, residuals, patch.mesh, patch, front.solver.device, self.tol
        )
        cells = np.asarray(missed[:, system.domain.space].any(1))
        if cells.any():
            front.move_to(gauge.remesher.halved(front.mesh, cells))
        return bool(missed.any())

    def _longest(self) -> float:
        return self._growth.longest(self.front.radau.m, self.record.depth)

    def _fail(self, length: float) -> bool:
        self.control.fail(length)
        return False

    def _for_start(self, gauge: Gauge) -> Mesh:
        """The first state is sampled densely, since a slab may smooth away what the mesh misses."""
        front, mesh, stagnation = self.front, self.front.mesh, Stagnation(_GAIN)
        self._has_start = True
        while mesh.domain.space and stagnation.idle < 2 * _PATIENCE:
            dense = densest(mesh, front.evolution.k)
            start = Start(front.evolution, dense, front.solver.device)
            front.solver.monitor.work.spend(start.seconds)
            found = gauge.of_start(mesh, dense, start.state(start.values))
            stagnation.note(found.total)
            if found.total <= gauge.remesher.allowed or not (
                better := gauge.remesher.refined(found)
            ):
                break
            front.afford(mesh := better)
        return mesh

    def _retry(self, errors: Errors, gauge: Gauge) -> bool:
        """With a shorter slab, a finer mesh, or both."""
        in_time, in_space, found, _ = errors
        if math.isinf(errors.worst):
            return self._fail(abs(gauge.slab.length))
        if in_time > max(1, in_space / _SPOILED):
            self.control.reject(abs(gauge.slab.length), in_time)
            self._stagnation = Stagnation(_GAIN)
        if found is not None and in_space > max(1, in_time / _SPOILED):
            self._stagnation.note(in_space, 1 if found.total < _ROUGH**3 else 1 / _PATIENCE)
            if self._stagnation.idle >= _PATIENCE or not (mesh := gauge.remesher.refined(found)):
                self._least_in_space = 2 * found.total
                self._unresolved = max(self._unresolved, (found.total, self.front.time))
            else:
                is_due = len(self.record.taken) > self._merged_at[0]
                self.front.move_to(self._merged(mesh, errors, gauge) if is_due else mesh)
        return False

    def _merged(self, mesh: Mesh, errors: Errors, gauge: Gauge) -> Mesh:
        self._merged_at = len(self.record.taken), abs(gauge.slab.length)
        return gauge.remesher.merged(mesh, errors.snapshots)

    def _take(self, solved: Solved, corrected: Corrected, gauge: Gauge, errors: Errors) -> None:
        front, record, slab, length = self.front, self.record, solved.slab, abs(solved.slab.length)
        if front.start and unmet_start(front.start, slab, gauge.measures) > math.sqrt(self.tol):
            raise CannotMarchError
        if (missed := contradiction(slab)) > max(
            CONTRADICTION * record.goal * gauge.leeway, LEAST_VIOLATION
        ):
            raise StalledError(
                "no_solution", "Check that the conditions agree with each other and the equations"
            )
        taken = Taken(slab, solved.units, front.stepper.factor)
        record.add(
            taken, gauge.sizes, corrected.fine, corrected.change, max(gauge.rounding, missed)
        )
        front.advance(slab, corrected)
        self._tried = None
        self.control.accept(length, errors.in_time, solved.steps, abs(slab.end - self._jumped_at))
        self._growth.take(slab)
        self.control.length = min(self.control.length, self._longest())

        count, before = self._merged_at
        if len(record.taken) == 1:
            self._merged_at = 0, length
        elif self._replay:  # which has the meshes
            return
        elif len(record.taken) >= count + _MERGE_SLABS or length > _MERGE_GROWTH * before:
            mesh = self._merged(front.mesh, errors, gauge)
            if mesh.size < _MERGED_SHARE * front.mesh.size and not record.is_complete:
                front.move_to(mesh)
