"""The kernel of `along`: linear maps along one dimension of a tensor, and their transposes."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.axes import Axis
from bwler.axes._axis import from_keys
from bwler.ops import _devices
from bwler.ops._memory import check_dtype, dense, table


def _sizes(axis: Axis, name: str, order: int, transposed: bool) -> tuple[int, int]:
    """The length of a line before the map and after it."""
    sizes = dict.fromkeys(("derivative", "coeffs_derivative", "to_coeffs", "from_coeffs"), axis.n)
    sizes |= {"exact_derivative": axis._derivative_axis(order).n, "integral": 1}
    if name not in sizes or (order < 1 if name.endswith("derivative") else order != 0):
        raise ValueError(f"there is no map {name!r} of order {order}; call bwler.ops' functions")
    return (sizes[name], axis.n) if transposed else (axis.n, sizes[name])


def new_lines(
    values: Tensor, dim: int, key: str, name: str, order: int, transposed: bool
) -> Tensor:
    check_dtype(values)
    before, after = _sizes(from_keys(key)[0], name, order, transposed)
    shape = list(values.shape)
    if not -len(shape) <= dim < len(shape) or shape[dim] != before:
        raise ValueError(f"dimension {dim} must have size {before}, got shape {tuple(shape)}")
    shape[dim] = after
    return values.new_empty(shape)


def to_coeffs(axis: Axis, lines: Tensor, transposed: bool) -> Tensor:
    if not transposed:
        return axis._to_coeffs(lines)
    weights, norms = axis._orthogonality(lines)
    return axis._from_coeffs(lines / norms) * weights


def from_coeffs(axis: Axis, lines: Tensor, transposed: bool) -> Tensor:
    if not transposed:
        return axis._from_coeffs(lines)
    weights, norms = axis._orthogonality(lines)
    return axis._to_coeffs(lines / weights) * norms


def _recurrence(axis: Axis, coeffs: Tensor, order: int, transposed: bool) -> Tensor:
    coeffs = coeffs.contiguous()
    out = torch.empty_like(coeffs)
    lines = coeffs.numel() // axis.n, axis.n, 1, coeffs.data_ptr(), out.data_ptr()
    _devices.kernels_for(coeffs).apply_recurrence(lines, coeffs, axis, order, transposed)
    return out


def _derivative(axis: Axis, target: Axis, lines: Tensor, order: int, transposed: bool) -> Tensor:
    """Transform, recurrence and inverse transform, from `axis` to `target`."""
    if transposed:
        coeffs = _recurrence(target, from_coeffs(target, lines, True), order, True)
        return to_coeffs(axis, coeffs[..., : axis.n], True)
    coeffs = axis._to_coeffs(lines)
    if target.n > axis.n:
        coeffs = pad(coeffs, (0, target.n - axis.n))
    return target._from_coeffs(_recurrence(target, coeffs, order, False))


def _quadrature(axis: Axis) -> Tensor:
    return axis._quadrature()


def along(values: Tensor, dim: int, key: str, name: str, order: int, transposed: bool) -> Tensor:
    out = new_lines(values, dim, key, name, order, transposed)
    if values.numel() == 0:
        return out
    axis, dim = from_keys(key)[0], dim % values.ndim
    target = axis._derivative_axis(order) if name == "exact_derivative" else axis

    values = dense(values)
    if name in ("derivative", "exact_derivative") and target is axis:
        shape = math.prod(values.shape[:dim]), axis.n, math.prod(values.shape[dim + 1 :])
        work = *shape, values.data_ptr(), out.data_ptr()
        if _devices.kernels_for(values).differentiate(work, values, axis, order, transposed):
            return out

    lines = values.movedim(dim, -1)
    if name == "to_coeffs":
        lines = to_coeffs(axis, lines, transposed)
    elif name == "from_coeffs":
        lines = from_coeffs(axis, lines, transposed)
    elif name == "coeffs_derivative":
        lines = _recurrence(axis, lines, order, transposed)
    elif name == "integral":
        lines = lines * table(_quadrature, values.dtype, values.device, axis)
        lines = lines if transposed else lines.sum(-1, keepdim=True)
    else:
        lines = _derivative(axis, target, lines, order, transposed)
    return out.copy_(lines.movedim(-1, dim))
