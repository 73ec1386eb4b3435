"""The strongest few lines of plain PyTorch for Chebyshev grids: the rival of the ops in a layer.

The nodes and weights are made once. Nothing is checked, and a point on a node gives NaN.
"""

import torch
from torch import Tensor

from bwler import Chebyshev


class Plain:
    def __init__(self, n: int, dtype: torch.dtype, device: str = "cpu") -> None:
        self.nodes = Chebyshev(n).nodes(dtype, device)
        self.weights = (-1.0) ** torch.arange(n, dtype=dtype, device=device)
        self.weights[[0, -1]] /= 2

    def basis(self, x: Tensor) -> Tensor:
        terms = self.weights / (x[..., None] - self.nodes)
        return terms / terms.sum(-1, keepdim=True)

    def on_line(self, values: Tensor, x: Tensor) -> Tensor:
        """Values `(..., n)` at `(M,)`."""
        return values @ self.basis(x).T

    def on_square(self, values: Tensor, points: Tensor) -> Tensor:
        """Values `(channels, n, n)` at `(M, 2)`, by the whole matrix: best for many channels."""
        first, second = self.basis(points).unbind(1)
        return values.flatten(1) @ (first[:, :, None] * second[:, None, :]).flatten(1).T

    def on_square_by_axes(self, values: Tensor, points: Tensor) -> Tensor:
        """The same, one axis at a time: best for few channels."""
        first, second = self.basis(points).unbind(1)
        return ((values @ second.T) * first.T).sum(1)
