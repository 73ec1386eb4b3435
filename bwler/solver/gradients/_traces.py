"""A solution on some meshes, with the graph of its first derivatives."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import Gradients, leaf, pulled, pushed
from bwler.geometry._domain import TIME, Domain
from bwler.pde._inputs import Inputs
from bwler.solver._forward import forward
from bwler.solver._monitor import Monitor, Progress, Work
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE
from bwler.solver.adapt._level import Level, LevelFields, level_of
from bwler.solver.adapt._survey import Survey
from bwler.solver.adapt._task import Task
from bwler.solver.inverse._sensitivity import Response, changes, graph_of_rows
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.motion._following import Following, follow, note_field_jumps
from bwler.solver.nonlinear._start import Guess
from bwler.solver.nonlinear._transfer import interpolated, transferred
from bwler.solver.schemes._galerkin import Galerkin
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._refusals import refused
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._integrate import integrate
from bwler.solver.verify._residuals import finite_rows, scaled_like


class NoTraceError(Exception):
    """The solve on other meshes has failed. The argument says why, as a sentence."""


@dataclass(frozen=True)
class Setup:
    """What the traces of one solve share. They are made while its inputs are in use.

    Attributes:
        posed: The domain as the user made it.
        tol: The user's, if any.
        may_refine: Whether the solver has chosen the meshes.
        batches: The handles that have a leading dimension for its `samples`.
        view: From the fields that the task solves for, to those that the user reads.
        memo: What has been worked out for its task. The pieces of a group share it.
    """

    task: Task
    posed: Domain
    inputs: Inputs
    tol: float | None
    may_refine: bool
    view: Callable[[Fields], Fields] = lambda fields: fields
    batches: Sequence[Tensor] = ()
    samples: int = 1
    memo: dict[Hashable, Any] = field(default_factory=dict)

    def anew(self, survey: Survey | None = None) -> "Setup":
        """With the whole budget for one backward pass, which shows no progress."""
        work = self.task.monitor.work
        monitor = Monitor(Progress(False), Work(work.total, work.memory))
        task = replace(self.task, monitor=monitor, is_trial=True)
        task.allow(self.tol)
        return replace(self, task=task).surveyed(survey or self.task.survey)

    def surveyed(self, survey: Survey) -> "Setup":
        task = replace(self.task)
        task.survey = survey
        return replace(self, task=task)

    def following(
        self, fields: Fields, with_fields: bool = True, with_kinks: bool = False
    ) -> Following:
        """It may leave out the jumps that come `with_fields`."""
        task, handles = self.task, self.inputs.handles
        meshes = fields.meshes
        with torch.enable_grad():
            following = follow(
                task.system,
                self.posed,
                meshes,
                fields.device,
                lambda: task.survey.breakpoints,
                handles,
                self.tol or NEGLIGIBLE,
                with_kinks,
            )
        if with_fields:
            note_field_jumps(following, task.system, meshes, fields.unchecked, handles)
        return following


def key_of(meshes: Sequence[Mesh]) -> tuple[bytes, ...]:
    """For a setup's memo."""
    return tuple(x.tobytes() for mesh in meshes for x in (mesh.lower, mesh.counts))


def as_guess(fields: Fields) -> Guess:
    """It serves on any blocks."""
    return functools.partial(fields.detached().unchecked, orders=(0,) * len(fields.domain.names))


def brought(fields: Fields, mesh: Mesh) -> GridFunction:
    """Onto a mesh of any blocks."""
    guess = as_guess(fields)
    coeffs = interpolated(mesh, fields.device, lambda x: guess(x.tensor(x.coordinates())).T)
    return GridFunction(mesh, coeffs)


def _within_step(patch: GridFunction, mesh: Mesh) -> GridFunction:
    """Its series on the part of its time that the mesh spans."""
    old = patch.mesh
    if TIME not in old.domain.names:
        return patch
    k = old.domain.names.index(TIME)
    if np.ptp(old.lower[:, k]) or np.ptp(mesh.lower[:, k]) or old.bases[k].periodic:
        return patch
    ends = np.array([mesh.lower[0, k], mesh.upper[0, k]])
    part = np.interp(ends, [old.lower[0, k], old.upper[0, k]], [-1, 1])
    basis, n = Basis(), old.most[k]
    nodes = basis.axis(n, *part).nodes(device="cpu").numpy()
    matrix = basis.analysis(n) @ torch.from_numpy(basis.modes(nodes, n, 0))
    series = old.padded(patch.coeffs).movedim(2 + k, -1) @ matrix.T.to(patch.coeffs)
    return GridFunction(old.spanning(k, *ends), old.packed(series.movedim(-1, 2 + k)))


def on_meshes(fields: Fields, meshes: Sequence[Mesh]) -> list[GridFunction]:
    """Brings fields onto finer meshes, each of which lies within one of their steps in time."""
    old = iter(fields.detached().patches)
    patch = next(old)
    patches = []
    for mesh in meshes:
        while (mesh.lower.min(0) >= patch.mesh.upper.max(0)).any():
            patch = next(old)
        patches.append(GridFunction(mesh, transferred(_within_step(patch, mesh), mesh)))
    return patches


