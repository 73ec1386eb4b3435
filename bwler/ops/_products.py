"""The path for many channels: write out the matrix of cardinal functions, and multiply by it.

The matrix has a column for each point, the Kronecker product of one for each axis. It is made in
pieces, so memory does not grow with the points. A product in place is beyond autocast's reach.
"""

import math
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from bwler.axes import Axis
from bwler.ops import _rows

_PIECE = 1 << 20  # entries of the matrix, unless that would be fewer than
_FEWEST_POINTS = 64

_kept = threading.local()


def _workspace(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Memory that this thread's next request may overwrite.

    The host's allocator returns a block this large to the system, and touching a new one takes
    half as long as the product.
    """
    size = math.prod(shape) * like.itemsize
    if not like.is_cpu or size > 8 * _PIECE:
        return like.new_empty(shape)
    if not hasattr(_kept, "memory") or len(_kept.memory) < size:
        with torch.inference_mode(False):
            _kept.memory = like.new_empty(8 * _PIECE, dtype=torch.uint8)
    return _kept.memory[:size].view(like.dtype).view(shape)


def _pieces(points: Tensor, axes: tuple[Axis, ...]) -> Iterator[tuple[slice, slice]]:
    """Ranges of groups and of points. Each picks contiguous memory out of `points`."""
    groups, count = points.shape[:2]
    step = max(_PIECE // math.prod(axis.n for axis in axes), _FEWEST_POINTS)
    together = max(step // max(count, 1), 1)
    for group in range(0, groups, together):
        for first in range(0, max(count, 1), step):
            yield slice(group, group + together), slice(first, first + step)


def _matrix(points: Tensor, axes: tuple[Axis, ...], epsilon: float | None) -> tuple[Tensor, bool]:
    """Shape (G, n1 ⋯ nd, M), and whether a point was outside."""
    factors, outside = [], False
    for k, axis in enumerate(axes):
        rows = points.new_empty(*points.shape[:2], axis.n)
        outside |= _rows.fill(rows, points[..., k], len(axes), axis._key, epsilon)
        # torch is far faster at broadcasting if the long dimension runs fastest.
        factors.append(rows.mT.contiguous() if len(axes) > 1 else rows.mT)
    matrix = factors.pop(0)
    for k, factor in enumerate(factors, 2):
        shape = *matrix.shape[:2], *factor.shape[1:]
        out = _workspace(points, shape) if k == len(axes) else None
        matrix = torch.mul(matrix.unsqueeze(2), factor.unsqueeze(1), out=out).flatten(1, 2)
    return matrix, outside


def evaluate(
    values: Tensor, points: Tensor, samples: Tensor, axes: tuple[Axis, ...], epsilon: float | None
) -> bool:
    """Fills `samples`, and returns whether a point was outside."""
    for groups, some in _pieces(points, axes):
        matrix, outside = _matrix(points[groups, some], axes, epsilon)
        if outside:
            return True
        samples[groups, :, some].baddbmm_(values[groups].flatten(2), matrix, beta=0)
    return False


def scatter(samples: Tensor, points: Tensor, values: Tensor, axes: tuple[Axis, ...]) -> Tensor:
    """Fills `values`. As in the kernels, a NaN point spoils only the channels that it adds to."""
    for groups, some in _pieces(points, axes):
        matrix, weights = _matrix(points[groups, some], axes, None)[0], samples[groups, :, some]
        sums, lost = values[groups].flatten(2), matrix[:, :1].isnan()
        if masked := lost.is_cuda or bool(lost.any()):  # asking a GPU would make the host wait
            matrix.masked_fill_(lost, 0)
        sums.baddbmm_(weights, matrix.mT, beta=int(some.start > 0))
        if masked:
            sums.masked_fill_(((weights != 0) & lost).any(-1, keepdim=True), math.nan)
    return values
