"""What two meshes can miss alike, so that comparing their gradients would not show it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch

from bwler.pde._jumps import SAME
from bwler.solver._forward import forward
from bwler.solver._thresholds import CLEARLY, MARGIN, ROUGH
from bwler.solver.adapt._field_features import refined_for_field_features
from bwler.solver.adapt._survey import Survey
from bwler.solver.gradients._gauges import Gauge
from bwler.solver.gradients._passes import Pass, mixed_directions
from bwler.solver.gradients._traces import Setup, Trace, as_guess, key_of
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.verify._breakpoints import distinct
from bwler.solver.verify._features import Feature
from bwler.solver.verify._hidden import Hidden
from bwler.solver.verify._near import too_coarse


class _FaintSurvey(Survey):
    """What a nudge brings out may be faint beside the other data."""

    def features(self, tol: float) -> list[Feature]:
        return super().features(tol * ROUGH**2)


def _are_new(places: Sequence[Sequence[float]], own: Survey) -> bool:
    axes = zip(places, own.breakpoints, own.system.domain.ends, strict=True)
    return any(distinct(*along, SAME / ROUGH) for along in axes)


def _has_more_cuts(survey: Survey, own: Survey) -> bool:
    edges = [edge for edge, _ in own.known_cuts]
    pairs = zip(survey.cuts(edges), own.known_cuts, strict=True)
    return any(distinct(new, old, (0, 1), SAME / ROUGH) for new, (_, old) in pairs)


def damped_error(now: Pass, gauges: Sequence[Gauge]) -> float:
    """Least squares damps a wave or a layer that its mesh misses, but leaves a residual."""
    unmet = now.trace.unmet(lambda: mixed_directions(now, gauges, CLEARLY))
    return min(MARGIN * unmet**2, 1.0)


class BlindSpots:
    """Looks at a problem with its handles nudged. `motion` gives that of the solution's meshes."""

    def __init__(self, setup: Setup, motion: Callable[[], Motion | None]) -> None:
        self._setup = setup
        self._motion = motion

    def _made(self) -> tuple[Hidden, Survey, Survey]:
        """With a survey of its system, and one of its suspects."""
        setup = self._setup
        task = setup.task
        if Hidden not in setup.memo:
            shifts = motion.tensors if (motion := self._motion()) else ()
            with torch.enable_grad():
                hidden = Hidden(task.system, setup.inputs.handles, shifts)
            surveys = (
                _FaintSurvey(system, task.device, task.tol * ROUGH, task.monitor.work)
                for system in (hidden.system, hidden.suspects)
            )
            setup.memo[Hidden] = hidden, *surveys
        return setup.memo[Hidden]

    @property
    def survey(self) -> Survey:
        """That of the nudged problem."""
        return self._made()[1]

    @torch.no_grad()
    def has_missed_data(self, trace: Trace, with_knots: bool) -> bool:
        """Whether the meshes miss a jump or a spike that a change of the handles would bring out.

        A comparison of two meshes does show the knots of a table, so those can wait for it.
        """
        own = self._setup.task.survey
        with_data = own.system.with_data
        if not any(r.has_graph for r in with_data):
            return False
        hidden, whole, survey = self._made()
        has_knots = with_knots and any(r.interpolates for r in with_data)
        if has_knots and _are_new(whole.breakpoints, own):
            return True
        if hidden.has_switches and (_are_new(survey.switches, own) or _has_more_cuts(survey, own)):
            return True
        if not hidden.has_features:
            return False
        tol = self._setup.task.tol
        mesh = trace.values.meshes[0]
        if trace.is_stepped:
            return len(whole.features(tol)) > len(own.features(tol))
        return any(too_coarse(mesh, x, range(len(mesh.bases))).any() for x in survey.features(tol))

    @torch.no_grad()
    def for_field_features(self, trace: Trace, aim: float) -> Mesh | None:
        """A ramp in the fields' values may be too narrow to change them, but its slope is not.

        One sample stands for a group.
        """
        setup = self._setup
        if trace.is_stepped or not any(r.field_triggers for r in setup.task.system.residuals):
            return None
        (first,) = trace.values.detached().some(setup.samples, [0]).patches
        key = refined_for_field_features, key_of(trace.values.meshes), aim
        if key not in setup.memo:
            setup.memo[key] = refined_for_field_features(self.survey.system, first, aim * ROUGH**2)
        return setup.memo[key]

    def as_if_nudged(self, setup: Setup, trace: Trace) -> Trace:
        """On the mesh that the solver chooses for the nudged problem, if it finds one."""
        nudged = replace(setup, task=replace(setup.task, system=self.survey.system))
        guess = as_guess(trace.values.some(setup.samples, [0]))
        with torch.no_grad():
            result = forward(nudged.surveyed(setup.task.survey).task, None, setup.tol, guess)
        is_usable = result.status.has_solution and len(result.values.patches) == 1
        return trace.like(setup, result.values) if is_usable else trace
