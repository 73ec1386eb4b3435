"""Solves on a discretisation that is fixed, with no search and no estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from bwler.geometry._shapes import Face
from bwler.pde._mixing import mixing_among
from bwler.pde._parameters import Parameter
from bwler.pde._shortcuts import has_own_graph
from bwler.pde._system import System
from bwler.solver._finishing import finished
from bwler.solver._posing import in_chart
from bwler.solver._single import Setting
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, NEGLIGIBLE, TINY, UNRESOLVED
from bwler.solver.adapt._level import LevelFields
from bwler.solver.adapt._task import Task
from bwler.solver.batch._ledger import Ledger
from bwler.solver.batch._plan import Patches, Plan, UnsharedError
from bwler.solver.batch._samples import Samples, piece_size, pieces
from bwler.solver.batch._stages import SteppedPlan
from bwler.solver.batch._steady import SteadyPlan
from bwler.solver.discretise._quadrature import Pieces
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.mesh._grid_function import chosen
from bwler.solver.nonlinear._start import Guess, from_guess
from bwler.solver.schemes._choice import discretise
from bwler.solver.solution._cubature import in_cells
from bwler.solver.solution._result import Result
from bwler.solver.time._outflow import without_conditions_on
from bwler.solver.time._record import SteppedFields
from bwler.solver.verify._status import Status

_REMEDY = "Call freeze(False), solve, and freeze again."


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


class Frozen:
    """Each solve starts from the last one's first sample."""

    def __init__(self, discrete: Discrete, setting: Setting) -> None:
        self._discrete = discrete
        self._residuals = len(setting.problem._system.residuals)
        self._built: _Built | None = None
        self._captures_a_graph = False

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
            self._built = _Built(task, plan)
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

    def _together(self, setting: Setting, ledger: Ledger, indices: Sequence[int]) -> bool:
        """Says whether it has solved them all."""
        samples = ledger.samples
        built = self._build(setting, samples.device)
        if (plan := built.plan) is None:
            return False
        accuracy = max((setting.least_tol or 0) * UNRESOLVED, NEGLIGIBLE / MARGIN)
        guess = self._patches(samples.device)
        try:
            patches, is_solved = plan.solve(samples.take(indices), accuracy, guess)
        except UnsuitedError as error:
            raise ValueError(
                f"the frozen scheme no longer applies, since {error}. {_REMEDY}"
            ) from None
        solved = [i for i, flag in zip(indices, is_solved.tolist(), strict=True) if flag]
        if len(solved) < len(indices):  # the others' NaN would reach their gradients
            if solved:
                self._together(setting, ledger, solved)
            return False
        method = f"{plan.description}. The discretisation is frozen."
        errors = [math.nan] * len(indices)
        status = Status("unchecked")
        ledger.add(indices, built.task.system, patches, errors, status, method, setting.posed)
        if indices[0] == 0:
            first = [
                replace(x, coeffs=x.coeffs.detach()) for x in chosen(patches, len(indices), [0])
            ]
            self._discrete = self._discrete._replace(patches=first)
        return True

    def _robustly(self, setting: Setting, ledger: Ledger, index: int) -> None:
        """A single solve's Newton's method has more remedies, and factors for every scheme."""
        device, posed = ledger.samples.device, setting.posed
        (guess,) = self._patches(device)
        task = self._task(replace(setting, device=device), ledger.samples.one(index))
        with torch.no_grad():
            level = task.solve(guess.mesh, guess)
            status = Status("unchecked") if level.solved.is_converged else _stalled()
            method = f"{level.method}. The discretisation is frozen."
            error = math.nan if level.solved.is_converged else math.inf
            solution = finished(
                task, Result(LevelFields(level), None, status, error, method), posed
            )
        ledger.add_one(index, solution, status)

    def _alone(self, setting: Setting, ledger: Ledger, index: int) -> None:
        """Tries again with the sample's own factors, which then serve the next."""
        parameters = ledger.samples.one(index)
        for parameter in parameters.values():
            parameter.check_finite()
        kept, built = self._discrete, self._built
        if built is not None and built.plan is not None:
            self._discrete, self._built = kept._replace(parameters=_detached(parameters)), None
            if self._together(setting, ledger, [index]):
                return
            self._discrete, self._built = kept, built
        if kept.kind is SteadyPlan:
            self._robustly(setting, ledger, index)
        else:
            ledger.give_up([index], setting.problem._system, _stalled())

    def _has_graph(self, system: System, samples: Samples) -> bool:
        """Once a residual is seen to capture a graph, it is not asked again."""
        if self._captures_a_graph or any(
            x.value.requires_grad for x in samples.parameters.values()
        ):
            return True
        self._captures_a_graph = has_own_graph(replace(system, parameters=samples.one(0)))
        return self._captures_a_graph

    def solve(self, setting: Setting, ledger: Ledger, initial: Guess | None) -> None:
        samples, system = ledger.samples, setting.problem._system
        if len(system.residuals) != self._residuals:
            raise ValueError(
                "the problem has gained an equation or a condition since the Solver was frozen. "
                f"{_REMEDY}"
            )
        wants_graph = torch.is_grad_enabled() and self._has_graph(system, samples)
        try:
            with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
                if initial is not None:
                    self._start_from(initial, self._build(setting, samples.device).task)
                plan = self._build(setting, samples.device).plan
                size = piece_size(plan.points, samples.device) if plan else len(samples)
                if mixing_among(
                    replace(system, parameters={**samples.parameters}), system.residuals
                ):
                    size = 1
                for piece in pieces(range(len(samples)), size):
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
