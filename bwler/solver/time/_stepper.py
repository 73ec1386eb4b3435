"""Solves the linearised equations of time steps by GMRES, and keeps a factor while it pays."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, MOST_STEPS, TINY
from bwler.solver.discretise._scaling import field_scales, reach
from bwler.solver.linear._gmres import Krylov, gmres
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._step import TimeStep
from bwler.solver.time.factors._choice import kind_for, without_averages
from bwler.solver.time.factors._dense import Dense
from bwler.solver.time.factors._galerkin import SeparableStages
from bwler.solver.time.factors._protocol import StepFactor
from bwler.solver.time.factors._wavenumbers import Wavenumbers

# An error below this may be plain rounding, amplified by the stages and summed over the steps.
SUMMED_ROUNDING = 1e-11
# A column scaling serves until a field has changed by this factor, and a factor until the step's
# length has. A row of second order in time responds as the square of that.
DRIFT = 2.0
# The iterations that a change of length by a factor of e is expected to add to a step.
_ITERATIONS_AN_E = 40
# A factor that does not average the coefficients is expected to need this share of the iterations.
_UNAVERAGED = 0.2


class _Fault(NamedTuple):
    """The relative error of a factor that GMRES has found, on a step of an affine problem."""

    size: float
    begin: float
    length: float

    def on(self, step: TimeStep) -> float:
        """GMRES has shown it on one vector, and on another it may be two digits larger."""
        is_same = math.isclose(step.length, self.length, rel_tol=SUMMED_ROUNDING) and (
            step.begin == self.begin or not step.lines.varying
        )
        return MARGIN**2 * self.size if is_same else math.inf


def _with_constraints(largest: Tensor, linear: Linearisation) -> Tensor:
    """A velocity's components share their errors through the divergence, and so their sizes.

    In a parallel flow, the cross flow and the pressure would otherwise be each other's measure,
    though both are noise.
    """
    lines = linear.lines
    sizes, floors = largest.amax(1).tolist(), largest.new_zeros(len(largest), 1)
    for rows in lines.grid.as_typed(linear.rows):
        is_divergence = rows.block.residual.is_equation and all(
            lines.evolution.orders[field] > 0 and sum(orders) == 1 and not orders[lines.k]
            for field, orders in rows.coefficients
        )
        responses = reach(rows, lines.mesh) if is_divergence else {}
        for field, response in responses.items():
            floors[field] = max(a * sizes[other] for other, a in responses.items()) / response
    return largest.maximum(floors)


def units_of(linear: Linearisation, step: TimeStep, rate: float) -> Tensor:
    """Returns each field's size, or the larger one at which it matters in its equations."""
    largest = step.derivatives[0].abs().amax(0)
    if len(largest) == 1 and (size := largest.amax(1)).item() > 0:
        return size.clamp(TINY)
    if step.lines.evolution.is_flow:
        largest = _with_constraints(largest, linear)
    return field_scales(largest, linear.sizes(rate), step.lines.grid, None)


def jacobian_of(linear: Linearisation, step: TimeStep) -> Callable[[Tensor], Tensor]:
    """Returns the map from increments to rows."""
    powers = step.radau.powers(step.lines.evolution.depth, step.length)
    return lambda x: linear.apply((powers @ x.flatten(1)).view(len(x), -1))


