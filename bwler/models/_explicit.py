"""The explicit Barycentric Weight Layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bwler import ops
from bwler._calls import Deriv, Outside, as_axes, check_outside
from bwler.axes import Axis
from bwler.axes._axis import Device
from bwler.models._fitting import least_squares
from bwler.models._sampling import as_data, as_points, check_count, sample, sample_coords


class BWLer(nn.Module):
    """An interpolant whose parameters are its values at the nodes.

    Attributes:
        axes: One axis for each column of the points.
        values: The parameter, of shape `(outputs, n1, ..., nd)`. It starts at zero.
        outside: What a point outside the axes gives, as in `ops.bary_interp`.
    """

    outside: Outside = "raise"  # for models that were pickled without one

    def __init__(
        self,
        axes: Axis | Sequence[Axis],
        outputs: int = 1,
        *,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
        outside: Outside = "raise",
    ) -> None:
        super().__init__()
        check_count("outputs", outputs)
        self.axes, self.outside = as_axes(axes), check_outside(outside)
        shape = outputs, *(axis.n for axis in self.axes)
        self.values = nn.Parameter(torch.zeros(shape, dtype=dtype, device=device))

    @classmethod
    def from_function(
        cls,
        f: Callable[[Tensor], Any],
        axes: Axis | Sequence[Axis],
        *,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
        outside: Outside = "raise",
    ) -> "BWLer":
        """Samples a callable or a model, from points `(M, d)` to `(M,)` or `(M, outputs)`.

        Without `device`, the result is where a model's parameters are.
        """
        if device is None and isinstance(f, nn.Module):
            device = next((parameter.device for parameter in f.parameters()), None)
        values = sample(f, sample_coords(as_axes(axes), device))
        return cls._holding(values.to(dtype), axes, outside)

    @classmethod
    def from_data(
        cls,
        points: Any,
        values: Any,
        axes: Axis | Sequence[Axis],
        *,
        smoothing: float = 0.0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
        outside: Outside = "raise",
    ) -> "BWLer":
        """Fits scattered data by least squares. It computes in float64 on the CPU.

        Args:
            points: Shape `(M, d)`, or `(M,)` with one axis. All must lie within the axes.
            values: Shape `(M,)` or `(M, outputs)`.
            smoothing: The fit minimises the mean squared misfit, plus this times the mean of the
                squared second derivatives, with each axis taken as one unit long. It smooths over
                about `smoothing ** 0.25` of an axis, and fills gaps in the data.
            device: By default, that of `points`.

        Raises:
            ValueError: If the data leave part of the fit undetermined.
        """
        if not 0 <= smoothing < math.inf:
            raise ValueError(f"smoothing must be finite and 0 or more, got {smoothing!r}")
        if device is None and isinstance(points, Tensor):
            device = points.device
        grid = as_axes(axes)
        fitted = least_squares(*as_data(points, values, grid), grid, float(smoothing))
        where = torch.get_default_device() if device is None else device
        return cls._holding(fitted.to(where, dtype), grid, outside)

    @classmethod
    def _holding(
        cls, values: Tensor, axes: Axis | Sequence[Axis], outside: Outside = "raise"
    ) -> "BWLer":
        model = cls(axes, len(values), dtype=values.dtype, device=values.device, outside=outside)
        with torch.no_grad():
            model.values.copy_(values)
        return model

    def forward(self, points: Tensor) -> Tensor:
        """The values `(..., outputs)` at points `(..., d)`. With one axis, `(M,)` will do."""
        return self.derivative(points, None)

    def derivative(self, points: Tensor, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each axis, shaped as by `forward`."""
        d = len(self.axes)
        points = as_points(points, d, self)
        samples = ops.bary_interp(
            self.values, points.reshape(-1, d), self.axes, deriv, outside=self.outside
        )
        return samples.T.reshape(*points.shape[:-1], len(self.values))

    def extra_repr(self) -> str:
        return f"axes={self.axes}, outputs={len(self.values)}, outside={self.outside!r}"
