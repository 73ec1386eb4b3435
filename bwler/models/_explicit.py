"""The explicit Barycentric Weight Layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bwler import ops
from bwler._calls import Deriv, as_axes
from bwler.axes import Axis
from bwler.axes._axis import Device, is_whole
from bwler.models._sampling import sample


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
        if not is_whole(outputs) or outputs < 1:
            raise ValueError(f"outputs must be a whole number that is 1 or more, got {outputs!r}")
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
        values = sample(f, [axis.nodes(torch.float64, device) for axis in as_axes(axes)])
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
        if not isinstance(points, Tensor):
            points = torch.tensor(points, dtype=self.values.dtype, device=self.values.device)
        if d == 1 and points.ndim < 2:
            points = points.unsqueeze(-1)
        if points.shape[-1:] != (d,):
            raise ValueError(
                f"points need one column for each axis, so shape (M, {d}); "
                f"got {tuple(points.shape)}"
            )
        samples = ops.bary_interp(self.values, points.reshape(-1, d), self.axes, deriv)
        return samples.T.reshape(*points.shape[:-1], len(self.values))

    def extra_repr(self) -> str:
        return f"axes={self.axes}, outputs={len(self.values)}"
