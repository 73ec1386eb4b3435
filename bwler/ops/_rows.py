"""The kernel of `basis`: the cardinal functions of one axis, as one row for each point."""

from torch import Tensor

from bwler._calls import check_range
from bwler.axes._axis import from_keys
from bwler.ops import _devices
from bwler.ops._memory import check_dtype, dense
from bwler.ops._native_axes import describe


def new_rows(points: Tensor, key: str, epsilon: float | None = None) -> Tensor:
    check_dtype(points)
    if len(axes := from_keys(key)) != 1:
        raise ValueError(f"the basis is that of one axis, got {key!r}; call bwler.ops.bary_basis")
    return points.new_empty(*points.shape, axes[0].n)


def fill(rows: Tensor, points: Tensor, stride: int, key: str, epsilon: float | None) -> bool:
    """Reads every `stride`-th number from `points` on. Returns whether one was outside."""
    axes = describe(key, rows, epsilon)
    work = (
        axes.fields[0],
        rows.numel() // rows.shape[-1],
        stride,
        points.data_ptr(),
        rows.data_ptr(),
    )
    return _devices.kernels_for(rows).basis(work, rows, axes.checked)


def basis(points: Tensor, key: str, epsilon: float | None) -> Tensor:
    rows = new_rows(points, key)
    if fill(rows, dense(points), 1, key, epsilon):
        check_range(points, 0, from_keys(key)[0], epsilon or 0.0)
    return rows