class Stepper:
    """The linear solver of all the time steps on one mesh."""

    def __init__(self, lines: Lines, monitor: Monitor) -> None:
        self.lines = lines
        self.monitor = monitor
        self.factor: StepFactor | None = None
        self.misfit = 0.0  # the norm of the factor times the last rows
        self.error = math.inf  # that of the last solve, in the same norm
        self._kind = kind_for(lines.mesh, lines.grid.system)
        self._is_given = False
        # What the factor was made for, and how it has served.
        self._made_for: Linearisation | None = None
        self._length = 0.0
        self._responses: list[dict[int, float]] = []
        self._extra_iterations = 0
        self._totals: list[int] = []  # those iterations, after each step
        self._fault: _Fault | None = None

    def given(self, factor: StepFactor) -> "Stepper":
        """Returns a stepper that keeps to this factor, unless an exact one costs as little."""
        stepper = Stepper(self.lines, self.monitor)
        stepper.factor = factor
        stepper._is_given = self._kind is not Dense
        return stepper

    def is_exact_for(self, linear: Linearisation) -> bool:
        return self._kind is Dense and self._made_for is linear

    def _iteration_seconds(self, linear: Linearisation) -> float:
        assert self.factor is not None
        return (
            _cost.stage_product(1 + len(linear.varying), linear.residual.numel())
            + self.factor.seconds
        )

    def linearise(self, step: TimeStep) -> Linearisation:
        linear = step.linearise()
        self.monitor.work.spend(
            _cost.linearising_stages(1 + len(linear.varying), linear.residual.numel())
        )
        return linear

    def _responses_of(self, linear: Linearisation, step: TimeStep) -> list[dict[int, float]]:
        rows = linear.sizes(step.radau.m / (self._length or step.length), linear.varying)
        return [reach(one, self.lines.mesh) for one in rows]

    def _unavoidable(self) -> float:
        """The iterations that come of averaging, which a new factor would need as well."""
        if self._kind is not Wavenumbers:
            return 0
        self._totals.append(self._extra_iterations)
        return self._totals[0] * len(self._totals)

    def _is_stale(self, linear: Linearisation, step: TimeStep) -> bool:
        """A factor is stale once it has cost as much in iterations as a new one would."""
        if self.factor is None or self._kind is Dense:
            return not self.is_exact_for(linear)
        change = abs(math.log(step.length / self._length))
        iterations = self._extra_iterations - self._unavoidable() + _ITERATIONS_AN_E * change
        seconds = iterations * self._iteration_seconds(linear)
        if change > math.log(DRIFT) or seconds > self.factor.cost.seconds:
            return True
        # A factor that is far too stiff would hide errors, and not show it in the iterations.
        return any(
            not old.get(f, 0) / DRIFT**2 <= new.get(f, 0) <= old.get(f, 0) * DRIFT**2
            for old, new in zip(self._responses, self._responses_of(linear, step), strict=True)
            for f in old
        )

    def _averages_poorly(self, linear: Linearisation, step: TimeStep) -> bool:
        """Whether averaged coefficients have cost more than a factor without them would have."""
        if self.factor is None or (exact := without_averages(self._kind)) is self._kind:
            return False
        cost = exact.forecast(self.lines.grid, step.radau.m)
        applying = _UNAVERAGED * self._extra_iterations * _cost.applying(cost, calls=0)
        is_cheaper = (
            self._extra_iterations * self._iteration_seconds(linear) > cost.seconds + applying
        )
        return is_cheaper and 2 * cost.bytes < self.monitor.work.memory

    def _renew(self, linear: Linearisation, step: TimeStep, units: Tensor) -> None:
        if self._averages_poorly(linear, step):
            self._kind = without_averages(self._kind)
        fault = self._fault
        self.factor = self._fault = None  # so that two are never held at once
        if fault and fault.size < HALF_DIGITS and self._kind is SeparableStages:
            self._fault = fault._replace(length=step.length)  # it is exact for every length
        self.factor = self._kind(linear, step.radau, step.length, units, self.monitor)
        self._made_for = linear
        self._length = step.length
        # A new factor of this kind averages just as the last one did.
        self._extra_iterations *= self._kind is SeparableStages
        self._totals = []
        if self._kind is not Dense:
            self._responses = self._responses_of(linear, step)

    def prepare(self, linear: Linearisation, step: TimeStep, units: Tensor) -> None:
        """Renews a stale factor, before the first solve in a step."""
        if not self._is_given and self._is_stale(linear, step):
            self._renew(linear, step, units)

    def operator(
        self, linear: Linearisation, step: TimeStep, units: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Returns the factor times the Jacobian, on increments over their units."""
        scales, factor, jacobian = units[:, None], self.factor, jacobian_of(linear, step)
        assert factor is not None
        return lambda x: factor(jacobian(x * scales)) / scales

    def iterate(
        self, operator: Callable[[Tensor], Tensor], b: Tensor, wanted: float, linear: Linearisation
    ) -> Krylov:
        krylov = gmres(operator, b, wanted, MOST_STEPS)
        self._extra_iterations += max(krylov.iterations - 1, 0)
        self.monitor.work.spend((krylov.iterations + 1) * self._iteration_seconds(linear))
        return krylov

    def solve(
        self,
        linear: Linearisation,
        step: TimeStep,
        units: Tensor,
        rows: Tensor,
        accuracy: Callable[[float], float],
    ) -> Tensor | None:
        """Returns the increments that cancel some rows. `accuracy` maps their norm to an error."""
        if self._kind is Dense and self._made_for is not linear:
            self._renew(linear, step, units)
        assert self.factor is not None
        b = self.factor(rows) / -units[:, None]
        self.misfit = b.norm().item()
        self.error = math.inf
        if self.is_exact_for(linear):
            return b * units[:, None]
        wanted = accuracy(self.misfit)
        if self._fault and self._fault.on(step) * self.misfit <= wanted:
            self.monitor.work.spend(self.factor.seconds)
            self.error = self._fault.on(step) * self.misfit
            return b * units[:, None]
        krylov = self.iterate(self.operator(linear, step, units), b, wanted, linear)
        if self.lines.is_affine and krylov.iterations == 1:
            size = ((krylov.x - b).norm().item() + krylov.left) / self.misfit
            self._fault = _Fault(size, step.begin, step.length)
        if krylov.left <= wanted:
            self.error = krylov.left
            return krylov.x * units[:, None]
        if self._made_for is linear and not self._averages_poorly(linear, step):
            return None
        self._renew(linear, step, units)
        return self.solve(linear, step, units, rows, accuracy)

    def response(
        self, linear: Linearisation, step: TimeStep, units: Tensor, rows: Tensor, accuracy: float
    ) -> Tensor | None:
        """Returns the increments that cancel some rows, to a relative accuracy."""
        self.prepare(linear, step, units)
        return self.solve(linear, step, units, rows, lambda size: accuracy * size)
