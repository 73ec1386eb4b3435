"""One solve on one mesh, with its error estimate and its verdict."""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.solver import _cost
from bwler.solver._monitor import Monitor
from bwler.solver.adapt._indicators import Indicators, indicators, root_mean_square, with_misfits
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.linear._choice import cost_of, factorise
from bwler.solver.linear._chords import Factored
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import Fit, gauss_newton
from bwler.solver.nonlinear._start import usable
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._solution import Solution
from bwler.solver.verify._estimate import (
    LEAST_VIOLATION,
    SAFETY,
    Estimate,
    estimate_error,
    screened,
)
from bwler.solver.verify._residuals import violation
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._uniqueness import (
    Freedom,
    SoftModes,
    carried_over,
    soft_modes,
    why_not_unique,
)
from bwler.solver.verify._verdict import Verdict, has_extra_conditions, judge

# The unknowns of the small grid on which a matrix-free solve is checked for uniqueness, and its
# fewest nodes along each of up to four axes, and of more.
_TRIAL_UNKNOWNS, _TRIAL_NODES = 1400, (7, 4)
# The estimate is typically this many times the error that the own coefficients show.
_OWN_SAFETY = 4.0
# Where spare points settle many modes, those may be this many times the error.
_SPARE_NOISE = 30
# One element's estimate also tells a contradiction, so it is skipped only above this error.
_COARSE_ELEMENT = 1e-4
# A field takes part in a mode if it is this share of the largest.
_TAKES_PART = 0.01


