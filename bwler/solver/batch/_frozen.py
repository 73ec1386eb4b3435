"""Solves on a discretisation that is fixed, with no search and no estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.geometry._shapes import Face
from bwler.pde._inputs import Habits, Inputs, numbers_of
from bwler.pde._mixing import mixing_among
from bwler.pde._parameters import Parameter
from bwler.pde._substitutes import is_substituting
from bwler.pde._system import System
from bwler.solver._posing import in_chart
from bwler.solver._single import Setting
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, NEGLIGIBLE, TINY, UNRESOLVED
from bwler.solver.adapt._task import Task
from bwler.solver.batch._frozen_jumps import FrozenJumps
from bwler.solver.batch._gradients import (
    moves_by_sample,
    note_jumps_in_each,
    plain_system,
    setup_for,
)
from bwler.solver.batch._ledger import Ledger
from bwler.solver.batch._plan import Patches, Plan, UnsharedError
from bwler.solver.batch._samples import Samples, piece_size, pieces
from bwler.solver.batch._stages import SteppedPlan
from bwler.solver.batch._steady import SteadyPlan
from bwler.solver.discretise._quadrature import Pieces
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.gradients._ties import refusing_in
from bwler.solver.gradients._traces import Setup
from bwler.solver.motion._switches import with_switches
from bwler.solver.nonlinear._start import Guess, from_guess
from bwler.solver.schemes._choice import discretise
from bwler.solver.solution._cubature import in_cells
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._outflow import without_conditions_on
from bwler.solver.time._record import SteppedFields
from bwler.solver.verify._status import Status

_REMEDY = "Call freeze(False), solve, and freeze again."
_OFF_FACES = (
    "through a jump that is no face of a frozen Solver's mesh, such as a switch on a field's "
    "value. Call freeze(False), or smooth the jump, as with torch.sigmoid"
)
_ON_A_TORUS = (
    "in a bound or in the time of a jump, on frozen exponential steps. Pass "
    'method="collocation" to the Solver'
)


def _stalled() -> Status:
    failure = "Newton's method did not converge on the frozen discretisation, or a step blew up."
    return Status("stalled", f"{failure} {_REMEDY}")


def _detached(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    return {name: x.holding(x.value.detach().clone()) for name, x in parameters.items()}


class Discrete(NamedTuple):
    """All that a plan is made from. It holds no factor, and so can be pickled.

    Attributes:
        method: The scheme, if it is not the one that the solver would choose for the meshes.
        patches, parameters: One sample's solution, and what it is the solution for.
        details: See `Plan`.
        outflows: The walls whose conditions the time steps leave out.
    """

    kind: type[Plan]
    method: str | None
    patches: Patches
    parameters: Mapping[str, Parameter]
    details: Any = ()
    outflows: tuple[Face, ...] = ()

    @classmethod
    def of(cls, system: System, result: Result) -> "Discrete":
        values = result.values
        discrete = cls(
            SteadyPlan, system.method, values.detached().patches, _detached(system.parameters)
        )
        if not isinstance(values, SteppedFields):
            return discrete
        kept = {x.label: x.faces for x in values.taken[0].step.lines.evolution.lasting}
        kept |= {x.label: x.faces for x in values.taken[0].step.lines.evolution.starts}
        outflows = {x for c in system.conditions for x in c.faces if x not in kept.get(c.label, ())}
        return discrete._replace(kind=SteppedPlan, outflows=tuple(outflows))

    @classmethod
    def of_plan(cls, system: System, plan: Plan, patches: Patches) -> "Discrete":
        return cls(
            type(plan),
            plan.method or system.method,
            patches,
            _detached(system.parameters),
            plan.details,
        )

    @property
    def size(self) -> int:
        return sum(patch.mesh.size for patch in self.patches)


@dataclass(frozen=True)
class _Built:
    task: Task
    plan: Plan | None
    jumps: FrozenJumps
    smooth: list[Habits] = field(default_factory=list)  # the last call's, if it had no switches


def _is_smooth(setup: Setup, habits: Habits) -> bool:
    """Whether nothing jumps or moves, and the habits show all that the residuals capture."""
    system = setup.task.system
    may_switch = (r.switches or (r.interpolates and not r.has_data) for r in system.residuals)
    if system.shapes or any(may_switch) or numbers_of(setup.posed, []):
        return False
    own = setup.inputs.substitutes.originals
    has_all = habits.captured.keys() == {*map(id, own)} and not setup.inputs.are_leaves
    return has_all and not any(with_switches(system, with_kinks=True))


class Frozen:
    """Each solve starts from the last one's first sample."""

    def __init__(self, discrete: Discrete, setting: Setting) -> None:
        self._discrete = discrete
        self._residuals = len(setting.problem._system.residuals)
        self._built: _Built | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": None}

    def _task(self, setting: Setting, parameters: Mapping[str, Parameter]) -> Task:
        fixed = replace(setting, method=self._discrete.method, budget=None, progress=False)
        task = fixed.task(parameters)
        # Any tensor may come to require gradients.
        system = task.system.with_each(lambda r: replace(r, has_graph=True, meets_graph=True))
        system = without_conditions_on(system, self._discrete.outflows)
        return replace(task, system=replace(system, domain=self._discrete.patches[0].mesh.domain))

    def _patches(self, device: torch.device) -> Patches:
        return [replace(x, coeffs=x.coeffs.to(device)) for x in self._discrete.patches]

    def _build(self, setting: Setting, device: torch.device) -> _Built:
        if self._built is None or self._built.task.device != device:
            own = Samples.on(device, self._discrete.parameters)
            with torch.no_grad():
                task = self._task(replace(setting, device=device), own.parameters)
                try:
                    plan = self._discrete.kind.fixed(
                        task, self._patches(device), self._discrete.details
                    )
                except UnsharedError:
                    plan = None
            self._built = _Built(task, plan, FrozenJumps(task))
        return self._built

    @torch.no_grad()
    def _start_from(self, initial: Guess, task: Task) -> None:
        """Time steps need no guess, since the start determines them."""
        if self._discrete.kind is not SteadyPlan:
            return
        (patch,) = self._discrete.patches
        grid = discretise(task.system, patch.mesh, task.device)
        coeffs = from_guess(grid, in_chart(initial, task.system), task.monitor)
        self._discrete = self._discrete._replace(patches=[replace(patch, coeffs=coeffs)])

    def _follow_jumps(self, setting: Setting, samples: Samples) -> None:
        """Moves the meshes' faces to where the first sample's jumps are now."""
        built = self._build(setting, samples.device)
        parameters = _detached(samples.one(0))
        if built.jumps.are_as_in(replace(built.task.system, parameters=parameters)):
            return
        with torch.no_grad():
            task = self._task(replace(setting, device=samples.device), parameters)
            patches = built.jumps.moved(self._discrete.patches, task)
        if patches is not None:
            self._discrete = self._discrete._replace(patches=patches, parameters=parameters)
            self._built = None

    def _solved(self, setting: Setting, samples: Samples) -> tuple[Fields, Tensor] | None:
        """Gives the fields, and which samples are solved. None if each needs a mesh of its own."""
        self._follow_jumps(setting, samples)
        built = self._build(setting, samples.device)
        if (plan := built.plan) is None:
            return None
        accuracy = max((setting.least_tol or 0) * UNRESOLVED, NEGLIGIBLE / MARGIN)
        guess = Fields(built.task.system.domain, self._patches(samples.device))

        def solved(samples: Samples) -> tuple[Fields, Tensor]:
            with torch.set_grad_enabled(bool(samples.handles)):
                patches, is_solved = plan.solve(samples, accuracy, guess.patches)
            return Fields(guess.domain, patches).with_graphs(samples.motion, {}), is_solved

        if (posed := setting.posed) is None:
            return solved(samples)
        system = plain_system(built.task, samples)
        habits = Habits.of(system)
        if not is_substituting() and any(map(habits.is_like, built.smooth)):
            inputs = Inputs.assuming(system, [*habits.captured.values()], samples.values)
            with inputs.in_use():
                return solved(samples.with_graphs(inputs.handles, None))
        setup = setup_for(built.task, samples, posed, setting.least_tol, may_refine=False)
        built.smooth[:] = [habits] if _is_smooth(setup, habits) else []
        if not (handles := setup.inputs.handles):
            return solved(samples)
        setup = setup.surveyed(built.task.survey)
        with setup.inputs.in_use():
            following = setup.following(guess, with_fields=False, with_kinks=built.jumps.has_faces)
            if moves_by_sample(setup, following):
                return None
            motion = following.motion if plan.can_move else None
            fields, is_solved = solved(samples.with_graphs(handles, motion))
            if is_solved.all():
                note_jumps_in_each(following, setup, samples, fields)
        if following.rough:
            following.refusals.append((_OFF_FACES, handles))
        if following.motion and not plan.can_move:
            following.refusals.append((_ON_A_TORUS, following.motion.tensors))
        return refusing_in(fields, following.refusals), is_solved

    def _together(self, setting: Setting, ledger: Ledger, indices: Sequence[int]) -> bool:
        """Says whether it has solved them all."""
        try:
            found = self._solved(setting, ledger.samples.take(indices))
        except UnsuitedError as error:
            raise ValueError(
                f"the frozen scheme no longer applies, since {error}. {_REMEDY}"
            ) from None
        if found is None:
            return False
        fields, is_solved = found
        solved = [i for i, flag in zip(indices, is_solved.tolist(), strict=True) if flag]
        if len(solved) < len(indices):  # the others' NaN would reach their gradients
            if solved:
                self._together(setting, ledger, solved)
            return False
        built = self._build(setting, ledger.samples.device)
        assert built.plan is not None
        method = f"{built.plan.description}. The discretisation is frozen."
        result = Result(fields, None, Status("unchecked"), math.nan, method)
        ledger.add(indices, built.task.system, result, [math.nan] * len(indices))
        if indices[0] == 0:
            first = fields.detached().some(len(indices), [0])
            self._discrete = self._discrete._replace(patches=first.patches)
        return True

    def _with_own_factors(
        self, setting: Setting, ledger: Ledger, index: int, patches: Patches
    ) -> bool:
        """They serve the next sample too, if they serve this one."""
        kept = self._discrete, self._built
        parameters = _detached(ledger.samples.one(index))
        self._discrete = self._discrete._replace(parameters=parameters, patches=patches)
        self._built = None
        if not (is_solved := self._together(setting, ledger, [index])):
            self._discrete, self._built = kept
        return is_solved

    @torch.no_grad()
    def _robustly(self, setting: Setting, samples: Samples, index: int) -> Patches | None:
        """A single solve's Newton's method has more remedies."""
        (guess,) = self._patches(samples.device)
        task = self._task(replace(setting, device=samples.device), samples.one(index))
        level = task.solve(guess.mesh, guess)
        return [level.function] if level.solved.is_converged else None

    def _alone(self, setting: Setting, ledger: Ledger, index: int) -> None:
        samples = ledger.samples
        for parameter in samples.one(index).values():
            parameter.check_finite()
        self._follow_jumps(setting, samples.take([index]))
        if self._with_own_factors(setting, ledger, index, self._discrete.patches):
            return
        patches = (
            self._robustly(setting, samples, index) if self._discrete.kind is SteadyPlan else None
        )
        if not (patches and self._with_own_factors(setting, ledger, index, patches)):
            ledger.give_up([index], setting.problem._system, _stalled())

    def _piece_size(self, setting: Setting, samples: Samples) -> int:
        built = self._build(setting, samples.device)
        system = replace(setting.problem._system, parameters={**samples.parameters})
        if mixing_among(system, system.residuals) or built.jumps.differ_among(system, samples):
            return 1
        return piece_size(built.plan.points, samples.device) if built.plan else len(samples)

    def solve(self, setting: Setting, ledger: Ledger, initial: Guess | None) -> None:
        samples, system = ledger.samples, setting.problem._system
        if len(system.residuals) != self._residuals:
            raise ValueError(
                "the problem has gained an equation or a condition since the Solver was frozen. "
                f"{_REMEDY}"
            )
        wants_graph = torch.is_grad_enabled()
        try:
            with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
                if initial is not None:
                    self._start_from(initial, self._build(setting, samples.device).task)
                for piece in pieces(range(len(samples)), self._piece_size(setting, samples)):
                    self._together(setting, ledger, piece)
                for index in ledger.pending:
                    try:
                        self._alone(setting, ledger, index)
                    except ValueError as fault:
                        if len(samples) == 1:
                            raise
                        ledger.give_up([index], system, Status("invalid", str(fault)))
        finally:
            ledger.close()