class Trace(ABC):
    """
    Attributes:
        values: The solution, with no graph.
        is_stepped: Whether its meshes are those of steps in time.
        has_like: Whether it can take over the mesh of another solution.
    """

    is_stepped = False
    has_like = False

    def __init__(self, setup: Setup, values: Fields, motion: Motion | None) -> None:
        self.setup = setup
        self.values = values
        self.motion = motion

    @abstractmethod
    def _tied(self) -> Fields:
        """The values with their graph."""

    @functools.cached_property
    def fields(self) -> Fields:
        with torch.enable_grad():
            fields = self._tied()
            return self.setup.view(fields.with_graphs(self.motion, fields.unknowns))

    def enriched(self, setup: Setup) -> "Trace | None":
        """The same with more nodes everywhere, if its gradient is to be compared with that."""
        return None

    def ahead(self, setup: Setup) -> "Trace | None":
        """The same on a mesh that the gradients of like solves have needed, if there is one."""
        return None

    def unmet(self, directions: Callable[[], Gradients]) -> float:
        """The share of its equations that a tangent leaves unmet, if they outnumber its nodes."""
        return 0.0

    def like(self, setup: Setup, other: Fields) -> "Trace":
        """The same on the mesh of another solution."""
        raise NotImplementedError

    @abstractmethod
    def on(self, setup: Setup, meshes: Sequence[Mesh]) -> "Trace":
        """The same on meshes that have been refined from its own."""

    def afresh(self, setup: Setup) -> "Trace":
        """The same from a new first mesh, which follows what the setup's survey has found."""
        with torch.no_grad():
            result = forward(setup.task, None, setup.tol, as_guess(self.values))
        return trace_of(setup, solved(result), motion_of(setup, result.values))


def solved(result: Result) -> Fields:
    if not result.status.has_solution or not result.error < 1 / MARGIN:
        raise NoTraceError(f"On a finer mesh, {result.status.message.removesuffix('.')}")
    return result.values


def motion_of(setup: Setup, values: Fields) -> Motion | None:
    """On new meshes. What was refused on the first ones has been refused already."""
    following = setup.following(values.detached())
    if following.rough:
        raise refused("here, since the meshes of its backward pass do not follow its jumps")
    return following.motion


def _plus(values: Fields, change: Fields) -> Fields:
    return values.holding([x + y for x, y in zip(values.coeffs, change.coeffs, strict=True)])


class LevelTrace(Trace):
    """One mesh covers the domain."""

    values: LevelFields
    has_like = True

    def _tied(self) -> Fields:
        task = self.setup.task
        system = self.values.level.discretisation.system
        system = replace(
            system, unknowns=task.system.unknowns, observations=task.system.observations
        )
        solved = self.values.level.solved
        with torch.no_grad():
            self._response = Response.at(solved, task.monitor)
        rows = solved.discretisation.of(system).residual(solved.values, self.motion)
        self._rows = graph_of_rows(rows) * self._response.jacobian.weights
        return _plus(self.values, self.values.holding([self._response(self._rows)]))

    def unmet(self, directions: Callable[[], Gradients]) -> float:
        is_exact = isinstance(self.values.level.discretisation, Galerkin)
        if is_exact or self.setup.task.system.observations or not self.fields:
            return 0.0
        seed = leaf(torch.zeros_like(self._rows))
        slopes = pulled([self._rows], self.setup.inputs.handles, [seed], with_graph=True)
        return self._response.unmet(*pushed(slopes, [seed], directions()))

    def like(self, setup: Setup, other: Fields) -> Trace:
        (mesh,) = other.meshes
        guess = Fields(self.values.domain, [brought(self.values, mesh)])
        return LevelTrace(setup, guess, motion_of(setup, other)).on(setup, [mesh])

    def enriched(self, setup: Setup) -> Trace:
        return _Corrected(setup, self.values, self.motion)

    def on(self, setup: Setup, meshes: Sequence[Mesh]) -> Trace:
        task = setup.task
        if obstacle := task.obstacle(mesh := task.cheapest(meshes[0])):
            raise obstacle
        with torch.no_grad():
            guess = None if task.is_linear(mesh) else self.values.patches[0]
            level = task.solve(mesh, guess, tolerance=task.tol / MARGIN**3)
        if not level.solved.is_converged:
            raise NoTraceError("Newton's method fails on a finer mesh")
        return LevelTrace(setup, LevelFields(level), self.motion)


class _Corrected(LevelTrace):
    """A level with the correction that has estimated its error, on the mesh and factor of that."""

    def _tied(self) -> Fields:
        task = self.setup.task
        level: Level = self.values.level
        with torch.no_grad():
            fine, jacobian, factor, values, step = level.estimate().correction
            x = (values + step) * jacobian.units
            if not fine.is_affine:
                jacobian = scaled_like(level.solved, fine, finite_rows(fine.linearise(x)))
        system = replace(
            fine.system, unknowns=task.system.unknowns, observations=task.system.observations
        )
        rows = graph_of_rows(fine.of(system).residual(x, self.motion)) * jacobian.weights
        change = Response(fine, jacobian, factor, task.monitor)(rows)
        return Fields(self.values.domain, [GridFunction(fine.mesh, x + change)])


class SteppedTrace(Trace):
    """A second march would cost more than the solve did, so it has none to compare with."""

    is_stepped = True

    def _tied(self) -> Fields:
        task = self.setup.task
        (change,) = changes(self.values, task.system, self.motion, [graph_of_rows], task.monitor)
        return _plus(self.values, change)

    def on(self, setup: Setup, meshes: Sequence[Mesh]) -> Trace:
        task = setup.task
        evolution = Evolution.of(task.system)
        assert evolution is not None
        with torch.no_grad():
            steps = on_meshes(self.values, meshes)
            guess = Fields(self.values.domain, steps)
            first = steps[0 if evolution.begin < evolution.end else -1].mesh
            result = integrate(task, evolution, first, task.tol, setup.tol, guess, steps)
        return SteppedTrace(setup, solved(result), self.motion)


def trace_of(setup: Setup, values: Fields, motion: Motion | None) -> Trace:
    return (LevelTrace if level_of(values) else SteppedTrace)(setup, values, motion)
