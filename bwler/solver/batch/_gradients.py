"""Ties the solved samples of a piece to the tensors that require gradients."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from bwler._implicit import Gradients, pulled
from bwler.geometry._domain import TIME, Domain
from bwler.pde._inputs import Inputs
from bwler.pde._system import System
from bwler.solver import _cost
from bwler.solver._forward import forward
from bwler.solver._thresholds import MARGIN, MOST_EVALUATIONS, PATIENCE
from bwler.solver.adapt._first import first_mesh
from bwler.solver.adapt._task import Task
from bwler.solver.batch._plan import Plan, UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.batch._stages import SteppedPlan
from bwler.solver.batch._steady import SteadyPlan
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.gradients._checking import Refined
from bwler.solver.gradients._refining import parts_in_time
from bwler.solver.gradients._ties import tied
from bwler.solver.gradients._traces import (
    LevelTrace,
    NoTraceError,
    Setup,
    Trace,
    as_guess,
    key_of,
    motion_of,
    on_meshes,
    solved,
)
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.motion._following import Following, note_field_jumps
from bwler.solver.motion._switches import OnFace
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._record import SteppedFields
from bwler.solver.time._remesh import finer_in_space

_TOO_LARGE = "Finer meshes would cost too much for so many samples. Raise tol, or pass fewer"


def graph_bytes(plan: Plan) -> float:
    """About those of one part, for one sample. It keeps some twenty numbers for each point."""
    return 20 * 8 * plan.points * plan.runs / plan.parts


def plain_system(task: Task, samples: Samples) -> System:
    """With the first sample's parameters, and not their graphs."""
    plain = {name: x.holding(x.value.detach()) for name, x in samples.one(0).items()}
    return replace(task.system, parameters=plain)


def setup_for(
    task: Task, samples: Samples, posed: Domain, tol: float | None, may_refine: bool
) -> Setup:
    """Its system has the first sample's parameters."""
    inputs = Inputs.of(plain_system(task, samples), posed, samples.values)
    own = replace(task, system=replace(task.system, parameters=samples.one(0)))
    return Setup(
        own,
        posed,
        inputs,
        tol,
        may_refine,
        batches=[*samples.batches.values()],
        samples=len(samples),
    )


def moves_by_sample(setup: Setup, following: Following) -> bool:
    """Whether each sample needs a motion of its own."""
    tensors = following.motion.tensors if following.motion and setup.samples > 1 else []
    batches = [x for x in setup.batches if x.requires_grad]
    return any(x is not None for x in pulled(tensors, batches, [*map(torch.ones_like, tensors)]))


def note_jumps_in_each(
    following: Following, setup: Setup, samples: Samples, fields: Fields
) -> None:
    """The fields may pass a jump in some samples only."""
    system = setup.task.system
    may_differ = any(
        r.switches and OnFace(system, r, r.faces[0]).example() for r in system.residuals
    )
    for i in range(len(samples) if may_differ else 1):
        own = fields.detached().some(len(samples), [i])
        one = replace(system, parameters=samples.one(i))
        note_field_jumps(following, one, own.meshes, own.unchecked, setup.inputs.handles)


