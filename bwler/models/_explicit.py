"""The explicit Barycentric Weight Layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bwler import ops
from bwler._calls import Deriv, as_axes
from bwler.axes import Axis
from bwler.axes._axis import Device
from bwler.models._sampling import as_points, check_count, sample, sample_coords


class BWLer(nn.Module):
    """An interpolant whose parameters are its values at the nodes.

    Attributes:
        axes: One axis for each column of the points.
        values: The parameter, of shape `(outputs, n1, ..., nd)`. It starts at zero.
    """

    def __init__(
        self,
        axes: Axis | Sequence[Axis],
        outputs: int = 1,
        *,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__()
        check_count("outputs", outputs)
        self.axes = as_axes(axes)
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
    ) -> "BWLer":
        """Samples a callable or a model, from points `(M, d)` to `(M,)` or `(M, outputs)`.

        Without `device`, the result is where a model's parameters are.
        """
        if device is None and isinstance(f, nn.Module):
            device = next((parameter.device for parameter in f.parameters()), None)
        values = sample(f, sample_coords(as_axes(axes), device))
        return cls._holding(values.to(dtype), axes)

    @classmethod
    def _holding(cls, values: Tensor, axes: Axis | Sequence[Axis]) -> "BWLer":
        model = cls(axes, len(values), dtype=values.dtype, device=values.device)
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
        samples = ops.bary_interp(self.values, points.reshape(-1, d), self.axes, deriv)
        return samples.T.reshape(*points.shape[:-1], len(self.values))

    def extra_repr(self) -> str:
        return f"axes={self.axes}, outputs={len(self.values)}"
