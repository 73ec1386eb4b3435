"""The kernels of evaluation and of its adjoint. Every size that native code trusts is checked."""

import torch
from torch import Tensor

from bwler._calls import check_range
from bwler._native import extension
from bwler.axes._axis import from_keys
from bwler.ops import _cpu, _devices, _lines, _paths, _products, _windowed
from bwler.ops._memory import check_dtype, dense
from bwler.ops._native_axes import describe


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


def check_triple(values: Tensor, samples: Tensor, points: Tensor, axes: str) -> None:
    sizes = tuple(axis.n for axis in from_keys(axes))
    _check(values, points, len(sizes), sizes)
    _check(samples, points, len(sizes), tuple(points.shape[1:2]))
    if values.shape[1] != samples.shape[1]:
        raise ValueError(
            f"values {tuple(values.shape)} and samples {tuple(samples.shape)} differ in their batch"
        )


def read(
    values: Tensor,
    points: Tensor,
    samples: Tensor,
    shape: _paths.Shape,
    key: str,
    epsilon: float | None,
    window: _windowed.Window | None = None,
) -> bool:
    """Fills `samples`, and returns whether a point was outside. The tensors are dense and fit."""
    axes = describe(key, values, epsilon, window)
    work = axes.fields, *shape, points.data_ptr(), values.data_ptr(), samples.data_ptr(), axes.taps
    return _devices.kernels_for(values).evaluate(work, values, axes.checked)


def spread(
    samples: Tensor,
    points: Tensor,
    values: Tensor,
    shape: _paths.Shape,
    key: str,
    window: _windowed.Window | None = None,
) -> Tensor:
    """The adjoint of `read`. The result is `values`, or another tensor like it."""
    axes, kernels = describe(key, values, None, window), _devices.kernels_for(values)
    if copies := kernels.copies(values, shape[2]):
        values = values.new_empty(copies, *values.shape)
    work = axes.fields, *shape, points.data_ptr(), samples.data_ptr(), values.data_ptr(), axes.taps
    kernels.scatter(work, values, copies)
    return values.sum(0) if copies else values


def fuses_gradient(key: str, shape: _paths.Shape, like: Tensor) -> bool:
    return _paths.fuses_gradient(key, shape, like.dtype, _devices.kernels_for(like).vector_bytes())


def points_gradient(
    values: Tensor, samples: Tensor, points: Tensor, shape: _paths.Shape, key: str
) -> Tensor:
    """The gradient of <samples, evaluate(values, points)>, where `fuses_gradient` says so."""
    gradient, axes = torch.empty_like(points), describe(key, values, None)
    work = axes.fields, *shape, points.data_ptr(), values.data_ptr(), gradient.data_ptr(), 0
    _devices.kernels_for(values).gradient(work, samples)
    return gradient


def with_slopes(
    values: Tensor, points: Tensor, key: str, epsilon: float
) -> tuple[Tensor, Tensor] | None:
    """On the CPU, one channel `(M,)` and its gradient `(M, d)`. None if a point is outside."""
    axes, (count, d) = from_keys(key), points.shape
    window = _paths.choose(key, (1, 1, count), values.dtype, _cpu.vector_bytes(), False, False)
    if isinstance(window, str):
        samples, slopes, native = (
            values.new_empty(count),
            torch.empty_like(points),
            describe(key, values, epsilon),
        )
        work = (
            native.fields,
            1,
            1,
            count,
            points.data_ptr(),
            values.data_ptr(),
            slopes.data_ptr(),
            0,
        )
        is_outside = _cpu.evaluate_with_slopes(work, samples) and native.checked
        return None if is_outside else (samples, slopes)
    grids = [(values, axes)]
    for k, axis in enumerate(axes):
        slope = _lines.along(values, 2 + k, axis._key, "exact_derivative", 1, False)
        grids.append((slope, (*axes[:k], axis._derivative_axis(1), *axes[k + 1 :])))
    if all(own == axes for _, own in grids):
        grids = [(torch.cat([x for x, _ in grids], 1), axes)]
    fine = [_windowed.upsample(x, own, window) for x, own in grids]
    found = values.new_empty(1, 1 + d, count)
    is_outside = read(
        torch.cat(fine, 1) if fine[1:] else fine[0],
        points,
        found,
        found.shape,
        key,
        epsilon,
        window,
    )
    return None if is_outside else (found[0, 0].clone(), found[0, 1:].T)


def sample(values: Tensor, points: Tensor, key: str, epsilon: float | None) -> tuple[Tensor, bool]:
    """By the fastest method. Also whether a point was outside."""
    samples, axes = new_samples(values, points, key), from_keys(key)
    values, points, kernels = dense(values), dense(points), _devices.kernels_for(values)
    method = _paths.fastest(key, samples.shape, samples.dtype, kernels, False)
    if method == "product":
        outside = _products.evaluate(values, points, samples, axes, epsilon)
    elif method == "direct":
        outside = read(values, points, samples, samples.shape, key, epsilon)
    else:
        fine = _windowed.upsample(values, axes, method)
        outside = read(fine, points, samples, samples.shape, key, epsilon, method)
    return samples, outside


def evaluate(values: Tensor, points: Tensor, key: str, epsilon: float | None) -> Tensor:
    samples, outside = sample(values, points, key, epsilon)
    for k, axis in enumerate(from_keys(key) if outside else ()):
        check_range(points[..., k], k, axis, epsilon or 0.0)
    return samples


def scatter(samples: Tensor, points: Tensor, key: str) -> Tensor:
    values, axes = new_values(samples, points, key), from_keys(key)
    samples, points, kernels = dense(samples), dense(points), _devices.kernels_for(samples)
    method = _paths.fastest(key, samples.shape, samples.dtype, kernels, True)
    if method == "direct" or kernels.copies(values, points.shape[1]):
        return spread(samples, points, values, samples.shape, key)
    if method == "product":
        return _products.scatter(samples, points, values, axes)
    fine = samples.new_empty(*samples.shape[:2], *method.fine_shape(axes))
    fine = spread(samples, points, fine, samples.shape, key, method)
    return _windowed.upsample(fine, axes, method, transposed=True)
