"""The Barycentric Weight Layer on top of a network."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor, nn

from bwler import ops
from bwler._calls import Deriv, Outside, as_axes, as_orders, check_outside
from bwler.axes import Axis
from bwler.axes._axis import EXACT
from bwler.models._autograd import differentiate
from bwler.models._sampling import as_columns, as_points, grid_points, like

Source = Literal["bwler", "net"]


class BWLerHat(nn.Module):
    """An interpolant whose values at the nodes come from a network.

    It has the network's parameters, dtype and device. Autograd in the points differentiates the
    interpolant, so the hat replaces the network in a PINN loop with no other change.

    Args:
        net: Any module from points `(M, d)` to `(M,)` or `(M, outputs)`.
        evaluate: "net" takes the values from the network itself, which is an ablation.
        differentiate: "net" takes the derivatives from the network itself, which is the other.
        outside: What the interpolant gives at a point outside the axes, as in `ops.bary_interp`.
    """

    outside: Outside = "raise"  # for models that were pickled without one

    def __init__(
        self,
        net: nn.Module,
        axes: Axis | Sequence[Axis],
        *,
        evaluate: Source = "bwler",
        differentiate: Source = "bwler",
        outside: Outside = "raise",
    ) -> None:
        super().__init__()
        if not isinstance(net, nn.Module):
            raise TypeError(f"net must be a torch.nn.Module such as MLP(2), got {net!r}")
        for name, source in (("evaluate", evaluate), ("differentiate", differentiate)):
            if source not in ("bwler", "net"):
                raise ValueError(f'{name} must be "bwler" or "net", got {source!r}')
        self.net, self.axes, self.outside = net, as_axes(axes), check_outside(outside)
        self._evaluate, self._differentiate = evaluate, differentiate
        # Not a buffer: float() and then double() would leave that rounded.
        self._grid = grid_points([axis.nodes(**EXACT) for axis in self.axes])

    def _nodes(self) -> Tensor:
        """The grid's points, as a copy that the network may change in place."""
        example = like(self.net)
        if self._grid.device != example.device:
            self._grid = grid_points([axis.nodes(device=example.device) for axis in self.axes])
        return self._grid.to(example.dtype, copy=True)

    def _run(self, points: Tensor) -> Tensor:
        return as_columns(self.net(points.to(like(self.net).dtype)), points)

    def _on_grid(self, outputs: Tensor) -> Tensor:
        return outputs.T.reshape(-1, *[axis.n for axis in self.axes])

    @property
    def values(self) -> Tensor:
        """The network at the nodes, with shape `(outputs, n1, ..., nd)`. Each use runs it."""
        return self._on_grid(self._run(self._nodes()))

    def forward(self, points: Tensor) -> Tensor:
        """The values `(..., outputs)` at points `(..., d)`. With one axis, `(M,)` will do."""
        return self.derivative(points, None)

    def derivative(self, points: Tensor, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each axis, shaped as by `forward`."""
        d = len(self.axes)
        points, orders = as_points(points, d, self), as_orders(deriv, d)
        x = points.reshape(-1, d)
        if any(orders) and self._differentiate == "net":
            found = differentiate(self._run, x.to(like(self.net).dtype), orders)
        elif any(orders) or self._evaluate == self._differentiate == "bwler":
            found = self._interpolate(self.values, x, orders)
        elif self._evaluate == self._differentiate:
            found = self._run(x)
        else:
            found = self._spliced(x)
        return found.reshape(*points.shape[:-1], found.shape[1])

    def _interpolate(self, values: Tensor, x: Tensor, deriv: Deriv) -> Tensor:
        return ops.bary_interp(values, x, self.axes, deriv, outside=self.outside).T

    def _spliced(self, x: Tensor) -> Tensor:
        """One source's values, plus a zero that has the other's derivatives in x."""
        values = self.values
        sources = {"net": self._run, "bwler": lambda at: self._interpolate(values, at, None)}
        moving, fixed = sources[self._differentiate], x.detach()
        return sources[self._evaluate](fixed) + (moving(x) - moving(fixed))

    def extra_repr(self) -> str:
        return (
            f"axes={self.axes}, evaluate={self._evaluate!r}, "
            f"differentiate={self._differentiate!r}, outside={self.outside!r}"
        )
