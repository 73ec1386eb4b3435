"""The multilayer perceptron that PINNs usually are."""

import itertools

import torch
from torch import Tensor, nn

from bwler._calls import Deriv, as_orders
from bwler.axes._axis import Device
from bwler.models._autograd import differentiate
from bwler.models._sampling import as_points, check_count


class MLP(nn.Module):
    """`depth` hidden layers of `width` tanh units, with Glorot's initial weights."""

    def __init__(
        self,
        inputs: int,
        outputs: int = 1,
        width: int = 256,
        depth: int = 3,
        *,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__()
        counts = {"inputs": inputs, "outputs": outputs, "width": width, "depth": depth}
        for name, count in counts.items():
            check_count(name, count)
        self._inputs = inputs
        layers: list[nn.Module] = []
        for before, after in itertools.pairwise([inputs, *[width] * depth, outputs]):
            layer = nn.Linear(before, after, dtype=dtype, device=device)
            nn.init.xavier_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
            layers += [layer, nn.Tanh()]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, points: Tensor) -> Tensor:
        """The values `(..., outputs)` at points `(..., inputs)`."""
        points = as_points(points, self._inputs, self)
        return self.layers(points.to(next(self.parameters()).dtype))

    def derivative(self, points: Tensor, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each input, by autograd."""
        points = as_points(points, self._inputs, self).to(next(self.parameters()).dtype)
        orders = as_orders(deriv, self._inputs)
        found = differentiate(self, points.reshape(-1, self._inputs), orders)
        return found.reshape(*points.shape[:-1], found.shape[1])
