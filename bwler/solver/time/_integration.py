"""One integration through the interval, in which each step adds an error of about the tolerance.

Each step's correction starts from the correction at the end of the step before. So as a whole the
corrections are the solution's error, with its growth.
"""

import math

import numpy as np

from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import (
    EPSILON,
    MARGIN,
    MOST_STEPS,
    NEGLIGIBLE,
    NO_DIGIT,
    ROUGH,
    SAFETY,
)
from bwler.solver.adapt._limits import AMPLIFIED_LIMIT, ROUNDING_LIMIT, limit_of, singularity_limit
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._checks import allowed_violation, contradiction, unmet_start
from bwler.solver.time._control import Controller
from bwler.solver.time._errors import ErrorNorm, Errors
from bwler.solver.time._evolution import CannotStepError
from bwler.solver.time._growth import Growth
from bwler.solver.time._mesh_control import MeshController, mesh_for_start
from bwler.solver.time._newton import NEWTON_SHARE, solve_stages
from bwler.solver.time._record import Record, Taken
from bwler.solver.time._replay import Replay
from bwler.solver.time._state import MOST_STAGES, IntegratorState
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import SUMMED_ROUNDING
from bwler.solver.time._tries import (
    Accepted,
    Candidate,
    Failed,
    FinerMesh,
    Rejected,
    ShorterStep,
    SolveMoreAccurately,
    TryResult,
    judge,
)

SINGULAR = (
    "The solution may blow up or form a shock there, or the conditions may contradict each other. "
    "End the interval earlier, or add some viscosity"
)
BACKWARD = (
    "A diffusivity is negative there, so the problem is ill-posed. Check its sign, or keep it "
    "positive, as with abs()"
)
# A layer's error goes as the fourth root of the time, and the leeway adds a square root.
_ORDER_OF_A_LAYER = 0.75


class StalledError(Exception):
    """No step can be taken. Its arguments are a status, and a sentence with a remedy."""


