"""What an integration has found so far: its steps, their errors, and the sizes of the fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._thresholds import EPSILON, SAFETY
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import scheme_on_cells
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._radau import along
from bwler.solver.time._step import TimeStep
from bwler.solver.time.factors._protocol import StepFactor
from bwler.solver.verify._sizes import Sizes
from bwler.solver.verify._status import Status

# A field can be nothing but an error only if its estimate is above this share of its size.
_ALL_ERROR = 0.5
# The points at which a finished solution is tested, which show a root mean square to a few percent.
SAMPLES = 4096


class Taken(NamedTuple):
    """A step, with what its gradient needs. Factors are kept while they take little memory."""

    step: TimeStep
    units: Tensor
    factor: StepFactor | None


class SteppedFields(Fields):
    """Fields with the steps that they come from, in the order in which those were taken."""

    def __init__(self, patches: Sequence[GridFunction], taken: Sequence[Taken]) -> None:
        super().__init__(patches[0].mesh.domain, patches)
        self.taken = taken


class Record:
    def __init__(self, evolution: Evolution, goal: float) -> None:
        self.evolution = evolution
        self.goal = goal
        self.reached = evolution.begin
        self.taken: list[Taken] = []
        self.doubt = 0.0  # a relative error that its own corrections do not show
        self.dip = 0.0  # the factors of e by which some field has been below its largest size
        self._patches: list[GridFunction] = []
        self._errors: list[GridFunction] = []
        # The means are over the whole interval, with zero for what is yet to come.
        zeros = np.zeros(len(evolution.orders))
        self.sizes = Sizes(zeros, zeros, zeros)
        self._missed = zeros
        self._factor_bytes = 0.0
        self._last_factor_id = 0

    def add(
        self, taken: Taken, sizes: Sizes, fine: TimeStep, change: TimeStep, floor: float
    ) -> None:
        """`fine` is the step on the finer grid, `change` its correction, and `floor` more error."""
        step, share = taken.step, abs(taken.step.length) / self.evolution.duration
        series, better = step.series(), fine.series() + change.series()
        errors = -better
        errors[: len(series)] += fine.lines.mesh.packed(step.lines.mesh.padded(series))
        self._patches.append(step.grid_function(series))
        self._errors.append(fine.grid_function(errors))
        missed = SAFETY**2 * fine.mean_squares(along(fine.radau.values, errors))
        self._missed = self._missed + share * (missed + (floor * sizes.typical) ** 2)
        self.sizes = Sizes(
            np.hypot(self.sizes.typical, math.sqrt(share) * sizes.typical),
            np.maximum(self.sizes.largest, sizes.largest),
            np.maximum(self.sizes.needed, sizes.needed),
        )
        is_alive = sizes.largest > 0
        ratios = self.sizes.largest[is_alive] / sizes.largest[is_alive]
        self.dip = max(self.dip, math.log(ratios.max(initial=1)))
        if taken.factor is not None and id(taken.factor) != self._last_factor_id:
            self._factor_bytes += taken.factor.cost.bytes
            self._last_factor_id = id(taken.factor)
        self.taken.append(
            taken if self._factor_bytes < _cost.LARGE else taken._replace(factor=None)
        )
        self.reached = step.end

    @property
    def is_complete(self) -> bool:
        return self.reached == self.evolution.end

    @property
    def error(self) -> float:
        """The estimate of the error, relative to each field's own size."""
        if not self.is_complete:
            return math.inf
        missed = np.sqrt(self._missed)
        errors = missed / self.sizes.scales(self.goal, missed > _ALL_ERROR * self.sizes.typical)
        error = float(np.hypot.reduce(errors * self.evolution.instant.strictness))
        return max(error, self.doubt, EPSILON) if error < math.inf else math.inf

    def distance(self, other: "Record") -> float:
        """Returns the distance from another integration of the same ODE, in the error's norm."""
        line = np.linspace(self.evolution.begin, self.evolution.end, SAMPLES)
        times = self._patches[0].coeffs.new_tensor(line)[:, None]
        first, second = (record._fields().unchecked(times, (0,)) for record in (self, other))
        gaps = (first - second).square().mean(0).sqrt().cpu().numpy() / self.sizes.scales(self.goal)
        return float(np.hypot.reduce(gaps * self.evolution.instant.strictness))

    def _fields(self) -> Fields:
        patches = sorted(self._patches, key=lambda patch: patch.mesh.lower[0, self.evolution.k])
        return Fields(self.evolution.instant.domain, patches)

    def may_hide_a_trace(self, tol: float) -> bool:
        """Whether some field is lost in that tolerance, and yet is more than rounding."""
        return bool((self.sizes.seem_void(tol) & ~self.sizes.seem_void(0)).any())

    def result(self, status: Status, mesh: Mesh, like: Tensor) -> Result:
        """The solution is NaN beyond the time that was reached."""
        evolution, patches, errors = self.evolution, self._patches, self._errors
        if not self.is_complete:
            rest = mesh.spanning(evolution.k, *sorted([self.reached, evolution.end]))
            nothing = like.new_full((len(evolution.orders), len(rest)), math.nan)
            unknown = GridFunction(rest.with_counts(np.ones(1)), nothing)
            patches, errors = [*patches, unknown], [*errors, unknown]
        order, system = (1 if evolution.begin < evolution.end else -1), evolution.instant
        values, error = (
            SteppedFields(patches[::order], self.taken),
            Fields(system.domain, errors[::order]),
        )
        in_space = scheme_on_cells(system, mesh).description
        method = "time steps of Radau IIA, solved by Newton's method"
        if system.domain.space:
            method += f" and GMRES, with {in_space} in space"
        return Result(values, error, status, self.error, method)
