"""The gradient of a problem with a jump that its mesh cannot move with, as the limit over ramps."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from bwler._implicit import Gradients
from bwler.pde._shortcuts import with_shortcuts
from bwler.solver._forward import forward
from bwler.solver._monitor import OverBudgetError
from bwler.solver._thresholds import MARGIN, NEGLIGIBLE, NO_DIGIT, PATIENCE, TWO_DIGITS
from bwler.solver.adapt._limits import limit_of
from bwler.solver.gradients._checking import Checked, Refined, Route
from bwler.solver.gradients._gauges import gauges_of
from bwler.solver.gradients._passes import Pass, gap_to
from bwler.solver.gradients._traces import (
    NoTraceError,
    Setup,
    Trace,
    as_guess,
    motion_of,
    solved,
    trace_of,
)
from bwler.solver.motion._following import Following
from bwler.solver.motion._ramps import Ramps, at_no_width, widths_for
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._readings import Load
from bwler.solver.solution._refusals import refused

_CLASH = (
    "in the place of a jump that lies just on a wall or on another jump. Its two sides have "
    "different derivatives, so move it a little"
)
_NOT_NOTED = (
    "through a jump that moves within its cells, once its residuals have changed, or if it is read "
    "in another solve or in a transform. Smooth the jump, as with torch.sigmoid"
)


class Smoothed(Route):
    def __init__(self, setup: Setup, error: float, values: Fields, following: Following) -> None:
        super().__init__(setup, error)
        self._values = values.detached()
        self._following = following

    def without_loads(self, seeds: Gradients, can_run: bool) -> Checked:
        raise refused(_NOT_NOTED)

    def _trace(self, ramps: Ramps, width: float, offset: float, guess: Fields) -> Trace:
        setup = self.setup.anew()
        tol = max(min(self.aim / PATIENCE, TWO_DIGITS * width), MARGIN * NEGLIGIBLE)
        with torch.no_grad():
            try:
                system = with_shortcuts(ramps.system(width, offset))
            except (RuntimeError, IndexError, TypeError) as error:
                kind = "through a jump whose mask is used as an index. Use torch.where in its place"
                raise refused(kind) from error
            task = replace(setup.task, system=system, tol=tol)
            values = solved(forward(task, None, tol, as_guess(guess)))
        setup = replace(setup, task=task, tol=tol, may_refine=True, memo={})
        return trace_of(setup, values, motion_of(setup, values))

    def _checked(self, trace: Trace, loads: Sequence[Load]) -> Checked:
        return Refined.from_now(trace.setup, NO_DIGIT, trace).gradient(loads)

    def _check_sides(self, ramps: Ramps, width: float, near: Trace, loads: Sequence[Load]) -> None:
        """Ramps that lie to one side of their jumps give the derivative on that side."""
        sides = [self._trace(ramps, width, offset, near.values) for offset in (-2.0, 2.0)]
        one, other = (Pass.of(trace, loads, NO_DIGIT) for trace in sides)
        allowed = math.sqrt(width)
        if gap_to(one, other.gradients, gauges_of(self.setup), allowed).error > allowed:
            raise refused(_CLASH)

    def gradient(self, loads: Sequence[Load], seeds: Gradients | None = None) -> Checked:
        values = self._values
        centres = np.concatenate([mesh.centres for mesh in values.meshes])
        ramps = Ramps(self.setup.task.system, self._following.rough, centres, values.unchecked)
        widths = widths_for(self.aim)
        gauges = gauges_of(self.setup)
        each: list[Checked] = []
        found: list[Checked] = []
        try:
            for width in widths:
                trace = self._trace(ramps, width, 0.0, values)
                values = trace.values
                each.append(self._checked(trace, loads))
                columns = zip(*(x.gradients for x in each), strict=True)
                limits = [at_no_width(widths, column) for column in columns]
                error = math.inf
                if found:
                    best = Pass.of(trace, loads, NO_DIGIT)
                    best.gradients = limits
                    change = gap_to(best, found[-1].gradients, gauges, self.aim).error
                    error = max(change / PATIENCE, each[-1].error, each[-2].error / PATIENCE)
                found.append(Checked(limits, error, each[-1].limit))
                if error <= self.aim or error > found[-2:][0].error:
                    break
            if self._following.has_clash:
                self._check_sides(ramps, width, trace, loads)
        except (NoTraceError, OverBudgetError) as failure:
            is_budget = isinstance(failure, OverBudgetError)
            limit = limit_of(self.setup.anew().task, failure) if is_budget else str(failure)
            if not found:
                raise refused(f"through its jumps, since that takes ramps. {limit}") from None
            found = [x._replace(limit=limit) for x in found]
        return min(found[::-1], key=lambda x: x.error)
