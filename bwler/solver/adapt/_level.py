"""One level of the adaptive loop: the solution on one mesh, its error estimate and its status."""

import functools
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN, SAFETY
from bwler.solver.adapt._indicators import Indicators, indicators, root_mean_square, with_misfits
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._singular_vectors import (
    SingularVectors,
    carried_over,
    smallest_singular_vectors,
)
from bwler.solver.linear._factor import Factor
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import NewtonResult, gauss_newton
from bwler.solver.nonlinear._start import usable
from bwler.solver.nonlinear._transfer import transferred
from bwler.solver.schemes._choice import discretise
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._result import Result
from bwler.solver.verify._estimate import (
    FALSE_SOURCE,
    LEAST_VIOLATION,
    Correction,
    Estimate,
    estimate_error,
    screened,
)
from bwler.solver.verify._sizes import Measure
from bwler.solver.verify._status import Status, judge
from bwler.solver.verify._uniqueness import Freedom, why_not_unique


class Level:
    """The solution on one mesh, with what has been found out about it.

    Its methods may factorise a matrix, and keep what they find. Its properties never do.

    Attributes:
        wanted: A mesh that meets a feature which this level's has missed.
    """

    def __init__(self, solved: NewtonResult, monitor: Monitor) -> None:
        self.solved = solved
        self.discretisation = solved.discretisation
        self.mesh = solved.discretisation.mesh
        self.function = GridFunction(self.mesh, solved.values)
        self.wanted: Mesh | None = None
        assert solved.factor is not None
        self.method = f"{self.discretisation.description}, solved by {solved.factor.description}"
        self._monitor = monitor
        self._singular_vectors: SingularVectors | None = None
        self._estimate: Estimate | None = None
        self._warm_correction: Correction | None = None
        self._freedom: list[Freedom | None] = []

    @classmethod
    def after(cls, warm_start: "Level", solved: NewtonResult, monitor: Monitor) -> "Level":
        """Makes a level that may have kept a warm start's factor, and so its estimate's too."""
        if solved.factor is None or solved.factor is not warm_start.solved.factor:
            return cls(solved, monitor)
        singular_vectors = carried_over(
            warm_start.singular_vectors(), solved.jacobian, solved.factor
        )
        if singular_vectors is None:
            return cls(gauss_newton(solved.discretisation, solved.values, monitor), monitor)
        level = cls(solved, monitor)
        level._singular_vectors = singular_vectors
        level._warm_correction = warm_start.estimate().correction
        return level

    def _with_factor(self) -> tuple[Jacobian, Factor]:
        """Gives the Jacobian and a factor: a small element's, if the level is matrix-free."""
        monitor = self._monitor
        if (mesh := self.discretisation.stand_in_mesh()) is None:
            jacobian = self.solved.jacobian
            return jacobian, self.solved.factor or self.discretisation.factorise(
                jacobian, 0.0, monitor
            )
        small = discretise(self.discretisation.system, mesh, self.discretisation.device)
        monitor.work.expect(monitor.work.forecast(small.cost().seconds), math.inf)
        values = transferred(GridFunction(self.mesh, self.solved.values), small.mesh)
        jacobian = small.jacobian_at(values if usable(small, values) else small.constant(1))
        return jacobian, small.factorise(jacobian, 0.0, monitor)

    def singular_vectors(self) -> SingularVectors:
        if self._singular_vectors is None:
            self._singular_vectors = smallest_singular_vectors(*self._with_factor())
        return self._singular_vectors

    def freedom(self) -> Freedom | None:
        """What the problem leaves undetermined, if anything."""
        if not self._freedom:
            self._freedom.append(why_not_unique(self.singular_vectors()))
        return self._freedom[0]

    def _new_estimate(self) -> Estimate:
        if self.discretisation.must_make_room():
            self.singular_vectors()  # the last use of the factor
            self.release()
        warm_start = self._warm_correction
        self._warm_correction = None
        estimate = estimate_error(
            self.solved, self._measure, self.singular_vectors, self._monitor, warm_start
        )
        return screened(estimate, self.solved, self.singular_vectors, self._monitor)

    def _saturation(self) -> float:
        """The ratio of the error to the correction, which gains little in a singular cell."""
        if (self._singular_gains == 1).all():
            return 1.0
        signs = self._estimated_indicators
        seen = signs.excused(np.where(signs.is_singular, 1 / self._singular_gains, 1)).total
        return signs.total / seen if seen else 1.0

    @functools.cached_property
    def _singular_gains(self) -> np.ndarray:
        """The share of a singular cell's error that its correction would show, at least.

        That is a bound already, and so it gets back half of the estimate's `SAFETY`.
        """
        power = self.discretisation.singular_power(self.solved.jacobian)
        left = (self.mesh.counts / self.discretisation.enriched_mesh().counts) ** power
        return np.minimum(math.sqrt(SAFETY) * (1 - left), 1)

    def estimate(self) -> Estimate:
        if self._estimate is None:
            self._monitor.progress.show(self.mesh, "estimating the error")
            self._estimate = self._new_estimate()
            self.raise_error_to(self._estimate.error * self._saturation())
        return self._estimate

    @property
    def is_estimated(self) -> bool:
        return self._estimate is not None

    @property
    def error(self) -> float:
        """The estimated error. Until the estimate is made, it is a guess from the coefficients."""
        return (
            self._estimate.error if self._estimate else SAFETY**2 * self._solution_indicators.total
        )

    def raise_error_to(self, least: float) -> None:
        """Takes in an error that the estimate cannot see."""
        estimate = self.estimate()
        self._estimate = estimate._replace(error=max(estimate.error, least))

    @functools.cached_property
    def _measure(self) -> Measure:
        return Measure.of(self.discretisation, self.solved.scaled)

    @property
    def _is_low_order(self) -> bool:
        """Whether the order in space is at most two.

        Beyond that, small cells pollute far more than their coefficients show.
        """
        return max(self.discretisation.system.space_orders) <= 2

    def _indicate(self, sampled_on: Mesh, x: Tensor, size: float) -> Indicators:
        signs = indicators(
            self.mesh, sampled_on, x / (size or 1.0), self.discretisation.spreads_errors
        )
        # Thin, skewed cells spoil an equation of high order, so indicators alone make none.
        ends = signs.ends.copy()
        ends[:, self.mesh.mapping.axes] &= self._is_low_order
        return replace(signs, ends=ends).excused(
            np.where(signs.is_singular, self._singular_gains, 1)
        )

    @functools.cached_property
    def _solution_indicators(self) -> Indicators:
        mesh = self.mesh
        x = self.solved.scaled
        if self.discretisation.system.tolerances:
            return self._indicate(mesh, x * self._measure.factors, self._measure.size)
        return self._indicate(mesh, x, root_mean_square(mesh, x))

    def plainly_misses(self, tol: float) -> bool:
        """Whether the coefficients show so large an error that the estimate can be skipped."""
        discretisation = self.discretisation
        solved = self.solved
        if self.is_estimated or not solved.is_converged or not self._is_low_order:
            return False
        error = SAFETY * self._solution_indicators.total
        return (
            error > discretisation.plain_error(tol)
            and not discretisation.has_extra_conditions()
            and discretisation.false_source(solved.jacobian, solved.scaled) < FALSE_SOURCE
            and discretisation.violation(solved.jacobian, solved.values)
            < max(LEAST_VIOLATION, error)
        )

    def indicators(self) -> Indicators:
        """Gives the indicators, which come from the estimate if that has been made."""
        return self._estimated_indicators if self.is_estimated else self._solution_indicators

    @functools.cached_property
    def _estimated_indicators(self) -> Indicators:
        estimate = self.estimate()
        fine, _, _, values, step = estimate.correction
        factors, size = estimate.measure
        x = (values + step) * factors
        return with_misfits(self._indicate(fine.mesh, x, size or fine.norm(x)), estimate)

    @property
    def is_traceable(self) -> bool:
        """Whether an adjoint solve can tell which cells cause its error."""
        is_seen = self._estimate is not None and not self._estimate.unseen
        return is_seen and self.discretisation.is_traceable

    def free_fields(self) -> list[str]:
        """The fields that take part in the smallest singular vector, to two digits."""
        jacobian, vectors, _ = self.singular_vectors()
        sizes = jacobian.space.visible(vectors[-1]).norm(dim=1)
        pairs = zip(self.discretisation.system.fields, sizes, strict=True)
        return [field for field, size in pairs if size > sizes.max() / MARGIN**2]

    def release(self) -> None:
        """Frees the factors and the metric terms, which are most of its memory."""
        self.discretisation.forget()
        self.solved.jacobian.forget()
        self.solved = self.solved._replace(factor=None)
        if self._estimate is not None:
            correction = self._estimate.correction._replace(factor=None)
            correction.discretisation.forget()
            correction.jacobian.forget()
            self._estimate = self._estimate._replace(correction=correction)

    def status(self, tol: float | None) -> Status:
        estimate = self.estimate()
        return judge(self.solved, estimate, self.freedom, tol)

    def result(self, status: Status) -> Result:
        estimate = self.estimate()
        fine, jacobian, _, _, step = estimate.correction
        errors = Fields(
            self.discretisation.system.domain, [GridFunction(fine.mesh, -step * jacobian.units)]
        )
        result = Result(LevelFields(self), errors, status, estimate.error, self.method)
        return result.failing(status)


class LevelFields(Fields):
    """Fields with the level that they come from, whose factors serve gradients and later solves."""

    def __init__(self, level: Level) -> None:
        super().__init__(level.discretisation.system.domain, [level.function])
        self.level = level


def level_of(fields: Fields) -> Level | None:
    return fields.level if isinstance(fields, LevelFields) else None
