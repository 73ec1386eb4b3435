"""The registered ops as a `Backend`. A device without kernels gets plain PyTorch, and a warning."""

import functools
import warnings

import torch
from torch import Tensor

from bwler import reference
from bwler._calls import Backend, LineMap, derivative_steps
from bwler.axes import Axis
from bwler.axes._axis import keys
from bwler.ops import _rules

_NATIVE_DEVICES = ("cpu", "cuda", "meta")


@functools.cache
def _warn_once(device: str) -> None:
    warnings.warn(
        f"bwler has no native kernels for {device} tensors, so it uses bwler.reference, which is "
        "slower and needs more memory. Move the tensors to the CPU to use the kernels.",
        stacklevel=2,
    )


def _has_kernels(values: Tensor) -> bool:
    if values.device.type in _NATIVE_DEVICES:
        return True
    if not torch.compiler.is_compiling():
        _warn_once(values.device.type)
    return False


def _evaluate(
    values: Tensor, points: Tensor, axes: tuple[Axis, ...], epsilon: float | None
) -> Tensor:
    if not _has_kernels(values):
        return reference._evaluate(values, points, axes, epsilon)
    return _rules.evaluate(values, points, keys(axes), epsilon)


def _along(values: Tensor, dim: int, axis: Axis, name: LineMap, order: int) -> Tensor:
    if not _has_kernels(values):
        return reference._along(values, dim, axis, name, order)
    return _rules.along(values, dim, axis._key, name, order, False)


def _basis(points: Tensor, axis: Axis, order: int, epsilon: float | None) -> Tensor:
    if not _has_kernels(points):
        return reference._basis(points, axis, order, epsilon)
    steps, (target,) = derivative_steps((axis,), (order,))
    rows = _rules.basis(points, target._key, epsilon)
    for dim, _, name, own_order in steps:  # rows · (D values) = (Dᵀ rows) · values
        rows = _rules.along(rows, dim, axis._key, name, own_order, True)
    return rows


BACKEND = Backend(_evaluate, _along, _basis)