def _gap(frozen: Frozen, other: Discrete, setting: Setting) -> float:
    """The relative error of a frozen solve for another discretisation's sample, at its end."""
    known = other.patches[-1]
    mesh = known.mesh
    ledger = Ledger(Samples.on(known.coeffs.device, other.parameters), False)
    frozen.solve(setting, ledger, None)
    rule = in_cells(mesh, Pieces.whole(mesh), mesh.counts)
    x, weights = (known.coeffs.new_tensor(part) for part in rule[:2])
    weights = weights * mesh.domain.clear_of_shapes(x)
    values = (0,) * len(mesh.bases)
    own, found = known(x, values), ledger.solutions()[0]._values.unchecked(x, values)
    squares = [weights.abs() @ part.square().sum(1) for part in (found - own, own)]
    return (squares[0] / squares[1].clamp(TINY)).sqrt().nan_to_num(math.inf).item()


@torch.no_grad()
def doubt_about(largest: Discrete, others: Sequence[Discrete], setting: Setting) -> str | None:
    """Tries it on some other samples of its batch. With a given grid, the mesh is no choice."""
    if setting.grid is not None:
        return None
    frozen = Frozen(largest, setting)
    worst = max((_gap(frozen, other, setting) for other in others), default=0.0)
    if worst <= MARGIN * (setting.least_tol or HALF_DIGITS):
        return None
    return (
        f"the samples of the last batch needed different meshes, and on the frozen one some have "
        f"an error of {worst:.0e}. Give a grid that resolves them all, or freeze a Solver for each "
        "kind of sample."
    )
