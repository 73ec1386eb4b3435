"""Between functions of points and values on a grid."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bwler._calls import check_range, rounding
from bwler.axes import Axis
from bwler.axes._axis import EXACT, Device, is_whole


def grid_points(coords: Sequence[Tensor]) -> Tensor:
    """The points `(m1 * ... * md, d)` of a grid, with the last coordinate running fastest."""
    return torch.stack(torch.meshgrid(*coords, indexing="ij"), -1).reshape(-1, len(coords))


def sample_coords(axes: Sequence[Axis], device: Device = None) -> list[Tensor]:
    """The nodes at which to sample a function, which may jump at a break between panels."""
    where = torch.get_default_device() if device is None else device
    return [axis._sample_points().to(where) for axis in axes]


def at_points(function: Callable[[Tensor], Any], points: Tensor) -> Tensor:
    """A callable or a model at points, with shape `(M, outputs)` in their dtype."""
    example = next(function.parameters(), points) if isinstance(function, nn.Module) else points
    with torch.no_grad():
        result = function(points.to(example))
    if not isinstance(result, Tensor):
        result = torch.as_tensor(
            result, dtype=None if hasattr(result, "dtype") else points.dtype, device="cpu"
        )
    return as_columns(result, points).detach().to(points)


def sample(function: Callable[[Tensor], Any], coords: Sequence[Tensor]) -> Tensor:
    """The same on a grid, with shape `(outputs, m1, ..., md)`."""
    return at_points(function, grid_points(coords)).T.reshape(-1, *map(len, coords)).contiguous()


def like(model: Any) -> Tensor:
    """An empty tensor with a model's dtype and device: float64 on the CPU, if it has none."""
    tensors = (
        itertools.chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
    )
    found = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    return torch.empty(0, **EXACT) if found is None else found.new_empty(0)


def as_points(points: Any, d: int, model: Any) -> Tensor:
    """Points of shape `(..., d)`. With one axis, `(M,)` will do."""
    if not isinstance(points, Tensor):
        example = like(model)
        points = torch.tensor(points, dtype=example.dtype, device=example.device)
    if d == 1 and points.ndim < 2:
        points = points.unsqueeze(-1)
    if points.shape[-1:] != (d,):
        raise ValueError(
            f"points need one column for each axis, so shape (M, {d}); got {tuple(points.shape)}"
        )
    return points


def as_columns(result: Any, points: Tensor) -> Tensor:
    """What a function gave at points `(M, d)`, with the shape `(M, outputs)`."""
    is_tensor = isinstance(result, Tensor)
    if (
        not is_tensor
        or result.ndim not in (1, 2)
        or len(result) != len(points)
        or result.is_complex()
    ):
        got = f"{tuple(result.shape)}, {result.dtype}" if is_tensor else type(result).__name__
        raise ValueError(
            f"the function must map points of shape {tuple(points.shape)} to real values of shape "
            f"({len(points)},) or ({len(points)}, outputs); it gave {got}"
        )
    return result if result.ndim == 2 else result[:, None]


def _real_numbers(given: Any, name: str) -> Tensor:
    """On the CPU, in their own dtype."""
    found = given.detach().cpu() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    if found.is_complex():
        raise TypeError(f"{name} must be real, got {found.dtype}; fit the two parts as two outputs")
    if len(bad := (~found.isfinite()).nonzero()):
        raise ValueError(
            f"{name}{bad[0].tolist()} is {found[tuple(bad[0])].item()}; leave out the rows that "
            "are not finite"
        )
    return found


def as_data(points: Any, values: Any, axes: Sequence[Axis]) -> tuple[Tensor, Tensor]:
    """Checks scattered data, and returns points `(M, d)` and values `(outputs, M)` in float64."""
    x, y = (
        as_points(_real_numbers(points, "points"), len(axes), None),
        _real_numbers(values, "values"),
    )
    if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y) or not y.numel():
        raise ValueError(
            f"data are points (M, {len(axes)}) and values (M,) or (M, outputs), with M above 0; "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    for k, axis in enumerate(axes):
        check_range(x[:, k].double(), k, axis, rounding(x, torch.float64), "leave such points out")
    return x.double(), y.double().reshape(len(x), -1).T


def check_count(name: str, count: Any, least: int = 1) -> None:
    if isinstance(count, bool) or not is_whole(count) or count < least:
        raise ValueError(f"{name} must be a whole number that is {least} or more, got {count!r}")
