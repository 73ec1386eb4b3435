"""The kernels of evaluation and of its adjoint. Every size that native code trusts is checked."""

from typing import Any

from torch import Tensor

from bwler._calls import is_outside, outside_error
from bwler._native import extension
from bwler.axes import Axis
from bwler.axes._axis import from_keys
from bwler.ops import _devices, _paths, _windowed
from bwler.ops._memory import check_dtype, dense, table


def _check(data: Tensor, points: Tensor, d: int, trailing: tuple[int, ...]) -> None:
    if d > extension.max_dims:
        raise ValueError(
            f"the kernels take at most {extension.max_dims} axes, got {d}; use bwler.reference"
        )
    check_dtype(data)
    if points.dtype != data.dtype or points.device != data.device:
        raise ValueError(
            f"points must be {data.dtype} on {data.device}, not {points.dtype} on {points.device}"
        )
    shape = tuple(data.shape)
    if points.ndim != 3 or points.shape[2] != d or shape[2:] != trailing or shape[0] != len(points):
        raise ValueError(
            f"expected the shapes (G, B, *{trailing}) and (G, M, {d}), got {shape} and "
            f"{tuple(points.shape)}"
        )


def new_samples(values: Tensor, points: Tensor, axes: str, epsilon: float | None = None) -> Tensor:
    sizes = tuple(axis.n for axis in from_keys(axes))
    _check(values, points, len(sizes), sizes)
    return values.new_empty(*values.shape[:2], points.shape[1])


def new_values(samples: Tensor, points: Tensor, axes: str) -> Tensor:
    sizes = tuple(axis.n for axis in from_keys(axes))
    _check(samples, points, len(sizes), tuple(points.shape[1:2]))
    return samples.new_empty(*samples.shape[:2], *sizes)


def _table(axis: Axis) -> Tensor:
    return axis._kernel_table()


def _describe(
    tensors: tuple[Tensor, Tensor, Tensor],
    axes: tuple[Axis, ...],
    epsilon: float,
    window: _windowed.Window | None,
) -> tuple[tuple[Any, ...], list[Tensor]]:
    """The native description of points, input and output, and the tables that it points to."""
    points, data = tensors[:2]
    sizes = window.fine_shape(axes) if window else [axis.n for axis in axes]
    tables, described = [], []
    for axis, n in zip(axes, sizes, strict=True):
        make, argument = (_windowed.pieces, window) if window else (_table, axis)
        tables.append(table(make, data.dtype, data.device, argument))
        code, scale, _ = axis._kernel_basis()
        bounds = axis.lower, axis.upper, scale, axis._slack(epsilon)
        described.append((code, n, tables[-1].data_ptr(), *bounds, axis._panels))
    addresses = (tensor.data_ptr() for tensor in tensors)
    taps = window.taps if window else 0
    return (described, *data.shape[:2], points.shape[1], *addresses, taps), tables


def evaluate(values: Tensor, points: Tensor, key: str, epsilon: float | None) -> Tensor:
    samples, axes = new_samples(values, points, key), from_keys(key)
    values, points, kernels = dense(values), dense(points), _devices.kernels_for(values)
    if window := _paths.choose(key, samples.shape, samples.dtype, kernels.vector_bytes()):
        values = _windowed.upsample(values, axes, window)
    work, _tables = _describe((points, values, samples), axes, epsilon or 0.0, window)
    check = epsilon is not None and not all(axis.periodic for axis in axes)
    if kernels.evaluate(work, values, check):
        for k, axis in enumerate(axes):
            offenders = points[..., k][is_outside(points[..., k], axis, epsilon or 0.0)]
            if len(offenders) and not axis.periodic:
                raise outside_error(offenders[0].item(), k, axis)
    return samples


def scatter(samples: Tensor, points: Tensor, key: str) -> Tensor:
    values, axes = new_values(samples, points, key), from_keys(key)
    samples, points, kernels = dense(samples), dense(points), _devices.kernels_for(samples)
    window = None
    if copies := kernels.copies(values, points.shape[1]):
        values = values.new_empty(copies, *values.shape)
    elif window := _paths.choose(key, samples.shape, samples.dtype, kernels.vector_bytes()):
        values = samples.new_empty(*samples.shape[:2], *window.fine_shape(axes))
    work, _tables = _describe((points, samples, values), axes, 0.0, window)
    kernels.scatter(work, values, copies)
    values = values.sum(0) if copies else values
    return _windowed.upsample(values, axes, window, transposed=True) if window else values