class _PlanTrace(Trace):
    """A sample may have at `most` so many nodes."""

    def __init__(
        self,
        setup: Setup,
        values: Fields,
        motion: Motion | None,
        plan: Plan,
        samples: Samples,
        most: float,
    ) -> None:
        super().__init__(setup, values, motion)
        self.is_stepped = not isinstance(plan, SteadyPlan)
        self.has_like = not self.is_stepped
        self._plan = plan
        self._samples = samples
        self._most = most

    def _tied(self) -> Fields:
        setup = self.setup
        samples = self._samples.with_graphs(setup.inputs.handles, self.motion)
        patches, is_solved = self._plan.solve(
            samples, setup.task.tol / MARGIN**2, self.values.patches
        )
        if not is_solved.all():
            raise ArithmeticError(
                "a sample's equations do not converge as far as its gradient needs. Solve that "
                "sample in a call of its own"
            )
        return Fields(self.values.domain, patches)

    def _check_size(self, meshes: Sequence[Mesh]) -> None:
        if sum(mesh.size for mesh in meshes) > self._most:
            raise NoTraceError(_TOO_LARGE)

    @torch.no_grad()
    def _on(self, setup: Setup, guess: Fields, motion: Motion | None, kind: type[Plan]) -> Trace:
        key = kind, key_of(guess.meshes)
        plans = setup.memo.setdefault(Plan, {})
        if key not in plans:
            while len(plans) > PATIENCE:
                del plans[next(iter(plans))]
            first = guess.some(len(guess.coeffs[0]) // len(setup.task.system.fields), [0])
            system = setup.task.system
            task = replace(
                setup.task, system=replace(system, method=self._plan.method or system.method)
            )
            plans[key] = kind.fixed(task, first.patches, kind.details_on(first.meshes))
        if len(guess.coeffs[0]) == len(setup.task.system.fields):
            guess = guess.holding([x.repeat(setup.samples, 1) for x in guess.coeffs])
        plan, samples = plans[key], self._samples
        is_large = graph_bytes(plan) * plan.parts * len(samples) > _cost.LARGE
        samples = replace(samples, is_lean=samples.is_lean or is_large)
        return _PlanTrace(setup, guess, motion, plan, samples, self._most)

    def on(self, setup: Setup, meshes: Sequence[Mesh]) -> Trace:
        self._check_size(meshes)
        if not self.is_stepped:
            setup.memo[Mesh] = meshes[0]
        guess = Fields(self.values.domain, on_meshes(self.fields, meshes))
        return self._on(setup, guess, self.motion, type(self._plan))

    def ahead(self, setup: Setup) -> Trace | None:
        mesh, own = setup.memo.get(Mesh), self.values.meshes[0]
        if mesh is None or mesh.mapping is not own.mapping or not own.size < mesh.size < self._most:
            return None
        return self.on(setup, [mesh])

    def enriched(self, setup: Setup) -> Trace:
        meshes = self.values.meshes
        if self.is_stepped:
            k = self.values.domain.names.index(TIME)
            is_time = np.arange(len(meshes[0].bases)) == k
            finer = (
                x.with_counts(np.where(is_time, x.counts, finer_in_space(x, k).counts))
                for x in meshes
            )
            meshes = [half for mesh in finer for half in parts_in_time(mesh, k, (0, 0.5, 1))]
        else:
            meshes = [enriched(meshes[0])]
        guess = Fields(self.values.domain, on_meshes(self.fields, meshes))
        return self._on(setup, guess, self.motion, type(self._plan))

    def unmet(self, directions: Callable[[], Gradients]) -> float:
        """That of the first sample to have its mesh."""
        if self.is_stepped or self._plan.method == "galerkin":
            return 0.0
        setup = self.setup
        known = setup.memo.setdefault(LevelTrace, {})
        if (key := key_of(self.values.meshes)) not in known:
            first = self.values.detached().some(setup.samples, [0])
            alone = LevelTrace(setup, first, self.motion).on(setup, first.meshes)
            known[key] = alone.unmet(directions)
        return known[key]

    def like(self, setup: Setup, other: Fields) -> Trace:
        self._check_size(other.meshes)
        return self._on(setup, other.detached(), motion_of(setup, other), SteadyPlan)

    @torch.no_grad()
    def afresh(self, setup: Setup) -> Trace:
        """The first sample chooses the meshes."""
        task = setup.task
        evolution = Evolution.of(task.system) if self.is_stepped else None
        self._check_size([first_mesh(task, task.tol, evolution.instant if evolution else None)])
        guess = as_guess(self.values.some(setup.samples, [0]))
        values = solved(forward(task, None, task.tol, guess))
        self._check_size(values.meshes)
        kind = SteppedPlan if isinstance(values, SteppedFields) else SteadyPlan
        return self._on(setup, values.detached(), motion_of(setup, values), kind)


@torch.enable_grad()
def with_gradients(
    setup: Setup,
    result: Result,
    plan: Plan,
    samples: Samples,
    count: int,
) -> Result:
    """The graph is made in the backward pass, unless it is small or the residuals capture tensors.

    Args:
        count: The samples of the whole call.

    Raises:
        UnsharedError: The samples' gradients need a solve each.
    """
    values = result.values
    with setup.inputs.in_use():
        following = setup.following(values, with_fields=False)
        note_jumps_in_each(following, setup, samples, values)
        motion = following.motion
        if following.rough or moves_by_sample(setup, following) or (motion and not plan.can_move):
            raise UnsharedError("its gradient must follow a jump or a bound that moves")
        most = max(MOST_EVALUATIONS / count, PATIENCE * sum(mesh.size for mesh in values.meshes))

        is_small = graph_bytes(plan) * plan.parts * count < 5e8
        samples = replace(samples, is_lean=not is_small)

        def first(_: bool) -> Trace:
            return _PlanTrace(setup, values, motion, plan, samples, most)

        route = Refined(setup, result.error, first)
        if is_small or (setup.inputs.substitutes.originals and plan.parts == 1):
            route = Refined.from_now(setup, result.error, first(True))
    return tied(result, values.with_graphs(motion, {}), route, following.refusals)