class Integration:
    """Tries time steps, and changes their length and their mesh until they can be taken.

    Attributes:
        expected: A guess at each field's root mean square over the whole interval.
        follows_dips: Whether a field is held to its size at each time, however small that is.
        limit: A sentence with a remedy, if it has settled for fewer digits for lack of resources.
    """

    def __init__(
        self,
        state: IntegratorState,
        length: float,
        goal: float,
        tol: float,
        expected: np.ndarray,
        replay: Replay,
    ) -> None:
        self.state = state
        self.tol = tol
        self.expected = expected
        self.limit: str | None = None
        self.follows_dips = False
        self.record = Record(state.evolution, goal)
        self.control = Controller(state.radau.m, length)
        self._meshes = MeshController(state.time)
        self._growth = Growth()
        self._replay = replay
        self._last_jump = state.time
        self._next_jump = state.evolution.end
        self._is_start_resolved = False
        self._carried = 0.0  # the relative error that a flow has gathered
        # The last step that was solved and not taken, which is the guess at the next try.
        self._guess: TimeStep | None = None
        # Where Newton's method may stop in the next try. The first only finds the fields' sizes.
        self._rough_tol = 0.0 if replay else ROUGH

    @property
    def natural_limit(self) -> str:
        """Says why the error is no smaller, though there was time and memory enough."""
        size, time = self._meshes.unresolved
        if size > max(self.record.goal / MARGIN, SUMMED_ROUNDING):
            return singularity_limit(f" at t={time:.4g}")
        if self.record.error > SUMMED_ROUNDING:
            return f"{AMPLIFIED_LIMIT}, or end the interval earlier"
        return ROUNDING_LIMIT

    @property
    def _step_tol(self) -> float:
        """Once a flow has amplified its early errors, steps gain nothing by adding far less."""
        return min(max(self.tol, self._carried), MARGIN * self.tol)

    def restart(self, next_jump: float) -> None:
        """Begins at the start or at a jump. A `where` may keep other points from here on."""
        state = self.state
        self._last_jump = state.time
        self._next_jump = next_jump
        self._meshes.floor = 0.0
        if self.record.taken and any(c.where for c in state.evolution.instant.conditions):
            state.move_to(state.mesh.spanning(state.evolution.k, *sorted([state.time, next_jump])))

    def advance(self, stop: float) -> None:
        """Takes one step towards a stop."""
        state, begin = self.state, self.state.time
        state.task.monitor.progress.reached = begin, state.evolution.end
        stop = self._replay.next_stop(begin, stop)
        if guess := self._replay.guess(state, self.tol):
            self._guess = guess
            self.control.length = abs(guess.length)
        self._meshes.forget_errors()
        last_mesh = state.mesh
        for _ in range(MOST_STEPS):
            state.task.monitor.work.expect(0, state.task.budget)
            if (end := self._next_end(stop)) is None:
                break
            is_fresh = state.mesh is not last_mesh or begin == self._last_jump
            last_mesh = state.mesh
            result = self._try(end, is_fresh)
            if isinstance(result, Accepted):
                return self._take(result)
            self._prepare_retry(result, abs(end - begin))
        raise StalledError("stalled", SINGULAR)

    def _next_end(self, stop: float) -> float | None:
        """Returns None if the step would be too short."""
        begin, distance = self.state.time, abs(stop - self.state.time)
        length = self.control.towards(distance)
        if length == distance:
            return stop
        # The closest of m stages are about 2 / m² of a step apart, and must be distinct floats.
        shortest = MOST_STAGES**2 / 2 * EPSILON * abs(begin)
        # Near t = 0 floats are dense. There, even a square root is negligible over this share.
        shortest = max(shortest, NEGLIGIBLE**2 * self.state.evolution.duration)
        return None if length < shortest else begin + math.copysign(length, stop - begin)

    def _try(self, end: float, is_fresh: bool) -> TryResult:
        """Solves and tests the step to this time. It changes neither the state nor the mesh."""
        if (candidate := self._solve(end, is_fresh)) is None:
            return Failed()
        if not self._is_start_resolved:
            self._is_start_resolved = True
            if (mesh := mesh_for_start(self.state, candidate.norm)) is not self.state.mesh:
                return FinerMesh(mesh)
        self._rough_tol = 0.0
        return judge(candidate, self.state, self._growth, self.record.dip)

    def _solve(self, end: float, is_fresh: bool) -> Candidate | None:
        """Also keeps what the step shows of the solution, in case it is not taken."""
        state = self.state
        # One linear solve finishes an affine step, so a rough one would save nothing.
        is_affine = state.lines.is_affine and self._is_start_resolved
        rough_tol = self._rough_tol if self._rough_tol > self.tol and not is_affine else 0.0
        sizes = np.maximum(self.expected, self.record.sizes.typical) * (not self.follows_dips)
        self.control.order = state.radau.m
        guess = state.guessed(end, self._guess)
        self._guess = None
        share = state.newton_share(guess)
        newton_tol = rough_tol or max(share * self._step_tol, EPSILON)
        solved = solve_stages(state.stepper, guess, state.coeffs.new_tensor(sizes), newton_tol)
        if solved is None:
            return None
        elapsed = (end - self._last_jump) / (self._next_jump - self._last_jump)
        features = state.task.survey.features(self.tol)
        norm = ErrorNorm(
            solved, self._step_tol, sizes, elapsed, self._meshes.floor, features, self.follows_dips
        )
        if not math.isfinite(norm.rounding + norm.measures.sum()):  # the squares overflow
            return None
        if norm.tail < NO_DIGIT:
            self._guess = solved.step
            share = abs(guess.length) / state.evolution.duration
            self.expected = np.maximum(self.expected, math.sqrt(share) * norm.sizes.typical / 2)
        return Candidate(solved, norm, rough_tol, is_fresh)

    def _prepare_retry(self, result: TryResult, length: float) -> None:
        """Changes the length, the mesh or the accuracy, after a step of this length."""
        match result:
            case Rejected():
                self._reject(result, length)
            case ShorterStep():
                self.control.length = result.length
            case FinerMesh():
                self.state.move_to(result.mesh)
                self._rough_tol *= NEWTON_SHARE
            case SolveMoreAccurately():
                self._rough_tol = 0.0
            case Failed():
                if result.mesh is not None:
                    self.state.move_to(result.mesh)
                self.control.fail(length)

    def _reject(self, result: Rejected, length: float) -> None:
        """Of the errors in time and in space, one that is far smaller may come from the other."""
        errors = result.errors
        if result.is_forecast:
            self._rough_tol = NEWTON_SHARE * min(errors.relative_in_space, 1)
        if math.isinf(errors.worst):
            self.control.fail(length)
            return
        has_layers = result.norm.has_layers
        if errors.in_time > max(1, errors.in_space / (SAFETY if has_layers else MARGIN)):
            self.control.reject(
                length, errors.in_time, _ORDER_OF_A_LAYER if has_layers else EPSILON
            )
            self._meshes.forget_errors()
        if errors.indicators is None or errors.in_space <= max(1, errors.in_time / MARGIN):
            return
        is_shorter = self.control.length < length
        if is_shorter and self.state.evolution.is_flow and not self.record.taken:
            return  # the mesh that it needs later would be dear too soon
        if mesh := self._meshes.after_rejection(errors.indicators, errors, result.norm):
            self._refine(mesh, errors, is_shorter)

    def _refine(self, mesh: Mesh, errors: Errors, is_shorter: bool) -> None:
        """A flow that has a digit on its mesh goes on with that, if a finer one is too dear."""
        try:
            self.state.afford(mesh)
        except OverBudgetError as error:
            if is_shorter:  # that step may not need it
                return
            can_settle = self.state.evolution.is_flow and errors.relative_in_space < NO_DIGIT
            if not (can_settle and self.record.taken):
                raise
            self.limit = limit_of(self.state.task, error)
            self._meshes.floor = 2 * errors.relative_in_space
            return
        self.state.move_to(mesh)

    def _check_conditions(self, step: TimeStep, norm: ErrorNorm) -> float:
        """Returns by how much the step misses the lasting conditions, unless that is too much."""
        undershoot = MARGIN * math.sqrt(self.tol * norm.leeway)  # that of a front with this error
        if -step.least_diffusivity > min(undershoot, 1 / 2):
            raise StalledError("stalled", BACKWARD)
        start = self.state.start
        if start and unmet_start(start, step, norm.measures) > math.sqrt(self.tol):
            raise CannotStepError
        violation = contradiction(step)
        if violation > allowed_violation(self.record.goal * norm.leeway):
            raise StalledError(
                "no_solution", "Check that the conditions agree with each other and the equations"
            )
        return violation

    def _take(self, accepted: Accepted) -> None:
        solved, norm, errors, corrected = accepted
        state, record, step = self.state, self.record, solved.step
        floor = max(norm.rounding, self._check_conditions(step, norm))
        taken = Taken(step, solved.units, state.stepper.factor)
        record.add(taken, norm.sizes, corrected.fine, corrected.change, floor)
        state.advance(step, corrected)
        self._guess = None
        self._carried = norm.of_change(corrected) if state.evolution.is_flow else 0.0

        length, elapsed = abs(step.length), abs(step.end - self._last_jump)
        self.control.accept(length, errors.in_time, solved.newton_steps, elapsed)
        if norm.has_layers and norm.is_spreading:
            self.control.length = max(self.control.length, 2 * elapsed)
        self._growth.take(step)
        longest = self._growth.longest(step.radau.m, record.dip)
        self.control.length = min(self.control.length, longest)

        self._meshes.note_step(length, is_first=len(record.taken) == 1)
        if self._replay or record.is_complete:  # a replay has its own meshes
            return
        if mesh := self._meshes.after_acceptance(errors, norm):
            state.move_to(mesh)
