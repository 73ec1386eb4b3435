"""What `solve` returns, and what it raises."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from bwler._calls import Deriv
from bwler.axes import Axis
from bwler.models import BWLer
from bwler.pde import Box
from bwler.solver._monitor import Step
from bwler.solver._spectra import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """The fields that `solve` found. Call it like a model, on a tensor, an array or a list.

    Attributes:
        status: "converged"; or else "inaccurate", "not_unique", "no_solution" or "stalled".
        error_estimate: The estimated relative L2 error.
        history: One record a step, with the fields `grid`, `residual`, `step` and `seconds`.
        domain, fields: Those of the problem.
    """

    def __init__(
        self,
        model: BWLer,
        error: BWLer,
        domain: Box,
        fields: tuple[str, ...],
        status: str,
        error_estimate: float,
        history: list[Step],
    ) -> None:
        self._model, self._error = model.requires_grad_(False), error.requires_grad_(False)
        self.domain, self.fields = domain, fields
        self.status, self.error_estimate, self.history = status, error_estimate, history

    @property
    def _axes(self) -> tuple[Axis, ...]:
        return self._model.axes

    def __call__(self, points: Any) -> Tensor:
        """The fields `(M, fields)` at points `(M, d)`."""
        return self.derivative(points, None)

    def derivative(self, points: Any, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each axis, with shape `(M, fields)`."""
        if isinstance(points, Tensor) and points.device != self._model.values.device:
            return self.derivative(points.to(self._model.values.device), deriv).to(points.device)
        return self._model.derivative(points, deriv)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        exact: Callable[[Tensor], Tensor] | None = None,
    ) -> "Figure":
        """Draws each field beside its error: against `exact` if given, and else as estimated.

        Writes the figure to `path` if given. Otherwise it is left open, for `pyplot.show()`.
        """
        from bwler._plots import plot_fields  # matplotlib takes a second to import

        return plot_fields(self, self._error, exact, self.domain, self.fields, path)

    def __repr__(self) -> str:
        return (
            f"Solution({', '.join(self.fields)} on grid {describe(self._axes)}, {self.status}, "
            f"estimated error {self.error_estimate:.1e}, {len(self.history)} steps)"
        )


class SolveError(RuntimeError):
    """`solve` found no solution that it can vouch for. `solution` is its best attempt."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)
