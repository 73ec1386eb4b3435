"""Solves slabs on one mesh by Newton's method and GMRES, and keeps a factor while it pays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.pde._parts import shared
from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._scaling import field_scales, reach
from bwler.solver.linear._gmres import Krylov, gmres
from bwler.solver.time._lines import Linearisation, Lines
from bwler.solver.time._slab import Slab
from bwler.solver.time.factors._choice import kind_for
from bwler.solver.time.factors._dense import Dense
from bwler.solver.time.factors._protocol import SlabFactor
from bwler.solver.time.factors._schur import Schur
from bwler.solver.time.factors._wavenumbers import Wavenumbers

# Beyond these many steps of Newton's method, or iterations of GMRES, a shorter slab is cheaper.
MOST_NEWTON_STEPS, _MOST_ITERATIONS = 10, 60
# A Newton step needs no more than this relative accuracy, or that of its own relative size.
_FORCING = 0.03
# Steps below this size that no longer halve are rounding. So is any below the second size.
_MOST_NOISE, _SURELY_NOISE = 1e-8, 1e-11
# Fields are scaled anew after a step of this relative size. Their own sizes then serve so often.
_RESCALING, _UNASKED = 2, 8
# A field that is below this share of its step, or of its known size, has only begun to grow.
_NEWBORN = 1e-3
# A factor serves while the slab's length, and how much a row responds, are within these factors.
_LENGTHS, _RESPONSES = 2.0, 4.0
# The iterations that a change of length by a factor of e is expected to add to a slab.
_ITERATIONS_AN_E = 40
# Coefficients are no longer averaged once that has cost this many times as much as a factor without
# it, which is expected to need the second share of the iterations.
_AVERAGING, _UNAVERAGED = 1.5, 0.2
# The factor of an affine problem is taken to err by at most this many times what GMRES has shown.
_UNSEEN_FAULT = 100


class Solved(NamedTuple):
    slab: Slab
    linear: Linearisation  # before the last step
    units: Tensor
    steps: int
    noise: float  # the relative size of its rounding errors, as far as the steps show it


class _Fault(NamedTuple):
    """The relative error of a factor that GMRES has found, on a slab of an affine problem."""

    size: float
    begin: float
    length: float

    def on(self, slab: Slab) -> float:
        is_same = math.isclose(slab.length, self.length, rel_tol=_SURELY_NOISE) and (
            slab.begin == self.begin or not slab.lines.varying
        )
        return _UNSEEN_FAULT * self.size if is_same else math.inf


def units_of(linear: Linearisation, slab: Slab, rate: float) -> Tensor:
    """Each field's size, or the larger one at which it starts to matter in its equations."""
    largest = slab.derivatives[0].abs().amax(0)
    if len(largest) == 1 and (size := largest.amax(1)).item() > 0:
        return size.clamp(1e-140)
    return field_scales(largest, linear.sizes(rate), slab.lines.grid, None)


def jacobian_of(linear: Linearisation, slab: Slab) -> Callable[[Tensor], Tensor]:
    """From increments to rows."""
    powers = slab.radau.powers(slab.lines.evolution.depth, slab.length)
    return lambda x: linear.apply((powers @ x.flatten(1)).view(len(x), -1))