class Attempt:
    def __init__(self, fit: Fit, monitor: Monitor, known: "Attempt | None" = None) -> None:
        """`known` is that of an earlier solve, whose factor the fit may have kept."""
        self.fit, self.grid, self._monitor = fit, fit.jacobian.grid, monitor
        self.patch = GridFunction(self.grid.mesh, fit.values)
        self._is_released = self._is_rough = False
        self._known: Estimate | None = None
        self.wanted: Mesh | None = None  # one that meets a feature which this attempt's has missed
        if known is not None and fit.factor is known.fit.factor:
            if soft := carried_over(known._soft, fit):
                self._soft, self._known = soft, known.estimate
            else:
                self.fit = gauss_newton(self.grid, fit.values, monitor)
                self.patch = GridFunction(self.grid.mesh, self.fit.values)

    @property
    def has_factors(self) -> bool:
        return not (self._is_released or self.grid.iterative)

    def _with_factor(self) -> Fit:
        """The fit, or if that is matrix-free, its linearisation on a small grid."""
        grid, mesh = self.grid, self.grid.mesh
        if not grid.iterative:
            if self._is_released:
                return self.fit._replace(factor=factorise(self.fit.jacobian, 0.0, self._monitor))
            return self.fit
        whole = (
            mesh
            if len(mesh) == 1
            else Mesh.of_axes(mesh.domain, mesh.domain.axes(mesh.grid, "grid"))
        )
        share = min(1, (_TRIAL_UNKNOWNS / (grid.shape[0] * whole.size)) ** (1 / len(mesh.bases)))
        fewest = max(_TRIAL_NODES[len(mesh.bases) > 4], max(grid.system.space_orders) + 2)
        counts = np.maximum((share * whole.counts).round(), np.minimum(whole.counts, fewest))
        small = Collocation(grid.system, whole.with_counts(counts), grid.device)
        work = self._monitor.work
        work.expect(work.forecast(cost_of(small, {}).seconds), math.inf)
        values = transferred(GridFunction(mesh, self.fit.values), small.mesh)
        return gauss_newton(
            small, values if usable(small, values) else small.constant(1), self._monitor, steps=0
        )

    @functools.cached_property
    def _soft(self) -> SoftModes:
        return soft_modes(self._with_factor())

    @functools.cached_property
    def estimate(self) -> Estimate:
        self._monitor.progress.show(self.grid.mesh, "estimating the error")
        if not self.grid.is_one_grid and cost_of(self.grid, {}).bytes > _cost.LARGE:
            _ = self._soft  # the last use of the factor, which makes room for the finer one
            self.release()
        known, self._known = self._known, None
        found = estimate_error(self.fit, self.measure, lambda: self._soft, self._monitor, known)
        return screened(found, self.fit, lambda: self._soft, self._monitor)

    @functools.cached_property
    def not_unique(self) -> Freedom | None:
        return why_not_unique(self._soft)

    def _indicate(self, known: Mesh, x: Tensor, size: float) -> Indicators:
        spreads = TIME not in known.domain.names or self.grid.spare != "everywhere"
        found = indicators(self.grid.mesh, known, x / (size or 1.0), spreads)
        # Thin, skewed cells spoil an equation of high order, so none are made on mere signs.
        return replace(found, ends=found.ends & (self._is_low_order or not known.mapping.axes))

    @property
    def _is_low_order(self) -> bool:
        """Beyond the second, small cells pollute far more than their coefficients show."""
        return max(self.grid.system.space_orders) <= 2

    @functools.cached_property
    def _own_indicators(self) -> Indicators:
        mesh, x = self.grid.mesh, self.fit.values / self.fit.jacobian.units
        if self.grid.system.tolerances:
            return self._indicate(mesh, x * self.measure.factors, self.measure.size)
        return self._indicate(mesh, x, root_mean_square(mesh, x))

    @functools.cached_property
    def measure(self) -> Measure:
        return Measure.of(self.grid, self.fit.values / self.fit.jacobian.units)

    def skip_estimate_above(self, tol: float) -> bool:
        """Makes it rough if its own coefficients show a larger error, which saves a factor."""
        least = tol * (_SPARE_NOISE if self.grid.spare == "everywhere" else 1)
        least = max(least, _COARSE_ELEMENT) if self.grid.is_one_grid else least
        self._is_rough = (
            not (self.grid.mesh.cut.any() or "estimate" in vars(self))
            and self.fit.converged
            and self._is_low_order
            and not has_extra_conditions(self.grid)
            and (total := SAFETY * self._own_indicators.total) > least
            and violation(self.fit) < max(LEAST_VIOLATION, total)
        )
        return self._is_rough

    def take_estimate(self) -> None:
        _ = self.estimate
        vars(self).pop("indicators", None)

    def reject(self, wanted: Mesh) -> None:
        """Its mesh misses something, so that its estimate means nothing."""
        self.wanted = wanted
        self.estimate = self.estimate._replace(error=max(self.estimate.error, 1.0))

    @property
    def is_rough(self) -> bool:
        """Whether only its own coefficients have been asked about its error."""
        return self._is_rough and "estimate" not in vars(self)

    @property
    def error(self) -> float:
        return _OWN_SAFETY * self._own_indicators.total if self.is_rough else self.estimate.error

    @functools.cached_property
    def indicators(self) -> Indicators:
        if self.is_rough:
            return self._own_indicators
        estimate = self.estimate
        fine, (factors, size) = estimate.jacobian.grid, estimate.measure
        x = (estimate.values + estimate.correction) * factors
        return with_misfits(self._indicate(fine.mesh, x, size or fine.norm(x)), estimate)

    @property
    def is_traceable(self) -> bool:
        """Whether an adjoint solve can tell which cells cause its error."""
        grid = self.grid
        is_special = grid.is_one_grid or grid.iterative or grid.mesh.cut.any()
        return not (self.is_rough or is_special or self.estimate.unseen)

    def free_fields(self) -> list[str]:
        """The fields that take part in the softest mode."""
        sizes = self._soft.jacobian.grid.visible(self._soft.vectors[-1]).norm(dim=1)
        pairs = zip(self.grid.system.fields, sizes, strict=True)
        return [field for field, size in pairs if size > _TAKES_PART * sizes.max()]

    def release(self) -> None:
        """Frees the factors and the metric terms, which are most of its memory."""
        if self.grid.mesh.mapping.axes:
            self.grid.forget()
        self.fit, self._is_released = self.fit._replace(factor=torch.clone, factored=None), True
        if "estimate" in vars(self):
            self.estimate = self.estimate._replace(
                factored=Factored(self.estimate.jacobian, torch.clone)
            )

    def verdict(self, tol: float | None) -> Verdict:
        return judge(self.fit, self.estimate, lambda: self.not_unique, tol)

    def solution(self, verdict: Verdict) -> Solution:
        estimate, system = self.estimate, self.grid.system
        error = GridFunction(
            estimate.jacobian.grid.mesh, -estimate.correction * estimate.jacobian.units
        )
        # The estimate measures the distance to a solution, so it means nothing where there is none.
        distance = estimate.error if verdict.status in ("converged", "inaccurate") else math.inf
        values, errors = (Fields(system.domain, [patch]) for patch in (self.patch, error))
        return Solution(
            values, errors, system.fields, verdict.status, distance, self._monitor.progress.history
        )
