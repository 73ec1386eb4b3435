"""Between functions of points and values on a grid."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn


def grid_points(coords: Sequence[Tensor]) -> Tensor:
    """The points `(m1 * ... * md, d)` of a grid, with the last coordinate running fastest."""
    return torch.stack(torch.meshgrid(*coords, indexing="ij"), -1).reshape(-1, len(coords))


def sample(function: Callable[[Tensor], Any], coords: Sequence[Tensor]) -> Tensor:
    """A callable or a model on a grid, with shape `(outputs, m1, ..., md)` in the grid's dtype."""
    points = grid_points(coords)
    like = next(function.parameters(), points) if isinstance(function, nn.Module) else points
    with torch.no_grad():
        result = function(points.to(like))
    if not isinstance(result, Tensor):
        result = torch.as_tensor(
            result, dtype=None if hasattr(result, "dtype") else points.dtype, device="cpu"
        )
    if result.ndim not in (1, 2) or len(result) != len(points) or result.is_complex():
        raise ValueError(
            f"the function must map points of shape {tuple(points.shape)} to real values of shape "
            f"({len(points)},) or ({len(points)}, outputs); it gave {tuple(result.shape)}, "
            f"{result.dtype}"
        )
    columns = result.detach().to(points).reshape(len(points), -1)
    return columns.T.reshape(-1, *(len(x) for x in coords)).contiguous()