class Stepper:
    def __init__(self, lines: Lines, monitor: Monitor) -> None:
        self.lines, self.monitor, self._is_given = lines, monitor, False
        self.factor: SlabFactor | None = None
        self._kind = kind_for(lines.mesh, lines.grid.system)
        self._length, self._responses, self._wasted = 0.0, list[dict[int, float]](), 0
        self._made_for: Linearisation | None = None
        self._unasked = 0
        self._shown: _Fault | None = None
        self._misfit = 0.0  # the norm of the factor times the last rows

    def given(self, factor: SlabFactor) -> "Stepper":
        """One that keeps to this factor, unless an exact one costs as little."""
        found = Stepper(self.lines, self.monitor)
        found.factor, found._is_given = factor, self._kind is not Dense
        return found

    def is_exact_for(self, linear: Linearisation) -> bool:
        return self._kind is Dense and self._made_for is linear

    def _iteration_seconds(self, linear: Linearisation) -> float:
        assert self.factor is not None
        return (
            _cost.stage_product(1 + len(linear.varying), linear.residual.numel())
            + self.factor.seconds
        )

    def linearise(self, slab: Slab) -> Linearisation:
        linear = slab.linearise()
        self.monitor.work.spend(
            _cost.linearising_stages(1 + len(linear.varying), linear.residual.numel())
        )
        return linear

    def _responses_of(self, linear: Linearisation, slab: Slab) -> list[dict[int, float]]:
        rows = linear.sizes(slab.radau.m / (self._length or slab.length), linear.varying)
        return [reach(one, self.lines.mesh) for one in rows]

    def _is_stale(self, linear: Linearisation, slab: Slab) -> bool:
        """It is once it has cost as much in iterations as a new one would."""
        if self.factor is None or self._kind is Dense:
            return not self.is_exact_for(linear)
        change = abs(math.log(slab.length / self._length))
        iterations = self._wasted + _ITERATIONS_AN_E * change
        seconds = iterations * self._iteration_seconds(linear)
        if change > math.log(_LENGTHS) or seconds > self.factor.cost.seconds:
            return True
        # One that is far too stiff would hide errors, and not show it in the iterations.
        return any(
            not old.get(f, 0) / _RESPONSES <= new.get(f, 0) <= old.get(f, 0) * _RESPONSES
            for old, new in zip(self._responses, self._responses_of(linear, slab), strict=True)
            for f in old
        )

    def _renew(self, linear: Linearisation, slab: Slab, units: Tensor) -> None:
        if self._kind is Wavenumbers and self.factor is not None:
            cost = Schur.forecast(self.lines.grid, slab.radau.m)
            whole = cost.seconds + _UNAVERAGED * self._wasted * _cost.applying(cost, calls=0)
            is_poor = self._wasted * self._iteration_seconds(linear) > _AVERAGING * whole
            self._kind = Schur if is_poor else Wavenumbers
        self.factor = self._shown = None  # so that two are never held at once
        self.factor = self._kind(linear, slab.radau, slab.length, units, self.monitor)
        self._length, self._wasted, self._made_for = slab.length, 0, linear
        if self._kind is not Dense:
            self._responses = self._responses_of(linear, slab)

    def prepare(self, linear: Linearisation, slab: Slab, units: Tensor) -> None:
        """Before the first solve in a slab."""
        if not self._is_given and self._is_stale(linear, slab):
            self._renew(linear, slab, units)

    def operator(
        self, linear: Linearisation, slab: Slab, units: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The factor times the Jacobian, on increments over their units."""
        scales, factor, jacobian = units[:, None], self.factor, jacobian_of(linear, slab)
        assert factor is not None
        return lambda x: factor(jacobian(x * scales)) / scales

    def iterate(
        self, operator: Callable[[Tensor], Tensor], b: Tensor, wanted: float, linear: Linearisation
    ) -> Krylov:
        found = gmres(operator, b, wanted, _MOST_ITERATIONS)
        self._wasted += max(found.iterations - 1, 0)
        self.monitor.work.spend((found.iterations + 1) * self._iteration_seconds(linear))
        return found

    def solve(
        self,
        linear: Linearisation,
        slab: Slab,
        units: Tensor,
        rows: Tensor,
        accuracy: Callable[[float], float],
    ) -> Tensor | None:
        """The increments that cancel some rows. `accuracy` gives their error from their norm."""
        if self._kind is Dense and self._made_for is not linear:
            self._renew(linear, slab, units)
        assert self.factor is not None
        b = self.factor(rows) / -units[:, None]
        self._misfit = b.norm().item()
        if self.is_exact_for(linear):
            return b * units[:, None]
        wanted = accuracy(self._misfit)
        if self._shown and self._shown.on(slab) * self._misfit <= wanted:
            self.monitor.work.spend(self.factor.seconds)
            return b * units[:, None]
        found = self.iterate(self.operator(linear, slab, units), b, wanted, linear)
        if self.lines.is_affine and found.iterations == 1:
            size = ((found.x - b).norm().item() + found.left) / self._misfit
            self._shown = _Fault(size, slab.begin, slab.length)
        if found.left <= wanted:
            return found.x * units[:, None]
        if self._made_for is linear:
            return None
        self._renew(linear, slab, units)
        return self.solve(linear, slab, units, rows, accuracy)

    def response(
        self, linear: Linearisation, slab: Slab, units: Tensor, start: Tensor, accuracy: float
    ) -> Slab | None:
        """One Newton step, which also takes in a change of the start."""
        held = slab.with_values(start, torch.zeros_like(slab.increments))
        self.prepare(linear, slab, units)
        rows = linear.residual + linear.apply(held.stacked)
        found = self.solve(linear, slab, units, rows, lambda size: accuracy * size)
        return None if found is None else slab.with_values(start, found)

    def _units(self, linear: Linearisation, slab: Slab, least: Tensor) -> Tensor:
        """Where the fields' own sizes have served, the equations are asked only now and then."""
        own = slab.derivatives[0].abs().amax((0, 2)).maximum(least)
        own = own.new_tensor(shared(own.cpu().numpy(), self.lines.grid.system.fields))
        if self._unasked > 0 and own.all():
            self._unasked -= 1
            return own
        found = units_of(linear, slab, slab.radau.m / slab.length).maximum(least)
        self._unasked = _UNASKED * bool((found <= _RESCALING * own).all())
        return found

    def newton(self, slab: Slab, least_units: Tensor, tol: float) -> Solved | None:
        """From the slab's increments, to a relative error of `tol`. None if that fails."""
        count = math.sqrt(slab.radau.m * len(self.lines.mesh))

        def accuracy(size: float) -> float:
            forcing = max(min(size / count, _FORCING) * (not self.lines.is_affine), _MOST_NOISE)
            return max(forcing * size, tol * count / 2)

        step, units, is_new, steps = None, least_units, True, 0
        # Each step may bring to life a field that only the last one's fields drive.
        births = int((slab.start[0].abs().amax(1) <= _NEWBORN * least_units).sum())
        while (steps := steps + 1) <= MOST_NEWTON_STEPS:
            if not (linear := self.linearise(slab)).is_finite():
                return None
            if is_new:
                units = self._units(linear, slab, least_units)
            if step is None:
                self.prepare(linear, slab, units)
            before = math.inf if step is None else (step / units[:, None]).norm().item() / count
            if (step := self.solve(linear, slab, units, linear.residual, accuracy)) is None:
                return None
            size = (step / units[:, None]).norm().item() / count
            is_birth = births > 0 and _gives_birth(slab, step)
            slab = slab.with_values(slab.start, slab.increments + step)
            mesh = self.lines.with_time(slab.radau.m + 1)
            self.monitor.progress.record(mesh, self._misfit / count, size)
            is_new, is_stuck = is_birth or size > _RESCALING, before / 2 < size < _MOST_NOISE
            # The next step is about this, if they go on shrinking faster than linearly.
            left = 2 * size * (size / before) ** 1.5 if 2 * size < before < math.inf else size
            if is_birth:
                births, steps = births - 1, 0
            elif is_stuck or max(left, size * min(size, _FORCING)) <= tol:
                return Solved(slab, linear, units, steps, size * (is_stuck or size < _SURELY_NOISE))
            elif not size < before * (2 if steps <= 2 else 1):
                return None
        return None


def _gives_birth(slab: Slab, step: Tensor) -> bool:
    old, new = (x.abs().amax((0, 2)) for x in (slab.derivatives[0], step))
    return bool((old < _NEWBORN * new).any())
